//! Listeners, wiring, reload and shutdown.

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
mod probe;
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
use crate::config::{Config, ConfigError, Files, Inputs, Listen, Mode};
use crate::files::{ClientApi, FileEngine};
use crate::platform::InheritedSockets;
use crate::proxy::intercept::Interception;
use crate::proxy::{ApiService, Gateway};
use bind::BindError;
pub use in_process::InProcessConnector;
use limit::ConnectionLimit;
use shared::Shared;
pub use wiring::api;
#[cfg(test)]
pub use wiring::basic_resources;

const STORE_UPKEEP: Duration = Duration::from_secs(1);
/// For the errors of aborted uploads to reach their clients.
const LAST_REPLIES: Duration = Duration::from_millis(1500);

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Listen(#[from] BindError),
}

pub struct Server {
    shared: Arc<Shared>,
    reload: Arc<Notify>,
    accepting: TaskTracker,
    /// With the ports that were really bound, and without the admin listener.
    pub addresses: Vec<Listen>,
    pub admin_address: Option<Listen>,
}

impl Server {
    /// Needs neither MASV nor the network to be up.
    pub async fn start(
        inputs: Inputs,
        config: Config,
        files: Files,
        inherited: InheritedSockets,
        logs_access_by_default: bool,
    ) -> Result<Self, StartError> {
        let settings = &config.settings;
        let listeners = bind::all(settings, inherited)?;
        let own_listeners = listeners
            .iter()
            .filter_map(|listener| listener.address.socket_address())
            .collect();
        let resources =
            wiring::resources(&config, &inputs, own_listeners, logs_access_by_default).await?;
        let store = resources.store.clone();
        let usage = resources.usage.clone();
        let file_engine = Arc::new(wiring::file_engine(&config, &resources)?);
        let instance = Arc::new(Instance::new(
            &config,
            file_engine,
            inputs.sandbox.is_some(),
        ));
        let shared = Arc::new(Shared::new(
            Gateway::new(&config, resources, None),
            &config,
            instance,
        ));
        let limit = ConnectionLimit::new(settings.max_connections.get(), listeners.len());
        let accepting = TaskTracker::new();
        let reload = Arc::new(Notify::new());
        let addresses = listeners
            .iter()
            .filter(|listener| !listener.is_admin)
            .map(|listener| listener.address.clone())
            .collect();
        let admin_address = listeners
            .iter()
            .find(|listener| listener.is_admin)
            .map(|admin| admin.address.clone());
        let way = shared
            .gateway()
            .resources
            .api
            .upstream
            .transport()
            .describe_egress_to(&settings.upstream);
        tracing::info!(
            "masv-proxy {} forwards to {}{way}",
            env!("CARGO_PKG_VERSION"),
            settings.upstream
        );
        for listener in listeners {
            tracing::info!(
                "{} on {}",
                if listener.is_admin {
                    "serving probes and metrics"
                } else {
                    "listening"
                },
                listener.address
            );
            accepting.spawn(listener.accept_all(shared.clone(), limit.clone(), config.mode));
        }
        if config.mode == Mode::Serve {
            tokio::spawn(orphans::report(shared.clone()));
        }
        tokio::spawn(reload::watch(
            shared.clone(),
            reload.clone(),
            inputs,
            config,
            files,
        ));
        tokio::spawn(async move {
            loop {
                store.maintain().await;
                tokio::time::sleep(STORE_UPKEEP).await;
            }
        });
        // This has a task of its own, because a long write-back would let the quotas' leases lapse.
        tokio::spawn(async move {
            loop {
                usage.save().await;
                tokio::time::sleep(STORE_UPKEEP).await;
            }
        });
        Ok(Self {
            shared,
            reload,
            accepting,
            addresses,
            admin_address,
        })
    }

    pub async fn credentials_work(&self) {
        for broker in &self.shared.gateway().brokers {
            broker.first_proof().await;
        }
    }

    pub fn connector(&self) -> InProcessConnector {
        InProcessConnector(self.shared.clone())
    }

    pub fn describe_store(&self) -> String {
        self.shared.gateway().resources.store.store().describe()
    }

    pub fn interception(&self) -> Option<Arc<Interception>> {
        self.shared.gateway().resources.interception.clone()
    }

    /// With calls to MASV in the name of the first client.
    pub fn file_engine(&self) -> (Arc<FileEngine>, ClientApi) {
        let files = self.shared.instance.files.clone();
        let gateway = self.shared.gateway();
        let api = files.api(
            ApiService::new(gateway.clone()),
            gateway.callers.all[0].clone(),
        );
        (files, api)
    }

    pub fn reload(&self) {
        self.reload.notify_one();
    }

    /// Drops readiness, serves on for the configured delay, and waits for the calls under way.
    pub async fn stop(self) {
        let shared = &self.shared;
        let settings = self.shared.active.load().shutdown;
        shared.instance.readiness.begin_stopping();
        tracing::info!("shutting down");
        tokio::time::sleep(settings.delay).await;
        shared.closing.cancel();
        self.accepting.close();
        self.accepting.wait().await;
        shared.connections.close();
        if tokio::time::timeout(settings.deadline, shared.connections.wait())
            .await
            .is_err()
        {
            tracing::warn!(
                "cutting off {} connections that are still busy after shutdown.deadline",
                shared.connections.len()
            );
        }
        if shared.instance.files.stop().await {
            let _ = tokio::time::timeout(LAST_REPLIES, shared.connections.wait()).await;
        }
        let store = shared.gateway().resources.store.clone();
        if store.health().pending > 0 {
            store.maintain().await;
        }
        shared.gateway().resources.usage.save().await;
        if let lost @ 1.. = store.health().pending {
            tracing::warn!("{lost} changes could not be stored and are lost");
        }
    }
}
