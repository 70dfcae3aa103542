//! Why the store cannot be used. No message holds a value or a password.

use std::fmt::Display;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{message}")]
pub struct StoreError {
    pub(super) kind: ErrorKind,
    /// The cause and the remedy.
    message: String,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum ErrorKind {
    /// No connection could be made, or it broke.
    Unreachable,
    /// No answer came in time. A write may still take effect.
    Timeout,
    WrongPassword,
    /// Another process keeps the file locked.
    Busy,
    Full,
    ReadOnly,
    /// The backend answered with an error of no other kind.
    Refused,
    Damaged,
    UnknownFormat,
    WrongKey,
    NoCompareAndSwap,
}

impl ErrorKind {
    pub fn because(self, message: impl Display) -> StoreError {
        StoreError {
            kind: self,
            message: message.to_string(),
        }
    }

    /// Whether the backend may still be read after a write has failed in this way.
    pub fn may_allow_reads(self) -> bool {
        matches!(
            self,
            Self::Busy | Self::Full | Self::ReadOnly | Self::Refused | Self::NoCompareAndSwap
        )
    }
}

impl StoreError {
    /// Whether the proxy refuses to start with this error, because waiting cannot fix it.
    pub fn stops_the_start(&self) -> bool {
        matches!(self.kind, ErrorKind::WrongKey | ErrorKind::NoCompareAndSwap)
    }
}

#[derive(Debug, thiserror::Error)]
pub(super) enum WrongKey {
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

impl From<WrongKey> for StoreError {
    fn from(cause: WrongKey) -> Self {
        ErrorKind::WrongKey.because(format_args!("{cause}. Nothing was changed"))
    }
}
