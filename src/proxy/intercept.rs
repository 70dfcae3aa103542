//! Answering for MASV's own name, for clients that have the proxy as their `HTTPS_PROXY` or in their hosts file.
//!
//! The stack enters through `layer.rs`, and the server through `Interception`.

mod ca;
mod certificates;
mod dial;
mod handshake;
mod layer;
mod plain;
mod storage_hosts;
mod stored_ca;
mod trust_files;
mod tunnel;

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};

use crate::config::{ConfigError, Settings};
use crate::store::StoreCache;
use crate::upstream::{Host, LoopGuard};
use certificates::Certificates;
pub use dial::Reach;
pub use layer::{Connect, Connected, Handover};
pub(super) use layer::{intercept, is_absolute_form, is_for_another_host};
pub(super) use storage_hosts::NamedHosts;
use storage_hosts::StorageHosts;
pub use stored_ca::StoredCa;
pub use trust_files::{BUNDLE, TRUST_STORE, export};

const WARNINGS_A_MINUTE: NonZeroU32 = NonZeroU32::new(30).unwrap();

/// It outlasts reloads.
pub struct Interception {
    pub hosts: Vec<String>,
    pub certificates: Arc<Certificates>,
    /// `None` under `run`, which tunnels everything.
    storage_hosts: Option<Arc<StorageHosts>>,
    own_listeners: Vec<SocketAddr>,
    has_had_call: AtomicBool,
    warnings: DefaultDirectRateLimiter,
}

impl Interception {
    /// `None` unless the proxy intercepts.
    pub fn loop_guard(
        Settings {
            intercept,
            upstream,
            ..
        }: &Settings,
    ) -> Option<Arc<LoopGuard>> {
        let name = upstream.host().trim_end_matches('.').to_owned();
        let nameservers = intercept.nameservers();
        let needs_dns = intercept.hosts().contains(&name)
            || !(nameservers.is_empty() || upstream.is_loopback());
        intercept
            .enabled
            .then(|| Arc::new(LoopGuard::new(needs_dns.then_some(name), nameservers)))
    }

    /// A store that fails does not stop the start: the CA is loaded once it is back.
    pub async fn start(
        Settings {
            intercept,
            upstream,
            ..
        }: &Settings,
        store: Option<&Arc<StoreCache>>,
        loop_guard: Arc<LoopGuard>,
        own_listeners: Vec<SocketAddr>,
    ) -> Result<Self, ConfigError> {
        intercept
            .export_dir
            .as_deref()
            .map(trust_files::check_directory)
            .transpose()?;
        let stored = store.map(|store| StoredCa::new(store.clone(), intercept));
        let certificates = Certificates::new(
            intercept.hosts(),
            stored,
            intercept.export_dir.clone(),
            loop_guard,
        );
        Ok(Self {
            hosts: intercept.hosts(),
            certificates: certificates.keep_current().await,
            storage_hosts: store.map(|store| StorageHosts::new(store.clone(), upstream).into()),
            own_listeners,
            has_had_call: false.into(),
            warnings: RateLimiter::direct(Quota::per_minute(WARNINGS_A_MINUTE)),
        })
    }

    pub fn has_had_call(&self) -> bool {
        self.has_had_call.load(Relaxed)
    }

    fn answers_for(&self, host: &Host) -> bool {
        self.hosts
            .iter()
            .any(|own| Some(own.as_str()) == host.name())
    }

    /// Apps rarely show why a handshake or a `CONNECT` failed, so the log must. One that retries cannot flood it.
    fn warn(&self, peer: &dyn std::fmt::Display, message: &str) {
        if self.warnings.check().is_ok() {
            tracing::warn!(peer = peer.to_string(), "{message}");
        }
    }
}
