//! Feeds a request's body to the connection for one try, and tracks how far it has got.
//!
//! The timeout for the reply restarts whenever the body moves, so that a slow but steady upload
//! never times out.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use http_body::{Body, Frame, SizeHint};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::payload::Payload;
use crate::clock::timeout_awake;
use crate::failure::Failure;

/// Limits the pieces in which a buffered body is sent. The connection asks for the next piece only
/// when it has room, so each piece shows that MASV is reading.
const PIECE_BYTES: usize = 16 << 10;

/// Says how far the sending of a body has got.
#[derive(Clone)]
enum BodyState {
    /// The request has no body, so it is complete once its head is sent.
    NothingToSend,
    /// The connection has not asked for the body, so MASV cannot have the whole request.
    NotStarted,
    /// The connection has asked for more, but the client has not sent it yet.
    WaitingForClient,
    /// The connection last took data at this time.
    Moved(Instant),
    /// The body could not be read from the client.
    Failed(Failure),
}

/// Shows the state of an [`OutgoingBody`] after the HTTP client has taken ownership of the body.
#[derive(Clone)]
pub struct SendProgress(Arc<Mutex<BodyState>>);

impl SendProgress {
    fn new(state: BodyState) -> Self {
        Self(Arc::new(Mutex::new(state)))
    }

    fn set(&self, state: BodyState) {
        *self.0.lock() = state;
    }

    /// Returns whether there is a body that the connection has not asked for yet.
    pub fn has_not_started(&self) -> bool {
        matches!(*self.0.lock(), BodyState::NotStarted)
    }

    /// Returns the failure if the body could not be read from the client.
    pub fn failure(&self) -> Option<Failure> {
        if let BodyState::Failed(failure) = &*self.0.lock() {
            Some(failure.clone())
        } else {
            None
        }
    }

    /// Waits for `reply`. Returns `None` if the body has not moved for `limit`. Time spent waiting
    /// for the client does not count.
    pub async fn while_moving<T>(
        &self,
        limit: Duration,
        mut reply: impl Future<Output = T> + Unpin,
    ) -> Option<T> {
        let mut wait = limit;
        loop {
            if let Some(reply) = timeout_awake(wait, &mut reply).await {
                return Some(reply);
            }
            wait = match *self.0.lock() {
                BodyState::WaitingForClient => limit,
                BodyState::Moved(at) if at.elapsed() < limit => limit.saturating_sub(at.elapsed()),
                _ => return None,
            };
        }
    }
}

/// Presents a [`Payload`] to hyper as the body of one request.
pub struct OutgoingBody {
    unsent: Payload,
    progress: SendProgress,
    has_ended: bool,
}

impl OutgoingBody {
    /// Wraps `payload`. If the payload is empty, the request is complete with its head alone.
    pub fn new(payload: Payload) -> Self {
        let is_empty = payload.is_replayable() && payload.start.is_empty();
        if !is_empty {
            return Self::always_polled(payload);
        }
        Self {
            unsent: payload,
            progress: SendProgress::new(BodyState::NothingToSend),
            has_ended: true,
        }
    }

    /// Wraps `payload` so that the connection must ask for it even if it is empty.
    ///
    /// Over HTTP/2, the request is incomplete until the connection has asked. So the progress shows
    /// whether MASV can have received the request.
    pub fn always_polled(payload: Payload) -> Self {
        Self {
            unsent: payload,
            progress: SendProgress::new(BodyState::NotStarted),
            has_ended: false,
        }
    }

    pub fn progress(&self) -> SendProgress {
        self.progress.clone()
    }
}

impl Body for OutgoingBody {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let Payload { start, rest } = &mut self.unsent;
        let piece = if !start.is_empty() {
            let length = start.len().min(PIECE_BYTES);
            Poll::Ready(Some(Ok(start.split_to(length))))
        } else if let Some(rest) = rest {
            rest.lock().poll_next_unpin(cx)
        } else {
            Poll::Ready(None)
        };
        self.has_ended = self.unsent.is_replayable() && self.unsent.start.is_empty();
        let state = match &piece {
            Poll::Pending => BodyState::WaitingForClient,
            Poll::Ready(Some(Err(failure))) => BodyState::Failed(failure.clone()),
            Poll::Ready(_) => BodyState::Moved(Instant::now()),
        };
        self.progress.set(state);
        piece.map_ok(Frame::data)
    }

    fn is_end_stream(&self) -> bool {
        self.has_ended
    }

    /// Returns the exact size of a buffered body. A streamed body has no hint, and is framed by the
    /// client's `Content-Length` header if there is one.
    fn size_hint(&self) -> SizeHint {
        if self.unsent.is_replayable() {
            SizeHint::with_exact(self.unsent.start.len() as u64)
        } else {
            SizeHint::default()
        }
    }
}
