//! A client's socket. It reports its progress, notices a client that has hung up, and can end with a reset.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::FutureExt;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream, Interest, ReadBuf};
use tokio::net::TcpStream;

use super::handshake::Io;
use super::progress::Progress;
use crate::platform::UnixStream;

pub enum Stream {
    Tcp(TcpStream),
    Unix(UnixStream),
    /// The client is a command of this process.
    InProcess(DuplexStream),
}

impl Stream {
    fn io(&mut self) -> Pin<&mut dyn Io> {
        match self {
            Self::Tcp(tcp) => Pin::new(tcp),
            Self::Unix(unix) => Pin::new(unix),
            Self::InProcess(pipe) => Pin::new(pipe),
        }
    }

    fn has_client_closed(&self) -> bool {
        let ready = match self {
            Self::Tcp(tcp) => tcp.ready(Interest::READABLE).now_or_never(),
            Self::Unix(unix) => unix.ready(Interest::READABLE).now_or_never(),
            Self::InProcess(_) => None,
        };
        matches!(ready, Some(Ok(ready)) if ready.is_read_closed())
    }
}

pub struct Socket {
    pub stream: Stream,
    pub progress: Arc<Progress>,
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.stream.io().poll_read(cx, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        // A client that is still there finds its call counted by the time that it has the reply.
        self.progress
            .undelivered
            .lock()
            .take_if(|_| !self.stream.has_client_closed());
        let outcome = ready!(self.stream.io().poll_write_vectored(cx, data));
        // Reads are no progress, since a client could send its headers a byte at a time for ever.
        self.progress.note_movement();
        Poll::Ready(outcome)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream.io().poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.progress.must_reset() {
            return Poll::Ready(Ok(()));
        }
        // A shutdown succeeds even if the client has answered the last reply with a reset.
        if let Stream::Tcp(tcp) = &self.stream {
            tcp.take_error()?.map_or(Ok(()), Err)?;
        }
        self.stream.io().poll_shutdown(cx)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if let Stream::Tcp(tcp) = &self.stream
            && self.progress.must_reset()
        {
            let _ = SockRef::from(tcp).set_linger(Some(Duration::ZERO));
        }
    }
}
