//! Counts requests and errors, both in total and as a history. The history covers the last 15
//! minutes, in intervals of 15 seconds.

use std::ops::AddAssign;
use std::time::{Duration, SystemTime};

use serde::Serialize;
use smart_default::SmartDefault;

/// Sets the length of one interval of the history.
pub const HISTORY_INTERVAL: Duration = Duration::from_secs(15);
/// Sets how many intervals the history has.
pub const HISTORY_LENGTH: usize = 60;
/// A reply counts as an error if its status is at least this value.
const FIRST_ERROR_STATUS: u16 = 400;

/// Counts requests, and the errors among them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct RequestCounts {
    /// Counts all requests, including the errors.
    pub requests: u64,
    pub errors: u64,
}

impl AddAssign for RequestCounts {
    fn add_assign(&mut self, other: Self) {
        self.requests += other.requests;
        self.errors += other.errors;
    }
}

/// Holds the counts of one interval.
#[derive(Clone, Copy, Default)]
struct IntervalSlot {
    /// Holds the number of the interval that `counts` belongs to. A slot is reused every
    /// [`HISTORY_LENGTH`] intervals, so its counts may be left over from an older interval.
    interval: usize,
    counts: RequestCounts,
}

/// Holds the total counts, and the counts of the latest intervals.
#[derive(Clone, SmartDefault)]
pub struct Traffic {
    pub total: RequestCounts,
    /// Forms a ring buffer, in which the number of an interval decides its slot.
    #[default([Default::default(); HISTORY_LENGTH])]
    slots: [IntervalSlot; HISTORY_LENGTH],
}

impl Traffic {
    /// Counts one request that was answered with `status` at `time`.
    pub fn record(&mut self, time: SystemTime, status: u16) {
        let interval = interval_at(time);
        let counts = RequestCounts {
            requests: 1,
            errors: if status >= FIRST_ERROR_STATUS { 1 } else { 0 },
        };
        let slot = &mut self.slots[interval % HISTORY_LENGTH];
        // The first request of an interval clears what an older interval has left in the slot.
        if slot.interval != interval {
            slot.interval = interval;
            slot.counts = RequestCounts::default();
        }
        slot.counts += counts;
        self.total += counts;
    }

    /// Returns the counts of the latest intervals, oldest first. The last interval contains `now`,
    /// and is not over yet.
    pub fn history(&self, now: SystemTime) -> [RequestCounts; HISTORY_LENGTH] {
        let current = interval_at(now);
        std::array::from_fn(|index| {
            let intervals_ago = HISTORY_LENGTH - 1 - index;
            // The subtraction wraps only if the clock is within 15 minutes of the Unix epoch.
            let interval = current.wrapping_sub(intervals_ago);
            let slot = self.slots[interval % HISTORY_LENGTH];
            if slot.interval == interval {
                slot.counts
            } else {
                // No request has claimed the slot for this interval, so the interval had none.
                RequestCounts::default()
            }
        })
    }
}

/// Returns the number of the interval that contains `time`, counted from the Unix epoch.
fn interval_at(time: SystemTime) -> usize {
    let since_epoch = time
        .duration_since(SystemTime::UNIX_EPOCH)
        .unwrap_or_default();
    (since_epoch.as_secs() / HISTORY_INTERVAL.as_secs()) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_move_left_and_then_leave_the_history_but_not_the_total() {
        let at = |intervals: u32| SystemTime::UNIX_EPOCH + HISTORY_INTERVAL * (1000 + intervals);
        // `busy` lists the index, the requests and the errors of each interval that has requests.
        let busy = |traffic: &Traffic, now| {
            let history = traffic.history(at(now)).into_iter().enumerate();
            let busy = history.filter(|(_, counts)| counts.requests > 0);
            busy.map(|(index, counts)| (index, counts.requests, counts.errors))
                .collect::<Vec<_>>()
        };
        let mut traffic = Traffic::default();
        traffic.record(at(0), 200);
        traffic.record(at(1) - Duration::from_millis(1), 400);
        traffic.record(at(1), 200);
        assert_eq!(busy(&traffic, 1), [(58, 2, 1), (59, 1, 0)]);
        assert_eq!(busy(&traffic, 60), [(0, 1, 0)]);
        assert_eq!(busy(&traffic, 61), []);

        traffic.record(at(120), 200);
        assert_eq!(busy(&traffic, 120), [(59, 1, 0)]);
        assert_eq!(
            traffic.total,
            RequestCounts {
                requests: 4,
                errors: 1
            }
        );
    }
}
