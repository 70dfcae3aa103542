//! Sends a client's request once, and reports how far the request got if no reply came.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use http::request::Parts;
use http::{HeaderName, HeaderValue, Method, Request, Response};
use hyper::body::Incoming;
use hyper_util::client::legacy::connect::capture_connection;
use hyper_util::client::legacy::{Client, Error};

use super::connector::{Connector, NoHttp2};
use super::errors;
use super::origin::Origin;
use super::outgoing_body::{OutgoingBody, SendProgress};
use super::payload::Payload;
use super::resend::{SendStatus, may_resend};
use super::transport::{Timeouts, Transport};
use crate::failure::{Failure, causes};

/// Holds a client's request that is ready for MASV. The request can be sent several times, and each
/// sending is called a try.
pub struct Forwarded {
    pub head: Arc<Parts>,
    /// Holds the header with the token or API key that the proxy adds.
    pub credential: Option<(HeaderName, HeaderValue)>,
    pub payload: Payload,
    /// Is set if a layer needs to know whether MASV may have acted on the request.
    pub effect_watch: Option<EffectWatch>,
}

/// Tracks whether MASV may have acted on a call. A layer that counts or audits calls needs to know
/// that if no successful reply came back.
///
/// The watch counts the tries that may have had an effect, and its clones share that count. A try
/// is counted before it is sent, and is taken off again if it certainly had no effect. So a try
/// that is abandoned midway stays counted.
#[derive(Clone, Default)]
pub struct EffectWatch(Arc<AtomicU32>);

impl EffectWatch {
    pub fn may_have_taken_effect(&self) -> bool {
        self.0.load(Relaxed) > 0
    }

    /// Counts a try that is about to be sent.
    pub(super) fn begin_sending(&self) {
        self.0.fetch_add(1, Relaxed);
    }

    /// Takes the last try off the count, because that try did not reach MASV whole or was refused
    /// by MASV.
    pub(super) fn note_no_effect(&self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// Says why one try of a request got no reply.
pub enum SendError {
    /// Opening a connection has failed.
    NotConnected(Error),
    /// No connection was open within `timeouts.connect`.
    ConnectTimeout,
    /// No reply came within `timeouts.reply`. The status says whether MASV may have the request.
    NoReply(SendStatus),
    /// The connection ended before the reply began.
    Interrupted {
        error: Error,
        send_status: SendStatus,
        /// Is true if the whole body is still there to be sent again.
        has_whole_body: bool,
    },
    /// The request's body could not be read from the client.
    ClientBody(Failure),
}

impl SendError {
    /// Returns whether the try has failed because the server no longer offers HTTP/2.
    pub fn is_http2_unavailable(&self) -> bool {
        match self {
            Self::NotConnected(error) => causes(error).any(|cause| cause.is::<NoHttp2>()),
            _ => false,
        }
    }

    /// Returns whether the request may be sent again after it has been tried `tries` times.
    pub fn allows_resend(&self, method: &Method, tries: usize) -> bool {
        match self {
            Self::Interrupted {
                send_status,
                has_whole_body,
                ..
            } => *has_whole_body && may_resend(*send_status, method, tries),
            _ => false,
        }
    }

    /// Returns the failure that the client is answered with.
    pub fn into_failure(self, method: &Method, origin: &Origin, transport: &Transport) -> Failure {
        match self {
            Self::NotConnected(error) => errors::not_connected(&error, origin, transport),
            Self::ConnectTimeout => errors::connect_timeout(origin, transport),
            Self::NoReply(send_status) => {
                errors::no_reply(transport.timeouts.reply, method, send_status)
            }
            Self::Interrupted {
                error, send_status, ..
            } => errors::interrupted(&error, method, send_status),
            Self::ClientBody(failure) => failure,
        }
    }
}

/// Returns whether it is certain that MASV has not acted on a try.
///
/// MASV has certainly not acted if it has answered with a 3xx or 4xx status, or cannot have
/// received the whole request. A 5xx status gives no such certainty, because it may come from a
/// load balancer that has already passed the request on to MASV.
pub fn had_no_effect(outcome: &Result<Response<Incoming>, SendError>) -> bool {
    match outcome {
        Ok(response) => response.status().is_redirection() || response.status().is_client_error(),
        Err(SendError::NotConnected(_) | SendError::ConnectTimeout | SendError::ClientBody(_)) => {
            true
        }
        Err(SendError::NoReply(send_status) | SendError::Interrupted { send_status, .. }) => {
            *send_status == SendStatus::NotSent
        }
    }
}

/// Sends `forwarded` once, and returns when the head of the reply has arrived.
pub async fn send_once(
    client: &Client<Connector, OutgoingBody>,
    origin: &Origin,
    forwarded: &Forwarded,
    timeouts: Timeouts,
) -> Result<Response<Incoming>, SendError> {
    let request = build_request(forwarded, origin);
    let progress = request.body().progress();

    // A request that changes nothing and has no body, such as a GET, takes a shortcut with one
    // plain timeout, because it does not matter how far such a request got. That timeout includes
    // connecting, so `timeouts.connect` must run out first. Otherwise a slow connect would be
    // reported as a missing reply.
    let is_safe_and_empty = forwarded.head.method.is_safe() && progress.has_nothing_to_send();
    if is_safe_and_empty && timeouts.reply > timeouts.connect {
        let facts = TryFacts {
            // The shortcut cannot see whether the request still waits for an HTTP/2 stream, so it
            // assumes that the request was sent.
            is_queued: false,
            has_whole_body: true,
        };
        return match tokio::time::timeout(timeouts.reply, client.request(request)).await {
            Ok(Ok(response)) => Ok(response),
            Ok(Err(error)) => Err(to_send_error(error, facts)),
            Err(_) => Err(SendError::NoReply(SendStatus::Unknown)),
        };
    }
    let payload = &forwarded.payload;
    // This larger future is boxed, so that requests on the shortcut do not carry its size.
    Box::pin(send_watched(client, request, payload, progress, timeouts)).await
}

/// Builds the request for one try, with the proxy's credential added.
fn build_request(forwarded: &Forwarded, origin: &Origin) -> Request<OutgoingBody> {
    let head = &forwarded.head;
    let payload = forwarded.payload.clone();
    // If a request can change something, it matters whether a failed try has reached MASV. So
    // HTTP/2 is made to poll even an empty body before it ends the request. An unpolled body then
    // proves that MASV has no complete request. Only TLS connections can use HTTP/2.
    let body = if origin.is_tls() && !head.method.is_safe() {
        OutgoingBody::always_polled(payload)
    } else {
        OutgoingBody::new(payload)
    };
    let mut request = Request::new(body);
    *request.method_mut() = head.method.clone();
    *request.uri_mut() = origin.uri(head.uri.path_and_query().cloned());
    *request.headers_mut() = head.headers.clone();
    if let Some((name, mut value)) = forwarded.credential.clone() {
        // The credential is marked as not sensitive, so that HTTP/2's header compression (HPACK)
        // may keep it in its table and need not send it in full each time. The usual risk is that
        // an attacker on the same connection guesses the value by sending the same header. No
        // client of the proxy can send this header.
        value.set_sensitive(false);
        request.headers_mut().insert(name, value);
    }
    request
}

/// Sends `request` while watching its connection and its body.
///
/// The timeout for the reply starts once there is a connection, and restarts whenever more of the
/// request's body is sent.
async fn send_watched(
    client: &Client<Connector, OutgoingBody>,
    mut request: Request<OutgoingBody>,
    payload: &Payload,
    progress: SendProgress,
    timeouts: Timeouts,
) -> Result<Response<Incoming>, SendError> {
    let mut connection = capture_connection(&mut request);
    let mut reply = client.request(request);

    let connected = async {
        let metadata = connection.wait_for_connection_metadata();
        tokio::time::timeout(timeouts.connect, metadata)
            .await
            .is_ok()
    };
    // The outcome is `None` if the wait for the reply has timed out.
    let outcome = tokio::select! {
        biased;
        outcome = &mut reply => Some(outcome),
        is_connected = connected => {
            if !is_connected {
                return Err(SendError::ConnectTimeout);
            }
            progress.wait_while_moving(timeouts.reply, &mut reply).await
        }
    };

    let connection = connection.connection_metadata();
    let is_http2 = connection
        .as_ref()
        .is_some_and(|connection| connection.is_negotiated_h2());
    // An HTTP/1 connection that has carried a large body is poisoned, which keeps the pool from
    // reusing it. MASV may answer without reading that body, and the next call would then be stuck
    // behind the rest of the body.
    if payload.is_large()
        && !is_http2
        && let Some(connection) = connection.as_ref()
    {
        connection.poison();
    }
    // HTTP/2 queues a request while the server's limit on concurrent streams is reached. The body
    // of a queued request is not polled, so an untouched body shows that the request was never
    // sent.
    let is_queued = is_http2 && progress.is_body_untouched();
    // The error is `None` if the try has timed out.
    let error = match outcome {
        Some(Ok(response)) => return Ok(response),
        Some(Err(error)) => Some(error),
        None => None,
    };
    // A body that could not be read from the client also makes the HTTP client fail. The body's
    // failure is the real cause, so it is reported instead.
    if let Some(failure) = progress.failure() {
        return Err(SendError::ClientBody(failure));
    }
    match error {
        Some(error) => {
            let facts = TryFacts {
                is_queued,
                // A streamed body can be sent again only if none of it has been taken.
                has_whole_body: payload.is_fully_buffered() || progress.is_body_untouched(),
            };
            Err(to_send_error(error, facts))
        }
        None if is_queued => Err(SendError::NoReply(SendStatus::NotSent)),
        None => Err(SendError::NoReply(SendStatus::Unknown)),
    }
}

/// Holds what is known about a failed try, apart from its error.
struct TryFacts {
    /// Is true if the request was still waiting for an HTTP/2 stream, and so was never sent.
    is_queued: bool,
    /// Is true if the whole body is still there to be sent again.
    has_whole_body: bool,
}

/// Turns an error of the HTTP client into a [`SendError`].
fn to_send_error(error: Error, facts: TryFacts) -> SendError {
    if error.is_connect() {
        return SendError::NotConnected(error);
    }
    let send_status = if facts.is_queued {
        SendStatus::NotSent
    } else {
        SendStatus::of(&error)
    };
    SendError::Interrupted {
        error,
        send_status,
        has_whole_body: facts.has_whole_body,
    }
}
