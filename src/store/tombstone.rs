//! A note that an entry was deleted on purpose, so that a process which still holds it does not write it back.
//!
//! It has a name of its own, which released versions ignore. It counts only while the entry is absent.

use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;

/// As long as any entry that can be deleted.
pub(super) const LIFE: Duration = Duration::from_secs(91 * 86_400);

/// A hash, so that nothing of the deleted entry stays in the store.
pub(super) fn key_of(entry: &str) -> String {
    format!("deleted|{}", hash(entry.as_bytes()))
}

/// For what must not be readable in an entry's name, which is not encrypted.
pub fn hash(bytes: &[u8]) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(digest(&SHA256, bytes))
}
