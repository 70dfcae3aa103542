//! Exponential backoff between the attempts at one step of a transfer.

use std::time::Duration;

use prometheus_client::metrics::counter::Counter;

use crate::failure::Failure;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const MAX_PAUSE: Duration = Duration::from_secs(30);

/// Clone one for each step.
#[derive(Clone)]
pub struct Backoff {
    retries: usize,
    used: usize,
    counter: Counter,
}

impl Backoff {
    pub fn new(retries: usize, counter: Counter) -> Self {
        Self { retries, used: 0, counter }
    }

    /// Waits until the next attempt is due. Returns `failure` if there is to be none.
    pub async fn wait(&mut self, failure: Failure) -> Result<(), Failure> {
        let asked_for = failure.retry_after.unwrap_or_default();
        if self.used == self.retries || asked_for > MAX_PAUSE {
            return Err(failure);
        }
        tracing::debug!("retrying a step of a transfer: {failure}");
        let pause = FIRST_PAUSE.saturating_mul(2u32.saturating_pow(self.used as u32)).min(MAX_PAUSE);
        // The jitter keeps parts that failed together from coming back together.
        tokio::time::sleep(pause.mul_f64(rand::random_range(0.75..=1.0)).max(asked_for)).await;
        self.used += 1;
        self.counter.inc();
        Ok(())
    }

    pub fn reset(&mut self) {
        self.used = 0;
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;
    use crate::failure::Reason;

    #[tokio::test(start_paused = true)]
    async fn eight_retries_span_about_a_minute() {
        let (mut backoff, started) = (Backoff::new(8, Counter::default()), Instant::now());
        while backoff.wait(Reason::StorageError.because("cut")).await.is_ok() {}
        assert_eq!(backoff.counter.get(), 8);
        assert!((46..=62).contains(&started.elapsed().as_secs()), "{:?}", started.elapsed());
    }

    #[tokio::test(start_paused = true)]
    async fn retry_after_is_honoured_unless_it_is_too_long() {
        let busy = |seconds| Reason::UpstreamRateLimited.because("busy").retry_after(Duration::from_secs(seconds));
        let (mut backoff, started) = (Backoff::new(8, Counter::default()), Instant::now());
        backoff.wait(busy(5)).await.unwrap();
        backoff.wait(busy(31)).await.unwrap_err();
        assert_eq!(started.elapsed().as_secs(), 5);
    }
}
