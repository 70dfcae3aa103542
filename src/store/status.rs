//! Tracks whether the store works, and tells the operator why it does not.
//!
//! A failure starts an outage. Later operations are then *blocked*: they fail at once, so that only
//! the first caller waits for a timeout. Operations are unblocked when a probe, which is a test
//! write, has succeeded.
//!
//! A write-behind cache sits on top of the store, and keeps its changes in memory during an outage.
//! The outage ends only when the cache has written those changes to the store.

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
    /// A probe has succeeded. The outage lasts until the cache has written its changes.
    Nothing,
    /// A write has failed in a way that may leave reads working, such as a full disk.
    Writes,
    Everything,
}

struct Outage {
    last_error: StoreError,
    blocked: Blocked,
    /// Lists the kinds of error that have been logged during this outage.
    logged_kinds: Vec<ErrorKind>,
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

    /// Returns whether this kind of access is allowed, which means that no outage blocks it.
    pub fn allows(&self, access: Access) -> bool {
        self.check(access).is_ok()
    }

    /// Returns the last error during an outage, and `None` otherwise.
    pub fn problem(&self) -> Option<StoreError> {
        let outage = self.outage.lock();
        outage.as_ref().map(|outage| outage.last_error.clone())
    }

    pub fn error_count(&self) -> u64 {
        self.errors.load(Relaxed)
    }

    /// Counts an error without starting an outage, as for an entry that cannot be decrypted.
    pub fn count_error(&self) {
        self.errors.fetch_add(1, Relaxed);
    }

    /// Starts or continues an outage. Each kind of error is logged once per outage.
    pub fn record_failure(&self, store_description: &str, error: &StoreError, blocked: Blocked) {
        self.count_error();
        let mut outage = self.outage.lock();
        let mut logged_kinds = match outage.take() {
            Some(ongoing) => ongoing.logged_kinds,
            None => Vec::new(),
        };
        if !logged_kinds.contains(&error.kind) {
            logged_kinds.push(error.kind);
            tracing::warn!(
                "cannot use the store {store_description}: {error}. Going on from memory: until it \
                 works, a restart loses portal uploads under way and download links"
            );
        }
        *outage = Some(Outage {
            last_error: error.clone(),
            blocked,
            logged_kinds,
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
