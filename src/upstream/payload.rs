//! Reads a request's body from the client.
//!
//! A body of up to 1 MiB is buffered, so that the request can be *replayed*, which means sent
//! again. A larger body is streamed, and can be sent only once.
//!
//! All buffers share one memory budget. A body reserves its expected size at once. If it then
//! arrives slowly, it gives back what it has not filled, so that slow clients cannot tie up the
//! budget. A body that gets no room is streamed too.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use http_body_util::BodyExt;
use parking_lot::Mutex;
use smart_default::SmartDefault;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout, timeout_at};
use tower_http::timeout::{TimeoutBody, TimeoutError};

use crate::failure::{Failure, Reason};

/// Limits the size of a body that is buffered for a replay.
const MAX_REPLAY_BYTES: usize = 1 << 20;
/// Sets the size of the [`ReplayBudget`].
const BUDGET_BYTES: usize = 64 << 20;
/// Sets how much of a body is buffered outside the budget, so that ordinary calls never wait behind
/// large bodies.
const SMALL_BYTES: usize = 16 << 10;
/// A body that has reserved room counts as slow once it pauses for this long.
const MAX_PAUSE: Duration = Duration::from_millis(500);
/// A body also counts as slow if it takes longer than this to fill the room that it has reserved.
const MAX_FILL_TIME: Duration = Duration::from_secs(5);
/// A body that has been silent for this long can be evicted.
const EVICTABLE_AFTER: Duration = Duration::from_secs(1);
/// Sets how often a body that waits for room checks whether slow bodies hold some of the budget.
const SLOW_CHECK_INTERVAL: Duration = Duration::from_secs(2);

/// Limits the memory of all buffered bodies together. Its clones share the budget.
#[derive(Clone, SmartDefault)]
pub struct ReplayBudget {
    /// Holds one permit for each byte that is free.
    #[default(Semaphore::new(BUDGET_BYTES).into())]
    bytes: Arc<Semaphore>,
    /// Counts the bodies that are arriving slowly while they hold some of the budget.
    slow_bodies: Arc<AtomicUsize>,
    /// Wakes the stalled bodies when they must give up their connections.
    eviction: Arc<Notify>,
}

impl ReplayBudget {
    /// Refuses the requests whose bodies have been silent for a second, which frees their
    /// connections.
    pub fn evict_stalled_bodies(&self) {
        self.eviction.notify_waiters();
    }

    /// Waits for [`EVICTABLE_AFTER`] and then for the next eviction. Returns the failure for the
    /// evicted request.
    async fn evicted(&self) -> Failure {
        tokio::time::sleep(EVICTABLE_AFTER).await;
        self.eviction.notified().await;
        Reason::RequestTimeout.because(
            "The proxy is at its limit on connections, and this request's body had stopped. Send \
             it again.",
        )
    }

    /// Counts a body as slow until the returned guard is dropped.
    fn count_slow_body(&self) -> SlowBodyGuard<'_> {
        self.slow_bodies.fetch_add(1, Relaxed);
        SlowBodyGuard(&self.slow_bodies)
    }

    /// Waits until `bytes` of the budget are free, and reserves them.
    ///
    /// Gives up and returns `None` if the wait is long and slow bodies hold some of the budget,
    /// because those bodies may never end.
    async fn reserve(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        let mut acquiring = pin!(self.bytes.clone().acquire_many_owned(bytes as u32));
        loop {
            match timeout(SLOW_CHECK_INTERVAL, &mut acquiring).await {
                Ok(permit) => return permit.ok(),
                Err(_) if self.slow_bodies.load(Relaxed) > 0 => return None,
                Err(_) => {}
            }
        }
    }
}

/// Counts a body as slow until it is dropped.
struct SlowBodyGuard<'a>(&'a AtomicUsize);

impl Drop for SlowBodyGuard<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// Holds the buffered bytes of one body, and the part of the budget that is reserved for them. The
/// reservation ends when the last reference to the bytes is dropped.
#[derive(Default)]
struct Buffer {
    bytes: Vec<u8>,
    permit: Option<OwnedSemaphorePermit>,
}

impl Buffer {
    /// Returns how many bytes of the budget are reserved for this buffer.
    fn room(&self) -> usize {
        self.permit
            .as_ref()
            .map_or(0, OwnedSemaphorePermit::num_permits)
    }

    /// Adds `more` to the reservation, and allocates the memory for it.
    fn grow(&mut self, more: OwnedSemaphorePermit) {
        match &mut self.permit {
            Some(permit) => permit.merge(more),
            None => self.permit = Some(more),
        }
        self.bytes
            .reserve_exact(self.room().saturating_sub(self.bytes.len()));
    }

    fn append(&mut self, data: &[u8]) {
        // A `Vec` grows by doubling, which would use more memory than is reserved.
        if self.bytes.len() + data.len() > SMALL_BYTES {
            self.bytes.reserve_exact(data.len());
        }
        self.bytes.extend_from_slice(data);
    }

    /// Gives back the part of the reservation, and of the memory, that is not filled.
    fn shrink_to_fit(&mut self) {
        let unused = self.room().saturating_sub(self.bytes.len());
        if let Some(permit) = &mut self.permit {
            // Dropping the permits that are split off returns them to the budget.
            drop(permit.split(unused));
        }
        self.bytes.shrink_to_fit();
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// Yields the pieces of a body as they arrive.
pub type Pieces = BoxStream<'static, Result<Bytes, Failure>>;

/// Holds a request's body, which is either buffered whole or still partly with the client.
#[derive(Clone, Default)]
pub struct Payload {
    /// Holds the part of the body that has been read.
    pub(super) start: Bytes,
    /// Yields the part that has not been read yet, and is `None` if `start` is the whole body. All
    /// clones share this stream.
    pub(super) rest: Option<Arc<Mutex<Pieces>>>,
}

impl Payload {
    /// Buffers `body` whole if it has at most 1 MiB and gets room in `budget`. Otherwise only its
    /// start is read, and the rest is left to stream.
    ///
    /// Fails if the body is broken, is silent for `stall`, or is evicted.
    pub async fn read(body: Body, budget: &ReplayBudget, stall: Duration) -> Result<Self, Failure> {
        let expected_length = match body.size_hint().exact() {
            Some(length) => length.try_into().unwrap_or(usize::MAX),
            None => MAX_REPLAY_BYTES,
        };
        // If the body is known to be too large, reading stops after its first piece.
        let buffer_limit = if expected_length > MAX_REPLAY_BYTES {
            0
        } else {
            MAX_REPLAY_BYTES
        };
        let mut rest = TimeoutBody::new(stall, body)
            .into_data_stream()
            .map_err(move |error| read_failure(&error, stall))
            .boxed();

        let mut buffer = Buffer::default();
        // The guard is set once the body has turned out to be slow.
        let mut slow_guard = None;
        // The deadline is set once the body has reserved room.
        let mut fill_deadline: Option<Instant> = None;
        let mut has_room = true;
        while has_room && buffer.bytes.len() <= buffer_limit {
            let piece = if let Some(fill_deadline) = fill_deadline
                && slow_guard.is_none()
            {
                let deadline = fill_deadline.min(Instant::now() + MAX_PAUSE);
                let Ok(piece) = timeout_at(deadline, rest.try_next()).await else {
                    buffer.shrink_to_fit();
                    slow_guard = Some(budget.count_slow_body());
                    continue;
                };
                piece
            } else {
                tokio::select! {
                    biased;
                    piece = rest.try_next() => piece,
                    failure = budget.evicted() => return Err(failure),
                }
            };
            let Some(data) = piece? else {
                return Ok(Self {
                    start: Bytes::from_owner(buffer),
                    rest: None,
                });
            };

            let needed = buffer.bytes.len() + data.len();
            let needs_more_room = needed > buffer.room().max(SMALL_BYTES);
            if needs_more_room && needed <= buffer_limit {
                // A body that is not slow reserves its whole length at once. Otherwise many bodies
                // could each hold half of what they need, and none could finish.
                let wanted = if slow_guard.is_some() {
                    needed
                } else {
                    expected_length.max(needed)
                };
                match budget.reserve(wanted - buffer.room()).await {
                    Some(permit) => buffer.grow(permit),
                    None => has_room = false,
                }
                fill_deadline = Some(Instant::now() + MAX_FILL_TIME);
            }
            buffer.append(&data);
        }
        Ok(Self {
            start: Bytes::from_owner(buffer),
            rest: Some(Arc::new(Mutex::new(rest))),
        })
    }

    /// Returns whether the whole body is buffered, so that it can be sent more than once.
    pub fn is_replayable(&self) -> bool {
        self.rest.is_none()
    }

    /// Returns whether sending the body may have to wait for MASV to read it. A small body fits
    /// into the sockets' buffers whether or not MASV reads it.
    pub(super) fn is_large(&self) -> bool {
        !self.is_replayable() || self.start.len() > SMALL_BYTES
    }

    /// Returns as much of the body as has been read.
    pub fn start(&self) -> &[u8] {
        &self.start
    }
}

/// Returns the failure for a body that could not be read from the client.
fn read_failure(error: &tower::BoxError, stall: Duration) -> Failure {
    if error.is::<TimeoutError>() {
        let detail = format!(
            "The request's body stopped for {stall:?} (timeouts.stall). Send the call again."
        );
        return Reason::RequestTimeout.because(detail);
    }
    Reason::InvalidBody.because(
        "The request's body ended early or is badly framed. Check Content-Length and send the call \
         again.",
    )
}
