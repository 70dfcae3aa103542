//! Implements `check`, which validates the settings and then tests the proxy's assumptions against
//! each MASV account.
//!
//! The checks only read from MASV. `--write` adds a test that starts a proxy, and uploads and
//! downloads a small package through it.

mod credential;
mod report;
mod routes;
mod scopes;
mod scrub;
mod write;

use super::args::{CheckArgs, WriteArgs};
use super::exit::Exit;
use super::launch::Launch;
use super::process::run_on_this_thread;
use crate::config::{Account, Config, DEFAULT_ACCOUNT};
use crate::masv::Api;
use crate::server;
use crate::store::{self, Risk, Store};
use report::{Finding, Report};
use routes::RouteChecks;
use write::TestAccount;

/// Runs the checks and prints their report. Even an error in the settings becomes a finding of the
/// report.
pub(super) fn check(args: &CheckArgs) -> Result<u8, Exit> {
    let report = Report::begin(args);
    let code = match run_checks(args, &report) {
        // All checks have run, so their findings decide the exit code.
        Ok(0) if !report.passes() => 1,
        Ok(code) => code,
        Err(exit) => {
            report.add("settings", Finding::fatal(&exit.message));
            exit.code
        }
    };
    report.finish();
    Ok(code)
}

/// Adds the findings of all checks to `report`. Returns 0 whatever the findings are, or the exit
/// code for a signal that has interrupted `--write`.
fn run_checks(args: &CheckArgs, report: &Report) -> Result<u8, Exit> {
    let wants_write = args.write.write;
    let mut inputs = args.serve.inputs();
    inputs.skips_secrets = args.no_secrets;
    if wants_write {
        // `--write` starts a proxy, whose log would only repeat the findings. Unless `--log-level`
        // is given, that proxy logs nothing but errors.
        inputs.flags.entry("log_level").or_insert("error".into());
    }
    let wants_sandbox = args.serve.proxy.sandbox;
    let files_already_read = None;
    let mut launch = Launch::prepare(inputs, wants_sandbox, files_already_read)?;
    let config = &launch.config;
    // `--write` checks one account. Otherwise all accounts are checked.
    let only_account = if wants_write {
        Some(account_to_write(&args.write, config)?)
    } else {
        None
    };
    hide_secrets_and_ids(&args.write, config, report);
    let api = server::api(config)?;
    let store = store::configured(&config.settings, &config.store, launch.default_store())?;
    report_settings(config, report);
    // With `--write`, the clients are not listed. The output of `--write` may go into a bug report,
    // and a client's description holds names and addresses.
    if !wants_write {
        for client in &config.clients {
            let description = format!("{} ({})", client.name, client.describe());
            report.add("client", Finding::ok(description));
        }
    }
    if args.offline {
        return Ok(0);
    }

    run_on_this_thread(async {
        // The sandbox starts only if `--sandbox` was given.
        launch.start_sandbox()?;
        check_store(&store, &launch, report).await;
        check_audit_log(&launch.config, report);
        // Only `--write` uses `test_account`, and the loop then checks just one account.
        let mut test_account = None;
        for (name, account) in &launch.config.accounts {
            if only_account.as_ref().is_none_or(|only| only == name) {
                test_account = check_account(&api, name, account, &launch.config, report).await;
            }
        }
        let has_fatal_finding = !report.has_no_fatal_finding();
        if wants_write
            && !has_fatal_finding
            && let Some(account) = test_account
        {
            return write::check(launch, account, &args.write, report).await;
        }
        Ok(0)
    })
}

/// Reports what the settings amount to, and each warning about them.
fn report_settings(config: &Config, report: &Report) {
    report.add("settings", Finding::ok(summary(config)));
    let intercept = &config.settings.intercept;
    if intercept.enabled {
        let hosts = intercept.hosts().join(", ");
        report.add("intercept", Finding::ok(format!("answers for {hosts}")));
    }
    for warning in &config.warnings {
        // A serious warning, such as about an expired certificate, fails the check.
        let finding = if config.serious_warnings.contains(warning) {
            Finding::fatal(warning)
        } else {
            Finding::warning(warning)
        };
        report.add("settings", finding);
    }
}

/// Reports whether the audit log can be written, if the settings ask for an audit log.
fn check_audit_log(config: &Config, report: &Report) {
    let Some(destination) = &config.audit_log else {
        return;
    };
    let finding = match destination.check() {
        Ok(()) => Finding::ok("it can be written"),
        Err(error) => Finding::fatal(error),
    };
    report.add("audit log", finding);
}

/// Runs the read-only checks of one account. Returns what `--write` needs to test that account, or
/// `None` if no credential works or no team is known.
async fn check_account(
    api: &Api,
    name: &str,
    account: &Account,
    config: &Config,
    report: &Report,
) -> Option<TestAccount> {
    report.begin_account(name);
    let (user, teams) = credential::check(api, name, account, report).await?;
    let clients = config
        .clients
        .iter()
        .filter(|client| client.account == name);
    scopes::check(api, &user, &teams, clients, report).await;
    let route_checks = RouteChecks {
        api,
        user: user.clone(),
        report,
    };
    route_checks.run(&teams).await;
    // The JSON report of `--write` must not show the ids of the teams that MASV has listed.
    for team in &teams {
        report.hide_id(team);
    }
    let team = account.team_id.as_ref().or(teams.first())?;
    Some(TestAccount {
        name: name.to_owned(),
        team: team.clone(),
        user,
        api: api.clone(),
    })
}

/// Reports whether Redis or the state directory works, and whether its setup puts stored entries at
/// risk. A store that is only in memory gets no finding.
async fn check_store(store: &Store, launch: &Launch, report: &Report) {
    let settings = &launch.config.settings;
    let uses_redis = settings.store.is_some();
    let outcome = if uses_redis {
        store.check().await
    } else if let Some(directory) = store::state_directory(settings, launch.default_store()) {
        store::check_state_directory(store, &directory).await
    } else {
        return;
    };
    let place = store.describe();
    let risk = store.risk().await;
    if let Some(cluster @ Risk::Cluster) = &risk {
        // The proxy does not support a Redis cluster. `outcome` is left out, because
        // `store.check()` passes or fails there by chance, depending on which shard gets its test
        // entries.
        report.add("store", Finding::fatal(cluster));
        return;
    }
    let finding = match outcome {
        // "The key" is the key that encrypts the entries in Redis.
        Ok(()) if uses_redis => Finding::ok(format!("{place}, and the key fits")),
        Ok(()) => Finding::ok("the state directory can be written"),
        Err(error) if error.prevents_startup() => Finding::fatal(error),
        Err(error) => Finding::fatal(format!(
            "nothing would be stored or shared, because the store {place} fails: {error}"
        )),
    };
    report.add("store", finding);
    if let Some(risk) = risk {
        report.add("store", Finding::warning(risk.to_string()));
    }
}

/// Returns the name of the account for `--write`: the value of `--account`, or else the only
/// account, or else the default account.
fn account_to_write(args: &WriteArgs, config: &Config) -> Result<String, Exit> {
    let names: Vec<_> = config.accounts.keys().map(String::as_str).collect();
    let name = match &args.account {
        Some(name) => name,
        None if names.len() == 1 => names[0],
        None => DEFAULT_ACCOUNT,
    };
    if !names.contains(&name) {
        return Err(Exit::usage(format!(
            "--write needs --account with one of these: {}",
            names.join(", ")
        )));
    }
    Ok(name.to_owned())
}

/// Tells `report` to redact the secrets and ids that the settings and the flags hold.
fn hide_secrets_and_ids(args: &WriteArgs, config: &Config, report: &Report) {
    report.hide_secrets(config.secrets());
    for client in &config.clients {
        for id in client.teams.iter().chain(&client.portals) {
            report.hide_id(id);
        }
    }
    for account in config.accounts.values() {
        if let Some(team) = &account.team_id {
            report.hide_id(team);
        }
    }
    if let Some(portal) = &args.portal {
        report.hide_id(portal);
    }
    if let Some(connection) = &args.cloud_connection {
        report.hide_id(connection);
    }
}

/// Says in one line where the proxy listens, where it forwards to, and for which clients.
fn summary(config: &Config) -> String {
    let listen: Vec<_> = config
        .settings
        .listen
        .iter()
        .map(ToString::to_string)
        .collect();
    let clients: Vec<_> = config
        .clients
        .iter()
        .map(|client| format!("{} ({})", client.name, client.roles))
        .collect();
    let clients = if clients.is_empty() {
        "nobody".into()
    } else {
        clients.join(", ")
    };
    let upstream = &config.settings.upstream;
    format!("{} to {upstream}, for {clients}", listen.join(", "))
}
