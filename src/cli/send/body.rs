//! Streams the selected files as a tar, which a blocking thread writes.
//!
//! The same files always give the same bytes, so that the proxy can continue an interrupted upload.

use std::fs::File;
use std::io::{self, Read};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use indicatif::ProgressBar;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};
use xxhash_rust::xxh64::Xxh64;

use super::walk::TarEntry;
use crate::files::{END_OF_ARCHIVE, TarHeader};

/// Sets the size of the pieces that the writer passes to the request's body.
const PIECE_BYTES: usize = 256 << 10;
const MAX_QUEUED_PIECES: usize = 8;
/// Sets how many bytes of the body count as one step of progress. Fewer bytes do not prove that the
/// proxy is receiving the body, because they may just be waiting in buffers on the way.
pub const PROGRESS_STEP: u64 = 16 << 20;

/// Returns the length of the tar in bytes.
pub fn length(entries: &[TarEntry]) -> u64 {
    // An entry has no length only if its length overflows a `u64`.
    let entry_bytes: u64 = entries
        .iter()
        .filter_map(|entry| header(entry).entry_length())
        .sum();
    entry_bytes + END_OF_ARCHIVE.len() as u64
}

fn header(entry: &TarEntry) -> TarHeader<'_> {
    TarHeader {
        path: &entry.name,
        size: entry.size,
        modified: entry.modified,
        kept: None,
    }
}

/// Starts writing the tar. Returns the request's body, and a handle for the writer's outcome.
///
/// `progress` is advanced by each piece that the writer has queued for the body.
pub fn start(entries: Arc<[TarEntry]>, progress: ProgressBar) -> (reqwest::Body, WriterHandle) {
    let (sender, mut receiver) = mpsc::channel(MAX_QUEUED_PIECES);
    let stop = CancellationToken::new();
    let writer = TarWriter {
        pieces: sender,
        buffer: Vec::with_capacity(PIECE_BYTES),
        stop: stop.clone(),
        progress,
    };
    let task = tokio::task::spawn_blocking(move || writer.write_tar(&entries));
    // The stream never yields an error. If the writer fails, the body just ends short of its
    // `Content-Length`, which breaks the connection. `WriterHandle::finish` then gives the cause.
    let pieces = stream::poll_fn(move |cx| receiver.poll_recv(cx));
    let body = reqwest::Body::wrap_stream(pieces.map(io::Result::Ok));
    let handle = WriterHandle {
        task,
        stop_on_drop: stop.drop_guard(),
    };
    (body, handle)
}

/// Controls the thread that writes the tar. Dropping the handle stops that thread.
pub struct WriterHandle {
    task: JoinHandle<Result<Vec<u64>, String>>,
    stop_on_drop: DropGuard,
}

impl WriterHandle {
    /// Stops the writer, and returns the hash of each file that it has read whole. The error says
    /// why a file could not be read.
    pub async fn finish(self) -> Result<Vec<u64>, String> {
        drop(self.stop_on_drop);
        self.task.await.map_err(|error| error.to_string())?
    }
}

/// Says why the writer stopped before the end of the tar.
enum WriteError {
    /// The request has ended, so nobody reads the body any more.
    NobodyReads,
    /// A file has changed or gone since it was selected.
    Changed,
    Unreadable(io::Error),
}

impl From<io::Error> for WriteError {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::NotFound {
            Self::Changed
        } else {
            Self::Unreadable(error)
        }
    }
}

/// Reads the files, and sends the tar to the request's body piece by piece.
struct TarWriter {
    pieces: mpsc::Sender<Bytes>,
    buffer: Vec<u8>,
    stop: CancellationToken,
    progress: ProgressBar,
}

impl TarWriter {
    /// Writes the whole tar, and returns the hash of each file that it has read whole.
    fn write_tar(mut self, entries: &[TarEntry]) -> Result<Vec<u64>, String> {
        let mut hashes = Vec::new();
        for entry in entries {
            let location = &entry.location;
            match self.write_entry(entry) {
                Ok(Some(hash)) => hashes.push(hash),
                // A folder has no hash.
                Ok(None) => {}
                // The request has ended early, and its own outcome tells the user why.
                Err(WriteError::NobodyReads) => return Ok(hashes),
                Err(WriteError::Changed) => {
                    return Err(format!(
                        "{location:?} changed while it was sent, so nothing was delivered. Send \
                         it when it is finished."
                    ));
                }
                Err(WriteError::Unreadable(error)) => {
                    return Err(format!(
                        "{location:?} cannot be read: {error}. Run the same command again to \
                         continue."
                    ));
                }
            }
        }
        self.buffer.extend_from_slice(&END_OF_ARCHIVE);
        // The flush fails only with `NobodyReads`, which is no error here either.
        let _ = self.flush();
        Ok(hashes)
    }

    /// Writes one entry. Returns the hash of a file, or `None` for a folder.
    fn write_entry(&mut self, entry: &TarEntry) -> Result<Option<u64>, WriteError> {
        let header = header(entry);
        self.buffer.extend_from_slice(&header.to_bytes());
        let Some(size) = entry.size else {
            return Ok(None);
        };
        let mut file = File::open(&entry.location)?.take(size);
        // `location` had no symbolic link in it when the file was selected. If a link has since
        // replaced the file or a folder above it, any other file could have been opened.
        if entry.location.canonicalize()? != entry.location {
            return Err(WriteError::Changed);
        }
        let mut hash = Xxh64::new(0);
        loop {
            if self.buffer.len() >= PIECE_BYTES {
                self.flush()?;
            }
            let start = self.buffer.len();
            let free_bytes = (PIECE_BYTES - start) as u64;
            let bytes_read = file
                .by_ref()
                .take(free_bytes)
                .read_to_end(&mut self.buffer)?;
            if bytes_read == 0 {
                break;
            }
            hash.update(&self.buffer[start..]);
        }
        let metadata = file.get_ref().metadata()?;
        // `limit` is how many of the `size` bytes have not been read.
        let ended_early = file.limit() > 0;
        if ended_early || metadata.len() != size || metadata.modified()? != entry.modified {
            return Err(WriteError::Changed);
        }
        self.buffer.extend_from_slice(&header.padding());
        Ok(Some(hash.digest()))
    }

    /// Sends the buffer to the body as one piece, and blocks while the queue is full.
    fn flush(&mut self) -> Result<(), WriteError> {
        let piece = std::mem::replace(&mut self.buffer, Vec::with_capacity(PIECE_BYTES));
        let length = piece.len() as u64;
        let sending = self
            .stop
            .run_until_cancelled(self.pieces.send(piece.into()));
        let Some(Ok(())) = tokio::runtime::Handle::current().block_on(sending) else {
            // The writer has been stopped, or the body has been dropped.
            return Err(WriteError::NobodyReads);
        };
        self.progress.inc(length);
        Ok(())
    }
}
