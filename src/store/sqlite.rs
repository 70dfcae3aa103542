//! The store as one SQLite file, which several processes may share.
//!
//! It keeps the default rollback journal: unlike with WAL, reading then needs no write, and so
//! works on a full or read-only disk.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use rusqlite::{Connection, ErrorCode, OptionalExtension, TransactionBehavior, params};
use tokio::sync::Mutex;

use super::PROBE;
use super::backend::{Backend, Change, StoredBytes};
use super::envelope::random_id;
use super::error::StoreError;
use crate::clock::unix_seconds;
use crate::platform;

pub const FILE_NAME: &str = "state.db";
const SCHEMA_VERSION: i64 = 1;
const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS entries (key TEXT PRIMARY KEY, value BLOB NOT NULL, expires REAL NOT NULL);
    CREATE INDEX IF NOT EXISTS entries_by_expiry ON entries (expires);";
const PRUNE: &str = "DELETE FROM entries WHERE expires <= ?";

#[derive(Debug, thiserror::Error)]
pub enum SqliteFailure {
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error(transparent)]
    Query(#[from] rusqlite::Error),
    #[error("it is not open")]
    NotOpen,
    #[error("the file is damaged")]
    Damaged,
    #[error("a newer masv-proxy wrote it, in format {0}")]
    NewerFormat(i64),
}

pub(super) struct Sqlite {
    /// `None` keeps everything in memory.
    directory: Option<PathBuf>,
    connection: Arc<Mutex<Option<Connection>>>,
    connections: AtomicU64,
}

impl Sqlite {
    pub fn new(directory: Option<PathBuf>) -> Self {
        Self {
            directory,
            connection: Arc::default(),
            connections: 0.into(),
        }
    }

    /// The lock is taken first, so that waiting callers do not each hold a thread.
    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Option<Connection>) -> Result<T, SqliteFailure> + Send + 'static,
    ) -> Result<T, StoreError> {
        let mut connection = self.connection.clone().lock_owned().await;
        let outcome = tokio::task::spawn_blocking(move || work(&mut connection)).await;
        Ok(outcome.map_err(|error| SqliteFailure::Io(error.into()))??)
    }

    async fn query<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Connection, f64) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        self.blocking(|connection| {
            Ok(work(
                connection.as_mut().ok_or(SqliteFailure::NotOpen)?,
                unix_seconds(SystemTime::now()),
            )?)
        })
        .await
    }

    /// Every write also prunes the dead entries.
    async fn transaction<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Connection, f64) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        self.query(|connection, now| {
            let transaction =
                connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
            let outcome = work(&transaction, now)?;
            transaction.execute(PRUNE, [now])?;
            transaction.commit().map(|()| outcome)
        })
        .await
    }
}

fn open(directory: Option<&Path>) -> Result<Connection, SqliteFailure> {
    let mut connection = match directory {
        None => Connection::open_in_memory()?,
        Some(directory) => {
            platform::create_private_directory(directory)?;
            // SQLite would create the file readable by all. Its journal takes the file's mode.
            let file = directory.join(FILE_NAME);
            match platform::create_private_file(&file) {
                Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error.into()),
                created => drop(created),
            }
            Connection::open(file)?
        }
    };
    connection.busy_timeout(Duration::from_secs(3))?;
    if connection.query_row("PRAGMA quick_check(1)", [], |row| row.get::<_, String>(0))? != "ok" {
        return Err(SqliteFailure::Damaged);
    }
    connection.pragma_update(None, "secure_delete", true)?;
    match connection.pragma_query_value(None, "user_version", |row| row.get(0))? {
        0 => {
            let transaction =
                connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
            transaction.execute_batch(SCHEMA)?;
            transaction.pragma_update(None, "user_version", SCHEMA_VERSION)?;
            transaction.commit()?;
        }
        SCHEMA_VERSION => {}
        newer => return Err(SqliteFailure::NewerFormat(newer)),
    }
    // A disk that takes no writes is reported by the first write that matters.
    let _ = connection.execute(PRUNE, [unix_seconds(SystemTime::now())]);
    Ok(connection)
}

/// Writes an entry that has already expired. A file that another process is writing to counts as writable.
pub(super) fn try_write(directory: &Path) -> Result<(), SqliteFailure> {
    let expired = Change::set(PROBE, random_id(), Duration::ZERO);
    let outcome = open(Some(directory)).and_then(|connection| Ok(apply(&connection, &expired)?));
    match outcome {
        Err(SqliteFailure::Query(error))
            if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy) =>
        {
            Ok(())
        }
        outcome => outcome,
    }
}

#[async_trait]
impl Backend for Sqlite {
    fn describe(&self) -> String {
        self.directory
            .as_ref()
            .map_or("in memory".into(), |directory| {
                directory.join(FILE_NAME).display().to_string()
            })
    }

    fn is_server(&self) -> bool {
        false
    }

    async fn connect(&self) -> Result<(), StoreError> {
        let directory = self.directory.clone();
        self.blocking(move |connection| {
            *connection = Some(open(directory.as_deref())?);
            Ok(())
        })
        .await?;
        self.connections.fetch_add(1, Relaxed);
        Ok(())
    }

    fn connections(&self) -> u64 {
        self.connections.load(Relaxed)
    }

    async fn get_many(&self, keys: &[&str]) -> Result<Vec<Option<StoredBytes>>, StoreError> {
        let keys: Vec<String> = keys.iter().map(ToString::to_string).collect();
        self.query(move |connection, now| {
            keys.iter()
                .map(|key| select(connection, key, now))
                .collect()
        })
        .await
    }

    async fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
        let (first, last) = (prefix.to_owned(), format!("{prefix}{}", char::MAX));
        self.query(move |connection, now| {
            let query =
                "SELECT key FROM entries WHERE key BETWEEN ? AND ? AND expires > ? ORDER BY key";
            connection
                .prepare(query)?
                .query_map(params![first, last, now], |row| row.get(0))?
                .collect()
        })
        .await
    }

    async fn write(&self, changes: Vec<Change>) -> Result<(), StoreError> {
        self.transaction(move |connection, _| {
            changes
                .iter()
                .try_for_each(|change| apply(connection, change))
        })
        .await
    }

    async fn insert_new(&self, changes: Vec<Change>) -> Result<usize, StoreError> {
        self.transaction(move |connection, now| {
            let mut inserted = 0;
            for change in changes.iter().filter(|change| change.value.is_some()) {
                if select(connection, &change.key, now)?.is_none() {
                    apply(connection, change)?;
                    inserted += 1;
                }
            }
            Ok(inserted)
        })
        .await
    }

    async fn replace(&self, expected: &[u8], change: Change) -> Result<bool, StoreError> {
        let expected = expected.to_vec();
        self.transaction(move |connection, now| {
            let is_expected = select(connection, &change.key, now)?
                .is_some_and(|stored| stored.value == expected);
            if is_expected {
                apply(connection, &change)?;
            }
            Ok(is_expected)
        })
        .await
    }
}

fn select(connection: &Connection, key: &str, now: f64) -> rusqlite::Result<Option<StoredBytes>> {
    let stored = |row: &rusqlite::Row| {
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
        .query_row(params![key, now], stored)
        .optional()
}

fn apply(
    connection: &Connection,
    Change {
        key,
        value,
        expires,
    }: &Change,
) -> rusqlite::Result<()> {
    match value {
        Some(value) => connection
            .prepare_cached("REPLACE INTO entries VALUES (?, ?, ?)")?
            .execute(params![key, value, unix_seconds(*expires)])?,
        None => connection
            .prepare_cached("DELETE FROM entries WHERE key = ?")?
            .execute([key])?,
    };
    Ok(())
}
