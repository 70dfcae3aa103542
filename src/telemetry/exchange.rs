//! One request, as the access log, the metrics and the status page see it.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use crate::failure::{MasvError, Reason};

/// The access log has a target of its own, so that `log_level` does not affect it.
pub const ACCESS_LOG: &str = "access";

/// What a tunnel has carried. Up is away from the client.
#[derive(Default)]
pub struct ByteCounts {
    pub up: AtomicU64,
    pub down: AtomicU64,
}

impl ByteCounts {
    pub fn totals(&self) -> (u64, u64) {
        (self.up.load(Relaxed), self.down.load(Relaxed))
    }
}

pub struct Exchange<'a> {
    pub time: SystemTime,
    /// Client and account. `None` for a caller that is no client.
    pub client: Option<(&'a Arc<str>, &'a str)>,
    pub peer: &'a dyn Display,
    pub method: &'a str,
    /// Path and query, with secrets redacted.
    pub target: &'a str,
    pub route: Option<&'a Arc<str>>,
    pub token: &'static str,
    pub cache: &'static str,
    pub is_allowed: bool,
    pub reason: Option<Reason>,
    pub status: u16,
    pub elapsed: Duration,
    /// Up and down, for a tunnel.
    pub bytes: Option<(u64, u64)>,
    pub request_id: Option<&'a str>,
    pub traceparent: Option<&'a str>,
    /// When the caller's certificate expires.
    pub cert_expiry: Option<SystemTime>,
    pub trouble: Option<Box<Trouble<'a>>>,
}

/// What the line of a failed call has beside the usual fields.
pub struct Trouble<'a> {
    pub detail: Option<&'a str>,
    pub masv: Option<&'a MasvError>,
    /// The names in the certificate of a caller that matches no client.
    pub cert_names: Option<String>,
    pub user_agent: Option<&'a str>,
}

impl Exchange<'_> {
    /// A caller's own text is logged as a quoted string, so that it cannot end its value or the line.
    pub fn log(&self) {
        let (client, account) = self
            .client
            .map_or(("-", "-"), |(client, account)| (client, account));
        // Fields that are empty still cost time, so a successful call's line does not have them.
        macro_rules! log_with {
            ($($more:tt)*) => {
                tracing::info!(
                    target: ACCESS_LOG,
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
                    bytes_up = self.bytes.map(|(up, _)| up),
                    bytes_down = self.bytes.map(|(_, down)| down),
                    $($more)*
                    request_id = self.request_id,
                    traceparent = self.traceparent,
                    "request"
                )
            };
        }
        match &self.trouble {
            None => log_with!(),
            Some(trouble) => log_with!(
                user_agent = trouble.user_agent,
                cert_names = trouble.cert_names,
                masv_code = trouble.masv.and_then(|masv| masv.code.as_ref()),
                masv_type = trouble.masv.and_then(|masv| masv.kind.as_ref()),
                masv_message = trouble.masv.and_then(|masv| masv.message.as_ref()),
                detail = trouble.detail,
            ),
        }
    }
}
