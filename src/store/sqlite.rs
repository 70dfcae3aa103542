//! The store as one SQLite file, which several processes may share.
//!
//! It keeps the default rollback journal: unlike with WAL, reading then needs no write, and so
//! works on a full or read-only disk.

use std::error::Error;
use std::fs::{DirBuilder, OpenOptions};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use rusqlite::{Connection, OptionalExtension, TransactionBehavior, params};
use tokio::sync::Mutex;

use super::{Backend, Change};
use crate::clock::unix_seconds;

const FILE_NAME: &str = "state.db";
const SCHEMA_VERSION: i64 = 1;
const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS entries (key TEXT PRIMARY KEY, value BLOB NOT NULL, expires REAL NOT NULL);
    CREATE INDEX IF NOT EXISTS entries_by_expiry ON entries (expires);";
const PRUNE: &str = "DELETE FROM entries WHERE expires <= ?";

type Outcome<T> = Result<T, Box<dyn Error + Send + Sync>>;

pub struct Sqlite {
    /// `None` keeps everything in memory.
    directory: Option<PathBuf>,
    connection: Arc<Mutex<Option<Connection>>>,
}

impl Sqlite {
    pub fn new(directory: Option<PathBuf>) -> Self {
        Self { directory, connection: Arc::default() }
    }

    /// The lock is taken first, so that waiting callers do not each hold a thread.
    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Option<Connection>) -> Outcome<T> + Send + 'static,
    ) -> Result<T, String> {
        let mut connection = self.connection.clone().lock_owned().await;
        let outcome = tokio::task::spawn_blocking(move || work(&mut connection)).await;
        outcome
            .map_err(|error| error.to_string())?
            .map_err(|error| format!("{error} (mend that, move the file aside, or choose another --state-dir)"))
    }

    async fn query<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Connection, f64) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, String> {
        self.blocking(|connection| {
            Ok(work(connection.as_mut().ok_or("it is not open")?, unix_seconds(SystemTime::now()))?)
        })
        .await
    }
}

fn open(directory: Option<&Path>) -> Outcome<Connection> {
    let mut connection = match directory {
        None => Connection::open_in_memory()?,
        Some(directory) => {
            DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
            // SQLite would create the file readable by all. Its journal takes the file's mode.
            let file = directory.join(FILE_NAME);
            match OpenOptions::new().write(true).create_new(true).mode(0o600).open(&file) {
                Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error.into()),
                created => drop(created),
            }
            Connection::open(file)?
        }
    };
    connection.busy_timeout(Duration::from_secs(3))?;
    if connection.query_row("PRAGMA quick_check(1)", [], |row| row.get::<_, String>(0))? != "ok" {
        return Err("the file is damaged".into());
    }
    connection.pragma_update(None, "secure_delete", true)?;
    match connection.pragma_query_value(None, "user_version", |row| row.get(0))? {
        0 => {
            let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
            transaction.execute_batch(SCHEMA)?;
            transaction.pragma_update(None, "user_version", SCHEMA_VERSION)?;
            transaction.commit()?;
        }
        SCHEMA_VERSION => {}
        newer => return Err(format!("a newer masv-proxy wrote it, in format {newer}").into()),
    }
    // A disk that takes no writes is reported by the first write that matters.
    let _ = connection.execute(PRUNE, [unix_seconds(SystemTime::now())]);
    Ok(connection)
}

#[async_trait]
impl Backend for Sqlite {
    fn describe(&self) -> String {
        self.directory.as_ref().map_or("in memory".into(), |directory| directory.join(FILE_NAME).display().to_string())
    }

    async fn connect(&self) -> Result<(), String> {
        let directory = self.directory.clone();
        self.blocking(move |connection| {
            *connection = Some(open(directory.as_deref())?);
            Ok(())
        })
        .await
    }

    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, String> {
        let key = key.to_owned();
        self.query(move |connection, now| {
            connection
                .query_row("SELECT value FROM entries WHERE key = ? AND expires > ?", params![key, now], |row| {
                    row.get(0)
                })
                .optional()
        })
        .await
    }

    async fn write(&self, changes: Vec<Change>) -> Result<(), String> {
        self.query(move |connection, now| {
            let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
            for Change { key, value, expires } in changes {
                match value {
                    Some(value) => transaction
                        .execute("REPLACE INTO entries VALUES (?, ?, ?)", params![key, value, unix_seconds(expires)])?,
                    None => transaction.execute("DELETE FROM entries WHERE key = ?", [key])?,
                };
            }
            transaction.execute(PRUNE, [now])?;
            transaction.commit()
        })
        .await
    }

    async fn insert_new(&self, key: &str, value: Vec<u8>, expires: SystemTime) -> Result<bool, String> {
        const INSERT: &str = "INSERT INTO entries VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET value = ?2, expires \
                              = ?3 WHERE expires <= ?4";
        let key = key.to_owned();
        self.query(move |connection, now| {
            Ok(connection.execute(INSERT, params![key, value, unix_seconds(expires), now])? == 1)
        })
        .await
    }
}
