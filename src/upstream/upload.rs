//! One sending of a payload. It reports its progress, so that a slow but steady upload never times out.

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

/// The connection asks for each piece when it has room, which shows that MASV is reading.
const PIECE_BYTES: usize = 16 << 10;

#[derive(Clone)]
enum State {
    /// The request has no body, so its head is all of it.
    NothingToSend,
    /// The connection has not asked for the body, so MASV cannot have the whole request.
    Withheld,
    WaitingForClient,
    /// The connection last took data at this time.
    Moved(Instant),
    Failed(Failure),
}

#[derive(Clone)]
pub struct Progress(Arc<Mutex<State>>);

impl Progress {
    pub fn is_withheld(&self) -> bool {
        matches!(*self.0.lock(), State::Withheld)
    }

    /// The client's fault, if that is what ended the request.
    pub fn failure(&self) -> Option<Failure> {
        if let State::Failed(failure) = &*self.0.lock() {
            Some(failure.clone())
        } else {
            None
        }
    }

    /// Waits for `reply`, but for no longer than `limit` after the body last moved.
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
                State::WaitingForClient => limit,
                State::Moved(at) if at.elapsed() < limit => limit.saturating_sub(at.elapsed()),
                _ => return None,
            };
        }
    }
}

pub struct Upload {
    unsent: Payload,
    progress: Progress,
    has_ended: bool,
}

impl Upload {
    /// With `track_delivery`, even an empty body has to be asked for. Over HTTP/2, the request
    /// is then incomplete until that has happened.
    pub fn new(payload: Payload, track_delivery: bool) -> (Self, Progress) {
        let has_ended = payload.is_replayable() && payload.start.is_empty() && !track_delivery;
        let progress = Progress(Arc::new(Mutex::new(if has_ended {
            State::NothingToSend
        } else {
            State::Withheld
        })));
        (
            Self {
                unsent: payload,
                progress: progress.clone(),
                has_ended,
            },
            progress,
        )
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let Payload { start, rest } = &mut self.unsent;
        let piece = match rest {
            _ if !start.is_empty() => {
                Poll::Ready(Some(Ok(start.split_to(start.len().min(PIECE_BYTES)))))
            }
            Some(rest) => rest.lock().poll_next_unpin(cx),
            None => Poll::Ready(None),
        };
        self.has_ended = self.unsent.is_replayable() && self.unsent.start.is_empty();
        *self.progress.0.lock() = match &piece {
            Poll::Pending => State::WaitingForClient,
            Poll::Ready(Some(Err(failure))) => State::Failed(failure.clone()),
            Poll::Ready(_) => State::Moved(Instant::now()),
        };
        piece.map_ok(Frame::data)
    }

    fn is_end_stream(&self) -> bool {
        self.has_ended
    }

    /// A streamed body is framed by the client's own `Content-Length`, if it sent one.
    fn size_hint(&self) -> SizeHint {
        match self.unsent.is_replayable() {
            true => SizeHint::with_exact(self.unsent.start.len() as u64),
            false => SizeHint::default(),
        }
    }
}
