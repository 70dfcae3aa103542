//! Sends a request's body to MASV, and tracks how far the sending has got. Each try of a request
//! has a new [`OutgoingBody`].
//!
//! The body *moves* whenever the connection takes a piece of it. The timeout for the reply then
//! restarts, so that a slow but steady upload never times out.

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
    /// The connection has asked for more, but the proxy's client has not sent it yet.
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

    /// Returns whether the request has no body, and so is complete with its head alone.
    pub fn has_nothing_to_send(&self) -> bool {
        matches!(*self.0.lock(), BodyState::NothingToSend)
    }

    /// Returns whether there is a body that the connection has not asked for yet.
    pub fn is_body_untouched(&self) -> bool {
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

    /// Waits for `reply` as long as the body keeps moving. Returns `None` once the body has not
    /// moved for `limit`. Time spent waiting for the proxy's client does not count, and neither
    /// does time during which the process is stopped.
    pub async fn wait_while_moving<T>(
        &self,
        limit: Duration,
        mut reply: impl Future<Output = T> + Unpin,
    ) -> Option<T> {
        let mut wait = limit;
        loop {
            if let Some(reply) = timeout_awake(wait, &mut reply).await {
                return Some(reply);
            }
            // The wait has run out. The wait is extended if the client is causing the delay, or if
            // the body has moved since the wait began.
            wait = match *self.0.lock() {
                BodyState::WaitingForClient => limit,
                BodyState::Moved(at) if at.elapsed() < limit => limit.saturating_sub(at.elapsed()),
                BodyState::Moved(_)
                | BodyState::NothingToSend
                | BodyState::NotStarted
                | BodyState::Failed(_) => return None,
            };
        }
    }
}

/// Presents a [`Payload`] to hyper as the body of one request.
pub struct OutgoingBody {
    unsent: Payload,
    progress: SendProgress,
    /// Is true once hyper need not poll the body any more.
    has_ended: bool,
}

impl OutgoingBody {
    /// Wraps `payload`. If the payload is empty, the request is complete with its head alone.
    pub fn new(payload: Payload) -> Self {
        if !is_known_to_be_empty(&payload) {
            return Self::always_polled(payload);
        }
        Self {
            unsent: payload,
            progress: SendProgress::new(BodyState::NothingToSend),
            has_ended: true,
        }
    }

    /// Wraps `payload` so that the connection must poll it, even if it is empty.
    ///
    /// HTTP/2 then sends the head without the flag that ends the request, and ends the request only
    /// after it has polled the body. If a try fails before that poll, MASV cannot have received a
    /// complete request, so the try is safe to repeat. [`SendProgress::is_body_untouched`] shows
    /// that case.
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

/// Returns whether `payload` is fully buffered, and its buffer `start` is empty.
fn is_known_to_be_empty(payload: &Payload) -> bool {
    payload.is_fully_buffered() && payload.start.is_empty()
}

impl Body for OutgoingBody {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        // The buffered `start` of the body goes out first, and then any `rest` that the client is
        // still sending.
        let Payload { start, rest } = &mut self.unsent;
        let piece = if !start.is_empty() {
            let length = start.len().min(PIECE_BYTES);
            Poll::Ready(Some(Ok(start.split_to(length))))
        } else if let Some(rest) = rest {
            rest.lock().poll_next_unpin(cx)
        } else {
            Poll::Ready(None)
        };
        // A buffered body ends with its last piece. A streamed body leaves this flag false, and
        // ends when its stream returns `None`.
        self.has_ended = is_known_to_be_empty(&self.unsent);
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
        if self.unsent.is_fully_buffered() {
            SizeHint::with_exact(self.unsent.start.len() as u64)
        } else {
            SizeHint::default()
        }
    }
}
