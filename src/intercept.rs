//! Answering for MASV's own name: the CA, the certificates, and the hosts that tunnels may reach.

mod ca;
mod certificates;
mod storage_hosts;
mod stored_ca;
mod trust_files;

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};

use crate::upstream::Host;
pub use certificates::Certificates;
pub use storage_hosts::StorageHosts;
pub use stored_ca::StoredCa;
pub use trust_files::{BUNDLE, TRUST_STORE, export, pem};

const WARNINGS_A_MINUTE: NonZeroU32 = NonZeroU32::new(30).unwrap();

/// It outlasts reloads.
pub struct Interception {
    pub hosts: Vec<String>,
    pub certificates: Certificates,
    /// `None` under `run`, which tunnels everything.
    pub storage_hosts: Option<Arc<StorageHosts>>,
    pub own_listeners: Vec<SocketAddr>,
    has_had_call: AtomicBool,
    warnings: DefaultDirectRateLimiter,
}

impl Interception {
    pub fn new(
        certificates: Certificates,
        storage_hosts: Option<Arc<StorageHosts>>,
        own_listeners: Vec<SocketAddr>,
    ) -> Self {
        Self {
            hosts: certificates.hosts().to_vec(),
            certificates,
            storage_hosts,
            own_listeners,
            has_had_call: false.into(),
            warnings: RateLimiter::direct(Quota::per_minute(WARNINGS_A_MINUTE)),
        }
    }

    pub fn answers_for(&self, host: &Host) -> bool {
        self.hosts.iter().any(|own| Some(own.as_str()) == host.name())
    }

    pub fn note_call(&self) {
        if !self.has_had_call() {
            self.has_had_call.store(true, Relaxed);
        }
    }

    pub fn has_had_call(&self) -> bool {
        self.has_had_call.load(Relaxed)
    }

    /// Apps rarely show why a handshake or a `CONNECT` failed, so the log must. One that retries cannot flood it.
    pub fn warn(&self, peer: &dyn std::fmt::Display, message: &str) {
        if self.warnings.check().is_ok() {
            tracing::warn!(peer = peer.to_string(), "{message}");
        }
    }
}
