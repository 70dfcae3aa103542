//! The limit on transfers. Each has buffers and a socket of its own, so their number bounds what the pools do not.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use super::pool::Holder;
use crate::failure::{Failure, Reason};

/// At the limit, a transfer whose client has been silent for this long makes way for a new one.
const EVICT_AFTER: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(250);
const MAX_POLLS: u32 = 12;

pub struct Admission {
    limit: usize,
    places: Arc<Semaphore>,
    admitted: Mutex<HashMap<Holder, Arc<ClientWait>>>,
}

/// Since when a transfer has been waiting for its client to send or to read.
#[derive(Default)]
pub struct ClientWait {
    since: Mutex<Option<Instant>>,
    pub evicted: CancellationToken,
}

pub struct Place {
    admission: Arc<Admission>,
    pub holder: Holder,
    _permit: OwnedSemaphorePermit,
}

impl Admission {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self {
            limit,
            places: Semaphore::new(limit).into(),
            admitted: Mutex::default(),
        })
    }

    pub async fn admit(
        self: &Arc<Self>,
        holder: Holder,
        wait: Arc<ClientWait>,
    ) -> Result<Place, Failure> {
        let mut permit = std::pin::pin!(self.places.clone().acquire_owned());
        let mut has_evicted = false;
        for _ in 0..MAX_POLLS {
            has_evicted =
                has_evicted || (self.places.available_permits() == 0 && self.evict_the_most_idle());
            if let Ok(Ok(permit)) = timeout(POLL, &mut permit).await {
                self.admitted.lock().insert(holder, wait);
                return Ok(Place {
                    admission: self.clone(),
                    holder,
                    _permit: permit,
                });
            }
        }
        Err(too_many(format_args!(
            "The proxy is moving {} transfers, which is its limit.",
            self.limit
        )))
    }

    fn evict_the_most_idle(&self) -> bool {
        let admitted = self.admitted.lock();
        let candidates = admitted
            .values()
            .filter(|wait| !wait.evicted.is_cancelled());
        let idle = candidates.filter_map(|wait| Some(((*wait.since.lock())?, wait)));
        let most_idle = idle
            .filter(|(since, _)| since.elapsed() >= EVICT_AFTER)
            .min_by_key(|(since, _)| *since);
        most_idle.map(|(_, wait)| wait.evicted.cancel()).is_some()
    }
}

impl ClientWait {
    /// `evicted` is cancelled if the transfer has to make way.
    pub fn new(evicted: CancellationToken) -> Arc<Self> {
        Arc::new(Self {
            since: Mutex::default(),
            evicted,
        })
    }

    /// Notes that the transfer is waiting, unless it is waiting already.
    pub fn begin(&self) {
        self.since.lock().get_or_insert_with(Instant::now);
    }

    pub fn end(&self) {
        *self.since.lock() = None;
    }

    pub fn eviction() -> Failure {
        too_many(
            "The proxy is at its limit on transfers, and this one's client had been silent the longest.",
        )
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.admission.admitted.lock().remove(&self.holder);
    }
}

fn too_many(fact: impl std::fmt::Display) -> Failure {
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
        let waits = [Arc::<ClientWait>::default(), Arc::default()];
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
        assert!(
            tokio::join!(admission.admit(2, Arc::default()), make_way)
                .0
                .is_ok()
        );
        assert!(!waits[1].evicted.is_cancelled());
    }
}
