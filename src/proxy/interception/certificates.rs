//! Keeps the CA loaded, and renews the server certificate for the intercepted names.
//!
//! The *intercepted names* are the hosts that the proxy poses as, such as MASV's API. The proxy's
//! own CA signs the server certificate, so apps must trust that CA.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use arc_swap::ArcSwapOption;
use rustls::sign::SingleCertAndKey;
use tower::BoxError;

use super::ca::{Ca, DAY};
use super::stored_ca::StoredCa;
use super::trust_files;
use crate::failure::{Failure, Reason};
use crate::upstream::LoopGuard;

/// Sets the pause between refreshes. A refresh compares the CA with the store, and checks the age
/// of the server certificate.
const REFRESH_INTERVAL: Duration = Duration::from_secs(5);
/// Sets the pause after a refresh that has failed.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// The server certificate is replaced when it reaches this age.
const RENEW_AFTER: Duration = DAY.saturating_mul(30);

/// Pairs the CA with the server certificate that it has issued.
pub struct Identity {
    pub ca: Arc<Ca>,
    /// Holds a single certificate that covers all the intercepted names.
    pub server: Arc<SingleCertAndKey>,
    /// Says when the server certificate was issued.
    issued: SystemTime,
}

impl Identity {
    /// Returns whether the server certificate is old enough to be replaced.
    fn needs_renewal(&self, now: SystemTime) -> bool {
        match now.duration_since(self.issued) {
            Ok(age) => age >= RENEW_AFTER,
            // The clock was set back, so the certificate may not be valid yet.
            Err(_) => true,
        }
    }
}

/// Holds the current [`Identity`], and replaces it when the CA changes or the certificate ages.
pub struct Certificates {
    /// Lists the intercepted names.
    hosts: Vec<String>,
    /// Keeps the CA in the store. If this field is `None`, the CA exists only in memory.
    stored_ca: Option<StoredCa>,
    /// Names the directory for the files that make apps trust the CA.
    export_dir: Option<PathBuf>,
    /// Detects a call to MASV that leads back to this proxy. The guard recognizes the proxy by its
    /// CA, so the guard is told about each new CA.
    loop_guard: Arc<LoopGuard>,
    /// Is empty until a refresh has succeeded.
    current: ArcSwapOption<Identity>,
}

impl Certificates {
    /// Creates the holder, which has no CA until the first refresh.
    pub fn new(
        hosts: Vec<String>,
        stored_ca: Option<StoredCa>,
        export_dir: Option<PathBuf>,
        loop_guard: Arc<LoopGuard>,
    ) -> Self {
        Self {
            hosts,
            stored_ca,
            export_dir,
            loop_guard,
            current: ArcSwapOption::empty(),
        }
    }

    /// Tries once to load the certificates, and then keeps refreshing them in a background task.
    pub async fn keep_current(self) -> Arc<Self> {
        let mut problem = self.refresh_or_warn(None).await;
        let certificates = Arc::new(self);
        let in_background = certificates.clone();
        tokio::spawn(async move {
            loop {
                let pause = if problem.is_some() {
                    RETRY_INTERVAL
                } else {
                    REFRESH_INTERVAL
                };
                tokio::time::sleep(pause).await;
                problem = in_background.refresh_or_warn(problem).await;
            }
        });
        certificates
    }

    /// Refreshes the certificates, and returns the problem if that fails. A problem is logged
    /// unless it repeats `previous_problem`.
    async fn refresh_or_warn(&self, previous_problem: Option<String>) -> Option<String> {
        let problem = match self.refresh(SystemTime::now()).await {
            Ok(()) => return None,
            Err(error) => error.to_string(),
        };
        if previous_problem.as_ref() != Some(&problem) {
            tracing::warn!(
                "cannot get a certificate for {}, and trying again: {problem}",
                self.hosts.join(", ")
            );
        }
        Some(problem)
    }

    /// Returns the current certificates, or fails if the CA has not been loaded yet.
    pub fn current(&self) -> Result<Arc<Identity>, Failure> {
        self.current.load_full().ok_or_else(|| {
            Reason::StoreUnavailable
                .because("The proxy has not loaded its CA from the store yet. Its log says why.")
        })
    }

    /// Loads, creates or replaces the CA as needed, and issues a server certificate if the CA is
    /// new or the certificate is old.
    async fn refresh(&self, now: SystemTime) -> Result<(), BoxError> {
        // An expired CA is treated as if there were no CA.
        let current = self
            .current
            .load_full()
            .filter(|current| current.ca.expires > now);
        // `new_ca` is `None` if the current CA stays in use.
        let new_ca = match (&self.stored_ca, &current) {
            // `reconcile` returns another replica's CA from the store if this proxy must switch.
            (Some(stored_ca), Some(current)) => stored_ca.reconcile(&current.ca, now).await,
            (Some(stored_ca), None) => Some(stored_ca.load_or_create(now).await?),
            (None, Some(_)) => None,
            (None, None) => Some(Ca::generate(&self.hosts, now)?),
        };
        let ca = if let Some(new_ca) = new_ca {
            self.adopt(new_ca, now)?
        } else if let Some(current) = current
            && current.needs_renewal(now)
        {
            current.ca.clone()
        } else {
            return Ok(());
        };
        let server = Arc::new(ca.issue(&self.hosts, now)?.into());
        let identity = Identity {
            ca,
            server,
            issued: now,
        };
        self.current.store(Some(Arc::new(identity)));
        Ok(())
    }

    /// Prepares a new CA for use: exports its trust files, tells the loop guard about the CA, and
    /// logs the change.
    fn adopt(&self, ca: Ca, now: SystemTime) -> Result<Arc<Ca>, BoxError> {
        // The CA has two certificates. Apps trust the root, and the intermediate signs the server
        // certificate.
        if let Some(directory) = &self.export_dir {
            trust_files::export(directory, &ca.root)?;
        }
        self.loop_guard.set_own_issuer(ca.intermediate()?);
        let id = &ca.id;
        let expires = humantime::format_rfc3339_seconds(ca.expires);
        // A CA that this refresh has generated has exactly `now` as its time of creation.
        let origin = if ca.created == now { "new" } else { "stored" };
        tracing::info!(
            "intercepting {} with the {origin} CA {id}, which expires at {expires}",
            self.hosts.join(", ")
        );
        let replaces_earlier_ca = self.current.load().is_some();
        if replaces_earlier_ca {
            tracing::warn!(
                "the CA has changed. Clients need the new certificate, from /_proxy/ca.pem"
            );
        }
        Ok(ca.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_server_certificate_is_renewed_monthly_and_the_ca_when_it_expires() {
        let guard = Arc::new(LoopGuard::new(None, Vec::new()));
        let certificates = Certificates::new(vec!["api.masv.test".into()], None, None, guard);
        let start = SystemTime::now();
        let mut changes = Vec::new();
        certificates.refresh(start).await.unwrap();
        for days in [29, 31, 32, 2, 3651] {
            let before = certificates.current().unwrap();
            certificates.refresh(start + DAY * days).await.unwrap();
            let after = certificates.current().unwrap();
            let has_new_server = !Arc::ptr_eq(&before.server, &after.server);
            let has_new_ca = before.ca.root != after.ca.root;
            changes.push((has_new_server, has_new_ca));
        }
        assert_eq!(
            changes,
            [
                (false, false),
                (true, false),
                (false, false),
                (true, false),
                (true, true)
            ]
        );
    }
}
