//! One request's entry in the access log, the metrics and the status page. The layers fill it in.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use axum::extract::Request;
use http::{Extensions, HeaderName, HeaderValue, Method, Uri};
use parking_lot::Mutex;

use super::caller::Caller;
use super::log_text::{shortened, target};
use super::peer::Peer;
use crate::failure::{Failure, Reason};
use crate::telemetry::{Activity, ByteCounts, Exchange, Metrics};

/// The status of a call whose client hung up, as in nginx's log.
const CLIENT_HUNG_UP: u16 = 499;
static TRACE_HEADERS: [HeaderName; 2] = [
    HeaderName::from_static("x-request-id"),
    HeaderName::from_static("traceparent"),
];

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
    /// Whether `failure` ended a reply that had begun.
    pub is_broken_off: bool,
    /// Until the reply's headers were ready.
    pub elapsed: Option<Duration>,
    pub is_skipped: bool,
}

/// It is written when the last `Arc` of it is dropped, so a call that is abandoned is on record too.
pub struct LogEntry {
    recorder: Arc<Recorder>,
    pub peer: Arc<Peer>,
    pub started: Instant,
    method: Method,
    uri: Uri,
    trace: [Option<HeaderValue>; 2],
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
            trace: TRACE_HEADERS
                .each_ref()
                .map(|name| request.headers().get(name).cloned()),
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

    /// The client has gone without its reply. A request that it cut off, and a reply that MASV cut off, keep their status.
    pub fn note_hang_up(&self) {
        let mut fields = self.fields.lock();
        let reason = fields.failure.as_ref().map(|failure| failure.reason);
        if reason != Some(Reason::InvalidBody) && !fields.is_broken_off {
            fields.status = None;
        }
    }
}

impl Drop for LogEntry {
    fn drop(&mut self) {
        let fields = std::mem::take(self.fields.get_mut());
        if fields.is_skipped {
            return;
        }
        let reason = fields.failure.as_ref().map(|failure| failure.reason);
        let [request_id, traceparent] = self
            .trace
            .each_ref()
            .map(|value| Some(shortened(value.as_ref()?.to_str().ok()?)));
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
            status: fields.status.unwrap_or(CLIENT_HUNG_UP),
            elapsed: fields.elapsed.unwrap_or_else(|| self.started.elapsed()),
            request_id,
            traceparent,
        };
        self.recorder.metrics.record(&exchange);
        if self.recorder.logs_access {
            exchange.log();
        }
        let activity = fields
            .caller
            .as_ref()
            .map_or(&self.recorder.strangers, |caller| &caller.activity);
        activity.record(&exchange, fields.failure);
    }
}
