//! One file in storage, read by ranges that continue after a cut.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use http::header::{CONTENT_RANGE, ETAG, RANGE};
use http::{HeaderValue, StatusCode};
use reqwest::Response;
use tokio::sync::{Mutex, mpsc};

use crate::failure::{Failure, Reason};
use crate::files::api::about;
use crate::files::context::Context;
use crate::files::path;
use crate::files::retry::Setback;
use crate::files::storage::StorageError;
use crate::files::tree::File;
use crate::masv::{Blueprint, Call};
use crate::usage::Reservation;

/// The server takes one more piece than it has room for, whether or not the client reads it.
const PIECE_BYTES: usize = 128 << 10;

pub type Pieces = mpsc::Sender<Result<Bytes, Failure>>;

/// What the files of one download share.
pub struct DownloadSource {
    pub context: Context,
    pub package: String,
    pub reservation: Reservation,
}

pub struct Object {
    source: Arc<DownloadSource>,
    path: String,
    call: Call<Blueprint>,
    size: u64,
    /// How much of the file the download is for. It is taken when the first blueprint has put that in the audit log.
    unaudited_bytes: parking_lot::Mutex<Option<u64>>,
    blueprint: Mutex<Option<Arc<Blueprint>>>,
    /// From the first reply. All others must have the same.
    etag: OnceLock<Option<HeaderValue>>,
    ignores_ranges: AtomicBool,
}

impl Object {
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

    /// Whether storage has answered a request for a range with the whole file.
    pub fn ignores_ranges(&self) -> bool {
        self.ignores_ranges.load(Relaxed)
    }

    /// All ranges share one blueprint, until storage refuses it.
    pub async fn blueprint(&self) -> Result<Arc<Blueprint>, Failure> {
        let mut current = self.blueprint.lock().await;
        if let Some(blueprint) = &*current {
            return Ok(blueprint.clone());
        }
        let mut api = self.source.context.api.clone();
        api.download_bytes = *self.unaudited_bytes.lock();
        let blueprint = api.fetch(&self.call).await.map_err(about(&self.path))?;
        *self.unaudited_bytes.lock() = None;
        Ok(current.insert(blueprint.into()).clone())
    }

    /// Sends the bytes of `range` to `pieces` in order.
    pub async fn read(&self, range: Range<u64>, pieces: &Pieces) -> Result<(), Failure> {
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
                    let mut current = self.blueprint.lock().await;
                    current.take_if(|current| Arc::ptr_eq(current, &blueprint));
                    Err(Setback::ExpiredUrl(failure))
                }
                Err(error) => Err(error.into()),
            }
        };
        self.source.context.api.retries.run(attempt).await
    }

    /// Moves the start of `range` past what it has delivered.
    async fn read_once(
        &self,
        blueprint: &Blueprint,
        range: &mut Range<u64>,
        pieces: &Pieces,
    ) -> Result<(), StorageError> {
        let storage = self.source.context.files.storage();
        let is_whole = *range == (0..self.size);
        let wanted =
            (!is_whole).then(|| format!("bytes={}-{}", range.start, range.end - 1).try_into());
        let wanted = wanted
            .and_then(Result::ok)
            .map(|value: HeaderValue| (RANGE, value));
        let mut response = storage
            .send(blueprint, |request| {
                request.headers_mut().extend(wanted.clone())
            })
            .await?;
        let mut position = self.check(&response, range)?;
        if !is_whole && response.status() == StatusCode::OK {
            self.ignores_ranges.store(true, Relaxed);
        }
        while !range.is_empty() {
            let piece = storage.next_piece(&mut response).await?;
            let piece = piece.ok_or_else(|| StorageError::transient("ended a reply early"))?;
            self.source.reservation.count_downloaded(piece.len() as u64);
            if self.ignores_ranges() {
                self.source
                    .context
                    .throttles
                    .down
                    .clone()
                    .pass(piece.len() as u64)
                    .await;
            }
            let offset = |at: u64| at.saturating_sub(position).min(piece.len() as u64) as usize;
            let wanted = &piece[offset(range.start)..offset(range.end)];
            position += piece.len() as u64;
            self.source.context.api.retries.note_progress();
            range.start += wanted.len() as u64;
            // A copy, because a slice would keep the connection's whole buffer alive, outside the budget.
            for piece in wanted.chunks(PIECE_BYTES).map(Bytes::copy_from_slice) {
                if pieces.send(Ok(piece)).await.is_err() {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// Makes sure that the reply holds the file that was listed. Returns the offset of its first byte.
    fn check(&self, response: &Response, range: &Range<u64>) -> Result<u64, StorageError> {
        let etag = response.headers().get(ETAG);
        if self.etag.get_or_init(|| etag.cloned()).as_ref() != etag {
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

pub fn refuse_infected(path: &str, file: &File) -> Result<(), Failure> {
    if !file.is_infected {
        return Ok(());
    }
    Err(Reason::FileInfected.because(format!(
        "MASV found a virus in {}, so the proxy serves neither it nor a tar that would hold it. The other files can \
         be fetched one by one.",
        path::quoted(path)
    )))
}
