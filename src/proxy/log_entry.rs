//! Collects what is recorded about one request in the access log, the metrics and the status page.
//!
//! The layers fill in the entry as the request passes them.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use axum::extract::Request;
use http::{Extensions, HeaderMap, HeaderValue, Method, Uri};
use parking_lot::Mutex;

use super::caller::Caller;
use super::log_text::{redacted_detail, redacted_target, shortened};
use super::peer::Peer;
use crate::failure::{Failure, MasvError, Reason};
use crate::telemetry::{Activity, ByteCounts, CLIENT_HUNG_UP, Exchange, FailureFields, Metrics};

pub(super) const REQUEST_ID: &str = "x-request-id";

/// Holds the destinations of finished log entries.
pub struct Recorder {
    pub metrics: Arc<Metrics>,
    /// Keeps the recent requests of peers that match no client, for the status page.
    pub strangers: Arc<Activity>,
    /// Is true if the access log is turned on.
    pub logs_access: bool,
}

/// Holds the parts of a log entry that the layers fill in.
#[derive(Default)]
pub struct LogFields {
    /// Identifies the client. The field stays `None` if the peer was not matched to a client.
    pub caller: Option<Arc<Caller>>,
    /// Holds the peer's address. If the peer is a trusted reverse proxy, the field holds the
    /// client's address as that proxy reports it.
    pub address: Option<IpAddr>,
    /// Holds the host and port that the log shows in place of the path. The field is set for a
    /// request that names another host, such as a `CONNECT`.
    pub target: Option<String>,
    /// Counts the bytes that pass through a tunnel, in which the proxy relays to another host.
    pub tunnel_bytes: Option<Arc<ByteCounts>>,
    /// Names the route that matched, without the ids of the path.
    pub route: Option<Arc<str>>,
    /// Names the kind of token that the call was sent with.
    pub token: Option<&'static str>,
    /// Says how the token was obtained. The value is `hit` for a cached token, `miss` if the call
    /// waited for a token, and `replayed` if the call was sent again after MASV refused the token.
    pub cache: Option<&'static str>,
    /// Is true once the call has passed the proxy's checks.
    pub is_allowed: bool,
    /// Holds the reply's status. A streamed reply sets the field only when its body ends. If the
    /// field is still `None` when the entry is written, the log says that the client hung up.
    pub status: Option<u16>,
    /// Holds the proxy's own error, if the proxy refused or failed the call.
    pub failure: Option<Failure>,
    /// Is true if `failure` ended a reply that had already begun. The failure's status is then
    /// logged in place of the reply's.
    is_broken_off: bool,
    /// Holds what MASV said, if the client was given an error reply from MASV.
    pub masv_error: Option<Arc<MasvError>>,
    /// Holds the reply's `X-Request-Id`. The field is set only for a failed call whose request
    /// lacked that header.
    pub reply_id: Option<HeaderValue>,
    /// Measures the time until the reply's headers were ready.
    pub elapsed: Option<Duration>,
    /// Is true if the request is not recorded at all, as for a health probe.
    pub is_skipped: bool,
}

impl LogFields {
    fn reason(&self) -> Option<Reason> {
        self.failure.as_ref().map(|failure| failure.reason)
    }

    /// Returns the status that the log shows for the call.
    fn final_status(&self) -> u16 {
        match self.reason() {
            Some(reason) if self.is_broken_off => reason.status().as_u16(),
            _ => self.status.unwrap_or(CLIENT_HUNG_UP),
        }
    }

    /// Returns whether the call was allowed in the end.
    ///
    /// A call can still be refused after `is_allowed` was set. For example, a call may name only a
    /// transfer, whose package becomes known when the token is obtained. The client may turn out to
    /// have no right to that package.
    fn was_allowed(&self) -> bool {
        let was_refused_later = matches!(
            self.reason(),
            Some(Reason::PackageNotOwned | Reason::OutOfScope)
        );
        self.is_allowed && !was_refused_later
    }
}

/// Holds the request's headers that the log may show.
#[derive(Default)]
struct LoggedHeaders {
    request_id: Option<HeaderValue>,
    traceparent: Option<HeaderValue>,
    user_agent: Option<HeaderValue>,
}

impl LoggedHeaders {
    /// Picks out the first value of each logged header. One pass over the headers costs less than
    /// three look-ups.
    fn of(headers: &HeaderMap) -> Self {
        let mut logged = Self::default();
        for (name, value) in headers {
            let field = match name.as_str() {
                REQUEST_ID => &mut logged.request_id,
                "traceparent" => &mut logged.traceparent,
                "user-agent" => &mut logged.user_agent,
                _ => continue,
            };
            if field.is_none() {
                *field = Some(value.clone());
            }
        }
        logged
    }
}

/// Records one request. The entry is written when its last `Arc` is dropped, so an abandoned call
/// is recorded too.
pub struct LogEntry {
    recorder: Arc<Recorder>,
    pub peer: Arc<Peer>,
    pub started: Instant,
    method: Method,
    uri: Uri,
    headers: LoggedHeaders,
    pub fields: Mutex<LogFields>,
}

impl LogEntry {
    pub fn new(recorder: Arc<Recorder>, peer: Arc<Peer>, request: &Request) -> Self {
        Self {
            recorder,
            peer,
            started: Instant::now(),
            method: request.method().clone(),
            uri: request.uri().clone(),
            headers: LoggedHeaders::of(request.headers()),
            fields: Mutex::default(),
        }
    }

    /// Returns the entry from a request's extensions, which is where a router's handlers find it.
    pub fn of(extensions: &Extensions) -> Result<&Arc<Self>, Failure> {
        extensions
            .get()
            .ok_or_else(|| Reason::Internal.because("The request has no log entry. Report this."))
    }

    /// Changes the fields of the entry in `extensions`. Does nothing if there is no entry.
    pub fn update(extensions: &Extensions, change: impl FnOnce(&mut LogFields)) {
        if let Ok(entry) = Self::of(extensions) {
            entry.note(change);
        }
    }

    /// Changes the entry's fields under their lock.
    pub fn note(&self, change: impl FnOnce(&mut LogFields)) {
        change(&mut self.fields.lock());
    }

    /// Returns the address or the Unix user that the request came from, as the logs show it.
    pub fn peer_name(&self) -> String {
        match self.fields.lock().address {
            Some(address) => address.to_string(),
            None => self.peer.to_string(),
        }
    }

    /// Returns the request's path as the client sent it, with nothing redacted.
    pub(super) fn path(&self) -> &str {
        self.uri.path()
    }

    pub(super) fn has_request_id(&self) -> bool {
        self.headers.request_id.is_some()
    }

    /// Returns the log fields that explain a failed call, or `None` if the call has not failed.
    fn failure_fields<'a>(&'a self, fields: &'a LogFields) -> Option<Box<FailureFields<'a>>> {
        let failure = fields.failure.as_ref();
        let forwarded_error = fields.masv_error.as_deref();
        if failure.is_none() && forwarded_error.is_none() {
            return None;
        }
        // If a client certificate matched no client, the log shows the certificate's names, so that
        // the operator can compare them with the settings.
        let cert_names = &self.peer.cert_names;
        let has_unmatched_certificate = fields.caller.is_none() && !cert_names.is_empty();
        // MASV's error either went to the client as it was, or caused the proxy's own failure.
        let masv_error = forwarded_error.or_else(|| failure?.masv_error.as_deref());
        Some(Box::new(FailureFields {
            detail: failure.map(|failure| failure.detail.as_str()),
            masv: masv_error,
            cert_names: has_unmatched_certificate.then(|| cert_names.join(", ")),
            user_agent: self.headers.user_agent.as_ref().and_then(text_of),
        }))
    }

    /// Records that `failure` ended a reply or a tunnel that had already begun. Only the first such
    /// failure is kept.
    pub fn note_broken_off(&self, failure: Failure) {
        let mut fields = self.fields.lock();
        if !fields.is_broken_off {
            fields.failure = Some(failure);
            fields.is_broken_off = true;
        }
    }

    /// Records that the client left without its reply, by clearing the status.
    ///
    /// A client that leaves in the middle of its request's body causes an `InvalidBody` failure.
    /// That failure says more than a hang-up does, so its status 400 stays.
    pub fn note_hang_up(&self) {
        let mut fields = self.fields.lock();
        if fields.reason() != Some(Reason::InvalidBody) {
            fields.status = None;
        }
    }
}

/// Writes the finished entry to the metrics, the access log and the status page.
impl Drop for LogEntry {
    fn drop(&mut self) {
        let mut fields = std::mem::take(self.fields.get_mut());
        if fields.is_skipped {
            return;
        }
        if let Some(failure) = &mut fields.failure {
            // The detail was written for the client, and may quote the client's secrets. Other
            // people read the log and the status page, so two things are removed. `to_string` drops
            // any quote from MASV that only the client may see, and `redacted_detail` drops secrets
            // that came from the URL.
            failure.detail = redacted_detail(failure.to_string(), &self.uri);
        }
        let caller = fields.caller.as_ref();
        let request_id = self
            .headers
            .request_id
            .as_ref()
            .or(fields.reply_id.as_ref());
        let target = match &fields.target {
            Some(target) => target.into(),
            None => redacted_target(&self.uri),
        };
        let exchange = Exchange {
            time: SystemTime::now(),
            client: caller.map(|caller| &caller.client.name),
            account: caller.map(|caller| caller.broker.name()),
            peer: match &fields.address {
                Some(address) => address,
                None => &*self.peer,
            },
            method: shortened(self.method.as_str()),
            target: &target,
            tunnel_bytes: fields.tunnel_bytes.as_ref().map(|bytes| bytes.totals()),
            route: fields.route.as_ref(),
            token: fields.token.unwrap_or("none"),
            cache: fields.cache.unwrap_or("-"),
            is_allowed: fields.was_allowed(),
            reason: fields.reason(),
            status: fields.final_status(),
            elapsed: fields.elapsed.unwrap_or_else(|| self.started.elapsed()),
            request_id: request_id.and_then(text_of),
            traceparent: self.headers.traceparent.as_ref().and_then(text_of),
            cert_expiry: self.peer.cert_expiry,
            failure_fields: self.failure_fields(&fields),
        };
        self.recorder.metrics.record(&exchange);
        if self.recorder.logs_access {
            exchange.log();
        }
        let activity = match caller {
            Some(caller) => &caller.activity,
            None => &self.recorder.strangers,
        };
        activity.record(&exchange, fields.failure.clone());
    }
}

/// Returns a header's value, shortened for the log, or `None` if the value is not UTF-8.
fn text_of(value: &HeaderValue) -> Option<&str> {
    str::from_utf8(value.as_bytes()).ok().map(shortened)
}
