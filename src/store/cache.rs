//! The write-behind cache on top of the strict store, for tokens and links.
//!
//! A change is staged in memory and written in a batch. While the store fails, changes stay staged and are served from
//! there. The most recently used entries stay in memory too, and are written back if the store loses them.

mod held;
mod tombstone;
mod write_back;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::data_loss::{Loss, WRITE_BACK_TIME};
use super::envelope::{id_as_text, random_id};
use super::error::StoreError;
use super::rotation;
use super::status::Access;
use super::strict::{Entry, Store};
#[cfg(test)]
pub(super) use held::MAX_STAGED;
use held::{HeldEntries, Value, Version};

const WRITE_BACK_POLL: Duration = Duration::from_millis(100);

pub struct StoreCache {
    store: Arc<Store>,
    held: Mutex<HeldEntries>,
    /// It is held during a write, so that an older value never lands after a newer one.
    writing: tokio::sync::Mutex<()>,
    process_id: String,
}

pub struct Health {
    /// Why the store is not working, with the setting to check. It holds no secret.
    pub problem: Option<String>,
    /// How many changes are in memory only.
    pub pending: usize,
    pub errors: u64,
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

    /// Tells this process from the others on the store.
    pub(super) fn process_id(&self) -> &str {
        &self.process_id
    }

    /// Returns the current value, which another process may have written.
    ///
    /// It fails only if neither the store nor this process knows the value.
    pub async fn get(&self, key: &str) -> Result<Option<Arc<str>>, StoreError> {
        Ok(self.look_up(key).await?.and_then(Value::into_text))
    }

    /// Returns a value that never changes. The store is not asked if this process has used the value lately.
    pub async fn get_constant(&self, key: &str) -> Result<Option<Arc<str>>, StoreError> {
        let recent = self.held.lock().recent(key).and_then(Value::into_text);
        match recent {
            Some(text) => Ok(Some(text)),
            None => self.get(key).await,
        }
    }

    /// Whether the entry is absent because it was deleted on purpose.
    pub async fn was_deleted(&self, key: &str) -> bool {
        matches!(self.look_up(key).await, Ok(Some(Value::Deleted { .. })))
    }

    async fn look_up(&self, key: &str) -> Result<Option<Value>, StoreError> {
        let give_up = Instant::now() + WRITE_BACK_TIME;
        loop {
            if let Some(staged) = self.held.lock().staged(key) {
                return Ok(Some(staged));
            }
            let version = self.held.lock().version();
            let stored = self.read(key).await;
            if let Ok(Some(stored)) = stored {
                return Ok(Some(self.accept_read(key, stored, version)));
            }
            if let Some(recent) = self.held.lock().recent(key) {
                return Ok(Some(recent));
            }
            stored?;
            // While the store takes no writes, the entry may be waiting in another process's memory.
            self.store.status.check(Access::Write)?;
            // Just after a data loss, another process may be about to write it back.
            if !self.store.data_loss.is_recent() || Instant::now() >= give_up {
                return Ok(None);
            }
            sleep(WRITE_BACK_POLL).await;
        }
    }

    /// Remembers a value from the store and returns it, unless a loss has brought it back in place of a newer one.
    fn accept_read(&self, key: &str, stored: Value, version: Version) -> Value {
        let mut held = self.held.lock();
        if self.store.data_loss.is_recent()
            && let (Some(Value::Present(own)), Value::Present(entry)) = (held.recent(key), &stored)
            && own.is_newer_than(entry)
        {
            return Value::Present(own);
        }
        held.remember(key, &stored, version);
        stored
    }

    async fn read(&self, key: &str) -> Result<Option<Value>, StoreError> {
        let found = self.store.get_many(&[key, &tombstone::key_of(key)]).await?;
        Ok(match &found[..] {
            [Some(entry), _] => Some(Value::Present(entry.clone())),
            [None, Some(tombstone)] => Some(Value::Deleted {
                expires: tombstone.expires,
            }),
            _ => None,
        })
    }

    /// Takes effect here at once, and in other processes after `flush`.
    pub fn put(&self, key: String, text: &str, life: Duration) {
        self.held.lock().stage_if_new(key, Entry::new(text, life));
    }

    pub fn delete(&self, key: String) {
        let expires = SystemTime::now() + tombstone::LIFE;
        self.held.lock().stage(key, Value::Deleted { expires });
    }

    /// Notes that an entry is in use, although its user has not read it here. It is then written back after a loss.
    pub fn touch(self: &Arc<Self>, key: String) {
        if self.held.lock().recent(&key).is_none() {
            let cache = self.clone();
            tokio::spawn(async move { cache.get(&key).await });
        }
    }

    /// Keeps a stored entry in memory for good, so that it is always written back after a loss.
    ///
    /// Such an entry lasts for years, so it is also encrypted now if it was written before the store had a key.
    pub async fn pin(&self, key: &str, entry: Entry) -> Result<(), StoreError> {
        rotation::encrypt_if_plain(&self.store, key).await?;
        self.held.lock().pin(key, entry);
        Ok(())
    }

    /// While this holds, what is only nice to have should not be put, to leave room for the rest.
    pub fn is_backed_up(&self) -> bool {
        self.held.lock().is_backed_up()
    }

    /// Returns once what was staged is written. It returns at once during an outage, which `maintain` ends.
    pub async fn flush(&self) {
        let version = self.held.lock().version();
        let has_work =
            || !self.held.lock().is_written(version) && self.store.status.problem().is_none();
        if !has_work() {
            return;
        }
        let turn = timeout(2 * self.store.backend.deadline(), self.writing.lock()).await;
        // The write that this one has waited for may have taken these changes along.
        if turn.is_ok() && has_work() {
            // The store reports its own trouble, and the changes stay staged.
            let _ = self.write_staged().await;
        }
    }

    /// Looks after the store, and writes what is staged or was lost. Call it every second or so.
    pub async fn maintain(&self) {
        self.store.maintain().await;
        if self.catch_up().await.is_err() {
            return;
        }
        if self.store.status.end_outage() {
            self.flush().await;
            let store = self.store.describe();
            tracing::info!("the store {store} works again, and nothing is left to write");
        }
    }

    async fn catch_up(&self) -> Result<(), StoreError> {
        self.store.status.check(Access::Write)?;
        {
            let _writing = self.writing.lock().await;
            self.write_staged().await?;
        }
        if let dropped @ 1.. = self.held.lock().take_dropped() {
            tracing::error!(
                dropped,
                "too many changes waited for the store. Of those beyond the limit, only the recently used are written"
            );
            self.store.data_loss.put_back(Loss::Possible);
        }
        write_back::repair(self).await
    }

    /// The caller must hold `writing`.
    async fn write_staged(&self) -> Result<(), StoreError> {
        let staged = self.held.lock().all_staged();
        self.write(&staged.values).await?;
        self.held.lock().mark_written(&staged);
        Ok(())
    }

    async fn write(&self, values: &[(String, Value)]) -> Result<(), StoreError> {
        let mut changes = Vec::new();
        for (key, value) in values {
            match value {
                Value::Present(entry) => changes.push((key.clone(), Some(entry.clone()))),
                Value::Deleted { expires } => {
                    let tombstone = Entry {
                        text: self.process_id.as_str().into(),
                        expires: *expires,
                    };
                    changes.push((tombstone::key_of(key), Some(tombstone)));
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
            pending: self.held.lock().pending(),
            errors: status.errors(),
            last_data_loss: self.store.data_loss.last_certain(),
        }
    }
}
