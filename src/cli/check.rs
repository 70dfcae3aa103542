//! `check`: the settings, and then the proxy's assumptions, tested against each account.

mod credential;
mod report;
mod routes;
mod scopes;
mod scrub;
mod write;

use std::num::NonZeroUsize;

use super::args::CheckArgs;
use super::exit::Exit;
use super::launch::Launch;
use super::process::run_on;
use crate::config::{AuditDestination, Config, DEFAULT_ACCOUNT};
use crate::server;
use crate::store::{self, Risk, Store};
use report::{Finding, Report};

pub(super) fn check(args: &CheckArgs) -> Result<u8, Exit> {
    let report = Report::begin(args);
    let outcome = run_checks(args, &report);
    if let Err(exit) = &outcome {
        report.add("settings", Finding::fatal(&exit.message));
    }
    let code = outcome.map_or_else(
        |exit| exit.code,
        |code| code.max(u8::from(!report.passes())),
    );
    report.finish();
    Ok(code)
}

fn run_checks(args: &CheckArgs, report: &Report) -> Result<u8, Exit> {
    let mut inputs = args.serve.inputs();
    inputs.skips_secrets = args.no_secrets;
    if args.write.write {
        // The findings say all that the proxy would log.
        inputs.flags.entry("log_level").or_insert("error".into());
    }
    let mut launch = Launch::prepare(inputs, args.serve.proxy.sandbox, None)?;
    let written = args
        .write
        .write
        .then(|| account_to_write(args, &launch.config))
        .transpose()?;
    hide_private(args, &launch.config, report);
    let api = server::api(&launch.config)?;
    let store = store::configured(
        &launch.config.settings,
        &launch.config.store,
        launch.has_sandbox(),
    )?;
    report.add("settings", Finding::ok(summary(&launch.config)));
    if launch.config.settings.intercept.enabled {
        let hosts = launch.config.settings.intercept.hosts().join(", ");
        report.add("intercept", Finding::ok(format!("answers for {hosts}")));
    }
    for warning in &launch.config.warnings {
        let is_serious = launch.config.serious_warnings.contains(warning);
        report.add(
            "settings",
            if is_serious {
                Finding::fatal(warning)
            } else {
                Finding::warning(warning)
            },
        );
    }
    // A report of `--write` may go into a bug report, and these lines are full of names and addresses.
    for client in launch.config.clients.iter().filter(|_| !args.write.write) {
        report.add(
            "client",
            Finding::ok(format!("{} ({})", client.name, client.describe())),
        );
    }
    if args.offline {
        return Ok(0);
    }
    run_on(Some(NonZeroUsize::MIN), async {
        launch.start_sandbox()?;
        check_store(&store, &launch, report).await;
        match launch
            .config
            .audit_log
            .as_ref()
            .map(AuditDestination::check)
        {
            Some(Ok(())) => report.add("audit log", Finding::ok("it can be written")),
            Some(Err(error)) => report.add("audit log", Finding::fatal(error)),
            None => {}
        }
        let mut target = None;
        for (name, account) in launch
            .config
            .accounts
            .iter()
            .filter(|(name, _)| written.as_ref().is_none_or(|own| own == *name))
        {
            report.begin_account(name);
            if let Some((user, teams)) = credential::check(&api, name, account, report).await {
                let clients = launch
                    .config
                    .clients
                    .iter()
                    .filter(|client| client.account == *name);
                scopes::check(&api, &user, &teams, clients, report).await;
                routes::RouteChecks {
                    api: &api,
                    user: user.clone(),
                    report,
                }
                .run(&teams)
                .await;
                teams.iter().for_each(|team| report.hide_id(team));
                let team = account.team_id.clone().or(teams.first().cloned());
                target = team.map(|team| write::Target {
                    account: name.clone(),
                    team,
                    user,
                    api: api.clone(),
                });
            }
        }
        match target.filter(|_| args.write.write && report.is_usable()) {
            Some(target) => write::check(launch, target, &args.write, report).await,
            None => Ok(0),
        }
    })
}

async fn check_store(store: &Store, launch: &Launch, report: &Report) {
    let settings = &launch.config.settings;
    let outcome = if settings.store.is_some() {
        store.check().await
    } else if let Some(directory) = store::state_directory(settings, launch.has_sandbox()) {
        store::check_state_directory(store, &directory).await
    } else {
        return;
    };
    let place = store.describe();
    let risk = store.risk().await;
    let finding = match (outcome, &risk) {
        // Whether the test works depends on which shard its keys belong to.
        (_, Some(cluster @ Risk::Cluster)) => {
            return report.add("store", Finding::fatal(cluster.to_string()));
        }
        (Ok(()), _) if settings.store.is_some() => {
            Finding::ok(format!("{place}, and the key fits"))
        }
        (Ok(()), _) => Finding::ok("the state directory can be written"),
        (Err(error), _) if error.stops_the_start() => Finding::fatal(error.to_string()),
        (Err(error), _) => Finding::fatal(format!(
            "nothing would be stored or shared, because the store {place} fails: {error}"
        )),
    };
    report.add("store", finding);
    if let Some(risk) = risk {
        report.add("store", Finding::warning(risk.to_string()));
    }
}

fn account_to_write(args: &CheckArgs, config: &Config) -> Result<String, Exit> {
    let names: Vec<_> = config.accounts.keys().map(String::as_str).collect();
    let name = args
        .write
        .account
        .as_deref()
        .unwrap_or(if let [only] = names[..] {
            only
        } else {
            DEFAULT_ACCOUNT
        });
    match names.contains(&name) {
        true => Ok(name.to_owned()),
        false => Err(Exit::usage(format!(
            "--write needs --account with one of these: {}",
            names.join(", ")
        ))),
    }
}

fn hide_private(args: &CheckArgs, config: &Config, report: &Report) {
    report.hide(config.secrets());
    let of_clients = config
        .clients
        .iter()
        .flat_map(|client| client.teams.iter().chain(&client.portals));
    of_clients.for_each(|id| report.hide_id(id));
    let of_accounts = config.accounts.values().map(|account| &account.team_id);
    of_accounts
        .chain([&args.write.portal, &args.write.cloud_connection])
        .flatten()
        .for_each(|id| report.hide_id(id));
}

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
    format!(
        "{} to {}, for {}",
        listen.join(", "),
        config.settings.upstream,
        if clients.is_empty() {
            "nobody".into()
        } else {
            clients.join(", ")
        }
    )
}
