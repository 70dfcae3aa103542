//! Describes why the store cannot be used. No message contains a stored value or a password.

use std::fmt::Display;

/// Reports a failed operation of the store.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{message}")]
pub struct StoreError {
    pub(super) kind: ErrorKind,
    /// Tells the operator the cause and the remedy.
    message: String,
}

/// Classifies a failure. The kind decides whether reads are still tried, and how the store
/// recovers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum ErrorKind {
    /// No connection could be made, or the connection broke.
    Unreachable,
    /// No answer came in time. A write may still take effect.
    Timeout,
    /// The server refused the password.
    WrongPassword,
    /// Another process keeps the file locked.
    Busy,
    /// The backend is out of memory or disk space.
    Full,
    /// The file cannot be written, or the Redis server is a read-only replica of another server.
    ReadOnly,
    /// The backend answered with an error that fits no other kind.
    Refused,
    /// The SQLite file is corrupt.
    Damaged,
    /// The data has a format that this version of the proxy does not know.
    UnknownFormat,
    /// The data was encrypted with a key that this process does not have.
    WrongKey,
    /// Redis permits neither scripts nor transactions, and a compare-and-swap needs one of the two.
    NoCompareAndSwap,
}

impl ErrorKind {
    /// Returns an error of this kind with `message`.
    pub fn because(self, message: impl Display) -> StoreError {
        StoreError {
            kind: self,
            message: message.to_string(),
        }
    }

    /// Returns whether reads may still work after a write has failed with this kind of error. The
    /// listed kinds can affect writes alone.
    pub fn may_allow_reads(self) -> bool {
        matches!(
            self,
            Self::Busy | Self::Full | Self::ReadOnly | Self::Refused | Self::NoCompareAndSwap
        )
    }
}

impl StoreError {
    /// Returns whether the proxy must refuse to start with this error, because waiting cannot fix
    /// it.
    pub fn prevents_startup(&self) -> bool {
        matches!(self.kind, ErrorKind::WrongKey | ErrorKind::NoCompareAndSwap)
    }
}

/// Explains how the configured encryption keys fail to match the stored data. In the messages, "it"
/// is the store.
#[derive(Debug, thiserror::Error)]
pub(super) enum WrongKey {
    #[error("it is encrypted: set MASV_PROXY_STORE_KEY to the key that it was written with")]
    Missing,
    #[error(
        "MASV_PROXY_STORE_KEY is not the key that it was written with: set that key, or use an \
         empty store. To change the key, give the old one as MASV_PROXY_STORE_KEY_PREVIOUS"
    )]
    Different,
    #[error(
        "neither MASV_PROXY_STORE_KEY nor MASV_PROXY_STORE_KEY_PREVIOUS is the key that it was \
         written with: set MASV_PROXY_STORE_KEY_PREVIOUS to that key"
    )]
    BothDifferent,
    #[error(
        "a key rotation is unfinished, and some entries still need the key that it started from: \
         set MASV_PROXY_STORE_KEY to the new key and MASV_PROXY_STORE_KEY_PREVIOUS to the old one"
    )]
    RotationUnfinished,
}

impl From<WrongKey> for StoreError {
    fn from(cause: WrongKey) -> Self {
        ErrorKind::WrongKey.because(format_args!("{cause}. Nothing was changed"))
    }
}
