//! Building the long-lived resources from the settings.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::mpsc::UnboundedSender;
use tokio::task::JoinHandle;

use crate::broker::{Broker, Rejection};
use crate::config::{Config, ConfigError, Inputs, Mode};
use crate::failure::Reason;
use crate::files::FileEngine;
use crate::masv::Api;
use crate::proxy::Resources;
use crate::proxy::intercept::Interception;
use crate::store;
use crate::telemetry::Metrics;
use crate::upstream::{ReplayBudget, Timeouts, Transport, Upstream};
use crate::usage::Usage;

pub(super) async fn resources(
    config: &Config,
    inputs: &Inputs,
    own_listeners: Vec<SocketAddr>,
    rejections: UnboundedSender<Rejection>,
    logs_access_by_default: bool,
) -> Result<Resources, ConfigError> {
    let store = Arc::new(store::configured(
        &config.settings,
        &config.store,
        inputs.sandbox.is_some() || config.is_trial,
    )?);
    // Any other trouble with the store may pass, so it does not stop the start.
    if let Err(fault) = store.open_for_serving().await
        && fault.stops_the_start()
    {
        return Err(ConfigError(format!(
            "cannot use the store {}: {fault}",
            store.describe()
        )));
    }
    let api = api(config)?;
    let interception = match api.upstream.transport().loop_guard {
        // `run` keeps its CA in memory, and has no need to learn hosts.
        Some(guard) => {
            let store = Some(&store).filter(|_| config.mode == Mode::Serve);
            Some(
                Interception::start(&config.settings, store, guard, own_listeners)
                    .await?
                    .into(),
            )
        }
        None => None,
    };
    let metrics = Arc::new(Metrics::new());
    Ok(Resources {
        api,
        usage: Usage::new(store.clone(), metrics.usage.clone()).into(),
        bandwidth: Default::default(),
        store,
        interception,
        rejections,
        client_idle: config.settings.timeouts.client_idle,
        metrics,
        strangers: Arc::default(),
        replay_budget: ReplayBudget::default(),
        logs_access_by_default,
    })
}

pub(super) fn file_engine(
    config: &Config,
    resources: &Resources,
) -> Result<FileEngine, ConfigError> {
    FileEngine::new(config.settings.files.clone(), resources).map_err(|error| {
        ConfigError(format!(
            "cannot set up the client for MASV's storage: {error}"
        ))
    })
}

pub fn api(config: &Config) -> Result<Api, ConfigError> {
    let timeouts = &config.settings.timeouts;
    let timeouts = Timeouts {
        connect: timeouts.connect,
        reply: timeouts.reply,
        stall: timeouts.stall,
        connection_age: timeouts.connection_age,
    };
    let origin = config.settings.upstream.clone();
    let transport = Transport::new(
        &origin,
        &config.upstream_roots,
        timeouts,
        Interception::loop_guard(&config.settings),
    )
    .map_err(|error| ConfigError(error.to_string()))?;
    let table = ArcSwap::new(config.table.clone()).into();
    Ok(Api {
        upstream: Upstream::new(origin, transport).into(),
        table,
        names: Default::default(),
    })
}

/// Tries the credential until it has worked once, which is what makes the proxy ready.
/// It also ends when the broker's backoff is cleared, so whoever clears it starts this anew.
pub(super) fn prove_credential(broker: &Arc<Broker>) -> JoinHandle<Option<()>> {
    let (cleared, broker) = (broker.backoff_cleared(), Arc::downgrade(broker));
    tokio::spawn(cleared.run_until_cancelled_owned(async move {
        let (mut pause, mut last_reason) = (Duration::from_secs(1), None);
        while let Some(broker) = broker.upgrade() {
            let failure = match broker.teams().await {
                Ok(teams) => {
                    return tracing::info!(
                        account = broker.name(),
                        teams = teams.len(),
                        "the credential works"
                    );
                }
                Err(failure) => failure,
            };
            let is_rejection = failure.reason == Reason::CredentialRejected;
            // The broker reports a rejection itself.
            if last_reason.replace(failure.reason) != Some(failure.reason) && !is_rejection {
                tracing::warn!(
                    account = broker.name(),
                    "not ready, and trying again: {failure}"
                );
            }
            drop(broker);
            tokio::time::sleep(failure.retry_after.unwrap_or(pause)).await;
            pause = (pause * 2).min(Duration::from_secs(if is_rejection { 60 } else { 4 }));
        }
    }))
}
