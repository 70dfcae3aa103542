//! Connecting to the backend, and making sure that its format and key are ours.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use super::{Change, Store};

/// Written once, to learn before anything else whether the format and the key fit.
const MARKER: &str = "format";
const MARKER_LIFE: Duration = Duration::from_secs(100 * 365 * 86_400);

#[derive(Debug, PartialEq)]
pub enum OpenError {
    /// Waiting cannot mend this one.
    WrongKey(String),
    Unavailable(String),
}

impl Store {
    pub async fn open(&self) -> Result<(), OpenError> {
        self.backend.connect().await.map_err(OpenError::Unavailable)?;
        let verdict = self.check_marker().await;
        self.readable.store(verdict.is_ok(), Relaxed);
        verdict
    }

    async fn check_marker(&self) -> Result<(), OpenError> {
        let marker = || self.envelope.seal(MARKER, "masv-proxy");
        let expires = SystemTime::now() + MARKER_LIFE;
        let mut found = self.backend.get(MARKER).await.map_err(OpenError::Unavailable)?;
        if found.is_none()
            && !self.backend.insert_new(MARKER, marker(), expires).await.map_err(OpenError::Unavailable)?
        {
            found = self.backend.get(MARKER).await.map_err(OpenError::Unavailable)?;
        }
        if let Some(found) = found {
            self.envelope.open(MARKER, &found)?;
            if self.envelope.would_seal(&found) {
                let change = Change { key: MARKER.into(), value: Some(marker()), expires };
                self.backend.write(vec![change]).await.map_err(OpenError::Unavailable)?;
            }
        }
        Ok(())
    }

    pub(super) async fn opened(&self) {
        self.first_open.get_or_init(|| self.reopen()).await;
    }

    pub(super) async fn reopen(&self) {
        // After a failed write too: the file may have been moved aside, or the server replaced.
        if self.readable.load(Relaxed) && self.fault.lock().is_none() {
            return;
        }
        if let Err(OpenError::WrongKey(fault) | OpenError::Unavailable(fault)) = self.open().await {
            self.note_fault(fault);
        }
    }
}
