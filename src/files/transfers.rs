//! The transfers under way and the last that ended, for the status page, the metrics and the log.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use serde::Serialize;

use crate::failure::Failure;
use crate::telemetry::FileMetrics;

/// For each client, so that a busy one does not push out the others'.
const ENDED_KEPT: usize = 10;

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

#[derive(Clone, Serialize)]
pub struct Progress {
    pub client: String,
    pub direction: &'static str,
    pub package_id: String,
    pub path: String,
    pub bytes: u64,
    /// `None` for an upload of unknown length.
    pub total_bytes: Option<u64>,
}

#[derive(Clone, Serialize)]
pub struct TransferStatus {
    #[serde(flatten)]
    pub progress: Progress,
    /// `None` on a Unix socket.
    pub address: Option<IpAddr>,
    pub package_name: Option<Arc<str>>,
    /// The mean, without what an earlier call had stored.
    pub bytes_per_second: u64,
    /// `None` while it is under way.
    pub outcome: Option<&'static str>,
    pub reason: Option<&'static str>,
    /// Of the latest file of an upload, once MASV has named its limits.
    #[serde(skip)]
    pub part_bytes: Option<u64>,
    #[serde(skip)]
    pub moved: u64,
}

#[derive(Default)]
struct Table {
    under_way: BTreeMap<u64, TransferStatus>,
    ended: BTreeMap<String, BTreeMap<u64, TransferStatus>>,
}

pub struct Transfers {
    table: Arc<Mutex<Table>>,
    next_number: AtomicU64,
    metrics: FileMetrics,
}

/// Logs its line when it is dropped, so that a transfer whose client hangs up is on record too.
pub struct Transfer {
    table: Arc<Mutex<Table>>,
    number: u64,
    started: Instant,
    metrics: FileMetrics,
    bytes: Counter,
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

    pub fn start(
        &self,
        progress: Progress,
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
            moved: 0,
        };
        let number = self.next_number.fetch_add(1, Relaxed);
        self.table.lock().under_way.insert(number, status);
        self.metrics.active.get_or_create(&labels).inc();
        Transfer {
            table: self.table.clone(),
            number,
            started: Instant::now(),
            metrics: self.metrics.clone(),
            bytes: self.metrics.bytes.get_or_create_owned(&labels),
            outcome: Mutex::default(),
        }
    }

    /// Those under way and then those that have ended, each newest first.
    pub fn recent(&self) -> Vec<TransferStatus> {
        let table = self.table.lock();
        let ended: BTreeMap<_, _> = table.ended.values().flatten().collect();
        table
            .under_way
            .values()
            .rev()
            .chain(ended.into_values().rev())
            .cloned()
            .collect()
    }
}

impl Transfer {
    fn update(&self, change: impl FnOnce(&mut TransferStatus)) {
        self.table
            .lock()
            .under_way
            .entry(self.number)
            .and_modify(change);
    }

    /// For bytes that storage or the client has taken.
    pub fn advance(&self, bytes: u64) {
        self.bytes.inc_by(bytes);
        self.update(|status| {
            status.progress.bytes += bytes;
            status.moved += bytes;
            status.bytes_per_second =
                (status.moved as f64 / self.started.elapsed().as_secs_f64()) as u64;
        });
    }

    /// For bytes that storage has from an earlier call.
    pub fn skip(&self, bytes: u64) {
        self.update(|status| status.progress.bytes += bytes);
    }

    /// For skipped bytes that have to be sent after all.
    pub fn rewind(&self, bytes: u64) {
        self.update(|status| status.progress.bytes -= bytes);
    }

    pub fn note_part_bytes(&self, bytes: u64) {
        self.update(|status| status.part_bytes = Some(bytes));
    }

    pub fn bytes(&self) -> u64 {
        self.table
            .lock()
            .under_way
            .get(&self.number)
            .map_or(0, |status| status.progress.bytes)
    }

    pub fn end(&self, outcome: Result<(), Failure>) {
        *self.outcome.lock() = Some(outcome);
    }
}

impl Table {
    fn end(
        &mut self,
        number: u64,
        outcome: &'static str,
        reason: Option<&'static str>,
    ) -> Option<Progress> {
        let status = self.under_way.remove(&number)?;
        let progress = status.progress.clone();
        let ended = self
            .ended
            .entry(status.progress.client.clone())
            .or_default();
        if ended.len() == ENDED_KEPT {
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
        let Progress {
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
