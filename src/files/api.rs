//! Calls to MASV that are made in a client's name, through the proxy's own policy and broker.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use http::header::{CONTENT_TYPE, RETRY_AFTER};
use http::response::Parts;
use http::{HeaderMap, HeaderValue, Method, Request, StatusCode};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, PercentEncode, utf8_percent_encode};
use serde::de::DeserializeOwned;
use serde_json::Value;
use tower::ServiceExt;

use super::backoff::Backoff;
use crate::failure::{Failure, Reason};
use crate::masv::{ApiPath, Role};
use crate::proxy::{ApiService, Caller, Permit};

/// Enough for a list of some 300,000 files.
const MAX_REPLY_BYTES: usize = 128 << 20;
const MAX_QUOTED_BYTES: usize = 200;

/// Makes `text` fit for one segment of a URL's path, or for a value in its query.
pub fn encode(text: &str) -> PercentEncode<'_> {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
    utf8_percent_encode(text, RESERVED)
}

/// Has no `Debug`: the target, the headers and the body may hold secrets.
pub struct Call {
    /// What the call is for, as error messages put it.
    purpose: String,
    method: Method,
    target: String,
    headers: HeaderMap,
    body: Bytes,
    is_idempotent: bool,
}

impl Call {
    pub fn get(purpose: impl Into<String>, target: String) -> Self {
        let headers = HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static("application/json"))]);
        Self { purpose: purpose.into(), method: Method::GET, target, headers, body: Bytes::new(), is_idempotent: true }
    }

    pub fn delete(purpose: impl Into<String>, target: String) -> Self {
        Self { method: Method::DELETE, ..Self::get(purpose, target) }
    }

    /// `Value::Null` sends an empty body.
    pub fn post(purpose: impl Into<String>, target: String, json: Value) -> Self {
        let body = if json.is_null() { Bytes::new() } else { json.to_string().into() };
        Self { method: Method::POST, body, is_idempotent: false, ..Self::get(purpose, target) }
    }

    pub fn idempotent(self) -> Self {
        Self { is_idempotent: true, ..self }
    }

    pub fn with_headers(mut self, headers: HeaderMap) -> Self {
        self.headers.extend(headers);
        self
    }
}

pub enum CallError {
    /// The call had no effect, and another like it would fare no better.
    Refused(Failure),
    /// The call had no effect, and may succeed later.
    Unavailable(Failure),
    /// The call may or may not have taken effect.
    Uncertain(Failure),
}

impl From<CallError> for Failure {
    fn from(error: CallError) -> Self {
        let (CallError::Refused(failure) | CallError::Unavailable(failure) | CallError::Uncertain(failure)) = error;
        failure
    }
}

#[derive(Clone)]
pub struct Api {
    service: ApiService,
    caller: Arc<Caller>,
    backoff: Backoff,
}

impl Api {
    pub fn new(service: ApiService, caller: Arc<Caller>, backoff: Backoff) -> Self {
        Self { service, caller, backoff }
    }

    pub fn caller(&self) -> &Caller {
        &self.caller
    }

    /// Repeats the call for as long as that is safe and may help.
    pub async fn send(&self, call: &Call) -> Result<Bytes, CallError> {
        let mut backoff = self.backoff.clone();
        loop {
            match self.send_once(call).await {
                Err(CallError::Unavailable(failure)) => backoff.wait(failure).await.map_err(CallError::Unavailable)?,
                Err(CallError::Uncertain(failure)) if call.is_idempotent => {
                    backoff.wait(failure).await.map_err(CallError::Uncertain)?;
                }
                outcome => return outcome,
            }
        }
    }

    pub async fn fetch<T: DeserializeOwned>(&self, call: &Call) -> Result<T, CallError> {
        // Serde's message is left out, since it quotes the reply.
        serde_json::from_slice(&self.send(call).await?).map_err(|_| {
            let detail = format!("MASV's reply to the call to {} has an unexpected form. Report this.", call.purpose);
            CallError::Uncertain(Reason::UpstreamError.because(detail))
        })
    }

    /// The role under which the client may POST to `path`. It does not ask who created the package.
    pub fn role_to_post(&self, path: &str) -> Result<Role, Failure> {
        let (Caller { client, table, .. }, path) = (self.caller(), ApiPath::parse(path)?);
        let route = table.find(&Method::POST, &path.normal);
        Ok(Permit::decide(client, table, &Method::POST, &path, &route)?.role)
    }

    fn request(&self, call: &Call) -> Result<Request<Body>, Failure> {
        let request = Request::builder().method(&call.method).uri(&call.target).extension(self.caller.clone());
        let mut request = request
            .body(Body::from(call.body.clone()))
            .map_err(|_| Reason::InvalidPath.because("An id or a secret is too long for a URL. Check it."))?;
        *request.headers_mut() = call.headers.clone();
        Ok(request)
    }

    pub async fn send_once(&self, call: &Call) -> Result<Bytes, CallError> {
        let request = self.request(call).map_err(CallError::Refused)?;
        let response = self.service.clone().oneshot(request).await.map_err(|error| classify(error.into()))?;
        let (mut head, body) = response.into_parts();
        if let Some(failure) = head.extensions.remove::<Failure>() {
            return Err(classify(failure));
        }
        let body = axum::body::to_bytes(body, MAX_REPLY_BYTES).await;
        if !head.status.is_success() {
            return Err(refusal(call, &head, &body.unwrap_or_default()));
        }
        body.map_err(|_| {
            let detail = format!("MASV's reply to the call to {} was cut off or too large. Try again.", call.purpose);
            CallError::Uncertain(Reason::UpstreamInterrupted.because(detail))
        })
    }
}

/// Sorts an error of the proxy's own.
fn classify(failure: Failure) -> CallError {
    match failure.reason {
        Reason::UpstreamUnreachable | Reason::UpstreamRateLimited | Reason::StoreUnavailable => {
            CallError::Unavailable(failure)
        }
        Reason::UpstreamInterrupted | Reason::UpstreamTimeout | Reason::UpstreamError | Reason::ReplyNotConcealable => {
            CallError::Uncertain(failure)
        }
        _ => CallError::Refused(failure),
    }
}

/// Turns an error of MASV's into one that names the step, since the client did not make that call itself.
fn refusal(call: &Call, head: &Parts, body: &[u8]) -> CallError {
    let json: Value = serde_json::from_slice(body).unwrap_or_default();
    let message = json["errors"][0]["msg"].as_str().or(json["message"].as_str());
    let quoted = message.map(|text| format!(" ({:?})", &text[..text.floor_char_boundary(MAX_QUOTED_BYTES)]));
    let fact = format!(
        "MASV answered {}{} to the call to {}.",
        head.status.as_u16(),
        quoted.unwrap_or_default(),
        call.purpose
    );
    let failure = |reason: Reason, remedy| reason.because(format!("{fact} {remedy}"));
    match head.status {
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => CallError::Refused(failure(
            Reason::UpstreamDenied,
            "Check a link's secret and X-Link-Password, a portal's X-Access-Code, or the account's rights.",
        )),
        StatusCode::NOT_FOUND => CallError::Refused(failure(Reason::NotFound, "Check the id or the name.")),
        StatusCode::TOO_MANY_REQUESTS => {
            let seconds = head.headers.get(RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
            let failure = failure(Reason::UpstreamRateLimited, "Try again later.");
            CallError::Unavailable(failure.retry_after(Duration::from_secs(seconds.unwrap_or(5))))
        }
        status if status.is_client_error() => CallError::Refused(failure(
            Reason::UpstreamRefused,
            "Check the request. Only an open package takes files, and only a finalized one can be downloaded.",
        )),
        _ => CallError::Uncertain(failure(Reason::UpstreamError, "Try again later.")),
    }
}
