//! Reads a request's body from the client.
//!
//! A body of up to 1 MiB is buffered, so that the request can be *replayed*, which means sent
//! again. A larger body is streamed, and can be sent only once.
//!
//! The buffers share one memory budget, and *room* is the part of the budget that a body has
//! reserved. A body of up to 16 KiB needs no room. Once more than that has arrived, the body
//! reserves room for its whole length. A body that gets no room is streamed too.
//!
//! Three rules deal with a client that holds its body back:
//!
//! - A body is *slow* once it has reserved room and does not fill that room promptly. A slow body
//!   gives back the room that it has not filled, so that slow clients cannot tie up the budget.
//! - A body is *silent* while none of it arrives. When the server runs out of connections, it
//!   *evicts* the bodies that have fallen silent while they were being buffered. Their requests are
//!   refused, which frees their connections for other clients.
//! - A body that stays silent for the setting `timeouts.stall` always fails.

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
/// A body of up to this size reserves no room, so that ordinary calls never wait behind large
/// bodies. A larger body needs room for all its bytes, and not only for those beyond this size.
const SMALL_BYTES: usize = 16 << 10;
/// A body that has reserved room counts as slow once it pauses for this long.
const MAX_PAUSE: Duration = Duration::from_millis(500);
/// A body also counts as slow if it takes longer than this to fill the room that it has reserved.
const MAX_FILL_TIME: Duration = Duration::from_secs(5);
/// A body that has been silent for this long can be evicted.
const EVICTABLE_AFTER: Duration = Duration::from_secs(1);
/// Sets how often a body that waits for room checks whether any body is slow.
const SLOW_CHECK_INTERVAL: Duration = Duration::from_secs(2);

/// Limits the room that all bodies together can reserve. Its clones share the budget.
///
/// Two things are in memory without room: a body of up to [`SMALL_BYTES`], and the last piece that
/// is read before a body is left to stream.
#[derive(Clone, SmartDefault)]
pub struct ReplayBudget {
    /// Holds one permit for each byte that no body has reserved.
    #[default(Semaphore::new(BUDGET_BYTES).into())]
    free_bytes: Arc<Semaphore>,
    /// Counts the slow bodies that are still being buffered.
    slow_bodies: Arc<AtomicUsize>,
    /// Wakes the readers of silent bodies when those bodies are evicted.
    eviction: Arc<Notify>,
}

impl ReplayBudget {
    /// Refuses the requests whose bodies are being buffered and have been silent for
    /// [`EVICTABLE_AFTER`]. The server calls this method when it runs out of connections.
    pub fn evict_silent_bodies(&self) {
        self.eviction.notify_waiters();
    }

    /// Sleeps for [`EVICTABLE_AFTER`], and then waits for the next call of `evict_silent_bodies`.
    /// Returns the failure for the evicted request.
    async fn wait_for_eviction(&self) -> Failure {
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
    /// Gives up and returns `None` if there is a slow body at one of the checks, which come every
    /// [`SLOW_CHECK_INTERVAL`]. A slow body may never end, and so may never free its room.
    async fn reserve(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        let mut acquiring = pin!(self.free_bytes.clone().acquire_many_owned(bytes as u32));
        loop {
            match timeout(SLOW_CHECK_INTERVAL, &mut acquiring).await {
                // Acquiring fails only on a closed semaphore, and nothing closes this semaphore.
                Ok(permit) => return permit.ok(),
                Err(_) if self.slow_bodies.load(Relaxed) > 0 => return None,
                // No body is slow, so room will soon be free and the wait goes on.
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

/// Says how a body is keeping up with the room that it has reserved.
enum Pace<'a> {
    /// The body has reserved no room, so it may take its time.
    Unreserved,
    /// The body has reserved room. The body becomes slow if it pauses for [`MAX_PAUSE`], or has not
    /// ended by `fill_deadline`.
    Prompt { fill_deadline: Instant },
    /// The body has given back its unfilled room, and stays slow for good.
    Slow { _guard: SlowBodyGuard<'a> },
}

/// Holds the buffered bytes of one body, and the room that is reserved for them.
///
/// A finished buffer becomes the owner of a `Bytes`. Its room therefore returns to the budget when
/// the last clone of that `Bytes` is dropped.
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

    /// Adds `more` to the buffer's room, and allocates the memory for that room.
    fn grow(&mut self, more: OwnedSemaphorePermit) {
        match &mut self.permit {
            Some(permit) => permit.merge(more),
            None => self.permit = Some(more),
        }
        self.bytes
            .reserve_exact(self.room().saturating_sub(self.bytes.len()));
    }

    fn append(&mut self, data: &[u8]) {
        // A large buffer allocates exactly what `data` needs. Left to itself, the `Vec` would
        // double its capacity, and so use more memory than the buffer has room for.
        if self.bytes.len() + data.len() > SMALL_BYTES {
            self.bytes.reserve_exact(data.len());
        }
        self.bytes.extend_from_slice(data);
    }

    /// Gives back the room and the memory that are not filled.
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
    /// Fails if the body is broken, is silent for `stall_timeout`, or is evicted.
    pub async fn read(
        body: Body,
        budget: &ReplayBudget,
        stall_timeout: Duration,
    ) -> Result<Self, Failure> {
        let expected_length = match body.size_hint().exact() {
            Some(length) => length.try_into().unwrap_or(usize::MAX),
            // A body of unknown length is expected to be as large as a buffer can get.
            None => MAX_REPLAY_BYTES,
        };
        // The loop below reads until the buffer holds more than `buffer_limit` bytes. So a limit of
        // 0 reads just the first piece of a body that is known to be too large. That piece is
        // needed because the layers look at how a body starts, for example to recognise JSON.
        let buffer_limit = if expected_length > MAX_REPLAY_BYTES {
            0
        } else {
            MAX_REPLAY_BYTES
        };
        let mut rest = TimeoutBody::new(stall_timeout, body)
            .into_data_stream()
            .map_err(move |error| read_failure(&error, stall_timeout))
            .boxed();

        let mut buffer = Buffer::default();
        let mut pace = Pace::Unreserved;
        while buffer.bytes.len() <= buffer_limit {
            let next_piece = match pace {
                // A prompt body is not watched for eviction. The body becomes slow after
                // `MAX_PAUSE`, which is shorter than `EVICTABLE_AFTER`.
                Pace::Prompt { fill_deadline } => {
                    let deadline = fill_deadline.min(Instant::now() + MAX_PAUSE);
                    let Ok(next_piece) = timeout_at(deadline, rest.try_next()).await else {
                        // No piece has come in time, so the body becomes slow.
                        buffer.shrink_to_fit();
                        pace = Pace::Slow {
                            _guard: budget.count_slow_body(),
                        };
                        continue;
                    };
                    next_piece
                }
                Pace::Unreserved | Pace::Slow { .. } => tokio::select! {
                    // A piece that has arrived wins over an eviction.
                    biased;
                    next_piece = rest.try_next() => next_piece,
                    failure = budget.wait_for_eviction() => return Err(failure),
                },
            };
            let Some(piece) = next_piece? else {
                // The body has ended, so the buffer holds all of it.
                return Ok(Self {
                    start: Bytes::from_owner(buffer),
                    rest: None,
                });
            };

            let new_length = buffer.bytes.len() + piece.len();
            let needs_more_room = new_length > SMALL_BYTES && new_length > buffer.room();
            // No room is reserved for a piece that takes the buffer beyond `buffer_limit`, because
            // that piece ends the buffering.
            if needs_more_room && new_length <= buffer_limit {
                let is_slow = matches!(pace, Pace::Slow { .. });
                // A slow body reserves only what has arrived. Any other body reserves its whole
                // length at once. If all bodies reserved piece by piece, each could hold half of
                // what it needs, and none could finish.
                let wanted_room = if is_slow {
                    new_length
                } else {
                    expected_length.max(new_length)
                };
                let Some(permit) = budget.reserve(wanted_room - buffer.room()).await else {
                    // Without room, the rest of the body is streamed. The piece is kept anyway,
                    // because it has already left the stream and would be missing from the body.
                    buffer.append(&piece);
                    break;
                };
                buffer.grow(permit);
                if !is_slow {
                    pace = Pace::Prompt {
                        fill_deadline: Instant::now() + MAX_FILL_TIME,
                    };
                }
            }
            buffer.append(&piece);
        }
        Ok(Self {
            start: Bytes::from_owner(buffer),
            rest: Some(Arc::new(Mutex::new(rest))),
        })
    }

    /// Returns whether the whole body is buffered, so that it can be sent more than once.
    pub fn is_fully_buffered(&self) -> bool {
        self.rest.is_none()
    }

    /// Returns whether the body is streamed or has more than [`SMALL_BYTES`].
    ///
    /// Sending such a body may have to wait for MASV to read it. A small body fits into the
    /// sockets' buffers whether or not MASV reads it.
    pub(super) fn is_large(&self) -> bool {
        !self.is_fully_buffered() || self.start.len() > SMALL_BYTES
    }

    /// Returns as much of the body as has been read.
    pub fn buffered_bytes(&self) -> &[u8] {
        &self.start
    }
}

/// Returns the failure for a body that could not be read from the client.
fn read_failure(error: &tower::BoxError, stall_timeout: Duration) -> Failure {
    if error.is::<TimeoutError>() {
        let detail = format!(
            "The request's body stopped for {stall_timeout:?} (timeouts.stall). Send the call \
             again."
        );
        return Reason::RequestTimeout.because(detail);
    }
    Reason::InvalidBody.because(
        "The request's body ended early or is badly framed. Check Content-Length and send the call \
         again.",
    )
}
