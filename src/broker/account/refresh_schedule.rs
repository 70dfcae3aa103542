//! When to read an account's secrets again while something is wrong with them.

use std::time::Duration;

use tokio::time::Instant;

const FIRST_BACKOFF: Duration = Duration::from_secs(2);
const LAST_BACKOFF: Duration = Duration::from_secs(300);

#[derive(Default)]
pub struct RefreshSchedule {
    /// The last refresh, and how long the next one waits after it.
    last: Option<(Instant, Duration)>,
}

impl RefreshSchedule {
    /// Returns the schedule that follows a refresh for a new reason, such as a reload.
    pub fn after_refresh() -> Self {
        Self {
            last: Some((Instant::now(), FIRST_BACKOFF)),
        }
    }

    /// Returns whether a refresh may run now, and counts it if so.
    pub fn take_turn(&mut self) -> bool {
        let backoff = match self.last {
            Some((last, backoff)) if last.elapsed() < backoff => return false,
            // Only a quiet time resets the backoff, since a command may print another wrong secret each time.
            Some((last, backoff)) if last.elapsed() < backoff + LAST_BACKOFF => {
                LAST_BACKOFF.min(backoff * 2)
            }
            _ => FIRST_BACKOFF,
        };
        self.last = Some((Instant::now(), backoff));
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the seconds at which a refresh runs, if `is_wanted` says for each second whether something is wrong.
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
