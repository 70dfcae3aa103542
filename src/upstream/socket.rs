//! A connection to MASV that is read to its end even after MASV has closed it.
//!
//! hyper gives up on a connection at the first failed write. By then the last replies, and the GOAWAY that says
//! which requests may be sent again, can be waiting unread. So such a write is dropped, and the read reports the close.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use hyper_util::client::legacy::connect::{Connected, Connection};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

pub struct Socket(pub TcpStream);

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

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Socket {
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

impl Connection for Socket {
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
        let mut socket = Socket(
            TcpStream::connect(listener.local_addr().unwrap())
                .await
                .unwrap(),
        );
        let (mut server, _) = listener.accept().await.unwrap();
        server.write_all(b"last reply").await.unwrap();
        drop(server);

        // The closed server answers this with a reset.
        socket.write_all(b"late request").await.unwrap();
        socket.0.ready(Interest::ERROR).await.unwrap();
        socket.write_all(b"its body").await.unwrap();
        assert_eq!(
            socket
                .write_vectored(&[IoSlice::new(b"and"), IoSlice::new(b"more")])
                .await
                .unwrap(),
            7
        );
        let mut received = String::new();
        socket.read_to_string(&mut received).await.unwrap();
        assert_eq!(received, "last reply");
    }
}
