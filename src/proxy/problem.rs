//! The proxy's own errors as replies: RFC 9457 in the body, RFC 9209 in `Proxy-Status`.

use http::header::{ALLOW, RETRY_AFTER};
use http::{HeaderValue, Response};
use serde_json::json;

use super::Body;
use crate::failure::{Failure, Reason};

pub(super) const FORWARDED_METHODS: HeaderValue =
    HeaderValue::from_static("GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS");

pub fn problem(failure: &Failure) -> Response<Body> {
    let (reason, status) = (failure.reason, failure.reason.status());
    let document = json!({
        "type": "about:blank",
        "title": status.canonical_reason(),
        "status": status.as_u16(),
        "reason": reason.name(),
        "detail": failure.detail,
    });
    let mut response = Body::reply("application/problem+json", format!("{document}\n"));
    *response.status_mut() = status;
    let headers = response.headers_mut();
    let proxy_status = format!("masv-proxy; error={}; details=\"{}\"", reason.proxy_error(), reason.name());
    headers.insert("proxy-status", HeaderValue::try_from(proxy_status).expect("reasons are plain words"));
    if let Some(wait) = failure.retry_after {
        headers.insert(RETRY_AFTER, (wait.as_secs_f64().ceil().max(1.0) as u64).into());
    }
    if reason == Reason::MethodNotAllowed {
        headers.insert(ALLOW, FORWARDED_METHODS);
    }
    response
}
