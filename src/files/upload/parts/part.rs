//! One part of a file, kept in memory or on disk until storage has confirmed it.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use md5::{Digest, Md5};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};
use xxhash_rust::xxh64::Xxh64;

use crate::failure::{Failure, Reason};
use crate::files::blocking::blocking;
use crate::files::scheduler::{Permit, TransferSlot};
use crate::files::upload::body::Contents;

/// Buffers of one size can be used again at once, whatever the sizes of the parts.
const PIECE_BYTES: u64 = 256 << 10;
/// A client that takes this long to fill a part, or is silent for `SILENCE`, gives its memory to one that is waiting.
const FILL_GRACE: Duration = Duration::from_secs(1);
const SILENCE: Duration = Duration::from_millis(50);

/// Its bytes are those on disk, and then those in memory.
#[derive(Default)]
pub struct Part {
    disk: Option<(TempFile, Range<u64>)>,
    pieces: Vec<Bytes>,
    pub length: u64,
    hasher: Option<Box<Xxh64>>,
    memory: Option<Permit>,
}

/// It has no name, so it cannot outlive the process.
#[derive(Clone)]
pub struct TempFile(Arc<Mutex<File>>);

impl Part {
    /// Reads `limit` bytes, or fewer if the file ends.
    pub async fn read(
        source: &mut Contents,
        limit: u64,
        slot: &TransferSlot,
        directory: &Path,
    ) -> Result<Self, Failure> {
        let mut part = Self {
            hasher: source.is_resumable.then(|| Box::new(Xxh64::new(0))),
            ..Self::default()
        };
        // Waiting for a byte first means that a silent client holds no memory.
        let Some(first) = source.read(limit.clamp(1, PIECE_BYTES)).await? else {
            return Ok(part);
        };
        part.memory = slot.memory(limit).await;
        let started = Instant::now();
        let mut may_yield = true;
        let mut buffer = Vec::new();
        let mut next = Some(first);
        loop {
            let is_slow = next.is_none() || started.elapsed() > FILL_GRACE;
            if let Some(bytes) = next {
                buffer.reserve_exact(PIECE_BYTES.min(limit - part.length) as usize - buffer.len());
                buffer.extend_from_slice(&bytes);
            }
            let must_move =
                part.memory.is_none() || (may_yield && is_slow && slot.is_memory_contended());
            if must_move || buffer.len() as u64 == PIECE_BYTES.min(limit - part.length) {
                part.push(std::mem::take(&mut buffer));
            }
            if must_move && let Err(error) = part.move_to_own_file(directory).await {
                // A slow client is no reason to fail where there is no disk.
                may_yield = false;
                if part.memory.is_none() {
                    part.memory = Some(
                        slot.memory(limit)
                            .await
                            .ok_or_else(|| no_disk(directory, &error))?,
                    );
                }
            }
            let room = PIECE_BYTES.min(limit - part.length) - buffer.len() as u64;
            next = match room {
                0 => break,
                _ if part.memory.is_none() || !may_yield => {
                    Some(source.read(room).await?.unwrap_or_default())
                }
                _ => timeout(SILENCE, source.read(room))
                    .await
                    .ok()
                    .transpose()?
                    .map(Option::unwrap_or_default),
            };
            if next.as_ref().is_some_and(Bytes::is_empty) {
                break;
            }
        }
        part.push(buffer);
        // At a client's own limit, it could keep memory from other clients for minutes.
        if slot.throttle.has_client_limit() && part.memory.is_some() && part.length > PIECE_BYTES {
            let _ = part.move_to_own_file(directory).await;
        }
        Ok(part)
    }

    fn push(&mut self, piece: Vec<u8>) {
        self.length += piece.len() as u64;
        self.hasher
            .iter_mut()
            .for_each(|hasher| hasher.update(&piece));
        self.pieces
            .extend(Some(piece.into()).filter(|piece: &Bytes| !piece.is_empty()));
    }

    /// Frees its memory, unless the disk fails.
    async fn move_to_own_file(&mut self, directory: &Path) -> io::Result<()> {
        let file = match &self.disk {
            Some((file, _)) => file.clone(),
            None => TempFile::create(directory.to_owned()).await?,
        };
        file.append(self.pieces.clone()).await?;
        (self.disk, self.pieces, self.memory) = (Some((file, 0..self.length)), Vec::new(), None);
        Ok(())
    }

    /// Frees its memory and its own file, by copying it to the end of a file that many parts share.
    pub async fn move_to(&mut self, file: &TempFile) -> io::Result<()> {
        let mut end = 0;
        let mut pieces = pin!(self.pieces());
        while let Some(piece) = pieces.try_next().await? {
            end = file.append(vec![piece]).await?;
        }
        (self.disk, self.pieces, self.memory) = (
            Some((file.clone(), end - self.length..end)),
            Vec::new(),
            None,
        );
        Ok(())
    }

    /// What tells it from a changed part. It is known only in an upload that can be resumed.
    pub fn xxh64(&self) -> Option<u64> {
        self.hasher.as_ref().map(|hasher| hasher.digest())
    }

    /// From the start, each time that it is called.
    pub fn pieces(&self) -> impl Stream<Item = io::Result<Bytes>> + Send + use<> {
        let on_disk = self.disk.clone().into_iter().flat_map(|(file, range)| {
            range
                .clone()
                .step_by(PIECE_BYTES as usize)
                .map(move |at| file.clone().read(at..range.end.min(at + PIECE_BYTES)))
        });
        stream::iter(on_disk)
            .then(|read| read)
            .chain(stream::iter(self.pieces.clone()).map(Ok))
    }

    /// In lower-case hexadecimal, as in an ETag.
    pub async fn md5(&self) -> Result<String, Failure> {
        let hash = async {
            let mut hasher = Md5::new();
            let mut batches = pin!(self.pieces().try_ready_chunks(usize::from(u8::MAX)));
            while let Some(batch) = batches.try_next().await.map_err(|error| error.1)? {
                hasher = blocking(move || Ok(batch.iter().fold(hasher, Md5::chain_update))).await?;
            }
            Ok(format!(
                "{:032x}",
                u128::from_be_bytes(hasher.finalize().into())
            ))
        };
        hash.await.map_err(|error: io::Error| {
            Reason::TempFileFailed.because(format!(
                "A temporary file cannot be read: {error}. Check the disk."
            ))
        })
    }
}

impl TempFile {
    pub async fn create(directory: PathBuf) -> io::Result<Self> {
        blocking(move || {
            Ok(Self(Arc::new(Mutex::new(tempfile::tempfile_in(
                directory,
            )?))))
        })
        .await
    }

    /// Returns the file's new length.
    async fn append(&self, pieces: Vec<Bytes>) -> io::Result<u64> {
        let file = self.0.clone();
        let append = move || {
            let mut file = file.lock();
            file.seek(SeekFrom::End(0))?;
            pieces.iter().try_for_each(|piece| file.write_all(piece))?;
            file.stream_position()
        };
        blocking(append).await
    }

    async fn read(self, range: Range<u64>) -> io::Result<Bytes> {
        let mut piece = vec![0; (range.end - range.start) as usize];
        let read = move || {
            let mut file = self.0.lock();
            file.seek(SeekFrom::Start(range.start))?;
            file.read_exact(&mut piece).map(|()| piece.into())
        };
        blocking(read).await
    }
}

fn no_disk(directory: &Path, error: &io::Error) -> Failure {
    Reason::TempFileFailed.because(format!(
        "A part cannot be written to a temporary file in {}: {error}. Free some space there, set files.temp_dir, or \
         raise files.memory.",
        directory.display()
    ))
}
