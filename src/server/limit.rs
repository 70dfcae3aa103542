//! The limit on client connections. It leaves file descriptors for the upstream, the store and probes.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;

use crate::platform;

/// For the runtime, the listeners, the store and settings files.
const RESERVED_FILES: usize = 32;
const MAX_UPSTREAM_FILES: usize = 4096;
const MAX_OVERFLOW: usize = 256;

pub enum Admission {
    Admitted(#[expect(dead_code, reason = "dropping it frees the place")] OwnedSemaphorePermit),
    /// It is kept briefly, to answer a probe or to be told of the limit.
    Overflow {
        limit: usize,
        evicted: CancellationToken,
    },
}

/// Each listener has a clone. They share the limit, and each has its own overflow.
#[derive(Clone)]
pub struct ConnectionLimit {
    limit: usize,
    places: Arc<Semaphore>,
    max_overflow: usize,
    overflow: VecDeque<CancellationToken>,
    /// Set until it has been said that open files, not `max_connections`, are the limit.
    must_warn: Arc<AtomicBool>,
}

impl ConnectionLimit {
    pub fn new(max_connections: usize, listeners: usize) -> Self {
        let spare = platform::open_file_limit().unwrap_or(usize::MAX).saturating_sub(RESERVED_FILES);
        let max_overflow = (spare / 8 / listeners).clamp(1, MAX_OVERFLOW);
        // Over HTTP/1, each call under way needs a connection to MASV too.
        let room = (spare - (spare / 2).min(MAX_UPSTREAM_FILES)).saturating_sub(max_overflow * listeners).max(1);
        let limit = max_connections.min(room).min(Semaphore::MAX_PERMITS);
        let must_warn = Arc::new((room < max_connections).into());
        Self { limit, places: Semaphore::new(limit).into(), max_overflow, overflow: VecDeque::new(), must_warn }
    }

    /// Beyond the limit, the newest connection evicts the oldest, so that a probe always gets through.
    pub fn admit(&mut self) -> Admission {
        if let Ok(place) = self.places.clone().try_acquire_owned() {
            return Admission::Admitted(place);
        }
        if self.must_warn.swap(false, Relaxed) {
            tracing::warn!(
                "cannot accept more than {} connections, because open files are short. Raise their limit (ulimit -n)",
                self.limit
            );
        }
        if self.overflow.len() == self.max_overflow {
            self.overflow.pop_front().inspect(CancellationToken::cancel);
        }
        let evicted = CancellationToken::new();
        self.overflow.push_back(evicted.clone());
        Admission::Overflow { limit: self.limit, evicted }
    }
}
