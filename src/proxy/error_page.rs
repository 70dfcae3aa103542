//! The layer that shows the proxy's own errors to a browser as a page. Every other client gets the JSON.

use std::convert::Infallible;
use std::task::{Context, Poll};

use axum::body::Body;
use axum::extract::Request;
use axum::response::Response;
use futures_util::TryFutureExt;
use futures_util::future::MapOk;
use http::HeaderValue;
use http::header::{ACCEPT, CONTENT_LENGTH, CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use maud::{DOCTYPE, Markup, PreEscaped, html};
use tower::Service;

use crate::failure::Failure;

const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'";

type Change = fn(Response) -> Response;

#[derive(Clone)]
pub struct ErrorPage<S>(pub S);

impl<S: Service<Request, Response = Response, Error = Infallible>> Service<Request> for ErrorPage<S> {
    type Response = Response;
    type Error = Infallible;
    type Future = MapOk<S::Future, Change>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.0.poll_ready(cx)
    }

    fn call(&mut self, request: Request) -> Self::Future {
        let change: Change = if is_navigation(&request) { as_page } else { std::convert::identity };
        self.0.call(request).map_ok(change)
    }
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
