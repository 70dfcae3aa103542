//! What a place to keep entries must offer. A backend holds bytes, and knows nothing of their encryption.

use std::time::{Duration, SystemTime};

use async_trait::async_trait;

use super::data_loss::Loss;
use super::error::{ErrorKind, StoreError};

/// The life of an entry that is never to expire.
pub(super) const FOREVER: Duration = Duration::from_secs(100 * 365 * 86_400);
/// One operation reads or writes at most this many entries, so that a slow backend can meet the deadline.
pub(super) const BATCH: usize = 500;
/// The entry with which the proxy tests what the backend lets it do.
const PROBE: &str = "probe";

#[derive(Clone)]
pub(super) struct Change {
    pub key: String,
    /// `None` deletes the entry.
    pub value: Option<Vec<u8>>,
    pub expires: SystemTime,
}

impl Change {
    pub fn set(key: &str, value: Vec<u8>, life: Duration) -> Self {
        Self {
            key: key.to_owned(),
            value: Some(value),
            expires: SystemTime::now() + life,
        }
    }

    /// Returns a write that leaves nothing behind, because its entry has already expired.
    pub fn probe() -> Self {
        Self::set(PROBE, vec![0], Duration::ZERO)
    }
}

#[derive(Clone)]
pub(super) struct StoredBytes {
    pub value: Vec<u8>,
    pub expires: SystemTime,
}

/// A page can be empty although more follow, and a key can come twice.
pub struct KeyPage {
    pub keys: Vec<String>,
    /// It is `None` on the last page.
    pub next: Option<String>,
}

/// A setting of the backend's own that puts the entries at risk.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Risk {
    #[error(
        "Redis has a memory limit and maxmemory-policy {0:?}, so it may evict the tokens of uploads under way. Set \
         maxmemory-policy noeviction"
    )]
    Eviction(String),
    #[error(
        "Redis runs in cluster mode, and cluster mode is not supported. Use a single Redis, with Sentinel if it must \
         fail over"
    )]
    Cluster,
}

#[async_trait]
pub(super) trait Backend: Send + Sync {
    fn describe(&self) -> String;

    /// How long one operation of the store may take.
    fn deadline(&self) -> Duration;

    /// Whether replicas share it over a network. They come and go one by one, so they send heartbeats.
    fn is_server(&self) -> bool {
        false
    }

    /// How many entries it can delete within the deadline.
    fn deletions_per_batch(&self) -> usize {
        BATCH
    }

    /// How many entries `replace_each` can change within the deadline. By default each takes a round trip.
    fn swaps_per_batch(&self) -> usize {
        4
    }

    /// Prepares for the first operation, or for the next one after `failure`.
    async fn open(&self, failure: Option<ErrorKind>) -> Result<(), StoreError>;

    /// Whether nothing at all has touched the data since this was last asked, which spares an idle process a read.
    async fn is_untouched(&self) -> bool {
        false
    }

    /// Returns a sign of lost data that the backend has seen since this was last asked.
    fn take_loss(&self) -> Option<Loss> {
        None
    }

    async fn get_many(&self, keys: &[&str]) -> Result<Vec<Option<StoredBytes>>, StoreError>;

    /// Returns some of the live keys that start with `prefix`. `cursor` is the `next` of the page before.
    async fn key_page(&self, prefix: &str, cursor: Option<String>) -> Result<KeyPage, StoreError>;

    async fn write(&self, changes: Vec<Change>) -> Result<(), StoreError>;

    /// Makes the changes whose key has no live entry, and returns how many that were.
    async fn insert_new(&self, changes: Vec<Change>) -> Result<usize, StoreError>;

    /// Makes the change only if the entry holds `expected`, and returns whether it did.
    async fn replace(&self, expected: &[u8], change: Change) -> Result<bool, StoreError>;

    /// Makes each change whose entry holds the bytes beside it, and returns which those were.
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

    async fn risk(&self) -> Option<Risk> {
        None
    }
}
