//! Exponential backoff between the attempts at one step of a transfer.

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

/// For how long the steps of one client's call are tried. Its clones share their progress.
#[derive(Clone)]
pub struct RetryPolicy {
    /// If it is set, it decides in place of the time limits.
    retries: Option<usize>,
    outage: Duration,
    has_moved: Arc<AtomicBool>,
    counter: Counter,
}

pub struct Backoff {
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

    pub fn backoff(&self) -> Backoff {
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
    /// Waits until the next attempt is due. Returns `failure` if there is to be none.
    pub async fn wait(&mut self, failure: Failure) -> Result<(), Failure> {
        let (asked_for, left) = (
            failure.retry_after.unwrap_or_default(),
            self.time_left(&failure),
        );
        if left.is_zero() || asked_for > left {
            return Err(failure);
        }
        tracing::debug!("retrying a step of a transfer: {failure}");
        let pause = FIRST_PAUSE
            .saturating_mul(2u32.saturating_pow(self.used as u32))
            .min(MAX_PAUSE);
        // The jitter keeps parts that failed together from coming back together.
        tokio::time::sleep(
            pause
                .mul_f64(rand::random_range(0.75..=1.0))
                .clamp(asked_for, left),
        )
        .await;
        (self.used, self.has_replaced_url) = (self.used + 1, false);
        self.policy.counter.inc();
        Ok(())
    }

    /// For a URL that storage has refused. Replacing it costs no retry, unless the new one is refused too.
    pub async fn wait_to_replace_url(&mut self, failure: Failure) -> Result<(), Failure> {
        match self.has_replaced_url {
            true => self.wait(failure).await?,
            false => drop(self.policy.counter.inc()),
        }
        self.has_replaced_url = true;
        Ok(())
    }

    /// For a step that has made progress.
    pub fn reset(&mut self) {
        *self = self.policy.backoff();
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
        let (mut backoff, started) = (policy.backoff(), Instant::now());
        while backoff.wait(failure.clone()).await.is_ok() {}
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
        assert!((46..=62).contains(&seconds_until_it_gives_up(&policy, cut()).await));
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
