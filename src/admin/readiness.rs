//! Decides whether the proxy is ready to be sent traffic.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::failure::{Failure, Reason};
use crate::proxy::Gateway;

/// Tracks whether the process has finished starting, and whether it has begun to stop.
#[derive(Default)]
pub struct Readiness {
    /// Is set once any account's credential has worked. The flag stays set through an outage of
    /// MASV, and through a reload that changes the accounts.
    has_credential_worked: AtomicBool,
    is_stopping: AtomicBool,
}

impl Readiness {
    pub fn begin_stopping(&self) {
        self.is_stopping.store(true, Relaxed);
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(Relaxed)
    }

    /// Sets `has_credential_worked` if the credential of any account in `gateway` has worked. The
    /// proxy is not ready until that flag is set.
    pub fn remember_working_credential(&self, gateway: &Gateway) {
        let has_worked = gateway
            .brokers
            .iter()
            .any(|broker| broker.health().has_worked());
        self.has_credential_worked.fetch_or(has_worked, Relaxed);
    }

    /// Fails if the proxy is not ready. Anyone may call the readiness probe, so the failure names
    /// no account and gives no details.
    pub fn check(&self, gateway: &Gateway) -> Result<(), Failure> {
        self.remember_working_credential(gateway);
        // With `--intercept`, the proxy cannot serve a `CONNECT` until it has loaded its CA.
        if let Some(interception) = &gateway.resources.interception
            && interception.certificates.current().is_err()
        {
            return Err(
                Reason::NotReady.because("The proxy has not loaded its CA yet. Its log says why.")
            );
        }
        if self.is_stopping() {
            return Err(Reason::NotReady.because("The proxy is shutting down."));
        }
        if !self.has_credential_worked.load(Relaxed) {
            return Err(Reason::NotReady.because(
                "No MASV credential has worked yet. The proxy's log says why, and so does \
                 `masv-proxy check`.",
            ));
        }
        Ok(())
    }
}
