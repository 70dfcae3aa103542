//! Injects scripted faults, such as delays, replies, corruption and dropped connections.
//!
//! A test adds a [`Fault`] through the control API. The middleware [`select`] attaches the fault to
//! a matching request, and the middleware [`inject`] carries the fault out. The two steps are
//! separate so that the sandbox can record the request between them. A test that sees the recorded
//! request can then release that request at once.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use axum::Extension;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use serde::Deserialize;
use tokio::sync::watch;

use super::connection::DropConnection;
use super::error::{ApiError, Result, ensure};
use super::extract::BufferedBody;

/// Gives hyper time to send the first bytes of a body that is cut short, before the body fails.
/// Without this delay, hyper would discard the bytes that it has not written yet.
const FLUSH_TIME: Duration = Duration::from_millis(50);
/// Limits the headers that a fault may set on a response.
const MAX_HEADERS: usize = 1000;

/// Says whether a connection is dropped before or after the request takes effect.
#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Moment {
    Before,
    After,
}

/// Describes which requests to disturb, and how.
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Fault {
    /// Restricts the fault to requests with this method.
    method: Option<String>,
    /// Restricts the fault to requests whose path contains this text.
    path: String,
    /// Lets this many matching requests pass before the fault applies.
    skip: u64,
    /// Sets how many requests the fault applies to. The default is one.
    times: Option<u64>,
    /// Delays the request by this many milliseconds.
    delay_ms: u64,
    /// Holds the request until the test calls `POST /_sandbox/release`.
    hold: bool,
    /// Answers with this status and `body`, instead of running the handler.
    status: Option<u16>,
    /// Sets these headers on the response.
    headers: HashMap<String, String>,
    /// Holds the body that is sent with `status`.
    body: String,
    /// Drops the connection without a response.
    drop: Option<Moment>,
    /// Breaks off the response's body after this many bytes.
    cut_after: Option<usize>,
    /// Flips all bits of the first byte of the request's body.
    corrupt: bool,
}

impl Fault {
    fn validate(&self) -> Result<()> {
        // A 1xx status is only an interim reply, so it cannot answer a request.
        let is_final_status = self
            .status
            .is_none_or(|status| (200..600).contains(&status));
        ensure(
            is_final_status,
            StatusCode::BAD_REQUEST,
            "status: expected 200 to 599",
        )?;
        ensure(
            self.times != Some(0),
            StatusCode::BAD_REQUEST,
            "times: expected 1 or more",
        )?;
        ensure(
            self.headers.len() <= MAX_HEADERS,
            StatusCode::BAD_REQUEST,
            "headers: too many",
        )?;
        let has_length = self.header_map()?.contains_key(CONTENT_LENGTH);
        ensure(
            !has_length,
            StatusCode::BAD_REQUEST,
            "headers: Content-Length follows from body",
        )
    }

    fn header_map(&self) -> Result<HeaderMap> {
        HeaderMap::try_from(&self.headers)
            .map_err(|why| ApiError::bad_request(format!("headers: {why}")))
    }

    fn matches(&self, request: &Request) -> bool {
        let is_method = |method: &str| method.eq_ignore_ascii_case(request.method().as_str());
        self.method.as_deref().is_none_or(is_method) && request.uri().path().contains(&self.path)
    }

    /// Handles the request with this fault. A held request continues when a signal arrives on
    /// `release`.
    async fn apply(
        self,
        mut release: watch::Receiver<()>,
        mut request: Request,
        next: Next,
    ) -> Response {
        if self.delay_ms > 0 {
            tokio::time::sleep(Duration::from_millis(self.delay_ms)).await;
        }
        if self.hold {
            // An error means that the sandbox itself is gone, which ends the hold as well.
            let _ = release.changed().await;
        }
        if self.drop == Some(Moment::Before) {
            // The server drops the connection when a response has this extension.
            return Extension(DropConnection).into_response();
        }
        if self.corrupt {
            // An earlier middleware has read the whole body into `BufferedBody`.
            *request.body_mut() = corrupted(BufferedBody::of(&request).into());
        }
        let scripted_status = self
            .status
            .and_then(|status| StatusCode::from_u16(status).ok());
        let mut response = match scripted_status {
            // HTTP allows no body with these two statuses, so `body` is left out.
            Some(status @ (StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED)) => {
                status.into_response()
            }
            Some(status) => {
                let headers = [(CONTENT_TYPE, "application/json")];
                (status, headers, self.body.clone()).into_response()
            }
            None => next.run(request).await,
        };
        // `validate` has checked the headers, so the conversion does not fail.
        let scripted_headers = self.header_map().unwrap_or_default();
        response.headers_mut().extend(scripted_headers);
        if self.drop == Some(Moment::After) {
            response.extensions_mut().insert(DropConnection);
        }
        match self.cut_after {
            Some(length) => cut(response, length).await,
            None => response,
        }
    }
}

/// Returns a body with these bytes, in which all bits of the first byte are flipped.
fn corrupted(mut bytes: Vec<u8>) -> Body {
    if let Some(first) = bytes.first_mut() {
        *first = !*first;
    }
    bytes.into()
}

/// Makes the response's body fail after `length` bytes, while `Content-Length` still announces the
/// whole body. A body that is no longer than `length` stays whole.
async fn cut(response: Response, length: usize) -> Response {
    let (mut parts, body) = response.into_parts();
    let mut bytes = axum::body::to_bytes(body, usize::MAX)
        .await
        .unwrap_or_default();
    if bytes.len() <= length {
        return Response::from_parts(parts, bytes.into());
    }
    parts.headers.insert(CONTENT_LENGTH, bytes.len().into());
    bytes.truncate(length);
    let failure = async {
        tokio::time::sleep(FLUSH_TIME).await;
        Err(io::Error::from(io::ErrorKind::ConnectionAborted))
    };
    let chunks = stream::iter([Ok(bytes)]).chain(stream::once(failure));
    Response::from_parts(parts, Body::from_stream(chunks))
}

/// Holds the faults that are waiting for a request, and the signal that releases held requests.
#[derive(Default)]
pub struct Faults {
    pending: Mutex<Vec<Fault>>,
    release: watch::Sender<()>,
}

/// Carries a request's fault from `select` to `inject`, as a request extension.
#[derive(Clone)]
struct Selected {
    fault: Fault,
    release: watch::Receiver<()>,
}

impl Faults {
    pub fn add(&self, fault: Fault) -> Result<()> {
        fault.validate()?;
        self.pending.lock().push(fault);
        Ok(())
    }

    pub fn clear(&self) {
        self.pending.lock().clear();
    }

    /// Releases all requests that faults are holding.
    pub fn release(&self) {
        self.release.send_replace(());
    }

    /// Counts the request against the oldest matching fault, and returns that fault. A fault is
    /// removed after its last use. Returns `None` if no fault matches, or if the oldest match still
    /// has requests to skip.
    fn use_matching_fault(&self, request: &Request) -> Option<Fault> {
        let mut pending = self.pending.lock();
        let index = pending.iter().position(|fault| fault.matches(request))?;
        let fault = &mut pending[index];
        if fault.skip > 0 {
            fault.skip -= 1;
            return None;
        }
        let uses_left = fault.times.unwrap_or(1);
        if uses_left > 1 {
            fault.times = Some(uses_left - 1);
            Some(fault.clone())
        } else {
            Some(pending.remove(index))
        }
    }
}

/// Attaches a matching fault to the request, if there is such a fault.
pub async fn select(State(faults): State<Arc<Faults>>, mut request: Request) -> Request {
    if let Some(fault) = faults.use_matching_fault(&request) {
        request.extensions_mut().insert(Selected {
            fault,
            // Subscribing here means that a release counts even if it comes before the request has
            // started to wait.
            release: faults.release.subscribe(),
        });
    }
    request
}

/// Carries out the fault that `select` has attached to the request.
pub async fn inject(mut request: Request, next: Next) -> Response {
    let Some(Selected { fault, release }) = request.extensions_mut().remove() else {
        return next.run(request).await;
    };
    // The request runs in a separate task, so that it takes effect even if its client hangs up.
    let task = tokio::spawn(fault.apply(release, request, next));
    // A task that has panicked leaves no response, so the connection is dropped.
    task.await
        .unwrap_or_else(|_| Extension(DropConnection).into_response())
}
