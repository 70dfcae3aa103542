//! The entries that this process holds: to be written, to be served while the backend fails, and to
//! be written back if the backend loses them.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use quick_cache::sync::Cache;
use smart_default::SmartDefault;

use super::tombstone;

const RECENT_ENTRIES: usize = 10_000;
pub(super) const MAX_STAGED: usize = 20_000;
/// Writing the same value again only extends its life, which is not worth doing more often.
const REWRITE_AFTER: Duration = Duration::from_secs(3600);

#[derive(Clone, PartialEq)]
pub(super) struct ExpiringText {
    /// `None` for an entry that was deleted.
    pub value: Option<Arc<str>>,
    pub expires: SystemTime,
}

impl ExpiringText {
    pub fn new(value: &str, life: Duration) -> Self {
        Self {
            value: Some(value.into()),
            expires: SystemTime::now() + life,
        }
    }

    pub fn deleted() -> Self {
        Self {
            value: None,
            expires: SystemTime::now() + tombstone::LIFE,
        }
    }

    pub fn live_value(&self) -> Option<Arc<str>> {
        self.value
            .clone()
            .filter(|_| self.expires > SystemTime::now())
    }
}

pub(super) type Batch = Vec<(String, ExpiringText)>;

#[derive(SmartDefault)]
pub(super) struct Memory {
    staged: Mutex<HashMap<String, ExpiringText>>,
    /// How many changes found no room in `staged` during this outage.
    dropped: AtomicUsize,
    #[default(Cache::new(RECENT_ENTRIES))]
    recent: Cache<String, ExpiringText>,
    /// Never evicted.
    pinned: Mutex<HashMap<String, ExpiringText>>,
}

impl Memory {
    pub fn staged(&self, key: &str) -> Option<ExpiringText> {
        self.staged.lock().get(key).cloned()
    }

    pub fn stage(&self, key: String, entry: ExpiringText) {
        let mut staged = self.staged.lock();
        self.pinned.lock().remove(&key);
        self.recent.insert(key.clone(), entry.clone());
        if staged.len() < MAX_STAGED || staged.contains_key(&key) {
            staged.insert(key, entry);
        } else if self.dropped.fetch_add(1, Relaxed) == 0 {
            tracing::error!(
                "{MAX_STAGED} changes are waiting for the store, which is the limit. Further ones may be lost, and \
                 with them portal uploads under way and download links"
            );
        }
    }

    pub fn take_dropped(&self) -> usize {
        self.dropped.swap(0, Relaxed)
    }

    pub fn stage_if_new(&self, key: String, entry: ExpiringText) {
        let differs = |known: ExpiringText| {
            known.value != entry.value || known.expires + REWRITE_AFTER < entry.expires
        };
        if self.recent.get(&key).is_none_or(differs) {
            self.stage(key, entry);
        }
    }

    pub fn pending(&self) -> usize {
        self.staged.lock().len()
    }

    pub fn is_backed_up(&self) -> bool {
        self.pending() > RECENT_ENTRIES
    }

    pub fn all_staged(&self) -> Batch {
        self.staged.lock().clone().into_iter().collect()
    }

    /// An entry that changed while the batch was written stays staged.
    pub fn mark_written(&self, batch: &Batch) {
        let mut staged = self.staged.lock();
        for (key, entry) in batch {
            if staged.get(key) == Some(entry) {
                staged.remove(key);
            }
        }
    }

    pub fn recall(&self, key: &str) -> Option<Arc<str>> {
        self.recent.get(key)?.live_value()
    }

    /// For what was read from the backend, which a change made meanwhile overrides.
    pub fn remember(&self, key: &str, entry: &ExpiringText) {
        let staged = self.staged.lock();
        if !staged.contains_key(key) {
            self.recent.insert(key.to_owned(), entry.clone());
        }
    }

    /// With the deletions.
    pub fn all_recent(&self) -> Batch {
        self.recent
            .iter()
            .filter(|(_, entry)| entry.expires > SystemTime::now())
            .collect()
    }

    pub fn pinned(&self, key: &str) -> Option<Arc<str>> {
        self.pinned.lock().get(key)?.live_value()
    }

    pub fn pin(&self, key: &str, entry: &ExpiringText) {
        self.pinned.lock().insert(key.to_owned(), entry.clone());
    }

    pub fn all_pinned(&self) -> Batch {
        self.pinned
            .lock()
            .clone()
            .into_iter()
            .filter(|(_, entry)| entry.live_value().is_some())
            .collect()
    }
}
