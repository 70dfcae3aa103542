//! What a place to keep entries must offer.

use std::time::{Duration, SystemTime};

use async_trait::async_trait;

use super::error::StoreError;

/// The life of an entry that is never to expire.
pub(super) const FOREVER: Duration = Duration::from_secs(100 * 365 * 86_400);

/// `value: None` deletes.
#[derive(Clone)]
pub(super) struct Change {
    pub key: String,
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
}

pub(super) struct StoredBytes {
    pub value: Vec<u8>,
    pub expires: SystemTime,
}

#[async_trait]
pub(super) trait Backend: Send + Sync {
    fn describe(&self) -> String;
    /// A server may lose its data at any time, and serves replicas that come and go one by one.
    fn is_server(&self) -> bool;
    /// Called before first use and after a failure.
    async fn connect(&self) -> Result<(), StoreError>;
    /// How many connections were made so far. A new one may lead to other data.
    fn connections(&self) -> u64;
    async fn get_many(&self, keys: &[&str]) -> Result<Vec<Option<StoredBytes>>, StoreError>;
    /// Sorted, and each once.
    async fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError>;
    async fn write(&self, changes: Vec<Change>) -> Result<(), StoreError>;
    /// Writes those whose key has no live entry, and returns how many that were.
    async fn insert_new(&self, changes: Vec<Change>) -> Result<usize, StoreError>;
    /// Compare and swap: makes the change only if the entry holds `expected`.
    async fn replace(&self, expected: &[u8], change: Change) -> Result<bool, StoreError>;

    async fn get(&self, key: &str) -> Result<Option<StoredBytes>, StoreError> {
        Ok(self.get_many(&[key]).await?.pop().flatten())
    }

    async fn warning(&self) -> Option<String> {
        None
    }
}
