//! Decides when to *refresh* an account's secrets, which means to read them again from their files
//! and commands. Refreshes repeat for as long as something is wrong with a secret.

use std::time::Duration;

use tokio::time::Instant;

const FIRST_BACKOFF: Duration = Duration::from_secs(2);
const MAX_BACKOFF: Duration = Duration::from_secs(300);
/// If no refresh is wanted for this long after a backoff has ended, the backoff starts anew.
const QUIET_PERIOD: Duration = MAX_BACKOFF;

/// Spaces out refreshes with an exponential backoff.
#[derive(Default)]
pub struct RefreshSchedule {
    /// Holds the time of the last refresh, and the backoff that follows it.
    last: Option<(Instant, Duration)>,
}

impl RefreshSchedule {
    /// Returns a schedule that allows the next refresh after the shortest backoff. Use it when an
    /// event, such as a reload, has just caused a refresh outside the schedule.
    pub fn restarted() -> Self {
        Self {
            last: Some((Instant::now(), FIRST_BACKOFF)),
        }
    }

    /// Returns whether a refresh may run now, and if so starts the next backoff. Call this method
    /// only while a refresh is wanted.
    pub fn take_turn(&mut self) -> bool {
        let backoff = match self.last {
            Some((last, backoff)) if last.elapsed() < backoff => return false,
            // The trouble is still going on, so the backoff doubles. Reading a new secret does not
            // reset the backoff, because a command may print a different wrong secret each time.
            Some((last, backoff)) if last.elapsed() < backoff + QUIET_PERIOD => {
                MAX_BACKOFF.min(backoff * 2)
            }
            // Either no refresh has run yet, or the last backoff ended at least `QUIET_PERIOD` ago.
            // No refresh was wanted in that time, so the trouble is new.
            _ => FIRST_BACKOFF,
        };
        self.last = Some((Instant::now(), backoff));
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the seconds at which a refresh runs, if `is_wanted` says for each second whether
    /// something is wrong.
    async fn runs(seconds: u64, is_wanted: impl Fn(u64) -> bool) -> Vec<u64> {
        let mut schedule = RefreshSchedule::default();
        let mut runs = Vec::new();
        for second in 0..seconds {
            if is_wanted(second) && schedule.take_turn() {
                runs.push(second);
            }
            tokio::time::advance(Duration::from_secs(1)).await;
        }
        runs
    }

    #[tokio::test(start_paused = true)]
    async fn backs_off_while_the_trouble_lasts_and_starts_over_after_a_quiet_time() {
        assert_eq!(
            runs(1200, |_| true).await,
            [0, 2, 6, 14, 30, 62, 126, 254, 510, 810, 1110]
        );
        let twice = |second| (5..8).contains(&second) || (1000..1003).contains(&second);
        assert_eq!(runs(1200, twice).await, [5, 7, 1000, 1002]);
    }
}
