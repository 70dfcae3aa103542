//! The one retry loop of transfers, with exponential backoff between the attempts at a step.

use std::borrow::Borrow;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use tokio::time::Instant;

use crate::config::FileSettings;
use crate::failure::Failure;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const MAX_PAUSE: Duration = Duration::from_secs(30);
/// For a call that has moved no bytes, and so has nothing to lose.
pub const SHORT_LIMIT: Duration = Duration::from_secs(10);
/// A server that says when to come back is not out of order.
const RATE_LIMITED_LIMIT: Duration = Duration::from_secs(60);

/// Jitter keeps parts that failed together from coming back together. Tests on paused time must be repeatable.
const JITTER: RangeInclusive<f64> = if cfg!(test) { 1.0..=1.0 } else { 0.75..=1.0 };

/// Why an attempt has failed, and what that means for the next one.
pub enum Setback<E> {
    /// Another attempt would not help, or would not be safe.
    Final(E),
    Transient(E),
    /// The attempt has moved bytes before it failed, so the backoff starts anew.
    AfterProgress(E),
    /// Storage has refused a URL. Replacing it costs no retry, unless the new one is refused too.
    ExpiredUrl(E),
}

impl<E> From<E> for Setback<E> {
    fn from(error: E) -> Self {
        Self::Final(error)
    }
}

pub struct Attempt<E> {
    /// It counts from 1.
    pub number: u32,
    /// The error of the attempt before this one.
    pub previous: Option<E>,
}

/// For how long the steps of one client's call are tried. Its clones share their progress.
#[derive(Clone)]
pub struct RetryPolicy {
    /// If it is set, it decides in place of the time limits.
    retries: Option<usize>,
    outage: Duration,
    has_moved: Arc<AtomicBool>,
    counter: Counter,
}

struct Backoff {
    policy: RetryPolicy,
    started: Instant,
    first_failure: Option<Instant>,
    used: usize,
    has_replaced_url: bool,
}

impl RetryPolicy {
    pub fn new(settings: &FileSettings, counter: Counter) -> Self {
        Self {
            retries: settings.retries,
            outage: settings.outage,
            has_moved: Arc::default(),
            counter,
        }
    }

    /// The same, for a call that has moved no bytes.
    pub fn fresh(&self) -> Self {
        Self {
            has_moved: Arc::default(),
            ..self.clone()
        }
    }

    /// From now on, the call rides out an outage.
    pub fn note_progress(&self) {
        self.has_moved.store(true, Relaxed);
    }

    pub fn has_moved(&self) -> bool {
        self.has_moved.load(Relaxed)
    }

    /// Makes attempts until one succeeds, one fails for good, or the time or the retries are used up.
    pub async fn run<T, E, F>(&self, mut attempt: impl FnMut(Attempt<E>) -> F) -> Result<T, E>
    where
        E: Borrow<Failure>,
        F: Future<Output = Result<T, Setback<E>>>,
    {
        let mut backoff = self.backoff();
        let mut next = Attempt {
            number: 1,
            previous: None,
        };
        loop {
            let number = next.number;
            // Steps are nested in steps, and unboxed their futures would be too deep for the compiler.
            let error = match Box::pin(attempt(next)).await {
                Ok(value) => return Ok(value),
                Err(Setback::Final(error)) => return Err(error),
                Err(Setback::Transient(error)) => backoff.wait(error).await?,
                Err(Setback::AfterProgress(error)) => {
                    backoff = self.backoff();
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

    fn backoff(&self) -> Backoff {
        Backoff {
            policy: self.clone(),
            started: Instant::now(),
            first_failure: None,
            used: 0,
            has_replaced_url: false,
        }
    }
}

impl Backoff {
    /// Waits until the next attempt is due. It hands `error` back either way, as `Err` if there is to be no attempt.
    async fn wait<E: Borrow<Failure>>(&mut self, error: E) -> Result<E, E> {
        let failure = error.borrow();
        let asked_for = failure.retry_after.unwrap_or_default();
        let left = self.time_left(failure);
        if left.is_zero() || asked_for > left {
            return Err(error);
        }
        tracing::debug!("retrying a step of a transfer: {failure}");
        let pause = FIRST_PAUSE
            .saturating_mul(2u32.saturating_pow(self.used as u32))
            .min(MAX_PAUSE)
            .mul_f64(rand::random_range(JITTER));
        tokio::time::sleep(pause.clamp(asked_for, left)).await;
        self.used += 1;
        self.has_replaced_url = false;
        self.policy.counter.inc();
        Ok(error)
    }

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

    fn time_left(&mut self, failure: &Failure) -> Duration {
        let failing_for = self
            .first_failure
            .get_or_insert_with(Instant::now)
            .elapsed();
        match self.policy.retries {
            Some(retries) if self.used >= retries => Duration::ZERO,
            Some(_) => MAX_PAUSE,
            None if self.policy.has_moved() => self.policy.outage.saturating_sub(failing_for),
            None if failure.retry_after.is_some() => RATE_LIMITED_LIMIT.saturating_sub(failing_for),
            None => SHORT_LIMIT.saturating_sub(self.started.elapsed()),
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
        let mut backoff = policy(Some(1)).backoff();
        backoff.wait_to_replace_url(cut()).await.unwrap();
        backoff.wait(cut()).await.unwrap();
        let after_the_pause = Instant::now();
        backoff.wait_to_replace_url(cut()).await.unwrap();
        assert_eq!(after_the_pause.elapsed(), Duration::ZERO);
        backoff.wait_to_replace_url(cut()).await.unwrap_err();
    }
}
