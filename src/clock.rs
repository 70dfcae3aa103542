//! Time that goes on while the machine sleeps.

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

pub fn unix_seconds(time: SystemTime) -> f64 {
    time.duration_since(SystemTime::UNIX_EPOCH)
        .unwrap_or_default()
        .as_secs_f64()
}

pub fn unix_now() -> f64 {
    unix_seconds(SystemTime::now())
}
