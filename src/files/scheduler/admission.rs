//! Limits the number of transfers.
//!
//! Each transfer has buffers and a client's socket that the scheduler's pools do not count, so only
//! this limit bounds those resources. At the limit, a new transfer evicts the transfer whose client
//! has been silent the longest. A client is *silent* while its transfer waits for it to send or to
//! read.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use super::pool::TransferId;
use crate::failure::{Failure, Reason};

/// Sets how long a client must have been silent before its transfer can be evicted.
const EVICT_AFTER: Duration = Duration::from_secs(1);
/// Sets how often a transfer that waits for a permit looks for a transfer to evict.
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// Limits how many times a transfer waits for `POLL_INTERVAL` before it is refused.
const MAX_POLLS: u32 = 12;

/// Admits transfers up to a limit.
pub struct Admission {
    limit: usize,
    permits: Arc<Semaphore>,
    /// Tells for each admitted transfer how long its client has been silent.
    admitted: Mutex<HashMap<TransferId, Arc<ClientSilence>>>,
}

/// Records since when a transfer has been waiting for its client to send or to read.
#[derive(Default)]
pub struct ClientSilence {
    /// Is `None` while the transfer is not waiting for its client.
    since: Mutex<Option<Instant>>,
    /// Is cancelled when the transfer has to make way for a new transfer.
    pub evicted: CancellationToken,
}

/// Keeps a transfer admitted until the ticket is dropped.
pub struct AdmissionTicket {
    admission: Arc<Admission>,
    pub holder: TransferId,
    _permit: OwnedSemaphorePermit,
}

impl Admission {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self {
            limit,
            permits: Semaphore::new(limit).into(),
            admitted: Mutex::default(),
        })
    }

    /// Waits briefly for a free permit, and fails if no permit becomes free. If all permits are
    /// taken, one transfer with a silent client is evicted. A new transfer evicts at most one
    /// transfer, because it needs only one permit.
    pub async fn admit(
        self: &Arc<Self>,
        holder: TransferId,
        silence: Arc<ClientSilence>,
    ) -> Result<AdmissionTicket, Failure> {
        // The same future is polled in every round, so that the transfer keeps its place in the
        // semaphore's queue.
        let mut acquiring = std::pin::pin!(self.permits.clone().acquire_owned());
        let mut has_evicted = false;
        for _ in 0..MAX_POLLS {
            if !has_evicted && self.permits.available_permits() == 0 {
                has_evicted = self.evict_longest_silent();
            }
            if let Ok(Ok(permit)) = timeout(POLL_INTERVAL, &mut acquiring).await {
                self.admitted.lock().insert(holder, silence);
                return Ok(AdmissionTicket {
                    admission: self.clone(),
                    holder,
                    _permit: permit,
                });
            }
        }
        Err(too_many_transfers(format_args!(
            "The proxy is moving {} transfers, which is its limit.",
            self.limit
        )))
    }

    /// Evicts the transfer whose client has been silent the longest. Returns `false` if no client
    /// has been silent for long enough.
    fn evict_longest_silent(&self) -> bool {
        let admitted = self.admitted.lock();
        let longest_silent = admitted
            .values()
            .filter(|silence| !silence.evicted.is_cancelled())
            .filter_map(|silence| {
                let since = (*silence.since.lock())?;
                Some((since, silence))
            })
            .filter(|(since, _)| since.elapsed() >= EVICT_AFTER)
            .min_by_key(|(since, _)| *since);
        let Some((_, silence)) = longest_silent else {
            return false;
        };
        silence.evicted.cancel();
        true
    }
}

impl ClientSilence {
    /// Creates the record for a transfer that is not waiting. An eviction will cancel `evicted`.
    pub fn new(evicted: CancellationToken) -> Arc<Self> {
        Arc::new(Self {
            since: Mutex::default(),
            evicted,
        })
    }

    /// Notes that the transfer is waiting for its client. A silence that has already begun keeps
    /// its start.
    pub fn begin(&self) {
        self.since.lock().get_or_insert_with(Instant::now);
    }

    /// Notes that the client has sent or read something.
    pub fn end(&self) {
        *self.since.lock() = None;
    }

    /// Returns the failure that an evicted transfer ends with.
    pub fn eviction_failure() -> Failure {
        too_many_transfers(
            "The proxy is at its limit on transfers, and this one's client had been silent the \
             longest.",
        )
    }
}

impl Drop for AdmissionTicket {
    fn drop(&mut self) {
        self.admission.admitted.lock().remove(&self.holder);
    }
}

/// Builds a failure whose message is the sentence `fact`, followed by advice.
fn too_many_transfers(fact: impl std::fmt::Display) -> Failure {
    let detail =
        format!("{fact} Try again shortly, or raise files.memory and the limit on open files.");
    Reason::TooManyTransfers
        .because(detail)
        .retry_after(Duration::from_secs(5))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn at_the_limit_the_longest_silent_transfer_makes_way_and_busy_ones_do_not() {
        let admission = Admission::new(2);
        let waits = [Arc::<ClientSilence>::default(), Arc::default()];
        let first = admission.admit(0, waits[0].clone()).await.unwrap();
        let _second = admission.admit(1, waits[1].clone()).await.unwrap();
        let refusal = admission.admit(2, Arc::default()).await.err().unwrap();
        assert_eq!(refusal.reason, Reason::TooManyTransfers);

        for wait in &waits {
            wait.begin();
            tokio::time::advance(EVICT_AFTER).await;
        }
        let make_way = async {
            waits[0].evicted.cancelled().await;
            drop(first);
        };
        let (third, ()) = tokio::join!(admission.admit(2, Arc::default()), make_way);
        assert!(third.is_ok());
        assert!(!waits[1].evicted.is_cancelled());
    }
}
