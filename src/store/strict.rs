//! The strict store: get, put, delete and compare-and-swap, each within a deadline.
//!
//! It keeps no entry in memory, so what it returns is what the backend holds. It encrypts the values, and notices when
//! the backend fails or loses data.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use futures_util::{Stream, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tokio::time::Instant;

use super::backend::{BATCH, Backend, Change, FOREVER, Risk, StoredBytes};
use super::data_loss::{DataLoss, GENERATION, Generation, Loss};
use super::envelope::{Envelope, id_as_text, id_in_text, is_id, random_id};
use super::error::{ErrorKind, StoreError};
use super::marker::{self, Marker};
use super::rotation::{self, Rotation};
use super::status::{Access, Blocked, Status};
use crate::clock::timeout_awake;

/// One page of keys may take this long. No client's call waits for it.
const LISTING_DEADLINE: Duration = Duration::from_secs(60);
/// After this long with no write, the store sends a heartbeat. That is how an idle process notices a data loss.
const HEARTBEAT_AFTER: Duration = Duration::from_secs(3);

#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub text: Arc<str>,
    pub expires: SystemTime,
}

impl Entry {
    pub fn new(text: &str, life: Duration) -> Self {
        Self {
            text: text.into(),
            expires: SystemTime::now() + life.min(FOREVER),
        }
    }

    /// Whether this has replaced `other`. Each write gives an entry its life anew, so the later one expires later.
    pub(super) fn is_newer_than(&self, other: &Self) -> bool {
        self.text != other.text && self.expires > other.expires
    }
}

/// An entry as it was when it was read.
pub(super) struct Snapshot {
    key: String,
    bytes: Option<Vec<u8>>,
    /// `None` if the entry is absent or cannot be read.
    pub text: Option<Arc<str>>,
}

pub struct Store {
    pub(super) backend: Box<dyn Backend>,
    pub(super) envelope: Envelope,
    pub(super) status: Status,
    pub(super) data_loss: DataLoss,
    pub(super) rotation: tokio::sync::Mutex<Rotation>,
    first_open: OnceCell<()>,
    last_heartbeat: Mutex<Option<Instant>>,
    is_risk_unknown: AtomicBool,
    logged_risk: Mutex<Option<Risk>>,
}

impl Store {
    /// Touches neither disk nor network. The first operation opens the backend.
    pub(super) fn new(backend: Box<dyn Backend>, envelope: Envelope) -> Self {
        Self {
            backend,
            envelope,
            status: Status::default(),
            data_loss: DataLoss::default(),
            rotation: Default::default(),
            first_open: OnceCell::new(),
            last_heartbeat: Mutex::default(),
            is_risk_unknown: true.into(),
            logged_risk: Mutex::default(),
        }
    }

    pub fn describe(&self) -> String {
        self.backend.describe()
    }

    pub async fn get(&self, key: &str) -> Result<Option<Arc<str>>, StoreError> {
        let entry = self.get_many(&[key]).await?.pop().flatten();
        Ok(entry.map(|entry| entry.text))
    }

    /// Returns the entry of each key, in their order. Each batch has a deadline of its own.
    pub async fn get_many(
        &self,
        keys: &[impl AsRef<str>],
    ) -> Result<Vec<Option<Entry>>, StoreError> {
        let keys: Vec<&str> = keys.iter().map(AsRef::as_ref).collect();
        let mut entries = Vec::with_capacity(keys.len());
        for batch in keys.chunks(BATCH) {
            let found = self.run(Access::Read, self.read(batch)).await?;
            for (key, stored) in batch.iter().zip(found.values) {
                entries.push(stored.and_then(|stored| self.decrypt(key, &stored)));
            }
        }
        Ok(entries)
    }

    /// Returns the live keys that start with `prefix`, sorted and each once.
    pub async fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
        let keys = self.key_pages(prefix).try_concat().await?;
        Ok(BTreeSet::from_iter(keys).into_iter().collect())
    }

    /// Yields the live keys that start with `prefix` page by page, so that they are never all in memory.
    ///
    /// They come in no order, and a key can come twice.
    pub fn key_pages(&self, prefix: &str) -> impl Stream<Item = Result<Vec<String>, StoreError>> {
        // The outer `Option` says whether there is another page, and the inner one is its cursor.
        stream::try_unfold(Some(None), move |cursor| async move {
            let Some(cursor) = cursor else {
                return Ok(None);
            };
            let page = self.backend.key_page(prefix, cursor);
            let page = self
                .run_within(LISTING_DEADLINE, Access::Read, page)
                .await?;
            Ok(Some((page.keys, page.next.map(Some))))
        })
    }

    /// Counts the keys that start with `prefix` by their next field, which ends with `|`.
    pub async fn count_by_field(
        &self,
        prefix: &str,
    ) -> Result<BTreeMap<String, usize>, StoreError> {
        let mut counts = BTreeMap::new();
        for key in self.keys(prefix).await? {
            if let Some((field, _)) = key[prefix.len()..].split_once('|') {
                *counts.entry(field.to_owned()).or_default() += 1;
            }
        }
        Ok(counts)
    }

    pub async fn put(&self, key: &str, entry: Entry) -> Result<(), StoreError> {
        self.write(&[(key.to_owned(), Some(entry))]).await
    }

    /// Deletes the keys in their order. After a failure, some of the first ones may be gone.
    pub async fn delete(&self, keys: Vec<String>) -> Result<(), StoreError> {
        let deletions: Vec<_> = keys.into_iter().map(|key| (key, None)).collect();
        for batch in deletions.chunks(self.backend.deletions_per_batch()) {
            self.run(Access::Write, self.write_batch(batch)).await?;
        }
        Ok(())
    }

    /// Deletes each key that still holds the text beside it, and returns which those were.
    pub async fn delete_if_unchanged(
        &self,
        entries: &[(&str, &str)],
    ) -> Result<Vec<bool>, StoreError> {
        let mut outcomes = Vec::new();
        for batch in entries.chunks(self.backend.swaps_per_batch()) {
            outcomes.extend(
                self.run(Access::Write, self.delete_batch_if_unchanged(batch))
                    .await?,
            );
        }
        Ok(outcomes)
    }

    async fn delete_batch_if_unchanged(
        &self,
        batch: &[(&str, &str)],
    ) -> Result<Vec<bool>, StoreError> {
        let keys = Vec::from_iter(batch.iter().map(|(key, _)| *key));
        let (_, values) = self.prepare_to_write(&keys).await?;
        let mut deletions = Vec::new();
        for (&(key, text), stored) in batch.iter().zip(values) {
            let is_unchanged = |stored: &StoredBytes| {
                self.decrypt(key, stored)
                    .is_some_and(|entry| *entry.text == *text)
            };
            // No entry holds a new random id, so a changed entry stays.
            let expected = stored
                .filter(is_unchanged)
                .map_or_else(random_id, |stored| stored.value);
            deletions.push((expected, self.encrypt(key, None)));
        }
        self.backend.replace_each(deletions).await
    }

    /// Puts each entry, and deletes each key that has `None`.
    pub(super) async fn write(
        &self,
        entries: &[(String, Option<Entry>)],
    ) -> Result<(), StoreError> {
        for batch in entries.chunks(BATCH) {
            self.run(Access::Write, self.write_batch(batch)).await?;
        }
        Ok(())
    }

    /// Puts the entries whose key has none, and returns how many that were. It takes one batch at most.
    pub(super) async fn put_absent(&self, batch: &[(String, Entry)]) -> Result<usize, StoreError> {
        let insert = async {
            self.prepare_to_write(&[]).await?;
            let changes = batch
                .iter()
                .map(|(key, entry)| self.encrypt(key, Some(entry)));
            self.backend.insert_new(changes.collect()).await
        };
        self.run(Access::Write, insert).await
    }

    /// Reads an entry so that `swap` can change it. It also works while the backend takes no writes.
    pub(super) async fn snapshot(&self, key: &str) -> Result<Snapshot, StoreError> {
        self.open_once().await;
        let mut values = if self.status.check(Access::Write).is_ok() {
            let keys = [key];
            let (_, values) = self
                .run(Access::Write, self.prepare_to_write(&keys))
                .await?;
            values
        } else {
            self.run(Access::Read, self.read(&[key])).await?.values
        };
        let stored = values.pop().flatten();
        let entry = stored.as_ref().and_then(|stored| self.decrypt(key, stored));
        Ok(Snapshot {
            key: key.to_owned(),
            bytes: stored.map(|stored| stored.value),
            text: entry.map(|entry| entry.text),
        })
    }

    /// Changes an entry only if it is still as in `snapshot`, and returns whether it did. `None` deletes it.
    pub(super) async fn swap(
        &self,
        snapshot: &Snapshot,
        new: Option<&Entry>,
    ) -> Result<bool, StoreError> {
        let swap = async {
            let change = self.encrypt(&snapshot.key, new);
            let written = change.value.clone();
            let has_swapped = match &snapshot.bytes {
                Some(bytes) => self.backend.replace(bytes, change).await?,
                None if new.is_none() => true,
                None => self.backend.insert_new(vec![change]).await? == 1,
            };
            if has_swapped || !self.backend.is_server() {
                return Ok(has_swapped);
            }
            // A server gets a write again if its reply was lost. Each encryption is unique, so equal bytes are ours.
            let stored = self.backend.get(&snapshot.key).await?;
            Ok(stored.map(|stored| stored.value) == written)
        };
        self.run(Access::Write, swap).await
    }

    /// Opens the backend, and makes sure that the format, the key and the backend's permissions fit.
    ///
    /// The error is the caller's to report. Without this call, the first operation opens the backend.
    pub async fn open(&self) -> Result<(), StoreError> {
        self.backend.open(None).await?;
        let test = async {
            self.prepare_to_write(&[]).await?;
            if self.backend.is_server() {
                // No entry holds this id, so nothing is changed.
                self.backend.replace(&random_id(), Change::probe()).await?;
            }
            Ok(())
        };
        within(self.backend.deadline(), test).await?;
        // The cell is set already if an operation came first.
        let _ = self.first_open.set(());
        Ok(())
    }

    /// Opens the backend, and makes sure that it takes a write just now.
    pub async fn check(&self) -> Result<(), StoreError> {
        self.open().await?;
        within(self.backend.deadline(), self.probe()).await
    }

    /// Returns what the backend's own settings put at risk.
    pub async fn risk(&self) -> Option<Risk> {
        self.backend.risk().await
    }

    /// Probes a failing backend, sends a heartbeat, and goes on with a key rotation. Call it every second or so.
    pub(super) async fn maintain(&self) {
        self.open_once().await;
        if let Err(error) = self.status.check(Access::Write) {
            self.recover(error.kind).await;
        }
        let last_heartbeat = *self.last_heartbeat.lock();
        if last_heartbeat.is_none_or(|last| last.elapsed() >= HEARTBEAT_AFTER) {
            // The status has the error.
            let _ = self.run(Access::Write, self.heartbeat()).await;
        }
        if self.status.check(Access::Write).is_ok() && self.is_risk_unknown.swap(false, Relaxed) {
            self.log_risk().await;
        }
        if self.status.check(Access::Write).is_ok()
            && let Ok(mut rotation) = self.rotation.try_lock()
            && let Err(error) = rotation.advance(self).await
        {
            self.fail(&error, Access::Write);
        }
    }

    async fn recover(&self, failure: ErrorKind) {
        if let Err(error) = self.backend.open(Some(failure)).await {
            return self.fail(&error, Access::Read);
        }
        let deadline = self.backend.deadline();
        match within(deadline, self.probe()).await {
            Ok(()) => {
                self.status.unblock();
                // It may be another server now.
                self.is_risk_unknown.store(true, Relaxed);
            }
            Err(error) => {
                let can_read =
                    error.kind.may_allow_reads() && within(deadline, self.read(&[])).await.is_ok();
                let failed = if can_read {
                    Access::Write
                } else {
                    Access::Read
                };
                self.fail(&error, failed);
            }
        }
    }

    async fn log_risk(&self) {
        let risk = self.risk().await;
        let earlier = std::mem::replace(&mut *self.logged_risk.lock(), risk.clone());
        if let Some(new) = risk.filter(|risk| earlier.as_ref() != Some(risk)) {
            tracing::warn!("{new}");
        }
    }

    async fn open_once(&self) {
        let open = async || {
            if let Err(error) = self.backend.open(None).await {
                return self.fail(&error, Access::Read);
            }
            let deadline = self.backend.deadline();
            if let Err(error) = within(deadline, self.prepare_to_write(&[])).await {
                self.fail(&error, Access::Write);
            }
        };
        self.first_open.get_or_init(open).await;
    }

    async fn run<T>(
        &self,
        access: Access,
        operation: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        self.run_within(self.backend.deadline(), access, operation)
            .await
    }

    /// Every operation passes here. It fails at once while the backend is known to fail.
    async fn run_within<T>(
        &self,
        deadline: Duration,
        access: Access,
        operation: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        self.open_once().await;
        self.status.check(access)?;
        let outcome = within(deadline, operation).await;
        outcome.inspect_err(|error| self.fail(error, access))
    }

    fn fail(&self, error: &StoreError, access: Access) {
        let blocked = if access == Access::Write && error.kind.may_allow_reads() {
            Blocked::Writes
        } else {
            Blocked::Everything
        };
        self.status.fail(&self.describe(), error, blocked);
    }

    async fn probe(&self) -> Result<(), StoreError> {
        self.prepare_to_write(&[]).await?;
        self.backend.write(vec![Change::probe()]).await
    }

    async fn heartbeat(&self) -> Result<(), StoreError> {
        if !self.backend.is_untouched().await {
            return self.write_batch(&[]).await;
        }
        *self.last_heartbeat.lock() = Some(Instant::now());
        Ok(())
    }

    /// Each write carries the heartbeat along.
    async fn write_batch(&self, batch: &[(String, Option<Entry>)]) -> Result<(), StoreError> {
        self.prepare_to_write(&[]).await?;
        let changes: Vec<_> = batch
            .iter()
            .map(|(key, entry)| self.encrypt(key, entry.as_ref()))
            .chain(rotation::heartbeat(self))
            .collect();
        if !changes.is_empty() {
            self.backend.write(changes).await?;
        }
        *self.last_heartbeat.lock() = Some(Instant::now());
        Ok(())
    }

    /// Each read looks for a data loss, at no further round trip.
    async fn read(&self, keys: &[&str]) -> Result<Found, StoreError> {
        let expected = self.data_loss.expected();
        let mut values = self
            .backend
            .get_many(&[keys, &[GENERATION]].concat())
            .await?;
        let found = values.pop().flatten().map(|stored| stored.value);
        let generation = Generation { expected, found };
        self.data_loss
            .observe(&generation, self.backend.take_loss());
        Ok(Found { values, generation })
    }

    /// Makes sure that the data is still in our format and under our key, and follows a change of that key.
    ///
    /// Returns the marker, and the values of `keys`, which are read in the same round trip.
    pub(super) async fn prepare_to_write(
        &self,
        keys: &[&str],
    ) -> Result<(Marker, Vec<Option<StoredBytes>>), StoreError> {
        let mut found = self.read(&[keys, &[marker::KEY]].concat()).await?;
        let stored = match found.values.pop().flatten() {
            Some(stored) => stored.value,
            None => self.first_writer(Marker::settled(&self.envelope)).await?,
        };
        let marker = self.accept_marker(stored).await?;
        self.envelope.follow(&marker.content);
        let generation = match found.generation.found.clone() {
            Some(generation) => generation,
            None => {
                let offered = Change::set(GENERATION, random_id(), FOREVER);
                self.first_writer(offered).await?
            }
        };
        self.data_loss.adopt(&found.generation, generation);
        Ok((marker, found.values))
    }

    async fn accept_marker(&self, stored: Vec<u8>) -> Result<Marker, StoreError> {
        match Marker::read(stored, &self.envelope) {
            Ok(marker) if self.envelope.lacked_key(&marker.content) => {
                self.overwrite_marker().await
            }
            Err(error) if error.kind == ErrorKind::WrongKey => {
                // If this process was there before the loss, it is the newcomer that has the wrong key.
                if self.backend.is_server() && self.data_loss.unrepaired() == Some(Loss::Emptied) {
                    tracing::warn!(
                        "a process with another key opened the emptied store first. Restoring this key"
                    );
                    return self.overwrite_marker().await;
                }
                self.data_loss.forget_generation();
                Err(error)
            }
            outcome => outcome,
        }
    }

    async fn overwrite_marker(&self) -> Result<Marker, StoreError> {
        let change = Marker::settled(&self.envelope);
        self.backend.write(vec![change.clone()]).await?;
        Marker::read(change.value.unwrap_or_default(), &self.envelope)
    }

    /// Returns what the entry holds after the change was offered to it.
    async fn first_writer(&self, change: Change) -> Result<Vec<u8>, StoreError> {
        let key = change.key.clone();
        self.backend.insert_new(vec![change]).await?;
        match self.backend.get(&key).await? {
            Some(stored) => Ok(stored.value),
            None => Err(ErrorKind::Refused.because("it does not keep what is written to it")),
        }
    }

    pub(super) fn encrypt(&self, key: &str, entry: Option<&Entry>) -> Change {
        let bytes =
            |text: &str| id_in_text(text).unwrap_or_else(|| self.envelope.encrypt(key, text));
        Change {
            key: key.to_owned(),
            value: entry.map(|entry| bytes(&entry.text)),
            expires: entry.map_or(SystemTime::UNIX_EPOCH, |entry| entry.expires),
        }
    }

    /// Returns `None` for an entry that cannot be read, so that it counts as absent.
    fn decrypt(&self, key: &str, stored: &StoredBytes) -> Option<Entry> {
        let text = if is_id(&stored.value) {
            id_as_text(&stored.value)
        } else if let Ok(content) = self.envelope.decrypt(key, &stored.value) {
            content.text
        } else {
            self.status.count_error();
            tracing::warn!(
                entry = key,
                "ignoring a stored entry that is damaged or encrypted with another key"
            );
            return None;
        };
        Some(Entry {
            text: text.into(),
            expires: stored.expires,
        })
    }
}

struct Found {
    values: Vec<Option<StoredBytes>>,
    generation: Generation,
}

async fn within<T>(
    deadline: Duration,
    operation: impl Future<Output = Result<T, StoreError>>,
) -> Result<T, StoreError> {
    timeout_awake(deadline, operation).await.unwrap_or_else(|| {
        Err(ErrorKind::Timeout.because(format_args!(
            "it did not answer within {} (check its load, and the network or disk that leads to it)",
            humantime::format_duration(deadline)
        )))
    })
}
