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

/// Limits the size of each piece that goes to the client. The HTTP server takes one more piece even
/// when its buffer is full, and holds that piece for as long as the client does not read. Large
/// pieces would therefore waste memory.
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
    /// Holds the call that asks MASV for the file's blueprint, which is a pre-signed request to
    /// storage.
    blueprint_call: Call<Blueprint>,
    size: u64,
    /// Holds how many bytes of the file the download wants, until the first fetch of a blueprint
    /// has reported that number to the audit log. The field is then `None`, so that replacing an
    /// expired blueprint does not count the file again.
    unaudited_bytes: parking_lot::Mutex<Option<u64>>,
    /// Caches the blueprint. The field is `None` before the first fetch, and after the blueprint
    /// has expired.
    blueprint: Mutex<Option<Arc<Blueprint>>>,
    /// Holds the ETag of storage's first reply, or `None` if that reply had no ETag. Every later
    /// reply must agree, or the download could mix the bytes of two different files.
    etag: OnceLock<Option<HeaderValue>>,
    /// Is set once storage has answered a request for a range with the whole file.
    ignores_ranges: AtomicBool,
}

impl StoredObject {
    /// Prepares to read `wanted_bytes` of `file`. Nothing is fetched yet.
    pub fn new(source: &Arc<DownloadSource>, path: &str, file: &File, wanted_bytes: u64) -> Self {
        Self {
            source: source.clone(),
            path: path.to_owned(),
            blueprint_call: Call::download(&source.package, &file.id),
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
            .fetch(&self.blueprint_call)
            .await
            .map_err(with_file_path(&self.path))?;
        *self.unaudited_bytes.lock() = None;
        Ok(current.insert(blueprint.into()).clone())
    }

    /// Sends the bytes of `range` to `pieces` in order. A retry continues where the last attempt
    /// stopped.
    pub async fn read(&self, range: Range<u64>, pieces: &PieceSender) -> Result<(), Failure> {
        // `rest` holds the bytes that are still to be sent. Attempts never overlap, and the mutex
        // only lets each attempt's future change the range.
        let rest = Mutex::new(range);
        let attempt = |_attempt| async {
            let mut rest = rest.lock().await;
            let start_before = rest.start;
            let blueprint = self.blueprint().await?;
            match self.read_once(&blueprint, &mut rest, pieces).await {
                Ok(()) => Ok(()),
                // This attempt sent some bytes before it failed, so the backoff starts anew.
                Err(StorageError::Transient(failure)) if rest.start > start_before => {
                    Err(Setback::AfterProgress(failure))
                }
                Err(StorageError::Expired(failure)) => {
                    // The expired blueprint is dropped, so that the next attempt fetches a new
                    // blueprint. If the read of another range has already replaced the expired one,
                    // the replacement stays.
                    let mut current = self.blueprint.lock().await;
                    current.take_if(|cached| Arc::ptr_eq(cached, &blueprint));
                    Err(Setback::ExpiredUrl(failure))
                }
                Err(error) => Err(error.into()),
            }
        };
        self.source.context.api.retries.run(attempt).await
    }

    /// Makes one request for `range`, and sends the bytes to `pieces`. The start of `range`
    /// advances as bytes are sent, so after an error `range` holds what is still missing. Stops
    /// without an error if nobody receives the pieces any more.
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
        let wants_whole_file = *range == (0..self.size);
        let range_header = if wants_whole_file {
            None
        } else {
            range_header(range)
        };
        let add_range = |request: &mut Request<Body>| {
            if let Some(value) = &range_header {
                request.headers_mut().insert(RANGE, value.clone());
            }
        };
        let mut response = storage.send(blueprint, add_range).await?;
        let mut position = self.check_reply(&response, range)?;
        if !wants_whole_file && response.status() == StatusCode::OK {
            self.ignores_ranges.store(true, Relaxed);
        }
        while !range.is_empty() {
            let piece = storage.next_piece(&mut response).await?;
            let piece = piece.ok_or_else(|| StorageError::transient("ended a reply early"))?;
            let length = piece.len() as u64;
            reservation.count_downloaded(length);
            if self.ignores_ranges() {
                // Wait until the bandwidth limit lets this piece pass. Normally `ReadAhead`, which
                // plans the reads, waits before each small range. But if storage ignores ranges, it
                // asks for the rest of the file in one read, and leaves the waiting to this loop.
                context.throttles.down.clone().pass(length).await;
            }
            // A reply with the whole file also has bytes outside the range, which are skipped.
            let wanted = overlap(&piece, position, range);
            position += length;
            // A download that has moved bytes is retried for longer during an outage.
            context.api.retries.note_progress();
            range.start += wanted.len() as u64;
            // The bytes are copied, because a slice would keep the connection's whole buffer alive,
            // and `files.memory` does not count that buffer.
            for copy in wanted.chunks(PIECE_BYTES).map(Bytes::copy_from_slice) {
                if pieces.send(Ok(copy)).await.is_err() {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// Checks that the reply has the same ETag as earlier replies, and holds either `range` or the
    /// whole file, at the size that MASV lists. Returns the offset in the file at which the reply's
    /// body starts.
    fn check_reply(&self, response: &Response, range: &Range<u64>) -> Result<u64, StorageError> {
        let etag = response.headers().get(ETAG);
        let first_etag = self.etag.get_or_init(|| etag.cloned());
        if first_etag.as_ref() != etag {
            return Err(StorageError::fatal(
                "changed the file's ETag during the download",
            ));
        }
        let expected_content_range = format!(
            "bytes {}-{}/{}",
            range.start,
            range.end.saturating_sub(1),
            self.size
        );
        let is_expected_range = response
            .headers()
            .get(CONTENT_RANGE)
            .is_some_and(|value| *value == expected_content_range);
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

/// Builds the refusal to serve the file at `path`, in which MASV has found a virus.
pub fn file_infected(path: &str) -> Failure {
    Reason::FileInfected.because(format!(
        "MASV found a virus in {}, so the proxy serves neither it nor a tar that would hold it. \
         The other files can be fetched one by one.",
        path::quoted(path)
    ))
}
