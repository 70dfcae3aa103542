//! Reading a body that must keep moving, however slowly.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::Body;
use hyper::body::Incoming;
use tokio::time::Sleep;

use super::http1;
use crate::failure::with_causes;

pub(super) enum Interruption {
    Stalled(Duration),
    Broken(String),
}

pub(super) enum Source {
    Hyper(Incoming),
    Http1(Box<http1::Connection>),
    H2(h2::RecvStream),
}

impl Source {
    pub fn has_ended(&self) -> bool {
        match self {
            Self::Hyper(body) => body.is_end_stream(),
            Self::Http1(connection) => connection.has_ended(),
            Self::H2(stream) => stream.is_end_stream(),
        }
    }

    /// Whether a head with no `Transfer-Encoding` left it to the connection's close to mark the end.
    pub fn ends_with_close(&self) -> bool {
        match self {
            Self::Hyper(body) => body.size_hint().exact().is_none(),
            Self::Http1(connection) => connection.ends_with_close(),
            Self::H2(_) => false,
        }
    }

    /// Trailers count as an empty piece: they are dropped, as RFC 9112 allows.
    fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, String>>> {
        match self {
            Self::Hyper(body) => Pin::new(body)
                .poll_frame(cx)
                .map_ok(|frame| frame.into_data().unwrap_or_default())
                .map_err(|error| with_causes(&error)),
            Self::Http1(connection) => {
                connection.poll_piece(cx).map(Result::transpose).map_err(|error| with_causes(&error))
            }
            Self::H2(stream) => {
                let piece = ready!(stream.poll_data(cx));
                if let Some(Ok(data)) = &piece {
                    let _ = stream.flow_control().release_capacity(data.len());
                }
                Poll::Ready(piece).map_err(|error| with_causes(&error))
            }
        }
    }
}

pub(super) struct Watched {
    pub body: Source,
    limit: Duration,
    /// Runs only while the sender is being waited for, not while the receiver is slow.
    timer: Option<Pin<Box<Sleep>>>,
}

impl Watched {
    pub fn new(body: Source, limit: Duration) -> Self {
        Self { body, limit, timer: None }
    }

    pub fn poll_data(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Interruption>> {
        while let Poll::Ready(piece) = self.body.poll_piece(cx) {
            self.timer = None;
            match piece.transpose().map_err(Interruption::Broken)? {
                None => return Poll::Ready(Ok(None)),
                Some(data) if !data.is_empty() => return Poll::Ready(Ok(Some(data))),
                Some(_) => {}
            }
        }
        ready!(self.timer.get_or_insert_with(|| Box::pin(tokio::time::sleep(self.limit))).as_mut().poll(cx));
        Poll::Ready(Err(Interruption::Stalled(self.limit)))
    }
}
