//! When a command repeats a call to the proxy.

use std::time::Duration;

use http::StatusCode;
use tokio::time::Instant;

use super::ClientError;
use crate::failure::Reason;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const MAX_QUOTA_WAIT: Duration = Duration::from_secs(5);
const MAX_PAUSE: Duration = Duration::from_secs(10);
/// How long a transfer that has moved bytes waits for the proxy to come back.
const OUTAGE: Duration = Duration::from_secs(600);
/// For a call that has moved none, and for an error that the proxy has already retried.
const FEW_RETRIES: u32 = 3;

#[derive(Default)]
pub struct Retry {
    /// The furthest that any attempt has come, in bytes.
    furthest: u64,
    /// These three count from when an attempt last came further.
    failing_since: Option<Instant>,
    retries: u32,
    errors: u32,
}

impl Retry {
    pub fn reached(&mut self, bytes: u64) {
        if bytes > self.furthest {
            *self = Self {
                furthest: bytes,
                ..Self::default()
            };
        }
    }

    /// Waits until the next attempt is due. Returns `error` if there is to be none.
    pub async fn wait(&mut self, error: ClientError) -> Result<(), ClientError> {
        let (is_outage, asked_for) = match &error {
            ClientError::Unreachable(_) | ClientError::Broken(_) => (self.furthest > 0, None),
            ClientError::Refused {
                status,
                reason,
                retry_after,
                ..
            } if may_pass(*status, reason, &error) => {
                let is_busy = error.is(Reason::RateLimited) || error.is(Reason::TooManyConnections);
                let is_restarting = reason.is_empty() || error.is(Reason::NotReady);
                (
                    is_busy || (is_restarting && self.furthest > 0),
                    *retry_after,
                )
            }
            // The reservation of a download that was killed ends within seconds.
            ClientError::Refused {
                retry_after: Some(wait),
                ..
            } if error.is(Reason::QuotaExceeded) && *wait <= MAX_QUOTA_WAIT => (false, Some(*wait)),
            _ => return Err(error),
        };
        let pause = FIRST_PAUSE
            .saturating_mul(2u32.saturating_pow(self.retries))
            .min(MAX_PAUSE);
        let pause = pause
            .mul_f64(rand::random_range(0.75..=1.0))
            .max(asked_for.unwrap_or_default());
        let failing_for = self
            .failing_since
            .get_or_insert_with(Instant::now)
            .elapsed();
        self.errors += u32::from(!is_outage);
        if self.errors > FEW_RETRIES || failing_for.saturating_add(pause) > OUTAGE {
            return Err(error);
        }
        self.retries += 1;
        tokio::time::sleep(pause).await;
        Ok(())
    }
}

/// An error with no reason comes from a load balancer before the proxy.
fn may_pass(status: StatusCode, reason: &str, error: &ClientError) -> bool {
    use Reason::*;
    let passing = [
        RateLimited,
        RequestTimeout,
        StorageError,
        UpstreamError,
        UpstreamInterrupted,
        UpstreamUnreachable,
    ];
    matches!(status.as_u16(), 503 | 504)
        || (status == StatusCode::BAD_GATEWAY && reason.is_empty())
        || passing.into_iter().any(|reason| error.is(reason))
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn seconds_until_it_gives_up(bytes: u64, error: impl Fn() -> ClientError) -> u64 {
        let mut retry = Retry::default();
        let started = Instant::now();
        retry.reached(bytes);
        while retry.wait(error()).await.is_ok() {}
        started.elapsed().as_secs()
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_transfer_that_has_moved_bytes_rides_out_an_outage() {
        let unreachable = || ClientError::Unreachable(String::new());
        assert_eq!(seconds_until_it_gives_up(0, unreachable).await, 1);
        assert!((590..=600).contains(&seconds_until_it_gives_up(1, unreachable).await));
        let refused = |reason: Reason| ClientError::Refused {
            status: reason.status(),
            reason: reason.name().into(),
            detail: String::new(),
            retry_after: None,
        };
        assert_eq!(
            seconds_until_it_gives_up(1, || refused(Reason::StorageError)).await,
            1
        );
        assert_eq!(
            seconds_until_it_gives_up(1, || refused(Reason::CredentialRejected)).await,
            0
        );
        assert!(seconds_until_it_gives_up(0, || refused(Reason::RateLimited)).await >= 590);
    }
}
