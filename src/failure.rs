//! Defines the proxy's own errors. Each error has a stable reason for programs, and a detail that
//! tells people what to do.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use axum::response::{IntoResponse, Response};
use http::header::{
    ALLOW, CACHE_CONTROL, CONNECTION, CONTENT_TYPE, RETRY_AFTER, X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderValue, StatusCode};
use serde_json::json;

/// Lists the methods that the proxy passes to MASV, as the value of an `Allow` header.
pub const FORWARDED_METHODS: HeaderValue =
    HeaderValue::from_static("GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS");

/// Defines [`Reason`] from a table. Each row has the variant, its name, its HTTP status and its RFC
/// 9209 error type.
macro_rules! reasons {
    ($($variant:ident $name:literal $status:literal $proxy_error:literal,)*) => {
        /// Says why the proxy refused or failed a call. `docs/errors.md` explains each reason.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Reason { $($variant,)* }

        impl Reason {
            #[cfg(test)]
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// Returns the name that replies, logs and metrics use for this reason.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            pub fn status(self) -> StatusCode {
                let code = match self { $(Self::$variant => $status,)* };
                StatusCode::from_u16(code).expect("the table holds valid status codes")
            }

            /// Returns the error type of RFC 9209, for the `Proxy-Status` header.
            pub fn proxy_error(self) -> &'static str {
                match self { $(Self::$variant => $proxy_error,)* }
            }
        }
    };
}

reasons! {
    ClientNotAllowed "client_not_allowed" 403 "http_request_denied",
    HostNotAllowed "host_not_allowed" 403 "http_request_denied",
    OriginNotAllowed "origin_not_allowed" 403 "http_request_denied",
    RoleForbids "role_forbids" 403 "http_request_denied",
    DeniedByPattern "denied_by_pattern" 403 "http_request_denied",
    OutOfScope "out_of_scope" 403 "http_request_denied",
    PackageNotOwned "package_not_owned" 403 "http_request_denied",
    LinkCreationOff "link_creation_off" 403 "http_request_denied",
    RateLimited "rate_limited" 429 "http_request_error",
    QuotaExceeded "quota_exceeded" 429 "http_request_error",
    MethodNotAllowed "method_not_allowed" 405 "http_request_error",
    InvalidPath "invalid_path" 400 "http_request_error",
    InvalidHost "invalid_host" 400 "http_request_error",
    UnknownPath "unknown_path" 404 "http_request_error",
    HeadersTooLarge "headers_too_large" 431 "http_request_error",
    RequestTimeout "request_timeout" 408 "http_request_error",
    InvalidBody "invalid_body" 400 "http_request_error",
    TooManyConnections "too_many_connections" 503 "connection_limit_reached",
    PackageNotFound "package_not_found" 404 "proxy_internal_response",
    TransferNotFound "transfer_not_found" 404 "proxy_internal_response",
    CredentialRejected "credential_rejected" 502 "proxy_configuration_error",
    PasswordRequired "password_required" 502 "proxy_configuration_error",
    LinkRefused "link_refused" 403 "proxy_internal_response",
    LinkLimit "link_limit" 503 "proxy_internal_response",
    TokenNotRenewable "token_not_renewable" 502 "proxy_internal_response",
    LookupsBusy "lookups_busy" 503 "proxy_internal_response",
    UpstreamRateLimited "upstream_rate_limited" 503 "destination_unavailable",
    UpstreamUnreachable "upstream_unreachable" 502 "destination_unavailable",
    UpstreamTls "upstream_tls" 502 "tls_protocol_error",
    UpstreamInterrupted "upstream_interrupted" 502 "connection_terminated",
    UpstreamTimeout "upstream_timeout" 504 "http_response_timeout",
    UpstreamError "upstream_error" 502 "proxy_internal_response",
    ReplyNotConcealable "reply_not_concealable" 502 "proxy_internal_response",
    InvalidQuery "invalid_query" 400 "http_request_error",
    InvalidHeader "invalid_header" 400 "http_request_error",
    DigestMismatch "digest_mismatch" 400 "http_request_error",
    IdempotencyKeyReused "idempotency_key_reused" 422 "http_request_error",
    UploadSuperseded "upload_superseded" 409 "proxy_internal_response",
    SendAgain "send_again" 503 "proxy_internal_response",
    TooManyTransfers "too_many_transfers" 503 "connection_limit_reached",
    InvalidTar "invalid_tar" 400 "http_request_error",
    NotFound "not_found" 404 "proxy_internal_response",
    FileExists "file_exists" 409 "proxy_internal_response",
    FileInfected "file_infected" 403 "proxy_internal_response",
    FileUnfinished "file_unfinished" 403 "proxy_internal_response",
    FileTooLarge "file_too_large" 413 "http_request_error",
    ListTooLarge "list_too_large" 502 "proxy_internal_response",
    ListsBusy "lists_busy" 503 "proxy_internal_response",
    RangeNotSatisfiable "range_not_satisfiable" 416 "http_request_error",
    UpstreamDenied "upstream_denied" 403 "proxy_internal_response",
    UpstreamRefused "upstream_refused" 400 "proxy_internal_response",
    StorageError "storage_error" 502 "proxy_internal_response",
    TempFileFailed "temp_file_failed" 507 "proxy_internal_error",
    InvalidTarget "invalid_target" 400 "http_request_error",
    MisdirectedRequest "misdirected_request" 421 "http_request_error",
    TunnelNotAllowed "tunnel_not_allowed" 403 "http_request_denied",
    TunnelFailed "tunnel_failed" 502 "destination_unavailable",
    ProxyLoop "proxy_loop" 502 "proxy_loop_detected",
    StoreUnavailable "store_unavailable" 503 "proxy_internal_error",
    NotReady "not_ready" 503 "proxy_internal_response",
    Internal "internal_error" 500 "proxy_internal_error",
}

impl Reason {
    /// Builds a failure with this reason. `detail` tells a person what happened and what to do.
    pub fn because(self, detail: impl Into<String>) -> Failure {
        Failure {
            reason: self,
            detail: detail.into(),
            retry_after: None,
            masv: None,
        }
    }
}

/// Holds what MASV said in a reply with an error status.
#[derive(Clone, Default)]
pub struct MasvError {
    pub code: Option<String>,
    pub kind: Option<String>,
    /// The message is `None` if the call may have carried a client's secret, because MASV could
    /// quote that secret.
    pub message: Option<String>,
    /// Holds the part of a failure's `detail` that quotes a message with a possible secret. Only
    /// the client that made the call may see this part.
    pub private_quote: Option<String>,
}

/// Describes an error that the proxy itself answers with.
///
/// The client gets `detail`, and logs get the `Display` text, which leaves out any private quote.
/// Neither text holds a secret of the proxy's.
#[derive(Clone, thiserror::Error)]
#[error("{}", self.public_detail())]
pub struct Failure {
    pub reason: Reason,
    pub detail: String,
    /// Tells the client how long to wait, in the `Retry-After` header.
    pub retry_after: Option<Duration>,
    /// Holds the error from MASV that caused this failure.
    pub masv: Option<Arc<MasvError>>,
}

impl std::fmt::Debug for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}: {self}", self.reason.name())
    }
}

impl Failure {
    /// Records the error from MASV that caused this failure.
    pub fn caused_by(self, masv: Option<Arc<MasvError>>) -> Self {
        Self { masv, ..self }
    }

    /// Returns `detail` without the part that only the client may see.
    fn public_detail(&self) -> String {
        let private_quote = self
            .masv
            .as_ref()
            .and_then(|masv| masv.private_quote.as_ref());
        match private_quote {
            Some(quote) => self.detail.replace(quote, ""),
            None => self.detail.clone(),
        }
    }

    /// Adds a sentence to the detail.
    pub fn with_note(self, sentence: impl std::fmt::Display) -> Self {
        Self {
            detail: format!("{} {sentence}", self.detail),
            ..self
        }
    }

    pub fn retry_after(self, wait: Duration) -> Self {
        Self {
            retry_after: Some(wait),
            ..self
        }
    }

    /// Returns the failure that ended a reply's body. An error that wraps no `Failure` counts as an
    /// interruption by the upstream.
    pub fn of_body(error: &axum::Error) -> Self {
        let failure = causes(error)
            .find_map(|cause| cause.downcast_ref::<Self>())
            .cloned();
        failure.unwrap_or_else(|| {
            Reason::UpstreamInterrupted.because(format!("The reply was cut off ({error})."))
        })
    }

    /// Returns whether a package or a transfer was not found. A missing file does not count.
    pub fn is_not_found(&self) -> bool {
        matches!(
            self.reason,
            Reason::PackageNotFound | Reason::TransferNotFound
        )
    }
}

/// Turns a failure into a reply, with an RFC 9457 body and an RFC 9209 `Proxy-Status` header. The
/// reply carries the failure as an extension, for the access log.
impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let reason = self.reason;
        let status = self.reason.status();
        let problem = json!({
            "type": "about:blank",
            "title": status.canonical_reason(),
            "status": status.as_u16(),
            "reason": reason.name(),
            "detail": self.detail,
        });
        let proxy_status = format!(
            "masv-proxy; error={}; details=\"{}\"",
            reason.proxy_error(),
            reason.name()
        );
        let headers = [
            (CONTENT_TYPE, "application/problem+json"),
            (CACHE_CONTROL, "no-store"),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        ];
        let mut response = (
            status,
            headers,
            [("proxy-status", proxy_status)],
            format!("{problem}\n"),
        )
            .into_response();
        let headers = response.headers_mut();
        if let Some(wait) = self.retry_after {
            let seconds = wait.as_secs_f64().ceil().max(1.0) as u64;
            headers.insert(RETRY_AFTER, seconds.into());
        }
        if reason == Reason::MethodNotAllowed {
            headers.insert(ALLOW, FORWARDED_METHODS);
        }
        if reason == Reason::TooManyConnections {
            headers.insert(CONNECTION, HeaderValue::from_static("close"));
        }
        response.extensions_mut().insert(self);
        response
    }
}

/// Returns an error and its causes, starting with the outermost error.
pub fn causes<'a>(
    error: &'a (dyn Error + 'static),
) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |&error| {
        match error.downcast_ref::<std::io::Error>() {
            // The `source` of an I/O error would skip the error that the I/O error wraps.
            Some(io) => io.get_ref().map(|inner| inner as _),
            None => error.source(),
        }
    })
}

/// Formats an error and its causes on one line, because the outermost error alone rarely says what
/// went wrong.
pub fn with_causes(error: &(dyn Error + 'static)) -> String {
    let mut parts: Vec<String> = causes(error).map(ToString::to_string).collect();
    parts.dedup();
    parts.join(": ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_lists_exactly_these_reasons() {
        let documented: Vec<_> = include_str!("../docs/errors.md")
            .lines()
            .filter_map(|line| line.strip_prefix("| `"))
            .map(|row| row.split('|').take(2).collect::<String>())
            .collect();
        let defined: Vec<_> = Reason::ALL
            .iter()
            .map(|reason| format!("{}`  {} ", reason.name(), reason.status().as_u16()))
            .collect();
        assert_eq!(documented, defined);
    }
}
