//! Implements CORS for web pages whose origin is in `allowed_origins`. The
//! [`Guard`](super::guard::Guard) refuses the pages of all other sites.
//!
//! tower-http's CORS layer is not used, because it would answer every OPTIONS request itself,
//! before the caller is identified.

use std::convert::Infallible;

use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use futures_util::TryFutureExt;
use http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS,
    ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE,
    ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_REQUEST_METHOD, ORIGIN, VARY,
};
use http::{HeaderValue, Method, StatusCode};

use super::intercept::is_for_another_host;
use super::layer::{Next, Pending};
use super::messages::{Admitted, Logged};
use super::routers::is_for_admin;
use crate::failure::{FORWARDED_METHODS, Failure};

/// Lists the reply headers that a web page may read.
const EXPOSED_HEADERS: &str = "ETag, Location, Proxy-Status, Retry-After, X-Request-Id";
/// Says how long a browser may cache the answer to a preflight.
const PREFLIGHT_MAX_AGE_SECONDS: &str = "600";

/// Adds the CORS headers to the reply, if the request comes from an allowed origin.
pub fn cors(
    logged: Logged,
    next: &Next<Logged, Response, Infallible>,
) -> Result<Pending<Response, Infallible>, Infallible> {
    let Some(origin) = allowed_origin(&logged).cloned() else {
        return Ok(next.run(logged));
    };
    Ok(Box::pin(next.run(logged).map_ok(|mut response| {
        let headers = response.headers_mut();
        headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        // Credentials are allowed so that a page can call with a client certificate. Browsers count
        // the certificate as a credential, and would hide the reply without this header.
        headers.insert(
            ACCESS_CONTROL_ALLOW_CREDENTIALS,
            HeaderValue::from_static("true"),
        );
        headers.insert(
            ACCESS_CONTROL_EXPOSE_HEADERS,
            HeaderValue::from_static(EXPOSED_HEADERS),
        );
        headers.append(VARY, HeaderValue::from_static("Origin"));
        response
    })))
}

/// Returns the request's `Origin` if it is in `allowed_origins`, so that the reply needs CORS
/// headers. Always returns `None` for a request to an admin endpoint, and for a request that the
/// proxy only relays to another host.
fn allowed_origin(logged: &Logged) -> Option<&HeaderValue> {
    let origin = logged.request.headers().get(ORIGIN)?;
    let is_listed = logged.gateway.guard.lists_origin(origin.as_bytes());
    if !is_listed || is_for_admin(logged) || is_for_another_host(logged) {
        return None;
    }
    Some(origin)
}

/// Returns whether `request` is a CORS preflight, in which a browser asks whether a page may make a
/// call.
pub fn is_preflight(request: &Request) -> bool {
    request.method() == Method::OPTIONS
        && request
            .headers()
            .contains_key(ACCESS_CONTROL_REQUEST_METHOD)
}

/// Answers a CORS preflight, and passes any other request on.
///
/// The answer allows every method that the proxy forwards, whatever the client's role. The call
/// that follows is still authorized as usual. A page can read why that call was refused, whereas
/// the browser would hide the reason for a refused preflight.
pub fn preflight(admitted: Admitted, next: &Next<Admitted>) -> Result<Pending, Failure> {
    if !is_preflight(&admitted.request) {
        return Ok(next.run(admitted));
    }
    let Admitted { entry, request, .. } = admitted;
    // A preflight never reaches the `authorize` layer, so the log entry is marked as allowed here.
    if let Some(entry) = entry {
        entry.note(|fields| fields.is_allowed = true);
    }
    let mut response = StatusCode::NO_CONTENT.into_response();
    let headers = response.headers_mut();
    headers.insert(ACCESS_CONTROL_ALLOW_METHODS, FORWARDED_METHODS);
    headers.insert(
        ACCESS_CONTROL_MAX_AGE,
        HeaderValue::from_static(PREFLIGHT_MAX_AGE_SECONDS),
    );
    if let Some(names) = request.headers().get(ACCESS_CONTROL_REQUEST_HEADERS) {
        headers.insert(ACCESS_CONTROL_ALLOW_HEADERS, names.clone());
    }
    // Chromium asks for this permission before a public page may call a private address.
    let asks_for_private_network = request
        .headers()
        .contains_key("access-control-request-private-network");
    if asks_for_private_network {
        headers.insert(
            "access-control-allow-private-network",
            HeaderValue::from_static("true"),
        );
    }
    Ok(Box::pin(async { Ok(response) }))
}
