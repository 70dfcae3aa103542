//! What an upload has put in its package. It is stored as a log of events, so the cost is in proportion to the parts.
//!
//! The log is a row of numbered segments, each of which is written once. It may lack its last events, which only costs
//! sending something again. A request that takes over seals the log with an empty segment. The request before it then
//! finds its next number taken, so it can add no event that its successor has not read.

#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};

use crate::files::delivery_store::DeliveryStore;
use crate::store::StoreError;

const EVENTS_PER_SEGMENT: usize = 500;
const SEGMENTS_PER_READ: u64 = 256;
/// A caller that can wait asks for no write this soon after the last. The regular writes then serve most such callers.
const MIN_WRITE_GAP: Duration = Duration::from_millis(25);
const SEAL: &str = "[]";

/// Events, each after its path.
type Segment = Vec<(Arc<str>, Event)>;

/// What MASV is told of a file before its bytes. A file with another shape needs a new entry.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Shape {
    pub length: Option<u64>,
    /// In Unix seconds.
    pub modified: Option<i64>,
    pub part_bytes: u64,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Event {
    /// MASV is about to be asked for an entry, whose id may never be learned.
    Adding,
    Added {
        id: String,
        is_folder: bool,
    },
    Started {
        upload_id: String,
        shape: Shape,
    },
    /// The part's index, its XXH64 and its ETag.
    Stored(u64, u64, String),
    /// The part with this index is about to be overwritten.
    Replacing(u64),
    Finalized {
        size: u64,
        xxh64: u64,
    },
    /// The entry is still there, but cannot be continued.
    Spoiled,
    Removed,
}

/// What the journal knows of one file or folder.
#[derive(Clone, Default)]
pub struct StoredFile {
    /// It is `None` until MASV has confirmed the entry.
    pub id: Option<String>,
    pub is_folder: bool,
    pub upload: Option<MultipartUpload>,
    /// The parts that an earlier request has stored, by their index.
    parts: Vec<Option<StoredPart>>,
    pub finalized: Option<Checksum>,
}

#[derive(Clone)]
pub struct MultipartUpload {
    pub id: String,
    pub shape: Shape,
}

#[derive(Clone)]
pub struct StoredPart {
    pub xxh64: u64,
    pub etag: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Checksum {
    pub size: u64,
    pub xxh64: u64,
}

/// A place in the log, as the number of events that this request has noted up to there.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Position(usize);

#[derive(Debug, PartialEq)]
pub enum FlushError {
    Store(StoreError),
    /// Someone else has written the next segment.
    Sealed,
}

impl From<StoreError> for FlushError {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

pub struct Journal {
    deliveries: Arc<DeliveryStore>,
    id: u64,
    files: Mutex<HashMap<Arc<str>, StoredFile>>,
    /// It is `None` in a journal that is not stored.
    backlog: Mutex<Option<Backlog>>,
    /// It is locked during a write, which keeps the events in order.
    tail: tokio::sync::Mutex<Tail>,
    /// When the last write of events began.
    last_write: Mutex<Option<Instant>>,
    pub changed: Notify,
}

#[derive(Default)]
struct Backlog {
    unwritten: Segment,
    written: Position,
}

#[derive(Default)]
struct Tail {
    next_segment: u64,
    /// The number of events in a write whose outcome is not known. Its retry must be the same text to be recognized.
    offered: Option<usize>,
}

impl Journal {
    pub fn stored(deliveries: &Arc<DeliveryStore>, id: u64) -> Self {
        Self {
            backlog: Some(Backlog::default()).into(),
            ..Self::in_memory(deliveries, id)
        }
    }

    pub fn in_memory(deliveries: &Arc<DeliveryStore>, id: u64) -> Self {
        Self {
            deliveries: deliveries.clone(),
            id,
            files: Mutex::default(),
            backlog: Mutex::default(),
            tail: Default::default(),
            last_write: Mutex::default(),
            changed: Notify::new(),
        }
    }

    /// Reads the events that earlier requests have stored.
    pub async fn load(&self) -> Result<(), StoreError> {
        self.read_on(&mut *self.tail.lock().await).await
    }

    /// Reads the log to its end, and makes sure that no earlier request can add to it.
    pub async fn load_and_seal(&self) -> Result<(), StoreError> {
        if self.backlog.lock().is_none() {
            return Ok(());
        }
        let mut tail = self.tail.lock().await;
        loop {
            self.read_on(&mut tail).await?;
            if self.write_segment(tail.next_segment, SEAL).await?.is_none() {
                tail.next_segment += 1;
                return Ok(());
            }
        }
    }

    async fn read_on(&self, tail: &mut Tail) -> Result<(), StoreError> {
        loop {
            let names = self.names(tail.next_segment..tail.next_segment + SEGMENTS_PER_READ);
            for segment in self.deliveries.store.get_many(&names).await? {
                let Some(segment) = segment else {
                    return Ok(());
                };
                let events: Segment = serde_json::from_str(&segment.text).unwrap_or_default();
                for (path, event) in events {
                    self.apply(path, event);
                }
                tail.next_segment += 1;
            }
        }
    }

    /// Notes an event, and returns the position up to which the log must be stored to hold it.
    pub fn note(&self, path: &Arc<str>, event: Event) -> Position {
        if let Some(backlog) = &mut *self.backlog.lock() {
            backlog.unwritten.push((path.clone(), event.clone()));
            self.changed.notify_one();
        }
        // Only a later request needs the parts, and the upload id of a finalized file.
        match event {
            Event::Stored(..) | Event::Replacing(_) => {}
            Event::Finalized { size, xxh64 } => {
                if let Some(file) = self.files.lock().get_mut(path) {
                    *file = StoredFile {
                        id: file.id.take(),
                        finalized: Some(Checksum { size, xxh64 }),
                        ..StoredFile::default()
                    };
                }
            }
            event => self.apply(path.clone(), event),
        }
        self.end()
    }

    /// Returns the position after the last event that was noted.
    pub fn end(&self) -> Position {
        let backlog = self.backlog.lock();
        let end = |backlog: &Backlog| Position(backlog.written.0 + backlog.unwritten.len());
        backlog.as_ref().map(end).unwrap_or_default()
    }

    fn apply(&self, path: Arc<str>, event: Event) {
        let mut files = self.files.lock();
        let file = files.entry(path.clone()).or_default();
        match event {
            Event::Adding => *file = StoredFile::default(),
            Event::Added { id, is_folder } => {
                *file = StoredFile {
                    id: Some(id),
                    is_folder,
                    ..StoredFile::default()
                }
            }
            Event::Started { upload_id, shape } => {
                file.upload = Some(MultipartUpload {
                    id: upload_id,
                    shape,
                })
            }
            Event::Stored(index, xxh64, etag) => {
                file.set_part(index, Some(StoredPart { xxh64, etag }))
            }
            Event::Replacing(index) => file.set_part(index, None),
            Event::Finalized { size, xxh64 } => file.finalized = Some(Checksum { size, xxh64 }),
            Event::Spoiled => {
                *file = StoredFile {
                    id: file.id.take(),
                    ..StoredFile::default()
                }
            }
            Event::Removed => drop(files.remove(&path)),
        }
    }

    /// Stores the events up to `position`, and with them any later ones that fit.
    pub async fn flush_to(&self, position: Position) -> Result<(), FlushError> {
        // A caller whose events are stored already must not wait for a write of later ones.
        if self.is_stored_to(position) {
            return Ok(());
        }
        let mut tail = self.tail.lock().await;
        while let Some((count, text)) = self.next_write(position, tail.offered) {
            tail.offered = Some(count);
            *self.last_write.lock() = Some(Instant::now());
            let found = self.write_segment(tail.next_segment, &text).await?;
            if found.is_some_and(|found| found != text) {
                return Err(FlushError::Sealed);
            }
            tail.offered = None;
            tail.next_segment += 1;
            if let Some(backlog) = &mut *self.backlog.lock() {
                backlog.unwritten.drain(..count);
                backlog.written.0 += count;
            }
        }
        Ok(())
    }

    /// Waits a moment if events have just been written, so that the next write holds many.
    pub async fn let_events_gather(&self) {
        let last_write = *self.last_write.lock();
        if let Some(last_write) = last_write {
            sleep_until(last_write + MIN_WRITE_GAP).await;
        }
    }

    pub fn is_stored_to(&self, position: Position) -> bool {
        let backlog = self.backlog.lock();
        backlog
            .as_ref()
            .is_none_or(|backlog| backlog.written >= position)
    }

    /// Returns the next segment's number of events and its text, unless the log is stored up to `position`.
    fn next_write(&self, position: Position, offered: Option<usize>) -> Option<(usize, String)> {
        let backlog = self.backlog.lock();
        let backlog = backlog
            .as_ref()
            .filter(|backlog| backlog.written < position)?;
        let count = offered.unwrap_or(backlog.unwritten.len().min(EVENTS_PER_SEGMENT));
        let text = serde_json::to_string(&backlog.unwritten[..count]);
        (count > 0).then(|| (count, text.expect("events are plain data")))
    }

    /// Writes a segment unless its number is taken. In that case it returns the text that is there.
    async fn write_segment(&self, number: u64, text: &str) -> Result<Option<String>, StoreError> {
        let name = DeliveryStore::segment_name(self.id, number);
        self.deliveries
            .cell(&name)
            .set_if_absent(text.to_owned())
            .await
    }

    /// Deletes the segment that a flush has found in its way. Only the request that holds the delivery may do so.
    pub async fn unseal(&self) -> Result<(), StoreError> {
        let next = self.tail.lock().await.next_segment;
        self.deliveries
            .store
            .delete(self.names(next..next + 1))
            .await
    }

    /// Deletes the log from the store. The last segments go first, so that an interruption leaves no gap.
    pub async fn delete(&self) -> Result<(), StoreError> {
        let mut tail = self.tail.lock().await;
        self.backlog.lock().take();
        let end = tail.next_segment + u64::from(tail.offered.is_some());
        let mut names = self.names(0..end);
        names.reverse();
        self.deliveries.store.delete(names).await?;
        *tail = Tail::default();
        Ok(())
    }

    fn names(&self, numbers: Range<u64>) -> Vec<String> {
        let name = |number| DeliveryStore::segment_name(self.id, number);
        numbers.map(name).collect()
    }

    /// Returns the number of files and folders.
    pub fn count(&self) -> usize {
        self.files.lock().len()
    }

    pub fn knows(&self, path: &str) -> bool {
        self.files.lock().contains_key(path)
    }

    pub fn get(&self, path: &str) -> Option<StoredFile> {
        self.files.lock().get(path).cloned()
    }

    /// Returns the first value that `choose` gives for a file.
    pub fn find<T>(&self, choose: impl FnMut(&StoredFile) -> Option<T>) -> Option<T> {
        self.files.lock().values().find_map(choose)
    }

    /// Returns each value that `choose` gives for a path and its file.
    pub fn select<T>(&self, mut choose: impl FnMut(&Arc<str>, &StoredFile) -> Option<T>) -> Vec<T> {
        let files = self.files.lock();
        files
            .iter()
            .filter_map(|(path, file)| choose(path, file))
            .collect()
    }
}

impl StoredFile {
    pub fn part(&self, index: u64) -> Option<&StoredPart> {
        self.parts.get(index as usize)?.as_ref()
    }

    fn set_part(&mut self, index: u64, part: Option<StoredPart>) {
        let index = index as usize;
        if self.parts.is_empty() {
            // Most files have one part.
            self.parts.reserve_exact(1);
        }
        self.parts.resize(self.parts.len().max(index + 1), None);
        self.parts[index] = part;
    }
}
