//! Retries the commands' calls to the proxy, with exponential backoff.
//!
//! [`with_retries`] is the only retry loop for these calls. Most temporary failures get a few
//! retries. An *outage* is retried for up to ten minutes. A failure is an outage if the proxy is
//! busy, or if the proxy went away after the transfer had made progress. The count of retries and
//! the ten minutes both start again whenever an attempt gets further than all earlier attempts.

use std::time::Duration;

use http::StatusCode;
use tokio::time::Instant;

use super::ClientError;
use crate::failure::Reason;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const MAX_PAUSE: Duration = Duration::from_secs(10);
/// A call that exceeds a quota is retried only if its `Retry-After` is at most this long.
const MAX_QUOTA_WAIT: Duration = Duration::from_secs(5);
/// Limits how long a call is retried without making progress.
const MAX_OUTAGE: Duration = Duration::from_secs(600);
/// Limits the retries of a failure that is not an outage. More retries would not help. Either no
/// attempt has made progress yet, or the proxy has already retried the failure itself.
const FEW_RETRIES: u32 = 3;

/// Says why one attempt of [`with_retries`] failed.
pub enum AttemptError<E> {
    /// The call to the proxy failed, and is retried if the failure is temporary.
    Proxy {
        error: ClientError,
        /// Says how far the transfer has come, in any unit that grows. A value above zero shows
        /// that the proxy has worked, so a lost connection then counts as an outage.
        progress: u64,
    },
    /// Something failed that is never retried, such as a write to the disk.
    Permanent(E),
}

impl<E> From<ClientError> for AttemptError<E> {
    fn from(error: ClientError) -> Self {
        Self::Proxy { error, progress: 0 }
    }
}

/// Calls `attempt` until it succeeds, and pauses between the attempts.
///
/// Returns the last error if that error is not temporary, or if the retries are used up.
pub async fn with_retries<T, E: From<ClientError>>(
    mut attempt: impl AsyncFnMut() -> Result<T, AttemptError<E>>,
) -> Result<T, E> {
    let mut retry = Retry::default();
    loop {
        match attempt().await {
            Ok(value) => return Ok(value),
            Err(AttemptError::Permanent(error)) => return Err(error),
            Err(AttemptError::Proxy { error, progress }) => {
                retry.record_progress(progress);
                retry.wait(error).await?;
            }
        }
    }
}

/// Repeats `call` while the client is over its rate limit, and returns any other outcome as it is.
///
/// A step of several calls needs this for each call. If the whole step were retried, its first call
/// would use up each turn that the limit grants.
pub async fn within_rate_limit<T, E>(
    mut call: impl AsyncFnMut() -> Result<T, AttemptError<E>>,
) -> Result<T, AttemptError<E>> {
    with_retries(async || match call().await {
        Err(AttemptError::Proxy { error, .. }) if error.has_reason(Reason::RateLimited) => {
            Err(error.into())
        }
        outcome => outcome.map_err(AttemptError::Permanent),
    })
    .await
}

/// Tracks the failures of one call since that call last made progress.
#[derive(Default)]
struct Retry {
    /// Holds the furthest progress that any attempt has reported.
    furthest: u64,
    failing_since: Option<Instant>,
    /// Counts all retries. The pause doubles with each retry.
    retries: u32,
    /// Counts the failures that were not part of an outage, which [`FEW_RETRIES`] limits.
    non_outage_failures: u32,
}

/// Says how long a temporary failure is worth retrying.
#[derive(PartialEq)]
enum Patience {
    /// The failure counts toward [`FEW_RETRIES`].
    FewRetries,
    /// The failure is an outage, so only [`MAX_OUTAGE`] limits its retries.
    WholeOutage,
}

impl Retry {
    /// Forgets the earlier failures if `progress` is further than any earlier attempt came.
    fn record_progress(&mut self, progress: u64) {
        if progress > self.furthest {
            *self = Self {
                furthest: progress,
                ..Self::default()
            };
        }
    }

    /// Waits until the next attempt is due. Returns `error` if the call must not be retried.
    async fn wait(&mut self, error: ClientError) -> Result<(), ClientError> {
        let Some(patience) = self.patience_for(&error) else {
            return Err(error);
        };
        let mut pause = self.backoff();
        if let ClientError::Refused {
            retry_after: Some(asked_for),
            ..
        } = &error
        {
            pause = pause.max(*asked_for);
        }
        let failing_since = self.failing_since.get_or_insert_with(Instant::now);
        let failing_time_after_pause = failing_since.elapsed().saturating_add(pause);
        if patience == Patience::FewRetries {
            self.non_outage_failures += 1;
        }
        if self.non_outage_failures > FEW_RETRIES || failing_time_after_pause > MAX_OUTAGE {
            return Err(error);
        }
        self.retries += 1;
        tokio::time::sleep(pause).await;
        Ok(())
    }

    /// Returns how long `error` is worth retrying, or `None` if a retry would not help.
    fn patience_for(&self, error: &ClientError) -> Option<Patience> {
        let has_progress = self.furthest > 0;
        match error {
            ClientError::Unreachable(_) | ClientError::Broken(_) | ClientError::Silent { .. } => {
                if has_progress {
                    Some(Patience::WholeOutage)
                } else {
                    Some(Patience::FewRetries)
                }
            }
            ClientError::Refused { status, reason, .. } if is_temporary(*status, reason) => {
                let is_busy = error.has_reason(Reason::RateLimited)
                    || error.has_reason(Reason::TooManyConnections);
                // The proxy names a `Reason` in each of its errors. An empty `reason` thus comes
                // from a load balancer that cannot reach the proxy.
                let is_restarting = reason.is_empty() || error.has_reason(Reason::NotReady);
                if is_busy || (is_restarting && has_progress) {
                    Some(Patience::WholeOutage)
                } else {
                    Some(Patience::FewRetries)
                }
            }
            // A quota that frees up soon gets a few retries. For example, a download that was
            // killed counts against the quota for some seconds more.
            ClientError::Refused {
                retry_after: Some(wait),
                ..
            } if error.has_reason(Reason::QuotaExceeded) && *wait <= MAX_QUOTA_WAIT => {
                Some(Patience::FewRetries)
            }
            _ => None,
        }
    }

    /// Returns the next pause of the exponential backoff, with jitter.
    fn backoff(&self) -> Duration {
        let factor = 2u32.saturating_pow(self.retries);
        let pause = FIRST_PAUSE.saturating_mul(factor).min(MAX_PAUSE);
        pause.mul_f64(rand::random_range(0.75..=1.0))
    }
}

/// Returns whether a refusal with this status and this reason may go away by itself.
pub(super) fn is_temporary(status: StatusCode, reason: &str) -> bool {
    const TEMPORARY_REASONS: [Reason; 7] = [
        Reason::RateLimited,
        Reason::RequestTimeout,
        Reason::StorageError,
        Reason::UpstreamError,
        Reason::UpstreamInterrupted,
        Reason::UpstreamRateLimited,
        Reason::UpstreamUnreachable,
    ];
    match status {
        StatusCode::SERVICE_UNAVAILABLE | StatusCode::GATEWAY_TIMEOUT => true,
        // An error with no reason comes from a load balancer in front of the proxy.
        StatusCode::BAD_GATEWAY if reason.is_empty() => true,
        _ => TEMPORARY_REASONS
            .into_iter()
            .any(|temporary| temporary.name() == reason),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs a call whose attempts all fail with `error`, and returns how long it was retried.
    async fn seconds_until_it_gives_up(progress: u64, error: impl Fn() -> ClientError) -> u64 {
        let started = Instant::now();
        let outcome: Result<(), ClientError> = with_retries(async || {
            Err(AttemptError::Proxy {
                error: error(),
                progress,
            })
        })
        .await;
        assert!(outcome.is_err());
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
