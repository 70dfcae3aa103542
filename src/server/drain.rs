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
use http_body_util::BodyExt;
use tokio::sync::oneshot;
use tokio::time::timeout;
use tokio_util::sync::{CancellationToken, DropGuard};

/// How long the reply waits for the body's end, so that the connection can be used again.
const MAX_REPLY_DELAY: Duration = Duration::from_secs(1);
/// Draining goes on beside a reply that closes the connection, up to these limits.
const MAX_DRAIN_TIME: Duration = Duration::from_secs(60);
const MAX_SILENCE: Duration = Duration::from_secs(3);
const MAX_DRAIN_BYTES: usize = 1 << 30;
/// For a body that states a length beyond the limit. Only a client that reads while it sends can be helped.
const SHORT_DRAIN_BYTES: usize = 16 << 20;

pub struct Drain {
    ended: oneshot::Receiver<()>,
    _on_reply: DropGuard,
}

impl Drain {
    /// `None` if the request cannot leave anything unread on its connection.
    pub fn watch(request: &mut Request) -> Option<Self> {
        if request.body().is_end_stream() || request.version() == Version::HTTP_2 {
            return None;
        }
        let (on_end, ended) = oneshot::channel();
        let body = std::mem::take(request.body_mut());
        let replied = CancellationToken::new();
        let not_before = request
            .headers()
            .contains_key(EXPECT)
            .then(|| replied.clone());
        *request.body_mut() = Body::new(Draining {
            body,
            on_end: Some(on_end),
            not_before,
        });
        Some(Self {
            ended,
            _on_reply: replied.drop_guard(),
        })
    }

    /// Waits for the body's end, or else makes `response` the connection's last.
    pub async fn finish(self, response: &mut Response) {
        let is_last = response.headers().contains_key(CONNECTION);
        if !is_last && !matches!(timeout(MAX_REPLY_DELAY, self.ended).await, Ok(Ok(()))) {
            response
                .headers_mut()
                .insert(CONNECTION, HeaderValue::from_static("close"));
        }
    }
}

/// A body that is read to its end in the background if it is dropped early.
struct Draining {
    body: Body,
    on_end: Option<oneshot::Sender<()>>,
    /// Reading before the reply would send 100 Continue. Some clients ask for that and do not wait for it.
    not_before: Option<CancellationToken>,
}

impl HttpBody for Draining {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        self.not_before = None;
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        if let Some(Err(_)) = frame {
            self.on_end = None;
        } else if frame.is_none() || self.body.is_end_stream() {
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
        let Some(on_end) = self.on_end.take() else {
            return;
        };
        let body = std::mem::take(&mut self.body);
        let not_before = self.not_before.take();
        // The reply must not wait for a body that may never come.
        let on_end = not_before.is_none().then_some(on_end);
        tokio::spawn(timeout(MAX_DRAIN_TIME, async move {
            if let Some(replied) = not_before {
                replied.cancelled().await;
            }
            discard(body, on_end).await;
        }));
    }
}

async fn discard(mut body: Body, on_end: Option<oneshot::Sender<()>>) {
    let is_too_long = body.size_hint().lower() > MAX_DRAIN_BYTES as u64;
    let mut left = if is_too_long {
        SHORT_DRAIN_BYTES
    } else {
        MAX_DRAIN_BYTES
    };
    while left > 0 {
        match timeout(MAX_SILENCE, body.frame()).await {
            Ok(Some(Ok(frame))) => {
                left = left.saturating_sub(frame.data_ref().map_or(0, Bytes::len))
            }
            Ok(None) => return on_end.into_iter().for_each(|on_end| _ = on_end.send(())),
            _ => return,
        }
    }
    // A fast client gets here before the reply is out. Holding the body keeps the connection open for it.
    drop(on_end);
    tokio::time::sleep(MAX_SILENCE).await;
}
