//! Limits the number of client connections, so that file descriptors remain for the upstream, the
//! store and health probes.
//!
//! A connection beyond the limit is an *overflow* connection. It is kept just long enough to answer
//! a health probe or to tell the client about the limit. Each listener keeps a short queue of
//! overflow connections. If the queue is full, the listener *evicts* (closes) the oldest to make
//! room for the next.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::platform;

/// Reserves file descriptors for the runtime, the listeners, the store and the settings files.
const RESERVED_DESCRIPTORS: usize = 32;
/// Limits how many file descriptors are reserved for connections to MASV.
const MAX_UPSTREAM_DESCRIPTORS: usize = 4096;
/// Limits the overflow connections of one listener.
const MAX_OVERFLOW: usize = 256;
/// Gives overflow connections at most one eighth of the file descriptors that remain after
/// [`RESERVED_DESCRIPTORS`].
const OVERFLOW_SHARE_DIVISOR: usize = 8;
/// Sets the grace period, during which a new overflow connection cannot be evicted. The period is
/// this duration times the queue's capacity, such as 256 ms for a queue of 256.
///
/// A listener with a full queue accepts nothing until the oldest connection's grace is over. At
/// worst, a flood of connections that send nothing fills the queue once in each period. The
/// listener then still accepts one connection per millisecond, on average.
const GRACE_PER_QUEUE_PLACE: Duration = Duration::from_millis(1);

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
    /// The connection is in memory and takes no file descriptor, so it does not count.
    Exempt,
    /// The connection is beyond the limit, and is kept only briefly.
    Overflow {
        /// Holds the limit on connections, for the message to the client.
        limit: usize,
        /// Is cancelled by the listener when the connection must make room for a newer connection,
        /// and by `_ended` when the connection ends by itself.
        evicted_or_ended: CancellationToken,
        /// Cancels `evicted_or_ended` when it is dropped, so that the listener does not wait out
        /// the grace period of a connection that has ended.
        _ended: DropGuard,
    },
}

/// Lets a listener evict an overflow connection.
#[derive(Clone)]
struct OverflowConnection {
    /// Holds the end of the grace period. Without that period, a burst of connections would evict
    /// each other before any of them is answered.
    grace_ends: Instant,
    evicted_or_ended: CancellationToken,
}

/// Admits connections. Each listener has a clone. The clones share the permits, but each clone has
/// its own queue of overflow connections.
#[derive(Clone)]
pub struct ConnectionLimit {
    limit: usize,
    permits: Arc<Semaphore>,
    /// Limits the length of `overflow`.
    max_overflow: usize,
    /// Holds this listener's latest overflow connections, oldest first. Some may have ended
    /// already.
    overflow: VecDeque<OverflowConnection>,
    /// Is true if the limit on open files allows fewer connections than `max_connections`, and no
    /// warning has said so yet.
    must_warn: Arc<AtomicBool>,
}

impl ConnectionLimit {
    /// Allows `max_connections` connections, or fewer if the limit on open files is too low for
    /// that many.
    pub fn new(max_connections: usize, listener_count: usize) -> Self {
        let spare_descriptors = platform::open_file_limit()
            .unwrap_or(usize::MAX)
            .saturating_sub(RESERVED_DESCRIPTORS);
        let overflow_descriptors = spare_descriptors / OVERFLOW_SHARE_DIVISOR;
        // `listener_count` is 0 if the proxy serves only a command in its own process.
        let max_overflow = (overflow_descriptors / listener_count.max(1)).clamp(1, MAX_OVERFLOW);
        // Up to half of the spare descriptors are kept for MASV, because over HTTP/1 each call
        // under way also needs a connection to MASV.
        let upstream_descriptors = (spare_descriptors / 2).min(MAX_UPSTREAM_DESCRIPTORS);
        let client_descriptors = (spare_descriptors - upstream_descriptors)
            .saturating_sub(max_overflow * listener_count)
            .max(1);
        let limit = max_connections
            .min(client_descriptors)
            .min(Semaphore::MAX_PERMITS);
        let must_warn = Arc::new(AtomicBool::new(client_descriptors < max_connections));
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
    /// If the overflow queue is full, its oldest connection is evicted, so that a health probe
    /// always gets through. The eviction waits until that connection has ended or its grace period
    /// is over.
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
            // The wait's result is ignored, because cancelling an ended connection does no harm.
            let _ = timeout_at(oldest.grace_ends, oldest.evicted_or_ended.cancelled()).await;
            oldest.evicted_or_ended.cancel();
        }
        let evicted_or_ended = CancellationToken::new();
        let grace = GRACE_PER_QUEUE_PLACE * self.max_overflow as u32;
        self.overflow.push_back(OverflowConnection {
            grace_ends: Instant::now() + grace,
            evicted_or_ended: evicted_or_ended.clone(),
        });
        Admission::Overflow {
            limit: self.limit,
            _ended: evicted_or_ended.clone().drop_guard(),
            evicted_or_ended,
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
        let Admission::Overflow {
            evicted_or_ended, ..
        } = &silent
        else {
            panic!("it was admitted")
        };
        drop(answered);
        let _third = limit.admit().await;
        assert_eq!(started.elapsed(), Duration::ZERO);
        assert!(!evicted_or_ended.is_cancelled());
        let _fourth = limit.admit().await;
        assert_eq!(started.elapsed(), 2 * GRACE_PER_QUEUE_PLACE);
        assert!(evicted_or_ended.is_cancelled());
    }
}
