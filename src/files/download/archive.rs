//! A folder as a tar stream, whose length is known before it starts.

use std::sync::Arc;
use std::time::SystemTime;

use super::object::{DownloadSource, Object, refuse_infected};
use super::read_ahead::Segment;
use super::tar_header::{END_OF_ARCHIVE, TarHeader};
use crate::failure::{Failure, Reason};
use crate::files::tree::{File, Folder, Node};

/// tar creates missing folders by itself. Entries for all of them would let a few deep paths make a huge tar.
const MAX_IMPLIED_DEPTH: usize = 8;

pub struct Archive {
    folder: Folder,
    length: u64,
}

impl Archive {
    pub async fn new(folder: Folder) -> Result<Self, Failure> {
        folder
            .totals()
            .first_infected
            .map_or(Ok(()), |(path, file)| refuse_infected(&path, &file))?;
        let mut entries = folder.clone().walk(MAX_IMPLIED_DEPTH);
        let add =
            |sum: u64, (path, node): (String, Node)| sum.checked_add(entry(&path, &node).length()?);
        // Measuring 100,000 entries would hold up other requests.
        let length =
            tokio::task::spawn_blocking(move || entries.try_fold(END_OF_ARCHIVE.len() as u64, add))
                .await;
        let impossible = || {
            Reason::UpstreamError.because("MASV lists a file of an impossible size. Report this.")
        };
        Ok(Self {
            folder,
            length: length.ok().flatten().ok_or_else(impossible)?,
        })
    }

    pub fn length(&self) -> u64 {
        self.length
    }

    /// Gets the first file's blueprint at once, so that a client that may not download gets an error, not a cut tar.
    pub async fn into_segments(
        self,
        source: Arc<DownloadSource>,
    ) -> Result<impl Iterator<Item = Segment> + Send + use<>, Failure> {
        let object =
            move |path: &str, file: &File| Arc::new(Object::new(&source, path, file, file.size));
        let mut first = self
            .folder
            .clone()
            .all_files()
            .next()
            .map(|(path, file)| object(&path, &file));
        if let Some(first) = &first {
            first.blueprint().await?;
        }
        let segments = self
            .folder
            .walk(MAX_IMPLIED_DEPTH)
            .flat_map(move |(path, node)| {
                let entry = entry(&path, &node);
                let mut segments = vec![Segment::Literal(entry.header())];
                if let Node::File(file) = &node {
                    segments.push(Segment::Stored(
                        first.take().unwrap_or_else(|| object(&path, file)),
                        0..file.size,
                    ));
                    segments.push(Segment::Literal(entry.padding()));
                }
                segments
            });
        Ok(segments.chain([Segment::Literal(END_OF_ARCHIVE)]))
    }
}

fn entry<'a>(path: &'a str, node: &Node) -> TarHeader<'a> {
    let (size, modified) = match node {
        Node::Folder => (None, None),
        Node::File(file) => (Some(file.size), file.modified),
    };
    TarHeader {
        path,
        size,
        modified: modified.unwrap_or_else(SystemTime::now),
    }
}
