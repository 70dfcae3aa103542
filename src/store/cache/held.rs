//! The entries that this process holds in memory. Nothing here waits or does I/O.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use hashlink::LruCache;
use smart_default::SmartDefault;

use crate::store::strict::Entry;

const RECENT_ENTRIES: usize = 10_000;
pub(in crate::store) const MAX_STAGED: usize = 20_000;
/// Writing the same value again only extends its life, which is not worth doing more often.
const REWRITE_AFTER: Duration = Duration::from_secs(3600);

#[derive(Clone, PartialEq)]
pub(super) enum Value {
    Present(Entry),
    /// The entry was deleted on purpose, and its tombstone lasts until this time.
    Deleted {
        expires: SystemTime,
    },
}

impl Value {
    pub fn into_text(self) -> Option<Arc<str>> {
        match self {
            Self::Present(entry) if entry.expires > SystemTime::now() => Some(entry.text),
            Self::Present(_) | Self::Deleted { .. } => None,
        }
    }

    fn is_live(&self) -> bool {
        let (Self::Present(Entry { expires, .. }) | Self::Deleted { expires }) = self;
        *expires > SystemTime::now()
    }
}

/// Counts the changes that were staged.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub(super) struct Version(u64);

/// All changes that were staged at one moment.
pub(super) struct Staged {
    pub values: Vec<(String, Value)>,
    version: Version,
}

struct Recent {
    value: Value,
    /// The version at which this process staged or read the value.
    since: Version,
}

#[derive(SmartDefault)]
pub(super) struct HeldEntries {
    /// The changes that the store does not have yet.
    staged: HashMap<String, Value>,
    version: Version,
    written: Version,
    /// How many changes found no room in `staged` during this outage.
    dropped: usize,
    #[default(LruCache::new(RECENT_ENTRIES))]
    recent: LruCache<String, Recent>,
    /// These are never evicted.
    pinned: HashMap<String, Entry>,
}

impl HeldEntries {
    pub fn version(&self) -> Version {
        self.version
    }

    /// Whether the store has every change up to `version`.
    pub fn is_written(&self, version: Version) -> bool {
        self.written >= version
    }

    pub fn staged(&mut self, key: &str) -> Option<Value> {
        let staged = self.staged.get(key)?.clone();
        self.use_value(key.to_owned(), staged.clone());
        Some(staged)
    }

    pub fn stage(&mut self, key: String, value: Value) {
        self.version.0 += 1;
        self.use_value(key.clone(), value.clone());
        if self.staged.len() < MAX_STAGED || self.staged.contains_key(&key) {
            self.staged.insert(key, value);
            return;
        }
        if self.dropped == 0 {
            tracing::error!(
                "{MAX_STAGED} changes are waiting for the store, which is the limit. Further ones may be lost, and \
                 with them portal uploads under way and download links"
            );
        }
        self.dropped += 1;
    }

    pub fn stage_if_new(&mut self, key: String, entry: Entry) {
        let is_known = match self.recent(&key) {
            Some(Value::Present(known)) => {
                known.text == entry.text && known.expires + REWRITE_AFTER >= entry.expires
            }
            Some(Value::Deleted { .. }) | None => false,
        };
        if !is_known {
            self.stage(key, Value::Present(entry));
        }
    }

    pub fn take_dropped(&mut self) -> usize {
        std::mem::take(&mut self.dropped)
    }

    pub fn pending(&self) -> usize {
        self.staged.len()
    }

    pub fn is_backed_up(&self) -> bool {
        self.pending() > RECENT_ENTRIES
    }

    pub fn all_staged(&self) -> Staged {
        Staged {
            values: self.staged.clone().into_iter().collect(),
            version: self.version,
        }
    }

    /// An entry that changed during the write stays staged.
    pub fn mark_written(&mut self, written: &Staged) {
        for (key, value) in &written.values {
            if self.staged.get(key) == Some(value) {
                self.staged.remove(key);
            }
        }
        // Copying the table takes time in proportion to its capacity, which an outage has raised.
        self.staged.shrink_to_fit();
        self.written = written.version;
    }

    /// Returns the value that this process last used, and counts that as a use.
    pub fn recent(&mut self, key: &str) -> Option<Value> {
        let value = &self.recent.get(key)?.value;
        value.is_live().then(|| value.clone())
    }

    /// Keeps a value from a read that began at `version`. A change that was made meanwhile overrides it.
    pub fn remember(&mut self, key: &str, value: &Value, version: Version) {
        let has_changed = self
            .recent
            .peek(key)
            .is_some_and(|recent| recent.since > version);
        if !has_changed {
            self.use_value(key.to_owned(), value.clone());
        }
    }

    fn use_value(&mut self, key: String, value: Value) {
        let since = self.version;
        self.recent.insert(key, Recent { value, since });
    }

    /// Returns the entries to write back, with the most recently used first.
    pub fn recent_entries(&self) -> Vec<(String, Entry)> {
        let mut entries = Vec::new();
        for (key, recent) in self.recent.iter().rev() {
            if let Value::Present(entry) = &recent.value
                && recent.value.is_live()
            {
                entries.push((key.clone(), entry.clone()));
            }
        }
        entries
    }

    pub fn recent_deletions(&self) -> Vec<(String, Value)> {
        self.recent
            .iter()
            .filter(|(_, recent)| matches!(recent.value, Value::Deleted { .. }))
            .map(|(key, recent)| (key.clone(), recent.value.clone()))
            .collect()
    }

    pub fn pin(&mut self, key: &str, entry: Entry) {
        self.pinned.insert(key.to_owned(), entry);
    }

    pub fn pinned_entries(&self) -> Vec<(String, Entry)> {
        let mut entries: Vec<_> = self.pinned.clone().into_iter().collect();
        entries.retain(|(_, entry)| entry.expires > SystemTime::now());
        entries
    }
}
