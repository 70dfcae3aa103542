//! Tracks whether the store works, and tells the operator why it does not.
//!
//! A failure starts an outage. Later operations then fail at once, so that only the first caller
//! waits for a deadline. Operations are allowed again when a probe has succeeded. The outage ends
//! only when the changes that waited for the store have been written too.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::error::{ErrorKind, StoreError};

/// Says what an operation needs from the backend.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Access {
    Read,
    Write,
}

/// Says which operations fail at once during an outage.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Blocked {
    /// A probe has succeeded, but the changes that waited are not all written yet.
    Nothing,
    Writes,
    Everything,
}

struct Outage {
    last_error: StoreError,
    blocked: Blocked,
    /// Lists the kinds of error that have been logged during this outage.
    logged: Vec<ErrorKind>,
}

/// Holds the store's current outage, if there is any, and counts its errors.
#[derive(Default)]
pub(super) struct Status {
    outage: Mutex<Option<Outage>>,
    errors: AtomicU64,
}

impl Status {
    /// Fails with the last error if this kind of access is blocked.
    pub fn check(&self, access: Access) -> Result<(), StoreError> {
        let outage = self.outage.lock();
        let Some(outage) = &*outage else {
            return Ok(());
        };
        match (outage.blocked, access) {
            (Blocked::Nothing, _) | (Blocked::Writes, Access::Read) => Ok(()),
            _ => Err(outage.last_error.clone()),
        }
    }

    /// Returns the last error during an outage, and `None` otherwise.
    pub fn problem(&self) -> Option<StoreError> {
        let outage = self.outage.lock();
        outage.as_ref().map(|outage| outage.last_error.clone())
    }

    pub fn errors(&self) -> u64 {
        self.errors.load(Relaxed)
    }

    pub fn count_error(&self) {
        self.errors.fetch_add(1, Relaxed);
    }

    /// Starts or continues an outage. Each kind of error is logged once per outage.
    pub fn fail(&self, store: &str, error: &StoreError, blocked: Blocked) {
        self.count_error();
        let mut outage = self.outage.lock();
        let mut logged = outage.take().map(|past| past.logged).unwrap_or_default();
        if !logged.contains(&error.kind) {
            logged.push(error.kind);
            tracing::warn!(
                "cannot use the store {store}: {error}. Going on from memory: until it works, a \
                 restart loses portal uploads under way and download links"
            );
        }
        *outage = Some(Outage {
            last_error: error.clone(),
            blocked,
            logged,
        });
    }

    /// Allows all operations again, but does not end the outage.
    pub fn unblock(&self) {
        if let Some(outage) = &mut *self.outage.lock() {
            outage.blocked = Blocked::Nothing;
        }
    }

    /// Ends the outage if nothing is blocked any more, and returns whether an outage has ended.
    pub fn end_outage(&self) -> bool {
        let mut outage = self.outage.lock();
        let ended = outage.take_if(|outage| outage.blocked == Blocked::Nothing);
        ended.is_some()
    }
}
