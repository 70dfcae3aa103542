//! Putting a write off until the other tasks that are ready have run.
//!
//! Under load, the proxy's code then runs for many calls in a row and the kernel's after it, so that
//! neither keeps pushing the other out of the CPU's caches. Over HTTP/2, calls also share one write.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// A larger write goes at once, while its data is still in those caches.
const MAX_WAITING_BYTES: usize = 16 << 10;

pub struct Batching<Io> {
    io: Io,
    has_yielded: bool,
}

impl<Io> Batching<Io> {
    pub fn new(io: Io) -> Self {
        Self { io, has_yielded: false }
    }

    fn poll_turn(&mut self, cx: &Context<'_>, bytes: usize) -> Poll<()> {
        if std::mem::replace(&mut self.has_yielded, true) || bytes > MAX_WAITING_BYTES {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }
}

impl<Io: AsyncRead + Unpin> AsyncRead for Batching<Io> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_read(cx, buffer)
    }
}

impl<Io: AsyncWrite + Unpin> AsyncWrite for Batching<Io> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, data: &[u8]) -> Poll<io::Result<usize>> {
        ready!(self.poll_turn(cx, data.len()));
        Pin::new(&mut self.io).poll_write(cx, data)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_turn(cx, data.iter().map(|slice| slice.len()).sum()));
        Pin::new(&mut self.io).poll_write_vectored(cx, data)
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.io).poll_flush(cx))?;
        self.has_yielded = false;
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}
