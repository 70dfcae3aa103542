//! Buffers one part of a file, in memory or on disk, until storage has confirmed the part.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::TryReadyChunksError;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use md5::{Digest, Md5};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};
use xxhash_rust::xxh64::Xxh64;

use crate::failure::{Failure, Reason};
use crate::files::blocking::blocking;
use crate::files::scheduler::{Permit, TransferSlot};
use crate::files::upload::body::Contents;

/// Sets the size of a *piece*, which is one of the buffers that a part is made of. With one size
/// for all parts, the allocator can reuse a freed buffer at once.
const PIECE_BYTES: u64 = 256 << 10;
/// A client counts as slow once it has taken this long to fill a part. A slow client's part moves
/// to disk if another transfer is waiting for memory.
const SLOW_FILL_TIME: Duration = Duration::from_secs(1);
/// A client also counts as slow when it has sent nothing for this long.
const SLOW_READ_TIME: Duration = Duration::from_millis(50);
/// Limits how many pieces are hashed in one call to the blocking thread pool.
const PIECES_PER_HASH_BATCH: usize = 255;

/// Holds the bytes of one part. The bytes on disk come first, and the pieces in memory follow them.
#[derive(Default)]
pub struct Part {
    /// Locates the bytes that have been moved to disk.
    disk: Option<(TempFile, Range<u64>)>,
    pieces_in_memory: Vec<Bytes>,
    /// Counts the part's bytes, on disk and in memory together.
    pub length: u64,
    /// Hashes the part, so that a request that resumes the upload can tell whether its bytes are
    /// the same. The field is `None` in an upload that cannot be resumed.
    hasher: Option<Box<Xxh64>>,
    /// Holds the part's share of the memory budget, and is `None` for a part that is kept on disk.
    memory: Option<Permit>,
}

/// Wraps a temporary file. The file has no name, so the system deletes it when it is closed.
#[derive(Clone)]
pub struct TempFile(Arc<Mutex<File>>);

impl Part {
    /// Reads a part of `limit` bytes, or fewer if the file ends.
    ///
    /// The part is kept in memory if possible. It moves to a temporary file in `directory` if it is
    /// too large for the memory budget, or if its client is slow while another transfer waits for
    /// memory. A client's bandwidth limit can also move the part to the temporary file. The
    /// upload's `slot` gives access to the memory budget, which all transfers share.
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
        // Memory is reserved only after the first byte, so that a client that sends nothing holds
        // no memory. An empty file has a `limit` of 0, and is still asked for 1 byte in order to
        // find its end.
        let Some(first) = source.read(limit.clamp(1, PIECE_BYTES)).await? else {
            return Ok(part);
        };
        // A part that is too large for the memory budget gets no permit, and goes to disk.
        part.memory = slot.acquire_part_memory(limit).await;
        let started = Instant::now();
        let mut is_disk_usable = true;
        // The buffer collects the piece that is being filled.
        let mut buffer = Vec::new();
        // Each round takes in the bytes of the last read, moves the part to disk if necessary, and
        // reads again. `received` is `None` after a read that has timed out.
        let mut received = Some(first);
        loop {
            let is_slow = received.is_none() || started.elapsed() > SLOW_FILL_TIME;
            let piece_bytes = part.next_piece_bytes(limit);
            if let Some(bytes) = received {
                buffer.reserve_exact(piece_bytes as usize - buffer.len());
                buffer.extend_from_slice(&bytes);
            }
            let belongs_on_disk = part.memory.is_none();
            let must_move_to_disk =
                belongs_on_disk || (is_disk_usable && is_slow && slot.is_memory_contended());
            let is_piece_full = buffer.len() as u64 == piece_bytes;
            // Only pieces are moved to disk, so before a move even a half-full buffer becomes a
            // piece.
            if is_piece_full || must_move_to_disk {
                part.push(std::mem::take(&mut buffer));
            }
            if must_move_to_disk && let Err(error) = part.move_to_own_file(directory).await {
                // With no usable disk, the part stays in memory even if its client is slow. The
                // upload fails only if the part is too large for memory.
                is_disk_usable = false;
                // The pieces that could not be written need a permit. The part has none if it is
                // too large, or if an earlier move to disk has released the permit.
                if part.memory.is_none() {
                    let Some(permit) = slot.acquire_part_memory(limit).await else {
                        return Err(no_disk(directory, &error));
                    };
                    part.memory = Some(permit);
                }
            }

            let room = part.next_piece_bytes(limit) - buffer.len() as u64;
            if room == 0 {
                // The part has reached `limit`.
                break;
            }
            // While the part holds memory that it could give up, the read has a timeout. The next
            // round can then move the part to disk even if the client sends nothing more.
            let can_free_memory = part.memory.is_some() && is_disk_usable;
            let read = if can_free_memory {
                let Ok(read) = timeout(SLOW_READ_TIME, source.read(room)).await else {
                    received = None;
                    continue;
                };
                read
            } else {
                source.read(room).await
            };
            match read? {
                Some(bytes) if !bytes.is_empty() => received = Some(bytes),
                // The file has ended.
                _ => break,
            }
        }
        part.push(buffer);
        // Under a client's bandwidth limit, sending the part can take minutes. A part of more than
        // one piece therefore moves to disk, so that it does not keep memory from other clients for
        // so long. If the disk fails, the part is sent from memory.
        if slot.throttle.has_client_limit() && part.memory.is_some() && part.length > PIECE_BYTES {
            let _ = part.move_to_own_file(directory).await;
        }
        Ok(part)
    }

    /// Returns the size of the next piece of a part that may grow to `limit` bytes.
    fn next_piece_bytes(&self, limit: u64) -> u64 {
        PIECE_BYTES.min(limit - self.length)
    }

    /// Appends a piece to the part, and adds the piece to the part's length and hash.
    fn push(&mut self, piece: Vec<u8>) {
        self.length += piece.len() as u64;
        if let Some(hasher) = &mut self.hasher {
            hasher.update(&piece);
        }
        if !piece.is_empty() {
            self.pieces_in_memory.push(piece.into());
        }
    }

    /// Moves the pieces in memory to the part's temporary file, and frees their memory. If the disk
    /// fails, the pieces stay in memory.
    async fn move_to_own_file(&mut self, directory: &Path) -> io::Result<()> {
        let file = match &self.disk {
            Some((file, _)) => file.clone(),
            None => TempFile::create(directory.to_owned()).await?,
        };
        file.append(self.pieces_in_memory.clone()).await?;
        self.keep_only_on_disk(file, 0..self.length);
        Ok(())
    }

    /// Copies the part to the end of a file that many parts share, and then frees the part's memory
    /// and its previous temporary file.
    pub async fn move_to_shared_file(&mut self, file: &TempFile) -> io::Result<()> {
        let mut end = 0;
        let mut pieces = pin!(self.pieces());
        while let Some(piece) = pieces.try_next().await? {
            end = file.append(vec![piece]).await?;
        }
        // The caller appends one part at a time, so the part is the last `length` bytes of the
        // file.
        self.keep_only_on_disk(file.clone(), end - self.length..end);
        Ok(())
    }

    /// Records that `range` of `file` holds all of the part's bytes, and frees the part's memory.
    fn keep_only_on_disk(&mut self, file: TempFile, range: Range<u64>) {
        self.disk = Some((file, range));
        self.pieces_in_memory = Vec::new();
        self.memory = None;
    }

    /// Returns the hash that shows whether the part has changed since an earlier request, or `None`
    /// if the upload cannot be resumed.
    pub fn xxh64(&self) -> Option<u64> {
        self.hasher.as_ref().map(|hasher| hasher.digest())
    }

    /// Returns a stream of all the part's bytes, from disk and from memory. Each call starts again
    /// from the first byte.
    pub fn pieces(&self) -> impl Stream<Item = io::Result<Bytes>> + Send + use<> {
        let disk_reads = self.disk.clone().into_iter().flat_map(|(file, range)| {
            let starts = range.clone().step_by(PIECE_BYTES as usize);
            starts.map(move |start| {
                let end = range.end.min(start + PIECE_BYTES);
                file.clone().read(start..end)
            })
        });
        // Each item of `disk_reads` is a future, which `then` awaits.
        let from_disk = stream::iter(disk_reads).then(|read| read);
        let from_memory = stream::iter(self.pieces_in_memory.clone()).map(Ok);
        from_disk.chain(from_memory)
    }

    /// Returns the part's MD5 in lower-case hexadecimal, as in an ETag.
    pub async fn md5(&self) -> Result<String, Failure> {
        let hash = async {
            let mut hasher = Md5::new();
            let mut batches = pin!(self.pieces().try_ready_chunks(PIECES_PER_HASH_BATCH));
            let read_error = |TryReadyChunksError(_pieces, error)| error;
            while let Some(batch) = batches.try_next().await.map_err(read_error)? {
                // Hashing takes too long for an async thread. The hasher moves to the blocking
                // thread with each batch, and comes back updated.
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
            let file = tempfile::tempfile_in(directory)?;
            Ok(Self(Arc::new(Mutex::new(file))))
        })
        .await
    }

    /// Appends `pieces` to the file, and returns the file's new length.
    async fn append(&self, pieces: Vec<Bytes>) -> io::Result<u64> {
        let file = self.0.clone();
        let append = move || {
            let mut file = file.lock();
            file.seek(SeekFrom::End(0))?;
            for piece in &pieces {
                file.write_all(piece)?;
            }
            file.stream_position()
        };
        blocking(append).await
    }

    async fn read(self, range: Range<u64>) -> io::Result<Bytes> {
        let mut piece = vec![0; (range.end - range.start) as usize];
        let read = move || {
            let mut file = self.0.lock();
            file.seek(SeekFrom::Start(range.start))?;
            file.read_exact(&mut piece)?;
            Ok(piece.into())
        };
        blocking(read).await
    }
}

fn no_disk(directory: &Path, error: &io::Error) -> Failure {
    Reason::TempFileFailed.because(format!(
        "A part cannot be written to a temporary file in {}: {error}. Free some space there, set \
         files.temp_dir, or raise files.memory.",
        directory.display()
    ))
}
