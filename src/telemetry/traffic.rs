//! Counts of requests and errors, in all and for each interval of the last minutes.

use std::ops::AddAssign;
use std::time::{Duration, SystemTime};

use serde::Serialize;
use smart_default::SmartDefault;

pub const INTERVAL: Duration = Duration::from_secs(15);
pub const INTERVALS: usize = 60;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Counts {
    /// With the errors.
    pub requests: u64,
    pub errors: u64,
}

impl AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.requests += other.requests;
        self.errors += other.errors;
    }
}

#[derive(Clone, SmartDefault)]
pub struct Traffic {
    pub total: Counts,
    /// A ring. Each slot holds the number of its interval, so that one from an earlier round is told apart.
    #[default([Default::default(); INTERVALS])]
    slots: [(usize, Counts); INTERVALS],
}

impl Traffic {
    pub fn record(&mut self, time: SystemTime, is_error: bool) {
        let interval = interval_at(time);
        let counts = Counts {
            requests: 1,
            errors: is_error.into(),
        };
        let slot = &mut self.slots[interval % INTERVALS];
        if slot.0 != interval {
            *slot = (interval, Counts::default());
        }
        slot.1 += counts;
        self.total += counts;
    }

    /// Oldest first. The last interval holds `now`, and is not over yet.
    pub fn history(&self, now: SystemTime) -> [Counts; INTERVALS] {
        std::array::from_fn(|index| {
            let interval = (interval_at(now) + 1 + index).wrapping_sub(INTERVALS);
            let (own, counts) = self.slots[interval % INTERVALS];
            if own == interval {
                counts
            } else {
                Counts::default()
            }
        })
    }
}

fn interval_at(time: SystemTime) -> usize {
    (time
        .duration_since(SystemTime::UNIX_EPOCH)
        .unwrap_or_default()
        .as_secs()
        / INTERVAL.as_secs()) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_move_left_and_then_leave_the_history_but_not_the_total() {
        let at = |intervals: u32| SystemTime::UNIX_EPOCH + INTERVAL * (1000 + intervals);
        let busy = |traffic: &Traffic, now| {
            let history = traffic.history(at(now)).into_iter().enumerate();
            let busy = history.filter(|(_, counts)| counts.requests > 0);
            busy.map(|(index, counts)| (index, counts.requests, counts.errors))
                .collect::<Vec<_>>()
        };
        let mut traffic = Traffic::default();
        traffic.record(at(0), false);
        traffic.record(at(1) - Duration::from_millis(1), true);
        traffic.record(at(1), false);
        assert_eq!(busy(&traffic, 1), [(58, 2, 1), (59, 1, 0)]);
        assert_eq!(busy(&traffic, 60), [(0, 1, 0)]);
        assert_eq!(busy(&traffic, 61), []);

        traffic.record(at(120), false);
        assert_eq!(busy(&traffic, 120), [(59, 1, 0)]);
        assert_eq!(
            traffic.total,
            Counts {
                requests: 4,
                errors: 1
            }
        );
    }
}
