//! Whether the store works, and telling the operator why not.
//!
//! One failure makes later operations fail at once, so that only the first caller waits for a deadline. They are let
//! through again when a probe has worked. The outage is over only when all that waited has been written too.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::error::{ErrorKind, StoreError};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Access {
    Read,
    Write,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Blocked {
    Nothing,
    Writes,
    Everything,
}

struct Outage {
    last_error: StoreError,
    blocked: Blocked,
    /// The kinds of error that the log has already named.
    logged: Vec<ErrorKind>,
}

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

    /// Returns the last error, for as long as the outage lasts.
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

    /// Begins or continues an outage. The log names each kind of error once in an outage.
    pub fn fail(&self, store: &str, error: &StoreError, blocked: Blocked) {
        self.count_error();
        let mut outage = self.outage.lock();
        let mut logged = outage.take().map(|past| past.logged).unwrap_or_default();
        if !logged.contains(&error.kind) {
            logged.push(error.kind);
            tracing::warn!(
                "cannot use the store {store}: {error}. Going on from memory: until it works, a restart loses \
                 portal uploads under way and download links"
            );
        }
        *outage = Some(Outage {
            last_error: error.clone(),
            blocked,
            logged,
        });
    }

    pub fn unblock(&self) {
        if let Some(outage) = &mut *self.outage.lock() {
            outage.blocked = Blocked::Nothing;
        }
    }

    /// Ends an outage in which nothing is blocked any more, and returns whether there was one.
    pub fn end_outage(&self) -> bool {
        let mut outage = self.outage.lock();
        let ended = outage.take_if(|outage| outage.blocked == Blocked::Nothing);
        ended.is_some()
    }
}
