//! Streams a tar as the body of an upload.

use std::io;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::error::SendError;
use super::selection::{FileHash, FoundFile, PIECE_BYTES};
use crate::files::{END_OF_ARCHIVE, KeptFile, TarHeader};

const MAX_QUEUED_PIECES: usize = 8;
/// Sets how often a byte is sent while the end of the tar is held back.
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_millis(500);

/// Describes one entry of the tar.
pub enum BodyEntry<'a> {
    /// The file is read, and sent with its data.
    Data(&'a FoundFile),
    /// The delivery has finished the file, so the entry only names it.
    Kept {
        name: &'a str,
        modified: SystemTime,
        file: KeptFile,
    },
    EmptyFolder {
        name: &'a str,
        modified: SystemTime,
    },
}

impl BodyEntry<'_> {
    fn header(&self) -> TarHeader<'_> {
        match *self {
            Self::Data(file) => TarHeader {
                path: &file.name,
                size: Some(file.stamp.size),
                modified: file.stamp.modified.in_package(),
                kept: None,
            },
            Self::Kept {
                name,
                modified,
                file,
            } => TarHeader {
                path: name,
                size: Some(0),
                modified,
                kept: Some(file),
            },
            Self::EmptyFolder { name, modified } => TarHeader {
                path: name,
                size: None,
                modified,
                kept: None,
            },
        }
    }
}

/// Returns the length of the tar that has these entries.
pub fn length(entries: &[BodyEntry]) -> u64 {
    // An entry has no length only if its length overflows a `u64`.
    let entry_bytes: u64 = entries
        .iter()
        .filter_map(|entry| entry.header().entry_length())
        .sum();
    entry_bytes + END_OF_ARCHIVE.len() as u64
}

/// Writes a tar into a request's body.
///
/// If the writer is dropped early, the body ends short of its `Content-Length`. That breaks the
/// connection, and the proxy delivers nothing.
pub struct TarWriter {
    pieces: mpsc::Sender<Bytes>,
    buffer: Vec<u8>,
}

impl TarWriter {
    /// Returns a writer, and the body that yields what is written.
    pub fn new() -> (Self, reqwest::Body) {
        let (pieces, mut receiver) = mpsc::channel(MAX_QUEUED_PIECES);
        let received = stream::poll_fn(move |cx| receiver.poll_recv(cx));
        let writer = Self {
            pieces,
            buffer: Vec::with_capacity(PIECE_BYTES),
        };
        (
            writer,
            reqwest::Body::wrap_stream(received.map(io::Result::Ok)),
        )
    }

    /// Writes one entry, and returns the file's hash if the file was read. `on_piece` is called
    /// before each piece is passed on.
    ///
    /// The file's last bytes stay in the buffer until the next call. So the proxy cannot finish a
    /// file that has changed, or whose hash the caller has not noted.
    pub async fn write(
        &mut self,
        entry: &BodyEntry<'_>,
        mut on_piece: impl FnMut() -> Result<(), SendError>,
    ) -> Result<Option<FileHash>, SendError> {
        if self.buffer.len() >= PIECE_BYTES {
            on_piece()?;
            self.flush().await;
        }
        let header = entry.header();
        self.buffer.extend_from_slice(&header.to_bytes());
        let BodyEntry::Data(file) = entry else {
            return Ok(None);
        };
        let mut reader = file.open()?;
        while !reader.is_at_end() {
            if self.buffer.len() >= PIECE_BYTES {
                on_piece()?;
                self.flush().await;
            }
            let free_bytes = PIECE_BYTES - self.buffer.len();
            if reader.read_into(&mut self.buffer, free_bytes)? == 0 {
                break;
            }
        }
        self.buffer.extend_from_slice(&header.padding());
        reader.finish().map(Some)
    }

    /// Passes the buffer on as one piece, and waits while the queue is full.
    async fn flush(&mut self) {
        let piece = std::mem::replace(&mut self.buffer, Vec::with_capacity(PIECE_BYTES));
        if self.pieces.send(piece.into()).await.is_err() {
            // The request has ended. Its outcome tells the caller why, and the caller then drops
            // this future.
            std::future::pending::<()>().await;
        }
    }

    /// Passes on all entries, and holds back the end of the tar.
    pub async fn hold_end(mut self) -> HeldEnd {
        self.flush().await;
        let stop = CancellationToken::new();
        let keep_alive = tokio::spawn(keep_alive(self.pieces.clone(), stop.clone()));
        HeldEnd {
            pieces: self.pieces,
            keep_alive,
            stop_on_drop: stop.drop_guard(),
        }
    }
}

/// Stands for the end of a tar, without which the proxy delivers nothing.
pub struct HeldEnd {
    pieces: mpsc::Sender<Bytes>,
    /// Yields how many of the end's bytes have been sent.
    keep_alive: JoinHandle<usize>,
    stop_on_drop: DropGuard,
}

impl HeldEnd {
    /// Sends the rest of the tar.
    pub async fn release(self) {
        drop(self.stop_on_drop);
        let sent_bytes = self.keep_alive.await.unwrap_or_default();
        // If the request has ended, its outcome says why.
        let _ = self.pieces.send(END_OF_ARCHIVE.slice(sent_bytes..)).await;
    }
}

/// Sends the end of the tar byte by byte, but never its last byte. The proxy would otherwise take a
/// long wait for a stall. Returns how many bytes were sent.
async fn keep_alive(pieces: mpsc::Sender<Bytes>, stop: CancellationToken) -> usize {
    let mut sent_bytes = 0;
    while sent_bytes + 1 < END_OF_ARCHIVE.len() {
        let wait_and_send = async {
            tokio::time::sleep(KEEP_ALIVE_INTERVAL).await;
            pieces.send(END_OF_ARCHIVE.slice(..1)).await
        };
        if !matches!(stop.run_until_cancelled(wait_and_send).await, Some(Ok(()))) {
            break;
        }
        sent_bytes += 1;
    }
    sent_bytes
}
