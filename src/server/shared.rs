//! Holds the state that all connections of a server share.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::admin::{self, Instance};
use crate::config::{Config, Shutdown};
use crate::files;
use crate::proxy::{self, ApiService, Gateway, Stack};
use crate::upstream::Upstream;

/// Sets how long a shutdown waits for the first request on a new connection, or for the handshake
/// that comes before that request.
pub const FIRST_REQUEST_GRACE: Duration = Duration::from_secs(1);

/// Holds everything that a reload replaces.
pub struct ActiveConfig {
    pub gateway: Arc<Gateway>,
    pub stack: Stack,
    /// Holds the certificate and the other TLS settings of the listeners.
    pub tls: Option<Arc<rustls::ServerConfig>>,
    /// Holds the settings of the `shutdown` table.
    pub shutdown: Shutdown,
}

impl ActiveConfig {
    /// Builds the stack of layers for `gateway`.
    ///
    /// Also publishes `gateway` as the newest gateway, so that transfers and tunnels under way are
    /// checked against its rules.
    fn new(gateway: Gateway, config: &Config, instance: &Arc<Instance>) -> Self {
        let gateway = Arc::new(gateway);
        gateway
            .resources
            .newest_gateway
            .send_replace(Arc::downgrade(&gateway));
        let admin = admin::router(gateway.clone(), instance.clone());
        let api = ApiService::new(gateway.clone());
        let files = files::router(instance.files.clone(), api.clone());
        let stack = proxy::stack(admin, files, api);
        Self {
            gateway,
            stack,
            tls: config.tls.clone(),
            shutdown: config.settings.shutdown,
        }
    }
}

/// Gives each connection the settings in force and the signal to shut down.
pub struct Shared {
    pub active: ArcSwap<ActiveConfig>,
    /// Holds the state of the process that outlasts a reload, such as its readiness and the state
    /// of the file endpoints.
    pub instance: Arc<Instance>,
    /// Is cancelled at shutdown. The listeners then stop accepting, and each connection closes once
    /// its calls have ended.
    pub closing: CancellationToken,
    /// Tracks the task of each connection, so that a shutdown can wait for them all.
    pub connections: TaskTracker,
}

impl Shared {
    pub fn new(gateway: Gateway, config: &Config, instance: Arc<Instance>) -> Self {
        let active = ArcSwap::from_pointee(ActiveConfig::new(gateway, config, &instance));
        Self {
            active,
            instance,
            closing: CancellationToken::new(),
            connections: TaskTracker::new(),
        }
    }

    /// Returns the setting `timeouts.client_idle`.
    pub fn client_idle(&self) -> Duration {
        self.active.load().gateway.resources.client_idle_timeout
    }

    /// Returns the gateway that is in force.
    pub fn gateway(&self) -> Arc<Gateway> {
        self.active.load().gateway.clone()
    }

    pub fn upstream(&self) -> Arc<Upstream> {
        let gateway = self.gateway();
        gateway.upstream().clone()
    }

    /// Refuses each request whose body has gone silent while the proxy buffers it for a replay. The
    /// refusals free those requests' connections.
    pub fn evict_silent_bodies(&self) {
        let gateway = self.gateway();
        gateway.resources.replay_budget.evict_silent_bodies();
    }

    /// Puts `gateway` in force for new calls. Calls under way finish on the earlier gateway.
    pub fn activate(&self, gateway: Gateway, config: &Config) {
        let earlier = self.active.load();
        // The readiness probe needs a credential to have worked once. Only the brokers record such
        // a success, and the reload may replace the brokers, so their record is copied first.
        self.instance
            .readiness
            .remember_working_credential(&earlier.gateway);
        let mut active = ActiveConfig::new(gateway, config, &self.instance);
        // If the new settings have no certificate, the earlier certificate is kept. A TLS listener
        // stays open until a restart, and still needs a certificate.
        if active.tls.is_none() {
            active.tls = earlier.tls.clone();
        }
        self.active.store(active.into());
    }
}
