//! Tracks the transfers under way and the last ended transfers, for the status page, the metrics
//! and the log.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use serde::Serialize;

use crate::failure::Failure;
use crate::telemetry::{FileMetrics, TRANSFER_LOG};

/// Sets how many ended transfers are kept for each client. The limit is per client, so that a busy
/// client does not push out the transfers of other clients.
const ENDED_KEPT: usize = 10;

/// Says whether a transfer goes to storage or comes from storage.
#[derive(Clone, Copy)]
pub enum Direction {
    Upload,
    Download,
}

impl Direction {
    pub fn name(self) -> &'static str {
        match self {
            Self::Upload => "upload",
            Self::Download => "download",
        }
    }
}

/// Says what a transfer moves, and how far it has come.
#[derive(Clone, Serialize)]
pub struct TransferProgress {
    pub client: String,
    pub direction: &'static str,
    pub package_id: String,
    pub path: String,
    /// Counts the bytes that are done. A resumed upload includes the bytes that an earlier request
    /// has stored.
    pub bytes: u64,
    /// Holds the transfer's length, or `None` for an upload of unknown length.
    pub total_bytes: Option<u64>,
}

/// Describes a transfer that is under way or has ended.
#[derive(Clone, Serialize)]
pub struct TransferStatus {
    #[serde(flatten)]
    pub progress: TransferProgress,
    /// Holds the client's address, or `None` on a Unix socket.
    pub address: Option<IpAddr>,
    pub package_name: Option<Arc<str>>,
    /// Holds the mean speed of this request. Bytes that an earlier request has stored do not count.
    pub bytes_per_second: u64,
    /// Holds `complete`, `failed` or `cancelled`, or `None` while the transfer is under way.
    pub outcome: Option<&'static str>,
    /// Names the reason of a failed transfer.
    pub reason: Option<&'static str>,
    /// Holds the part size of an upload's latest file. The field is `None` for a download, and
    /// until MASV has said which part sizes it allows.
    #[serde(skip)]
    pub part_bytes: Option<u64>,
    /// Counts the bytes that this request has moved, without the bytes that an earlier request had
    /// stored.
    #[serde(skip)]
    pub moved_bytes: u64,
}

/// Holds the transfers by number. A transfer that starts later gets a higher number.
#[derive(Default)]
struct TransferTable {
    under_way: BTreeMap<u64, TransferStatus>,
    /// Holds the last ended transfers of each client, by the client's name.
    ended: BTreeMap<String, BTreeMap<u64, TransferStatus>>,
}

/// Keeps the list of all transfers of the process.
pub struct Transfers {
    table: Arc<Mutex<TransferTable>>,
    next_number: AtomicU64,
    metrics: FileMetrics,
}

/// Reports the progress of one transfer. The transfer is logged when this value is dropped, so that
/// a transfer whose client hangs up is logged too.
pub struct Transfer {
    table: Arc<Mutex<TransferTable>>,
    number: u64,
    started: Instant,
    metrics: FileMetrics,
    /// Counts the bytes of all transfers in this direction, for the metrics.
    bytes_metric: Counter,
    outcome: Mutex<Option<Result<(), Failure>>>,
}

impl Transfers {
    pub fn new(metrics: FileMetrics) -> Self {
        Self {
            table: Arc::default(),
            next_number: AtomicU64::new(0),
            metrics,
        }
    }

    /// Lists a new transfer as under way, until the returned value is dropped.
    pub fn start(
        &self,
        progress: TransferProgress,
        address: Option<IpAddr>,
        package_name: Option<Arc<str>>,
    ) -> Transfer {
        let labels = [("direction", progress.direction)];
        let status = TransferStatus {
            progress,
            address,
            package_name,
            bytes_per_second: 0,
            outcome: None,
            reason: None,
            part_bytes: None,
            moved_bytes: 0,
        };
        let number = self.next_number.fetch_add(1, Relaxed);
        self.table.lock().under_way.insert(number, status);
        self.metrics.active.get_or_create(&labels).inc();
        Transfer {
            table: self.table.clone(),
            number,
            started: Instant::now(),
            metrics: self.metrics.clone(),
            bytes_metric: self.metrics.bytes.get_or_create_owned(&labels),
            outcome: Mutex::default(),
        }
    }

    /// Returns the transfers under way and then the ended transfers, each group newest first.
    pub fn recent(&self) -> Vec<TransferStatus> {
        let table = self.table.lock();
        // Collecting into one map sorts the ended transfers of all clients by number.
        let ended: BTreeMap<_, _> = table.ended.values().flatten().collect();
        let under_way = table.under_way.values().rev();
        under_way
            .chain(ended.into_values().rev())
            .cloned()
            .collect()
    }
}

impl Transfer {
    fn update(&self, change: impl FnOnce(&mut TransferStatus)) {
        let mut table = self.table.lock();
        if let Some(status) = table.under_way.get_mut(&self.number) {
            change(status);
        }
    }

    /// Counts bytes that have arrived: at storage for an upload, or at the client for a download.
    pub fn advance(&self, bytes: u64) {
        self.bytes_metric.inc_by(bytes);
        self.update(|status| {
            status.progress.bytes += bytes;
            status.moved_bytes += bytes;
            status.bytes_per_second =
                (status.moved_bytes as f64 / self.started.elapsed().as_secs_f64()) as u64;
        });
    }

    /// Counts skipped bytes as done. An upload skips the bytes that an earlier request has stored.
    pub fn skip(&self, bytes: u64) {
        self.update(|status| status.progress.bytes += bytes);
    }

    /// Undoes [`Self::skip`] for bytes that have to be sent after all.
    pub fn rewind(&self, bytes: u64) {
        self.update(|status| status.progress.bytes -= bytes);
    }

    /// Records the part size of the file that is being uploaded.
    pub fn note_part_bytes(&self, bytes: u64) {
        self.update(|status| status.part_bytes = Some(bytes));
    }

    /// Returns how many bytes are done, including the skipped bytes.
    pub fn bytes(&self) -> u64 {
        self.table
            .lock()
            .under_way
            .get(&self.number)
            .map_or(0, |status| status.progress.bytes)
    }

    /// Sets the outcome that is reported when the transfer is dropped. Until then, the transfer is
    /// still listed as under way. A transfer without an outcome counts as cancelled.
    pub fn set_outcome(&self, outcome: Result<(), Failure>) {
        *self.outcome.lock() = Some(outcome);
    }
}

impl TransferTable {
    /// Moves a transfer to its client's ended transfers, and returns its final progress. Returns
    /// `None` if the transfer is not under way.
    fn end(
        &mut self,
        number: u64,
        outcome: &'static str,
        reason: Option<&'static str>,
    ) -> Option<TransferProgress> {
        let status = self.under_way.remove(&number)?;
        let progress = status.progress.clone();
        let ended = self
            .ended
            .entry(status.progress.client.clone())
            .or_default();
        if ended.len() == ENDED_KEPT {
            // The list is full, so the transfer that started first is forgotten.
            ended.pop_first();
        }
        ended.insert(
            number,
            TransferStatus {
                outcome: Some(outcome),
                reason,
                ..status
            },
        );
        Some(progress)
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        let (outcome, failure) = match self.outcome.get_mut().take() {
            Some(Ok(())) => ("complete", None),
            Some(Err(failure)) => ("failed", Some(failure)),
            None => ("cancelled", None),
        };
        let reason = failure.as_ref().map(|failure| failure.reason.name());
        let Some(progress) = self.table.lock().end(self.number, outcome, reason) else {
            return;
        };
        let TransferProgress {
            client,
            direction,
            package_id: package,
            path,
            bytes,
            ..
        } = progress;
        self.metrics
            .active
            .get_or_create(&[("direction", direction)])
            .dec();
        self.metrics
            .ended
            .get_or_create(&[("direction", direction), ("outcome", outcome)])
            .inc();
        let ms = self.started.elapsed().as_millis() as u64;
        match failure {
            None => tracing::info!(client, package, path, bytes, ms, "{direction} {outcome}"),
            Some(failure) => {
                let detail = failure.to_string();
                tracing::warn!(
                    target: TRANSFER_LOG,
                    client,
                    package,
                    path,
                    bytes,
                    ms,
                    reason,
                    detail,
                    "{direction} {outcome}"
                );
            }
        }
    }
}
