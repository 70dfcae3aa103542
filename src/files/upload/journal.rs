//! What an upload has put in its package. It is stored as a log of events, so the cost is in proportion to the parts.
//!
//! The log may lack its last events. That only costs sending something again.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use super::records::Records;
use crate::store::StoreError;

const EVENTS_PER_SEGMENT: usize = 500;
const SEGMENTS_PER_READ: u64 = 256;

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

#[derive(Clone, Default)]
pub struct Known {
    pub id: Option<String>,
    pub is_folder: bool,
    pub upload: Option<(String, Shape)>,
    /// The XXH64 and the ETag of each part that an earlier call stored, by its index.
    pub parts: Vec<Option<(u64, String)>>,
    /// The size and the XXH64.
    pub finalized: Option<(u64, u64)>,
}

pub struct Journal {
    records: Arc<Records>,
    name: String,
    files: Mutex<HashMap<Arc<str>, Known>>,
    /// `None` in a journal that is not stored.
    unwritten: Mutex<Option<Segment>>,
    /// The number of the next segment. It is held during a write, which keeps the events in order.
    next_segment: tokio::sync::Mutex<u64>,
    pub changed: Notify,
}

impl Journal {
    pub fn new(records: Arc<Records>, id: u64, is_stored: bool) -> Self {
        let (name, unwritten) = (records.journal_name(id), is_stored.then(Vec::new).into());
        Self {
            records,
            name,
            files: Mutex::default(),
            unwritten,
            next_segment: 0.into(),
            changed: Notify::new(),
        }
    }

    pub async fn load(&self) -> Result<(), StoreError> {
        let mut next = self.next_segment.lock().await;
        loop {
            for segment in self
                .records
                .store
                .get_many(&self.keys(*next..*next + SEGMENTS_PER_READ))
                .await?
            {
                let Some(segment) = segment else {
                    return Ok(());
                };
                let events: Segment = serde_json::from_str(&segment.text).unwrap_or_default();
                events
                    .into_iter()
                    .for_each(|(path, event)| self.apply(path, event));
                *next += 1;
            }
        }
    }

    pub fn note(&self, path: &Arc<str>, event: Event) {
        if let Some(unwritten) = &mut *self.unwritten.lock() {
            unwritten.push((path.clone(), event.clone()));
            self.changed.notify_one();
        }
        // Only a later call needs the parts, and the upload id of a finalized file.
        match event {
            Event::Stored(..) | Event::Replacing(_) => {}
            Event::Finalized { size, xxh64 } => {
                if let Some(known) = self.files.lock().get_mut(path) {
                    *known = Known {
                        id: known.id.take(),
                        finalized: Some((size, xxh64)),
                        ..Known::default()
                    };
                }
            }
            event => self.apply(path.clone(), event),
        }
    }

    fn apply(&self, path: Arc<str>, event: Event) {
        let mut files = self.files.lock();
        let known = files.entry(path.clone()).or_default();
        match event {
            Event::Adding => *known = Known::default(),
            Event::Added { id, is_folder } => {
                *known = Known {
                    id: Some(id),
                    is_folder,
                    ..Known::default()
                }
            }
            Event::Started { upload_id, shape } => known.upload = Some((upload_id, shape)),
            Event::Stored(index, xxh64, etag) => known.set_part(index, Some((xxh64, etag))),
            Event::Replacing(index) => known.set_part(index, None),
            Event::Finalized { size, xxh64 } => known.finalized = Some((size, xxh64)),
            Event::Spoiled => {
                *known = Known {
                    id: known.id.take(),
                    ..Known::default()
                }
            }
            Event::Removed => drop(files.remove(&path)),
        }
    }

    pub async fn flush(&self) -> Result<(), StoreError> {
        let mut next = self.next_segment.lock().await;
        let mut left = self.unwritten.lock().as_ref().map_or(0, Vec::len);
        while let count @ 1.. = left.min(EVENTS_PER_SEGMENT) {
            let text = serde_json::to_string(
                &self
                    .unwritten
                    .lock()
                    .as_deref()
                    .map(|events| &events[..count]),
            );
            let text = text.expect("events are plain data");
            // A segment is never overwritten, in case the call that this one took over from is still writing.
            let segment = |number: u64| self.records.cell(&format!("{}{number}", self.name));
            while segment(*next).set_if_absent(text.clone()).await?.is_some() {
                *next += 1;
            }
            self.unwritten
                .lock()
                .iter_mut()
                .for_each(|events| drop(events.drain(..count)));
            (*next, left) = (*next + 1, left - count);
        }
        Ok(())
    }

    /// From the store. The last segments go first, so that an interruption leaves no gap.
    pub async fn delete(&self) -> Result<(), StoreError> {
        let mut count = self.next_segment.lock().await;
        self.unwritten.lock().take();
        while *count > 0 {
            let first = count.saturating_sub(SEGMENTS_PER_READ);
            let mut keys = self.keys(first..*count);
            keys.reverse();
            self.records.store.delete(keys).await?;
            *count = first;
        }
        Ok(())
    }

    fn keys(&self, numbers: std::ops::Range<u64>) -> Vec<String> {
        numbers
            .map(|number| format!("{}{number}", self.name))
            .collect()
    }

    pub fn knows(&self, path: &str) -> bool {
        self.files.lock().contains_key(path)
    }

    pub fn get(&self, path: &str) -> Option<Known> {
        self.files.lock().get(path).cloned()
    }

    pub fn select<T>(&self, mut choose: impl FnMut(&Arc<str>, &Known) -> Option<T>) -> Vec<T> {
        self.files
            .lock()
            .iter()
            .filter_map(|(path, known)| choose(path, known))
            .collect()
    }
}

impl Known {
    pub fn part(&self, index: u64) -> Option<&(u64, String)> {
        self.parts.get(index as usize)?.as_ref()
    }

    fn set_part(&mut self, index: u64, part: Option<(u64, String)>) {
        let index = index as usize;
        if self.parts.is_empty() {
            // Most files have one part.
            self.parts.reserve_exact(1);
        }
        self.parts.resize(self.parts.len().max(index + 1), None);
        self.parts[index] = part;
    }
}
