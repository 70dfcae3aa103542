//! HTTP/2 on the `h2` crate itself. Through hyper, each call would cost a task and two channels, and
//! one that was still queued at a GOAWAY could not be told from one that MASV had read.

use std::future::poll_fn;

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use h2::{Reason, SendStream};
use http::Request;
use http_body_util::BodyExt;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::task::JoinHandle;
use tokio_util::task::AbortOnDropHandle;

use super::connect::BUFFER_BYTES;
use super::lease::SendError;
use super::payload::Sending;

/// Calls at once on one connection. More open another.
pub(super) const MAX_STREAMS: usize = 100;
const STREAM_WINDOW: u32 = 1 << 20;

pub(super) struct Connection {
    sender: SendRequest<Bytes>,
    driver: JoinHandle<Result<(), h2::Error>>,
}

/// The task that sends a streamed body.
pub(super) type Upload = AbortOnDropHandle<Option<()>>;

impl Connection {
    pub async fn open(io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> Result<Self, h2::Error> {
        let (sender, connection) = h2::client::Builder::new()
            .enable_push(false)
            .initial_max_send_streams(MAX_STREAMS)
            .initial_window_size(STREAM_WINDOW)
            // Room for every stream's window, so that one slow client cannot hold up the others.
            .initial_connection_window_size(STREAM_WINDOW * (MAX_STREAMS as u32 + 1))
            .max_send_buffer_size(BUFFER_BYTES)
            .max_header_list_size(BUFFER_BYTES as u32)
            .handshake(io)
            .await?;
        Ok(Self { sender, driver: tokio::spawn(connection) })
    }

    pub fn is_closed(&self) -> bool {
        self.driver.is_finished()
    }

    pub fn send(&self, request: Request<Sending>) -> Result<(ResponseFuture, Option<Upload>), SendError> {
        let (head, body) = request.into_parts();
        let is_empty = http_body::Body::is_end_stream(&body);
        let (reply, mut stream) = match self.sender.clone().send_request(Request::from_parts(head, ()), is_empty) {
            Ok(opened) => opened,
            Err(error) => return Err(SendError::new(&error, Some(body))),
        };
        let Sending::Whole(bytes) = body else {
            return Ok((reply, Some(AbortOnDropHandle::new(tokio::spawn(upload(body, stream))))));
        };
        if !is_empty {
            // If this fails, so does the reply.
            let _ = stream.send_data(bytes, true);
        }
        Ok((reply, None))
    }
}

impl From<h2::Error> for SendError {
    fn from(error: h2::Error) -> Self {
        // These are promises that the request was not processed (RFC 9113, section 8.7).
        let is_unread = error.is_remote() && (error.is_go_away() || error.reason() == Some(Reason::REFUSED_STREAM));
        Self { is_unread, ..Self::new(&error, None) }
    }
}

/// Takes from the client no faster than MASV's window allows. `None` if the stream broke.
async fn upload(mut body: Sending, mut stream: SendStream<Bytes>) -> Option<()> {
    while let Some(frame) = body.frame().await {
        let Ok(frame) = frame else {
            stream.send_reset(Reason::CANCEL);
            return None;
        };
        let mut data = frame.into_data().unwrap_or_default();
        while !data.is_empty() {
            stream.reserve_capacity(data.len());
            while stream.capacity() == 0 {
                poll_fn(|cx| stream.poll_capacity(cx)).await?.ok()?;
            }
            stream.send_data(data.split_to(stream.capacity().min(data.len())), false).ok()?;
        }
    }
    stream.send_data(Bytes::new(), true).ok()
}
