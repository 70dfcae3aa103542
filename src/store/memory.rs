//! Implements the store's backend in memory, for a proxy that has neither Redis nor a state
//! directory.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use parking_lot::Mutex;

use super::backend::{Backend, Change, KeyPage, StoredBytes};
use super::error::{ErrorKind, StoreError};

/// Keeps entries in a map that all of its clones share.
#[derive(Clone, Default)]
pub(super) struct Memory(Arc<Mutex<Entries>>);

#[derive(Default)]
struct Entries {
    by_key: BTreeMap<String, StoredBytes>,
    /// Holds the number of entries above which the expired entries are next pruned. Pruning sets
    /// the field to twice the number that remain, so a larger map is scanned less often.
    prune_above: usize,
}

impl Entries {
    /// Returns the entry of `key`, unless it is absent or has expired.
    fn live(&self, key: &str) -> Option<&StoredBytes> {
        let stored = self.by_key.get(key)?;
        (stored.expires > SystemTime::now()).then_some(stored)
    }

    /// Writes or deletes an entry, and removes the expired entries if the map has grown enough.
    fn apply(&mut self, change: Change) {
        let expires = change.expires;
        match change.value {
            Some(value) => self
                .by_key
                .insert(change.key, StoredBytes { value, expires }),
            None => self.by_key.remove(&change.key),
        };
        if self.by_key.len() > self.prune_above {
            let now = SystemTime::now();
            self.by_key.retain(|_, stored| stored.expires > now);
            self.prune_above = 2 * self.by_key.len();
        }
    }
}

#[async_trait]
impl Backend for Memory {
    fn describe(&self) -> String {
        "in memory".into()
    }

    /// Returns an arbitrary timeout, because no operation ever waits.
    fn operation_timeout(&self) -> Duration {
        Duration::from_secs(1)
    }

    async fn open(&self, _previous_failure: Option<ErrorKind>) -> Result<(), StoreError> {
        Ok(())
    }

    async fn get_many(&self, keys: &[&str]) -> Result<Vec<Option<StoredBytes>>, StoreError> {
        let entries = self.0.lock();
        Ok(keys.iter().map(|key| entries.live(key).cloned()).collect())
    }

    /// Returns all matching keys as one page, because they are in memory anyway.
    async fn key_page(&self, prefix: &str, _cursor: Option<String>) -> Result<KeyPage, StoreError> {
        let entries = self.0.lock();
        let from_prefix = entries.by_key.range(prefix.to_owned()..);
        let keys = from_prefix
            .map(|(key, _)| key)
            .take_while(|key| key.starts_with(prefix))
            .filter(|key| entries.live(key).is_some())
            .cloned()
            .collect();
        Ok(KeyPage { keys, next: None })
    }

    async fn write(&self, changes: Vec<Change>) -> Result<(), StoreError> {
        let mut entries = self.0.lock();
        for change in changes {
            entries.apply(change);
        }
        Ok(())
    }

    async fn insert_new(&self, changes: Vec<Change>) -> Result<usize, StoreError> {
        let mut entries = self.0.lock();
        let mut inserted = 0;
        for change in changes {
            if entries.live(&change.key).is_none() {
                entries.apply(change);
                inserted += 1;
            }
        }
        Ok(inserted)
    }

    async fn replace(&self, expected: &[u8], change: Change) -> Result<bool, StoreError> {
        let mut entries = self.0.lock();
        let stored = entries.live(&change.key);
        let is_expected = stored.is_some_and(|stored| stored.value == expected);
        if is_expected {
            entries.apply(change);
        }
        Ok(is_expected)
    }
}
