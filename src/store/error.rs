//! Why the store cannot be used. No message holds a value or a password.

use super::redis::RedisFailure;
use super::sqlite::SqliteFailure;

/// All that a caller learns. The cause is in the log and in the store's health.
#[derive(Debug, PartialEq)]
pub struct Unavailable;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{0}. Nothing was changed")]
    WrongKey(#[from] WrongKey),
    #[error("its format is unknown to this release: upgrade masv-proxy, or use an empty store")]
    UnknownFormat,
    #[error(
        "its user may run neither scripts nor transactions, so two replicas could take the same lock. Add +eval to \
         the user's ACL rule, or +watch +multi +exec"
    )]
    NoCompareAndSwap,
    #[error("it does not keep what is written to it")]
    WriteLost,
    #[error("{0} (fix that, move the file aside, or choose another --state-dir)")]
    Sqlite(#[from] SqliteFailure),
    #[error(transparent)]
    Redis(#[from] RedisFailure),
}

impl StoreError {
    /// Whether the proxy refuses to start with this error, because waiting cannot fix it.
    pub fn stops_the_start(&self) -> bool {
        matches!(self, Self::WrongKey(_) | Self::NoCompareAndSwap)
    }
}

#[derive(Debug, thiserror::Error)]
pub enum WrongKey {
    #[error("it is encrypted: set MASV_PROXY_STORE_KEY to the key that it was written with")]
    Missing,
    #[error(
        "MASV_PROXY_STORE_KEY is not the key that it was written with: set that key, or use an empty store. To change \
         the key, give the old one as MASV_PROXY_STORE_KEY_PREVIOUS"
    )]
    Different,
    #[error(
        "neither MASV_PROXY_STORE_KEY nor MASV_PROXY_STORE_KEY_PREVIOUS is the key that it was written with: set \
         MASV_PROXY_STORE_KEY_PREVIOUS to that key"
    )]
    BothDifferent,
    #[error(
        "a key rotation is unfinished, and some entries still need the key that it started from: set \
         MASV_PROXY_STORE_KEY to the new key and MASV_PROXY_STORE_KEY_PREVIOUS to the old one"
    )]
    RotationUnfinished,
}
