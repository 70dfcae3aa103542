//! Calls to MASV that are made in a client's name, through the proxy's own policy and broker.

use std::borrow::Borrow;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use futures_util::{FutureExt, TryFutureExt};
use http::header::RETRY_AFTER;
use http::response::Parts;
use http::{Method, StatusCode};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, PercentEncode, utf8_percent_encode};
use serde::de::DeserializeOwned;

use super::path;
use super::presence::Presence;
use super::retry::{RetryPolicy, Setback};
use crate::failure::{Failure, MasvError, Reason};
use crate::masv::{AnyCall, ApiPath, Call, ErrorBody, PackageNames, Role};
use crate::proxy::{AccessWatch, ApiService, Caller, OnBehalf, Permit, is_revocation};

/// File lists are read as a stream, and have their own limit.
const MAX_REPLY_BYTES: usize = 16 << 20;

/// Makes `text` fit for one segment of a URL's path, or for a value in its query.
pub fn encode(text: &str) -> PercentEncode<'_> {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
        .remove(b'-')
        .remove(b'_')
        .remove(b'.')
        .remove(b'~');
    utf8_percent_encode(text, RESERVED)
}

#[derive(Clone)]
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
        let (CallError::Refused(failure)
        | CallError::Unavailable(failure)
        | CallError::Uncertain(failure)) = error;
        failure
    }
}

impl Borrow<Failure> for CallError {
    fn borrow(&self) -> &Failure {
        let (Self::Refused(failure) | Self::Unavailable(failure) | Self::Uncertain(failure)) = self;
        failure
    }
}

#[derive(Clone)]
pub struct ClientApi {
    service: ApiService,
    caller: Arc<Caller>,
    pub retries: RetryPolicy,
    /// If this is set, no call is sent or repeated once that client has gone.
    pub waiting_client: Option<Presence>,
    /// If this is set, no call that adds to a package or delivers it is sent once a reload forbids that.
    pub access: Option<AccessWatch>,
    /// The caller as logs show it, if the calls are made for a request.
    pub peer: Option<Arc<str>>,
    /// How much will be fetched with a download blueprint. The audit log has no line for one that has no size here.
    pub download_bytes: Option<u64>,
}

impl ClientApi {
    pub fn new(service: ApiService, caller: Arc<Caller>, retries: RetryPolicy) -> Self {
        Self {
            service,
            caller,
            retries,
            waiting_client: None,
            access: None,
            peer: None,
            download_bytes: None,
        }
    }

    pub fn caller(&self) -> &Caller {
        &self.caller
    }

    pub fn package_names(&self) -> &PackageNames {
        self.service.package_names()
    }

    pub async fn send(&self, call: &AnyCall) -> Result<Bytes, CallError> {
        self.repeat(call, || self.send_once(call)).await
    }

    /// Repeats an `attempt` at `call` for as long as that is safe and may help.
    pub async fn repeat<T, F>(
        &self,
        call: &AnyCall,
        attempt: impl Fn() -> F,
    ) -> Result<T, CallError>
    where
        F: Future<Output = Result<T, CallError>>,
    {
        let judge = |error| match error {
            CallError::Unavailable(_) => Setback::Transient(error),
            CallError::Uncertain(_) if call.is_idempotent => Setback::Transient(error),
            CallError::Uncertain(_) | CallError::Refused(_) => Setback::Final(error),
        };
        self.retries.run(|_| attempt().map_err(judge)).await
    }

    pub async fn fetch<T: DeserializeOwned>(&self, call: &Call<T>) -> Result<T, CallError> {
        parse(call, &self.send(call).await?)
    }

    /// Makes one attempt, and reads the reply.
    pub async fn fetch_once<T: DeserializeOwned>(&self, call: &Call<T>) -> Result<T, CallError> {
        parse(call, &self.send_once(call).await?)
    }

    /// The role under which the client may make `call`. It does not ask who created the package.
    pub fn role_for(&self, call: &AnyCall) -> Result<Role, Failure> {
        let Caller { client, table, .. } = self.caller();
        let path = ApiPath::parse(call.path())?;
        let route = table.find(&call.method, &path.normal);
        Ok(Permit::decide(client, table, &call.method, &path, &route)?.role)
    }

    /// Makes one attempt, and leaves the body of a successful reply unread.
    pub async fn open(&self, call: &AnyCall) -> Result<Body, CallError> {
        if let Some(client) = &self.waiting_client {
            client.check().map_err(CallError::Refused)?;
        }
        self.check_access(call).await?;
        let request = call.request().map_err(CallError::Refused)?;
        let on_behalf = OnBehalf {
            peer: self.peer.as_deref().map(str::to_owned),
            download_bytes: self.download_bytes,
        };
        let (head, body) = self
            .service
            .send(self.caller.clone(), request, on_behalf)
            .await
            .map_err(classify)?
            .into_parts();
        if head.status.is_success() {
            return Ok(body);
        }
        Err(refusal(
            call,
            &head,
            &axum::body::to_bytes(body, MAX_REPLY_BYTES)
                .await
                .unwrap_or_default(),
        ))
    }

    /// Reading and deleting stay allowed, so that an upload which was stopped can clean up.
    async fn check_access(&self, call: &AnyCall) -> Result<(), CallError> {
        let is_cleanup = matches!(call.method, Method::GET | Method::DELETE);
        let Some(access) = self.access.as_ref().filter(|_| !is_cleanup) else {
            return Ok(());
        };
        match access.check(std::slice::from_ref(call)).boxed().await {
            Ok(()) => Ok(()),
            Err(failure) if is_revocation(&failure) => Err(CallError::Refused(failure)),
            Err(failure) => Err(CallError::Unavailable(failure)),
        }
    }

    /// Waits until a reload has taken away the right to make `calls`, and returns the refusal.
    pub async fn revoked(&self, calls: &[AnyCall]) -> Failure {
        match &self.access {
            Some(access) => access.revoked(calls).await,
            None => std::future::pending().await,
        }
    }

    pub async fn send_once(&self, call: &AnyCall) -> Result<Bytes, CallError> {
        let body = axum::body::to_bytes(self.open(call).await?, MAX_REPLY_BYTES).await;
        body.map_err(|_| {
            let detail = format!(
                "MASV's reply to the call to {} was cut off or too large. Try again.",
                call.purpose
            );
            CallError::Uncertain(Reason::UpstreamInterrupted.because(detail))
        })
    }
}

/// Serde's message is left out of the error, since it quotes the reply.
fn parse<T: DeserializeOwned>(call: &Call<T>, reply: &[u8]) -> Result<T, CallError> {
    serde_json::from_slice(reply).map_err(|_| {
        let detail = format!(
            "MASV's reply to the call to {} has an unexpected form. Report this.",
            call.purpose
        );
        CallError::Uncertain(Reason::UpstreamError.because(detail))
    })
}

/// Names the file that a failed call was for.
pub fn about<E: Into<Failure>>(path: &str) -> impl FnOnce(E) -> Failure {
    move |error| {
        error
            .into()
            .with_note(format_args!("The file is {}.", path::quoted(path)))
    }
}

/// Sorts an error of the proxy's own.
fn classify(failure: Failure) -> CallError {
    match failure.reason {
        Reason::UpstreamUnreachable | Reason::UpstreamRateLimited | Reason::StoreUnavailable => {
            CallError::Unavailable(failure)
        }
        Reason::UpstreamInterrupted
        | Reason::UpstreamTimeout
        | Reason::UpstreamError
        | Reason::ReplyNotConcealable => CallError::Uncertain(failure),
        _ => CallError::Refused(failure),
    }
}

/// Turns an error of MASV's into one that names the step, since the client did not make that call itself.
fn refusal(call: &AnyCall, head: &Parts, body: &[u8]) -> CallError {
    let mut error = head
        .extensions
        .get::<Arc<MasvError>>()
        .map(|error| MasvError::clone(error))
        .unwrap_or_default();
    let quote = |message: &str| format!(" ({message:?})");
    if error.message.is_none() {
        let secrets = call.secrets();
        let secrets = Vec::from_iter(secrets.iter().map(String::as_str));
        error.private_quote = ErrorBody::parse(body)
            .message_without(&secrets)
            .as_deref()
            .map(quote);
    }
    let quoted = error
        .message
        .as_deref()
        .map(quote)
        .or(error.private_quote.clone());
    let fact = format!(
        "MASV answered {}{} to the call to {}.",
        head.status.as_u16(),
        quoted.unwrap_or_default(),
        call.purpose
    );
    let failure = |reason: Reason, remedy| {
        reason
            .because(format!("{fact} {remedy}"))
            .caused_by(Some(error.into()))
    };
    match head.status {
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => CallError::Refused(failure(
            Reason::UpstreamDenied,
            match call.path().split('/').nth(2) {
                Some("links") => {
                    "Check the link's secret and X-Link-Password. It may also be expired or used up."
                }
                Some("portals" | "subdomains") => {
                    "Check the portal's X-Access-Code, or the account's rights."
                }
                _ => "Check the account's rights.",
            },
        )),
        StatusCode::NOT_FOUND => {
            CallError::Refused(failure(Reason::NotFound, "Check the id or the name."))
        }
        StatusCode::TOO_MANY_REQUESTS => {
            let seconds = head
                .headers
                .get(RETRY_AFTER)
                .and_then(|value| value.to_str().ok()?.parse().ok());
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
