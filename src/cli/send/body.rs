//! The files as a tar, read on a thread of its own. The same files always give the same bytes.

use std::fs::File;
use std::io::{self, Read};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream;
use indicatif::ProgressBar;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};
use xxhash_rust::xxh64::Xxh64;

use super::walk::Source;
use crate::files::{END_OF_ARCHIVE, TarHeader};

const PIECE_BYTES: usize = 256 << 10;
const QUEUED_PIECES: usize = 8;
pub const PROGRESS_STEP: u64 = 16 << 20;

pub fn length(sources: &[Source]) -> u64 {
    sources
        .iter()
        .filter_map(|source| header(source).length())
        .sum::<u64>()
        + END_OF_ARCHIVE.len() as u64
}

fn header(source: &Source) -> TarHeader<'_> {
    TarHeader {
        path: &source.name,
        size: source.size,
        modified: source.modified,
    }
}

pub fn start(sources: Arc<[Source]>, progress: ProgressBar) -> (reqwest::Body, Writing) {
    let (pieces, mut queue) = mpsc::channel(QUEUED_PIECES);
    let stop = CancellationToken::new();
    let writer = Writer {
        pieces,
        buffer: Vec::with_capacity(PIECE_BYTES),
        stop: stop.clone(),
        progress,
    };
    let task = tokio::task::spawn_blocking(move || writer.write_all(&sources));
    // If the writer fails, the body ends short of its length, which breaks the connection.
    let body =
        stream::poll_fn(move |cx| queue.poll_recv(cx).map(|piece| piece.map(io::Result::Ok)));
    (
        reqwest::Body::wrap_stream(body),
        Writing {
            task,
            stop: stop.drop_guard(),
        },
    )
}

pub struct Writing {
    task: JoinHandle<Result<Vec<u64>, String>>,
    stop: DropGuard,
}

impl Writing {
    /// Stops the writer. Returns the hash of each file that it read whole, or why a file could not be read.
    pub async fn finish(self) -> Result<Vec<u64>, String> {
        drop(self.stop);
        self.task.await.map_err(|error| error.to_string())?
    }
}

enum Stop {
    NobodyReads,
    Changed,
    Unreadable(io::Error),
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::NotFound {
            Self::Changed
        } else {
            Self::Unreadable(error)
        }
    }
}

struct Writer {
    pieces: mpsc::Sender<Bytes>,
    buffer: Vec<u8>,
    stop: CancellationToken,
    progress: ProgressBar,
}

impl Writer {
    fn write_all(mut self, sources: &[Source]) -> Result<Vec<u64>, String> {
        let mut hashes = Vec::new();
        for source in sources {
            let location = &source.location;
            match self.write(source) {
                Ok(hash) => hashes.extend(hash),
                Err(Stop::NobodyReads) => return Ok(hashes),
                Err(Stop::Changed) => {
                    return Err(format!(
                        "{location:?} changed while it was sent, so nothing was delivered. Send it when it is finished."
                    ));
                }
                Err(Stop::Unreadable(error)) => {
                    return Err(format!(
                        "{location:?} cannot be read: {error}. Run the same command again to continue."
                    ));
                }
            }
        }
        self.buffer.extend_from_slice(&END_OF_ARCHIVE);
        let _ = self.flush();
        Ok(hashes)
    }

    /// Returns a file's hash.
    fn write(&mut self, source: &Source) -> Result<Option<u64>, Stop> {
        let header = header(source);
        self.buffer.extend_from_slice(&header.header());
        let Some(size) = source.size else {
            return Ok(None);
        };
        let mut file = File::open(&source.location)?.take(size);
        // A link that has taken the place of the file, or of a folder above it, could lead anywhere.
        if source.location.canonicalize()? != source.location {
            return Err(Stop::Changed);
        }
        let mut hash = Xxh64::new(0);
        loop {
            if self.buffer.len() >= PIECE_BYTES {
                self.flush()?;
            }
            let start = self.buffer.len();
            if file
                .by_ref()
                .take((PIECE_BYTES - start) as u64)
                .read_to_end(&mut self.buffer)?
                == 0
            {
                break;
            }
            hash.update(&self.buffer[start..]);
        }
        let now = file.get_ref().metadata()?;
        if file.limit() > 0 || now.len() != size || now.modified()? != source.modified {
            return Err(Stop::Changed);
        }
        self.buffer.extend_from_slice(&header.padding());
        Ok(Some(hash.digest()))
    }

    fn flush(&mut self) -> Result<(), Stop> {
        let piece = std::mem::replace(&mut self.buffer, Vec::with_capacity(PIECE_BYTES));
        let length = piece.len() as u64;
        let sent = self
            .stop
            .run_until_cancelled(self.pieces.send(piece.into()));
        tokio::runtime::Handle::current()
            .block_on(sent)
            .and_then(Result::ok)
            .ok_or(Stop::NobodyReads)?;
        self.progress.inc(length);
        Ok(())
    }
}
