//! Measures time correctly when the process is stopped or the machine sleeps.
//!
//! [`Moment`] counts such gaps, because a token keeps ageing during them. [`Stopwatch`] leaves them
//! out, because a gap must not cause a timeout.

use std::time::{Duration, SystemTime};

use tokio::time::Instant;

/// Holds a reading of both the monotonic clock and the wall clock.
///
/// Neither clock is enough alone. The monotonic clock stops while the machine sleeps, and the wall
/// clock can be set back.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    pub monotonic: Instant,
    pub wall: SystemTime,
}

impl Moment {
    pub fn now() -> Self {
        Self {
            monotonic: Instant::now(),
            wall: SystemTime::now(),
        }
    }

    /// Returns the time since `earlier`, by whichever clock shows more.
    ///
    /// The result is mostly a token's age. Overestimating that age is the safer mistake, because it
    /// only causes an early renewal.
    pub fn since(&self, earlier: &Self) -> Duration {
        let by_wall = self.wall.duration_since(earlier.wall).unwrap_or_default();
        by_wall.max(self.monotonic.saturating_duration_since(earlier.monotonic))
    }
}

/// Counts only the time during which this process runs.
///
/// A stopped process cannot receive anything. Counting that time would make a healthy peer time
/// out.
pub struct Stopwatch {
    last_tick: Instant,
    total: Duration,
}

impl Stopwatch {
    /// Sets how often a waiting stopwatch reads the clock.
    const TICK: Duration = Duration::from_millis(500);

    pub fn start() -> Self {
        Self {
            last_tick: Instant::now(),
            total: Duration::ZERO,
        }
    }

    /// Waits until the stopwatch shows `limit`. If the wait is cancelled, the time counted so far
    /// is kept.
    pub async fn wait_until(&mut self, limit: Duration) {
        loop {
            let now = Instant::now();
            // At most two ticks are counted at a time. This loop wakes on every tick, so a longer
            // gap means that the process was stopped, or that `wait_until` was not being polled.
            self.total += (now - self.last_tick).min(2 * Self::TICK);
            self.last_tick = now;
            if self.total >= limit {
                return;
            }
            tokio::time::sleep((limit - self.total).min(Self::TICK)).await;
        }
    }

    /// Runs `work`, and returns `None` if the stopwatch reaches `limit` first.
    pub async fn run_until<T>(
        &mut self,
        limit: Duration,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        tokio::select! {
            // The work is polled first, so finished work wins even if the time is up as well.
            biased;
            outcome = work => Some(outcome),
            () = self.wait_until(limit) => None,
        }
    }
}

/// Runs `work`, and returns `None` if it takes longer than `limit`.
///
/// Unlike `tokio::time::timeout`, this function does not count the time during which the process is
/// stopped.
pub async fn timeout_awake<T>(limit: Duration, work: impl Future<Output = T>) -> Option<T> {
    Stopwatch::start().run_until(limit, work).await
}

/// Returns `time` in seconds since the Unix epoch, or zero for an earlier time.
pub fn unix_seconds(time: SystemTime) -> f64 {
    time.duration_since(SystemTime::UNIX_EPOCH)
        .unwrap_or_default()
        .as_secs_f64()
}

/// Returns the current time in seconds since the Unix epoch.
#[cfg(not(test))]
pub fn unix_now() -> f64 {
    unix_seconds(SystemTime::now())
}

/// Returns the current time in seconds since the Unix epoch.
///
/// This version for tests follows tokio's clock, so that it also moves while time is paused.
#[cfg(test)]
pub fn unix_now() -> f64 {
    static START: std::sync::LazyLock<(std::time::Instant, f64)> =
        std::sync::LazyLock::new(|| (std::time::Instant::now(), unix_seconds(SystemTime::now())));
    let (start, unix_start) = *START;
    // A test's paused clock can be behind `start`, which another test may have set. A `Duration`
    // cannot be negative, so both directions are measured, and one of them is zero.
    let now = Instant::now().into_std();
    let ahead = now.saturating_duration_since(start);
    let behind = start.saturating_duration_since(now);
    unix_start + ahead.as_secs_f64() - behind.as_secs_f64()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_timeout_does_not_count_the_time_for_which_the_process_was_stopped() {
        let minute = Duration::from_secs(60);
        for (stopped, expected) in [(0, 60), (3600, 3659)] {
            let started = Instant::now();
            let wait = timeout_awake(minute, std::future::pending::<()>());
            let stop = tokio::time::advance(Duration::from_secs(stopped));
            let (outcome, ()) = tokio::join!(wait, stop);
            assert_eq!(outcome, None);
            assert_eq!(started.elapsed().as_secs(), expected);
        }
    }
}
