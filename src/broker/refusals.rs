//! Calls that MASV refused even with a fresh package or transfer token, so that polling one of
//! them does not cause a renewal each time.

use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use quick_cache::sync::Cache;
use tokio::time::Instant;

const REMEMBERED: usize = 4096;
const PAUSES: [Duration; 3] = [Duration::from_secs(2), Duration::from_secs(10), Duration::from_secs(60)];

pub(super) struct Refusals {
    /// How often in a row, and until when the call is left alone.
    strikes: Cache<u64, (usize, Instant)>,
    hasher: RandomState,
    /// Spares each successful call the hashing until there is something to clear.
    any: AtomicBool,
}

impl Refusals {
    pub fn new() -> Self {
        Self { strikes: Cache::new(REMEMBERED), hasher: RandomState::new(), any: false.into() }
    }

    pub fn is_paused(&self, call: impl Hash) -> bool {
        self.strikes.get(&self.hasher.hash_one(call)).is_some_and(|(_, until)| Instant::now() < until)
    }

    pub fn strike(&self, call: impl Hash) {
        let call = self.hasher.hash_one(call);
        let count = match self.strikes.get(&call) {
            // Calls that were under way together count as one.
            Some((_, until)) if Instant::now() < until => return,
            Some((count, _)) => (count + 1).min(PAUSES.len() - 1),
            None => 0,
        };
        self.any.store(true, Relaxed);
        self.strikes.insert(call, (count, Instant::now() + PAUSES[count]));
    }

    pub fn clear(&self, call: impl Hash) {
        if self.any.load(Relaxed) {
            self.strikes.remove(&self.hasher.hash_one(call));
        }
    }
}
