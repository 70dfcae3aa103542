//! Limits bandwidth, and shares it evenly.
//!
//! The process has a limit, and each client may have a limit too. Each limit has a queue, in which
//! transfers take *turns*. A turn lets a few kilobytes pass.
//!
//! A transfer first queues at its client's limit, so the transfers of a client share that client's
//! bandwidth evenly. The transfer keeps its turn there while it queues at the process's limit. So
//! each client has at most one transfer in the process's queue, and the clients share the process's
//! bandwidth evenly.

mod stream;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::{Mutex, MutexGuard};
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use crate::config::Bandwidth;
pub use stream::Throttled;

/// Limits how many bytes pass in one turn. Without this limit, a transfer that moves larger pieces
/// would get a larger share.
const TURN_BYTES: u64 = 8 << 10;
/// Lets a limit make up for this much unused time. At 1 MB/s, 50 kB pass at once after a pause.
/// Timers fire late, so without such a burst the real rate would stay below the limit.
const BURST: Duration = Duration::from_millis(50);
/// Stands for "no limit" in the atomic that holds a rate.
const NO_LIMIT: u64 = 0;

/// Holds a value for each direction: `up` is for uploads, and `down` is for downloads.
#[derive(Clone, Default)]
pub struct Duplex<T> {
    pub up: T,
    pub down: T,
}

/// Holds the upload limit and the download limit of a client or of the process.
pub type Limits = Duplex<Arc<Limit>>;

/// Limits the rate of bytes in one direction.
#[derive(Default)]
pub struct Limit {
    /// Holds the rate, or [`NO_LIMIT`], which is the default.
    bytes_per_second: AtomicU64,
    /// Holds the time at which the last turn ends, or `None` before the first turn. A turn of 8 kB
    /// at 8 kB/s ends one second after it starts. Tokio's mutex is fair, so this lock is also the
    /// queue for turns.
    busy_until: Mutex<Option<Instant>>,
}

/// Slows one transfer down to its client's limit and the process's limit, in one direction.
#[derive(Clone)]
pub struct Throttle {
    client: Arc<Limit>,
    process: Arc<Limit>,
    /// Is locked while the transfer is in the queues. A transfer that moves several parts at once
    /// thus has only one place there, and gets the same share as any other transfer.
    place_in_queue: Arc<Mutex<()>>,
}

impl Limits {
    /// Changes the limit in both directions. The new limit also applies to transfers under way.
    pub fn set(&self, bandwidth: Bandwidth) {
        let rate = bandwidth.bytes_per_second().unwrap_or(NO_LIMIT);
        self.up.bytes_per_second.store(rate, Relaxed);
        self.down.bytes_per_second.store(rate, Relaxed);
    }

    /// Returns the throttles for a new transfer of the client that has these limits.
    pub fn throttles(&self, process: &Self) -> Duplex<Throttle> {
        let throttle = |client: &Arc<Limit>, process: &Arc<Limit>| Throttle {
            client: client.clone(),
            process: process.clone(),
            place_in_queue: Arc::default(),
        };
        Duplex {
            up: throttle(&self.up, &process.up),
            down: throttle(&self.down, &process.down),
        }
    }
}

impl Limit {
    /// Returns the limit in bytes per second, or `None` if there is no limit.
    fn rate(&self) -> Option<u64> {
        match self.bytes_per_second.load(Relaxed) {
            NO_LIMIT => None,
            rate => Some(rate),
        }
    }

    /// Waits for a turn, and then until the rate allows `bytes`. The turn lasts until the caller
    /// drops the guard.
    async fn take_turn(&self, bytes: u64) -> MutexGuard<'_, Option<Instant>> {
        let mut busy_until = self.busy_until.lock().await;
        if let Some(rate) = self.rate() {
            let now = Instant::now();
            // The turn is counted from the end of the last turn, but from at most `BURST` ago.
            let earliest_start = now.checked_sub(BURST).unwrap_or(now);
            let start = busy_until.unwrap_or(now).max(earliest_start);
            let end = start + Duration::from_secs_f64(bytes as f64 / rate as f64);
            *busy_until = Some(end);
            if end > now {
                tokio::time::sleep_until(end).await;
            }
        }
        busy_until
    }
}

impl Throttle {
    /// Returns how many bytes the lower of the two limits allows in `time`. The result is at least
    /// the bytes of one turn. Returns `None` while there is no limit.
    pub fn bytes_in(&self, time: Duration) -> Option<u64> {
        let rate = [&self.client, &self.process]
            .into_iter()
            .filter_map(|limit| limit.rate())
            .min()?;
        let bytes = (rate as f64 * time.as_secs_f64()) as u64;
        Some(bytes.max(TURN_BYTES))
    }

    fn has_limit(&self) -> bool {
        self.client.rate().is_some() || self.process.rate().is_some()
    }

    /// Returns whether the client has a limit. The transfer may then be slow even though the
    /// network is fast.
    pub fn has_client_limit(&self) -> bool {
        self.client.rate().is_some()
    }

    /// Returns whether some bytes of the transfer are waiting for a limit right now.
    pub fn is_holding_back(&self) -> bool {
        self.place_in_queue.try_lock().is_err()
    }

    /// Waits until `bytes` may pass. Concurrent calls for one transfer return in the order in which
    /// they were first polled.
    pub async fn pass(self, mut bytes: u64) {
        if !self.has_limit() {
            return;
        }
        let place = self.place_in_queue.clone().lock_owned().await;
        // The waiting runs in a separate task. Otherwise a caller that stops polling would keep its
        // turn, and block everyone behind it in the queues.
        let task = tokio::spawn(async move {
            let _place = place;
            // A reload may remove the limits meanwhile, and the rest then passes at once.
            while bytes > 0 && self.has_limit() {
                let turn_bytes = bytes.min(TURN_BYTES);
                let _client_turn = self.client.take_turn(turn_bytes).await;
                let _process_turn = self.process.take_turn(turn_bytes).await;
                bytes -= turn_bytes;
            }
        });
        // If the caller drops this future, the task is aborted and leaves the queues. The task has
        // no result to report.
        let _ = AbortOnDropHandle::new(task).await;
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;

    use super::*;

    fn limits(text: &str) -> Limits {
        let limits = Limits::default();
        limits.set(toml::Value::from(text).try_into().unwrap());
        limits
    }

    /// Returns how many MB each transfer moves in ten seconds. The number beside a throttle says
    /// how many parts that transfer has under way.
    async fn megabytes(transfers: &[(Throttle, usize)]) -> Vec<u64> {
        let run = async |(throttle, parts): &(Throttle, usize)| {
            let moved = AtomicU64::new(0);
            let part = async |_| loop {
                throttle.clone().pass(50_000).await;
                moved.fetch_add(50_000, Relaxed);
            };
            let _ = tokio::time::timeout(Duration::from_secs(10), join_all((0..*parts).map(part)))
                .await;
            (moved.into_inner() as f64 / 1e6).round() as u64
        };
        join_all(transfers.iter().map(run)).await
    }

    #[tokio::test(start_paused = true)]
    async fn clients_share_the_process_evenly_and_transfers_their_client_whatever_their_parts() {
        let process = limits("5MB/s");
        let busy = limits("off");
        let calm = limits("off");
        let slow = limits("1MB/s");
        let up = |client: &Limits, parts| (client.throttles(&process).up, parts);
        let transfers = [
            up(&busy, 16),
            up(&busy, 1),
            up(&calm, 1),
            up(&slow, 4),
            (slow.throttles(&process).down, 1),
        ];
        assert_eq!(megabytes(&transfers).await, [10, 10, 20, 10, 10]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_new_limit_applies_to_bytes_that_are_waiting() {
        let client = limits("1Mbit/s");
        let started = Instant::now();
        let lift = async {
            tokio::time::sleep(Duration::from_secs(8)).await;
            client.set(toml::Value::from("8Mbit/s").try_into().unwrap());
        };
        tokio::join!(
            client.throttles(&Limits::default()).up.pass(4_000_000),
            lift
        );
        assert_eq!(started.elapsed().as_secs_f64().round(), 11.0);
    }
}
