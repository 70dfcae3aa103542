//! Applying changed settings, secrets and certificates while the proxy runs.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::sync::Notify;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use super::orphans;
use super::shared::Shared;
use crate::broker::Reload;
use crate::config::{Config, ConfigError, Files, Inputs, Mode};
use crate::proxy::Gateway;
use crate::upstream::Transport;

const POLL: Duration = Duration::from_secs(1);
/// A file that is still being written may be valid, and lack its last `deny` line.
const SETTLE: Duration = Duration::from_millis(100);
/// A reload waits this long for secrets' commands and for the trials of new secrets. Slower ones go on by themselves.
const SECRET_DEADLINE: Duration = Duration::from_secs(5);

/// Reloads when a file has changed, or when `requested` is notified.
pub(super) async fn watch(
    shared: Arc<Shared>,
    requested: Arc<Notify>,
    mut inputs: Inputs,
    started_with: Config,
    files: Files,
) {
    let started_with = Arc::new(started_with);
    let mut in_force = started_with.clone();
    let mut files = Arc::new(files);
    let mut files_in_force = files.clone();
    loop {
        let is_requested = timeout(POLL, requested.notified()).await.is_ok();
        if !is_requested && !have_changed(&files).await {
            continue;
        }
        let began = Instant::now();
        inputs.had_listed_clients = !in_force.settings.has_local_client;
        let Some((loaded, read)) = load(&inputs, files).await else {
            return;
        };
        files = read;
        let applied = loaded.and_then(|config| {
            apply(&shared, &config, &in_force, &started_with)?;
            Ok(config)
        });
        match applied {
            Ok(config) => {
                reload_secrets(&shared.gateway(), &config, began, is_requested).await;
                log_reload(&config, &in_force, &files.changed_since(&files_in_force));
                files_in_force = files.clone();
                if config.mode == Mode::Serve && has_lost_a_client(&config, &in_force) {
                    tokio::spawn(orphans::report(shared.clone()));
                }
                in_force = Arc::new(config);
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
        sleep(SETTLE).await;
        if !have_changed(&files).await {
            return Some((config, files));
        }
    }
}

async fn have_changed(files: &Arc<Files>) -> bool {
    let files = files.clone();
    !files.is_empty()
        && spawn_blocking(move || files.have_changed())
            .await
            .unwrap_or(false)
}

/// Names what has changed, and shows no value.
fn log_reload(config: &Config, earlier: &Config, changed_files: &[String]) {
    let clients = config.outline.clients_since(&earlier.outline);
    let accounts = config.accounts_since(earlier);
    let list = |names: &[String]| (!names.is_empty()).then(|| names.join(", "));
    tracing::info!(
        clients_added = list(&clients.added),
        clients_removed = list(&clients.removed),
        clients_changed = list(&clients.changed),
        accounts_added = list(&accounts.added),
        accounts_removed = list(&accounts.removed),
        accounts_changed = list(&accounts.changed),
        settings_changed = list(&config.outline.settings_since(&earlier.outline)),
        files_changed = list(changed_files),
        settings_hash = config.outline.hash(),
        "reloaded the settings"
    );
}

fn has_lost_a_client(config: &Config, earlier: &Config) -> bool {
    earlier.clients.iter().any(|old| {
        let mut clients = config.clients.iter();
        !clients.any(|new| new.name == old.name && new.account == old.account)
    })
}

/// Puts everything in force but the new values of secrets.
fn apply(
    shared: &Shared,
    config: &Config,
    in_force: &Config,
    started_with: &Config,
) -> Result<(), ConfigError> {
    // The credentials in the new settings are meant for another server.
    if config.settings.upstream != started_with.settings.upstream {
        return Err(ConfigError(
            "upstream has changed, which needs a restart".into(),
        ));
    }
    if let Some(destination) = &config.audit_log
        && config.audit_log != in_force.audit_log
    {
        destination.create()?;
    }
    if config.upstream_roots != in_force.upstream_roots {
        trust_new_roots(shared, config).map_err(|error| ConfigError(error.to_string()))?;
    }
    let earlier = shared.gateway();
    let gateway = Gateway::new(config, earlier.resources.clone(), Some(&earlier));
    shared.activate(gateway, config);

    let mut unapplied = config.settings.needing_restart(&started_with.settings);
    if config.store != started_with.store {
        unapplied.push("the store's key, password or certificates");
    }
    let mut warnings = config.warnings.clone();
    if !unapplied.is_empty() {
        warnings.push(format!(
            "these changes need a restart: {}",
            unapplied.join(", ")
        ));
    }
    for warning in &warnings {
        tracing::warn!("{warning}");
    }
    shared.instance.note_reload(config, warnings);
    Ok(())
}

/// Replaces the clients for MASV and for its storage, and with them their open connections.
fn trust_new_roots(shared: &Shared, config: &Config) -> Result<(), Box<dyn std::error::Error>> {
    let upstream = shared.gateway().resources.api.upstream.clone();
    upstream.set_transport(Transport::new(
        upstream.origin(),
        &config.upstream_roots,
        upstream.timeouts(),
        upstream.transport().loop_guard,
    )?);
    Ok(shared.instance.files.follow_transport(&upstream)?)
}

async fn reload_secrets(gateway: &Gateway, config: &Config, began: Instant, is_requested: bool) {
    let reloads = gateway.brokers.iter().map(|broker| {
        let reload = Reload {
            loaded: config.accounts[broker.name()].clone(),
            began,
            is_requested,
        };
        tokio::spawn(broker.clone().reload_secrets(reload))
    });
    // The status page says which secret is still being read or tried.
    let _ = timeout(SECRET_DEADLINE, join_all(reloads)).await;
}
