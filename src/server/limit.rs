//! The limit on client connections. It leaves file descriptors for the upstream, the store and probes.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::platform;

/// For the runtime, the listeners, the store and settings files.
const RESERVED_FILES: usize = 32;
const MAX_UPSTREAM_FILES: usize = 4096;
const MAX_OVERFLOW: usize = 256;
/// Even a flood of silent connections leaves the kernel's queue at one in this time.
const GRACE_PER_OVERFLOW: Duration = Duration::from_millis(1);

pub enum Admission {
    Admitted(#[expect(dead_code, reason = "dropping it frees the place")] OwnedSemaphorePermit),
    /// It takes no file descriptor, so it does not count.
    Exempt,
    /// It is kept briefly, to answer a probe or to be told of the limit.
    Overflow {
        limit: usize,
        evicted: CancellationToken,
        _ended: DropGuard,
    },
}

/// Each listener has a clone. They share the limit, and each has its own overflow.
#[derive(Clone)]
pub struct ConnectionLimit {
    limit: usize,
    places: Arc<Semaphore>,
    max_overflow: usize,
    /// Until when each is safe from eviction, so that a burst is answered and not cut off.
    overflow: VecDeque<(Instant, CancellationToken)>,
    /// Set until it has been said that open files, not `max_connections`, are the limit.
    must_warn: Arc<AtomicBool>,
}

impl ConnectionLimit {
    pub fn new(max_connections: usize, listeners: usize) -> Self {
        let spare = platform::open_file_limit()
            .unwrap_or(usize::MAX)
            .saturating_sub(RESERVED_FILES);
        let max_overflow = (spare / 8 / listeners.max(1)).clamp(1, MAX_OVERFLOW);
        // Over HTTP/1, each call under way needs a connection to MASV too.
        let room = (spare - (spare / 2).min(MAX_UPSTREAM_FILES))
            .saturating_sub(max_overflow * listeners)
            .max(1);
        let limit = max_connections.min(room).min(Semaphore::MAX_PERMITS);
        let must_warn = Arc::new((room < max_connections).into());
        Self {
            limit,
            places: Semaphore::new(limit).into(),
            max_overflow,
            overflow: VecDeque::new(),
            must_warn,
        }
    }

    /// Beyond the limit, the newest connection evicts the oldest, so that a probe always gets through.
    pub async fn admit(&mut self) -> Admission {
        if let Ok(place) = self.places.clone().try_acquire_owned() {
            return Admission::Admitted(place);
        }
        if self.must_warn.swap(false, Relaxed) {
            tracing::warn!(
                "cannot accept more than {} connections, because open files are short. Raise their limit (ulimit -n)",
                self.limit
            );
        }
        if self.overflow.len() == self.max_overflow
            && let Some((safe_until, oldest)) = self.overflow.pop_front()
        {
            let _ = timeout_at(safe_until, oldest.cancelled()).await;
            oldest.cancel();
        }
        let evicted = CancellationToken::new();
        self.overflow.push_back((
            Instant::now() + GRACE_PER_OVERFLOW * self.max_overflow as u32,
            evicted.clone(),
        ));
        Admission::Overflow {
            limit: self.limit,
            _ended: evicted.clone().drop_guard(),
            evicted,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_connection_over_the_limit_has_time_to_be_answered_before_it_is_evicted() {
        let mut limit = ConnectionLimit {
            max_overflow: 2,
            ..ConnectionLimit::new(0, 1)
        };
        let started = Instant::now();
        let answered = limit.admit().await;
        let silent = limit.admit().await;
        let Admission::Overflow { evicted, .. } = &silent else {
            panic!("it was admitted")
        };
        drop(answered);
        let _third = limit.admit().await;
        assert_eq!(
            (started.elapsed(), evicted.is_cancelled()),
            (Duration::ZERO, false)
        );
        let _fourth = limit.admit().await;
        assert_eq!(
            (started.elapsed(), evicted.is_cancelled()),
            (2 * GRACE_PER_OVERFLOW, true)
        );
    }
}
