//! Limits the number of client connections, so that file descriptors remain for the upstream, the
//! store and health probes.
//!
//! A connection beyond the limit is an *overflow* connection. It is kept just long enough to answer
//! a probe or to tell the client about the limit. Each listener keeps only a few of them, and
//! evicts the oldest to make room for the next.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::platform;

/// Reserves file descriptors for the runtime, the listeners, the store and the settings files.
const RESERVED_FILES: usize = 32;
/// Limits how many file descriptors are reserved for connections to MASV.
const MAX_UPSTREAM_FILES: usize = 4096;
/// Limits the overflow connections of one listener.
const MAX_OVERFLOW: usize = 256;
/// Gives overflow connections one eighth of the spare file descriptors at most.
const SPARE_FILES_PER_OVERFLOW: usize = 8;
/// Sets the grace period, during which an overflow connection cannot be evicted. The period is this
/// time multiplied by the length of a full overflow queue. So even a flood of silent connections
/// slows a listener only to one connection in this time, on average.
const GRACE_PER_OVERFLOW: Duration = Duration::from_millis(1);

/// Says how a new connection counts against the limit.
pub enum Admission {
    /// The connection is within the limit.
    Admitted(
        #[expect(
            dead_code,
            reason = "The permit is only held, and dropping it releases it."
        )]
        OwnedSemaphorePermit,
    ),
    /// The connection takes no file descriptor, so it does not count.
    Exempt,
    /// The connection is beyond the limit, and is kept only briefly.
    Overflow {
        limit: usize,
        /// Is cancelled when the connection must make room for a newer connection.
        evicted: CancellationToken,
        /// Cancels `evicted` when the connection ends, so that the listener stops waiting for it.
        _ended: DropGuard,
    },
}

/// Lets a listener evict an overflow connection.
#[derive(Clone)]
struct OverflowConnection {
    /// Protects the connection until this time, so that a burst is answered and not cut off.
    safe_until: Instant,
    evicted: CancellationToken,
}

/// Admits connections. Each listener has a clone. The clones share the permits, but each clone has
/// its own queue of overflow connections.
#[derive(Clone)]
pub struct ConnectionLimit {
    limit: usize,
    permits: Arc<Semaphore>,
    max_overflow: usize,
    /// Holds the latest overflow connections, oldest first.
    overflow: VecDeque<OverflowConnection>,
    /// Is true if the limit on open files allows fewer connections than `max_connections`, and no
    /// warning has said so yet.
    must_warn: Arc<AtomicBool>,
}

impl ConnectionLimit {
    /// Allows `max_connections` connections, or fewer if the limit on open files is too low for
    /// that many.
    pub fn new(max_connections: usize, listeners: usize) -> Self {
        let spare_files = platform::open_file_limit()
            .unwrap_or(usize::MAX)
            .saturating_sub(RESERVED_FILES);
        let overflow_files = spare_files / SPARE_FILES_PER_OVERFLOW;
        let max_overflow = (overflow_files / listeners.max(1)).clamp(1, MAX_OVERFLOW);
        // Over HTTP/1, each call under way also needs a connection to MASV.
        let upstream_files = (spare_files / 2).min(MAX_UPSTREAM_FILES);
        let client_files = (spare_files - upstream_files)
            .saturating_sub(max_overflow * listeners)
            .max(1);
        let limit = max_connections
            .min(client_files)
            .min(Semaphore::MAX_PERMITS);
        let must_warn = Arc::new(AtomicBool::new(client_files < max_connections));
        Self {
            limit,
            permits: Semaphore::new(limit).into(),
            max_overflow,
            overflow: VecDeque::new(),
            must_warn,
        }
    }

    /// Decides how a new connection counts against the limit.
    ///
    /// If the overflow queue is full, this evicts its oldest connection, so that a probe always
    /// gets through. It first waits until that connection has ended or is no longer safe.
    pub async fn admit(&mut self) -> Admission {
        if let Ok(permit) = self.permits.clone().try_acquire_owned() {
            return Admission::Admitted(permit);
        }
        if self.must_warn.swap(false, Relaxed) {
            tracing::warn!(
                "cannot accept more than {} connections, because open files are short. Raise their \
                 limit (ulimit -n)",
                self.limit
            );
        }
        if self.overflow.len() == self.max_overflow
            && let Some(oldest) = self.overflow.pop_front()
        {
            let _ = timeout_at(oldest.safe_until, oldest.evicted.cancelled()).await;
            oldest.evicted.cancel();
        }
        let evicted = CancellationToken::new();
        let grace = GRACE_PER_OVERFLOW * self.max_overflow as u32;
        self.overflow.push_back(OverflowConnection {
            safe_until: Instant::now() + grace,
            evicted: evicted.clone(),
        });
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
        assert_eq!(started.elapsed(), Duration::ZERO);
        assert!(!evicted.is_cancelled());
        let _fourth = limit.admit().await;
        assert_eq!(started.elapsed(), 2 * GRACE_PER_OVERFLOW);
        assert!(evicted.is_cancelled());
    }
}
