//! Applies changed settings, secrets and certificates while the proxy runs.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::sync::Notify;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use super::orphans;
use super::shared::Shared;
use crate::broker::Reload;
use crate::config::{Config, ConfigError, Inputs, LoadedFiles, Mode};
use crate::proxy::Gateway;
use crate::upstream::Transport;

/// Sets how often the files that the settings were loaded from are checked for changes.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// Sets how long the files must stay unchanged before they are applied. A file that is still being
/// written may be valid, and yet lack a last line that would deny a client something.
const SETTLE_TIME: Duration = Duration::from_millis(100);
/// Limits how long a reload waits for the commands that print secrets, and for new secrets to be
/// tried at MASV. Anything slower continues in the background.
const SECRET_TIMEOUT: Duration = Duration::from_secs(5);

/// Reloads the settings whenever one of their files changes or `requested` is notified.
///
/// `started_with` holds the settings that the process started with. A reload compares with them to
/// find changes that need a restart. `files_at_start` records which files they were loaded from.
pub(super) async fn watch(
    shared: Arc<Shared>,
    requested: Arc<Notify>,
    mut inputs: Inputs,
    started_with: Config,
    files_at_start: LoadedFiles,
) {
    let started_with = Arc::new(started_with);
    let mut in_force = started_with.clone();
    // Changes are detected against `files_last_read`, which even a failed load updates. So a broken
    // file is reported only once. The log of a reload compares with `files_in_force`, which only a
    // successful reload updates.
    let mut files_last_read = Arc::new(files_at_start);
    let mut files_in_force = files_last_read.clone();
    loop {
        let is_requested = timeout(POLL_INTERVAL, requested.notified()).await.is_ok();
        if !is_requested && !have_changed(&files_last_read).await {
            continue;
        }
        let began = Instant::now();
        // Settings that list no clients admit every caller on this machine, as the client `local`.
        // Once clients have been listed, this flag keeps a reload from falling back to `local`.
        inputs.had_listed_clients = !in_force.settings.has_local_client;
        let Some((loaded, files_read)) = load_when_settled(&inputs, files_last_read).await else {
            return;
        };
        files_last_read = files_read;
        let applied = match loaded {
            Ok(config) => apply(&shared, &config, &in_force, &started_with).map(|()| config),
            Err(error) => Err(error),
        };
        match applied {
            Ok(config) => {
                reload_secrets(&shared.gateway(), &config, began, is_requested).await;
                let changed_files = files_last_read.changed_since(&files_in_force);
                log_reload(&config, &in_force, &changed_files);
                files_in_force = files_last_read.clone();
                // A client that is gone may have left entries in the store. As at the start, only
                // the `serve` command warns of such orphans.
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

/// Loads the settings, again and again until their files have stopped changing.
///
/// `files` comes from the previous load, and supplies what must not be read twice, such as a secret
/// from a pipe. Returns the result of the last load and the files that it read. Returns `None` if
/// the loading task did not finish, as when the process is ending.
async fn load_when_settled(
    inputs: &Inputs,
    mut files: Arc<LoadedFiles>,
) -> Option<(Result<Config, ConfigError>, Arc<LoadedFiles>)> {
    loop {
        let inputs = inputs.clone();
        let loading = spawn_blocking(move || Config::load(&inputs, Some(&files)));
        let (config, files_read) = loading.await.ok()?;
        files = Arc::new(files_read);
        sleep(SETTLE_TIME).await;
        if !have_changed(&files).await {
            return Some((config, files));
        }
    }
}

/// Returns whether any of `files` has changed since it was read. Returns `false` if the checking
/// task did not finish.
async fn have_changed(files: &Arc<LoadedFiles>) -> bool {
    // This shortcut avoids using a blocking thread when there is no file to check.
    if files.has_nothing_to_watch() {
        return false;
    }
    let files = files.clone();
    spawn_blocking(move || files.have_changed())
        .await
        .unwrap_or(false)
}

/// Logs the names of what a reload has changed. No value is logged, because it could be a secret.
fn log_reload(config: &Config, earlier: &Config, changed_files: &[String]) {
    // An outline describes the settings as text, without their secrets.
    let clients = config.outline.clients_since(&earlier.outline);
    let accounts = config.accounts_since(earlier);
    tracing::info!(
        clients_added = comma_list(&clients.added),
        clients_removed = comma_list(&clients.removed),
        clients_changed = comma_list(&clients.changed),
        accounts_added = comma_list(&accounts.added),
        accounts_removed = comma_list(&accounts.removed),
        accounts_changed = comma_list(&accounts.changed),
        settings_changed = comma_list(&config.outline.settings_since(&earlier.outline)),
        files_changed = comma_list(changed_files),
        settings_hash = config.outline.hash(),
        "reloaded the settings"
    );
}

/// Joins `names` with commas. Returns `None` if there are none, which omits the field from the log.
fn comma_list(names: &[String]) -> Option<String> {
    if names.is_empty() {
        return None;
    }
    Some(names.join(", "))
}

/// Returns whether a client of `earlier` has been removed, renamed or moved to another account.
fn has_lost_a_client(config: &Config, earlier: &Config) -> bool {
    earlier.clients.iter().any(|old| {
        let is_kept = config
            .clients
            .iter()
            .any(|new| new.name == old.name && new.account == old.account);
        !is_kept
    })
}

/// Puts `config` in force, except for new values of secrets, which [`reload_secrets`] handles.
/// Changes that need a restart are logged as a warning.
fn apply(
    shared: &Shared,
    config: &Config,
    in_force: &Config,
    started_with: &Config,
) -> Result<(), ConfigError> {
    // A new upstream needs a restart. Unlike other such changes, it makes the whole reload fail.
    // Otherwise the new credentials, which are meant for the new server, would go to the old
    // server.
    if config.settings.upstream != started_with.settings.upstream {
        return Err(ConfigError(
            "upstream has changed, which needs a restart".into(),
        ));
    }
    // A new audit log is created first, so that an unusable path fails the reload before anything
    // has changed.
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

/// Replaces the HTTP clients for MASV and its storage with clients that trust the CAs in `config`.
/// New calls then use new connections.
fn trust_new_roots(shared: &Shared, config: &Config) -> Result<(), Box<dyn std::error::Error>> {
    let upstream = shared.upstream();
    let transport = Transport::new(
        upstream.origin(),
        &config.upstream_roots,
        upstream.timeouts(),
        upstream.transport().loop_guard,
    )?;
    upstream.set_transport(transport);
    shared.instance.files.rebuild_storage_client(&upstream)?;
    Ok(())
}

/// Makes the broker of each account read and try its secrets again, and waits for that up to
/// [`SECRET_TIMEOUT`].
///
/// `began` is when this reload started. A secret's command that has run since then is not run
/// again. `is_requested` is true if the operator asked for the reload. Only then is a new password
/// that MASV has refused tried again.
async fn reload_secrets(gateway: &Gateway, config: &Config, began: Instant, is_requested: bool) {
    let mut reloads = Vec::new();
    for broker in &gateway.brokers {
        let reload = Reload {
            loaded: config.accounts[broker.name()].clone(),
            began,
            is_requested,
        };
        reloads.push(tokio::spawn(broker.clone().reload_secrets(reload)));
    }
    // A timeout is ignored. The spawned tasks go on, and the status page says which secret is still
    // being read or tried.
    let _ = timeout(SECRET_TIMEOUT, join_all(reloads)).await;
}
