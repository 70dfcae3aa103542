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

/// Defines [`Reason`] from a table. Each row has a doc comment, the variant, its name, its HTTP
/// status and its error type for the `Proxy-Status` header (RFC 9209).
macro_rules! reasons {
    ($($(#[$doc:meta])* $variant:ident $name:literal $status:literal $proxy_error:literal,)*) => {
        /// Says why the proxy refused or failed a call. Users find the same list in
        /// `docs/errors.md`.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Reason { $($(#[$doc])* $variant,)* }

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
    /// The peer matches no client. Under `masv-proxy run`, another user of the machine is refused
    /// for this reason too.
    ClientNotAllowed "client_not_allowed" 403 "http_request_denied",
    /// `Host` is not `localhost`, an IP address or a name in `allowed_hosts`.
    HostNotAllowed "host_not_allowed" 403 "http_request_denied",
    /// The request came from a web page that is not in `allowed_origins`.
    OriginNotAllowed "origin_not_allowed" 403 "http_request_denied",
    /// None of the client's roles covers the call.
    RoleForbids "role_forbids" 403 "http_request_denied",
    /// The call matches a pattern in the client's `deny` list.
    DeniedByPattern "denied_by_pattern" 403 "http_request_denied",
    /// A confined client's call is outside its scope, or cannot be checked against that scope.
    OutOfScope "out_of_scope" 403 "http_request_denied",
    /// A call under the role `upload` names a package that the client did not create.
    PackageNotOwned "package_not_owned" 403 "http_request_denied",
    /// The download needs a link, and `broker.create_links` forbids the proxy to create links.
    LinkCreationOff "link_creation_off" 403 "http_request_denied",
    /// The client is over its `rate_limit`.
    RateLimited "rate_limited" 429 "http_request_error",
    /// The download would exceed the client's `download_quota`.
    QuotaExceeded "quota_exceeded" 429 "http_request_error",
    /// The path does not take the method, or the request has a `_method` field.
    MethodNotAllowed "method_not_allowed" 405 "http_request_error",
    /// Servers could read the path in several ways, or a file's path is unsafe.
    InvalidPath "invalid_path" 400 "http_request_error",
    /// An HTTP/1.1 request has no `Host` header, or has two.
    InvalidHost "invalid_host" 400 "http_request_error",
    /// The path is neither a path of MASV's API nor one of the proxy's own endpoints.
    UnknownPath "unknown_path" 404 "http_request_error",
    /// The URL and the headers together are over the size limit.
    HeadersTooLarge "headers_too_large" 431 "http_request_error",
    /// The request's body stopped arriving for `timeouts.stall`.
    RequestTimeout "request_timeout" 408 "http_request_error",
    /// The request's body ended early or has an unsupported form, or the client hung up before its
    /// upload was delivered.
    InvalidBody "invalid_body" 400 "http_request_error",
    /// The proxy already has `max_connections` connections open.
    TooManyConnections "too_many_connections" 503 "connection_limit_reached",
    /// None of the account's teams has the package.
    PackageNotFound "package_not_found" 404 "proxy_internal_response",
    /// The cloud transfer is in none of the packages that the broker searched.
    TransferNotFound "transfer_not_found" 404 "proxy_internal_response",
    /// MASV refuses the account's API key or password.
    CredentialRejected "credential_rejected" 502 "proxy_configuration_error",
    /// The route takes no API key, and the settings give the account no login.
    PasswordRequired "password_required" 502 "proxy_configuration_error",
    /// A link that the client opened earlier has since expired, or been locked or disabled.
    LinkRefused "link_refused" 403 "proxy_internal_response",
    /// The proxy has reached its limit on creating download links for this package, because those
    /// links keep failing.
    LinkLimit "link_limit" 503 "proxy_internal_response",
    /// A token that MASV gives only once has stopped working, or was lost with the proxy's state.
    TokenNotRenewable "token_not_renewable" 502 "proxy_internal_response",
    /// The client has asked for many ids that do not exist, or has too many look-ups waiting.
    LookupsBusy "lookups_busy" 503 "proxy_internal_response",
    /// MASV keeps answering 429 to a call that the proxy makes itself.
    UpstreamRateLimited "upstream_rate_limited" 503 "destination_unavailable",
    /// The proxy cannot connect to MASV.
    UpstreamUnreachable "upstream_unreachable" 502 "destination_unavailable",
    /// The proxy does not trust MASV's certificate.
    UpstreamTls "upstream_tls" 502 "tls_protocol_error",
    /// The connection to MASV ended before the reply was whole. The call may have taken effect.
    UpstreamInterrupted "upstream_interrupted" 502 "connection_terminated",
    /// MASV took too long to answer. The call may have taken effect.
    UpstreamTimeout "upstream_timeout" 504 "http_response_timeout",
    /// MASV gave an unexpected answer to a call that the proxy made itself.
    UpstreamError "upstream_error" 502 "proxy_internal_response",
    /// The proxy cannot be sure to find every token in the reply, so it withholds the reply.
    ReplyNotConcealable "reply_not_concealable" 502 "proxy_internal_response",
    /// A request to a file endpoint has a wrong query field or password, or lacks a field.
    InvalidQuery "invalid_query" 400 "http_request_error",
    /// An upload's `Idempotency-Key`, digest or `Last-Modified` cannot be read.
    InvalidHeader "invalid_header" 400 "http_request_error",
    /// An upload's body does not match the digest in its header.
    DigestMismatch "digest_mismatch" 400 "http_request_error",
    /// The `Idempotency-Key` was used before with other files, another path or another query.
    IdempotencyKeyReused "idempotency_key_reused" 422 "http_request_error",
    /// A newer request with the same `Idempotency-Key` has taken over the delivery.
    UploadSuperseded "upload_superseded" 409 "proxy_internal_response",
    /// The delivery cannot be deleted, because its files have been handed over.
    AlreadyDelivered "already_delivered" 409 "proxy_internal_response",
    /// The delivery cannot be deleted, because MASV may have been asked to finalize its package.
    MaybeDelivered "maybe_delivered" 409 "proxy_internal_response",
    /// The client must repeat its upload. Either the proxy skipped bytes that it took to be stored
    /// already, and needs them after all. Or the package must not change yet, because an earlier
    /// call to finalize it may still reach MASV.
    SendAgain "send_again" 503 "proxy_internal_response",
    /// The proxy is at its limit of uploads and downloads.
    TooManyTransfers "too_many_transfers" 503 "connection_limit_reached",
    /// An uploaded tar is damaged or over a limit, or holds a link, a device or an unsafe path.
    InvalidTar "invalid_tar" 400 "http_request_error",
    /// The package has no such file or folder, the client has no such delivery, or MASV knows no
    /// such link, portal or team.
    NotFound "not_found" 404 "proxy_internal_response",
    /// The package already has the uploaded path, or a tar holds the path twice.
    FileExists "file_exists" 409 "proxy_internal_response",
    /// MASV has found a virus in a file of the download.
    FileInfected "file_infected" 403 "proxy_internal_response",
    /// The sender has not finished uploading a file of the download.
    FileUnfinished "file_unfinished" 403 "proxy_internal_response",
    /// The upload is over the size limit for its kind.
    FileTooLarge "file_too_large" 413 "http_request_error",
    /// A package's list of files, or a portal's list of packages, is over the limit for one list.
    ListTooLarge "list_too_large" 502 "proxy_internal_response",
    /// The file lists that are in use fill all the memory for lists.
    ListsBusy "lists_busy" 503 "proxy_internal_response",
    /// The requested range starts beyond the end of the file.
    RangeNotSatisfiable "range_not_satisfiable" 416 "http_request_error",
    /// MASV answered 401 or 403 to a step of an upload or a download.
    UpstreamDenied "upstream_denied" 403 "proxy_internal_response",
    /// MASV answered a step of an upload or a download with a 4xx status other than 401, 403, 404
    /// and 429.
    UpstreamRefused "upstream_refused" 400 "proxy_internal_response",
    /// MASV's storage kept failing, or returned something other than the listed file.
    StorageError "storage_error" 502 "proxy_internal_response",
    /// A part of an upload did not fit in memory, and could not be written to disk.
    TempFileFailed "temp_file_failed" 507 "proxy_internal_error",
    /// The target of a `CONNECT`, or of a proxied `http://` request, is malformed.
    InvalidTarget "invalid_target" 400 "http_request_error",
    /// An intercepted call names different hosts in its `CONNECT`, its TLS handshake and its
    /// `Host`.
    MisdirectedRequest "misdirected_request" 421 "http_request_error",
    /// The client asked for a tunnel to a host that tunnels may not reach.
    TunnelNotAllowed "tunnel_not_allowed" 403 "http_request_denied",
    /// The proxy cannot connect to the tunnel's host.
    TunnelFailed "tunnel_failed" 502 "destination_unavailable",
    /// The way to MASV, or to a tunnel's host, leads back to the proxy.
    ProxyLoop "proxy_loop" 502 "proxy_loop_detected",
    /// The answer depends on the store, which is failing.
    StoreUnavailable "store_unavailable" 503 "proxy_internal_error",
    /// No credential has worked yet, or the proxy is stopping.
    NotReady "not_ready" 503 "proxy_internal_response",
    /// The proxy has a bug.
    Internal "internal_error" 500 "proxy_internal_error",
}

impl Reason {
    /// Builds a failure with this reason. `detail` tells a person what happened and what to do.
    pub fn because(self, detail: impl Into<String>) -> Failure {
        Failure {
            reason: self,
            detail: detail.into(),
            retry_after: None,
            masv_error: None,
        }
    }
}

/// Holds what MASV said in a reply with an error status.
#[derive(Clone, Default)]
pub struct MasvError {
    /// Holds the `code` of MASV's error.
    pub code: Option<String>,
    /// Holds the `type` of MASV's error.
    pub kind: Option<String>,
    /// Holds MASV's message for the logs. The field is `None` if the call may have carried a
    /// client's secret, because the message could quote that secret.
    pub message: Option<String>,
    /// Holds the part of [`Failure::detail`] that quotes a message which must not be logged. Only
    /// the client that made the call may see the quote. The logs get `detail` with exactly this
    /// text cut out.
    pub private_quote: Option<String>,
}

/// Describes an error that the proxy itself answers with.
///
/// The client gets `detail`. Logs get the `Display` text, which is `detail` without any
/// [`MasvError::private_quote`]. Neither text holds a secret of the proxy's.
#[derive(Clone, thiserror::Error)]
#[error("{}", self.detail_for_logs())]
pub struct Failure {
    pub reason: Reason,
    pub detail: String,
    /// Tells the client how long to wait, in the `Retry-After` header.
    pub retry_after: Option<Duration>,
    /// Holds the error from MASV that caused this failure.
    pub masv_error: Option<Arc<MasvError>>,
}

impl std::fmt::Debug for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}: {self}", self.reason.name())
    }
}

impl Failure {
    /// Records the error from MASV that caused this failure, if there is such an error.
    pub fn caused_by(self, masv: Option<Arc<MasvError>>) -> Self {
        Self {
            masv_error: masv,
            ..self
        }
    }

    /// Returns `detail` without the part that only the client may see.
    fn detail_for_logs(&self) -> String {
        let private_quote = self
            .masv_error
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

    /// Extracts the `Failure` from an error that ended a reply's body. If the error wraps no
    /// `Failure`, returns a new failure with the reason `UpstreamInterrupted`.
    pub fn from_body_error(error: &axum::Error) -> Self {
        let failure = causes(error)
            .find_map(|cause| cause.downcast_ref::<Self>())
            .cloned();
        failure.unwrap_or_else(|| {
            Reason::UpstreamInterrupted.because(format!("The reply was cut off ({error})."))
        })
    }

    /// Returns whether the broker could not find a package or a transfer. `Reason::NotFound`, which
    /// the file endpoints give, does not count.
    pub fn is_unknown_package_or_transfer(&self) -> bool {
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
            // The header takes whole seconds, and the proxy asks for at least 1. Rounding up keeps
            // the client from retrying too early.
            let seconds = wait.as_secs_f64().ceil().max(1.0) as u64;
            headers.insert(RETRY_AFTER, seconds.into());
        }
        if reason == Reason::MethodNotAllowed {
            headers.insert(ALLOW, FORWARDED_METHODS);
        }
        if reason == Reason::TooManyConnections {
            // This connection is over the limit, so it must not stay open for further requests.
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
            // `get_ref` returns the inner error of an `io::Error`. `source` would skip the inner
            // error, and return its cause.
            Some(io) => io.get_ref().map(|inner| inner as _),
            None => error.source(),
        }
    })
}

/// Formats an error and its causes on one line, because the outermost error alone rarely says what
/// went wrong.
pub fn with_causes(error: &(dyn Error + 'static)) -> String {
    let mut parts: Vec<String> = causes(error).map(ToString::to_string).collect();
    // An error that only wraps another error often has the same text, which is shown once.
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
