//! Records what an upload has put in its package, so that a later request can continue the upload
//! or clean it up.
//!
//! An *entry* is MASV's object for one file or folder of the package. To *note* an event is to
//! record it in memory, and to *flush* is to write the noted events to the store.
//!
//! The journal is stored as a log of events, so each write holds only what is new, and the total
//! cost is proportional to the number of parts. The log is a sequence of numbered *segments*, each
//! of which is written once. After a crash the log may lack its last events, which only means that
//! some data is sent again.
//!
//! A *successor* is a request that takes over a delivery. The successor *seals* the log by writing
//! an empty segment. The previous request then finds that its next segment number is taken, so it
//! cannot add an event that its successor has not read.

mod stored_file;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};

use crate::files::dates;
use crate::files::delivery_store::DeliveryStore;
use crate::files::upload::body::ReadFile;
use crate::store::StoreError;
use stored_file::Detail;
pub use stored_file::{Checksum, Event, Shape, StoredFile};

/// Limits the number of events in one segment.
const EVENTS_PER_SEGMENT: usize = 500;
const SEGMENTS_PER_READ: u64 = 256;
/// Sets how long [`Journal::let_events_gather`] waits after the last write began.
const MIN_WRITE_GAP: Duration = Duration::from_millis(25);
/// Holds the text of the empty segment that seals a log.
const SEAL: &str = "[]";

/// Lists events, each paired with the path of its file or folder.
type Segment = Vec<(Arc<str>, Event)>;

/// Marks a place in the log, as the number of events that this request has noted up to that place.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Position(usize);

impl Position {
    /// Marks the place before this request's first event. The log always counts as stored up to
    /// here, so waiting for this position waits for no event.
    pub const START: Self = Self(0);
}

#[derive(Debug, PartialEq)]
pub enum FlushError {
    Store(StoreError),
    /// The next segment exists already, usually because a successor has sealed the log.
    Sealed,
}

impl From<StoreError> for FlushError {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

/// Holds the state of each file of a delivery, and writes each event that changes a state to the
/// store.
pub struct Journal {
    deliveries: Arc<DeliveryStore>,
    id: u64,
    files: Mutex<HashMap<Arc<str>, StoredFile>>,
    /// Holds the sum of all files' `stored_bytes`. It changes only while `files` is locked.
    stored_bytes: AtomicU64,
    /// Queues the events for the store, and is `None` in a journal that is kept only in memory.
    backlog: Mutex<Option<Backlog>>,
    /// Tracks the end of the stored log. The lock is held during a write, which keeps the events in
    /// order.
    tail: tokio::sync::Mutex<Tail>,
    /// Holds the time at which the last write of events began.
    last_write: Mutex<Option<Instant>>,
    /// Wakes the task that writes the journal when there is a new event.
    pub changed: Notify,
}

/// Holds the events that this request has noted but not yet stored.
#[derive(Default)]
struct Backlog {
    unwritten: Segment,
    /// Marks how far this request's events have been stored.
    written: Position,
}

/// Says where the next write to the stored log goes.
#[derive(Default)]
struct Tail {
    next_segment: u64,
    /// Counts the events of the last write, while that write's outcome is not known. A retry must
    /// write exactly those events. The segment may exist already, and any difference in its text
    /// would be mistaken for a seal.
    events_in_doubt: Option<usize>,
}

impl Journal {
    /// Returns a journal whose events are written to the store.
    pub fn stored(deliveries: &Arc<DeliveryStore>, id: u64) -> Self {
        Self {
            backlog: Some(Backlog::default()).into(),
            ..Self::in_memory(deliveries, id)
        }
    }

    /// Returns a journal that writes nothing to the store.
    pub fn in_memory(deliveries: &Arc<DeliveryStore>, id: u64) -> Self {
        Self {
            deliveries: deliveries.clone(),
            id,
            files: Mutex::default(),
            stored_bytes: AtomicU64::new(0),
            backlog: Mutex::default(),
            tail: Default::default(),
            last_write: Mutex::default(),
            changed: Notify::new(),
        }
    }

    /// Reads the events that earlier requests have stored.
    pub async fn load(&self) -> Result<(), StoreError> {
        self.read_to_end(&mut *self.tail.lock().await).await
    }

    /// Reads the log to its end, and makes sure that no earlier request can add to it.
    pub async fn load_and_seal(&self) -> Result<(), StoreError> {
        // A journal that is kept only in memory has no stored log to read or seal.
        if self.backlog.lock().is_none() {
            return Ok(());
        }
        let mut tail = self.tail.lock().await;
        loop {
            self.read_to_end(&mut tail).await?;
            let existing = self
                .write_segment_if_absent(tail.next_segment, SEAL)
                .await?;
            if existing.is_none() {
                tail.next_segment += 1;
                return Ok(());
            }
            // An earlier request has just written that segment, so the next round reads it too.
        }
    }

    /// Reads and applies the segments from `tail` to the end of the log.
    async fn read_to_end(&self, tail: &mut Tail) -> Result<(), StoreError> {
        loop {
            let names =
                self.segment_names(tail.next_segment..tail.next_segment + SEGMENTS_PER_READ);
            for segment in self.deliveries.store.get_many(&names).await? {
                let Some(segment) = segment else {
                    return Ok(());
                };
                // A segment that cannot be parsed counts as empty, so that the rest can still be
                // read.
                let events: Segment = serde_json::from_str(&segment.text).unwrap_or_default();
                for (path, event) in events {
                    self.apply(&path, event, Detail::Full);
                }
                tail.next_segment += 1;
            }
        }
    }

    /// Records an event in memory, and returns the position to which the log must be flushed to
    /// store the event.
    pub fn note(&self, path: &Arc<str>, event: Event) -> Position {
        if let Some(backlog) = &mut *self.backlog.lock() {
            backlog.unwritten.push((path.clone(), event.clone()));
            self.changed.notify_one();
        }
        self.apply(path, event, Detail::Brief);
        self.end()
    }

    /// Returns the position after the last event that was noted.
    pub fn end(&self) -> Position {
        match &*self.backlog.lock() {
            Some(backlog) => Position(backlog.written.0 + backlog.unwritten.len()),
            None => Position::START,
        }
    }

    /// Updates the state of the file at `path` with an event.
    fn apply(&self, path: &Arc<str>, event: Event, detail: Detail) {
        let mut files = self.files.lock();
        let is_removal = matches!(event, Event::Removed);
        let file = files.entry(path.clone()).or_default();
        let bytes_before = file.stored_bytes;
        file.apply(event, detail);
        let total = self.stored_bytes() - bytes_before + file.stored_bytes;
        self.stored_bytes.store(total, Relaxed);
        if is_removal {
            files.remove(path);
        }
    }

    /// Returns how many bytes of all files storage has.
    pub fn stored_bytes(&self) -> u64 {
        self.stored_bytes.load(Relaxed)
    }

    /// Returns whether the journal has a finalized file with the path, size, checksum and date of
    /// `file`. Returns `None` if the journal has no finalized file at that path.
    pub fn has_same_file(&self, file: &ReadFile) -> Option<bool> {
        let stored = self.get(&file.header.path)?;
        let checksum = stored.finalized?;
        let stored_date = stored.upload?.shape.modified;
        let has_same_date = stored_date == file.header.modified.map(dates::seconds);
        Some(checksum.size == file.size && checksum.xxh64 == file.xxh64 && has_same_date)
    }

    /// Stores the events up to `position`. The last segment that is written also takes any later
    /// events that fit in it.
    pub async fn flush_to(&self, position: Position) -> Result<(), FlushError> {
        // This check comes before the lock, so that a caller whose events are stored already does
        // not wait for another caller's write.
        if self.is_stored_to(position) {
            return Ok(());
        }
        let mut tail = self.tail.lock().await;
        while let Some((count, text)) = self.next_segment_to_write(position, tail.events_in_doubt) {
            // The count stays set if the write fails or is cancelled.
            tail.events_in_doubt = Some(count);
            *self.last_write.lock() = Some(Instant::now());
            let existing = self
                .write_segment_if_absent(tail.next_segment, &text)
                .await?;
            // An existing segment with the same text comes from an earlier try whose reply was
            // lost, and counts as a success. Any other text was written by another request.
            if existing.is_some_and(|existing| existing != text) {
                return Err(FlushError::Sealed);
            }
            tail.events_in_doubt = None;
            tail.next_segment += 1;
            if let Some(backlog) = &mut *self.backlog.lock() {
                backlog.unwritten.drain(..count);
                backlog.written.0 += count;
            }
        }
        Ok(())
    }

    /// Waits a moment if events have just been written, so that the next write holds many events.
    /// The lease's background task usually makes that write meanwhile, which spares the caller a
    /// flush.
    pub async fn let_events_gather(&self) {
        let last_write = *self.last_write.lock();
        if let Some(last_write) = last_write {
            sleep_until(last_write + MIN_WRITE_GAP).await;
        }
    }

    /// Returns whether the events up to `position` are stored. A journal that is kept only in
    /// memory always returns `true`.
    pub fn is_stored_to(&self, position: Position) -> bool {
        let backlog = self.backlog.lock();
        backlog
            .as_ref()
            .is_none_or(|backlog| backlog.written >= position)
    }

    /// Returns the number of events in the next segment and the segment's text, or `None` if there
    /// is nothing to write up to `position`. If `events_in_doubt` is set, the segment has exactly
    /// that many events.
    fn next_segment_to_write(
        &self,
        position: Position,
        events_in_doubt: Option<usize>,
    ) -> Option<(usize, String)> {
        let backlog = self.backlog.lock();
        let backlog = backlog.as_ref()?;
        if backlog.written >= position {
            return None;
        }
        let count = events_in_doubt.unwrap_or(backlog.unwritten.len().min(EVENTS_PER_SEGMENT));
        // A segment with no events is not written, because it would be a seal.
        if count == 0 {
            return None;
        }
        let text =
            serde_json::to_string(&backlog.unwritten[..count]).expect("events are plain data");
        Some((count, text))
    }

    /// Writes a segment and returns `None`. If the segment exists already, returns its text and
    /// writes nothing.
    async fn write_segment_if_absent(
        &self,
        number: u64,
        text: &str,
    ) -> Result<Option<String>, StoreError> {
        let name = DeliveryStore::segment_name(self.id, number);
        self.deliveries
            .cell(&name)
            .set_if_absent(text.to_owned())
            .await
    }

    /// Deletes the segment that made a flush fail with `FlushError::Sealed`. The caller must first
    /// confirm that it still holds the delivery's lease. The segment is then no successor's seal,
    /// but a leftover from before the store lost data.
    pub async fn unseal(&self) -> Result<(), StoreError> {
        let next = self.tail.lock().await.next_segment;
        self.deliveries
            .store
            .delete(self.segment_names(next..next + 1))
            .await
    }

    /// Deletes the log from the store, after which the journal is kept only in memory.
    ///
    /// The last segments go first. Reading stops at the first missing segment, so a gap left by an
    /// interrupted deletion would hide the later segments from the next clean-up.
    pub async fn delete(&self) -> Result<(), StoreError> {
        let mut tail = self.tail.lock().await;
        *self.backlog.lock() = None;
        let mut end = tail.next_segment;
        if tail.events_in_doubt.is_some() {
            // A write whose outcome is not known may have created one more segment.
            end += 1;
        }
        let mut names = self.segment_names(0..end);
        names.reverse();
        self.deliveries.store.delete(names).await?;
        *tail = Tail::default();
        Ok(())
    }

    /// Returns the names that the segments with these numbers have in the store.
    fn segment_names(&self, numbers: Range<u64>) -> Vec<String> {
        let name = |number| DeliveryStore::segment_name(self.id, number);
        numbers.map(name).collect()
    }

    /// Returns the number of files and folders.
    pub fn count(&self) -> usize {
        self.files.lock().len()
    }

    /// Returns whether the journal has a file or folder at `path`.
    pub fn knows(&self, path: &str) -> bool {
        self.files.lock().contains_key(path)
    }

    pub fn get(&self, path: &str) -> Option<StoredFile> {
        self.files.lock().get(path).cloned()
    }

    /// Calls `choose` on the files in any order, and returns the first result that is not `None`.
    pub fn find<T>(&self, choose: impl FnMut(&StoredFile) -> Option<T>) -> Option<T> {
        self.files.lock().values().find_map(choose)
    }

    /// Calls `choose` on each path and its file, and returns all results that are not `None`.
    pub fn select<T>(&self, mut choose: impl FnMut(&Arc<str>, &StoredFile) -> Option<T>) -> Vec<T> {
        let files = self.files.lock();
        files
            .iter()
            .filter_map(|(path, file)| choose(path, file))
            .collect()
    }
}
