//! Throttling a body, and a connection.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{Stream, TryStreamExt, stream};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::{Duplex, Throttle};

/// Bytes pass in steps of this long, so that a limit causes no silence that looks like a stall.
const STEP: Duration = Duration::from_millis(20);

impl Throttle {
    pub fn pace<E>(
        self,
        pieces: impl Stream<Item = Result<Bytes, E>>,
    ) -> impl Stream<Item = Result<Bytes, E>> {
        let steps = move |piece: Bytes| {
            stream::try_unfold((self.clone(), piece), async |(throttle, mut rest)| {
                let step = rest.split_to(throttle.step(rest.len()));
                throttle.clone().pass(step.len() as u64).await;
                Ok((!step.is_empty()).then_some((step, (throttle, rest))))
            })
        };
        pieces.map_ok(steps).try_flatten()
    }

    fn step(&self, wanted: usize) -> usize {
        self.bytes_in(STEP)
            .map_or(wanted, |bytes| wanted.min(bytes as usize))
    }
}

/// A connection to another host. Each read and write is paid for before the next.
pub struct Throttled<S> {
    stream: S,
    debts: Duplex<Debt>,
}

struct Debt {
    throttle: Throttle,
    payment: Option<BoxFuture<'static, ()>>,
}

impl<S> Throttled<S> {
    pub fn new(stream: S, Duplex { up, down }: Duplex<Throttle>) -> Self {
        let [up, down] = [up, down].map(|throttle| Debt {
            throttle,
            payment: None,
        });
        Self {
            stream,
            debts: Duplex { up, down },
        }
    }
}

impl Debt {
    /// Gives how many of the `wanted` bytes may move now.
    fn poll_allowance(&mut self, cx: &mut Context<'_>, wanted: usize) -> Poll<usize> {
        if let Some(payment) = &mut self.payment {
            ready!(payment.as_mut().poll(cx));
            self.payment = None;
        }
        Poll::Ready(self.throttle.step(wanted))
    }

    fn incur(&mut self, bytes: usize) {
        self.payment = self
            .throttle
            .bytes_in(STEP)
            .map(|_| Box::pin(self.throttle.clone().pass(bytes as u64)) as _);
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Throttled<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let allowed = ready!(self.debts.down.poll_allowance(cx, buffer.remaining()));
        let mut step = ReadBuf::new(buffer.initialize_unfilled_to(allowed));
        ready!(Pin::new(&mut self.stream).poll_read(cx, &mut step))?;
        let length = step.filled().len();
        buffer.advance(length);
        self.debts.down.incur(length);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Throttled<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let allowed = ready!(self.debts.up.poll_allowance(cx, bytes.len()));
        Pin::new(&mut self.stream)
            .poll_write(cx, &bytes[..allowed])
            .map_ok(|length| {
                self.debts.up.incur(length);
                length
            })
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
