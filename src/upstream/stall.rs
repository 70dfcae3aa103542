//! Reading a body that must keep moving, however slowly.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::Body;
use hyper::body::Incoming;
use tokio::time::Sleep;

pub(super) enum Interruption {
    Stalled(Duration),
    Broken(hyper::Error),
}

pub(super) struct Watched {
    pub body: Incoming,
    limit: Duration,
    /// Runs only while the sender is being waited for, not while the receiver is slow.
    timer: Option<Pin<Box<Sleep>>>,
}

impl Watched {
    pub fn new(body: Incoming, limit: Duration) -> Self {
        Self { body, limit, timer: None }
    }

    /// The next piece of data. Trailers are dropped, as RFC 9112 allows.
    pub fn poll_data(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Interruption>> {
        while let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(cx) {
            self.timer = None;
            match frame.transpose().map_err(Interruption::Broken)?.map(|frame| frame.into_data()) {
                None => return Poll::Ready(Ok(None)),
                Some(Ok(data)) if !data.is_empty() => return Poll::Ready(Ok(Some(data))),
                Some(_) => {}
            }
        }
        ready!(self.timer.get_or_insert_with(|| Box::pin(tokio::time::sleep(self.limit))).as_mut().poll(cx));
        Poll::Ready(Err(Interruption::Stalled(self.limit)))
    }
}
