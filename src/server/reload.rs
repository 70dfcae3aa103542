//! Applying changed settings, secrets and certificates while the proxy runs.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::spawn_blocking;

use super::shared::Shared;
use super::wiring;
use crate::config::{Config, ConfigError, Files, Inputs, Loaded};
use crate::proxy::Gateway;
use crate::upstream::Transport;

const POLL: Duration = Duration::from_secs(1);
/// A file that is still being written may be valid, and lack its last `deny` line.
const SETTLE: Duration = Duration::from_millis(100);

pub(super) async fn watch(shared: Arc<Shared>, asked: Arc<Notify>, inputs: Inputs, started_with: Config, files: Files) {
    let (inputs, mut files) = (Arc::new(inputs), Arc::new(files));
    loop {
        if tokio::time::timeout(POLL, asked.notified()).await.is_err() && !have_changed(&files).await {
            continue;
        }
        let config = loop {
            let (own_inputs, earlier) = (inputs.clone(), files.clone());
            let Ok(Loaded { config, files: read }) =
                spawn_blocking(move || Config::load(&own_inputs, Some(&earlier))).await
            else {
                return;
            };
            files = Arc::new(read);
            tokio::time::sleep(SETTLE).await;
            if !have_changed(&files).await {
                break config;
            }
        };
        let outcome = config.and_then(|config| apply(&shared, &config, &started_with));
        shared.gateway().parts.metrics.settings_current.set(outcome.is_ok().into());
        match outcome {
            Ok(()) => tracing::info!("reloaded the settings"),
            Err(error) => tracing::error!("not reloading, so the earlier settings stay in force: {error}"),
        }
    }
}

async fn have_changed(files: &Arc<Files>) -> bool {
    let files = files.clone();
    !files.is_empty() && spawn_blocking(move || files.have_changed()).await.unwrap_or(false)
}

fn apply(shared: &Shared, config: &Config, started_with: &Config) -> Result<(), ConfigError> {
    // The credentials in the new settings are meant for another server.
    if config.settings.upstream != started_with.settings.upstream {
        return Err(ConfigError("upstream has changed, which needs a restart".into()));
    }
    let earlier = shared.gateway();
    if config.settings.upstream_ca.is_some() || started_with.settings.upstream_ca.is_some() {
        let upstream = &earlier.parts.api.upstream;
        let transport = Transport::new(upstream.origin(), &config.upstream_roots, upstream.timeouts());
        upstream.set_transport(transport.map_err(ConfigError)?);
    }
    let gateway = Gateway::new(config, earlier.parts.clone(), Some(&earlier));
    for broker in &gateway.brokers {
        broker.clear_backoff();
        let is_kept = earlier.brokers.iter().any(|kept| Arc::ptr_eq(kept, broker));
        if !is_kept || !broker.has_worked() {
            wiring::prove_credential(broker);
        }
    }
    shared.activate(gateway, config);
    config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let mut unapplied = config.settings.needing_restart(&started_with.settings);
    unapplied.extend((config.store != started_with.store).then_some("the store's key, password or authority"));
    if !unapplied.is_empty() {
        tracing::warn!("these changes need a restart: {}", unapplied.join(", "));
    }
    Ok(())
}
