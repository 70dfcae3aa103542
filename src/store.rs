//! Keeps what MASV will not give again, such as write tokens and links, in SQLite or Redis.
//!
//! The place that holds the data is called the *backend*. An *entry* is one value in the backend,
//! with a string key and an expiry time. Two types give access to the entries, and the second is
//! built on the first.
//!
//! [`Store`] is strict: every operation reaches the backend within a timeout, or fails with a
//! [`StoreError`]. Deliveries and usage counts use it. A [`Cell`] changes a single entry of that
//! store by compare-and-swap.
//!
//! [`StoreCache`] is a write-behind cache for tokens and links. The cache serves entries from
//! memory while the backend fails. If the backend loses its data, the cache restores the entries.

mod backend;
mod cache;
mod cell;
mod data_loss;
mod envelope;
mod error;
mod lock;
mod marker;
mod memory;
mod redis;
mod rotation;
mod setup;
#[cfg(test)]
pub mod simulated;
mod sqlite;
mod status;
mod strict;
#[cfg(test)]
mod tests;

use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;

pub use backend::Risk;
pub use cache::StoreCache;
pub use cell::{Cell, CellValue, Update};
pub use error::StoreError;
pub use lock::Lock;
pub use setup::{DefaultStore, check_state_directory, configured, state_directory};
pub use sqlite::FILE_NAME as STATE_FILE;
pub use strict::{Entry, Store};

/// Returns the SHA-256 of `bytes` as text for use in an entry's key. Only an entry's value is
/// encrypted, so anything confidential in its key must be hashed.
pub fn hash(bytes: &[u8]) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(digest(&SHA256, bytes))
}
