//! One part of a file, kept in memory or on disk until storage has confirmed it.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use md5::{Digest, Md5};
use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;

use super::incoming::Incoming;
use crate::failure::{Failure, Reason};
use crate::files::budget::Reservation;
use crate::files::context::FileEngine;

const PIECE_BYTES: u64 = 256 << 10;
/// How long a client may take to fill a part before it has to give up the memory to one that is waiting.
const FILL_GRACE: Duration = Duration::from_secs(1);

#[derive(Clone)]
enum Content {
    Memory(Bytes),
    Disk(TempFile),
}

/// It has no name, so it cannot outlive the process.
type TempFile = Arc<Mutex<File>>;

pub struct Part {
    content: Content,
    pub length: u64,
    _memory: Option<Reservation>,
    _slot: Option<OwnedSemaphorePermit>,
}

impl Part {
    /// Reads `limit` bytes, or fewer if the body ends. The part holds `slot` for as long as it lives.
    pub async fn read(
        body: &mut Incoming,
        limit: u64,
        slot: Option<OwnedSemaphorePermit>,
        files: &FileEngine,
    ) -> Result<Self, Failure> {
        let directory = files.settings.temp_dir.clone().unwrap_or_else(std::env::temp_dir);
        let Some(memory) = files.budget.reserve(limit).await else {
            let file = temporary_file(&directory, Bytes::new()).await?;
            return Self::read_to_disk(body, file, 0, limit, slot, directory).await;
        };
        let mut buffer = Vec::with_capacity(limit as usize);
        let must_yield = async {
            tokio::time::sleep(FILL_GRACE).await;
            files.budget.contended().await;
        };
        tokio::select! {
            outcome = fill(body, &mut buffer, limit) => outcome?,
            () = must_yield => {
                let so_far = Bytes::from(buffer);
                if let Ok(file) = temporary_file(&directory, so_far.clone()).await {
                    let length = so_far.len() as u64;
                    drop((so_far, memory));
                    return Self::read_to_disk(body, file, length, limit, slot, directory).await;
                }
                // A slow client is no reason to fail where there is no disk.
                buffer = so_far.into();
                fill(body, &mut buffer, limit).await?;
            }
        }
        Ok(Self {
            length: buffer.len() as u64,
            content: Content::Memory(buffer.into()),
            _memory: Some(memory),
            _slot: slot,
        })
    }

    async fn read_to_disk(
        body: &mut Incoming,
        file: TempFile,
        mut length: u64,
        limit: u64,
        slot: Option<OwnedSemaphorePermit>,
        directory: PathBuf,
    ) -> Result<Self, Failure> {
        while length < limit {
            let piece = body.read_up_to(PIECE_BYTES.min(limit - length) as usize).await?;
            if piece.is_empty() {
                break;
            }
            length += piece.len() as u64;
            let file = file.clone();
            blocking(move || file.lock().write_all(&piece)).await.map_err(|error| no_disk(&directory, &error))?;
        }
        Ok(Self { content: Content::Disk(file), length, _memory: None, _slot: slot })
    }

    /// From the start, each time that it is called.
    pub fn pieces(&self) -> impl Stream<Item = io::Result<Bytes>> + Send + 'static {
        let (content, length) = (self.content.clone(), self.length);
        let starts = stream::iter((0..length).step_by(PIECE_BYTES as usize));
        starts.then(move |start| content.clone().piece(start, PIECE_BYTES.min(length - start) as usize))
    }

    /// In lower-case hexadecimal, as in an ETag.
    pub async fn md5(&self) -> Result<String, Failure> {
        let hash = async {
            let mut hasher = Md5::new();
            if let Content::Memory(bytes) = self.content.clone() {
                return blocking(move || Ok(hasher.chain_update(bytes).finalize())).await;
            }
            let mut pieces = pin!(self.pieces());
            while let Some(piece) = pieces.try_next().await? {
                hasher = blocking(move || Ok(hasher.chain_update(piece))).await?;
            }
            Ok(hasher.finalize())
        };
        let digest = hash.await.map_err(|error| {
            Reason::TempFileFailed.because(format!("A temporary file cannot be read: {error}. Check the disk."))
        })?;
        Ok(format!("{:032x}", u128::from_be_bytes(digest.into())))
    }
}

impl Content {
    async fn piece(self, start: u64, length: usize) -> io::Result<Bytes> {
        match self {
            Self::Memory(bytes) => Ok(bytes.slice(start as usize..start as usize + length)),
            Self::Disk(file) => {
                let read = move || {
                    let (mut file, mut piece) = (file.lock(), vec![0; length]);
                    file.seek(SeekFrom::Start(start))?;
                    file.read_exact(&mut piece).map(|()| piece.into())
                };
                blocking(read).await
            }
        }
    }
}

/// Loses nothing if it is cancelled.
async fn fill(body: &mut Incoming, buffer: &mut Vec<u8>, limit: u64) -> Result<(), Failure> {
    while (buffer.len() as u64) < limit
        && let Some(piece) = body.read(limit - buffer.len() as u64).await?
    {
        buffer.extend_from_slice(&piece);
    }
    Ok(())
}

async fn temporary_file(directory: &std::path::Path, content: Bytes) -> Result<TempFile, Failure> {
    let place = directory.to_owned();
    let create = move || {
        let mut file = tempfile::tempfile_in(place)?;
        file.write_all(&content)?;
        Ok(Arc::new(Mutex::new(file)))
    };
    blocking(create).await.map_err(|error| no_disk(directory, &error))
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> io::Result<T> + Send + 'static) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await?
}

fn no_disk(directory: &std::path::Path, error: &io::Error) -> Failure {
    Reason::TempFileFailed.because(format!(
        "A part cannot be written to a temporary file in {}: {error}. Free some space there, set files.temp_dir, or \
         raise files.memory.",
        directory.display()
    ))
}
