//! Implements the strict store: get, put, delete and compare-and-swap, each with a timeout.
//!
//! The store keeps no entry in memory, so it returns exactly what the backend holds. It encrypts
//! the values, and notices when the backend fails or loses data.
//!
//! A "key" here is the name of an entry, unless it is called an encryption key.
//!
//! Three kinds of entry are the store's own bookkeeping. The [`Marker`] shows which format and
//! encryption key the data has, and is checked before writing. The generation is a random id that
//! disappears or changes when the backend is emptied. A heartbeat tells other replicas which
//! encryption key this process is configured with. A *rotation*, which changes that key, waits
//! until every replica has the new key.
//!
//! A failed operation starts an *outage*, during which [`Status`] blocks writes or all operations.
//! The outage ends when a *probe*, which is a test write, succeeds.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use futures_util::{Stream, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tokio::time::Instant;

use super::backend::{BATCH, Backend, Change, FOREVER, Risk, StoredBytes};
use super::data_loss::{DataLoss, GENERATION, GenerationReading, Loss};
use super::envelope::{Envelope, id_as_text, id_in_text, is_plain_id_or_number, random_id};
use super::error::{ErrorKind, StoreError};
use super::marker::{self, Marker};
use super::rotation::{self, Rotation};
use super::status::{Access, Blocked, Status};
use crate::clock::timeout_awake;

/// Limits the time to list one page of keys. The limit is generous, because no client's call waits
/// for a listing.
const LISTING_TIMEOUT: Duration = Duration::from_secs(60);
/// Sets how long the store may go without a write before it sends a heartbeat. Sending a heartbeat
/// also reads the generation, which is how an idle process notices a data loss.
const HEARTBEAT_AFTER: Duration = Duration::from_secs(3);

/// Holds the decrypted text of a stored entry and the time at which the entry expires.
#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub text: Arc<str>,
    pub expires: SystemTime,
}

impl Entry {
    /// Creates an entry that expires after `life`.
    pub fn new(text: &str, life: Duration) -> Self {
        Self {
            text: text.into(),
            expires: SystemTime::now() + life.min(FOREVER),
        }
    }

    /// Returns whether this entry has a different text than `other` and was written later.
    ///
    /// Both must be versions of one entry with the same lifetime. Every write restarts that
    /// lifetime, so the version that expires later was written later.
    pub(super) fn is_newer_than(&self, other: &Self) -> bool {
        self.text != other.text && self.expires > other.expires
    }
}

/// Records an entry as it was read, so that [`Store::swap`] can tell whether it has changed since.
pub(super) struct Snapshot {
    key: String,
    /// Holds the stored bytes, or `None` if the entry is absent.
    bytes: Option<Vec<u8>>,
    /// Holds the decrypted text, or `None` if the entry is absent or cannot be decrypted.
    pub text: Option<Arc<str>>,
}

/// Holds the result of [`Store::read`].
struct ReadResult {
    /// Holds the value of each key that was asked for, in the same order.
    values: Vec<Option<StoredBytes>>,
    generation: GenerationReading,
}

/// Holds what [`Store::read_and_prepare_to_write`] has read.
pub(super) struct PreparedWrite {
    pub marker: Marker,
    /// Holds the value of each key that was asked for, in the same order.
    values: Vec<Option<StoredBytes>>,
}

/// Says which page of keys a listing reads next.
enum NextPage {
    First,
    AtCursor(String),
    Finished,
}

/// Reads and writes encrypted entries in a backend, and fails if the backend does not answer.
pub struct Store {
    pub(super) backend: Box<dyn Backend>,
    pub(super) envelope: Envelope,
    pub(super) status: Status,
    pub(super) data_loss: DataLoss,
    pub(super) rotation: tokio::sync::Mutex<Rotation>,
    /// Ensures that only the first operation opens the backend.
    first_open: OnceCell<()>,
    /// Records when a heartbeat was last written, or was skipped because none was needed.
    last_heartbeat: Mutex<Option<Instant>>,
    /// Asks `maintain` to check the backend's settings, at the start and after each outage.
    needs_risk_check: AtomicBool,
    /// Holds the risk that the last check found, so that the log does not repeat the warning.
    logged_risk: Mutex<Option<Risk>>,
}

impl Store {
    /// Creates a store without touching disk or network. The first operation opens the backend.
    pub(super) fn new(backend: Box<dyn Backend>, envelope: Envelope) -> Self {
        Self {
            backend,
            envelope,
            status: Status::default(),
            data_loss: DataLoss::default(),
            rotation: Default::default(),
            first_open: OnceCell::new(),
            last_heartbeat: Mutex::default(),
            needs_risk_check: true.into(),
            logged_risk: Mutex::default(),
        }
    }

    /// Returns where the data is kept, worded to follow "the store" in a message.
    pub fn describe(&self) -> String {
        self.backend.describe()
    }

    /// Returns the text of an entry, or `None` if the entry is absent or cannot be decrypted.
    pub async fn get(&self, key: &str) -> Result<Option<Arc<str>>, StoreError> {
        let entry = self.get_many(&[key]).await?.pop().flatten();
        Ok(entry.map(|entry| entry.text))
    }

    /// Returns the entry of each key, in the order of `keys`. An entry is `None` if it is absent or
    /// cannot be decrypted.
    ///
    /// The keys are read in batches, and the timeout applies to each batch separately.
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

    /// Returns the unexpired keys that start with `prefix`, sorted and without duplicates.
    pub async fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
        let keys = self.key_pages(prefix).try_concat().await?;
        Ok(BTreeSet::from_iter(keys).into_iter().collect())
    }

    /// Yields the unexpired keys that start with `prefix` page by page, so that they are never all
    /// in memory.
    ///
    /// The keys come in no particular order, and a key can come twice.
    pub fn key_pages(&self, prefix: &str) -> impl Stream<Item = Result<Vec<String>, StoreError>> {
        stream::try_unfold(NextPage::First, move |next| async move {
            let cursor = match next {
                NextPage::First => None,
                NextPage::AtCursor(cursor) => Some(cursor),
                NextPage::Finished => return Ok(None),
            };
            let listing = self.backend.key_page(prefix, cursor);
            let page = self
                .run_within(LISTING_TIMEOUT, Access::Read, listing)
                .await?;
            let next = page.next.map_or(NextPage::Finished, NextPage::AtCursor);
            Ok(Some((page.keys, next)))
        })
    }

    /// Counts the keys that start with `prefix`, grouped by the text between the prefix and the
    /// next `|`. For example, with the prefix `a|`, the keys `a|x|1` and `a|x|2` give a count of 2
    /// for `x`. A key with no further `|` is not counted.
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

    /// Deletes the keys in the given order. After an error, some of the first keys may be gone.
    pub async fn delete(&self, keys: Vec<String>) -> Result<(), StoreError> {
        let deletions: Vec<_> = keys.into_iter().map(|key| (key, None)).collect();
        for batch in deletions.chunks(self.backend.deletions_per_batch()) {
            self.run(Access::Write, self.write_batch(batch)).await?;
        }
        Ok(())
    }

    /// Takes pairs of a key and its expected text, and deletes each entry that still holds that
    /// text. Returns for each pair whether the entry was deleted.
    pub async fn delete_if_unchanged(
        &self,
        entries: &[(&str, &str)],
    ) -> Result<Vec<bool>, StoreError> {
        let mut outcomes = Vec::new();
        for batch in entries.chunks(self.backend.swaps_per_batch()) {
            let deletion = self.delete_batch_if_unchanged(batch);
            outcomes.extend(self.run(Access::Write, deletion).await?);
        }
        Ok(outcomes)
    }

    async fn delete_batch_if_unchanged(
        &self,
        batch: &[(&str, &str)],
    ) -> Result<Vec<bool>, StoreError> {
        let keys = Vec::from_iter(batch.iter().map(|(key, _)| *key));
        let values = self.read_and_prepare_to_write(&keys).await?.values;
        // The backend compares encrypted bytes, so the texts are compared here. Each deletion then
        // expects the bytes that were read, and fails if the entry changes in between.
        let mut deletions = Vec::new();
        for (&(key, text), stored) in batch.iter().zip(values) {
            let is_unchanged = |stored: &StoredBytes| {
                self.decrypt(key, stored)
                    .is_some_and(|entry| *entry.text == *text)
            };
            let expected_bytes = match stored {
                Some(stored) if is_unchanged(&stored) => stored.value,
                // The entry has changed or is gone, but the result still needs a `false` in its
                // place. So its deletion expects a new random id, which no entry holds.
                _ => random_id(),
            };
            deletions.push((expected_bytes, Self::deletion(key)));
        }
        self.backend.replace_each(deletions).await
    }

    /// Writes each entry that is `Some`, and deletes each key whose entry is `None`.
    pub(super) async fn write(
        &self,
        entries: &[(String, Option<Entry>)],
    ) -> Result<(), StoreError> {
        for batch in entries.chunks(BATCH) {
            self.run(Access::Write, self.write_batch(batch)).await?;
        }
        Ok(())
    }

    /// Writes only the entries whose key is absent, and returns how many it wrote.
    ///
    /// The caller must pass at most [`BATCH`] entries.
    pub(super) async fn put_absent(&self, batch: &[(String, Entry)]) -> Result<usize, StoreError> {
        let insert = async {
            self.prepare_to_write().await?;
            let changes = batch
                .iter()
                .map(|(key, entry)| self.change_for(key, Some(entry)));
            self.backend.insert_new(changes.collect()).await
        };
        self.run(Access::Write, insert).await
    }

    /// Reads an entry so that [`Self::swap`] can change it. The read also works while the backend
    /// refuses writes.
    pub(super) async fn snapshot(&self, key: &str) -> Result<Snapshot, StoreError> {
        self.open_once().await;
        // `swap` does not check the marker, so this read makes that check. The check counts as a
        // write, because it creates a missing marker. While writes are blocked, the check is
        // skipped, so that the caller can still see the value.
        let mut values = if self.status.allows(Access::Write) {
            let keys = [key];
            let prepare = self.read_and_prepare_to_write(&keys);
            self.run(Access::Write, prepare).await?.values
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

    /// Replaces an entry with `new` only if it still matches `snapshot`, and returns whether it
    /// did.
    ///
    /// If `new` is `None`, the entry is deleted.
    pub(super) async fn swap(
        &self,
        snapshot: &Snapshot,
        new: Option<&Entry>,
    ) -> Result<bool, StoreError> {
        let swap = async {
            let change = self.change_for(&snapshot.key, new);
            let written_bytes = change.value.clone();
            let has_swapped = match &snapshot.bytes {
                Some(bytes) => self.backend.replace(bytes, change).await?,
                // The entry is absent and is meant to be, so there is nothing to write.
                None if new.is_none() => true,
                None => self.backend.insert_new(vec![change]).await? == 1,
            };
            let reply_may_have_been_lost = self.backend.is_server();
            if has_swapped || !reply_may_have_been_lost {
                return Ok(has_swapped);
            }
            // The swap may have succeeded although the server reports a conflict. A write is resent
            // if its reply was lost, and the second attempt then conflicts with the first. So the
            // entry is read again. Every encryption gives different bytes, so no other writer can
            // have stored the bytes that this swap wrote.
            let stored = self.backend.get(&snapshot.key).await?;
            Ok(stored.map(|stored| stored.value) == written_bytes)
        };
        self.run(Access::Write, swap).await
    }

    /// Opens the backend, and checks the data's format, the encryption key and the permission to
    /// compare and swap.
    ///
    /// An error is not logged, so the caller must report it. Calling this method is optional.
    /// If it is not called, the first operation opens the backend.
    pub async fn open(&self) -> Result<(), StoreError> {
        let previous_failure = None;
        self.backend.open(previous_failure).await?;
        let test = async {
            self.prepare_to_write().await?;
            if self.backend.is_server() {
                // A server may forbid compare-and-swap. This swap tests the permission and changes
                // nothing, because it expects a new random id, which no entry holds.
                self.backend.replace(&random_id(), Change::probe()).await?;
            }
            Ok(())
        };
        with_timeout(self.backend.operation_timeout(), test).await?;
        // Mark the backend as open, so that `open_once` does nothing. An error only means that an
        // earlier operation has done so already.
        let _ = self.first_open.set(());
        Ok(())
    }

    /// Opens the backend, and checks that it accepts a write right now.
    pub async fn check(&self) -> Result<(), StoreError> {
        self.open().await?;
        with_timeout(self.backend.operation_timeout(), self.probe()).await
    }

    /// Returns a setting of the backend that puts the entries at risk, if there is any.
    pub async fn risk(&self) -> Option<Risk> {
        self.backend.risk().await
    }

    /// Probes a failing backend, sends a heartbeat, and advances any rotation of the encryption
    /// key.
    ///
    /// Call this about once a second.
    pub(super) async fn maintain(&self) {
        self.open_once().await;
        if let Err(outage) = self.status.check(Access::Write) {
            self.recover(outage.kind).await;
        }
        let last_heartbeat = *self.last_heartbeat.lock();
        if last_heartbeat.is_none_or(|last| last.elapsed() >= HEARTBEAT_AFTER) {
            // An error is ignored here, because `run` records it in the status.
            let _ = self.run(Access::Write, self.send_heartbeat()).await;
        }
        // Any step may start an outage, so each of the next steps checks the status again.
        if self.status.allows(Access::Write) && self.needs_risk_check.swap(false, Relaxed) {
            self.log_risk().await;
        }
        // If the rotation is locked, another task is using it, and this call does not advance the
        // rotation.
        if self.status.allows(Access::Write)
            && let Ok(mut rotation) = self.rotation.try_lock()
            && let Err(error) = rotation.advance(self).await
        {
            self.record_failure(&error, Access::Write);
        }
    }

    /// Reopens the backend after `failure` and probes it. Operations are unblocked if the probe
    /// succeeds.
    async fn recover(&self, failure: ErrorKind) {
        if let Err(error) = self.backend.open(Some(failure)).await {
            self.record_failure(&error, Access::Read);
            return;
        }
        let timeout = self.backend.operation_timeout();
        match with_timeout(timeout, self.probe()).await {
            Ok(()) => {
                self.status.unblock();
                // After a failover, the new server may have different settings.
                self.needs_risk_check.store(true, Relaxed);
            }
            Err(error) => {
                // The write has failed. A test read shows whether reads can stay allowed.
                let can_read = error.kind.may_allow_reads()
                    && with_timeout(timeout, self.read(&[])).await.is_ok();
                let failed_access = if can_read {
                    Access::Write
                } else {
                    Access::Read
                };
                self.record_failure(&error, failed_access);
            }
        }
    }

    /// Warns about a risky setting of the backend, unless the last check found the same risk.
    async fn log_risk(&self) {
        let risk = self.risk().await;
        let previous = std::mem::replace(&mut *self.logged_risk.lock(), risk.clone());
        if let Some(risk) = risk
            && previous.as_ref() != Some(&risk)
        {
            tracing::warn!("{risk}");
        }
    }

    /// Opens the backend if nothing has opened it yet. An error starts an outage.
    async fn open_once(&self) {
        let open = async || {
            let previous_failure = None;
            if let Err(error) = self.backend.open(previous_failure).await {
                self.record_failure(&error, Access::Read);
                return;
            }
            let timeout = self.backend.operation_timeout();
            if let Err(error) = with_timeout(timeout, self.prepare_to_write()).await {
                self.record_failure(&error, Access::Write);
            }
        };
        self.first_open.get_or_init(open).await;
    }

    /// Runs an operation within the backend's usual timeout.
    async fn run<T>(
        &self,
        access: Access,
        operation: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        self.run_within(self.backend.operation_timeout(), access, operation)
            .await
    }

    /// Runs an operation within `timeout`, and records any error in the status.
    ///
    /// While an outage blocks this kind of access, the call fails at once.
    async fn run_within<T>(
        &self,
        timeout: Duration,
        access: Access,
        operation: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        self.open_once().await;
        self.status.check(access)?;
        let outcome = with_timeout(timeout, operation).await;
        if let Err(error) = &outcome {
            self.record_failure(error, access);
        }
        outcome
    }

    /// Starts or continues an outage, after an `access` has failed with `error`. A failed read
    /// blocks everything. A failed write blocks only writes if reads may still work, as on a full
    /// disk.
    fn record_failure(&self, error: &StoreError, access: Access) {
        let blocked = if access == Access::Write && error.kind.may_allow_reads() {
            Blocked::Writes
        } else {
            Blocked::Everything
        };
        self.status.record_failure(&self.describe(), error, blocked);
    }

    /// Tests whether the backend accepts a write, and leaves no entry behind.
    async fn probe(&self) -> Result<(), StoreError> {
        self.prepare_to_write().await?;
        self.backend.write(vec![Change::probe()]).await
    }

    /// Checks the backend for a data loss, and writes the heartbeat.
    ///
    /// Both steps are skipped if the backend can tell that nothing has touched its data. Only
    /// SQLite has that ability, and SQLite needs no heartbeat because it has no replicas.
    async fn send_heartbeat(&self) -> Result<(), StoreError> {
        if self.backend.is_untouched().await {
            *self.last_heartbeat.lock() = Some(Instant::now());
            return Ok(());
        }
        // `write_batch` checks for a data loss and adds the heartbeat, even to an empty batch.
        self.write_batch(&[]).await
    }

    /// Writes one batch of entries, together with this process's heartbeat if the backend needs
    /// heartbeats.
    async fn write_batch(&self, batch: &[(String, Option<Entry>)]) -> Result<(), StoreError> {
        self.prepare_to_write().await?;
        let changes: Vec<_> = batch
            .iter()
            .map(|(key, entry)| self.change_for(key, entry.as_ref()))
            .chain(rotation::heartbeat(self))
            .collect();
        if !changes.is_empty() {
            self.backend.write(changes).await?;
        }
        *self.last_heartbeat.lock() = Some(Instant::now());
        Ok(())
    }

    /// Reads the stored bytes of `keys`. The same round trip reads the generation, to detect a data
    /// loss.
    async fn read(&self, keys: &[&str]) -> Result<ReadResult, StoreError> {
        let expected = self.data_loss.expected_generation();
        let mut values = self
            .backend
            .get_many(&[keys, &[GENERATION]].concat())
            .await?;
        let found = values.pop().flatten().map(|stored| stored.value);
        let generation = GenerationReading { expected, found };
        self.data_loss
            .observe(&generation, self.backend.take_loss());
        Ok(ReadResult { values, generation })
    }

    /// Checks that this process can read the data's format and has its encryption key. Later writes
    /// then use the encryption key that the marker is encrypted with. An empty backend gets a new
    /// marker and generation.
    pub(super) fn prepare_to_write(
        &self,
    ) -> impl Future<Output = Result<PreparedWrite, StoreError>> {
        self.read_and_prepare_to_write(&[])
    }

    /// Does what [`Self::prepare_to_write`] describes, and reads the values of `keys` in the same
    /// round trip as the marker.
    async fn read_and_prepare_to_write(&self, keys: &[&str]) -> Result<PreparedWrite, StoreError> {
        let mut read = self.read(&[keys, &[marker::ENTRY_NAME]].concat()).await?;
        // The marker was asked for last, so removing it leaves the values of `keys`.
        let stored_marker = match read.values.pop().flatten() {
            Some(stored) => stored.value,
            None => {
                let write_new_marker = Marker::change_to_settled(&self.envelope);
                self.insert_or_get(write_new_marker).await?
            }
        };
        let marker = self.accept_marker(stored_marker).await?;
        self.envelope.use_key_of(&marker.content);
        let generation = match read.generation.found.clone() {
            Some(generation) => generation,
            None => {
                let write_new_generation = Change::set(GENERATION, random_id(), FOREVER);
                self.insert_or_get(write_new_generation).await?
            }
        };
        // Later reads expect this generation, and take any other generation as a data loss.
        self.data_loss.adopt(&read.generation, generation);
        Ok(PreparedWrite {
            marker,
            values: read.values,
        })
    }

    /// Decrypts the stored marker, or fails if this process cannot use the store.
    ///
    /// The marker is rewritten in two cases:
    ///
    /// - The marker is unencrypted, because it predates the store's first encryption key.
    /// - A process with the wrong encryption key has set up the store after a data loss.
    async fn accept_marker(&self, stored: Vec<u8>) -> Result<Marker, StoreError> {
        match Marker::read(stored, &self.envelope) {
            Ok(marker) if self.envelope.needs_encryption(&marker.content) => {
                self.overwrite_marker().await
            }
            Err(error) if error.kind == ErrorKind::WrongKey => {
                // If this process has seen the server emptied, this process's encryption key was
                // the right key until then. The new marker must come from another process, which
                // has a wrong key and found no marker to stop it.
                let saw_server_emptied =
                    self.backend.is_server() && self.data_loss.unrepaired() == Some(Loss::Emptied);
                if saw_server_emptied {
                    tracing::warn!(
                        "a process with another key opened the emptied store first. Restoring \
                         this key"
                    );
                    return self.overwrite_marker().await;
                }
                // The data belongs to another encryption key. This process forgets its expected
                // generation. Otherwise a later change of the generation would count as a loss of
                // this process's data, and this process would overwrite the marker.
                self.data_loss.forget_generation();
                Err(error)
            }
            outcome => outcome,
        }
    }

    /// Writes a marker that has this process's encryption key and shows no rotation under way.
    /// Returns that marker.
    async fn overwrite_marker(&self) -> Result<Marker, StoreError> {
        let change = Marker::change_to_settled(&self.envelope);
        self.backend.write(vec![change.clone()]).await?;
        Marker::read(change.value.unwrap_or_default(), &self.envelope)
    }

    /// Writes `change` if its key is absent, and returns the value that the key holds afterwards.
    /// When several processes race, they all get the first writer's value.
    async fn insert_or_get(&self, change: Change) -> Result<Vec<u8>, StoreError> {
        let key = change.key.clone();
        self.backend.insert_new(vec![change]).await?;
        match self.backend.get(&key).await? {
            Some(stored) => Ok(stored.value),
            None => Err(ErrorKind::Refused.because("it does not keep what is written to it")),
        }
    }

    /// Returns the change that writes `entry`, or that deletes the key if `entry` is `None`.
    ///
    /// The text is encrypted, unless it is an id that [`id_as_text`] has encoded. Such an id is
    /// only ever compared, so it needs no encryption.
    pub(super) fn change_for(&self, key: &str, entry: Option<&Entry>) -> Change {
        let Some(entry) = entry else {
            return Self::deletion(key);
        };
        let value = match id_in_text(&entry.text) {
            Some(id) => id,
            None => self.envelope.encrypt(key, &entry.text),
        };
        Change {
            key: key.to_owned(),
            value: Some(value),
            expires: entry.expires,
        }
    }

    /// Returns the change that deletes the entry of `key`.
    fn deletion(key: &str) -> Change {
        Change {
            key: key.to_owned(),
            value: None,
            expires: SystemTime::UNIX_EPOCH,
        }
    }

    /// Decrypts a stored value. Returns `None` if that fails, so that the entry counts as absent.
    fn decrypt(&self, key: &str, stored: &StoredBytes) -> Option<Entry> {
        let text = if is_plain_id_or_number(&stored.value) {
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

/// Runs `operation`, and fails with a timeout if it takes longer than `timeout`.
async fn with_timeout<T>(
    timeout: Duration,
    operation: impl Future<Output = Result<T, StoreError>>,
) -> Result<T, StoreError> {
    match timeout_awake(timeout, operation).await {
        Some(outcome) => outcome,
        None => Err(ErrorKind::Timeout.because(format_args!(
            "it did not answer within {} (check its load, and the network or disk that leads to \
             it)",
            humantime::format_duration(timeout)
        ))),
    }
}
