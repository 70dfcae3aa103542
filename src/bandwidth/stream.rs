//! Applies a [`Throttle`] to a streamed body or to a connection.
//!
//! The bytes move in small portions, which are called *steps*. A step has *passed* the throttle
//! once it has waited as long as the bandwidth limit requires.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{Stream, TryStreamExt, stream};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::{Duplex, Throttle};

/// Sets the size of a step: a step has as many bytes as the limit allows in this time, above a
/// small minimum. Larger steps would have long pauses between them, which look like a stalled
/// connection.
const STEP_TIME: Duration = Duration::from_millis(20);

impl Throttle {
    /// Slows a stream down to the limit, by cutting its pieces into steps and delaying each step.
    pub fn pace<E>(
        self,
        pieces: impl Stream<Item = Result<Bytes, E>>,
    ) -> impl Stream<Item = Result<Bytes, E>> {
        let cut_into_steps = move |piece: Bytes| {
            stream::try_unfold((self.clone(), piece), async |(throttle, mut rest)| {
                let step = rest.split_to(throttle.step_bytes(rest.len()));
                throttle.clone().pass(step.len() as u64).await;
                // An empty step means that the piece is used up. The empty step has cost none of
                // the limit.
                if step.is_empty() {
                    return Ok(None);
                }
                Ok(Some((step, (throttle, rest))))
            })
        };
        pieces.map_ok(cut_into_steps).try_flatten()
    }

    /// Returns how many of the `wanted` bytes fit into one step. Without a limit, they all fit.
    fn step_bytes(&self, wanted: usize) -> usize {
        match self.bytes_in(STEP_TIME) {
            Some(allowed) => wanted.min(allowed as usize),
            None => wanted,
        }
    }
}

/// Throttles a connection to another host. A read or write happens first, and the next read or
/// write in that direction waits until those bytes have passed the throttle.
pub struct Throttled<S> {
    stream: S,
    /// Paces writes as `up`, and reads as `down`.
    pacers: Duplex<Pacer>,
}

/// Paces one direction of a connection.
struct Pacer {
    throttle: Throttle,
    /// Completes when the bytes of the last read or write have passed the throttle.
    delay: Option<BoxFuture<'static, ()>>,
}

impl<S> Throttled<S> {
    pub fn new(stream: S, throttles: Duplex<Throttle>) -> Self {
        let pacers = Duplex {
            up: Pacer::new(throttles.up),
            down: Pacer::new(throttles.down),
        };
        Self { stream, pacers }
    }
}

impl Pacer {
    fn new(throttle: Throttle) -> Self {
        Self {
            throttle,
            delay: None,
        }
    }

    /// Waits for the delay of the last read or write, and then returns how many of the `wanted`
    /// bytes may move next.
    fn poll_allowance(&mut self, cx: &mut Context<'_>, wanted: usize) -> Poll<usize> {
        if let Some(delay) = &mut self.delay {
            ready!(delay.as_mut().poll(cx));
            self.delay = None;
        }
        Poll::Ready(self.throttle.step_bytes(wanted))
    }

    /// Makes the next read or write wait until `bytes`, which have just moved, have passed the
    /// throttle.
    fn delay_next_for(&mut self, bytes: usize) {
        self.delay = if self.throttle.has_limit() {
            Some(Box::pin(self.throttle.clone().pass(bytes as u64)))
        } else {
            None
        };
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Throttled<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let allowed = ready!(self.pacers.down.poll_allowance(cx, buffer.remaining()));
        // The read gets only the allowed part of the buffer, so that it cannot read more.
        let mut step = ReadBuf::new(buffer.initialize_unfilled_to(allowed));
        ready!(Pin::new(&mut self.stream).poll_read(cx, &mut step))?;
        let length = step.filled().len();
        buffer.advance(length);
        self.pacers.down.delay_next_for(length);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Throttled<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let allowed = ready!(self.pacers.up.poll_allowance(cx, bytes.len()));
        let length = ready!(Pin::new(&mut self.stream).poll_write(cx, &bytes[..allowed]))?;
        self.pacers.up.delay_next_for(length);
        Poll::Ready(Ok(length))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
