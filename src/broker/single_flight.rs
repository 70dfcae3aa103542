//! Callers who want the same thing share one piece of work, and for a while its failure.

use std::hash::Hash;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use dashmap::{DashMap, Entry};
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use quick_cache::sync::Cache;
use tokio::time::Instant;

use crate::clock::Moment;
use crate::failure::{Failure, Reason};

const MAX_CACHED_FAILURES: usize = 4096;
const NOT_FOUND_TTL: Duration = Duration::from_secs(30);
const FAILURE_TTL: Duration = Duration::from_secs(1);

pub type Pending<V> = BoxFuture<'static, Result<V, Failure>>;

pub struct SingleFlight<K, V> {
    running: Arc<DashMap<K, Shared<Pending<V>>>>,
    failures: Arc<Cache<K, (Failure, Moment)>>,
}

impl<K, V> SingleFlight<K, V>
where
    K: Clone + Eq + Hash + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    pub fn new() -> Self {
        Self {
            running: Arc::default(),
            failures: Cache::new(MAX_CACHED_FAILURES).into(),
        }
    }

    /// The work runs as a task of its own, so it goes on if the first caller hangs up.
    ///
    /// A recent failure is returned without new work, unless it happened before `not_before`.
    pub fn run(
        &self,
        key: K,
        not_before: Option<Instant>,
        work: impl Future<Output = Result<V, Failure>> + Send + 'static,
    ) -> Pending<V> {
        let vacant = match self.running.entry(key.clone()) {
            Entry::Occupied(running) => return running.get().clone().boxed(),
            Entry::Vacant(vacant) => vacant,
        };
        if let Some(failure) = self.recent_failure(&key, not_before) {
            return std::future::ready(Err(failure)).boxed();
        }
        let (running, failures) = (self.running.clone(), self.failures.clone());
        let task = tokio::spawn(async move {
            let outcome = AssertUnwindSafe(work)
                .catch_unwind()
                .await
                .unwrap_or_else(|_| Err(aborted()));
            match &outcome {
                // `LookupsBusy` is about the caller, not about what it wanted.
                Err(failure) if failure.reason != Reason::LookupsBusy => {
                    failures.insert(key.clone(), (failure.clone(), Moment::now()));
                }
                _ => drop(failures.remove(&key)),
            }
            running.remove(&key);
            outcome
        });
        let shared = task
            .map(|outcome| outcome.unwrap_or_else(|_| Err(aborted())))
            .boxed()
            .shared();
        vacant.insert(shared.clone());
        shared.boxed()
    }

    pub fn forget_failures(&self) {
        self.failures.clear();
    }

    fn recent_failure(&self, key: &K, not_before: Option<Instant>) -> Option<Failure> {
        let (failure, at) = self
            .failures
            .get(key)
            .filter(|(_, at)| not_before <= Some(at.steady))?;
        let ttl = failure.retry_after.unwrap_or(if failure.is_not_found() {
            NOT_FOUND_TTL
        } else {
            FAILURE_TTL
        });
        let left = ttl
            .checked_sub(Moment::now().since(&at))
            .filter(|left| !left.is_zero())?;
        Some(Failure {
            retry_after: failure.retry_after.and(Some(left)),
            ..failure
        })
    }
}

fn aborted() -> Failure {
    Reason::Internal.because(
        "Obtaining a token ended unexpectedly. Try again, and report this with the proxy's log.",
    )
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_failure_is_cached_for_as_long_as_its_kind_deserves() {
        let backoff = Reason::CredentialRejected
            .because("")
            .retry_after(Duration::from_secs(15));
        for (failure, seconds) in [
            (Reason::UpstreamError.because(""), 1),
            (Reason::PackageNotFound.because(""), 30),
            (backoff, 15),
        ] {
            let (flight, runs) = (SingleFlight::<(), ()>::new(), Arc::new(AtomicU32::new(0)));
            let fail = |not_before| {
                let (runs, failure) = (runs.clone(), failure.clone());
                flight.run((), not_before, async move {
                    runs.fetch_add(1, Relaxed);
                    Err(failure)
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
            assert_eq!(
                runs.load(Relaxed),
                3,
                "a newer token overrides the cached failure"
            );
        }
    }
}
