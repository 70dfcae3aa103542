//! Reads the rest of a request's body when the reply is ready before it.
//!
//! HTTP/1 would otherwise close the connection with data unread. That resets it, and the client
//! gets a broken pipe in place of the reply.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::response::Response;
use bytes::Bytes;
use http::header::{CONNECTION, EXPECT};
use http::{HeaderValue, Version};
use http_body::{Frame, SizeHint};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use tokio::sync::oneshot;
use tokio::time::timeout;

/// How long the reply waits for the body's end, so that the connection can be used again.
const MAX_REPLY_DELAY: Duration = Duration::from_secs(1);
/// Draining goes on beside a reply that closes the connection, up to these limits.
const MAX_DRAIN_TIME: Duration = Duration::from_secs(5);
const MAX_DRAIN_BYTES: usize = 16 << 20;

/// Tells when a request's body has been read to its end.
pub struct Drain(oneshot::Receiver<()>);

impl Drain {
    /// `None` if the request cannot leave anything unread on its connection.
    pub fn watch(request: &mut Request) -> Option<Self> {
        if request.body().is_end_stream() || request.version() == Version::HTTP_2 {
            return None;
        }
        let (on_end, ended) = oneshot::channel();
        let (is_coming, body) = (!request.headers().contains_key(EXPECT), std::mem::take(request.body_mut()));
        *request.body_mut() = Body::new(Draining { body, on_end: Some(on_end), is_coming });
        Some(Self(ended))
    }

    /// Waits for the body's end, or else makes `response` the connection's last.
    pub async fn finish(self, response: &mut Response) {
        if !matches!(timeout(MAX_REPLY_DELAY, self.0).await, Ok(Ok(()))) {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
    }
}

/// A body that is read to its end in the background if it is dropped early.
struct Draining {
    body: Body,
    on_end: Option<oneshot::Sender<()>>,
    /// False while the client waits for 100 Continue, which reading would send, and after an error.
    is_coming: bool,
}

impl HttpBody for Draining {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        self.is_coming = true;
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        self.is_coming = matches!(frame, Some(Ok(_)));
        if frame.is_none() || self.body.is_end_stream() {
            self.on_end.take().map(|on_end| on_end.send(()));
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Draining {
    fn drop(&mut self) {
        let Some(on_end) = self.on_end.take().filter(|_| self.is_coming) else { return };
        tokio::spawn(timeout(MAX_DRAIN_TIME, discard(std::mem::take(&mut self.body), on_end)));
    }
}

async fn discard(body: Body, on_end: oneshot::Sender<()>) {
    let mut rest = Limited::new(body, MAX_DRAIN_BYTES);
    loop {
        match rest.frame().await {
            Some(Ok(_)) => {}
            // A fast client gets here before the reply is out. Holding the body keeps the connection open for it.
            Some(Err(error)) if error.is::<LengthLimitError>() => {
                drop(on_end);
                return std::future::pending().await;
            }
            Some(Err(_)) => return,
            None => return on_end.send(()).unwrap_or_default(),
        }
    }
}
