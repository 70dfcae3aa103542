//! One request's entry in the access log, the metrics and the status page. The layers fill it in.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use axum::extract::Request;
use http::{Extensions, HeaderMap, HeaderValue, Method, Uri};
use parking_lot::Mutex;

use super::caller::Caller;
use super::log_text::{detail, shortened, target};
use super::peer::Peer;
use crate::failure::{Failure, MasvError, Reason};
use crate::telemetry::{Activity, ByteCounts, Exchange, Metrics, Trouble};

/// The status of a call whose client hung up, as in nginx's log.
const CLIENT_HUNG_UP: u16 = 499;
pub(super) const REQUEST_ID: &str = "x-request-id";

/// Where entries go.
pub struct Recorder {
    pub metrics: Arc<Metrics>,
    /// For callers who are no client.
    pub strangers: Arc<Activity>,
    pub logs_access: bool,
}

#[derive(Default)]
pub struct Fields {
    pub caller: Option<Arc<Caller>>,
    /// The peer's address, or the one that a trusted proxy reports.
    pub address: Option<IpAddr>,
    /// In place of the path, for a request to another host.
    pub target: Option<String>,
    pub bytes: Option<Arc<ByteCounts>>,
    pub route: Option<Arc<str>>,
    pub token: Option<&'static str>,
    pub cache: Option<&'static str>,
    pub is_allowed: bool,
    /// `None` unless the client got the whole reply, or an error.
    pub status: Option<u16>,
    pub failure: Option<Failure>,
    /// Whether `failure` ended a reply that had begun. The failure's status then counts in place of the reply's.
    is_broken_off: bool,
    /// What MASV has said, if its reply has an error status and went to the client.
    pub masv_error: Option<Arc<MasvError>>,
    /// The id in the reply to a failed call that came with none.
    pub reply_id: Option<HeaderValue>,
    /// Until the reply's headers were ready.
    pub elapsed: Option<Duration>,
    pub is_skipped: bool,
}

/// The request's headers that its line may show.
#[derive(Default)]
struct LoggedHeaders {
    request_id: Option<HeaderValue>,
    traceparent: Option<HeaderValue>,
    user_agent: Option<HeaderValue>,
}

impl LoggedHeaders {
    /// One pass costs less than three look-ups.
    fn of(headers: &HeaderMap) -> Self {
        let mut logged = Self::default();
        for (name, value) in headers {
            let field = match name.as_str() {
                REQUEST_ID => &mut logged.request_id,
                "traceparent" => &mut logged.traceparent,
                "user-agent" => &mut logged.user_agent,
                _ => continue,
            };
            field.get_or_insert_with(|| value.clone());
        }
        logged
    }
}

/// It is written when the last `Arc` of it is dropped, so a call that is abandoned is on record too.
pub struct LogEntry {
    recorder: Arc<Recorder>,
    pub peer: Arc<Peer>,
    pub started: Instant,
    method: Method,
    uri: Uri,
    headers: LoggedHeaders,
    pub fields: Mutex<Fields>,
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

    /// For the handlers of a router, which get the entry as an extension.
    pub fn of(extensions: &Extensions) -> Result<&Arc<Self>, Failure> {
        extensions
            .get()
            .ok_or_else(|| Reason::Internal.because("The request has no log entry. Report this."))
    }

    pub fn update(extensions: &Extensions, change: impl FnOnce(&mut Fields)) {
        let _ = Self::of(extensions).map(|entry| entry.note(change));
    }

    pub fn note(&self, change: impl FnOnce(&mut Fields)) {
        change(&mut self.fields.lock());
    }

    /// Returns the caller's address or Unix user, as the logs show it.
    pub fn peer_name(&self) -> String {
        match self.fields.lock().address {
            Some(address) => address.to_string(),
            None => self.peer.to_string(),
        }
    }

    pub(super) fn path(&self) -> &str {
        self.uri.path()
    }

    pub(super) fn has_request_id(&self) -> bool {
        self.headers.request_id.is_some()
    }

    /// Returns what explains a failed call, or `None` for any other.
    fn trouble<'a>(
        &'a self,
        failure: Option<&'a Failure>,
        masv: Option<&'a MasvError>,
        is_client: bool,
    ) -> Option<Box<Trouble<'a>>> {
        if failure.is_none() && masv.is_none() {
            return None;
        }
        let names = &self.peer.cert_names;
        Some(Box::new(Trouble {
            detail: failure.map(|failure| failure.detail.as_str()),
            masv: masv.or_else(|| failure?.masv.as_deref()),
            cert_names: (!is_client && !names.is_empty()).then(|| names.join(", ")),
            user_agent: self.headers.user_agent.as_ref().and_then(text_of),
        }))
    }

    /// For a reply or a tunnel that `failure` has ended after it began. The first cause is kept.
    pub fn note_broken_off(&self, failure: Failure) {
        let mut fields = self.fields.lock();
        if !fields.is_broken_off {
            fields.failure = Some(failure);
            fields.is_broken_off = true;
        }
    }

    /// The client has gone without its reply. A request whose body it has cut off keeps its 400.
    pub fn note_hang_up(&self) {
        let mut fields = self.fields.lock();
        let reason = fields.failure.as_ref().map(|failure| failure.reason);
        if reason != Some(Reason::InvalidBody) {
            fields.status = None;
        }
    }
}

impl Drop for LogEntry {
    fn drop(&mut self) {
        let mut fields = std::mem::take(self.fields.get_mut());
        if fields.is_skipped {
            return;
        }
        let reason = fields.failure.as_ref().map(|failure| failure.reason);
        if let Some(failure) = &mut fields.failure {
            // The status page shows it to others too.
            failure.detail = detail(failure.to_string(), &self.uri);
        }
        let request_id = self
            .headers
            .request_id
            .as_ref()
            .or(fields.reply_id.as_ref());
        let exchange = Exchange {
            time: SystemTime::now(),
            client: fields
                .caller
                .as_ref()
                .map(|caller| (&caller.client.name, caller.broker.name())),
            peer: fields
                .address
                .as_ref()
                .map_or(&*self.peer, |address| address),
            method: shortened(self.method.as_str()),
            target: &fields.target.map_or_else(|| target(&self.uri), Into::into),
            bytes: fields.bytes.map(|bytes| bytes.totals()),
            route: fields.route.as_ref(),
            token: fields.token.unwrap_or("none"),
            cache: fields.cache.unwrap_or("-"),
            is_allowed: fields.is_allowed
                && !matches!(reason, Some(Reason::PackageNotOwned | Reason::OutOfScope)),
            reason,
            status: match reason {
                Some(reason) if fields.is_broken_off => reason.status().as_u16(),
                _ => fields.status.unwrap_or(CLIENT_HUNG_UP),
            },
            elapsed: fields.elapsed.unwrap_or_else(|| self.started.elapsed()),
            request_id: request_id.and_then(text_of),
            traceparent: self.headers.traceparent.as_ref().and_then(text_of),
            cert_expiry: self.peer.cert_expiry,
            trouble: self.trouble(
                fields.failure.as_ref(),
                fields.masv_error.as_deref(),
                fields.caller.is_some(),
            ),
        };
        self.recorder.metrics.record(&exchange);
        if self.recorder.logs_access {
            exchange.log();
        }
        let activity = fields
            .caller
            .as_ref()
            .map_or(&self.recorder.strangers, |caller| &caller.activity);
        activity.record(&exchange, fields.failure.clone());
    }
}

fn text_of(value: &HeaderValue) -> Option<&str> {
    Some(shortened(str::from_utf8(value.as_bytes()).ok()?))
}
