//! Makes calls to MASV in a client's name, through the proxy's policy and broker.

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
use crate::masv::{AnyCall, ApiPath, Call, PackageNames, Role};
use crate::proxy::{AccessWatch, ApiService, CallPermit, Caller, OnBehalf, is_revocation};

/// Limits a reply that is read whole. File lists are streamed, and have a separate limit.
const MAX_REPLY_BYTES: usize = 16 << 20;
/// Sets how long to wait after a 429 that has no usable `Retry-After`.
const DEFAULT_RETRY_AFTER: Duration = Duration::from_secs(5);

/// Percent-encodes `text` for use as one segment of a URL's path, or as a value in its query.
pub fn encode(text: &str) -> PercentEncode<'_> {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
        .remove(b'-')
        .remove(b'_')
        .remove(b'.')
        .remove(b'~');
    utf8_percent_encode(text, RESERVED)
}

/// Says how a call to MASV failed, which decides whether the call may be repeated.
#[derive(Clone)]
pub enum CallError {
    /// The call had no effect, and repeating it would not help.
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

/// Lets [`RetryPolicy::run`] look at the failure, for example at its `Retry-After`.
impl Borrow<Failure> for CallError {
    fn borrow(&self) -> &Failure {
        let (Self::Refused(failure) | Self::Unavailable(failure) | Self::Uncertain(failure)) = self;
        failure
    }
}

/// Calls MASV in the name of one client, with retries.
#[derive(Clone)]
pub struct ClientApi {
    service: ApiService,
    caller: Arc<Caller>,
    pub retries: RetryPolicy,
    /// Tells whether the client is still waiting for the result. If the field is set, no call is
    /// sent or retried once that client has gone.
    pub waiting_client: Option<Presence>,
    /// Checks the client's rights against the newest settings, which a reload may have changed. If
    /// the field is set, a call that adds to a package or delivers it is not sent once the settings
    /// forbid that call.
    pub access_watch: Option<AccessWatch>,
    /// Holds the address or the Unix user of the client's connection, for the audit log. The field
    /// is `None` for the sweep, which has no connection.
    pub peer_name: Option<Arc<str>>,
    /// Tells the audit log how many bytes will be fetched with a download blueprint. With `None`,
    /// the blueprint gets no line in the audit log. The renewal of an expired blueprint uses
    /// `None`.
    pub download_bytes: Option<u64>,
}

impl ClientApi {
    pub fn new(service: ApiService, caller: Arc<Caller>, retries: RetryPolicy) -> Self {
        Self {
            service,
            caller,
            retries,
            waiting_client: None,
            access_watch: None,
            peer_name: None,
            download_bytes: None,
        }
    }

    pub fn caller(&self) -> &Caller {
        &self.caller
    }

    pub fn package_names(&self) -> &PackageNames {
        self.service.package_names()
    }

    /// Sends `call` with retries, and returns the body of the reply.
    pub async fn send(&self, call: &AnyCall) -> Result<Bytes, CallError> {
        self.with_retries(call, || self.send_once(call)).await
    }

    /// Runs `attempt`, and retries it for as long as that is safe and may help.
    ///
    /// The closure `attempt` must make `call` once. After an `Uncertain` error, the call is retried
    /// only if it is idempotent.
    pub async fn with_retries<T, F>(
        &self,
        call: &AnyCall,
        attempt: impl Fn() -> F,
    ) -> Result<T, CallError>
    where
        F: Future<Output = Result<T, CallError>>,
    {
        let to_setback = |error| match error {
            CallError::Unavailable(_) => Setback::Transient(error),
            CallError::Uncertain(_) if call.is_idempotent => Setback::Transient(error),
            CallError::Uncertain(_) | CallError::Refused(_) => Setback::Final(error),
        };
        self.retries.run(|_| attempt().map_err(to_setback)).await
    }

    /// Sends `call` with retries, and parses the reply.
    pub async fn fetch<T: DeserializeOwned>(&self, call: &Call<T>) -> Result<T, CallError> {
        parse(call, &self.send(call).await?)
    }

    /// Sends `call` without retries, and parses the reply.
    pub async fn fetch_once<T: DeserializeOwned>(&self, call: &Call<T>) -> Result<T, CallError> {
        parse(call, &self.send_once(call).await?)
    }

    /// Returns the role under which the client may make `call`, or the policy's refusal. Nothing is
    /// sent.
    ///
    /// With the role `upload`, the real call can still be refused. That role reaches only the
    /// packages that the client has created, and this method does not check who created a package.
    pub fn role_for(&self, call: &AnyCall) -> Result<Role, Failure> {
        let Caller { client, table, .. } = self.caller();
        let path = ApiPath::parse(call.path())?;
        let route = table.find(&call.method, &path.normal);
        Ok(CallPermit::decide(client, table, &call.method, &path, &route)?.role)
    }

    /// Sends `call` without retries, and returns the unread body of a successful reply.
    pub async fn stream_once(&self, call: &AnyCall) -> Result<Body, CallError> {
        if let Some(client) = &self.waiting_client {
            client.check().map_err(CallError::Refused)?;
        }
        self.check_access(call).await?;
        let request = call.request().map_err(CallError::Refused)?;
        let on_behalf = OnBehalf {
            peer_name: self.peer_name.as_deref().map(str::to_owned),
            download_bytes: self.download_bytes,
        };
        let reply = self
            .service
            .send(self.caller.clone(), request, on_behalf)
            .await;
        let (head, body) = reply.map_err(classify_proxy_failure)?.into_parts();
        if head.status.is_success() {
            return Ok(body);
        }
        // An unreadable body counts as empty, because the status alone decides the kind of error.
        let body = axum::body::to_bytes(body, MAX_REPLY_BYTES).await;
        Err(classify_error_reply(call, &head, &body.unwrap_or_default()))
    }

    /// Fails if a reload has taken away the client's right to make `call`. Reading and deleting
    /// stay allowed, so that a stopped upload can clean up.
    async fn check_access(&self, call: &AnyCall) -> Result<(), CallError> {
        if matches!(call.method, Method::GET | Method::DELETE) {
            return Ok(());
        }
        let Some(access) = &self.access_watch else {
            return Ok(());
        };
        // The box keeps this large future out of the future of every call.
        match access.check(std::slice::from_ref(call)).boxed().await {
            Ok(()) => Ok(()),
            Err(failure) if is_revocation(&failure) => Err(CallError::Refused(failure)),
            // The check itself has failed, so a later check may still allow the call.
            Err(failure) => Err(CallError::Unavailable(failure)),
        }
    }

    /// Waits until a reload has taken away the right to make `calls`, and returns the refusal.
    /// Waits forever if the client's rights are not watched.
    pub async fn wait_until_forbidden(&self, calls: &[AnyCall]) -> Failure {
        match &self.access_watch {
            Some(access) => access.wait_until_forbidden(calls).await,
            None => std::future::pending().await,
        }
    }

    /// Sends `call` without retries, and returns the body of the reply.
    pub async fn send_once(&self, call: &AnyCall) -> Result<Bytes, CallError> {
        let body = axum::body::to_bytes(self.stream_once(call).await?, MAX_REPLY_BYTES).await;
        body.map_err(|_| {
            let detail = format!(
                "MASV's reply to the call to {} was cut off or too large. Try again.",
                call.purpose
            );
            CallError::Uncertain(Reason::UpstreamInterrupted.because(detail))
        })
    }
}

/// Parses the JSON of a reply. The error leaves out serde's message, which would quote the reply.
fn parse<T: DeserializeOwned>(call: &Call<T>, reply: &[u8]) -> Result<T, CallError> {
    serde_json::from_slice(reply).map_err(|_| {
        let detail = format!(
            "MASV's reply to the call to {} has an unexpected form. Report this.",
            call.purpose
        );
        CallError::Uncertain(Reason::UpstreamError.because(detail))
    })
}

/// Returns a function for `map_err` that adds the file's path to a failure.
pub fn with_file_path<E: Into<Failure>>(path: &str) -> impl FnOnce(E) -> Failure {
    move |error| {
        error
            .into()
            .with_note(format_args!("The file is {}.", path::quoted(path)))
    }
}

/// Turns a failure from the proxy's own layers into a [`CallError`].
fn classify_proxy_failure(failure: Failure) -> CallError {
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

/// Turns an error reply from MASV into a [`CallError`].
///
/// The failure's text says what the call was for. The client asked only for an upload or a
/// download, and does not know which calls that takes.
fn classify_error_reply(call: &AnyCall, head: &Parts, body: &[u8]) -> CallError {
    let error = masv_error(call, head, body);
    let quoted = match &error.message {
        Some(message) => quote(message),
        None => error.private_quote.clone().unwrap_or_default(),
    };
    let what_happened = format!(
        "MASV answered {}{quoted} to the call to {}.",
        head.status.as_u16(),
        call.purpose
    );
    let failure = |reason: Reason, remedy| {
        reason
            .because(format!("{what_happened} {remedy}"))
            .caused_by(Some(error.into()))
    };
    match head.status {
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
            CallError::Refused(failure(Reason::UpstreamDenied, remedy_for_denial(call)))
        }
        StatusCode::NOT_FOUND => {
            CallError::Refused(failure(Reason::NotFound, "Check the id or the name."))
        }
        StatusCode::TOO_MANY_REQUESTS => {
            let wait = retry_after(head).unwrap_or(DEFAULT_RETRY_AFTER);
            let failure = failure(Reason::UpstreamRateLimited, "Try again later.");
            CallError::Unavailable(failure.retry_after(wait))
        }
        status if status.is_client_error() => CallError::Refused(failure(
            Reason::UpstreamRefused,
            "Check the request. Only an open package takes files, and only a finalized one can be \
             downloaded.",
        )),
        // After a server error, MASV may or may not have acted on the call.
        _ => CallError::Uncertain(failure(Reason::UpstreamError, "Try again later.")),
    }
}

/// Returns what MASV said in an error reply.
///
/// The `add_token` layer has attached a [`MasvError`] to the reply. That value may be logged, so it
/// lacks MASV's message if the call may have carried a client's secret. This function then reads
/// the message from `body`, and cuts out the call's secrets. The rest becomes the `private_quote`,
/// which only this client sees.
fn masv_error(call: &AnyCall, head: &Parts, body: &[u8]) -> MasvError {
    let mut error = match head.extensions.get::<Arc<MasvError>>() {
        Some(attached) => MasvError::clone(attached),
        None => MasvError::default(),
    };
    if error.message.is_none() {
        error.private_quote = call.error_message_in(body).as_deref().map(quote);
    }
    error
}

/// Formats MASV's message for a failure's detail, as in ` ("no such file")`.
fn quote(message: &str) -> String {
    format!(" ({message:?})")
}

/// Returns advice for a 401 or 403, chosen by the segment that follows `/v1/` in the call's path.
fn remedy_for_denial(call: &AnyCall) -> &'static str {
    match call.path().split('/').nth(2) {
        Some("links") => {
            "Check the link's secret and X-Link-Password. It may also be expired or used up."
        }
        Some("portals" | "subdomains") => {
            "Check the portal's X-Access-Code, or the account's rights."
        }
        _ => "Check the account's rights.",
    }
}

/// Reads a `Retry-After` header that gives a number of seconds.
fn retry_after(head: &Parts) -> Option<Duration> {
    let text = head.headers.get(RETRY_AFTER)?.to_str().ok()?;
    text.parse().ok().map(Duration::from_secs)
}
