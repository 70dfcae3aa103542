//! What cannot be obtained from MASV again, kept in SQLite or Redis.
//!
//! Changes are staged in memory and written in batches. While the backend fails they stay staged,
//! are served from there, and follow when it is back.

mod backend;
mod envelope;
mod opening;
mod redis;
mod setup;
mod sqlite;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use quick_cache::sync::Cache;

use backend::{Backend, Change};
use envelope::Envelope;
pub use opening::OpenError;
pub use setup::configured;

const RECENT_ENTRIES: usize = 10_000;
/// Writing the same value again only extends its life, which is not worth doing more often.
const REWRITE_AFTER: Duration = Duration::from_secs(3600);
/// How long other processes wait for one that dies while it holds a lock.
const LOCK_LIFE: Duration = Duration::from_secs(20);

pub struct Lock {
    store: Arc<Store>,
    key: String,
}

impl Lock {
    /// Writes what is staged first, so that the next holder sees it.
    pub async fn release(self) {
        self.store.flush().await;
        self.store.delete(self.key);
        self.store.flush().await;
    }
}

#[derive(Debug, PartialEq)]
pub struct Unavailable;

#[derive(Clone, PartialEq)]
struct Entry {
    value: Option<Arc<str>>,
    expires: SystemTime,
}

impl Entry {
    fn live_value(self) -> Option<Arc<str>> {
        self.value.filter(|_| self.expires > SystemTime::now())
    }
}

pub struct Store {
    backend: Box<dyn Backend>,
    envelope: Envelope,
    staged: Mutex<HashMap<String, Entry>>,
    recent: Cache<String, Entry>,
    /// One batch at a time, so that an older value never lands after a newer one.
    writing: tokio::sync::Mutex<()>,
    first_open: tokio::sync::OnceCell<()>,
    readable: AtomicBool,
    /// Set while writes fail. Reads may still work, as on a full disk.
    fault: Mutex<Option<String>>,
    errors: AtomicU64,
}

pub struct Health {
    pub is_working: bool,
    pub pending: usize,
    pub errors: u64,
}

impl Store {
    pub fn new(backend: Box<dyn Backend>, envelope: Envelope) -> Self {
        Self {
            backend,
            envelope,
            staged: Mutex::default(),
            recent: Cache::new(RECENT_ENTRIES),
            writing: tokio::sync::Mutex::default(),
            first_open: tokio::sync::OnceCell::new(),
            readable: false.into(),
            fault: Mutex::default(),
            errors: 0.into(),
        }
    }

    /// Opens the store if it is not open, and writes what is staged. To be called every second or so.
    pub async fn maintain(&self) {
        self.opened().await;
        self.reopen().await;
        if self.readable.load(Relaxed) {
            self.write_staged().await;
        }
    }

    /// The current value, which another process may have written.
    pub async fn get(&self, key: &str) -> Result<Option<Arc<str>>, Unavailable> {
        if let Some(entry) = self.staged.lock().get(key) {
            return Ok(entry.clone().live_value());
        }
        let remembered = || self.recent.get(key).and_then(Entry::live_value);
        match self.read(key).await {
            Ok(Some(value)) => {
                if remembered().as_ref() != Some(&value) {
                    let entry = Entry { value: Some(value.clone()), expires: SystemTime::now() + REWRITE_AFTER };
                    self.recent.insert(key.to_owned(), entry);
                }
                Ok(Some(value))
            }
            // A Redis without persistence forgets on restart what this process still knows.
            Ok(None) => Ok(remembered()),
            Err(Unavailable) => remembered().map(Some).ok_or(Unavailable),
        }
    }

    /// For a value that never changes: the backend is not asked if it was seen lately.
    pub async fn get_constant(&self, key: &str) -> Result<Option<Arc<str>>, Unavailable> {
        match self.recent.get(key).and_then(Entry::live_value) {
            Some(value) => Ok(Some(value)),
            None => self.get(key).await,
        }
    }

    async fn read(&self, key: &str) -> Result<Option<Arc<str>>, Unavailable> {
        self.opened().await;
        if !self.readable.load(Relaxed) {
            return Err(Unavailable);
        }
        let stored = self.backend.get(key).await.map_err(|fault| {
            self.readable.store(false, Relaxed);
            self.note_fault(fault);
            Unavailable
        })?;
        Ok(stored.and_then(|stored| {
            let value = self.envelope.open(key, &stored).ok();
            if value.is_none() {
                self.errors.fetch_add(1, Relaxed);
                tracing::warn!(entry = key, "ignoring a stored entry that is damaged or sealed with another key");
            }
            value.map(Arc::from)
        }))
    }

    /// Takes effect here at once, and elsewhere after `flush`.
    pub fn put(&self, key: String, value: &str, life: Duration) {
        let entry = Entry { value: Some(value.into()), expires: SystemTime::now() + life };
        let is_news = |known: Entry| known.value != entry.value || known.expires + REWRITE_AFTER < entry.expires;
        if self.recent.get(&key).is_none_or(is_news) {
            self.stage(key, entry);
        }
    }

    /// While this holds, what is only nice to have should not be put, so that memory stays bounded.
    pub fn is_backed_up(&self) -> bool {
        self.staged.lock().len() > RECENT_ENTRIES
    }

    pub fn delete(&self, key: String) {
        self.stage(key, Entry { value: None, expires: SystemTime::now() });
    }

    fn stage(&self, key: String, entry: Entry) {
        let mut staged = self.staged.lock();
        self.recent.insert(key.clone(), entry.clone());
        staged.insert(key, entry);
    }

    /// Returns once what was staged is written, or at once while the backend is known to fail.
    pub async fn flush(&self) {
        self.opened().await;
        if self.fault.lock().is_none() && !self.staged.lock().is_empty() {
            let _turn = self.writing.lock().await;
            if self.fault.lock().is_none() {
                self.write_batch().await;
            }
        }
    }

    async fn write_staged(&self) {
        let _turn = self.writing.lock().await;
        if self.write_batch().await && self.fault.lock().take().is_some() {
            tracing::info!("the store {} works again, and nothing is left to write", self.backend.describe());
        }
    }

    async fn write_batch(&self) -> bool {
        let batch = self.staged.lock().clone();
        let change = |(key, entry): (&String, &Entry)| Change {
            key: key.clone(),
            value: entry.clone().live_value().map(|value| self.envelope.seal(key, &value)),
            expires: entry.expires,
        };
        if !batch.is_empty()
            && let Err(fault) = self.backend.write(batch.iter().map(change).collect()).await
        {
            self.note_fault(fault);
            return false;
        }
        self.staged.lock().retain(|key, entry| batch.get(key) != Some(entry));
        true
    }

    /// A lock among processes, or `None` while another holds it. It is granted while the backend
    /// fails: doing the work twice is better than not doing it.
    pub async fn try_lock(self: &Arc<Self>, key: &str) -> Option<Lock> {
        self.opened().await;
        let lock = Lock { store: self.clone(), key: key.to_owned() };
        if self.fault.lock().is_some() {
            return Some(lock);
        }
        let claimed = self.backend.insert_new(key, self.envelope.seal(key, ""), SystemTime::now() + LOCK_LIFE).await;
        claimed.map_err(|fault| self.note_fault(fault)).unwrap_or(true).then_some(lock)
    }

    fn note_fault(&self, fault: String) {
        self.errors.fetch_add(1, Relaxed);
        if self.fault.lock().replace(fault.clone()).is_none() {
            tracing::warn!(
                "cannot use the store {}: {fault}. Going on from memory: until it works, a restart loses portal \
                 uploads under way and download links",
                self.backend.describe()
            );
        }
    }

    pub fn describe(&self) -> String {
        self.backend.describe()
    }

    pub fn health(&self) -> Health {
        let is_working = self.fault.lock().is_none();
        Health { is_working, pending: self.staged.lock().len(), errors: self.errors.load(Relaxed) }
    }
}
