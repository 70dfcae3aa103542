//! Holds the cache's entries in memory. Nothing in this module waits or does I/O.
//!
//! Memory holds three collections. A *staged* change waits to be written to the store. A *recent*
//! value was read or changed lately, and stays until newer values evict it. A *pinned* entry is
//! never evicted. If the store loses its data, the recent values and the pinned entries are written
//! back to the store from memory.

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
    /// The entry was deliberately deleted. Its tombstone, which records the deletion in the store,
    /// lasts until `expires`.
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
    seen_at: Version,
}

/// Holds the staged changes, the recently used values and the pinned entries.
#[derive(SmartDefault)]
pub(super) struct HeldEntries {
    /// Holds the changes that the store does not have yet.
    staged: HashMap<String, HeldValue>,
    /// Holds the current version, which grows with each call of `stage`.
    version: Version,
    /// Records the version up to which the staged changes have been written.
    written_up_to: Version,
    /// Counts the changes that did not fit into `staged` since the last `take_dropped`.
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

    /// Returns whether the store has every change up to `version`, except the dropped changes.
    pub fn is_written(&self, version: Version) -> bool {
        self.written_up_to >= version
    }

    /// Returns the staged change of `key`, if there is any, and marks it as recently used.
    pub fn use_staged(&mut self, key: &str) -> Option<HeldValue> {
        let staged = self.staged.get(key)?.clone();
        self.mark_used(key.to_owned(), staged.clone());
        Some(staged)
    }

    /// Stages a change for the store. If [`MAX_STAGED`] changes are staged already, the change
    /// counts as dropped, and is kept only among the recently used values.
    pub fn stage(&mut self, key: String, value: HeldValue) {
        self.version.0 += 1;
        self.mark_used(key.clone(), value.clone());
        // A change to a key that is staged already replaces the older change, so it needs no room.
        if self.staged.len() < MAX_STAGED || self.staged.contains_key(&key) {
            self.staged.insert(key, value);
            return;
        }
        // Only the first dropped change is logged here. The cache logs the total later.
        if self.dropped == 0 {
            tracing::error!(
                "{MAX_STAGED} changes are waiting for the store, which is the limit. Further ones \
                 may be lost, and with them portal uploads under way and download links"
            );
        }
        self.dropped += 1;
    }

    /// Stages an entry, unless the write would keep the same text and extend the entry's lifetime
    /// by at most [`REWRITE_AFTER`].
    pub fn stage_unless_redundant(&mut self, key: String, entry: Entry) {
        let is_redundant = match self.use_recent(&key) {
            Some(HeldValue::Present(known)) => {
                known.text == entry.text && known.expires + REWRITE_AFTER >= entry.expires
            }
            Some(HeldValue::Deleted { .. }) | None => false,
        };
        if !is_redundant {
            self.stage(key, HeldValue::Present(entry));
        }
    }

    /// Returns how many changes were dropped for lack of room, and resets the count.
    pub fn take_dropped(&mut self) -> usize {
        std::mem::take(&mut self.dropped)
    }

    pub fn staged_count(&self) -> usize {
        self.staged.len()
    }

    /// Returns whether more than [`MAX_RECENT`] changes wait for the store. At that point, `staged`
    /// is half full.
    pub fn has_backlog(&self) -> bool {
        self.staged_count() > MAX_RECENT
    }

    pub fn copy_staged(&self) -> StagedChanges {
        StagedChanges {
            values: self.staged.clone().into_iter().collect(),
            version: self.version,
        }
    }

    /// Removes the written changes from `staged`. An entry that changed again during the write
    /// stays staged.
    pub fn mark_written(&mut self, written: &StagedChanges) {
        for (key, value) in &written.values {
            if self.staged.get(key) == Some(value) {
                self.staged.remove(key);
            }
        }
        // Shrink the map, which an outage may have grown. Otherwise every later `copy_staged` would
        // be slow, because it takes time in proportion to the map's capacity.
        self.staged.shrink_to_fit();
        self.written_up_to = written.version;
    }

    /// Returns the unexpired value that this process last used for `key`, and counts this call as a
    /// use.
    pub fn use_recent(&mut self, key: &str) -> Option<HeldValue> {
        let value = &self.recent.get(key)?.value;
        value.is_live().then(|| value.clone())
    }

    /// Keeps a value that was read from the store among the recently used values.
    ///
    /// `version_before_read` is the version at which the read began. If this process has staged or
    /// read the entry at a later version, `value` may be outdated, so it is ignored.
    pub fn remember(&mut self, key: &str, value: &HeldValue, version_before_read: Version) {
        let holds_newer_value = self
            .recent
            .peek(key)
            .is_some_and(|recent| recent.seen_at > version_before_read);
        if !holds_newer_value {
            self.mark_used(key.to_owned(), value.clone());
        }
    }

    fn mark_used(&mut self, key: String, value: HeldValue) {
        let seen_at = self.version;
        self.recent.insert(key, RecentValue { value, seen_at });
    }

    /// Returns the recently used entries that are neither expired nor deleted. The most recently
    /// used entry comes first.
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

    /// Returns the recently used keys whose entries were deleted, each with its
    /// [`HeldValue::Deleted`].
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
