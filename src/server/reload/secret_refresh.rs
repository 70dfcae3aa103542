//! When to run the secrets' commands again because MASV has rejected a secret.

use std::time::Duration;

use tokio::time::Instant;

const FIRST_BACKOFF: Duration = Duration::from_secs(2);
const LAST_BACKOFF: Duration = Duration::from_secs(300);

#[derive(Default)]
pub struct SecretRefresh {
    is_wanted: bool,
    /// The last run, and how long the next one waits after it.
    last: Option<(Instant, Duration)>,
}

impl SecretRefresh {
    /// A rejection during the backoff is answered when the backoff ends.
    pub fn is_due(&mut self, was_rejected: bool) -> bool {
        self.is_wanted |= was_rejected;
        if !self.is_wanted
            || self
                .last
                .is_some_and(|(run, backoff)| run.elapsed() < backoff)
        {
            return false;
        }
        // Only a quiet time resets the backoff, since a command may print another wrong secret each time.
        let recent = self
            .last
            .filter(|(run, backoff)| run.elapsed() < *backoff + LAST_BACKOFF);
        let backoff = recent.map_or(FIRST_BACKOFF, |(_, backoff)| LAST_BACKOFF.min(backoff * 2));
        *self = Self {
            is_wanted: false,
            last: Some((Instant::now(), backoff)),
        };
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds at which a run is due, if `rejected` says for each second whether MASV rejected a secret.
    async fn runs(seconds: u64, rejected: impl Fn(u64) -> bool) -> Vec<u64> {
        let (mut refresh, mut runs) = (SecretRefresh::default(), Vec::new());
        for second in 0..seconds {
            runs.extend(refresh.is_due(rejected(second)).then_some(second));
            tokio::time::advance(Duration::from_secs(1)).await;
        }
        runs
    }

    #[tokio::test(start_paused = true)]
    async fn backs_off_while_rejections_go_on_and_starts_over_after_a_quiet_time() {
        assert_eq!(
            runs(1200, |_| true).await,
            [0, 2, 6, 14, 30, 62, 126, 254, 510, 810, 1110]
        );
        assert_eq!(
            runs(1200, |second| [5, 6, 1000, 1001].contains(&second)).await,
            [5, 7, 1000, 1002]
        );
    }
}
