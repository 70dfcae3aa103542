//! Defines the operations that the store needs from SQLite, Redis or memory.
//!
//! A backend holds bytes, and knows nothing about their encryption. An entry is called live until
//! it expires.

use std::time::{Duration, SystemTime};

use async_trait::async_trait;

use super::data_loss::Loss;
use super::error::{ErrorKind, StoreError};

/// Serves as the lifetime of an entry that should never expire.
pub(super) const FOREVER: Duration = Duration::from_secs(100 * 365 * 86_400);
/// Limits how many entries one operation reads or writes, so that a slow backend can finish within
/// the operation's timeout.
pub(super) const BATCH: usize = 500;
/// Limits how many compare-and-swaps one operation makes by default. The limit is low because each
/// swap may take a round trip to a server, and all swaps share one timeout.
const DEFAULT_SWAPS_PER_BATCH: usize = 4;
/// Names the entry that the proxy writes to test what the backend permits.
const PROBE: &str = "probe";

/// Describes the write or the deletion of one entry.
#[derive(Clone)]
pub(super) struct Change {
    pub key: String,
    /// Holds the new bytes, or `None` to delete the entry.
    pub value: Option<Vec<u8>>,
    pub expires: SystemTime,
}

impl Change {
    /// Returns a write of `value` that expires after `life`.
    pub fn set(key: &str, value: Vec<u8>, life: Duration) -> Self {
        Self {
            key: key.to_owned(),
            value: Some(value),
            expires: SystemTime::now() + life,
        }
    }

    /// Returns a write that tests whether the backend accepts writes. The entry expires at once, so
    /// the test leaves nothing behind.
    pub fn probe() -> Self {
        Self::set(PROBE, vec![0], Duration::ZERO)
    }
}

/// Holds an entry as the backend stores it, before decryption.
#[derive(Clone)]
pub(super) struct StoredBytes {
    pub value: Vec<u8>,
    pub expires: SystemTime,
}

/// Holds one page of a listing of keys. A page can be empty although more pages follow, and a key
/// can appear twice.
pub struct KeyPage {
    pub keys: Vec<String>,
    /// Holds the cursor of the next page, or `None` on the last page.
    pub next: Option<String>,
}

/// Names a setting of the backend that puts the entries at risk.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Risk {
    #[error(
        "Redis has a memory limit and maxmemory-policy {0:?}, so it may evict the tokens of \
         uploads under way. Set maxmemory-policy noeviction"
    )]
    Eviction(String),
    #[error(
        "Redis runs in cluster mode, and cluster mode is not supported. Use a single Redis, with \
         Sentinel if it must fail over"
    )]
    Cluster,
}

/// Stores bytes under string keys, each with an expiry time.
#[async_trait]
pub(super) trait Backend: Send + Sync {
    /// Returns where the data is kept, worded to follow "the store" in a message.
    fn describe(&self) -> String;

    /// Returns how long one operation of the store may take.
    fn operation_timeout(&self) -> Duration;

    /// Returns whether this backend is a server, which replicas can share over a network.
    ///
    /// Replicas restart one by one, so they may have different encryption keys for a while. On a
    /// server, each replica therefore regularly writes a *heartbeat*, an entry that says which
    /// encryption key the replica needs.
    fn is_server(&self) -> bool {
        false
    }

    /// Returns how many entries the backend can delete within the timeout.
    fn deletions_per_batch(&self) -> usize {
        BATCH
    }

    /// Returns how many entries `replace_each` can change within the timeout.
    fn swaps_per_batch(&self) -> usize {
        DEFAULT_SWAPS_PER_BATCH
    }

    /// Prepares the backend for its first operation, or for a new attempt after an error. `failure`
    /// is the kind of that error, or `None` for the first operation.
    async fn open(&self, failure: Option<ErrorKind>) -> Result<(), StoreError>;

    /// Returns whether the data is certainly unchanged since the last call of this method. A
    /// backend that cannot tell returns `false`.
    ///
    /// The store regularly checks whether the backend has lost entries, and skips that check if the
    /// result is `true`.
    async fn is_untouched(&self) -> bool {
        false
    }

    /// Returns any sign that the backend has lost entries, such as a rollback to an older state.
    /// Each sign is returned only once.
    fn take_loss(&self) -> Option<Loss> {
        None
    }

    /// Returns the live entry of each key, in the order of `keys`.
    async fn get_many(&self, keys: &[&str]) -> Result<Vec<Option<StoredBytes>>, StoreError>;

    /// Returns some of the live keys that start with `prefix`. `cursor` is the `next` of the
    /// previous page, or `None` for the first page.
    async fn key_page(&self, prefix: &str, cursor: Option<String>) -> Result<KeyPage, StoreError>;

    /// Applies all changes unconditionally.
    async fn write(&self, changes: Vec<Change>) -> Result<(), StoreError>;

    /// Applies only the changes whose key has no live entry, and returns how many it applied.
    async fn insert_new(&self, changes: Vec<Change>) -> Result<usize, StoreError>;

    /// Applies the change only if the entry holds `expected`, and returns whether the change was
    /// applied. The comparison and the change are one atomic step: a compare-and-swap.
    async fn replace(&self, expected: &[u8], change: Change) -> Result<bool, StoreError>;

    /// Does what `replace` does for each pair of expected bytes and change. Returns for each pair
    /// whether the change was applied.
    async fn replace_each(&self, changes: Vec<(Vec<u8>, Change)>) -> Result<Vec<bool>, StoreError> {
        let mut outcomes = Vec::new();
        for (expected, change) in changes {
            outcomes.push(self.replace(&expected, change).await?);
        }
        Ok(outcomes)
    }

    async fn get(&self, key: &str) -> Result<Option<StoredBytes>, StoreError> {
        Ok(self.get_many(&[key]).await?.pop().flatten())
    }

    /// Returns a setting of the backend that puts the entries at risk, if there is any.
    async fn risk(&self) -> Option<Risk> {
        None
    }
}
