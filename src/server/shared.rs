//! What every connection shares.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::admin::{self, Instance};
use crate::config::{Config, Shutdown};
use crate::files;
use crate::proxy::{self, ApiService, Gateway, Stack};

/// When the proxy stops, a connection that is still opening has this long to make the call that it came for.
pub const OPENING_GRACE: Duration = Duration::from_secs(1);

/// What a reload replaces.
pub struct Active {
    pub gateway: Arc<Gateway>,
    pub stack: Stack,
    pub tls: Option<Arc<rustls::ServerConfig>>,
    pub shutdown: Shutdown,
}

impl Active {
    fn new(gateway: Gateway, config: &Config, instance: &Arc<Instance>) -> Self {
        let gateway = Arc::new(gateway);
        gateway
            .resources
            .in_force
            .send_replace(Arc::downgrade(&gateway));
        let admin = admin::router(gateway.clone(), instance.clone());
        let api = ApiService::new(gateway.clone());
        let stack = proxy::stack(
            admin,
            files::router(instance.files.clone(), api.clone()),
            api,
        );
        Self {
            gateway,
            stack,
            tls: config.tls.clone(),
            shutdown: config.settings.shutdown,
        }
    }
}

pub struct Shared {
    pub active: ArcSwap<Active>,
    pub instance: Arc<Instance>,
    /// Ends accepting, and lets connections finish what they are doing.
    pub closing: CancellationToken,
    pub connections: TaskTracker,
}

impl Shared {
    pub fn new(gateway: Gateway, config: &Config, instance: Arc<Instance>) -> Self {
        let active = ArcSwap::from_pointee(Active::new(gateway, config, &instance));
        Self {
            active,
            instance,
            closing: CancellationToken::new(),
            connections: TaskTracker::new(),
        }
    }

    pub fn client_idle(&self) -> Duration {
        self.active.load().gateway.resources.client_idle
    }

    pub fn gateway(&self) -> Arc<Gateway> {
        self.active.load().gateway.clone()
    }

    /// Calls under way finish on the earlier gateway.
    pub fn activate(&self, gateway: Gateway, config: &Config) {
        let earlier = self.active.load();
        // Readiness that a broker has earned must outlast it.
        self.instance.readiness.update(&earlier.gateway);
        let mut active = Active::new(gateway, config, &self.instance);
        // The listeners stay until a restart, so they keep their certificate.
        active.tls = active.tls.or_else(|| earlier.tls.clone());
        self.active.store(active.into());
    }
}
