//! A request's body. A small one is buffered so that it can be sent again, and a large one streams.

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

const MAX_REPLAY_BYTES: usize = 1 << 20;
const BUDGET_BYTES: usize = 64 << 20;
/// This much is read outside the budget, so that ordinary calls never wait behind large ones.
const SMALL_BYTES: usize = 16 << 10;
/// A body is slow if it pauses for this long, or takes ten times as long to fill the room reserved for it.
const SLOW: Duration = Duration::from_millis(500);

/// The memory for all buffered bodies together.
#[derive(Clone, SmartDefault)]
pub struct ReplayBudget {
    #[default(Semaphore::new(BUDGET_BYTES).into())]
    bytes: Arc<Semaphore>,
    slow_bodies: Arc<AtomicUsize>,
    eviction: Arc<Notify>,
}

impl ReplayBudget {
    /// Refuses the bodies that have been silent for a second, which frees their connections.
    pub fn evict_stalled_bodies(&self) {
        self.eviction.notify_waiters();
    }

    async fn evicted(&self) -> Failure {
        tokio::time::sleep(SLOW * 2).await;
        self.eviction.notified().await;
        let detail = "The proxy is at its limit on connections, and this request's body had stopped. Send it again.";
        Reason::RequestTimeout.because(detail)
    }

    /// Waits for room, but not for long while slow bodies have some of it, since those may never end.
    async fn take(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        let mut room = pin!(self.bytes.clone().acquire_many_owned(bytes as u32));
        loop {
            match timeout(SLOW * 4, &mut room).await {
                Ok(share) => return share.ok(),
                Err(_) if self.slow_bodies.load(Relaxed) > 0 => return None,
                Err(_) => {}
            }
        }
    }
}

/// Counts a body as slow until it is dropped.
struct Slow<'a>(&'a AtomicUsize);

impl Drop for Slow<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// Gives its share of the budget back when the last part of it has been sent.
#[derive(Default)]
struct Buffer {
    bytes: Vec<u8>,
    share: Option<OwnedSemaphorePermit>,
}

impl Buffer {
    fn room(&self) -> usize {
        self.share
            .as_ref()
            .map_or(0, OwnedSemaphorePermit::num_permits)
    }

    fn grow(&mut self, more: OwnedSemaphorePermit) {
        match &mut self.share {
            Some(share) => share.merge(more),
            None => self.share = Some(more),
        }
        self.bytes
            .reserve_exact(self.room().saturating_sub(self.bytes.len()));
    }

    fn shrink_to_fit(&mut self) {
        let unused = self.room().saturating_sub(self.bytes.len());
        drop(self.share.as_mut().map(|share| share.split(unused)));
        self.bytes.shrink_to_fit();
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

pub type Pieces = BoxStream<'static, Result<Bytes, Failure>>;

#[derive(Clone, Default)]
pub struct Payload {
    pub(super) start: Bytes,
    /// What has not been read from the client. All clones share it.
    pub(super) rest: Option<Arc<Mutex<Pieces>>>,
}

impl Payload {
    /// Reads a body of up to 1 MiB whole. A larger one streams, and so does one that gets no room.
    pub async fn read(body: Body, budget: &ReplayBudget, stall: Duration) -> Result<Self, Failure> {
        let length = body.size_hint().exact().map_or(MAX_REPLAY_BYTES, |length| {
            length.try_into().unwrap_or(usize::MAX)
        });
        let enough = if length > MAX_REPLAY_BYTES {
            0
        } else {
            MAX_REPLAY_BYTES
        };
        let mut rest = TimeoutBody::new(stall, body)
            .into_data_stream()
            .map_err(move |error| failure(&error, stall))
            .boxed();

        let mut buffer = Buffer::default();
        let mut slow = None;
        let mut due = None::<Instant>;
        let mut has_room = true;
        while has_room && buffer.bytes.len() <= enough {
            let piece = match due.filter(|_| slow.is_none()) {
                Some(due) => timeout_at(due.min(Instant::now() + SLOW), rest.try_next()).await,
                None => tokio::select! {
                    biased;
                    piece = rest.try_next() => Ok(piece),
                    failure = budget.evicted() => return Err(failure),
                },
            };
            let Ok(piece) = piece else {
                buffer.shrink_to_fit();
                budget.slow_bodies.fetch_add(1, Relaxed);
                slow = Some(Slow(&budget.slow_bodies));
                continue;
            };
            let Some(data) = piece? else {
                return Ok(Self {
                    start: Bytes::from_owner(buffer),
                    rest: None,
                });
            };
            let needed = buffer.bytes.len() + data.len();
            if needed > buffer.room().max(SMALL_BYTES) && needed <= enough {
                // Room for all of a body at once keeps many bodies from each getting half of what it needs.
                let wanted = if slow.is_some() {
                    needed
                } else {
                    length.max(needed)
                };
                has_room = budget
                    .take(wanted - buffer.room())
                    .await
                    .map(|more| buffer.grow(more))
                    .is_some();
                due = Some(Instant::now() + SLOW * 10);
            }
            // Doubling the buffer would go beyond its share.
            buffer
                .bytes
                .reserve_exact(if needed > SMALL_BYTES { data.len() } else { 0 });
            buffer.bytes.extend_from_slice(&data);
        }
        Ok(Self {
            start: Bytes::from_owner(buffer),
            rest: Some(Arc::new(Mutex::new(rest))),
        })
    }

    pub fn is_replayable(&self) -> bool {
        self.rest.is_none()
    }

    /// The sockets' buffers take a small body whether or not MASV reads it.
    pub(super) fn is_large(&self) -> bool {
        !self.is_replayable() || self.start.len() > SMALL_BYTES
    }

    /// As much of the body as has been read.
    pub fn start(&self) -> &[u8] {
        &self.start
    }
}

fn failure(error: &tower::BoxError, stall: Duration) -> Failure {
    if error.is::<TimeoutError>() {
        let detail = format!(
            "The request's body stopped for {stall:?} (timeouts.stall). Send the call again."
        );
        return Reason::RequestTimeout.because(detail);
    }
    Reason::InvalidBody
        .because("The request's body ended early or is badly framed. Check Content-Length and send the call again.")
}
