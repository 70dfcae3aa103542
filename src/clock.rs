//! Two ways to count time when the process may be stopped or the machine may sleep: with that time, and without it.

use std::time::{Duration, SystemTime};

use tokio::time::Instant;

/// A reading of two clocks: the monotonic one stops during sleep, and the wall clock can be set back.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    pub steady: Instant,
    pub wall: SystemTime,
}

impl Moment {
    pub fn now() -> Self {
        Self {
            steady: Instant::now(),
            wall: SystemTime::now(),
        }
    }

    /// By the clock that shows more, since taking something for too old only costs a renewal.
    pub fn since(&self, earlier: &Self) -> Duration {
        let by_wall = self.wall.duration_since(earlier.wall).unwrap_or_default();
        by_wall.max(self.steady.saturating_duration_since(earlier.steady))
    }
}

/// Counts only the time for which this process runs. A peer is not to blame for a silence that nobody was listening to.
pub struct Stopwatch {
    last_look: Instant,
    total: Duration,
}

impl Stopwatch {
    const TICK: Duration = Duration::from_millis(500);

    pub fn start() -> Self {
        Self {
            last_look: Instant::now(),
            total: Duration::ZERO,
        }
    }

    /// Waits until the stopwatch shows `limit`. It loses nothing if it is cancelled.
    pub async fn reach(&mut self, limit: Duration) {
        loop {
            let now = Instant::now();
            // A longer gap means that the process was stopped.
            self.total += (now - self.last_look).min(2 * Self::TICK);
            self.last_look = now;
            if self.total >= limit {
                return;
            }
            tokio::time::sleep((limit - self.total).min(Self::TICK)).await;
        }
    }

    /// Runs `work`, and returns `None` if the stopwatch reaches `limit` first.
    pub async fn limit<T>(&mut self, limit: Duration, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            outcome = work => Some(outcome),
            () = self.reach(limit) => None,
        }
    }
}

/// Like `tokio::time::timeout`, but the time for which the process is stopped does not count.
pub async fn timeout_awake<T>(limit: Duration, work: impl Future<Output = T>) -> Option<T> {
    Stopwatch::start().limit(limit, work).await
}

pub fn unix_seconds(time: SystemTime) -> f64 {
    time.duration_since(SystemTime::UNIX_EPOCH)
        .unwrap_or_default()
        .as_secs_f64()
}

#[cfg(not(test))]
pub fn unix_now() -> f64 {
    unix_seconds(SystemTime::now())
}

/// In tests the wall clock follows tokio's, so that it also moves on paused time.
#[cfg(test)]
pub fn unix_now() -> f64 {
    static START: std::sync::LazyLock<(std::time::Instant, f64)> =
        std::sync::LazyLock::new(|| (std::time::Instant::now(), unix_seconds(SystemTime::now())));
    let (start, unix_start) = *START;
    let now = Instant::now().into_std();
    unix_start + now.saturating_duration_since(start).as_secs_f64()
        - start.saturating_duration_since(now).as_secs_f64()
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
            assert_eq!(tokio::join!(wait, stop).0, None);
            assert_eq!(started.elapsed().as_secs(), expected);
        }
    }
}
