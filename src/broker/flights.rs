//! Single flight: callers who want the same thing share one piece of work, and its failure.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use tokio::time::Instant;

use crate::clock::Moment;
use crate::failure::{Failure, Reason};

const REMEMBERED_FAILURES: usize = 4096;
const NOT_FOUND_MEMORY: Duration = Duration::from_secs(30);
const FAILURE_MEMORY: Duration = Duration::from_secs(1);

pub(super) type Work<V> = BoxFuture<'static, Result<V, Failure>>;

pub(super) struct Flights<K, V>(Arc<State<K, V>>);

struct State<K, V> {
    running: Mutex<HashMap<K, Shared<Work<V>>>>,
    failures: Cache<K, (Failure, Moment)>,
}

impl<K, V> Flights<K, V>
where
    K: Clone + Eq + Hash + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    pub fn new() -> Self {
        Self(Arc::new(State { running: Mutex::default(), failures: Cache::new(REMEMBERED_FAILURES) }))
    }

    /// The work runs as a task of its own, so it goes on if the first caller hangs up.
    ///
    /// A recent failure is returned without new work, unless it is older than `news`.
    pub fn run(&self, key: K, news: Option<Instant>, work: impl FnOnce() -> Work<V>) -> Work<V> {
        let mut running = self.0.running.lock();
        if let Some(flight) = running.get(&key) {
            return flight.clone().boxed();
        }
        if let Some(failure) = self.recent_failure(&key, news) {
            return std::future::ready(Err(failure)).boxed();
        }
        let (state, own_key, work) = (self.0.clone(), key.clone(), std::panic::AssertUnwindSafe(work()).catch_unwind());
        let broken = || {
            Reason::Internal
                .because("Obtaining a token ended unexpectedly. Try again, and report this with the proxy's log.")
        };
        let task = tokio::spawn(async move {
            let outcome = work.await.unwrap_or_else(|_| Err(broken()));
            match &outcome {
                // That one is about the caller, not about what was wanted.
                Err(failure) if failure.reason != Reason::LookupsBusy => {
                    state.failures.insert(own_key.clone(), (failure.clone(), Moment::now()))
                }
                _ => drop(state.failures.remove(&own_key)),
            }
            state.running.lock().remove(&own_key);
            outcome
        });
        let flight = task.map(move |outcome| outcome.unwrap_or_else(|_| Err(broken()))).boxed().shared();
        running.insert(key, flight.clone());
        flight.boxed()
    }

    fn recent_failure(&self, key: &K, news: Option<Instant>) -> Option<Failure> {
        let (failure, at) = self.0.failures.get(key).filter(|(_, at)| news.is_none_or(|news| news <= at.steady))?;
        let memory =
            failure.retry_after.unwrap_or(if failure.is_not_found() { NOT_FOUND_MEMORY } else { FAILURE_MEMORY });
        let left = memory.checked_sub(Moment::now().since(&at)).filter(|left| !left.is_zero())?;
        Some(Failure { retry_after: failure.retry_after.and(Some(left)), ..failure })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn failures_are_remembered_for_as_long_as_their_kind_deserves() {
        let backoff = Reason::CredentialRejected.because("").retry_after(Duration::from_secs(15));
        for (failure, seconds) in
            [(Reason::UpstreamError.because(""), 1), (Reason::PackageNotFound.because(""), 30), (backoff, 15)]
        {
            let (flights, runs) = (Flights::<(), ()>::new(), AtomicU32::new(0));
            let fail = |news| {
                flights.run((), news, || {
                    runs.fetch_add(1, Relaxed);
                    std::future::ready(Err(failure.clone())).boxed()
                })
            };
            fail(None).await.unwrap_err();
            tokio::time::advance(Duration::from_secs(seconds) - Duration::from_millis(1)).await;
            assert_eq!(fail(None).await.unwrap_err().reason, failure.reason);
            assert_eq!(runs.load(Relaxed), 1);

            tokio::time::advance(Duration::from_millis(1)).await;
            fail(None).await.unwrap_err();
            assert_eq!(runs.load(Relaxed), 2);

            tokio::time::advance(Duration::from_millis(1)).await;
            fail(Some(Instant::now())).await.unwrap_err();
            assert_eq!(runs.load(Relaxed), 3, "news overrides the memory");
        }
    }
}
