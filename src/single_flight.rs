//! Lets callers who want the same thing share one piece of work.
//!
//! If the work fails, the failure is cached for a while, so that repeated calls do not repeat the
//! work. A success is not cached here: the work must store its own result.

use std::hash::Hash;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use dashmap::{DashMap, Entry};
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use quick_cache::sync::Cache;
use tokio::time::Instant;

use crate::clock::Moment;
use crate::failure::{Failure, Reason};

const MAX_CACHED_FAILURES: usize = 4096;
/// Sets how long the failure to find a package or a transfer is cached, unless the failure has a
/// `retry_after`.
const NOT_FOUND_TTL: Duration = Duration::from_secs(30);
/// Sets how long any other failure is cached, unless the failure has a `retry_after`.
const FAILURE_TTL: Duration = Duration::from_secs(1);

/// Resolves to the outcome of shared work. Dropping this future does not cancel the work.
pub type Pending<V> = BoxFuture<'static, Result<V, Failure>>;

/// Invalidates the cached failures of several [`SingleFlight`] tables at once.
///
/// The epoch is a counter that all clones share. A cached failure is valid only while the counter
/// has the value that it had when the work began.
#[derive(Clone, Default)]
pub struct FailureEpoch(Arc<AtomicU64>);

impl FailureEpoch {
    /// Invalidates all cached failures, and also the failures of work that is still running.
    pub fn advance(&self) {
        self.0.fetch_add(1, Relaxed);
    }

    fn current(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Holds a failure, when it happened, and the [`FailureEpoch`] in which its work began.
#[derive(Clone)]
struct CachedFailure {
    failure: Failure,
    failed_at: Moment,
    epoch: u64,
}

/// Runs at most one piece of work for each key at a time, and gives its outcome to every caller.
pub struct SingleFlight<K, V> {
    running: Arc<DashMap<K, Shared<Pending<V>>>>,
    failures: Arc<Cache<K, CachedFailure>>,
    epoch: FailureEpoch,
}

impl<K, V> Default for SingleFlight<K, V>
where
    K: Clone + Eq + Hash + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    fn default() -> Self {
        Self::new(&FailureEpoch::default())
    }
}

impl<K, V> SingleFlight<K, V>
where
    K: Clone + Eq + Hash + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    pub fn new(epoch: &FailureEpoch) -> Self {
        Self {
            epoch: epoch.clone(),
            running: Arc::default(),
            failures: Cache::new(MAX_CACHED_FAILURES).into(),
        }
    }

    /// Starts `work`, or joins the work that is already running for `key`.
    ///
    /// The work runs as a separate task, so it goes on if the first caller is cancelled.
    ///
    /// If work for `key` has failed recently, that failure is returned and no work starts. A caller
    /// who knows of a change that may let the work succeed passes the time of that change as
    /// `ignore_failures_before`. With `None`, every recent failure counts.
    pub fn run(
        &self,
        key: K,
        ignore_failures_before: Option<Instant>,
        work: impl Future<Output = Result<V, Failure>> + Send + 'static,
    ) -> Pending<V> {
        self.join_or_start(self.running.entry(key), ignore_failures_before, work)
    }

    /// Does the same as [`Self::run`], but returns `None` if `is_done` finds that earlier work has
    /// already produced the result.
    ///
    /// The key is locked while `is_done` runs, so no work for the key can end meanwhile. If the
    /// caller made that check before calling `run`, running work could end between the two steps,
    /// and `run` would repeat the work. `is_done` must not use this `SingleFlight`, or the call may
    /// deadlock.
    pub fn run_unless(
        &self,
        is_done: impl FnOnce() -> bool,
        key: K,
        ignore_failures_before: Option<Instant>,
        work: impl Future<Output = Result<V, Failure>> + Send + 'static,
    ) -> Option<Pending<V>> {
        let entry = self.running.entry(key);
        if is_done() {
            return None;
        }
        Some(self.join_or_start(entry, ignore_failures_before, work))
    }

    /// Joins the work in `entry`, or else returns a cached failure, or else starts `work`.
    ///
    /// The key stays locked for as long as `entry` lives. So even work that ends at once cannot
    /// remove its key before the key has been inserted.
    fn join_or_start(
        &self,
        entry: Entry<'_, K, Shared<Pending<V>>>,
        ignore_failures_before: Option<Instant>,
        work: impl Future<Output = Result<V, Failure>> + Send + 'static,
    ) -> Pending<V> {
        let vacant = match entry {
            Entry::Occupied(running) => return running.get().clone().boxed(),
            Entry::Vacant(vacant) => vacant,
        };
        let key = vacant.key().clone();
        if let Some(failure) = self.recent_failure(&key, ignore_failures_before) {
            return std::future::ready(Err(failure)).boxed();
        }
        let running = self.running.clone();
        let failures = self.failures.clone();
        let epoch = self.epoch.current();
        let task = tokio::spawn(async move {
            // A panic becomes a failure. Otherwise the key would stay in `running` for ever.
            let outcome = AssertUnwindSafe(work)
                .catch_unwind()
                .await
                .unwrap_or_else(|_panic| Err(aborted()));
            match &outcome {
                Err(failure) if is_cacheable(failure) => {
                    let cached = CachedFailure {
                        failure: failure.clone(),
                        failed_at: Moment::now(),
                        epoch,
                    };
                    failures.insert(key.clone(), cached);
                }
                // A success or an uncacheable failure makes any earlier failure out of date.
                _ => {
                    failures.remove(&key);
                }
            }
            running.remove(&key);
            outcome
        });
        let shared = task
            .map(|joined| joined.unwrap_or_else(|_cancelled| Err(aborted())))
            .boxed()
            .shared();
        vacant.insert(shared.clone());
        shared.boxed()
    }

    pub fn is_running(&self, key: &K) -> bool {
        self.running.contains_key(key)
    }

    pub fn forget_failure(&self, key: &K) {
        self.failures.remove(key);
    }

    /// Returns the cached failure for `key` if it is still valid, with its `retry_after` reduced to
    /// the time that is left.
    fn recent_failure(&self, key: &K, ignore_failures_before: Option<Instant>) -> Option<Failure> {
        let CachedFailure {
            mut failure,
            failed_at,
            epoch,
        } = self.failures.get(key)?;
        let is_ignored = ignore_failures_before.is_some_and(|cutoff| failed_at.monotonic < cutoff);
        if epoch != self.epoch.current() || is_ignored {
            return None;
        }
        let ttl = match failure.retry_after {
            Some(retry_after) => retry_after,
            None if failure.is_unknown_package_or_transfer() => NOT_FOUND_TTL,
            None => FAILURE_TTL,
        };
        let time_left = ttl.saturating_sub(Moment::now().since(&failed_at));
        if time_left.is_zero() {
            return None;
        }
        if failure.retry_after.is_some() {
            failure.retry_after = Some(time_left);
        }
        Some(failure)
    }
}

/// Returns whether a failure may be given to later callers.
///
/// `LookupsBusy` means that the first caller was over its limit on look-ups. `StoreUnavailable`
/// means that the store was down. Neither failure is cached, because neither says anything about
/// the thing that was wanted.
fn is_cacheable(failure: &Failure) -> bool {
    !matches!(
        failure.reason,
        Reason::LookupsBusy | Reason::StoreUnavailable
    )
}

/// Returns the failure for work that has panicked or whose task was cancelled.
fn aborted() -> Failure {
    Reason::Internal.because(
        "A call to MASV ended unexpectedly. Try again, and report this with the proxy's log.",
    )
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicU32;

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
            let epoch = FailureEpoch::default();
            let flight = SingleFlight::<(), ()>::new(&epoch);
            let runs = Arc::new(AtomicU32::new(0));
            let fail = |not_before| {
                let runs = runs.clone();
                let failure = failure.clone();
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

            epoch.advance();
            fail(None).await.unwrap_err();
            assert_eq!(runs.load(Relaxed), 4, "so does a new secret");
        }
    }
}
