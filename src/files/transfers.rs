//! The transfers under way, for the status page, the metrics and the log.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use serde::Serialize;

use crate::failure::Failure;
use crate::telemetry::FileMetrics;

#[derive(Clone, Copy)]
pub enum Direction {
    Upload,
    Download,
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

type Table = Arc<Mutex<BTreeMap<u64, Progress>>>;

pub struct Transfers {
    table: Table,
    next_number: AtomicU64,
    metrics: FileMetrics,
}

/// Logs its line when it is dropped, so that a transfer whose client hangs up is on record too.
pub struct Transfer {
    table: Table,
    number: u64,
    started: Instant,
    metrics: FileMetrics,
    bytes: Counter,
    outcome: Mutex<Option<Result<(), Failure>>>,
}

impl Transfers {
    pub fn new(metrics: FileMetrics) -> Self {
        Self { table: Table::default(), next_number: AtomicU64::new(0), metrics }
    }

    pub fn start(&self, client: &str, direction: Direction, package: &str, path: &str, total: Option<u64>) -> Transfer {
        let direction = match direction {
            Direction::Upload => "upload",
            Direction::Download => "download",
        };
        let progress = Progress {
            client: client.to_owned(),
            direction,
            package_id: package.to_owned(),
            path: format!("/{path}"),
            bytes: 0,
            total_bytes: total,
        };
        let number = self.next_number.fetch_add(1, Relaxed);
        self.table.lock().insert(number, progress);
        self.metrics.active.get_or_create(&[("direction", direction)]).inc();
        Transfer {
            table: self.table.clone(),
            number,
            started: Instant::now(),
            metrics: self.metrics.clone(),
            bytes: self.metrics.bytes.get_or_create_owned(&[("direction", direction)]),
            outcome: Mutex::default(),
        }
    }

    pub fn under_way(&self) -> Vec<Progress> {
        self.table.lock().values().cloned().collect()
    }
}

impl Transfer {
    /// For bytes that storage or the client has taken.
    pub fn advance(&self, bytes: u64) {
        self.bytes.inc_by(bytes);
        self.skip(bytes);
    }

    /// For bytes that storage has from an earlier call.
    pub fn skip(&self, bytes: u64) {
        self.table.lock().entry(self.number).and_modify(|progress| progress.bytes += bytes);
    }

    /// For skipped bytes that have to be sent after all.
    pub fn rewind(&self, bytes: u64) {
        self.table.lock().entry(self.number).and_modify(|progress| progress.bytes -= bytes);
    }

    pub fn bytes(&self) -> u64 {
        self.table.lock().get(&self.number).map_or(0, |progress| progress.bytes)
    }

    pub fn end(&self, outcome: Result<(), Failure>) {
        *self.outcome.lock() = Some(outcome);
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        let Some(Progress { client, direction, package_id: package, path, bytes, .. }) =
            self.table.lock().remove(&self.number)
        else {
            return;
        };
        let (outcome, failure) = match self.outcome.get_mut().take() {
            Some(Ok(())) => ("complete", None),
            Some(Err(failure)) => ("failed", Some(failure)),
            None => ("cancelled", None),
        };
        self.metrics.active.get_or_create(&[("direction", direction)]).dec();
        self.metrics.ended.get_or_create(&[("direction", direction), ("outcome", outcome)]).inc();
        let ms = self.started.elapsed().as_millis() as u64;
        match failure {
            None => tracing::info!(client, package, path, bytes, ms, "{direction} {outcome}"),
            Some(Failure { reason, detail, .. }) => {
                let reason = reason.name();
                tracing::warn!(client, package, path, bytes, ms, reason, detail, "{direction} {outcome}");
            }
        }
    }
}
