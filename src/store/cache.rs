//! Implements the write-behind cache on top of the strict store, for tokens and links.
//!
//! A change is first staged, which means that it waits in memory to be written in a batch. While
//! the store fails, changes stay staged, up to a limit, and reads are served from the staged
//! changes. The most recently used entries stay in memory too, so that they can be restored if the
//! store loses its data. That restoring is called a *write-back*.
//!
//! Deleting an entry also writes a tombstone: a separate entry which records that the deletion was
//! deliberate. Without the tombstone, another process that still holds the entry in memory would
//! write it back after a data loss. If the store has both an entry and its tombstone, the entry was
//! written again later, and the entry counts.

mod held;
mod write_back;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::data_loss::{Loss, WRITE_BACK_TIME};
use super::envelope::{id_as_text, random_id};
use super::error::StoreError;
use super::status::Access;
use super::strict::{Entry, Store};
use super::{hash, rotation};
#[cfg(test)]
pub(super) use held::MAX_STAGED;
use held::{HeldEntries, HeldValue, Version};

/// Sets how often a read looks again for an entry that another process may be writing back.
const WRITE_BACK_POLL: Duration = Duration::from_millis(100);
/// Sets how long a tombstone is kept. A tombstone must outlast the deleted entry's copies in other
/// processes, so this is a day more than the 90 days for which the broker keeps its records.
const TOMBSTONE_LIFE: Duration = Duration::from_secs(91 * 86_400);

/// Returns the key of an entry's tombstone. The entry's key is hashed, so that nothing of the
/// deleted entry stays in the store.
fn tombstone_key(entry_key: &str) -> String {
    format!("deleted|{}", hash(entry_key.as_bytes()))
}

/// Reads and writes entries of the [`Store`], and keeps working from memory while the store fails.
pub struct StoreCache {
    store: Arc<Store>,
    held: Mutex<HeldEntries>,
    /// Serializes writes, so that an older value never reaches the store after a newer value.
    writing: tokio::sync::Mutex<()>,
    /// Holds a random id that distinguishes this process from others that share the store.
    process_id: String,
}

/// Reports the state of the store to the operator.
pub struct Health {
    /// Says why the store is not working and which setting to check. The text holds no secret.
    pub problem: Option<String>,
    /// Counts the changes that exist only in memory.
    pub pending: usize,
    /// Counts the store's errors since the process started.
    pub errors: u64,
    /// Records when the store was last found emptied or rolled back.
    pub last_data_loss: Option<SystemTime>,
}

impl StoreCache {
    pub fn new(store: Arc<Store>) -> Arc<Self> {
        Arc::new(Self {
            store,
            held: Mutex::default(),
            writing: Default::default(),
            process_id: id_as_text(&random_id()),
        })
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    /// Returns a random id that distinguishes this process from others that share the store.
    pub(super) fn process_id(&self) -> &str {
        &self.process_id
    }

    /// Returns the current value, which another process may have written.
    ///
    /// Returns `None` if the entry is absent, has expired or was deleted. The call fails only if
    /// the store is failing and the entry is neither staged nor recently used.
    pub async fn get(&self, key: &str) -> Result<Option<Arc<str>>, StoreError> {
        Ok(self.look_up(key).await?.and_then(HeldValue::into_text))
    }

    /// Returns the value of an entry that never changes. The store is not asked if this process has
    /// used the entry recently.
    pub async fn get_constant(&self, key: &str) -> Result<Option<Arc<str>>, StoreError> {
        let recent = self
            .held
            .lock()
            .use_recent(key)
            .and_then(HeldValue::into_text);
        match recent {
            Some(text) => Ok(Some(text)),
            None => self.get(key).await,
        }
    }

    /// Returns whether the entry is absent because it was deliberately deleted. Returns `false` if
    /// the store fails and memory does not tell.
    pub async fn was_deleted(&self, key: &str) -> bool {
        matches!(self.look_up(key).await, Ok(Some(HeldValue::Deleted { .. })))
    }

    /// Looks for an entry among the staged changes, then in the store, and then among the recently
    /// used entries. Returns `None` if there is neither an entry nor a tombstone.
    async fn look_up(&self, key: &str) -> Result<Option<HeldValue>, StoreError> {
        let deadline = Instant::now() + WRITE_BACK_TIME;
        loop {
            if let Some(staged) = self.held.lock().use_staged(key) {
                return Ok(Some(staged));
            }
            // The version counts the cache's changes. Noting it keeps a slow read from overwriting
            // a change that is staged meanwhile.
            let version_before_read = self.held.lock().version();
            let read_outcome = self.read(key).await;
            if let Ok(Some(stored)) = read_outcome {
                return Ok(Some(self.accept_read(key, stored, version_before_read)));
            }
            // The store has failed or lacks the entry. A deliberate deletion would have left a
            // tombstone, so a copy in memory is still the best answer.
            if let Some(recent) = self.held.lock().use_recent(key) {
                return Ok(Some(recent));
            }
            // Memory cannot answer either. If the read has failed, this returns its error.
            read_outcome?;
            // The store lacks the entry. But if the store refuses writes, another process may have
            // staged the entry and be unable to write it. So fail instead of reporting it absent.
            self.store.status.check(Access::Write)?;
            // Just after a data loss, another process may be about to write the entry back. So the
            // look-up is repeated until that process has had enough time.
            if !self.store.data_loss.is_recent() || Instant::now() >= deadline {
                return Ok(None);
            }
            sleep(WRITE_BACK_POLL).await;
        }
    }

    /// Remembers and returns the value that a read has found in the store.
    ///
    /// If a recent data loss has brought back an outdated value, this returns the newer value from
    /// memory instead.
    fn accept_read(&self, key: &str, stored: HeldValue, version_before_read: Version) -> HeldValue {
        let mut held = self.held.lock();
        if self.store.data_loss.is_recent()
            && let Some(HeldValue::Present(held_entry)) = held.use_recent(key)
            && let HeldValue::Present(stored_entry) = &stored
            && held_entry.is_newer_than(stored_entry)
        {
            return HeldValue::Present(held_entry);
        }
        held.remember(key, &stored, version_before_read);
        stored
    }

    /// Reads an entry and its tombstone from the store in one operation.
    async fn read(&self, key: &str) -> Result<Option<HeldValue>, StoreError> {
        let found = self.store.get_many(&[key, &tombstone_key(key)]).await?;
        Ok(match &found[..] {
            [Some(entry), _] => Some(HeldValue::Present(entry.clone())),
            [None, Some(tombstone)] => Some(HeldValue::Deleted {
                expires: tombstone.expires,
            }),
            _ => None,
        })
    }

    /// Stages a write. This process sees it at once, and other processes see it after `flush`.
    ///
    /// The write is skipped if it would only extend the entry's lifetime a little.
    pub fn put(&self, key: String, text: &str, life: Duration) {
        self.held
            .lock()
            .stage_unless_redundant(key, Entry::new(text, life));
    }

    /// Stages a deletion. This process sees it at once, and other processes see it after `flush`.
    pub fn delete(&self, key: String) {
        let expires = SystemTime::now() + TOMBSTONE_LIFE;
        self.held.lock().stage(key, HeldValue::Deleted { expires });
    }

    /// Marks an entry as recently used, so that it is written back after a data loss. An entry that
    /// is not in memory is loaded in the background.
    ///
    /// This method is for callers that keep a copy of the value, and so never read the value from
    /// this cache.
    pub fn touch(self: &Arc<Self>, key: String) {
        if self.held.lock().use_recent(&key).is_none() {
            let cache = self.clone();
            // Reading the entry puts it among the recently used entries. The value is not needed.
            tokio::spawn(async move { cache.get(&key).await });
        }
    }

    /// Keeps a stored entry in memory permanently, so that it is always written back after a data
    /// loss.
    ///
    /// If the entry was stored before an encryption key was set, this method also encrypts the
    /// entry. A pinned entry, such as the CA for interception, would otherwise stay in plain text
    /// for years.
    pub async fn pin(&self, key: &str, entry: Entry) -> Result<(), StoreError> {
        rotation::encrypt_if_plain(&self.store, key).await?;
        self.held.lock().pin(key, entry);
        Ok(())
    }

    /// Returns whether many changes are waiting for the store. Callers should then skip optional
    /// writes, to leave room for essential writes.
    pub fn has_backlog(&self) -> bool {
        self.held.lock().has_backlog()
    }

    /// Writes the staged changes, and returns once they are in the store.
    ///
    /// During an outage this method returns at once. It also gives up if the write fails, or if
    /// earlier writes take too long. In each case the changes stay staged, and `maintain` writes
    /// them later.
    pub async fn flush(&self) {
        let version = self.held.lock().version();
        let should_write =
            || !self.held.lock().is_written(version) && self.store.status.problem().is_none();
        if !should_write() {
            return;
        }
        let max_wait = 2 * self.store.backend.operation_timeout();
        let writing_guard = timeout(max_wait, self.writing.lock()).await;
        // Check again, because the previous holder of the lock may have written our changes too.
        if writing_guard.is_ok() && should_write() {
            // The store logs a failure itself, and the changes then stay staged.
            let _ = self.write_staged().await;
        }
    }

    /// Maintains the strict store, and writes what is staged or was lost.
    ///
    /// Call this about once a second.
    pub async fn maintain(&self) {
        self.store.maintain().await;
        // The store logs a failure itself, and the next call of this method tries again.
        if self.catch_up().await.is_err() {
            return;
        }
        let had_outage = self.store.status.end_outage();
        if had_outage {
            // Until `end_outage`, `flush` returned without writing. So changes that were staged
            // after `catch_up` are still waiting.
            self.flush().await;
            let store = self.store.describe();
            tracing::info!("the store {store} works again, and nothing is left to write");
        }
    }

    /// Writes the staged changes, and then repairs any data loss.
    async fn catch_up(&self) -> Result<(), StoreError> {
        self.store.status.check(Access::Write)?;
        {
            let _writing = self.writing.lock().await;
            self.write_staged().await?;
        }
        self.report_dropped_changes();
        write_back::repair(self).await
    }

    /// Logs the number of changes that were dropped because the limit on staged changes was
    /// reached.
    ///
    /// A dropped change may still be among the recently used entries. So this method also records a
    /// possible data loss, after which `repair` writes those entries to the store.
    fn report_dropped_changes(&self) {
        let mut held = self.held.lock();
        let dropped = held.take_dropped();
        if dropped > 0 {
            tracing::error!(
                dropped,
                "too many changes waited for the store. Of those beyond the limit, only the \
                 recently used are written"
            );
            self.store.data_loss.mark_unrepaired(Loss::Possible);
        }
    }

    /// Writes all staged changes. The caller must hold the `writing` lock.
    async fn write_staged(&self) -> Result<(), StoreError> {
        let staged = self.held.lock().copy_staged();
        self.write(&staged.values).await?;
        self.held.lock().mark_written(&staged);
        Ok(())
    }

    /// Writes values to the store. A deletion writes its tombstone first, and then removes the
    /// entry.
    async fn write(&self, values: &[(String, HeldValue)]) -> Result<(), StoreError> {
        let mut changes = Vec::new();
        for (key, value) in values {
            match value {
                HeldValue::Present(entry) => changes.push((key.clone(), Some(entry.clone()))),
                HeldValue::Deleted { expires } => {
                    // Only a tombstone's presence and expiry matter, so any text would do.
                    let tombstone = Entry {
                        text: self.process_id.as_str().into(),
                        expires: *expires,
                    };
                    changes.push((tombstone_key(key), Some(tombstone)));
                    changes.push((key.clone(), None));
                }
            }
        }
        self.store.write(&changes).await
    }

    pub fn health(&self) -> Health {
        let status = &self.store.status;
        Health {
            problem: status.problem().map(|error| error.to_string()),
            pending: self.held.lock().staged_count(),
            errors: status.error_count(),
            last_data_loss: self.store.data_loss.last_certain_loss(),
        }
    }
}
