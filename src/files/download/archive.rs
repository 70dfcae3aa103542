//! Turns a folder into a tar stream whose length is known before the stream starts.

use std::sync::Arc;
use std::time::SystemTime;

use super::object::{DownloadSource, StoredObject, file_infected};
use super::read_ahead::Segment;
use super::tar_header::{END_OF_ARCHIVE, TarHeader};
use crate::failure::{Failure, Reason};
use crate::files::tree::{Folder, Node};

/// An *implied* folder occurs in a path, as `a` does in `a/b.mov`, but MASV does not list it.
/// Implied folders that lie deeper than this get no entry in the tar. Without the limit, a few very
/// deep paths would make a huge tar. Nothing is lost, because tar creates missing folders when it
/// unpacks.
const MAX_IMPLIED_DEPTH: usize = 8;

/// Describes the tar of one folder.
pub struct Archive {
    folder: Folder,
    length: u64,
}

impl Archive {
    /// Measures the tar of `folder`. Fails if a file in the folder has a virus or an impossible
    /// size.
    pub async fn new(folder: Folder) -> Result<Self, Failure> {
        if let Some(path) = folder.totals().first_infected {
            return Err(file_infected(&path));
        }
        let entries = folder.clone().walk(MAX_IMPLIED_DEPTH);
        // Measuring 100,000 entries on an async thread would hold up other requests.
        let measured = tokio::task::spawn_blocking(move || tar_length(entries)).await;
        // `Ok(None)` means that the length has overflowed, and `Err` that the task did not finish.
        let Ok(Some(length)) = measured else {
            return Err(Reason::UpstreamError
                .because("MASV lists a file of an impossible size. Report this."));
        };
        Ok(Self { folder, length })
    }

    pub fn length(&self) -> u64 {
        self.length
    }

    /// Returns the tar's segments in order. A segment holds either bytes that the proxy makes, such
    /// as a header, or a range of a file in storage.
    ///
    /// The first file's blueprint, its pre-signed request to storage, is fetched from MASV at once.
    /// If MASV forbids the download, the client then gets an error status instead of a truncated
    /// tar.
    pub async fn into_segments(
        self,
        source: Arc<DownloadSource>,
    ) -> Result<impl Iterator<Item = Segment> + Send + use<>, Failure> {
        let mut first_object = None;
        if let Some((path, file)) = self.folder.clone().all_files().next() {
            let wanted_bytes = file.size;
            let object = StoredObject::new(&source, &path, &file, wanted_bytes);
            first_object = Some(Arc::new(object));
        }
        if let Some(object) = &first_object {
            object.blueprint().await?;
        }
        let entries = self.folder.walk(MAX_IMPLIED_DEPTH);
        let segments = entries.flat_map(move |(path, node)| {
            let header = header_for(&path, &node);
            let mut segments = vec![Segment::Literal(header.to_bytes())];
            if let Node::File(file) = &node {
                let wanted_bytes = file.size;
                // The first file reuses the object that already has its blueprint.
                let object = match first_object.take() {
                    Some(object) => object,
                    None => Arc::new(StoredObject::new(&source, &path, file, wanted_bytes)),
                };
                segments.push(Segment::Stored(object, 0..wanted_bytes));
                segments.push(Segment::Literal(header.padding()));
            }
            segments
        });
        Ok(segments.chain([Segment::Literal(END_OF_ARCHIVE)]))
    }
}

/// Returns the length of a tar that holds `entries`, or `None` if the length overflows.
fn tar_length(entries: impl Iterator<Item = (String, Node)>) -> Option<u64> {
    let mut length = END_OF_ARCHIVE.len() as u64;
    for (path, node) in entries {
        let entry_length = header_for(&path, &node).entry_length()?;
        length = length.checked_add(entry_length)?;
    }
    Some(length)
}

/// Returns the tar header for a file or a folder. A header without a size stands for a folder. An
/// entry without a known modification time gets the current time.
fn header_for<'a>(path: &'a str, node: &Node) -> TarHeader<'a> {
    match node {
        Node::Folder => TarHeader {
            path,
            size: None,
            modified: SystemTime::now(),
            kept: None,
        },
        Node::File(file) => TarHeader {
            path,
            size: Some(file.size),
            modified: file.modified.unwrap_or_else(SystemTime::now),
            kept: None,
        },
    }
}
