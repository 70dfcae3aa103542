//! Remembers renewals that did not help, so that polling a forbidden call does not cause one each time.

use std::hash::{BuildHasher, Hash, RandomState};
use std::time::Duration;

use http::StatusCode;
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use smart_default::SmartDefault;
use tokio::time::Instant;

const MAX_ENTRIES: usize = 4096;
const BACKOFF: [Duration; 3] = [
    Duration::from_secs(2),
    Duration::from_secs(10),
    Duration::from_secs(60),
];
const USELESS_LOGIN_TTL: Duration = Duration::from_secs(600);

/// A hash of a call's client, method and path.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct CallId(u64);

#[derive(Clone, Copy)]
struct Refused {
    status: StatusCode,
    backoff_step: usize,
    until: Instant,
}

#[derive(SmartDefault)]
pub struct NegativeCache {
    /// Calls that MASV refused even with a fresh package or transfer token.
    #[default(Cache::new(MAX_ENTRIES))]
    calls: Cache<CallId, Refused>,
    useless_login: Mutex<Option<Instant>>,
    hasher: RandomState,
}

impl NegativeCache {
    pub fn id_of(&self, call: impl Hash) -> CallId {
        CallId(self.hasher.hash_one(call))
    }

    /// A status other than the last one may well mean a dead token.
    pub fn contains(&self, call: CallId, status: StatusCode) -> bool {
        self.calls
            .get(&call)
            .is_some_and(|refused| refused.status == status && Instant::now() < refused.until)
    }

    pub fn insert(&self, call: CallId, status: StatusCode) {
        // Calls that were under way together count as one.
        if self.contains(call, status) {
            return;
        }
        let backoff_step = self
            .calls
            .get(&call)
            .map_or(0, |last| (last.backoff_step + 1).min(BACKOFF.len() - 1));
        self.calls.insert(
            call,
            Refused {
                status,
                backoff_step,
                until: Instant::now() + BACKOFF[backoff_step],
            },
        );
    }

    pub fn remove(&self, call: impl Hash) {
        if !self.calls.is_empty() {
            self.calls.remove(&self.id_of(call));
        }
    }

    pub fn login_was_useless(&self) -> bool {
        self.useless_login
            .lock()
            .is_some_and(|at| at.elapsed() < USELESS_LOGIN_TTL)
    }

    pub fn note_useless_login(&self) {
        *self.useless_login.lock() = Some(Instant::now());
    }
}
