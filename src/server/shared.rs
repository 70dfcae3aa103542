//! What every connection shares.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::admin::{self, Instance, Readiness};
use crate::config::{Config, Shutdown};
use crate::files::{self, FileEngine};
use crate::proxy::{self, ApiService, Gateway, Stack};

/// What a reload replaces.
pub struct Active {
    pub gateway: Arc<Gateway>,
    pub stack: Stack,
    pub tls: Option<Arc<rustls::ServerConfig>>,
    pub shutdown: Shutdown,
}

impl Active {
    fn new(
        gateway: Gateway,
        config: &Config,
        readiness: &Arc<Readiness>,
        instance: &Arc<Instance>,
        files: &Arc<FileEngine>,
    ) -> Self {
        let gateway = Arc::new(gateway);
        let admin = admin::router(gateway.clone(), readiness.clone(), instance.clone(), files.clone());
        let api = ApiService::new(gateway.clone());
        let stack = proxy::stack(admin, files::router(files.clone(), api.clone()), api);
        Self { gateway, stack, tls: config.tls.clone(), shutdown: config.settings.shutdown }
    }
}

pub struct Shared {
    pub active: ArcSwap<Active>,
    pub readiness: Arc<Readiness>,
    pub instance: Arc<Instance>,
    pub files: Arc<FileEngine>,
    /// Ends accepting, and lets connections finish what they are doing.
    pub closing: CancellationToken,
    pub connections: TaskTracker,
}

impl Shared {
    pub fn new(gateway: Gateway, files: Arc<FileEngine>, config: &Config, is_sandbox: bool) -> Self {
        let (readiness, instance) = (Arc::default(), Arc::new(Instance::new(config, is_sandbox)));
        Self {
            active: ArcSwap::from_pointee(Active::new(gateway, config, &readiness, &instance, &files)),
            readiness,
            instance,
            files,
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
        self.readiness.update(&earlier.gateway);
        let mut active = Active::new(gateway, config, &self.readiness, &self.instance, &self.files);
        // The listeners stay until a restart, so they keep their certificate.
        active.tls = active.tls.or_else(|| earlier.tls.clone());
        self.active.store(active.into());
    }
}
