//! Defines the journal's events, and the state of one file that those events add up to.

use serde::{Deserialize, Serialize};

/// Holds the properties of a file that are fixed before its bytes are sent. A file whose shape has
/// changed needs a new entry.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Shape {
    /// Holds the file's size in bytes, or `None` if the size is not known in advance.
    pub length: Option<u64>,
    /// Holds the modification time in Unix seconds.
    pub modified: Option<i64>,
    /// Holds the size of the parts into which the file is cut.
    pub part_bytes: u64,
}

/// Describes one step in the upload of a file or folder.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Event {
    /// The proxy is about to ask MASV for an entry. If the reply is lost, the entry's id stays
    /// unknown.
    Adding,
    /// MASV has confirmed the entry.
    Added { id: String, is_folder: bool },
    /// Storage has started the file's multipart upload.
    Started { upload_id: String, shape: Shape },
    /// Storage has accepted a part. The fields are the part's index, its XXH64 and its ETag.
    Stored(u64, u64, String),
    /// The part with this index is about to be overwritten.
    Replacing(u64),
    /// MASV has finalized the file.
    Finalized {
        size: u64,
        xxh64: u64,
        /// Holds the path as the client gave it, if the path had to be repaired.
        #[serde(skip_serializing_if = "Option::is_none")]
        renamed_from: Option<Box<str>>,
    },
    /// The entry may still exist at MASV, but no request may continue or rely on it. The entry can
    /// only be removed.
    Spoiled,
    /// The delivery has no entry at this path any more.
    Removed,
}

/// Holds what the journal knows of one file or folder.
#[derive(Clone, Default)]
pub struct StoredFile {
    /// Holds the entry's id, and is `None` until MASV has confirmed the entry.
    pub id: Option<String>,
    pub is_folder: bool,
    /// Describes the file's multipart upload, once storage has started it.
    pub upload: Option<MultipartUpload>,
    /// Holds the parts that an earlier request has sent to storage, by their index. A part that is
    /// missing is `None`.
    parts: Vec<Option<StoredPart>>,
    /// Holds the file's checksum once the file is finalized.
    pub finalized: Option<Checksum>,
    /// Holds the path as the client gave it, if a finalized file's path had to be repaired.
    pub renamed_from: Option<Box<str>>,
    /// Counts the file's bytes that storage has.
    pub(super) stored_bytes: u64,
}

/// Identifies a multipart upload at storage, and says for which shape of file it was started.
#[derive(Clone)]
pub struct MultipartUpload {
    pub id: String,
    pub shape: Shape,
}

/// Describes a part that storage has accepted.
#[derive(Clone)]
pub struct StoredPart {
    /// Holds the proxy's hash of the part, which shows whether a later request has the same bytes.
    pub xxh64: u64,
    pub etag: String,
}

/// Identifies a file's content by its size and its XXH64 hash.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Checksum {
    pub size: u64,
    pub xxh64: u64,
}

/// Says how much of an event is kept in memory.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Detail {
    /// Everything is kept. An event of an earlier request needs this, so that its file can be
    /// continued.
    Full,
    /// Parts are only counted, and a finalized file keeps only its id and its checksum. That is
    /// enough for this request's own events, and saves memory.
    Brief,
}

impl StoredFile {
    pub fn part(&self, index: u64) -> Option<&StoredPart> {
        self.parts.get(index as usize)?.as_ref()
    }

    /// Updates the file with an event.
    pub(super) fn apply(&mut self, event: Event, detail: Detail) {
        match event {
            Event::Adding | Event::Removed => *self = Self::default(),
            Event::Added { id, is_folder } => {
                *self = Self {
                    id: Some(id),
                    is_folder,
                    ..Self::default()
                }
            }
            Event::Started { upload_id, shape } => {
                self.upload = Some(MultipartUpload {
                    id: upload_id,
                    shape,
                })
            }
            Event::Stored(index, xxh64, etag) => {
                if self.part(index).is_none() {
                    self.stored_bytes += self.part_length(index);
                }
                if detail == Detail::Full {
                    self.set_part(index, Some(StoredPart { xxh64, etag }));
                }
            }
            Event::Replacing(index) => {
                if self.part(index).is_some() {
                    self.stored_bytes = self.stored_bytes.saturating_sub(self.part_length(index));
                    self.set_part(index, None);
                }
            }
            Event::Finalized {
                size,
                xxh64,
                renamed_from,
            } => {
                self.finalized = Some(Checksum { size, xxh64 });
                self.stored_bytes = size;
                if detail == Detail::Full {
                    self.renamed_from = renamed_from;
                } else {
                    self.upload = None;
                    self.parts = Vec::new();
                }
            }
            Event::Spoiled => {
                *self = Self {
                    id: self.id.take(),
                    ..Self::default()
                }
            }
        }
    }

    /// Returns the length of the part at `index`. In a file of unknown length, every part counts as
    /// full.
    fn part_length(&self, index: u64) -> u64 {
        let Some(MultipartUpload { shape, .. }) = &self.upload else {
            return 0;
        };
        let file_length = shape.length.unwrap_or(u64::MAX);
        let bytes_left = file_length.saturating_sub(index * shape.part_bytes);
        bytes_left.min(shape.part_bytes)
    }

    fn set_part(&mut self, index: u64, part: Option<StoredPart>) {
        let index = index as usize;
        if self.parts.is_empty() {
            // Most files have one part, and a `Vec` would otherwise reserve room for several.
            self.parts.reserve_exact(1);
        }
        if self.parts.len() <= index {
            self.parts.resize(index + 1, None);
        }
        self.parts[index] = part;
    }
}
