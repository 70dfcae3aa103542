//! Limits on bandwidth. Clients take turns at the process's limit, and each client's transfers take turns at its own.

mod stream;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::{Mutex, MutexGuard};
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use crate::config::Bandwidth;
pub use stream::Throttled;

/// One turn. All are of one size, or the sharing would not be even.
const QUANTUM_BYTES: u64 = 8 << 10;
/// Unused time is made up for within this, since timers fire late.
const BURST: Duration = Duration::from_millis(50);

/// One for each direction, as seen from the proxy's site.
#[derive(Clone, Default)]
pub struct Duplex<T> {
    pub up: T,
    pub down: T,
}

pub type Limits = Duplex<Arc<Limit>>;

#[derive(Default)]
pub struct Limit {
    /// Zero for no limit.
    bytes_per_second: AtomicU64,
    /// When the bytes that have passed are paid for. The lock is fair, so it is also the queue.
    due: Mutex<Option<Instant>>,
}

/// One transfer's way through its client's limit and the process's.
#[derive(Clone)]
pub struct Throttle {
    client: Arc<Limit>,
    process: Arc<Limit>,
    /// However many parts a transfer moves, it has one place in the queue.
    turn: Arc<Mutex<()>>,
}

impl Limits {
    /// It applies to transfers under way too.
    pub fn set(&self, bandwidth: Bandwidth) {
        for limit in [&self.up, &self.down] {
            limit
                .bytes_per_second
                .store(bandwidth.bytes_per_second().unwrap_or(0), Relaxed);
        }
    }

    /// For a new transfer of the client that has these limits.
    pub fn throttles(&self, process: &Self) -> Duplex<Throttle> {
        let throttle = |client: &Arc<Limit>, process: &Arc<Limit>| Throttle {
            client: client.clone(),
            process: process.clone(),
            turn: Arc::default(),
        };
        Duplex {
            up: throttle(&self.up, &process.up),
            down: throttle(&self.down, &process.down),
        }
    }
}

impl Limit {
    fn rate(&self) -> Option<u64> {
        Some(self.bytes_per_second.load(Relaxed)).filter(|rate| *rate > 0)
    }

    async fn pass(&self, bytes: u64) -> MutexGuard<'_, Option<Instant>> {
        let mut due = self.due.lock().await;
        if let Some(rate) = self.rate() {
            let now = Instant::now();
            let start = due
                .unwrap_or(now)
                .max(now.checked_sub(BURST).unwrap_or(now));
            let due = *due.insert(start + Duration::from_secs_f64(bytes as f64 / rate as f64));
            if due > now {
                tokio::time::sleep_until(due).await;
            }
        }
        due
    }
}

impl Throttle {
    /// The most bytes that may pass in `time`, or `None` while there is no limit.
    pub fn bytes_in(&self, time: Duration) -> Option<u64> {
        let rate = [&self.client, &self.process]
            .into_iter()
            .filter_map(|limit| limit.rate())
            .min()?;
        Some(((rate as f64 * time.as_secs_f64()) as u64).max(QUANTUM_BYTES))
    }

    /// Whether the transfer may be slower than others for no fault of the link's.
    pub fn has_client_limit(&self) -> bool {
        self.client.rate().is_some()
    }

    pub fn is_holding_back(&self) -> bool {
        self.turn.try_lock().is_err()
    }

    /// Waits until `bytes` may pass. The transfer's calls return in the order in which they were first polled.
    pub async fn pass(self, mut bytes: u64) {
        if self.bytes_in(Duration::ZERO).is_none() {
            return;
        }
        let turn = self.turn.clone().lock_owned().await;
        // A task of its own, because a caller that stops polling must not hold up the queues.
        let task = tokio::spawn(async move {
            let _turn = turn;
            while bytes > 0 && self.bytes_in(Duration::ZERO).is_some() {
                let quantum = bytes.min(QUANTUM_BYTES);
                let _clients_turn = self.client.pass(quantum).await;
                drop(self.process.pass(quantum).await);
                bytes -= quantum;
            }
        });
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

    /// The MB that each transfer moves in ten seconds. Each has as many parts under way as its number says.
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
        let [busy, calm, slow] = ["off", "off", "1MB/s"].map(limits);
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
