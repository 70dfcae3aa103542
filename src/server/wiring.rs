//! Builds the resources that last as long as the process, such as the store and the client for
//! MASV.

use std::net::SocketAddr;
use std::sync::Arc;

use arc_swap::ArcSwap;

use crate::config::{Config, ConfigError, Inputs, Mode};
use crate::files::FileEngine;
use crate::masv::Api;
use crate::proxy::Resources;
use crate::proxy::intercept::Interception;
use crate::store::{self, StoreCache};
use crate::telemetry::{AuditLog, Metrics};
use crate::upstream::{ReplayBudget, Timeouts, Transport, Upstream};
use crate::usage::Usage;

/// Builds all resources of a server. `own_addresses` holds the addresses on which this proxy
/// listens, so that interception can recognise a request that leads back to the proxy.
///
/// The access log follows `logs_access_by_default` if the settings turn it neither on nor off.
pub(super) async fn resources(
    config: &Config,
    inputs: &Inputs,
    own_addresses: Vec<SocketAddr>,
    logs_access_by_default: bool,
) -> Result<Resources, ConfigError> {
    if let Some(destination) = &config.audit_log {
        // The file is created now, so that a wrong path stops the start.
        destination.create()?;
    }
    let default_store = store::DefaultStore::for_proxy(inputs, config);
    let strict_store = store::configured(&config.settings, &config.store, default_store)?;
    // Only an error that waiting cannot fix stops the start. After any other error, such as an
    // outage, the proxy starts anyway and uses the store once it works.
    if let Err(error) = strict_store.open().await
        && error.prevents_startup()
    {
        return Err(ConfigError(format!(
            "cannot use the store {}: {error}",
            strict_store.describe()
        )));
    }
    // The strict store reports every failure. The cache on top of it goes on from memory instead.
    let store = StoreCache::new(strict_store);
    let api = api(config)?;
    // With interception, the proxy answers under MASV's own host name. A *loop guard* then keeps
    // the proxy from connecting to itself. The transport has a guard only if interception is on.
    let interception = match api.upstream.transport().loop_guard {
        Some(guard) => {
            // Under `serve`, the store keeps the CA and the storage hosts that clients may open
            // tunnels to. `run` keeps its CA in memory, and allows tunnels to every host.
            let store = match config.mode {
                Mode::Serve => Some(&store),
                Mode::Run | Mode::InProcess => None,
            };
            let interception =
                Interception::start(&config.settings, store, guard, own_addresses).await?;
            Some(Arc::new(interception))
        }
        None => None,
    };
    Ok(Resources {
        interception,
        logs_access_by_default,
        ..basic_resources(config, api, store)
    })
}

/// Returns the resources of a proxy that has interception off, and that writes an access log only
/// if the settings ask for one.
pub fn basic_resources(config: &Config, api: Api, store: Arc<StoreCache>) -> Resources {
    let metrics = Arc::new(Metrics::new());
    Resources {
        newest_gateway: Default::default(),
        api,
        usage: Usage::new(store.store().clone(), metrics.usage.clone()).into(),
        audit: AuditLog::new(metrics.audit_errors.clone()).into(),
        bandwidth: Default::default(),
        store,
        interception: None,
        client_idle_timeout: config.settings.timeouts.client_idle,
        metrics,
        unmatched_activity: Arc::default(),
        replay_budget: ReplayBudget::default(),
        logs_access_by_default: false,
    }
}

/// Builds the engine that runs the uploads and downloads of the file endpoints.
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

/// Builds the client for MASV's API. No connection is opened yet.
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
