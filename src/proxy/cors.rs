//! CORS for pages from `allowed_origins`. The guard refuses all other pages.
//!
//! tower-http's layer would answer every OPTIONS request itself, before the caller is identified.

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
use super::layer::{Admitted, Logged, Next, Pending};
use super::routers::is_for_admin;
use crate::failure::{FORWARDED_METHODS, Failure};

const EXPOSED_HEADERS: &str = "ETag, Location, Proxy-Status, Retry-After, X-Request-Id";

pub fn cors(
    logged: Logged,
    next: &Next<Logged, Response, Infallible>,
) -> Result<Pending<Response, Infallible>, Infallible> {
    let origin = logged.request.headers().get(ORIGIN).filter(|origin| {
        let is_allowed = logged
            .gateway
            .guard
            .allowed_origins
            .iter()
            .any(|allowed| *origin == allowed);
        is_allowed && !is_for_admin(&logged) && !is_for_another_host(&logged)
    });
    let Some(origin) = origin.cloned() else {
        return Ok(next.run(logged));
    };
    Ok(Box::pin(next.run(logged).map_ok(|mut response| {
        let headers = response.headers_mut();
        headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        // Browsers count a client certificate as a credential.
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

pub fn is_preflight(request: &Request) -> bool {
    request.method() == Method::OPTIONS
        && request
            .headers()
            .contains_key(ACCESS_CONTROL_REQUEST_METHOD)
}

/// It allows every method, since the call itself is authorized later and a page can read that refusal.
pub fn preflight(admitted: Admitted, next: &Next<Admitted>) -> Result<Pending, Failure> {
    if !is_preflight(&admitted.request) {
        return Ok(next.run(admitted));
    }
    let Admitted { entry, request, .. } = admitted;
    entry.inspect(|entry| entry.note(|fields| fields.is_allowed = true));
    let mut response = StatusCode::NO_CONTENT.into_response();
    let headers = response.headers_mut();
    headers.insert(ACCESS_CONTROL_ALLOW_METHODS, FORWARDED_METHODS);
    headers.insert(ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("600"));
    if let Some(names) = request.headers().get(ACCESS_CONTROL_REQUEST_HEADERS) {
        headers.insert(ACCESS_CONTROL_ALLOW_HEADERS, names.clone());
    }
    if request
        .headers()
        .contains_key("access-control-request-private-network")
    {
        headers.insert(
            "access-control-allow-private-network",
            HeaderValue::from_static("true"),
        );
    }
    Ok(Box::pin(async { Ok(response) }))
}
