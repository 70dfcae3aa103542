//! Reads ranges of one file from storage, and resumes a read after a broken connection.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use http::header::{CONTENT_RANGE, ETAG, RANGE};
use http::{HeaderValue, Request, StatusCode};
use reqwest::{Body, Response};
use tokio::sync::{Mutex, mpsc};

use crate::failure::{Failure, Reason};
use crate::files::api::with_file_path;
use crate::files::context::Context;
use crate::files::path;
use crate::files::retry::Setback;
use crate::files::storage::StorageError;
use crate::files::tree::File;
use crate::masv::{Blueprint, Call};
use crate::usage::Reservation;

/// Limits the pieces that go to the client. The HTTP server takes one more piece than it has room
/// for, even if the client is not reading, so large pieces would waste memory.
const PIECE_BYTES: usize = 128 << 10;

/// Carries the bytes of a read, or its failure, towards the client.
pub type PieceSender = mpsc::Sender<Result<Bytes, Failure>>;

/// Holds what all files of one download share.
pub struct DownloadSource {
    pub context: Context,
    pub package: String,
    /// Holds the part of the client's quota that is set aside for the download.
    pub reservation: Reservation,
}

/// Stands for one file in storage during one download.
pub struct StoredObject {
    source: Arc<DownloadSource>,
    path: String,
    /// Asks MASV for the file's blueprint, which is a pre-signed request to storage.
    call: Call<Blueprint>,
    size: u64,
    /// Holds how many bytes of the file the download wants. The field is cleared once the first
    /// blueprint has put that number in the audit log, so that the log counts the file once.
    unaudited_bytes: parking_lot::Mutex<Option<u64>>,
    blueprint: Mutex<Option<Arc<Blueprint>>>,
    /// Holds the ETag of storage's first reply. Every later reply must have the same ETag.
    etag: OnceLock<Option<HeaderValue>>,
    ignores_ranges: AtomicBool,
}

impl StoredObject {
    /// Prepares to read `wanted_bytes` of `file`. Nothing is fetched yet.
    pub fn new(source: &Arc<DownloadSource>, path: &str, file: &File, wanted_bytes: u64) -> Self {
        Self {
            source: source.clone(),
            path: path.to_owned(),
            call: Call::download(&source.package, &file.id),
            size: file.size,
            unaudited_bytes: Some(wanted_bytes).into(),
            blueprint: Mutex::default(),
            etag: OnceLock::new(),
            ignores_ranges: AtomicBool::new(false),
        }
    }

    /// Returns whether storage has answered a request for a range with the whole file.
    pub fn ignores_ranges(&self) -> bool {
        self.ignores_ranges.load(Relaxed)
    }

    /// Returns the file's blueprint, and fetches it from MASV if needed. All ranges share one
    /// blueprint until storage refuses it.
    pub async fn blueprint(&self) -> Result<Arc<Blueprint>, Failure> {
        let mut current = self.blueprint.lock().await;
        if let Some(blueprint) = &*current {
            return Ok(blueprint.clone());
        }
        let mut api = self.source.context.api.clone();
        api.download_bytes = *self.unaudited_bytes.lock();
        let blueprint = api
            .fetch(&self.call)
            .await
            .map_err(with_file_path(&self.path))?;
        *self.unaudited_bytes.lock() = None;
        Ok(current.insert(blueprint.into()).clone())
    }

    /// Sends the bytes of `range` to `pieces` in order. A retry continues where the last attempt
    /// stopped.
    pub async fn read(&self, range: Range<u64>, pieces: &PieceSender) -> Result<(), Failure> {
        let rest = Mutex::new(range);
        let attempt = |_| async {
            let mut rest = rest.lock().await;
            let start = rest.start;
            let blueprint = self.blueprint().await?;
            match self.read_once(&blueprint, &mut rest, pieces).await {
                Ok(()) => Ok(()),
                Err(StorageError::Transient(failure)) if rest.start > start => {
                    Err(Setback::AfterProgress(failure))
                }
                Err(StorageError::Expired(failure)) => {
                    // Another range may have replaced the expired blueprint already.
                    let mut current = self.blueprint.lock().await;
                    current.take_if(|current| Arc::ptr_eq(current, &blueprint));
                    Err(Setback::ExpiredUrl(failure))
                }
                Err(error) => Err(error.into()),
            }
        };
        self.source.context.api.retries.run(attempt).await
    }

    /// Makes one request for `range`, and moves the start of `range` past the bytes that it has
    /// delivered. Stops without an error if nobody receives the pieces any more.
    async fn read_once(
        &self,
        blueprint: &Blueprint,
        range: &mut Range<u64>,
        pieces: &PieceSender,
    ) -> Result<(), StorageError> {
        let DownloadSource {
            context,
            reservation,
            ..
        } = &*self.source;
        let storage = context.files.storage();
        let is_whole = *range == (0..self.size);
        let range_header = if is_whole { None } else { range_header(range) };
        let add_range = |request: &mut Request<Body>| {
            if let Some(value) = &range_header {
                request.headers_mut().insert(RANGE, value.clone());
            }
        };
        let mut response = storage.send(blueprint, add_range).await?;
        let mut position = self.check_reply(&response, range)?;
        if !is_whole && response.status() == StatusCode::OK {
            self.ignores_ranges.store(true, Relaxed);
        }
        while !range.is_empty() {
            let piece = storage.next_piece(&mut response).await?;
            let piece = piece.ok_or_else(|| StorageError::transient("ended a reply early"))?;
            let length = piece.len() as u64;
            reservation.count_downloaded(length);
            if self.ignores_ranges() {
                // The read-ahead throttles only requests for ranges, so a whole file is throttled
                // here.
                context.throttles.down.clone().pass(length).await;
            }
            let wanted = overlap(&piece, position, range);
            position += length;
            context.api.retries.note_progress();
            range.start += wanted.len() as u64;
            // The bytes are copied, because a slice would keep the connection's whole buffer alive,
            // and `files.memory` does not count that buffer.
            for piece in wanted.chunks(PIECE_BYTES).map(Bytes::copy_from_slice) {
                if pieces.send(Ok(piece)).await.is_err() {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// Checks that the reply holds the file that was listed. Returns the offset in the file at
    /// which the reply's body starts.
    fn check_reply(&self, response: &Response, range: &Range<u64>) -> Result<u64, StorageError> {
        let etag = response.headers().get(ETAG);
        let first_etag = self.etag.get_or_init(|| etag.cloned());
        if first_etag.as_ref() != etag {
            return Err(StorageError::fatal(
                "changed the file's ETag during the download",
            ));
        }
        let expected = format!(
            "bytes {}-{}/{}",
            range.start,
            range.end.saturating_sub(1),
            self.size
        );
        let is_expected_range = response
            .headers()
            .get(CONTENT_RANGE)
            .is_some_and(|value| *value == expected);
        match response.status() {
            StatusCode::PARTIAL_CONTENT if is_expected_range => Ok(range.start),
            StatusCode::OK if response.content_length() == Some(self.size) => Ok(0),
            _ => Err(StorageError::fatal(format!(
                "sent a length or range that does not fit the {} bytes in the file list",
                self.size
            ))),
        }
    }
}

fn range_header(range: &Range<u64>) -> Option<HeaderValue> {
    let text = format!("bytes={}-{}", range.start, range.end - 1);
    text.try_into().ok()
}

/// Returns the bytes of `piece` that lie within `range`, given that the piece starts at `position`
/// in the file.
fn overlap<'a>(piece: &'a [u8], position: u64, range: &Range<u64>) -> &'a [u8] {
    let index_of = |offset: u64| offset.saturating_sub(position).min(piece.len() as u64) as usize;
    &piece[index_of(range.start)..index_of(range.end)]
}

/// Fails if MASV has found a virus in `file`.
pub fn refuse_infected(path: &str, file: &File) -> Result<(), Failure> {
    if !file.is_infected {
        return Ok(());
    }
    Err(Reason::FileInfected.because(format!(
        "MASV found a virus in {}, so the proxy serves neither it nor a tar that would hold it. \
         The other files can be fetched one by one.",
        path::quoted(path)
    )))
}
