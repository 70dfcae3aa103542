//! Lets a connection to MASV be read to its end even after MASV has closed it.
//!
//! hyper gives up on a connection at the first failed write. At that point the last replies may
//! still be unread, and so may the HTTP/2 `GOAWAY` frame that says which requests can be sent
//! again. So the socket pretends that a write to a closed connection has succeeded. hyper then
//! reads what is left, and learns of the close from its last read.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use hyper_util::client::legacy::connect::{Connected, Connection};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

/// Wraps a TCP stream, and discards what is written after the server has closed the stream.
pub struct UpstreamSocket(pub TcpStream);

/// Reports all `length` bytes as written if a write has failed because the server closed the
/// connection.
fn ignore_close(outcome: io::Result<usize>, length: usize) -> io::Result<usize> {
    match outcome {
        Err(error)
            if matches!(
                error.kind(),
                ErrorKind::BrokenPipe | ErrorKind::ConnectionReset
            ) =>
        {
            Ok(length)
        }
        outcome => outcome,
    }
}

impl AsyncRead for UpstreamSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buffer)
    }
}

impl AsyncWrite for UpstreamSocket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0)
            .poll_write(cx, data)
            .map(|outcome| ignore_close(outcome, data.len()))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let length = data.iter().map(|slice| slice.len()).sum();
        Pin::new(&mut self.0)
            .poll_write_vectored(cx, data)
            .map(|outcome| ignore_close(outcome, length))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}

impl Connection for UpstreamSocket {
    fn connected(&self) -> Connected {
        Connected::new()
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};

    use super::*;

    #[tokio::test]
    async fn what_came_before_a_reset_is_read_although_writes_follow_it() {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let mut socket = UpstreamSocket(TcpStream::connect(address).await.unwrap());
        let (mut server, _) = listener.accept().await.unwrap();
        server.write_all(b"last reply").await.unwrap();
        drop(server);

        // The closed server answers this write with a reset.
        socket.write_all(b"late request").await.unwrap();
        socket.0.ready(Interest::ERROR).await.unwrap();
        socket.write_all(b"its body").await.unwrap();
        let slices = [IoSlice::new(b"and"), IoSlice::new(b"more")];
        assert_eq!(socket.write_vectored(&slices).await.unwrap(), 7);
        let mut received = String::new();
        socket.read_to_string(&mut received).await.unwrap();
        assert_eq!(received, "last reply");
    }
}
