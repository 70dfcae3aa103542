//! Runs the proxy as a server: opens the listeners, serves their connections, reloads the settings
//! and shuts down.

mod bind;
mod client_certificate;
mod connection;
mod drain;
mod handshake;
mod in_process;
mod limit;
mod listener;
mod opening;
mod orphans;
mod progress;
mod proxy_protocol;
mod reload;
mod shared;
mod socket;
mod wiring;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio_util::task::TaskTracker;

use crate::admin::Instance;
use crate::config::{Config, ConfigError, Inputs, Listen, LoadedFiles, Mode};
use crate::files::{ClientApi, FileEngine};
use crate::platform::InheritedSockets;
use crate::proxy::intercept::Interception;
use crate::proxy::{ApiService, Gateway};
use crate::store::StoreCache;
use crate::upstream::Upstream;
use crate::usage::Usage;
use bind::BindError;
pub use in_process::InProcessConnector;
use limit::ConnectionLimit;
use listener::ListenerRole;
use shared::Shared;
pub use wiring::api;
#[cfg(test)]
pub use wiring::basic_resources;

/// Sets the pause between two rounds of writing pending changes to the store.
const UPKEEP_INTERVAL: Duration = Duration::from_secs(1);
/// Limits how long a shutdown waits for the errors of aborted uploads to reach their clients.
const ABORTED_UPLOAD_GRACE: Duration = Duration::from_millis(1500);

/// Says why the server could not start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Listen(#[from] BindError),
}

/// Controls a running proxy. The work itself happens in the tasks that [`Server::start`] spawns.
pub struct Server {
    shared: Arc<Shared>,
    reload_requested: Arc<Notify>,
    /// Tracks the task of each listener, so that a shutdown can wait until none accepts any more.
    accept_loops: TaskTracker,
    /// Lists the addresses of the `listen` setting, with the ports that were really bound.
    pub addresses: Vec<Listen>,
    /// Holds the bound address of `admin_listen`, if that setting is given.
    pub admin_address: Option<Listen>,
}

impl Server {
    /// Opens the listeners and starts to serve. Neither MASV nor the network needs to be up.
    ///
    /// `config` was loaded from `inputs`, and `loaded_files` records which files that load read. A
    /// reload needs all three. `inherited` holds any sockets that systemd has passed.
    /// `logs_access_by_default` applies if the `access_log` setting is not given.
    pub async fn start(
        inputs: Inputs,
        config: Config,
        loaded_files: LoadedFiles,
        inherited: InheritedSockets,
        logs_access_by_default: bool,
    ) -> Result<Self, StartError> {
        let settings = &config.settings;
        let listeners = bind::all(settings, inherited)?;
        let own_addresses = listeners
            .iter()
            .filter_map(|listener| listener.address.socket_address())
            .collect();
        let resources =
            wiring::resources(&config, &inputs, own_addresses, logs_access_by_default).await?;
        let store = resources.store.clone();
        let usage = resources.usage.clone();
        let file_engine = Arc::new(wiring::file_engine(&config, &resources)?);
        let is_sandbox = inputs.sandbox.is_some();
        let instance = Arc::new(Instance::new(&config, file_engine, is_sandbox));
        let previous_gateway = None;
        let gateway = Gateway::new(&config, resources, previous_gateway);
        let shared = Arc::new(Shared::new(gateway, &config, instance));
        let limit = ConnectionLimit::new(settings.max_connections.get(), listeners.len());
        let addresses = listeners
            .iter()
            .filter(|listener| listener.role == ListenerRole::Main)
            .map(|listener| listener.address.clone())
            .collect();
        let admin_address = listeners
            .iter()
            .find(|listener| listener.role == ListenerRole::Admin)
            .map(|admin| admin.address.clone());

        log_upstream(&shared.upstream());
        let accept_loops = TaskTracker::new();
        for listener in listeners {
            listener.log_address();
            accept_loops.spawn(listener.accept_all(shared.clone(), limit.clone(), config.mode));
        }

        if config.mode == Mode::Serve {
            // The task warns of stored entries whose client is no longer in the settings.
            tokio::spawn(orphans::report(shared.clone()));
        }
        let reload_requested = Arc::new(Notify::new());
        tokio::spawn(reload::watch(
            shared.clone(),
            reload_requested.clone(),
            inputs,
            config,
            loaded_files,
        ));
        spawn_upkeep(store, usage);
        Ok(Self {
            shared,
            reload_requested,
            accept_loops,
            addresses,
            admin_address,
        })
    }

    /// Waits until the credential of every account has worked once.
    pub async fn wait_for_working_credentials(&self) {
        for broker in &self.shared.gateway().brokers {
            broker.wait_until_credential_works().await;
        }
    }

    /// Returns a connector with which a command of this process can call the proxy.
    pub fn connector(&self) -> InProcessConnector {
        InProcessConnector(self.shared.clone())
    }

    /// Returns a description of the store for messages.
    pub fn describe_store(&self) -> String {
        self.shared.gateway().resources.store.store().describe()
    }

    /// Returns the state of TLS interception, or `None` if the proxy intercepts nothing.
    pub fn interception(&self) -> Option<Arc<Interception>> {
        self.shared.gateway().resources.interception.clone()
    }

    /// Returns the file engine, and an API that calls MASV in the name of the first client in the
    /// settings. `check --write` uses both for its trial upload.
    pub fn file_engine(&self) -> (Arc<FileEngine>, ClientApi) {
        let engine = self.shared.instance.files.clone();
        let gateway = self.shared.gateway();
        let service = ApiService::new(gateway.clone());
        let first_client = gateway.callers.all[0].clone();
        let api = engine.api(service, first_client);
        (engine, api)
    }

    /// Asks for a reload of the settings, and returns without waiting for the reload.
    pub fn reload(&self) {
        self.reload_requested.notify_one();
    }

    /// Shuts the server down gracefully.
    ///
    /// The server reports that it is not ready, and keeps serving for `shutdown.delay`. Then it
    /// stops accepting connections, waits up to `shutdown.deadline` for the calls under way, aborts
    /// the uploads that remain, and writes its pending changes to the store.
    pub async fn stop(self) {
        let shared = &self.shared;
        let shutdown_settings = shared.active.load().shutdown;
        shared.instance.readiness.begin_stopping();
        tracing::info!("shutting down");
        tokio::time::sleep(shutdown_settings.delay).await;

        // The listeners stop accepting, and each connection closes once its calls have ended.
        shared.closing.cancel();
        // A `TaskTracker` must be closed before `wait` can return. Closing it stops no task.
        self.accept_loops.close();
        self.accept_loops.wait().await;

        shared.connections.close();
        let drained =
            tokio::time::timeout(shutdown_settings.deadline, shared.connections.wait()).await;
        if drained.is_err() {
            tracing::warn!(
                "cutting off {} connections that are still busy after shutdown.deadline",
                shared.connections.len()
            );
        }
        let has_aborted_uploads = shared.instance.files.stop().await;
        if has_aborted_uploads {
            // The clients of those uploads get a moment to receive their errors. The shutdown goes
            // on whether or not their connections end in that time.
            let _ = tokio::time::timeout(ABORTED_UPLOAD_GRACE, shared.connections.wait()).await;
        }
        self.save_pending_changes().await;
    }

    /// Writes what is only in memory to the store, and warns of any changes that are lost.
    async fn save_pending_changes(&self) {
        let store = self.shared.gateway().resources.store.clone();
        if store.health().pending > 0 {
            store.maintain().await;
        }
        self.shared
            .gateway()
            .resources
            .usage
            .sync_with_store()
            .await;
        let lost = store.health().pending;
        if lost > 0 {
            tracing::warn!("{lost} changes could not be stored and are lost");
        }
    }
}

/// Logs the proxy's version, the upstream, and any egress proxy on the way to the upstream.
fn log_upstream(upstream: &Upstream) {
    let origin = upstream.origin();
    let via = upstream.transport().describe_egress_to(origin);
    let version = env!("CARGO_PKG_VERSION");
    tracing::info!("masv-proxy {version} forwards to {origin}{via}");
}

/// Starts the tasks that keep writing cached changes and usage counts to the store.
fn spawn_upkeep(store: Arc<StoreCache>, usage: Arc<Usage>) {
    tokio::spawn(async move {
        loop {
            store.maintain().await;
            tokio::time::sleep(UPKEEP_INTERVAL).await;
        }
    });
    // Usage is saved in a separate task, so that a long write of the store's cache cannot delay the
    // saving. Saving also renews the quota that this replica has reserved for running downloads.
    // Those reservations expire after a few seconds without renewal.
    tokio::spawn(async move {
        loop {
            usage.sync_with_store().await;
            tokio::time::sleep(UPKEEP_INTERVAL).await;
        }
    });
}
