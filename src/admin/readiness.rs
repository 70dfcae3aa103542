//! Whether the proxy should be sent traffic.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::failure::{Failure, Reason};
use crate::proxy::Gateway;

#[derive(Default)]
pub struct Readiness {
    /// It stays set through an outage, and through a reload that replaces the brokers.
    has_been_ready: AtomicBool,
    is_stopping: AtomicBool,
}

impl Readiness {
    pub fn begin_stopping(&self) {
        self.is_stopping.store(true, Relaxed);
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(Relaxed)
    }

    pub fn update(&self, gateway: &Gateway) {
        self.has_been_ready.fetch_or(
            gateway
                .brokers
                .iter()
                .any(|broker| broker.health().has_worked()),
            Relaxed,
        );
    }

    /// Anyone may ask, so the failure names no account and no cause.
    pub fn check(&self, gateway: &Gateway) -> Result<(), Failure> {
        self.update(gateway);
        if gateway
            .resources
            .interception
            .as_ref()
            .is_some_and(|interception| interception.certificates.current().is_err())
        {
            return Err(
                Reason::NotReady.because("The proxy has not loaded its CA yet. Its log says why.")
            );
        }
        match (self.is_stopping(), self.has_been_ready.load(Relaxed)) {
            (false, true) => Ok(()),
            (true, _) => Err(Reason::NotReady.because("The proxy is shutting down.")),
            (false, false) => Err(Reason::NotReady.because(
                "No MASV credential has worked yet. The proxy's log says why, and so does `masv-proxy check`.",
            )),
        }
    }
}
