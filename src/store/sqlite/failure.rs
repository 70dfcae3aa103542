//! Classifies the errors of SQLite, and tells the operator what to do about them.

use std::io;

use rusqlite::ErrorCode;
use rusqlite::ffi::{SQLITE_IOERR_SHMMAP, SQLITE_IOERR_SHMSIZE};

use crate::store::error::{ErrorKind, StoreError};

/// Says why an operation on the SQLite file has failed. In the messages, "it" is the store.
#[derive(Debug, thiserror::Error)]
pub(super) enum SqliteFailure {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Query(#[from] rusqlite::Error),
    #[error("it stayed locked for {} seconds", super::BUSY_WAIT.as_secs())]
    StillLocked,
    #[error("the file is damaged")]
    Damaged,
    #[error("a newer masv-proxy wrote it, in format {0}")]
    NewerFormat(i64),
}

impl SqliteFailure {
    pub fn is_busy(&self) -> bool {
        self.kind() == ErrorKind::Busy
    }

    /// Returns whether a write to the disk may be what failed. Opening the file normally writes
    /// too, so an open for reading only is then worth a try. An unclassified error
    /// (`ErrorKind::Refused`) may be such a failure.
    pub fn may_be_failed_write(&self) -> bool {
        matches!(
            self.kind(),
            ErrorKind::Full | ErrorKind::ReadOnly | ErrorKind::Refused
        )
    }

    /// Returns whether the disk cannot map a file into memory, which the write-ahead log needs.
    pub fn is_failed_mmap(&self) -> bool {
        let Self::Query(error) = self else {
            return false;
        };
        let error = error.sqlite_error();
        error.is_some_and(|error| error.extended_code.get() == SQLITE_IOERR_SHMMAP)
    }

    fn kind(&self) -> ErrorKind {
        match self {
            Self::Io(error) => kind_of_io_error(error),
            Self::Query(error) => kind_of_query_error(error),
            Self::StillLocked => ErrorKind::Busy,
            Self::Damaged => ErrorKind::Damaged,
            Self::NewerFormat(_) => ErrorKind::UnknownFormat,
        }
    }
}

fn kind_of_io_error(error: &io::Error) -> ErrorKind {
    use io::ErrorKind::{
        FileTooLarge, PermissionDenied, QuotaExceeded, ReadOnlyFilesystem, StorageFull,
    };
    match error.kind() {
        StorageFull | QuotaExceeded | FileTooLarge => ErrorKind::Full,
        PermissionDenied | ReadOnlyFilesystem => ErrorKind::ReadOnly,
        _ => ErrorKind::Refused,
    }
}

fn kind_of_query_error(error: &rusqlite::Error) -> ErrorKind {
    let Some(error) = error.sqlite_error() else {
        // The error comes from rusqlite and not from SQLite, for example because a stored value has
        // the wrong type.
        return ErrorKind::Damaged;
    };
    match error.code {
        ErrorCode::DatabaseBusy
        | ErrorCode::DatabaseLocked
        | ErrorCode::FileLockingProtocolFailed => ErrorKind::Busy,
        ErrorCode::DiskFull => ErrorKind::Full,
        // SQLite reports a general I/O error if the disk has no room for the write-ahead log's
        // index.
        _ if error.extended_code.get() == SQLITE_IOERR_SHMSIZE => ErrorKind::Full,
        ErrorCode::ReadOnly | ErrorCode::CannotOpen | ErrorCode::PermissionDenied => {
            ErrorKind::ReadOnly
        }
        ErrorCode::NotADatabase | ErrorCode::DatabaseCorrupt => ErrorKind::Damaged,
        _ => ErrorKind::Refused,
    }
}

impl From<SqliteFailure> for StoreError {
    fn from(failure: SqliteFailure) -> Self {
        let kind = failure.kind();
        let advice = match kind {
            ErrorKind::Busy => {
                "the file is healthy but busy: look for a program that keeps it locked, or run \
                 fewer commands at once"
            }
            ErrorKind::Full => "the disk is full: free some space, or choose another --state-dir",
            ErrorKind::ReadOnly => {
                "this user cannot write there: check the owner, the mode and the mount, or choose \
                 another --state-dir"
            }
            ErrorKind::Damaged => "move the file aside, or choose another --state-dir",
            ErrorKind::UnknownFormat => "upgrade masv-proxy, or choose another --state-dir",
            _ => "check the path and the disk, or choose another --state-dir",
        };
        kind.because(format_args!("{failure} ({advice})"))
    }
}
