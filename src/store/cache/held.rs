//! Holds the cache's entries in memory. Nothing in this module waits or does I/O.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use hashlink::LruCache;
use smart_default::SmartDefault;

use crate::store::strict::Entry;

/// Limits how many recently used entries stay in memory.
const MAX_RECENT: usize = 10_000;
/// Limits how many changes can wait for the store.
pub(in crate::store) const MAX_STAGED: usize = 20_000;
/// Sets the minimum time between writes of an unchanged value. Such a write only extends the
/// entry's lifetime, which is not worth doing more often.
const REWRITE_AFTER: Duration = Duration::from_secs(3600);

/// Holds what this process knows about a key.
#[derive(Clone, PartialEq)]
pub(super) enum HeldValue {
    Present(Entry),
    /// The entry was deliberately deleted, and its tombstone lasts until `expires`.
    Deleted {
        expires: SystemTime,
    },
}

impl HeldValue {
    /// Returns the entry's text, or `None` if the entry has expired or was deleted.
    pub fn into_text(self) -> Option<Arc<str>> {
        match self {
            Self::Present(entry) if entry.expires > SystemTime::now() => Some(entry.text),
            Self::Present(_) | Self::Deleted { .. } => None,
        }
    }

    /// Returns whether the entry or its tombstone has not expired yet.
    fn is_live(&self) -> bool {
        let expires = match self {
            Self::Present(entry) => entry.expires,
            Self::Deleted { expires } => *expires,
        };
        expires > SystemTime::now()
    }
}

/// Counts the changes staged so far, and so marks a point in the cache's history.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub(super) struct Version(u64);

/// Holds a copy of all changes that were staged at one version.
pub(super) struct StagedChanges {
    pub values: Vec<(String, HeldValue)>,
    version: Version,
}

struct RecentValue {
    value: HeldValue,
    /// Records the version at which this process last staged or read the value.
    since: Version,
}

/// Holds the staged changes, the recently used values and the pinned entries.
#[derive(SmartDefault)]
pub(super) struct HeldEntries {
    /// Holds the changes that the store does not have yet.
    staged: HashMap<String, HeldValue>,
    version: Version,
    /// Records the version up to which the staged changes have been written.
    written: Version,
    /// Counts the changes that did not fit into `staged` during the current outage.
    dropped: usize,
    #[default(LruCache::new(MAX_RECENT))]
    recent: LruCache<String, RecentValue>,
    /// Holds the entries that are never evicted from memory.
    pinned: HashMap<String, Entry>,
}

impl HeldEntries {
    pub fn version(&self) -> Version {
        self.version
    }

    /// Returns whether the store has every change up to `version`.
    pub fn is_written(&self, version: Version) -> bool {
        self.written >= version
    }

    /// Returns the staged change of `key`, if there is any, and marks it as recently used.
    pub fn staged(&mut self, key: &str) -> Option<HeldValue> {
        let staged = self.staged.get(key)?.clone();
        self.mark_used(key.to_owned(), staged.clone());
        Some(staged)
    }

    /// Queues a change for the store. If the queue is full, the change is kept only among the
    /// recently used values.
    pub fn stage(&mut self, key: String, value: HeldValue) {
        self.version.0 += 1;
        self.mark_used(key.clone(), value.clone());
        if self.staged.len() < MAX_STAGED || self.staged.contains_key(&key) {
            self.staged.insert(key, value);
            return;
        }
        if self.dropped == 0 {
            tracing::error!(
                "{MAX_STAGED} changes are waiting for the store, which is the limit. Further ones \
                 may be lost, and with them portal uploads under way and download links"
            );
        }
        self.dropped += 1;
    }

    /// Stages an entry, unless the same text was already stored within [`REWRITE_AFTER`].
    pub fn stage_if_new(&mut self, key: String, entry: Entry) {
        let is_known = match self.recent(&key) {
            Some(HeldValue::Present(known)) => {
                known.text == entry.text && known.expires + REWRITE_AFTER >= entry.expires
            }
            Some(HeldValue::Deleted { .. }) | None => false,
        };
        if !is_known {
            self.stage(key, HeldValue::Present(entry));
        }
    }

    /// Returns how many changes did not fit into the queue, and resets the count.
    pub fn take_dropped(&mut self) -> usize {
        std::mem::take(&mut self.dropped)
    }

    pub fn staged_count(&self) -> usize {
        self.staged.len()
    }

    /// Returns whether more changes are staged than the list of recently used values can hold.
    pub fn has_backlog(&self) -> bool {
        self.staged_count() > MAX_RECENT
    }

    pub fn copy_staged(&self) -> StagedChanges {
        StagedChanges {
            values: self.staged.clone().into_iter().collect(),
            version: self.version,
        }
    }

    /// Removes the written changes from the queue. An entry that changed again during the write
    /// stays staged.
    pub fn mark_written(&mut self, written: &StagedChanges) {
        for (key, value) in &written.values {
            if self.staged.get(key) == Some(value) {
                self.staged.remove(key);
            }
        }
        // An outage may have grown the map, and `copy_staged` takes time in proportion to the map's
        // capacity.
        self.staged.shrink_to_fit();
        self.written = written.version;
    }

    /// Returns the unexpired value that this process last used for `key`, and counts this call as a
    /// use.
    pub fn recent(&mut self, key: &str) -> Option<HeldValue> {
        let value = &self.recent.get(key)?.value;
        value.is_live().then(|| value.clone())
    }

    /// Keeps a value from a read that began at `version`, unless this process has changed the entry
    /// since then.
    pub fn remember(&mut self, key: &str, value: &HeldValue, version: Version) {
        let has_changed = self
            .recent
            .peek(key)
            .is_some_and(|recent| recent.since > version);
        if !has_changed {
            self.mark_used(key.to_owned(), value.clone());
        }
    }

    fn mark_used(&mut self, key: String, value: HeldValue) {
        let since = self.version;
        self.recent.insert(key, RecentValue { value, since });
    }

    /// Returns the unexpired entries to write back after a data loss, most recently used first.
    pub fn recent_entries(&self) -> Vec<(String, Entry)> {
        let mut entries = Vec::new();
        for (key, recent) in self.recent.iter().rev() {
            if let HeldValue::Present(entry) = &recent.value
                && recent.value.is_live()
            {
                entries.push((key.clone(), entry.clone()));
            }
        }
        entries
    }

    pub fn recent_deletions(&self) -> Vec<(String, HeldValue)> {
        self.recent
            .iter()
            .filter(|(_, recent)| matches!(recent.value, HeldValue::Deleted { .. }))
            .map(|(key, recent)| (key.clone(), recent.value.clone()))
            .collect()
    }

    pub fn pin(&mut self, key: &str, entry: Entry) {
        self.pinned.insert(key.to_owned(), entry);
    }

    /// Returns the pinned entries that have not expired.
    pub fn pinned_entries(&self) -> Vec<(String, Entry)> {
        let mut entries: Vec<_> = self.pinned.clone().into_iter().collect();
        entries.retain(|(_, entry)| entry.expires > SystemTime::now());
        entries
    }
}
