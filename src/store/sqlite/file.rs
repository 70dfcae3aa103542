//! Creating and opening the SQLite file.
//!
//! The file uses a write-ahead log (WAL) where the disk allows it, so that a backup which reads it blocks no writer.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags, TransactionBehavior};

use super::failure::SqliteFailure;
use crate::platform;

pub const FILE_NAME: &str = "state.db";
const SCHEMA_VERSION: i64 = 1;
const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS entries (key TEXT PRIMARY KEY, value BLOB NOT NULL, expires REAL NOT NULL);
    CREATE INDEX IF NOT EXISTS entries_by_expiry ON entries (expires);";
/// A new file, its WAL and the WAL's index take about this much.
const BYTES_TO_START: usize = 64 << 10;
/// After this many waits, SQLite returns to a caller who knows the deadline.
const WAITS_IN_SQLITE: i32 = 20;

pub(super) struct StateFile {
    directory: PathBuf,
}

impl StateFile {
    pub fn new(directory: PathBuf) -> Self {
        Self { directory }
    }

    pub fn path(&self) -> PathBuf {
        self.directory.join(FILE_NAME)
    }

    /// Opens the file, and creates it if it is missing.
    pub fn open(&self) -> Result<Connection, SqliteFailure> {
        let path = self.path();
        if !path.exists() {
            platform::create_private_directory(&self.directory)?;
            // SQLite would create the file readable by all. Its WAL and its journal take the file's mode.
            match platform::create_private_file(&path) {
                Err(error) if error.kind() != io::ErrorKind::AlreadyExists => {
                    return Err(error.into());
                }
                _ => {}
            }
        }
        let mut connection = connect(&path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        connection.pragma_update(None, "secure_delete", true)?;
        if !has_schema(&connection)? {
            self.switch_to_wal(&connection);
            let transaction =
                connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
            transaction.execute_batch(SCHEMA)?;
            transaction.pragma_update(None, "user_version", SCHEMA_VERSION)?;
            transaction.commit()?;
        }
        Ok(connection)
    }

    /// Opens the file, also on a disk that is full or read-only.
    pub fn open_to_read(&self) -> Result<Connection, SqliteFailure> {
        match self.open() {
            Err(failure) if failure.is_about_writing() => {
                self.open_without_wal_index().map_err(|_| failure)
            }
            outcome => outcome,
        }
    }

    /// With a WAL, even a reader creates a file for the WAL's index. These are SQLite's two ways to do without it.
    fn open_without_wal_index(&self) -> Result<Connection, SqliteFailure> {
        let wal = self.directory.join(format!("{FILE_NAME}-wal"));
        let connection = if wal.metadata().is_ok_and(|wal| wal.len() > 0) {
            // The only user of a file keeps the index in its own memory.
            let connection = connect(&self.path(), OpenFlags::SQLITE_OPEN_READ_WRITE)?;
            connection.pragma_update(None, "locking_mode", "exclusive")?;
            connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
            connection
        } else {
            let path = self.path();
            let name = percent_encode(path.as_os_str().as_encoded_bytes(), NON_ALPHANUMERIC);
            let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI;
            connect(format!("file:{name}?immutable=1").as_ref(), flags)?
        };
        if has_schema(&connection)? {
            Ok(connection)
        } else {
            Err(SqliteFailure::Damaged)
        }
    }

    /// Makes sure that the file is not damaged, and that it has a WAL if and only if the disk allows one.
    pub fn check(&self) -> Result<(), SqliteFailure> {
        if self.open().is_err_and(|failure| failure.is_about_mapping()) {
            // The file was moved here from a disk that allows a WAL.
            let connection = connect(&self.path(), OpenFlags::SQLITE_OPEN_READ_WRITE)?;
            connection
                .execute_batch("PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = DELETE;")?;
        }
        let connection = self.open_to_read()?;
        let verdict: String =
            connection.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
        if verdict != "ok" {
            return Err(SqliteFailure::Damaged);
        }
        self.switch_to_wal(&connection);
        Ok(())
    }

    /// A file that cannot switch now keeps its rollback journal, which works too, until the next start.
    fn switch_to_wal(&self, connection: &Connection) {
        let mode = connection.pragma_query_value(None, "journal_mode", |row| row.get(0));
        if mode.is_ok_and(|mode: String| mode != "wal") && self.try_wal_on_scratch_file().is_ok() {
            let _ = connection.pragma_update(None, "journal_mode", "wal");
        }
    }

    /// Some shared folders cannot map the WAL's index into memory. SQLite finds that out only after it has switched.
    fn try_wal_on_scratch_file(&self) -> Result<(), SqliteFailure> {
        let scratch = tempfile::tempdir_in(&self.directory)?;
        let connection = Connection::open(scratch.path().join(FILE_NAME))?;
        connection.execute_batch(
            "PRAGMA synchronous = OFF; PRAGMA journal_mode = WAL; CREATE TABLE scratch (x);",
        )?;
        Ok(())
    }

    /// Writes a temporary file into the directory, or into the nearest one above it that exists.
    pub fn check_creatable(&self) -> Result<(), SqliteFailure> {
        let directory = std::path::absolute(&self.directory)?;
        let nearest = directory.ancestors().find(|place| place.exists());
        let mut scratch = tempfile::tempfile_in(nearest.unwrap_or(&directory))?;
        scratch.write_all(&[0; BYTES_TO_START])?;
        Ok(scratch.sync_all()?)
    }
}

fn connect(path: &Path, flags: OpenFlags) -> rusqlite::Result<Connection> {
    let mut connection =
        Connection::open_with_flags(path, flags | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
    connection.busy_handler(Some(|waits| {
        wait_briefly();
        waits < WAITS_IN_SQLITE
    }))?;
    Ok(connection)
}

/// SQLite's own waits grow longer, so a process that has waited long would lose to each newcomer.
pub(super) fn wait_briefly() {
    std::thread::sleep(Duration::from_millis(rand::random_range(1..10)));
}

fn has_schema(connection: &Connection) -> Result<bool, SqliteFailure> {
    match connection.pragma_query_value(None, "user_version", |row| row.get(0))? {
        0 => Ok(false),
        SCHEMA_VERSION => Ok(true),
        newer => Err(SqliteFailure::NewerFormat(newer)),
    }
}
