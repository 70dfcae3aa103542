//! What cannot be obtained from MASV again, kept in SQLite or Redis.
//!
//! Changes are staged in memory and written in batches. While the backend fails they stay staged,
//! are served from there, and follow when it is back.

mod backend;
mod data_loss;
mod database;
mod envelope;
mod error;
mod lock;
mod marker;
mod memory;
mod redis;
mod rotation;
mod setup;
mod sqlite;
mod status;
#[cfg(test)]
mod tests;
mod tombstone;
mod writer;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use backend::{Backend, Change, FOREVER};
use database::Database;
use envelope::{Envelope, random_id};
pub use error::{StoreError, Unavailable};
pub use lock::Lock;
use memory::{ExpiringText, Memory};
use rotation::Rotation;
pub use setup::{check_state_directory, configured};
pub use sqlite::FILE_NAME as STATE_FILE;
pub use tombstone::hash;
use writer::Writer;

/// The entry with which the proxy tests what the store lets it do.
const PROBE: &str = "probe";
const READ_BATCH: usize = 1000;
const WRITE_BACK_POLL: Duration = Duration::from_millis(100);

pub struct Store {
    database: Arc<Database>,
    memory: Arc<Memory>,
    writer: Arc<Writer>,
    rotation: tokio::sync::Mutex<Rotation>,
}

pub struct Health {
    pub is_working: bool,
    /// Why it is not working, with the setting to check. It holds no secret.
    pub problem: Option<String>,
    pub pending: usize,
    pub errors: u64,
}

impl Store {
    fn new(backend: Box<dyn Backend>, envelope: Envelope) -> Self {
        let (database, memory) = (
            Arc::new(Database::new(backend, envelope)),
            Arc::new(Memory::default()),
        );
        let writer = Arc::new(Writer::new(database.clone(), memory.clone()));
        Self {
            database,
            memory,
            writer,
            rotation: Default::default(),
        }
    }

    pub async fn open(&self) -> Result<(), StoreError> {
        self.database.open().await
    }

    /// Opens the store, and makes sure that a server allows the compare-and-swap that locks and deliveries need.
    pub async fn open_for_serving(&self) -> Result<(), StoreError> {
        self.open().await?;
        let backend = &self.database.backend;
        if backend.is_server() {
            // No entry holds this value, so nothing is changed.
            let change = Change::set(PROBE, Vec::new(), Duration::ZERO);
            backend.replace(&random_id(), change).await?;
        }
        Ok(())
    }

    /// Opens the store if it is not open, writes what is staged or was lost, and goes on with a key
    /// rotation. To be called every second or so.
    pub async fn maintain(&self) {
        self.database.open_once().await;
        self.database.reopen_if_failing().await;
        self.writer.catch_up().await;
        if self.database.status.is_working()
            && let Ok(mut rotation) = self.rotation.try_lock()
            && let Err(error) = rotation.advance(&self.database).await
        {
            self.database.fail(error);
        }
    }

    /// The current value, which another process may have written.
    pub async fn get(&self, key: &str) -> Result<Option<Arc<str>>, Unavailable> {
        loop {
            if let Some(entry) = self.memory.staged(key) {
                return Ok(entry.live_value());
            }
            match (self.database.read(key).await, self.memory.recall(key)) {
                (Ok(Some(entry)), _) => {
                    self.memory.remember(key, &entry);
                    return Ok(entry.value);
                }
                (_, Some(remembered)) => return Ok(Some(remembered)),
                // Another replica may be about to write it back.
                (Ok(None), None) if self.database.data_loss.is_recent() => {
                    tokio::time::sleep(WRITE_BACK_POLL).await
                }
                (Ok(None), None) => return Ok(None),
                (Err(Unavailable), None) => return Err(Unavailable),
            }
        }
    }

    /// For a value that never changes: the backend is not asked if it was seen lately.
    pub async fn get_constant(&self, key: &str) -> Result<Option<Arc<str>>, Unavailable> {
        match self.memory.recall(key) {
            Some(value) => Ok(Some(value)),
            None => self.get(key).await,
        }
    }

    /// Stores `value` unless the key has one, and returns the one that counts: the first writer wins.
    /// The entry then stays in memory, so that it is always written back after a data loss.
    pub async fn get_or_insert(
        &self,
        key: &str,
        value: &str,
        life: Duration,
    ) -> Result<Arc<str>, Unavailable> {
        if let Some(pinned) = self.memory.pinned(key) {
            return Ok(pinned);
        }
        if self.get(key).await?.is_none() {
            let entry = [(key.to_owned(), ExpiringText::new(value, life))];
            self.database.insert_new(&entry).await?;
        }
        let winner = self.database.read(key).await?.ok_or(Unavailable)?;
        // Other entries from before a key was set soon expire. This kind lasts for years.
        self.database
            .encrypt_if_plain(key)
            .await
            .map_err(|error| self.database.fail(error))?;
        self.memory.pin(key, &winner);
        winner.value.ok_or(Unavailable)
    }

    /// What the backend itself holds, whatever this process remembers.
    pub async fn get_stored(&self, key: &str) -> Result<Option<Arc<str>>, Unavailable> {
        Ok(self.database.read(key).await?.and_then(|entry| entry.value))
    }

    /// What the backend holds for each key, in their order.
    pub async fn get_stored_many(
        &self,
        keys: &[String],
    ) -> Result<Vec<Option<Arc<str>>>, Unavailable> {
        let mut texts = Vec::with_capacity(keys.len());
        for keys in keys.chunks(READ_BATCH) {
            let found = self.database.read_bytes(keys).await?;
            texts.extend(
                keys.iter()
                    .zip(found)
                    .map(|(key, stored)| self.database.decrypt(key, &stored?)),
            );
        }
        Ok(texts)
    }

    /// The live keys in the backend, sorted.
    pub async fn keys_with_prefix(&self, prefix: &str) -> Result<Vec<String>, Unavailable> {
        self.database.ensure_readable().await?;
        self.database
            .backend
            .keys(prefix)
            .await
            .map_err(|error| self.database.fail(error))
    }

    /// Writes straight to the backend, and keeps nothing in memory. `None` deletes. After a failure, some of the first
    /// entries may have been written.
    pub async fn write_now(
        &self,
        entries: Vec<(String, Option<String>)>,
        life: Duration,
    ) -> Result<(), Unavailable> {
        self.database.prepare_to_write().await?;
        let expires = SystemTime::now() + life.min(FOREVER);
        let changes = entries
            .iter()
            .map(|(key, text)| self.database.encrypt(key, text.as_deref(), expires))
            .collect();
        self.database
            .backend
            .write(changes)
            .await
            .map_err(|error| self.database.fail(error))
    }

    /// Like `write_now` for one key, but only if it holds `expected`, where `None` means that it is absent.
    /// It fails at once while the backend is known to fail, so that no upload waits for its timeouts.
    pub async fn swap(
        &self,
        key: &str,
        expected: Option<&str>,
        new: Option<&str>,
        life: Duration,
    ) -> Result<bool, Unavailable> {
        let database = Some(&self.database)
            .filter(|database| database.status.is_working())
            .ok_or(Unavailable)?;
        database.prepare_to_write().await?;
        let change = database.encrypt(key, new, SystemTime::now() + life.min(FOREVER));
        // A rotation changes an entry's bytes and not its text, so a swap that fails looks again.
        loop {
            let stored = database.read_bytes(&[key]).await?.pop().flatten();
            // Each encryption is unique. So this is our own write, which was repeated because its answer was lost.
            if database.backend.is_server()
                && stored
                    .as_ref()
                    .is_some_and(|stored| Some(&stored.value) == change.value.as_ref())
            {
                return Ok(true);
            }
            if stored
                .as_ref()
                .and_then(|stored| database.decrypt(key, stored))
                .as_deref()
                != expected
            {
                return Ok(false);
            }
            let has_swapped = match stored {
                Some(stored) => {
                    database
                        .backend
                        .replace(&stored.value, change.clone())
                        .await
                }
                None if new.is_none() => Ok(true),
                None => database
                    .backend
                    .insert_new(vec![change.clone()])
                    .await
                    .map(|inserted| inserted == 1),
            };
            if has_swapped.map_err(|error| database.fail(error))? {
                return Ok(true);
            }
        }
    }

    /// Like `put`, but it writes even a value that this process has seen stored.
    pub fn restore(&self, key: String, value: &str, life: Duration) {
        self.memory.stage(key, ExpiringText::new(value, life));
    }

    /// Takes effect here at once, and elsewhere after `flush`.
    pub fn put(&self, key: String, value: &str, life: Duration) {
        self.memory
            .stage_if_new(key, ExpiringText::new(value, life));
    }

    pub fn delete(&self, key: String) {
        self.memory.stage(key, ExpiringText::deleted());
    }

    /// While this holds, what is only nice to have should not be put, to leave room for the rest.
    pub fn is_backed_up(&self) -> bool {
        self.memory.is_backed_up()
    }

    /// Returns once what was staged is written, or at once while the backend is known to fail.
    pub async fn flush(&self) {
        self.writer.flush().await;
    }

    /// A lock among processes, or `None` while another holds it. It is granted while the backend
    /// fails: doing the work twice is better than not doing it.
    pub async fn try_lock(&self, key: &str) -> Option<Lock> {
        Lock::try_take(key, lock::LIFE, &self.database, &self.writer).await
    }

    pub fn describe(&self) -> String {
        self.database.backend.describe()
    }

    /// What the open backend's own settings put at risk.
    pub async fn warning(&self) -> Option<String> {
        self.database.backend.warning().await
    }

    pub fn health(&self) -> Health {
        let problem = self.database.status.problem();
        let (pending, errors) = (self.memory.pending(), self.database.status.errors());
        Health {
            is_working: problem.is_none(),
            problem,
            pending,
            errors,
        }
    }
}
