//! Calls that MASV refused even with a fresh package or transfer token, so that polling one of
//! them does not cause a renewal each time.

use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use http::StatusCode;
use quick_cache::sync::Cache;
use tokio::time::Instant;

const REMEMBERED: usize = 4096;
const PAUSES: [Duration; 3] = [Duration::from_secs(2), Duration::from_secs(10), Duration::from_secs(60)];

pub(super) struct Refusals {
    /// How often in a row, with which status, and until when that is taken for the answer.
    strikes: Cache<u64, (usize, StatusCode, Instant)>,
    hasher: RandomState,
    /// Spares each successful call the hashing until there is something to clear.
    any: AtomicBool,
}

impl Refusals {
    pub fn new() -> Self {
        Self { strikes: Cache::new(REMEMBERED), hasher: RandomState::new(), any: false.into() }
    }

    pub fn fingerprint(&self, call: impl Hash) -> u64 {
        self.hasher.hash_one(call)
    }

    /// Another status than last time is news, and may well mean a dead token.
    pub fn is_expected(&self, call: impl Hash, status: StatusCode) -> bool {
        let strike = self.strikes.get(&self.fingerprint(call));
        strike.is_some_and(|(_, earlier, until)| earlier == status && Instant::now() < until)
    }

    pub fn strike(&self, call: impl Hash, status: StatusCode) {
        let call = self.fingerprint(call);
        let count = match self.strikes.get(&call) {
            // Calls that were under way together count as one.
            Some((_, earlier, until)) if earlier == status && Instant::now() < until => return,
            Some((count, ..)) => (count + 1).min(PAUSES.len() - 1),
            None => 0,
        };
        self.any.store(true, Relaxed);
        self.strikes.insert(call, (count, status, Instant::now() + PAUSES[count]));
    }

    pub fn clear(&self, call: impl Hash) {
        if self.any.load(Relaxed) {
            self.strikes.remove(&self.fingerprint(call));
        }
    }
}
