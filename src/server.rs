//! Listeners, wiring, reload and shutdown.

mod connection;
mod listener;
mod pulse;
mod reload;
mod seldom;
mod socket;
mod wiring;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::admin::Readiness;
use crate::config::{Config, ConfigError, Files, Inputs, Listen, Shutdown};
use crate::proxy::Gateway;
use listener::Listener;
pub use wiring::api;

const STORE_UPKEEP: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error("{0}")]
    Listen(String),
}

/// What every connection shares.
struct Shared {
    gateway: ArcSwap<Gateway>,
    tls: ArcSwapOption<rustls::ServerConfig>,
    shutdown: Mutex<Shutdown>,
    http: connection::Http,
    client_idle: Duration,
    max_connections: usize,
    has_been_ready: AtomicBool,
    is_stopping: AtomicBool,
    /// Ends accepting, and lets connections finish what they are doing.
    closing: CancellationToken,
    connections: TaskTracker,
}

impl Shared {
    fn readiness(&self) -> Readiness {
        if self.gateway.load().brokers.iter().any(|broker| broker.has_worked()) {
            self.has_been_ready.store(true, Relaxed);
        }
        match (self.is_stopping.load(Relaxed), self.has_been_ready.load(Relaxed)) {
            (true, _) => Readiness::Stopping,
            (false, true) => Readiness::Ready,
            (false, false) => Readiness::Starting,
        }
    }
}

pub struct Server {
    shared: Arc<Shared>,
    reload: Arc<Notify>,
    accepting: TaskTracker,
    /// With the ports that were really bound, and without the admin listener.
    pub addresses: Vec<Listen>,
}

impl Server {
    /// Needs neither MASV nor the network to be up.
    pub async fn start(
        inputs: Inputs,
        config: Config,
        files: Files,
        logs_access_by_default: bool,
    ) -> Result<Self, StartError> {
        let settings = &config.settings;
        let wanted = settings
            .listen
            .iter()
            .map(|listen| (listen, false))
            .chain(settings.admin_listen.iter().map(|listen| (listen, true)));
        let listeners = wanted.map(|(listen, is_admin)| Listener::bind(listen, settings.socket_mode.0, is_admin));
        let listeners = listeners.collect::<Result<Vec<_>, _>>().map_err(StartError::Listen)?;

        let parts = wiring::parts(&config, inputs.stand_in.is_some(), logs_access_by_default).await?;
        let store = parts.store.clone();
        let gateway = Gateway::new(&config, parts, None);
        let shared = Arc::new(Shared {
            gateway: ArcSwap::from_pointee(gateway),
            tls: ArcSwapOption::new(config.tls.clone()),
            shutdown: settings.shutdown.into(),
            http: connection::http(),
            client_idle: settings.timeouts.client_idle,
            max_connections: settings.max_connections.get(),
            has_been_ready: false.into(),
            is_stopping: false.into(),
            closing: CancellationToken::new(),
            connections: TaskTracker::new(),
        });

        let (accepting, reload) = (TaskTracker::new(), Arc::new(Notify::new()));
        let addresses =
            listeners.iter().filter(|listener| !listener.is_admin).map(|listener| listener.address.clone()).collect();
        tracing::info!("masv-proxy {} forwards to {}", env!("CARGO_PKG_VERSION"), settings.upstream);
        for listener in listeners {
            tracing::info!(
                "{} on {}",
                if listener.is_admin { "serving probes and metrics" } else { "listening" },
                listener.address
            );
            accepting.spawn(listener.accept_all(shared.clone()));
        }
        shared.gateway.load().brokers.iter().for_each(wiring::prove_credential);
        tokio::spawn(reload::watch(shared.clone(), reload.clone(), inputs, config, files));
        tokio::spawn(async move {
            loop {
                store.maintain().await;
                tokio::time::sleep(STORE_UPKEEP).await;
            }
        });
        Ok(Self { shared, reload, accepting, addresses })
    }

    pub fn reload(&self) {
        self.reload.notify_one();
    }

    /// Drops readiness, serves on for the configured delay, and waits for the calls under way.
    pub async fn stop(self) {
        let (shared, settings) = (&self.shared, *self.shared.shutdown.lock());
        shared.is_stopping.store(true, Relaxed);
        tracing::info!("shutting down");
        tokio::time::sleep(settings.delay).await;
        shared.closing.cancel();
        self.accepting.close();
        self.accepting.wait().await;
        shared.connections.close();
        if tokio::time::timeout(settings.deadline, shared.connections.wait()).await.is_err() {
            tracing::warn!(
                "cutting off {} connections that are still busy after shutdown.deadline",
                shared.connections.len()
            );
        }
        let store = shared.gateway.load().parts.store.clone();
        if store.health().pending > 0 {
            store.maintain().await;
        }
        if let lost @ 1.. = store.health().pending {
            tracing::warn!("{lost} changes could not be stored and are lost");
        }
    }
}
