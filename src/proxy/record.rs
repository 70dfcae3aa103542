//! One request's entry in the access log, the metrics and the status page.

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use http::{HeaderName, HeaderValue, Method, Request, Response, Uri};

use super::caller::Identity;
use super::{Body, Caller, Gateway, Peer, problem, redact};
use crate::failure::{Failure, Reason};
use crate::telemetry::{Exchange, write_access_line};

const TRACE_HEADERS: [HeaderName; 2] =
    [HeaderName::from_static("x-request-id"), HeaderName::from_static("traceparent")];
/// As in nginx's log.
const CLIENT_HUNG_UP: u16 = 499;

/// Written when it is dropped, so that a request whose client hangs up is on record too.
pub(super) struct Record<'a> {
    gateway: &'a Gateway,
    peer: &'a Peer,
    started: Instant,
    method: Method,
    uri: Uri,
    trace: [Option<HeaderValue>; 2],
    caller: Option<&'a Caller>,
    forwarded_for: Option<IpAddr>,
    failure: Option<Failure>,
    pub template: Option<Arc<str>>,
    pub token: &'static str,
    pub cache: &'static str,
    pub allowed: bool,
    pub status: u16,
}

impl<'a> Record<'a> {
    pub fn new<B>(gateway: &'a Gateway, request: &Request<B>, peer: &'a Peer) -> Self {
        Self {
            gateway,
            peer,
            started: Instant::now(),
            method: request.method().clone(),
            uri: request.uri().clone(),
            trace: if gateway.logs_access {
                TRACE_HEADERS.map(|name| request.headers().get(name).cloned())
            } else {
                [None, None]
            },
            caller: None,
            forwarded_for: None,
            failure: None,
            template: None,
            token: "none",
            cache: "-",
            allowed: false,
            status: CLIENT_HUNG_UP,
        }
    }

    pub fn identify(&mut self, identity: Identity<'a>) -> Result<&'a Caller, Failure> {
        self.forwarded_for = identity.forwarded_for;
        identity.caller.inspect(|caller| self.caller = Some(caller))
    }

    pub fn fail(&mut self, failure: Failure) -> Response<Body> {
        let response = problem(&failure);
        self.status = response.status().as_u16();
        self.allowed &= failure.reason != Reason::PackageNotOwned;
        self.failure = Some(failure);
        response
    }
}

impl Drop for Record<'_> {
    fn drop(&mut self) {
        let parts = &self.gateway.parts;
        let peer = self.forwarded_for.map_or(Cow::from(self.peer.label()), |address| address.to_string().into());
        let [request_id, traceparent] =
            self.trace.each_ref().map(|value| Some(redact::shortened(value.as_ref()?.to_str().ok()?)));
        let exchange = Exchange {
            time: SystemTime::now(),
            client: self.caller.map(|caller| (&caller.client.name, caller.broker.name())),
            peer: &peer,
            method: redact::shortened(self.method.as_str()),
            target: &redact::target(&self.uri),
            template: self.template.as_ref(),
            token: self.token,
            cache: self.cache,
            allowed: self.allowed,
            reason: self.failure.as_ref().map(|failure| failure.reason),
            status: self.status,
            elapsed: self.started.elapsed(),
            request_id,
            traceparent,
        };
        parts.metrics.record(&exchange, self.caller.map_or(&self.gateway.strangers_series, |caller| &caller.series));
        if self.gateway.logs_access {
            write_access_line(parts.log_format, &exchange);
        }
        self.caller.map_or(&parts.strangers, |caller| &caller.activity).record(&exchange, self.failure.take());
    }
}
