//! Describes one finished request for the access log, the metrics and the status page.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use crate::failure::{MasvError, Reason};

/// Names the `tracing` target of the access log. With a separate target, `log_level` does not
/// affect the access log.
pub const ACCESS_LOG: &str = "access";

/// A call whose client hung up is recorded with this status, as in nginx's log.
pub const CLIENT_HUNG_UP: u16 = 499;

/// Counts the bytes that a tunnel has carried. A client opens a tunnel with `CONNECT`, and the
/// proxy then passes bytes through without reading them.
#[derive(Default)]
pub struct ByteCounts {
    /// Counts the bytes that the client has sent.
    pub up: AtomicU64,
    /// Counts the bytes that were sent to the client.
    pub down: AtomicU64,
}

impl ByteCounts {
    pub fn totals(&self) -> ByteTotals {
        ByteTotals {
            up: self.up.load(Relaxed),
            down: self.down.load(Relaxed),
        }
    }
}

/// Holds the values of [`ByteCounts`] at one moment.
#[derive(Clone, Copy, PartialEq)]
pub struct ByteTotals {
    pub up: u64,
    pub down: u64,
}

/// Describes one request and how it was answered.
pub struct Exchange<'a> {
    pub time: SystemTime,
    /// Names the client, and is `None` if the peer matches no client.
    pub client: Option<&'a Arc<str>>,
    /// Names the client's account.
    pub account: Option<&'a str>,
    pub peer: &'a dyn Display,
    pub method: &'a str,
    /// Holds the path and the query, with secrets redacted.
    pub target: &'a str,
    /// Holds the path template of the route that the request has matched. A tunnel has the word
    /// `tunnel` here.
    pub route: Option<&'a Arc<str>>,
    /// Names the kind of credential that the proxy has added, such as `api-key`, `read` or `none`.
    pub token: &'static str,
    /// Says whether that credential was cached (`hit`), had to be fetched (`miss`), or was refused
    /// and replaced (`replayed`). The value is `-` if no credential was sent.
    pub cache: &'static str,
    /// Is true if the client was allowed to make the call. An allowed call can still fail.
    pub is_allowed: bool,
    /// Holds the reason if the proxy has answered with an error of its own.
    pub reason: Option<Reason>,
    pub status: u16,
    /// Holds the time until the head of the reply was ready.
    pub elapsed: Duration,
    /// Holds the bytes that a tunnel has carried, and is `None` for other requests.
    pub tunnel_bytes: Option<ByteTotals>,
    /// Holds the `X-Request-Id` of the request, or else the `X-Request-Id` of the reply.
    pub request_id: Option<&'a str>,
    /// Holds the request's `traceparent` header, which ties the call to a distributed trace.
    pub traceparent: Option<&'a str>,
    /// Says when the peer's certificate expires.
    pub cert_expiry: Option<SystemTime>,
    /// Holds further fields if the call has failed.
    pub failure_fields: Option<Box<FailureFields<'a>>>,
}

/// Holds the fields that only the log line of a failed call has.
pub struct FailureFields<'a> {
    /// Holds the proxy's explanation of its own error.
    pub detail: Option<&'a str>,
    /// Holds what MASV has said in its error reply.
    pub masv: Option<&'a MasvError>,
    /// Lists the names in the certificate of a peer that matches no client.
    pub cert_names: Option<String>,
    pub user_agent: Option<&'a str>,
}

impl Exchange<'_> {
    /// Writes the request's line to the access log.
    ///
    /// `tracing` quotes a text field unless the field is marked with `%`. Free text that the peer
    /// controls has no `%`, because without quotes it could end its field or the line early.
    pub fn log(&self) {
        let client: &str = self.client.map_or("-", |name| name);
        let account = self.account.unwrap_or("-");
        // `tracing` spends time even on a field whose value is `None`. So the line of a successful
        // call leaves out the fields of a failed call, and this macro holds what both lines share.
        macro_rules! log_with {
            ($($extra_fields:tt)*) => {
                tracing::info!(
                    target: ACCESS_LOG,
                    // The line belongs to no span.
                    parent: None,
                    %client,
                    %account,
                    peer = %self.peer,
                    method = %self.method,
                    path = self.target,
                    token = %self.token,
                    cache = %self.cache,
                    decision = %if self.is_allowed { "allowed" } else { "refused" },
                    reason = self.reason.map(|reason| display(reason.name())),
                    status = self.status,
                    ms = self.elapsed.as_micros() as f64 / 1000.0,
                    bytes_up = self.tunnel_bytes.map(|bytes| bytes.up),
                    bytes_down = self.tunnel_bytes.map(|bytes| bytes.down),
                    $($extra_fields)*
                    request_id = self.request_id,
                    traceparent = self.traceparent,
                    "request"
                )
            };
        }
        match &self.failure_fields {
            None => log_with!(),
            Some(failure) => log_with!(
                user_agent = failure.user_agent,
                cert_names = failure.cert_names,
                masv_code = failure.masv.and_then(|masv| masv.code.as_ref()),
                masv_type = failure.masv.and_then(|masv| masv.kind.as_ref()),
                masv_message = failure.masv.and_then(|masv| masv.message.as_ref()),
                detail = failure.detail,
            ),
        }
    }
}
