//! A client's socket. It reports its progress, notices a client that has hung up, and can end with a reset.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::{Mutex, MutexGuard};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream, Interest, ReadBuf};
use tokio::net::TcpStream;
use tokio::task::unconstrained;

use super::handshake::Io;
use super::progress::Progress;
use super::proxy_protocol;
use crate::platform::UnixStream;
use crate::proxy::{Peer, PeerSocket};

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
}

/// The requests on a connection share its stream, so that they can ask whether their client is still there.
struct SharedStream(Mutex<Stream>);

impl PeerSocket for SharedStream {
    fn has_peer_closed(&self) -> bool {
        // A task that has used up its budget would otherwise get no answer.
        let ready = match &*self.0.lock() {
            Stream::Tcp(tcp) => unconstrained(tcp.ready(Interest::READABLE)).now_or_never(),
            Stream::Unix(unix) => unconstrained(unix.ready(Interest::READABLE)).now_or_never(),
            Stream::InProcess(_) => None,
        };
        matches!(ready, Some(Ok(ready)) if ready.is_read_closed())
    }

    fn take_reset(&self) -> bool {
        match &*self.0.lock() {
            Stream::Tcp(tcp) => matches!(tcp.take_error(), Ok(Some(_))),
            // These fail the write itself.
            Stream::Unix(_) | Stream::InProcess(_) => false,
        }
    }
}

pub struct Socket {
    stream: Arc<SharedStream>,
    progress: Arc<Progress>,
    has_read: bool,
}

impl Socket {
    /// Also connects `peer` to the new socket.
    pub fn new(stream: Stream, peer: &mut Peer, progress: Arc<Progress>) -> Self {
        let stream = Arc::new(SharedStream(Mutex::new(stream)));
        peer.socket = Some(Arc::<SharedStream>::downgrade(&stream));
        Self {
            stream,
            progress,
            has_read: false,
        }
    }

    fn stream(&self) -> MutexGuard<'_, Stream> {
        self.stream.0.lock()
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(self.stream().io().poll_read(cx, buffer))?;
        if !self.has_read {
            self.has_read = true;
            if proxy_protocol::is_at_start_of(buffer.filled()) {
                buffer.clear();
                self.progress.has_unexpected_header.store(true, Relaxed);
                return Poll::Ready(Err(io::ErrorKind::InvalidData.into()));
            }
        }
        Poll::Ready(Ok(()))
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
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        // A client that is still there finds its call counted by the time that it has the reply.
        self.progress
            .undelivered
            .lock()
            .take_if(|_| !self.stream.has_peer_closed());
        let outcome = ready!(self.stream().io().poll_write_vectored(cx, data));
        // Reads are no progress, since a client could send its headers a byte at a time for ever.
        self.progress.note_movement();
        Poll::Ready(outcome)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream().io().poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.progress.must_reset() {
            return Poll::Ready(Ok(()));
        }
        // A shutdown succeeds even if the client has answered the last reply with a reset.
        if let Stream::Tcp(tcp) = &*self.stream() {
            tcp.take_error()?.map_or(Ok(()), Err)?;
        }
        self.stream().io().poll_shutdown(cx)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if let Stream::Tcp(tcp) = &*self.stream()
            && self.progress.must_reset()
        {
            let _ = SockRef::from(tcp).set_linger(Some(Duration::ZERO));
        }
    }
}
