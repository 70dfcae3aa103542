//! Keeps the CA loaded and the server certificate fresh.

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

const REFRESH: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_secs(1);
const RENEW_AFTER: Duration = DAY.saturating_mul(30);

pub struct Identity {
    pub ca: Arc<Ca>,
    /// One certificate for all the intercepted names.
    pub server: Arc<SingleCertAndKey>,
    issued: SystemTime,
}

pub struct Certificates {
    hosts: Vec<String>,
    /// `None` keeps the CA in memory.
    stored: Option<StoredCa>,
    export_dir: Option<PathBuf>,
    loop_guard: Arc<LoopGuard>,
    current: ArcSwapOption<Identity>,
}

impl Certificates {
    /// Has no CA before the first `refresh`.
    pub fn new(
        hosts: Vec<String>,
        stored: Option<StoredCa>,
        export_dir: Option<PathBuf>,
        loop_guard: Arc<LoopGuard>,
    ) -> Self {
        Self {
            hosts,
            stored,
            export_dir,
            loop_guard,
            current: ArcSwapOption::empty(),
        }
    }

    /// Returns after the first try, and goes on in the background.
    pub async fn keep_current(self) -> Arc<Self> {
        let mut problem = self.refresh_or_warn(None).await;
        let own = Arc::new(self);
        let certificates = own.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(if problem.is_some() { RETRY } else { REFRESH }).await;
                problem = own.refresh_or_warn(problem).await;
            }
        });
        certificates
    }

    /// Returns the problem, if there is one, and logs it if it is new.
    async fn refresh_or_warn(&self, earlier: Option<String>) -> Option<String> {
        let problem = self.refresh(SystemTime::now()).await.err()?.to_string();
        if earlier.as_ref() != Some(&problem) {
            tracing::warn!(
                "cannot get a certificate for {}, and trying again: {problem}",
                self.hosts.join(", ")
            );
        }
        Some(problem)
    }

    pub fn current(&self) -> Result<Arc<Identity>, Failure> {
        self.current.load_full().ok_or_else(|| {
            Reason::StoreUnavailable
                .because("The proxy has not loaded its CA from the store yet. Its log says why.")
        })
    }

    async fn refresh(&self, now: SystemTime) -> Result<(), BoxError> {
        let current = self
            .current
            .load_full()
            .filter(|current| current.ca.expires > now);
        let ca = match (&self.stored, &current) {
            (Some(stored), Some(current)) => stored.reconcile(&current.ca, now).await,
            (Some(stored), None) => Some(stored.load_or_create(now).await?),
            (None, Some(_)) => None,
            (None, None) => Some(Ca::generate(&self.hosts, now)?),
        };
        // A clock that was set back calls for a new certificate too.
        let is_due = |current: &Arc<Identity>| {
            !now.duration_since(current.issued)
                .is_ok_and(|age| age < RENEW_AFTER)
        };
        let ca = match (ca, current.filter(is_due)) {
            (Some(new), _) => self.adopt(new, now)?,
            (None, Some(due)) => due.ca.clone(),
            (None, None) => return Ok(()),
        };
        let server = Arc::new(ca.issue(&self.hosts, now)?.into());
        self.current.store(Some(
            Identity {
                ca,
                server,
                issued: now,
            }
            .into(),
        ));
        Ok(())
    }

    fn adopt(&self, ca: Ca, now: SystemTime) -> Result<Arc<Ca>, BoxError> {
        if let Some(directory) = &self.export_dir {
            trust_files::export(directory, &ca.root)?;
        }
        self.loop_guard.set_own_issuer(ca.intermediate()?);
        let id = &ca.id;
        let expires = humantime::format_rfc3339_seconds(ca.expires);
        let age = if ca.created == now { "new" } else { "stored" };
        tracing::info!(
            "intercepting {} with the {age} CA {id}, which expires at {expires}",
            self.hosts.join(", ")
        );
        if self.current.load().is_some() {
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
            changes.push((
                !Arc::ptr_eq(&before.server, &after.server),
                before.ca.root != after.ca.root,
            ));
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
