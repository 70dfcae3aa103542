//! Wraps a client's socket, in order to record that the connection is not idle, to notice a client
//! that has hung up, and to end with a TCP reset when a reply is cut off.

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
use super::progress::ConnectionProgress;
use super::proxy_protocol;
use crate::platform::UnixStream;
use crate::proxy::{Peer, PeerSocket};

/// Holds an accepted connection of any kind.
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

/// Shares a stream with the requests on its connection, so that they can ask whether their client
/// is still there.
struct SharedStream(Mutex<Stream>);

impl PeerSocket for SharedStream {
    fn has_peer_closed(&self) -> bool {
        // The socket's readiness is polled once, without waiting. Without `unconstrained`, tokio
        // would answer "pending" to a task that has used up its cooperative budget.
        let ready = match &*self.0.lock() {
            Stream::Tcp(tcp) => unconstrained(tcp.ready(Interest::READABLE)).now_or_never(),
            Stream::Unix(unix) => unconstrained(unix.ready(Interest::READABLE)).now_or_never(),
            // A pipe in memory has no readiness to ask for, so it always counts as open.
            Stream::InProcess(_) => None,
        };
        matches!(ready, Some(Ok(ready)) if ready.is_read_closed())
    }

    /// Returns whether the client has reset the connection. A reset shows as a pending error of the
    /// socket, which this call clears.
    fn take_reset(&self) -> bool {
        match &*self.0.lock() {
            Stream::Tcp(tcp) => matches!(tcp.take_error(), Ok(Some(_))),
            // These streams have no resets. A write to a client that is gone fails at once instead.
            Stream::Unix(_) | Stream::InProcess(_) => false,
        }
    }
}

/// Carries the bytes of a client's connection for TLS or HTTP.
pub struct ClientSocket {
    stream: Arc<SharedStream>,
    /// Holds the state that the socket shares with the task that serves the connection.
    progress: Arc<ConnectionProgress>,
    /// Is true after the first read. Only the first read is checked for an unexpected PROXY header.
    has_read: bool,
}

impl ClientSocket {
    /// Wraps `stream`, and gives `peer` a weak reference to it.
    pub fn new(stream: Stream, peer: &mut Peer, progress: Arc<ConnectionProgress>) -> Self {
        let stream = Arc::new(SharedStream(Mutex::new(stream)));
        peer.socket = Some(Arc::<SharedStream>::downgrade(&stream));
        Self {
            stream,
            progress,
            has_read: false,
        }
    }

    /// Drops the log entry of the reply that is about to be written. Dropping the entry logs and
    /// counts the call, so the call is on record by the time that the client has the reply.
    ///
    /// The entry is kept if the client has closed its sending side. Such a client may still be
    /// waiting for the reply, or may have hung up. `serve_http` finds out which when the connection
    /// ends, and then logs the call.
    fn release_log_entry(&self) {
        let mut log_entry = self.progress.undelivered_log_entry.lock();
        if log_entry.is_some() && !self.stream.has_peer_closed() {
            *log_entry = None;
        }
    }

    fn lock_stream(&self) -> MutexGuard<'_, Stream> {
        self.stream.0.lock()
    }
}

impl AsyncRead for ClientSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(self.lock_stream().io().poll_read(cx, buffer))?;
        if !self.has_read {
            self.has_read = true;
            // An expected PROXY header was consumed before this socket was made, so any header here
            // is unexpected. The read fails, and the flag lets `serve_stream` log the reason.
            if proxy_protocol::starts_with_header(buffer.filled()) {
                buffer.clear();
                self.progress
                    .has_unexpected_proxy_header
                    .store(true, Relaxed);
                return Poll::Ready(Err(io::ErrorKind::InvalidData.into()));
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for ClientSocket {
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
        self.release_log_entry();
        let outcome = ready!(self.lock_stream().io().poll_write_vectored(cx, data));
        // Only writes count as progress. If reads counted, a client could keep its connection for
        // ever by sending its headers a byte at a time.
        self.progress.note_movement();
        Poll::Ready(outcome)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.lock_stream().io().poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        // An HTTP/1.0 reply without a length ends when the connection closes. If such a reply was
        // cut off, a normal shutdown would make it look complete. So `drop` sends a reset instead.
        if self.progress.must_reset() {
            return Poll::Ready(Ok(()));
        }
        // A client that has hung up answers the last reply with a reset, but the shutdown would
        // still succeed. So the socket's pending error is returned, and the call is logged as a
        // hang-up.
        if let Stream::Tcp(tcp) = &*self.lock_stream()
            && let Some(error) = tcp.take_error()?
        {
            return Poll::Ready(Err(error));
        }
        self.lock_stream().io().poll_shutdown(cx)
    }
}

impl Drop for ClientSocket {
    fn drop(&mut self) {
        if let Stream::Tcp(tcp) = &*self.lock_stream()
            && self.progress.must_reset()
        {
            // With a linger time of zero, closing the socket sends a reset. An error is ignored,
            // because the socket is about to close either way.
            let _ = SockRef::from(tcp).set_linger(Some(Duration::ZERO));
        }
    }
}
