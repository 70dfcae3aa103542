//! What a place to keep entries must offer.

use std::time::SystemTime;

use async_trait::async_trait;

/// `value: None` deletes.
pub struct Change {
    pub(super) key: String,
    pub(super) value: Option<Vec<u8>>,
    pub(super) expires: SystemTime,
}

/// Errors are text for the log. They hold no value and no password.
#[async_trait]
pub trait Backend: Send + Sync {
    fn describe(&self) -> String;
    /// Called before first use and after a failure.
    async fn connect(&self) -> Result<(), String>;
    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, String>;
    async fn write(&self, changes: Vec<Change>) -> Result<(), String>;
    /// False if a live entry has the key already.
    async fn insert_new(&self, key: &str, value: Vec<u8>, expires: SystemTime) -> Result<bool, String>;
}
