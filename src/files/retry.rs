//! Retries the steps of transfers with exponential backoff.
//!
//! A *step* is one operation that can be repeated, such as a call to MASV or the upload of a part.
//! How long a step is retried depends on what its transfer has to lose. A transfer that has moved
//! no bytes gives up after a few seconds. A transfer that has moved bytes waits out an outage of up
//! to `files.outage`. If `files.retries` is set, that count replaces the time limits.

use std::borrow::Borrow;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use tokio::time::Instant;

use crate::config::FileSettings;
use crate::failure::Failure;

/// Sets the pause before the first retry. Each further pause doubles, up to `MAX_PAUSE`.
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const MAX_PAUSE: Duration = Duration::from_secs(30);
/// Limits how long a step is retried if its transfer has moved no bytes, and so has nothing to
/// lose.
pub const SHORT_RETRY_LIMIT: Duration = Duration::from_secs(10);
/// Replaces `SHORT_RETRY_LIMIT` after a failure with `Retry-After`, because a server that says when
/// to come back is busy and not down.
const RETRY_AFTER_LIMIT: Duration = Duration::from_secs(60);

/// Scales each pause at random, so that parts that failed together do not retry together. Tests
/// have no jitter, because tests on paused time must be repeatable.
const JITTER: RangeInclusive<f64> = if cfg!(test) { 1.0..=1.0 } else { 0.75..=1.0 };

/// Says why an attempt has failed, and what that means for the next attempt.
pub enum Setback<E> {
    /// Another attempt would not help, or would not be safe.
    Final(E),
    /// Another attempt may succeed after a pause.
    Transient(E),
    /// The attempt moved bytes before it failed, so the backoff starts anew.
    AfterProgress(E),
    /// Storage has refused a signed URL, so the next attempt gets a new URL. That attempt starts at
    /// once and uses up no retry. If the new URL is refused too, the usual backoff applies.
    ExpiredUrl(E),
}

/// Makes `?` in a step treat a plain error as final.
impl<E> From<E> for Setback<E> {
    fn from(error: E) -> Self {
        Self::Final(error)
    }
}

/// Tells a step which attempt it is making.
pub struct Attempt<E> {
    /// Counts the attempts, starting from 1.
    pub number: u32,
    /// Holds the error of the previous attempt, or `None` on the first attempt.
    pub previous: Option<E>,
}

/// Decides how long the steps of one transfer are retried. Clones share the knowledge of whether
/// the transfer has moved bytes.
#[derive(Clone)]
pub struct RetryPolicy {
    /// Limits the number of retries. If the field is set, the time limits do not apply.
    max_retries: Option<usize>,
    /// Limits how long a step is retried once the transfer has moved bytes.
    outage: Duration,
    /// Is set once the transfer has moved bytes.
    has_moved: Arc<AtomicBool>,
    /// Counts all retries, for the metrics.
    counter: Counter,
}

/// Tracks the retries of one step.
struct Backoff {
    policy: RetryPolicy,
    /// Holds when the step began, or when a [`Setback::AfterProgress`] last restarted the backoff.
    started: Instant,
    first_failure: Option<Instant>,
    retries_used: usize,
    /// Is set if the latest attempt used a URL that had just replaced a refused URL.
    has_replaced_url: bool,
}

impl RetryPolicy {
    pub fn new(settings: &FileSettings, counter: Counter) -> Self {
        Self {
            max_retries: settings.retries,
            outage: settings.outage,
            has_moved: Arc::default(),
            counter,
        }
    }

    /// Returns a policy with the same limits for a new transfer, which has moved no bytes.
    pub fn fresh(&self) -> Self {
        Self {
            has_moved: Arc::default(),
            ..self.clone()
        }
    }

    /// Records that the transfer has moved bytes, so that from now on it waits out an outage.
    pub fn note_progress(&self) {
        self.has_moved.store(true, Relaxed);
    }

    /// Returns whether the transfer has moved any bytes.
    pub fn has_moved_bytes(&self) -> bool {
        self.has_moved.load(Relaxed)
    }

    /// Calls `attempt` until it succeeds or fails for good, or until the time or the retries are
    /// used up. The error is that of the last attempt.
    pub async fn run<T, E, F>(&self, mut attempt: impl FnMut(Attempt<E>) -> F) -> Result<T, E>
    where
        E: Borrow<Failure>,
        F: Future<Output = Result<T, Setback<E>>>,
    {
        let mut backoff = self.new_backoff();
        let mut next = Attempt {
            number: 1,
            previous: None,
        };
        loop {
            let number = next.number;
            // The attempt is boxed because steps are nested in other steps. Without the box, the
            // types of their futures would be too deep for the compiler.
            let error = match Box::pin(attempt(next)).await {
                Ok(value) => return Ok(value),
                Err(Setback::Final(error)) => return Err(error),
                Err(Setback::Transient(error)) => backoff.wait(error).await?,
                Err(Setback::AfterProgress(error)) => {
                    backoff = self.new_backoff();
                    backoff.wait(error).await?
                }
                Err(Setback::ExpiredUrl(error)) => backoff.wait_to_replace_url(error).await?,
            };
            next = Attempt {
                number: number + 1,
                previous: Some(error),
            };
        }
    }

    fn new_backoff(&self) -> Backoff {
        Backoff {
            policy: self.clone(),
            started: Instant::now(),
            first_failure: None,
            retries_used: 0,
            has_replaced_url: false,
        }
    }
}

impl Backoff {
    /// Waits until the next attempt is due, and hands `error` back. `Ok(error)` means that the step
    /// tries again, and `Err(error)` means that it gives up. The step gives up if its time or
    /// retries are used up, or if `Retry-After` asks for a longer pause than is allowed.
    async fn wait<E: Borrow<Failure>>(&mut self, error: E) -> Result<E, E> {
        let failure = error.borrow();
        let retry_after = failure.retry_after.unwrap_or_default();
        let first_failure = *self.first_failure.get_or_insert_with(Instant::now);
        let allowed_pause = self.longest_allowed_pause(failure, first_failure);
        if allowed_pause.is_zero() || retry_after > allowed_pause {
            return Err(error);
        }
        tracing::debug!("retrying a step of a transfer: {failure}");
        let pause = FIRST_PAUSE
            .saturating_mul(2u32.saturating_pow(self.retries_used as u32))
            .min(MAX_PAUSE)
            .mul_f64(rand::random_range(JITTER));
        tokio::time::sleep(pause.clamp(retry_after, allowed_pause)).await;
        self.retries_used += 1;
        self.has_replaced_url = false;
        self.policy.counter.inc();
        Ok(error)
    }

    /// Returns `Ok(error)` at once, so that the step tries a new URL. If the refused URL was
    /// already such a replacement, the call acts like [`Self::wait`].
    async fn wait_to_replace_url<E: Borrow<Failure>>(&mut self, error: E) -> Result<E, E> {
        let error = if self.has_replaced_url {
            self.wait(error).await?
        } else {
            self.policy.counter.inc();
            error
        };
        self.has_replaced_url = true;
        Ok(error)
    }

    /// Returns the longest pause that is still allowed. Zero means that the step has to give up.
    fn longest_allowed_pause(&self, failure: &Failure, first_failure: Instant) -> Duration {
        let failing_for = first_failure.elapsed();
        match self.policy.max_retries {
            Some(max_retries) if self.retries_used >= max_retries => Duration::ZERO,
            // Retries are left, and no time limit applies. Only the single pause is limited.
            Some(_) => MAX_PAUSE,
            None if self.policy.has_moved_bytes() => self.policy.outage.saturating_sub(failing_for),
            None if failure.retry_after.is_some() => RETRY_AFTER_LIMIT.saturating_sub(failing_for),
            // Unlike the other limits, the short limit also counts the time that the first attempt
            // took.
            None => SHORT_RETRY_LIMIT.saturating_sub(self.started.elapsed()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::failure::Reason;

    fn policy(retries: Option<usize>) -> RetryPolicy {
        RetryPolicy::new(
            &FileSettings {
                retries,
                ..FileSettings::default()
            },
            Counter::default(),
        )
    }

    async fn seconds_until_it_gives_up(policy: &RetryPolicy, failure: Failure) -> u64 {
        let started = Instant::now();
        let attempt = |_| async { Err::<(), _>(Setback::Transient(failure.clone())) };
        policy.run(attempt).await.unwrap_err();
        started.elapsed().as_secs()
    }

    fn cut() -> Failure {
        Reason::StorageError.because("cut")
    }

    #[tokio::test(start_paused = true)]
    async fn a_call_fails_in_ten_seconds_unless_it_has_moved_bytes_and_then_in_ten_minutes() {
        let policy = policy(None);
        assert_eq!(seconds_until_it_gives_up(&policy, cut()).await, 10);
        policy.clone().note_progress();
        assert_eq!(seconds_until_it_gives_up(&policy, cut()).await, 600);
        assert_eq!(seconds_until_it_gives_up(&policy.fresh(), cut()).await, 10);
    }

    #[tokio::test(start_paused = true)]
    async fn eight_retries_span_about_a_minute() {
        let policy = policy(Some(8));
        assert_eq!(seconds_until_it_gives_up(&policy, cut()).await, 61);
        assert_eq!(policy.counter.get(), 8);
    }

    #[tokio::test(start_paused = true)]
    async fn retry_after_is_honoured_unless_it_is_too_long() {
        let busy = |seconds| {
            Reason::UpstreamRateLimited
                .because("busy")
                .retry_after(Duration::from_secs(seconds))
        };
        for (retries, seconds, expected) in [
            (Some(1), 5, 5),
            (Some(8), 31, 0),
            (None, 25, 50),
            (None, 61, 0),
        ] {
            assert_eq!(
                seconds_until_it_gives_up(&policy(retries), busy(seconds)).await,
                expected
            );
        }
    }

    #[tokio::test(start_paused = true)]
    async fn an_expired_url_costs_no_retry_unless_its_replacement_is_refused() {
        let mut backoff = policy(Some(1)).new_backoff();
        backoff.wait_to_replace_url(cut()).await.unwrap();
        backoff.wait(cut()).await.unwrap();
        let after_the_pause = Instant::now();
        backoff.wait_to_replace_url(cut()).await.unwrap();
        assert_eq!(after_the_pause.elapsed(), Duration::ZERO);
        backoff.wait_to_replace_url(cut()).await.unwrap_err();
    }
}
