//! Creates, opens and checks the SQLite file.
//!
//! The file uses a write-ahead log (WAL) if the disk supports one, so that a backup which reads
//! the file blocks no writer. A WAL needs an index, which is a further file that SQLite maps into
//! memory. On a disk that does not allow such mapping, the database file uses SQLite's default, a
//! rollback journal.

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
/// Estimates the disk space that a new file, its WAL and the WAL's index need.
const NEW_DATABASE_BYTES: usize = 64 << 10;
/// Limits how many times SQLite retries a locked file by itself. SQLite then returns "busy" to the
/// caller, who knows the deadline and may retry.
const MAX_RETRIES_IN_SQLITE: i32 = 20;

/// Locates the SQLite file. The value holds no open connection.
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

    /// Opens the file, and creates the file and its table if they are missing.
    pub fn open(&self) -> Result<Connection, SqliteFailure> {
        let path = self.path();
        if !path.exists() {
            platform::create_private_directory(&self.directory)?;
            // The file is created here, because SQLite would make it readable by everyone. The WAL
            // and the rollback journal inherit the file's mode. It is no error if another thread or
            // process has just created the file.
            if let Err(error) = platform::create_private_file(&path)
                && error.kind() != io::ErrorKind::AlreadyExists
            {
                return Err(error.into());
            }
        }
        let mut connection = connect(&path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        // SQLite then overwrites deleted values with zeros. Otherwise tokens would stay readable in
        // the free pages of the file.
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

    /// Opens the file for reading, even on a disk that is full or read-only.
    pub fn open_to_read(&self) -> Result<Connection, SqliteFailure> {
        match self.open() {
            Err(failure) if failure.may_be_failed_write() => {
                // If the second open fails too, the first failure is reported, because it names the
                // cause.
                self.open_without_wal_index().map_err(|_| failure)
            }
            outcome => outcome,
        }
    }

    /// Opens the file without writing to the disk.
    ///
    /// With a WAL, even a reader normally creates a file for the WAL's index. SQLite has two ways
    /// to avoid creating that file, and the choice depends on whether the WAL holds data.
    fn open_without_wal_index(&self) -> Result<Connection, SqliteFailure> {
        let wal = self.directory.join(format!("{FILE_NAME}-wal"));
        let wal_holds_data = wal.metadata().is_ok_and(|metadata| metadata.len() > 0);
        let connection = if wal_holds_data {
            // With an exclusive lock, SQLite keeps the index in this process's memory.
            let connection = connect(&self.path(), OpenFlags::SQLITE_OPEN_READ_WRITE)?;
            connection.pragma_update(None, "locking_mode", "exclusive")?;
            // Closing would otherwise make a checkpoint, which writes the WAL into the main file.
            connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
            connection
        } else {
            // The WAL is empty, so the main file is complete and can be read as immutable. That
            // option can only be given in a URI.
            let path = self.path();
            let name = percent_encode(path.as_os_str().as_encoded_bytes(), NON_ALPHANUMERIC);
            let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI;
            connect(format!("file:{name}?immutable=1").as_ref(), flags)?
        };
        // A missing table cannot be created here, because nothing may be written.
        if has_schema(&connection)? {
            Ok(connection)
        } else {
            Err(SqliteFailure::Damaged)
        }
    }

    /// Checks that the file is not damaged, and turns its WAL on or off to suit the disk.
    pub fn check(&self) -> Result<(), SqliteFailure> {
        if self.open().is_err_and(|failure| failure.is_failed_mmap()) {
            // The file was moved here from a disk that supports a WAL, and this disk does not.
            // Switch the file back to a rollback journal, which SQLite calls `DELETE`. With the
            // exclusive lock, SQLite needs no file for the WAL's index meanwhile.
            let connection = connect(&self.path(), OpenFlags::SQLITE_OPEN_READ_WRITE)?;
            connection
                .execute_batch("PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = DELETE;")?;
        }
        let connection = self.open_to_read()?;
        // The argument 1 stops the check at the first fault.
        let verdict: String =
            connection.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
        if verdict != "ok" {
            return Err(SqliteFailure::Damaged);
        }
        self.switch_to_wal(&connection);
        Ok(())
    }

    /// Turns on the WAL if the disk supports it. A failure is ignored, because the file also works
    /// with its rollback journal. The next call of [`Self::check`] tries again.
    fn switch_to_wal(&self, connection: &Connection) {
        let mode = connection.pragma_query_value(None, "journal_mode", |row| row.get(0));
        let lacks_wal = mode.is_ok_and(|mode: String| mode != "wal");
        if lacks_wal && self.try_wal_on_scratch_file().is_ok() {
            let _ = connection.pragma_update(None, "journal_mode", "wal");
        }
    }

    /// Tests on a temporary database whether the disk supports a WAL.
    ///
    /// Some shared folders cannot map the WAL's index into memory, and SQLite finds that out only
    /// after it has switched to the WAL. The real file would then fail to open.
    fn try_wal_on_scratch_file(&self) -> Result<(), SqliteFailure> {
        let scratch = tempfile::tempdir_in(&self.directory)?;
        let connection = Connection::open(scratch.path().join(FILE_NAME))?;
        connection.execute_batch(
            "PRAGMA synchronous = OFF; PRAGMA journal_mode = WAL; CREATE TABLE scratch (x);",
        )?;
        Ok(())
    }

    /// Checks that the file could be created, by writing a temporary file into the directory or its
    /// nearest existing ancestor.
    pub fn check_creatable(&self) -> Result<(), SqliteFailure> {
        let directory = std::path::absolute(&self.directory)?;
        let nearest = directory.ancestors().find(|ancestor| ancestor.exists());
        let mut scratch = tempfile::tempfile_in(nearest.unwrap_or(&directory))?;
        scratch.write_all(&[0; NEW_DATABASE_BYTES])?;
        Ok(scratch.sync_all()?)
    }
}

/// Opens a connection that retries for a short while if the file is locked. Only one thread uses a
/// connection, so SQLite's own mutex is turned off.
fn connect(path: &Path, flags: OpenFlags) -> rusqlite::Result<Connection> {
    let mut connection =
        Connection::open_with_flags(path, flags | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
    connection.busy_handler(Some(|retries_so_far| {
        wait_briefly();
        retries_so_far < MAX_RETRIES_IN_SQLITE
    }))?;
    Ok(connection)
}

/// Sleeps for a random 1 to 9 milliseconds before a locked file is tried again.
///
/// The pause replaces SQLite's own backoff, which grows with each attempt. With that backoff, a
/// process that had waited long would try seldom, and lose the lock to every newcomer.
pub(super) fn wait_briefly() {
    std::thread::sleep(Duration::from_millis(rand::random_range(1..10)));
}

/// Returns whether the file has its table yet. Fails if a newer release wrote the file.
fn has_schema(connection: &Connection) -> Result<bool, SqliteFailure> {
    match connection.pragma_query_value(None, "user_version", |row| row.get(0))? {
        0 => Ok(false),
        SCHEMA_VERSION => Ok(true),
        newer => Err(SqliteFailure::NewerFormat(newer)),
    }
}
