//! Remembers the calls that MASV refused even after their token was renewed.
//!
//! MASV refuses a forbidden call just as it refuses a dead token, so the broker renews the token
//! and tries again. Without this cache, a client that polls a forbidden call would cause a renewal
//! each time. The cache gives such a call a *backoff*, during which the call causes no renewal.

use std::hash::{BuildHasher, Hash, RandomState};
use std::time::Duration;

use http::StatusCode;
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use smart_default::SmartDefault;
use tokio::time::Instant;

const MAX_ENTRIES: usize = 4096;
/// Lists the lengths of a call's first, second and all later backoffs.
const BACKOFF: [Duration; 3] = [
    Duration::from_secs(2),
    Duration::from_secs(10),
    Duration::from_secs(60),
];
/// Sets how long a login that did not help is remembered.
const USELESS_LOGIN_TTL: Duration = Duration::from_secs(600);

/// Identifies a call by a hash of its client, method and path.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct CallId(u64);

/// Describes the backoff of a call that MASV refused even after a renewal.
#[derive(Clone, Copy)]
struct RefusedCall {
    status: StatusCode,
    /// Holds an index into [`BACKOFF`].
    backoff_step: usize,
    backoff_ends: Instant,
}

/// Remembers which calls MASV refused even after their token was renewed.
#[derive(SmartDefault)]
pub struct NegativeCache {
    /// Holds the calls that MASV refused even with a renewed package or transfer token.
    #[default(Cache::new(MAX_ENTRIES))]
    calls: Cache<CallId, RefusedCall>,
    /// Holds the last time at which MASV refused a call even after a new login.
    useless_login: Mutex<Option<Instant>>,
    hasher: RandomState,
}

impl NegativeCache {
    /// Hashes a call, which is given as its client, method and path.
    pub fn id_of(&self, call: impl Hash) -> CallId {
        CallId(self.hasher.hash_one(call))
    }

    /// Returns whether the call is in its backoff after a refusal with the same status.
    ///
    /// If the call now gets a different status, the cause is new and may well be a dead token. The
    /// backoff must not prevent that token's renewal.
    pub fn is_in_backoff(&self, call: CallId, status: StatusCode) -> bool {
        self.calls.get(&call).is_some_and(|refused| {
            refused.status == status && Instant::now() < refused.backoff_ends
        })
    }

    /// Starts the call's backoff, or moves it on to the next longer step.
    pub fn insert(&self, call: CallId, status: StatusCode) {
        // A backoff that is still running is left as it is. Otherwise equal calls that were under
        // way together would each lengthen the backoff.
        if self.is_in_backoff(call, status) {
            return;
        }
        let backoff_step = match self.calls.get(&call) {
            Some(last) => (last.backoff_step + 1).min(BACKOFF.len() - 1),
            None => 0,
        };
        let refused = RefusedCall {
            status,
            backoff_step,
            backoff_ends: Instant::now() + BACKOFF[backoff_step],
        };
        self.calls.insert(call, refused);
    }

    /// Forgets a call that has succeeded.
    ///
    /// Every successful call comes here, and the cache is usually empty. So this method takes the
    /// call instead of its id, and hashes it only if the cache has entries.
    pub fn remove(&self, call: impl Hash) {
        if !self.calls.is_empty() {
            self.calls.remove(&self.id_of(call));
        }
    }

    /// Returns whether MASV has recently refused a call even after a new login. If so, the broker
    /// tests whether its token is really dead before it logs in again.
    pub fn login_was_useless(&self) -> bool {
        self.useless_login
            .lock()
            .is_some_and(|at| at.elapsed() < USELESS_LOGIN_TTL)
    }

    pub fn mark_login_useless(&self) {
        *self.useless_login.lock() = Some(Instant::now());
    }
}
