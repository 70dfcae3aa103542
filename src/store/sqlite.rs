//! Implements the backend as one SQLite file, which several processes may share.
//!
//! Every operation opens the file again, which has two effects. First, no connection keeps using a
//! file that someone has deleted or replaced. Second, between operations the file alone holds all
//! the data, because SQLite moves its write-ahead log into the file when the last connection
//! closes.
//!
//! Every write increments the number in the entry `revision`. If that number is lower than this
//! process has seen before, an older copy of the file was put back.

mod failure;
mod file;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use async_trait::async_trait;
use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension, TransactionBehavior, params};
use tokio::sync::Semaphore;

use super::backend::{Backend, Change, FOREVER, KeyPage, StoredBytes};
use super::data_loss::Loss;
use super::envelope::unencrypted_number;
use super::error::{ErrorKind, StoreError};
use crate::clock::{unix_now, unix_seconds};
use failure::SqliteFailure;
pub use file::FILE_NAME;
use file::StateFile;

/// Limits how long an operation waits for other processes to unlock the file.
const BUSY_WAIT: Duration = Duration::from_secs(5);
/// Limits one operation. The limit exceeds `BUSY_WAIT`, so that a locked file is reported as busy
/// and not as a timeout.
const OPERATION_TIMEOUT: Duration = Duration::from_secs(6);
/// Sets the size of a batch of deletions or compare-and-swaps. A transaction rewrites every disk
/// page that it touches, so a few large transactions write far less than many small transactions.
const CHANGES_PER_TRANSACTION: usize = 5000;
/// Limits the keys in one [`KeyPage`] of a listing. Each call of `key_page` may run on another
/// blocking thread, and the allocator keeps each thread's peak of memory. A small limit keeps that
/// peak low.
const KEYS_PER_PAGE: usize = 200;
/// Limits SQLite's cache of disk pages during a read. A read seldom needs a disk page twice. With
/// the default size, the allocator would keep megabytes for each thread that has read.
const CACHED_PAGES_FOR_A_READ: i64 = 16;
const MAX_READERS: usize = 4;
/// Names the entry that holds the revision number.
const REVISION: &str = "revision";

/// Runs each operation of the backend on a blocking thread, with a new connection to the file.
pub(super) struct Sqlite {
    file: Arc<StateFile>,
    /// Limits concurrent reads. Callers wait for a permit first, so that a waiting caller does not
    /// occupy a blocking thread.
    readers: Arc<Semaphore>,
    /// Allows one write at a time. SQLite does so too, but a caller that waited in SQLite would
    /// occupy a blocking thread.
    writer: Arc<Semaphore>,
    revisions: Arc<Revisions>,
    /// Holds the file's size and modification time as `is_untouched` last saw them.
    last_stamp: Mutex<Option<FileStamp>>,
}

/// Holds the metadata that changes when the file is written.
#[derive(Clone, Copy, PartialEq)]
struct FileStamp {
    size: u64,
    modified: SystemTime,
}

/// Tracks the file's revision number, to notice when an older copy is put back.
#[derive(Default)]
struct Revisions {
    highest_seen: AtomicU64,
    has_gone_back: AtomicBool,
}

impl Revisions {
    /// Returns the file's revision, which is 0 for a new file. Sets `has_gone_back` if the revision
    /// is lower than a revision seen before.
    ///
    /// Call this method before any other read in the transaction. A transaction sees the file as it
    /// was at its first read. Otherwise another thread could raise `highest_seen` after that first
    /// read, and this transaction's lower revision would be mistaken for a rollback.
    fn observe(&self, connection: &Connection) -> rusqlite::Result<u64> {
        let highest_seen = self.highest_seen.load(Relaxed);
        let stored = select(connection, REVISION)?;
        // The number is in the last eight bytes, after the prefix that `unencrypted_number` adds.
        let number = stored.and_then(|stored| stored.value.last_chunk().copied());
        let revision = number.map_or(0, u64::from_be_bytes);
        if revision < highest_seen {
            self.has_gone_back.store(true, Relaxed);
            // The older copy's revision becomes the baseline, so the loss is reported only once.
            self.highest_seen.store(revision, Relaxed);
        } else {
            self.highest_seen.fetch_max(revision, Relaxed);
        }
        Ok(revision)
    }
}

impl Sqlite {
    pub fn new(directory: PathBuf) -> Self {
        Self {
            file: StateFile::new(directory).into(),
            readers: Semaphore::new(MAX_READERS).into(),
            writer: Semaphore::new(1).into(),
            revisions: Arc::default(),
            last_stamp: Mutex::default(),
        }
    }

    /// Runs `work` on a blocking thread once `semaphore` gives a permit. Retries while the file is
    /// locked, for up to [`BUSY_WAIT`].
    async fn run<T: Send + 'static>(
        &self,
        semaphore: &Arc<Semaphore>,
        work: impl Fn(&StateFile) -> Result<T, SqliteFailure> + Send + 'static,
    ) -> Result<T, StoreError> {
        let deadline = Instant::now() + BUSY_WAIT;
        let permit = semaphore.clone().acquire_owned().await;
        let file = self.file.clone();
        let task = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            // The deadline is checked even before the first try. If waiting for the permit has used
            // up the time, the permit is passed on at once, so that the callers behind this caller
            // finish in time.
            while Instant::now() < deadline {
                match work(&file) {
                    Err(failure) if failure.is_busy() => file::wait_briefly(),
                    outcome => return outcome,
                }
            }
            Err(SqliteFailure::StillLocked)
        });
        let joined = task.await;
        let outcome = joined.map_err(|error| SqliteFailure::Io(error.into()))?;
        Ok(outcome?)
    }

    /// Runs `work` in a read transaction.
    async fn read_transaction<T: Send + 'static>(
        &self,
        work: impl Fn(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let revisions = self.revisions.clone();
        let read = move |file: &StateFile| {
            let mut connection = file.open_to_read()?;
            connection.pragma_update(None, "cache_size", CACHED_PAGES_FOR_A_READ)?;
            let transaction = connection.transaction()?;
            // A read does not need the revision, but it should notice an older copy of the file
            // too.
            revisions.observe(&transaction)?;
            Ok(work(&transaction)?)
        };
        self.run(&self.readers, read).await
    }

    /// Runs `work` in a write transaction. If `work` changes anything, the transaction also
    /// increments the revision and prunes the expired entries.
    async fn write_transaction<T: Send + 'static>(
        &self,
        work: impl Fn(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        // The store skips its check for lost data while the file's stamp is unchanged. Restoring a
        // copy from before this write could restore the stamp too. So the stamp is forgotten, which
        // forces the next check.
        *self.last_stamp.lock() = None;
        let revisions = self.revisions.clone();
        let write = move |file: &StateFile| {
            let mut connection = file.open()?;
            let transaction =
                connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
            let next_revision = revisions.observe(&transaction)? + 1;
            let outcome = work(&transaction)?;
            if transaction.total_changes() > 0 {
                let increment = Change::set(REVISION, unencrypted_number(next_revision), FOREVER);
                apply(&transaction, &increment)?;
                transaction.execute("DELETE FROM entries WHERE expires <= ?", [unix_now()])?;
                transaction.commit()?;
                revisions.highest_seen.fetch_max(next_revision, Relaxed);
            }
            Ok(outcome)
        };
        self.run(&self.writer, write).await
    }
}

#[async_trait]
impl Backend for Sqlite {
    fn describe(&self) -> String {
        self.file.path().display().to_string()
    }

    fn operation_timeout(&self) -> Duration {
        OPERATION_TIMEOUT
    }

    fn deletions_per_batch(&self) -> usize {
        CHANGES_PER_TRANSACTION
    }

    fn swaps_per_batch(&self) -> usize {
        CHANGES_PER_TRANSACTION
    }

    /// Checks the file for damage, before the first operation and again after a failure.
    async fn open(&self, last_failure: Option<ErrorKind>) -> Result<(), StoreError> {
        // The check reads the whole file. So it is skipped after a failure that affects only
        // writes, such as a lock or a full disk, which does not suggest damage.
        if last_failure.is_some_and(ErrorKind::may_allow_reads) {
            return Ok(());
        }
        self.run(&self.readers, StateFile::check).await
    }

    /// Returns whether the file's stamp is the same as at the last call of this method.
    async fn is_untouched(&self) -> bool {
        let path = self.file.path();
        let read_stamp = tokio::task::spawn_blocking(move || {
            let metadata = path.metadata().ok()?;
            Some(FileStamp {
                size: metadata.len(),
                modified: metadata.modified().ok()?,
            })
        });
        let stamp = read_stamp.await.unwrap_or_default();
        let previous = std::mem::replace(&mut *self.last_stamp.lock(), stamp);
        // A file that is missing or has no readable stamp never counts as untouched.
        stamp.is_some() && stamp == previous
    }

    /// Reports, once, that an older copy of the file was put back.
    fn take_loss(&self) -> Option<Loss> {
        let has_gone_back = self.revisions.has_gone_back.swap(false, Relaxed);
        has_gone_back.then_some(Loss::RolledBack)
    }

    async fn get_many(&self, keys: &[&str]) -> Result<Vec<Option<StoredBytes>>, StoreError> {
        let keys: Vec<String> = keys.iter().map(ToString::to_string).collect();
        self.read_transaction(move |connection| {
            keys.iter().map(|key| select(connection, key)).collect()
        })
        .await
    }

    /// Returns one page of keys in sorted order. A cursor is the first key of its page.
    async fn key_page(&self, prefix: &str, cursor: Option<String>) -> Result<KeyPage, StoreError> {
        let first = cursor.unwrap_or_else(|| prefix.to_owned());
        // No character sorts after `char::MAX`, so the range covers the keys with this prefix.
        let last = format!("{prefix}{}", char::MAX);
        let query = "SELECT key FROM entries WHERE key BETWEEN ? AND ? AND expires > ? ORDER BY \
             key LIMIT ?";
        let list = move |connection: &Connection| {
            // The extra key shows whether there is a next page, and becomes that page's cursor.
            let limit = KEYS_PER_PAGE as i64 + 1;
            connection
                .prepare(query)?
                .query_map(params![first, last, unix_now(), limit], |row| row.get(0))?
                .collect()
        };
        let mut keys: Vec<String> = self.read_transaction(list).await?;
        let next = if keys.len() > KEYS_PER_PAGE {
            keys.pop()
        } else {
            None
        };
        Ok(KeyPage { keys, next })
    }

    async fn write(&self, changes: Vec<Change>) -> Result<(), StoreError> {
        self.write_transaction(move |connection| {
            for change in &changes {
                apply(connection, change)?;
            }
            Ok(())
        })
        .await
    }

    async fn insert_new(&self, changes: Vec<Change>) -> Result<usize, StoreError> {
        self.write_transaction(move |connection| {
            let mut inserted = 0;
            for change in &changes {
                if select(connection, &change.key)?.is_none() {
                    apply(connection, change)?;
                    inserted += 1;
                }
            }
            Ok(inserted)
        })
        .await
    }

    async fn replace(&self, expected: &[u8], change: Change) -> Result<bool, StoreError> {
        let outcomes = self.replace_each(vec![(expected.to_vec(), change)]).await?;
        Ok(outcomes == [true])
    }

    /// Applies all swaps in one transaction, because every transaction writes several pages.
    async fn replace_each(&self, changes: Vec<(Vec<u8>, Change)>) -> Result<Vec<bool>, StoreError> {
        self.write_transaction(move |connection| {
            let mut outcomes = Vec::new();
            for (expected, change) in &changes {
                let stored = select(connection, &change.key)?;
                let is_expected = stored.is_some_and(|stored| stored.value == *expected);
                if is_expected {
                    apply(connection, change)?;
                }
                outcomes.push(is_expected);
            }
            Ok(outcomes)
        })
        .await
    }
}

/// Checks that the SQLite file could be created in `directory`, and leaves nothing behind.
pub(super) fn check_new_directory(directory: PathBuf) -> Result<(), StoreError> {
    Ok(StateFile::new(directory).check_creatable()?)
}

/// Reads the entry of `key`, unless it is absent or has expired.
fn select(connection: &Connection, key: &str) -> rusqlite::Result<Option<StoredBytes>> {
    let parse_row = |row: &rusqlite::Row| {
        // An expiry that is no valid time is read as the epoch.
        let since_epoch = Duration::try_from_secs_f64(row.get(1)?).unwrap_or_default();
        let expires = SystemTime::UNIX_EPOCH
            .checked_add(since_epoch)
            .unwrap_or(SystemTime::UNIX_EPOCH);
        Ok(StoredBytes {
            value: row.get(0)?,
            expires,
        })
    };
    let query = "SELECT value, expires FROM entries WHERE key = ? AND expires > ?";
    connection
        .prepare_cached(query)?
        .query_row(params![key, unix_now()], parse_row)
        .optional()
}

/// Writes or deletes one entry.
fn apply(connection: &Connection, change: &Change) -> rusqlite::Result<()> {
    match &change.value {
        Some(value) => connection
            .prepare_cached("REPLACE INTO entries VALUES (?, ?, ?)")?
            .execute(params![change.key, value, unix_seconds(change.expires)])?,
        None => connection
            .prepare_cached("DELETE FROM entries WHERE key = ?")?
            .execute([&change.key])?,
    };
    Ok(())
}
