//! Limits how many bytes may be under way in one direction: enough to fill the network link to
//! storage, and little more.
//!
//! That limit is the *window*. In this module, "link" always means the network link.
//!
//! The window is resized each time a request finishes. The progress of an unfinished request says
//! nothing about the link, because network buffers absorb megabytes at once.
//!
//! Requests slow each other down only once the link is full. So the window aims at a *target time*
//! for each request, which is twice the time that the request would take alone. If a request took
//! less than its target time, the window grows in proportion. If the request took more, the window
//! shrinks.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytesize::MIB;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::pool::TransferId;

/// Sets the smallest share of the window that a transfer gets. The minimum also applies before the
/// first measurement, when the window is zero.
const MIN_SHARE_BYTES: f64 = MIB as f64;
/// Sets the shortest target time. A request that finishes sooner never counts as a sign of a full
/// link.
const MIN_TARGET_SECONDS: f64 = 1.0;
/// Sets after how much idle time the measurements are dropped, because the network may have
/// changed.
const FORGET_AFTER: Duration = Duration::from_secs(60);
/// Sets the lowest speed, in bytes per second, that [`InFlight::drain_time`] assumes for the link.
const MIN_SPEED: f64 = 400_000.0;
/// Limits the result of [`InFlight::drain_time`].
const MAX_DRAIN_TIME: Duration = Duration::from_secs(600);

/// Limits the bytes that all transfers have under way in one direction.
#[derive(Default)]
pub struct Window {
    state: Mutex<WindowState>,
    /// Wakes the waiting requests whenever a request ends.
    changed: Notify,
}

#[derive(Default)]
struct WindowState {
    /// Counts the bytes under way for each transfer.
    under_way: HashMap<TransferId, u64>,
    /// Holds when the last request ended, or `None` while any request is under way.
    idle_since: Option<Instant>,
    estimate: LinkEstimate,
}

/// Holds what finished requests have shown about the link. Speeds are in bytes per second, and all
/// values start at zero.
#[derive(Default)]
struct LinkEstimate {
    /// Holds how many bytes all transfers together should have under way.
    window_bytes: f64,
    /// Holds the speed of all requests together.
    link_speed: f64,
    /// Estimates the speed of a request that has the link to itself.
    solo_speed: f64,
}

/// Counts the bytes of one request against the window, until the value is dropped.
pub struct InFlight {
    window: Arc<Window>,
    transfer: TransferId,
    bytes: u64,
    started: Instant,
    /// Holds how many bytes of all transfers were under way when the request started.
    under_way_at_start: u64,
}

impl Window {
    /// Waits until the window has room for a request of `bytes`.
    pub async fn enter(self: &Arc<Self>, transfer: TransferId, bytes: u64) -> InFlight {
        loop {
            // Listening starts before the attempt, so that a request that ends in between is not
            // missed.
            let changed = self.changed.notified();
            match self.try_enter(transfer, bytes) {
                Some(in_flight) => return in_flight,
                None => changed.await,
            }
        }
    }

    /// Returns the link's speed in bytes per second, or zero if the speed has not been measured.
    pub fn link_speed(&self) -> f64 {
        self.state.lock().estimate.link_speed
    }

    /// Counts a request of `bytes` against the window. Returns `None` if the transfer has no room
    /// for the request.
    ///
    /// The transfers share the window evenly. A request has room if at least half of its bytes fit
    /// into the transfer's share. A transfer with nothing under way always has room, so that a
    /// request that is larger than the share can still run.
    pub fn try_enter(self: &Arc<Self>, transfer: TransferId, bytes: u64) -> Option<InFlight> {
        let mut state = self.state.lock();
        // An empty request counts as one byte, because zero bytes would mean that the transfer has
        // no request under way.
        let bytes = bytes.max(1);
        if let Some(idle_since) = state.idle_since.take()
            && idle_since.elapsed() > FORGET_AFTER
        {
            state.estimate = LinkEstimate::default();
        }
        let transfer_count = state.under_way.len().max(1);
        let share = (state.estimate.window_bytes / transfer_count as f64).max(MIN_SHARE_BYTES);
        let held = state.under_way.entry(transfer).or_default();
        if *held > 0 && (*held + bytes / 2) as f64 > share {
            return None;
        }
        *held += bytes;
        Some(InFlight {
            window: self.clone(),
            transfer,
            bytes,
            started: Instant::now(),
            under_way_at_start: state.total(),
        })
    }
}

impl WindowState {
    fn total(&self) -> u64 {
        self.under_way.values().sum()
    }
}

impl LinkEstimate {
    /// Learns from a request that moved `bytes` in `seconds`, while `under_way` bytes were on the
    /// link in all.
    fn update(&mut self, bytes: f64, seconds: f64, under_way: f64) {
        let speed = bytes / seconds;
        // A request that ran alone shows the solo speed directly. A request that shared the link
        // may have been slowed by other requests, so it can raise the estimate but not lower it.
        let has_shared_link = under_way > bytes;
        self.solo_speed = if has_shared_link {
            speed.max(self.solo_speed)
        } else {
            speed
        };
        // All bytes that were under way are taken to have moved in the time that this request took.
        self.link_speed = under_way / seconds;

        let target_seconds = (2.0 * bytes / self.solo_speed).max(MIN_TARGET_SECONDS);
        // With this many bytes under way, a request would take just its target time.
        let target_bytes = self.link_speed * target_seconds;
        // A request that beat its target time never shrinks the window. A low `target_bytes` then
        // shows only that few bytes were under way, and not that the window is too large.
        let was_quick = seconds < target_seconds;
        self.window_bytes = if was_quick {
            target_bytes.max(self.window_bytes)
        } else {
            target_bytes
        };
    }
}

impl InFlight {
    /// Restarts the measurement, after the request has had to wait for something other than the
    /// link.
    pub fn restart_clock(&mut self) {
        self.started = Instant::now();
        self.under_way_at_start = self.window.state.lock().total();
    }

    /// Returns how long bytes that have left the proxy may still lie in network buffers. The result
    /// is the time that the link needs for all bytes under way, doubled to leave room for error.
    pub fn drain_time(&self) -> Duration {
        let state = self.window.state.lock();
        let seconds = 2.0 * state.total() as f64 / state.estimate.link_speed.max(MIN_SPEED);
        Duration::from_secs_f64(seconds).min(MAX_DRAIN_TIME)
    }

    /// Ends a request whose bytes have all arrived, and resizes the window from the time it took.
    pub fn finish(self) {
        let mut state = self.window.state.lock();
        // The time is at least a millisecond, because the estimate divides by the time.
        let seconds = self.started.elapsed().as_secs_f64().max(0.001);
        // The total under way is known only for this request's start and end. The larger total
        // stands for the whole time.
        let under_way = self.under_way_at_start.max(state.total());
        state
            .estimate
            .update(self.bytes as f64, seconds, under_way as f64);
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        let mut state = self.window.state.lock();
        if let Some(held) = state.under_way.get_mut(&self.transfer) {
            *held -= self.bytes;
        }
        state.under_way.retain(|_, held| *held > 0);
        state.idle_since = if state.under_way.is_empty() {
            Some(Instant::now())
        } else {
            None
        };
        self.window.changed.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TICK: Duration = Duration::from_millis(10);
    const MAX_PARTS: usize = 16;

    /// Sends parts over a simulated link, whose speeds are in bytes per second. Returns the
    /// fraction of the possible speed that was reached, and the most parts that were under way at
    /// once.
    async fn simulate(
        window: &Arc<Window>,
        part_bytes: u64,
        link: f64,
        each_connection: f64,
    ) -> (f64, usize) {
        let started = Instant::now();
        let mut waiting = 200;
        let mut parts = Vec::new();
        let mut most = 0;
        while waiting > 0 || !parts.is_empty() {
            while let Some(part) = window.try_enter(1, part_bytes)
                && waiting > 0
                && parts.len() < MAX_PARTS
            {
                parts.push((part, part_bytes as f64));
                waiting -= 1;
            }
            most = most.max(parts.len());
            let step = each_connection.min(link / parts.len() as f64) * TICK.as_secs_f64();
            tokio::time::advance(TICK).await;
            for (_, left) in &mut parts {
                *left -= step;
            }
            for (part, _) in parts.extract_if(.., |(_, left)| *left <= 0.0) {
                part.finish();
            }
        }
        let possible = link.min(each_connection * MAX_PARTS as f64);
        let speed = 200.0 * part_bytes as f64 / started.elapsed().as_secs_f64();
        (speed / possible, most)
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_link_is_filled_with_few_parts() {
        for (part_bytes, link) in [(MIB, 250e3), (8 * MIB, 5e6)] {
            let (used, most) = simulate(&Arc::default(), part_bytes, link, f64::MAX).await;
            assert!(used > 0.98 && most <= 3, "{part_bytes}: {used} with {most}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_link_that_one_connection_cannot_fill_gets_many_even_after_it_has_slowed_down() {
        let window = Arc::default();
        // Doubling from one part takes 16 rounds where 12.5 would do, so 0.78 is the most that can
        // be reached.
        for (each_connection, least) in [(20e6, 0.75), (1e6, 0.6)] {
            let (used, most) = simulate(&window, 8 * MIB, f64::MAX, each_connection).await;
            assert!(
                used > least && most == MAX_PARTS,
                "{each_connection}: {used} with {most}"
            );
        }
    }
}
