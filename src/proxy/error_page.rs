//! The layer that turns a refusal into a response: a page for a browser, and JSON for every other client.

use std::convert::Infallible;

use axum::body::Body;
use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use futures_util::FutureExt;
use http::HeaderValue;
use http::header::{ACCEPT, CONTENT_LENGTH, CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::layer::{Logged, Next, Pending};
use crate::failure::Failure;

const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'";

pub fn respond(logged: Logged, next: &Next<Logged>) -> Result<Pending<Response, Infallible>, Infallible> {
    let wants_page = is_navigation(&logged.request);
    Ok(Box::pin(next.run(logged).map(move |outcome| {
        let response = outcome.into_response();
        Ok(if wants_page { as_page(response) } else { response })
    })))
}

/// `text/html` alone would not do, because Java's `HttpURLConnection` asks for it by default.
fn is_navigation(request: &Request) -> bool {
    request
        .headers()
        .get(ACCEPT)
        .is_some_and(|accept| accept.as_bytes().starts_with(b"text/html,application/xhtml+xml"))
}

fn as_page(mut response: Response) -> Response {
    let Some(page) = response.extensions().get().map(render) else { return response };
    let headers = response.headers_mut();
    headers.remove(CONTENT_LENGTH);
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("text/html; charset=utf-8"));
    headers.insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
    response.map(|_| Body::from(page.into_string()))
}

/// It has no link to try again: a click would make another site's request look like one of our own.
fn render(failure: &Failure) -> Markup {
    let status = failure.reason.status();
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                title { (status) " - masv-proxy" }
                meta name="viewport" content="width=device-width";
                link rel="icon" href="data:,";
                style { (PreEscaped(include_str!("error_page.css"))) }
            }
            body {
                h1 { (status) }
                p { (failure.detail) }
                footer { "This error comes from masv-proxy. Its reason is " code { (failure.reason.name()) } "." }
            }
        }
    }
}
