//! A request's body: kept whole so that it can be sent again, or streamed once.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::stall::{Interruption, Source, Watched};
use crate::failure::{Failure, Reason};

const MAX_REPLAY_BYTES: usize = 1 << 20;

pub enum Payload {
    Whole(Bytes),
    Stream(Box<ClientBody>),
    /// A stream that has been handed to a connection.
    Spent,
}

pub struct ClientBody {
    /// Read already, and not yet sent.
    start: Bytes,
    rest: Watched,
    progress: Arc<Progress>,
}

/// How a streamed body is getting on, for the side that waits for the reply.
#[derive(Default)]
pub(super) struct Progress {
    /// When the connection last took data. `None` while it is the client who is being waited for.
    moved: Mutex<Option<Instant>>,
    failure: Mutex<Option<Failure>>,
}

impl Progress {
    pub fn quiet_for(&self) -> Duration {
        self.moved.lock().map_or(Duration::ZERO, |moved| moved.elapsed())
    }

    /// The client's fault, if that is what ended the request.
    pub fn failure(&self) -> Option<Failure> {
        self.failure.lock().clone()
    }
}

impl Payload {
    /// Reads a body of up to 1 MiB whole, and of a larger one no more than shows its size.
    pub async fn read(body: Option<Incoming>, stall: Duration) -> Result<Self, Failure> {
        let Some(body) = body.filter(|body| !body.is_end_stream()) else {
            return Ok(Self::Whole(Bytes::new()));
        };
        let enough = if body.size_hint().lower() > MAX_REPLAY_BYTES as u64 { 0 } else { MAX_REPLAY_BYTES };
        let mut rest = Watched::new(Source::Hyper(body), stall);
        let mut start = BytesMut::new();
        while start.len() <= enough {
            match poll_fn(|cx| rest.poll_data(cx)).await.map_err(client_fault)? {
                Some(data) => start.extend_from_slice(&data),
                None => return Ok(Self::Whole(start.freeze())),
            }
        }
        Ok(Self::Stream(Box::new(ClientBody { start: start.freeze(), rest, progress: Arc::default() })))
    }

    pub fn is_whole(&self) -> bool {
        matches!(self, Self::Whole(_))
    }

    /// As much of the body as is at hand.
    pub fn start(&self) -> &[u8] {
        match self {
            Self::Whole(bytes) => bytes,
            Self::Stream(body) => &body.start,
            Self::Spent => &[],
        }
    }

    pub(super) fn take(&mut self) -> (Sending, Option<Arc<Progress>>) {
        if let Self::Whole(bytes) = self {
            return (Sending::Whole(bytes.clone()), None);
        }
        let Self::Stream(body) = std::mem::replace(self, Self::Spent) else {
            unreachable!("a spent payload is never sent again");
        };
        let progress = body.progress.clone();
        *progress.moved.lock() = Some(Instant::now());
        (Sending::Stream(body), Some(progress))
    }

    /// Takes back a body that the connection never touched.
    pub(super) fn restore(&mut self, body: Sending) {
        if let Sending::Stream(body) = body {
            *self = Self::Stream(body);
        }
    }
}

fn client_fault(interruption: Interruption) -> Failure {
    match interruption {
        Interruption::Stalled(limit) => Reason::RequestTimeout
            .because(format!("The request's body stopped for {limit:?} (timeouts.stall). Send the call again.")),
        Interruption::Broken(_) => Reason::InvalidBody.because(
            "The request's body ended early or is badly framed. Check Content-Length and send the call again.",
        ),
    }
}

pub(super) enum Sending {
    Whole(Bytes),
    Stream(Box<ClientBody>),
}

impl Body for Sending {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let data = match self.get_mut() {
            Self::Whole(bytes) => Poll::Ready(Ok(Some(std::mem::take(bytes)).filter(|bytes| !bytes.is_empty()))),
            Self::Stream(body) if !body.start.is_empty() => Poll::Ready(Ok(Some(std::mem::take(&mut body.start)))),
            Self::Stream(body) => {
                let data = body.rest.poll_data(cx).map_err(client_fault);
                *body.progress.moved.lock() = data.is_ready().then(Instant::now);
                if let Poll::Ready(Err(failure)) = &data {
                    *body.progress.failure.lock() = Some(failure.clone());
                }
                data
            }
        };
        data.map(|data| data.map(|data| data.map(Frame::data)).transpose())
    }

    fn is_end_stream(&self) -> bool {
        matches!(self, Self::Whole(bytes) if bytes.is_empty())
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            // The client's own Content-Length, if it sent one, frames the stream.
            Self::Stream(_) => SizeHint::default(),
        }
    }
}
