//! A note that an entry was deleted on purpose, so that a process which still holds it does not write it back.
//!
//! The note has a name of its own, and counts only while the entry is absent.

use std::time::Duration;

use crate::store::hash;

/// A tombstone outlasts any entry that can be deleted.
pub(super) const LIFE: Duration = Duration::from_secs(91 * 86_400);

/// The name is a hash, so that nothing of the deleted entry stays in the store.
pub(super) fn key_of(entry: &str) -> String {
    format!("deleted|{}", hash(entry.as_bytes()))
}
