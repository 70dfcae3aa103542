//! An HTTP/1 connection that the calling task drives itself.
//!
//! A small request is written at once and its reply is read in place. Through hyper's client, each
//! would also cost a task, channels and a copy of its headers. hyper takes over for an upload,
//! which must go on while its reply is read.

mod framing;
mod head;
#[cfg(test)]
mod tests;

use std::cell::RefCell;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Bytes, BytesMut};
use futures_util::FutureExt;
use http::{Request, Response};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::task::coop::unconstrained;

use super::connect::BUFFER_BYTES;
use super::lease::SendError;
use super::payload::Sending;
use super::stall::Source;
use framing::Framing;
pub(super) use head::encode;

const READ_BYTES: usize = 64 << 10;
const LEAST_READ_BYTES: usize = 8 << 10;

pub(super) trait Io: AsyncRead + AsyncWrite + Unpin + Send + Sync {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send + Sync> Io for T {}

pub(super) struct Connection {
    io: Box<dyn Io>,
    unread: Bytes,
    /// Of the latest reply.
    framing: Framing,
    stays_open: bool,
}

impl Connection {
    pub fn new(io: impl Io + 'static) -> Box<Self> {
        Box::new(Self { io: Box::new(io), unread: Bytes::new(), framing: Framing::ENDED, stays_open: true })
    }

    /// `request` is the head and all of the body. Returns once the reply's head has come.
    pub async fn call(mut self: Box<Self>, request: Vec<u8>, is_head: bool) -> Result<Response<Source>, SendError> {
        if !self.is_quiet() {
            return Err(SendError { is_unread: true, ..SendError::new(&closed(), None) });
        }
        let reply = self.exchange(request, is_head).await.map_err(|error| SendError::new(&error, None))?;
        Ok(reply.map(|()| Source::Http1(self)))
    }

    async fn exchange(&mut self, request: Vec<u8>, is_head: bool) -> io::Result<Response<()>> {
        self.io.write_all(&request).await?;
        self.io.flush().await?;
        drop(request);
        loop {
            if poll_fn(|cx| self.poll_fill(cx)).await? == 0 {
                return Err(closed());
            }
            if let Some(reply) = head::take(&mut self.unread)? {
                self.framing = Framing::of(&reply, is_head)?;
                self.stays_open = head::stays_open(&reply);
                return Ok(reply);
            }
        }
    }

    /// Uses the connection up: MASV may answer without reading the body, and a next call would be
    /// stuck behind the rest of it.
    pub async fn upload(mut self: Box<Self>, request: Request<Sending>) -> Result<Response<Source>, SendError> {
        let io = TokioIo::new(std::mem::replace(&mut self.io, Box::new(tokio::io::empty())));
        let handshake = hyper::client::conn::http1::Builder::new().max_buf_size(BUFFER_BYTES).handshake(io);
        let (mut sender, connection) = handshake.await.map_err(|error| SendError::new(&error, None))?;
        tokio::spawn(connection);
        let reply = sender.try_send_request(request).await.map_err(|mut error| {
            let unsent = error.take_message().map(Request::into_body);
            SendError::new(error.error(), unsent)
        })?;
        Ok(reply.map(Source::Hyper))
    }

    pub fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Option<Bytes>>> {
        loop {
            let piece = self.framing.take(&mut self.unread)?;
            if piece.is_some() || self.has_ended() {
                return Poll::Ready(Ok(piece));
            }
            if ready!(self.poll_fill(cx))? == 0 {
                return Poll::Ready(if self.ends_with_close() { Ok(None) } else { Err(closed()) });
            }
        }
    }

    pub fn has_ended(&self) -> bool {
        self.framing == Framing::ENDED
    }

    pub fn ends_with_close(&self) -> bool {
        self.framing == Framing::UntilClose
    }

    /// Bytes beyond the reply would be taken for the next one.
    pub fn is_reusable(&self) -> bool {
        self.stays_open && self.has_ended() && self.unread.is_empty()
    }

    /// False once MASV has closed it, or has sent something unasked.
    pub fn is_quiet(&mut self) -> bool {
        unconstrained(self.io.read(&mut [0])).now_or_never().is_none()
    }

    /// Returns how many bytes came, which is none at the end.
    fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        thread_local! {
            /// Most replies are passed on before the next is read, so all use the same warm memory.
            static ROOM: RefCell<BytesMut> = RefCell::default();
        }
        if self.unread.len() > BUFFER_BYTES {
            return Poll::Ready(Err(malformed("its head or framing is over 256 KiB")));
        }
        ROOM.with_borrow_mut(|room| {
            if !room.try_reclaim(READ_BYTES) && room.capacity() < LEAST_READ_BYTES {
                *room = BytesMut::with_capacity(READ_BYTES);
            }
            let length = ready!(tokio_util::io::poll_read_buf(Pin::new(&mut *self.io), cx, room))?;
            let piece = room.split().freeze();
            self.unread = if self.unread.is_empty() { piece } else { [&self.unread[..], &piece].concat().into() };
            Poll::Ready(Ok(length))
        })
    }
}

impl Drop for Connection {
    /// For TLS's closing message.
    fn drop(&mut self) {
        self.io.shutdown().now_or_never();
    }
}

fn closed() -> io::Error {
    io::Error::new(ErrorKind::UnexpectedEof, "the connection was closed")
}

fn malformed(fault: impl std::fmt::Display) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("not valid HTTP: {fault}"))
}
