//! Applying changed settings, secrets and certificates while the proxy runs.

mod secret_refresh;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::task::spawn_blocking;

use super::shared::Shared;
use super::wiring;
use crate::broker::Rejection;
use crate::config::{Account, Config, ConfigError, Files, Inputs};
use crate::proxy::Gateway;
use crate::upstream::Transport;
use secret_refresh::SecretRefresh;

const POLL: Duration = Duration::from_secs(1);
/// A file that is still being written may be valid, and lack its last `deny` line.
const SETTLE: Duration = Duration::from_millis(100);

pub(super) async fn watch(
    shared: Arc<Shared>,
    asked: Arc<Notify>,
    mut rejections: UnboundedReceiver<Rejection>,
    mut inputs: Inputs,
    started_with: Config,
    files: Files,
) {
    inputs.had_listed_clients = !started_with.settings.has_local_client;
    let mut files = Arc::new(files);
    let (mut refresh, mut with_commands) = (
        SecretRefresh::default(),
        accounts_with_commands(&started_with),
    );
    let mut waiting: Option<Rejection> = None;
    loop {
        // Its calls go on with what the last round has put in force.
        if let Some(Rejection { name, answer, .. }) = waiting.take() {
            account_in_force(&shared, &name).map(|account| answer.send(account));
        }
        let is_asked = tokio::select! {
            () = asked.notified() => true,
            () = tokio::time::sleep(POLL) => false,
            Some(rejection) = rejections.recv() => {
                waiting = Some(rejection);
                false
            }
        };
        let is_rotation = waiting.as_ref().is_some_and(
            |Rejection {
                 name,
                 rejected,
                 is_news,
                 ..
             }| {
                *is_news
                    && with_commands.contains(name)
                    && account_in_force(&shared, name).as_ref() == Some(rejected)
            },
        );
        if is_rotation {
            refresh = SecretRefresh::default();
        }
        let is_reload = is_asked || have_changed(&files).await;
        if !is_reload
            && !refresh.is_due(take_rejections(&shared.gateway(), &with_commands) || is_rotation)
        {
            continue;
        }
        let Some((config, read)) = load(&inputs, files.clone()).await else {
            return;
        };
        if !is_reload && !has_new_secret(&shared.gateway(), &config) {
            continue;
        }
        files = read;
        let outcome = config
            .and_then(|config| apply(&shared, &config, &started_with, is_reload).map(|()| config));
        match outcome {
            Ok(config) => {
                with_commands = accounts_with_commands(&config);
                inputs.had_listed_clients = !config.settings.has_local_client;
                tracing::info!("reloaded the settings");
            }
            Err(error) => {
                shared.instance.note_failed_reload(error.to_string());
                tracing::error!("not reloading, so the earlier settings stay in force: {error}");
            }
        }
    }
}

/// Loads again until the files have stopped changing. Returns `None` when the process is ending.
async fn load(
    inputs: &Inputs,
    mut files: Arc<Files>,
) -> Option<(Result<Config, ConfigError>, Arc<Files>)> {
    loop {
        let inputs = inputs.clone();
        let (config, read) = spawn_blocking(move || Config::load(&inputs, Some(&files)))
            .await
            .ok()?;
        files = Arc::new(read);
        tokio::time::sleep(SETTLE).await;
        if !have_changed(&files).await {
            return Some((config, files));
        }
    }
}

fn account_in_force(shared: &Shared, name: &str) -> Option<Account> {
    shared
        .gateway()
        .brokers
        .iter()
        .find(|broker| broker.name() == name)
        .map(|broker| broker.account().clone())
}

fn accounts_with_commands(config: &Config) -> Vec<String> {
    let accounts = config.settings.accounts.iter();
    accounts
        .filter(|(_, account)| account.has_command())
        .map(|(name, _)| name.clone())
        .collect()
}

fn take_rejections(gateway: &Gateway, accounts: &[String]) -> bool {
    let brokers = gateway
        .brokers
        .iter()
        .filter(|broker| accounts.iter().any(|name| name == broker.name()));
    brokers
        .filter(|broker| broker.health().take_rejection())
        .count()
        > 0
}

fn has_new_secret(gateway: &Gateway, config: &Result<Config, ConfigError>) -> bool {
    let config = config
        .as_ref()
        .inspect_err(|error| tracing::warn!("cannot renew the rejected secret: {error}"));
    config.is_ok_and(|config| {
        gateway
            .brokers
            .iter()
            .any(|broker| config.accounts.get(broker.name()) != Some(broker.account()))
    })
}

async fn have_changed(files: &Arc<Files>) -> bool {
    let files = files.clone();
    !files.is_empty()
        && spawn_blocking(move || files.have_changed())
            .await
            .unwrap_or(false)
}

/// A reload that nobody asked for leaves the login backoff alone, since that keeps an account from being locked.
fn apply(
    shared: &Shared,
    config: &Config,
    started_with: &Config,
    clears_backoff: bool,
) -> Result<(), ConfigError> {
    // The credentials in the new settings are meant for another server.
    if config.settings.upstream != started_with.settings.upstream {
        return Err(ConfigError(
            "upstream has changed, which needs a restart".into(),
        ));
    }
    let earlier = shared.gateway();
    if config.settings.upstream_ca.is_some() || started_with.settings.upstream_ca.is_some() {
        let upstream = &earlier.resources.api.upstream;
        let transport = Transport::new(
            upstream.origin(),
            &config.upstream_roots,
            upstream.timeouts(),
            upstream.transport().loop_guard,
        );
        upstream.set_transport(transport.map_err(|error| ConfigError(error.to_string()))?);
    }
    let gateway = Gateway::new(config, earlier.resources.clone(), Some(&earlier));
    for broker in &gateway.brokers {
        let is_kept = earlier.brokers.iter().any(|kept| Arc::ptr_eq(kept, broker));
        if is_kept && !clears_backoff {
            continue;
        }
        broker.clear_backoff();
        if !is_kept || !broker.health().has_worked() {
            wiring::prove_credential(broker);
        }
    }
    shared.activate(gateway, config);
    let mut unapplied = config.settings.needing_restart(&started_with.settings);
    unapplied.extend(
        (config.store != started_with.store).then_some("the store's key, password or certificates"),
    );
    let mut warnings = config.warnings.clone();
    if !unapplied.is_empty() {
        warnings.push(format!(
            "these changes need a restart: {}",
            unapplied.join(", ")
        ));
    }
    warnings
        .iter()
        .for_each(|warning| tracing::warn!("{warning}"));
    shared.instance.note_reload(config, warnings);
    Ok(())
}
