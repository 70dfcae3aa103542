//! How many bytes may be under way in one direction: enough to fill the link to storage, and little more.
//!
//! Only a finished request is evidence, since buffers swallow megabytes at once. If it took twice as long as it would
//! have taken alone, the link is full. If it took less, the window grows in proportion, and if more, it shrinks.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytesize::MIB;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::pool::Holder;

const MIN_BYTES: f64 = MIB as f64;
/// A request that is this quick is no sign of a full link.
const QUICK_SECONDS: f64 = 1.0;
/// The link may be another one after this.
const FORGET_AFTER: Duration = Duration::from_secs(60);
/// In bytes a second. It is assumed until more has been measured.
const MIN_SPEED: f64 = 400_000.0;
const MAX_DRAIN_TIME: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Window {
    state: Mutex<State>,
    changed: Notify,
}

#[derive(Default)]
struct State {
    under_way: HashMap<Holder, u64>,
    idle_since: Option<Instant>,
    measured: Measured,
}

#[derive(Default)]
struct Measured {
    window_bytes: f64,
    /// Of all requests together.
    link_speed: f64,
    /// Of a request that has the link to itself.
    best_speed: f64,
}

/// One part or segment that is under way.
pub struct InFlight {
    window: Arc<Window>,
    holder: Holder,
    bytes: u64,
    /// When it began, and how many bytes were under way then.
    start: (Instant, u64),
}

impl Window {
    pub async fn enter(self: &Arc<Self>, holder: Holder, bytes: u64) -> InFlight {
        loop {
            let changed = self.changed.notified();
            match self.try_enter(holder, bytes) {
                Some(in_flight) => return in_flight,
                None => changed.await,
            }
        }
    }

    /// In bytes a second, or zero if it has not been measured.
    pub fn link_speed(&self) -> f64 {
        self.state.lock().measured.link_speed
    }

    /// The transfers share the window evenly, and each may always have one request.
    pub fn try_enter(self: &Arc<Self>, holder: Holder, bytes: u64) -> Option<InFlight> {
        let mut state = self.state.lock();
        let bytes = bytes.max(1);
        if state
            .idle_since
            .take()
            .is_some_and(|since| since.elapsed() > FORGET_AFTER)
        {
            state.measured = Measured::default();
        }
        let share =
            (state.measured.window_bytes / state.under_way.len().max(1) as f64).max(MIN_BYTES);
        let own = state.under_way.entry(holder).or_default();
        if *own > 0 && (*own + bytes / 2) as f64 > share {
            return None;
        }
        *own += bytes;
        Some(InFlight {
            window: self.clone(),
            holder,
            bytes,
            start: (Instant::now(), state.total()),
        })
    }
}

impl State {
    fn total(&self) -> u64 {
        self.under_way.values().sum()
    }
}

impl InFlight {
    /// For when it has had to wait for something other than the link.
    pub fn restart_clock(&mut self) {
        self.start = (Instant::now(), self.window.state.lock().total());
    }

    /// For how long bytes that have left the proxy may still lie in buffers, with room for error.
    pub fn drain_time(&self) -> Duration {
        let state = self.window.state.lock();
        let seconds = 2.0 * state.total() as f64 / state.measured.link_speed.max(MIN_SPEED);
        Duration::from_secs_f64(seconds).min(MAX_DRAIN_TIME)
    }

    /// All of its bytes have arrived.
    pub fn finish(self) {
        let mut state = self.window.state.lock();
        let seconds = self.start.0.elapsed().as_secs_f64().max(0.001);
        let bytes = self.bytes as f64;
        let under_way = self.start.1.max(state.total()) as f64;
        let Measured {
            window_bytes,
            link_speed,
            best_speed,
        } = &mut state.measured;
        *best_speed = (bytes / seconds).max(if under_way > bytes { *best_speed } else { 0.0 });
        *link_speed = under_way / seconds;
        let aim = (2.0 * bytes / *best_speed).max(QUICK_SECONDS);
        // A quick request with little beside it does not show that the window was too large.
        *window_bytes = (*link_speed * aim).max(if seconds < aim { *window_bytes } else { 0.0 });
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        let mut state = self.window.state.lock();
        state
            .under_way
            .entry(self.holder)
            .and_modify(|own| *own -= self.bytes);
        state.under_way.retain(|_, own| *own > 0);
        state.idle_since = state.under_way.is_empty().then(Instant::now);
        self.window.changed.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TICK: Duration = Duration::from_millis(10);
    const MAX_PARTS: usize = 16;

    /// Sends parts over a model of a link, whose speeds are in bytes a second. Returns the share of the possible speed
    /// that was reached, and the most parts that were under way at once.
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
            while let Some(part) = window
                .try_enter(1, part_bytes)
                .filter(|_| waiting > 0 && parts.len() < MAX_PARTS)
            {
                parts.push((part, part_bytes as f64));
                waiting -= 1;
            }
            most = most.max(parts.len());
            let step = each_connection.min(link / parts.len() as f64) * TICK.as_secs_f64();
            tokio::time::advance(TICK).await;
            parts.iter_mut().for_each(|(_, left)| *left -= step);
            parts
                .extract_if(.., |(_, left)| *left <= 0.0)
                .for_each(|(part, _)| part.finish());
        }
        let possible = link.min(each_connection * MAX_PARTS as f64);
        (
            200.0 * part_bytes as f64 / started.elapsed().as_secs_f64() / possible,
            most,
        )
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
        // Doubling from one part takes 16 rounds where 12.5 would do, so 0.78 is the most that can be reached.
        for (each_connection, least) in [(20e6, 0.75), (1e6, 0.6)] {
            let (used, most) = simulate(&window, 8 * MIB, f64::MAX, each_connection).await;
            assert!(
                used > least && most == MAX_PARTS,
                "{each_connection}: {used} with {most}"
            );
        }
    }
}
