//! `check`: the settings, and then the proxy's assumptions, tested against each account.

mod credential;
mod report;
mod routes;
mod scopes;

use std::num::NonZeroUsize;

use super::args::CheckArgs;
use super::exit::Exit;
use super::process::{print, run_on};
use super::serve::Launch;
use crate::config::Config;
use crate::server;
use crate::store::{self, StoreError};
use report::{Finding, Report};

pub(super) fn check(args: &CheckArgs) -> Result<u8, Exit> {
    let mut report = Report::default();
    let outcome = run_checks(args, &mut report);
    if let Err(exit) = &outcome {
        report.add("settings", Finding::fatal(&exit.message));
    }
    print(&if args.json { report.json() } else { report.table() });
    Ok(outcome.map_or_else(|exit| exit.code, |_| u8::from(!report.is_usable())))
}

fn run_checks(args: &CheckArgs, report: &mut Report) -> Result<u8, Exit> {
    let mut launch = Launch::prepare(args.serve.inputs(), args.serve.proxy.sandbox)?;
    let (api, store) =
        (server::api(&launch.config)?, store::configured(&launch.config.settings, &launch.config.store, true)?);
    report.add("settings", Finding::ok(summary(&launch.config)));
    if launch.config.settings.intercept.enabled {
        let hosts = launch.config.settings.intercept.hosts().join(", ");
        report.add("intercept", Finding::ok(format!("answers for {hosts}")));
    }
    for warning in &launch.config.warnings {
        let is_serious = launch.config.serious_warnings.contains(warning);
        report.add("settings", if is_serious { Finding::fatal(warning) } else { Finding::warning(warning) });
    }
    if args.offline {
        return Ok(0);
    }
    run_on(Some(NonZeroUsize::MIN), async {
        launch.start_sandbox()?;
        // A state directory is left alone: files made here might not be the service's user's.
        if launch.config.settings.store.is_some() {
            let finding = match store.open().await {
                Ok(()) => Finding::ok(format!("{}, and the key fits", store.describe())),
                Err(error @ StoreError::WrongKey(_)) => Finding::fatal(error.to_string()),
                Err(error) => Finding::fatal(format!("{error}; nothing would be stored or shared")),
            };
            report.add("store", finding);
            if let Some(warning) = store.warning().await {
                report.add("store", Finding::warning(warning));
            }
        }
        for (name, account) in &launch.config.accounts {
            report.account = Some(name.clone());
            if let Some((user, teams)) = credential::check(&api, name, account, report).await {
                let clients = launch.config.clients.iter().filter(|client| client.account == *name);
                scopes::check(&api, &user, &teams, clients, report).await;
                routes::RouteChecks { api: &api, user, report }.run(&teams).await;
            }
        }
        Ok(0)
    })
}

fn summary(config: &Config) -> String {
    let listen: Vec<_> = config.settings.listen.iter().map(ToString::to_string).collect();
    let clients: Vec<_> = config.clients.iter().map(|client| format!("{} ({})", client.name, client.roles)).collect();
    format!("{} to {}, for {}", listen.join(", "), config.settings.upstream, clients.join(", "))
}
