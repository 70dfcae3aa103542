//! Reads and discards the rest of a request's body if the reply is ready before the body has ended.
//!
//! An HTTP/1 connection would otherwise close with unread data. Such a close resets the connection,
//! and the client gets a broken pipe in place of the reply.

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

/// Limits how long a reply waits for the end of the request's body. If the body ends in that time,
/// the connection can be used again.
const MAX_REPLY_DELAY: Duration = Duration::from_secs(1);
/// Limits how long a body is drained in all. Draining goes on after the reply has been sent.
const MAX_DRAIN_TIME: Duration = Duration::from_secs(60);
/// Limits how long draining waits for the next piece of a body.
const MAX_SILENCE: Duration = Duration::from_secs(3);
/// Limits how much of a body is drained.
const MAX_DRAIN_BYTES: usize = 1 << 30;
/// Limits how much is drained of a body whose stated length exceeds [`MAX_DRAIN_BYTES`].
///
/// Such a body is never drained to its end. Draining it therefore helps only a client that reads
/// the reply while it is still sending, and a short drain is enough for that client.
const OVERSIZED_DRAIN_BYTES: usize = 16 << 20;

/// Lets a reply wait for the end of its request's body.
pub struct Drain {
    /// Receives a message when the body has been read to its end.
    body_ended: oneshot::Receiver<()>,
    /// Signals that the reply is ready. When the `Drain` is dropped, the guard cancels the token in
    /// [`DrainingBody::reply_ready`].
    _reply_guard: DropGuard,
}

impl Drain {
    /// Replaces the request's body with a body that drains itself when it is dropped.
    ///
    /// Returns `None` if the request needs no draining, because it has no body or uses HTTP/2.
    /// HTTP/2 can drop one stream without closing the connection.
    pub fn wrap_body(request: &mut Request) -> Option<Self> {
        if request.body().is_end_stream() || request.version() == Version::HTTP_2 {
            return None;
        }
        let (end_sender, body_ended) = oneshot::channel();
        let body = std::mem::take(request.body_mut());
        let replied = CancellationToken::new();
        // Under `Expect: 100-continue`, draining must wait until the reply is ready.
        let reply_ready = if request.headers().contains_key(EXPECT) {
            Some(replied.clone())
        } else {
            None
        };
        *request.body_mut() = Body::new(DrainingBody {
            body,
            end_sender: Some(end_sender),
            reply_ready,
        });
        Some(Self {
            body_ended,
            _reply_guard: replied.drop_guard(),
        })
    }

    /// Waits briefly for the request's body to end. If the body does not end in time, adds
    /// `Connection: close` to `response`, because the connection cannot carry another request.
    pub async fn finish(self, response: &mut Response) {
        // The only `Connection` header that the proxy puts on a reply is `close`.
        let closes_anyway = response.headers().contains_key(CONNECTION);
        if closes_anyway {
            return;
        }
        let has_ended = matches!(timeout(MAX_REPLY_DELAY, self.body_ended).await, Ok(Ok(())));
        if !has_ended {
            response
                .headers_mut()
                .insert(CONNECTION, HeaderValue::from_static("close"));
        }
    }
}

/// Wraps a request's body, and reads it to its end in the background if it is dropped early.
struct DrainingBody {
    body: Body,
    /// Tells the [`Drain`] that the body has ended. The field is `None` once the body has ended or
    /// failed.
    end_sender: Option<oneshot::Sender<()>>,
    /// Is cancelled when the reply is ready. Draining waits for the cancellation. The field is
    /// `Some` only while the body of a request with `Expect: 100-continue` is unread.
    ///
    /// The first read makes hyper send `100 Continue`, which would ask the client for a body that
    /// nobody wants. The body is still drained after the reply, because some clients send it
    /// without waiting to be asked.
    reply_ready: Option<CancellationToken>,
}

impl HttpBody for DrainingBody {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        // This read makes hyper send `100 Continue`, so draining need not be delayed any more.
        self.reply_ready = None;
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        if let Some(Err(_)) = frame {
            // A failed body cannot be drained. Dropping the sender tells the reply not to wait.
            self.end_sender = None;
        } else if (frame.is_none() || self.body.is_end_stream())
            && let Some(end_sender) = self.end_sender.take()
        {
            // Sending fails only if the reply has stopped waiting.
            let _ = end_sender.send(());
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

impl Drop for DrainingBody {
    fn drop(&mut self) {
        // A body that has ended or failed leaves nothing to drain.
        let Some(end_sender) = self.end_sender.take() else {
            return;
        };
        let body = std::mem::take(&mut self.body);
        let reply_ready = self.reply_ready.take();
        let client_awaits_continue = reply_ready.is_some();
        let end_sender = if client_awaits_continue {
            // The client was not told to continue, so it may never send this body. Dropping the
            // sender keeps the reply from waiting for the body.
            drop(end_sender);
            None
        } else {
            Some(end_sender)
        };
        tokio::spawn(timeout(MAX_DRAIN_TIME, async move {
            if let Some(reply_ready) = reply_ready {
                reply_ready.cancelled().await;
            }
            discard(body, end_sender).await;
        }));
    }
}

/// Reads and discards `body` up to the limits, and notifies `end_sender` if the body ends.
async fn discard(mut body: Body, end_sender: Option<oneshot::Sender<()>>) {
    let is_too_long = body.size_hint().lower() > MAX_DRAIN_BYTES as u64;
    let mut bytes_left = if is_too_long {
        OVERSIZED_DRAIN_BYTES
    } else {
        MAX_DRAIN_BYTES
    };
    while bytes_left > 0 {
        match timeout(MAX_SILENCE, body.frame()).await {
            Ok(Some(Ok(frame))) => {
                let length = frame.data_ref().map_or(0, Bytes::len);
                bytes_left = bytes_left.saturating_sub(length);
            }
            Ok(None) => {
                if let Some(end_sender) = end_sender {
                    // Sending fails only if the reply has stopped waiting.
                    let _ = end_sender.send(());
                }
                return;
            }
            // The body has failed or stalled.
            Ok(Some(Err(_))) | Err(_) => return,
        }
    }
    // The byte limit is reached, which a fast client can do before the reply has been sent.
    // Dropping the sender lets the reply go out. The sleep then holds `body` a little longer,
    // because dropping it would close the connection before the client has read the reply.
    drop(end_sender);
    tokio::time::sleep(MAX_SILENCE).await;
}
