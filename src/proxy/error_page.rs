//! The layer that turns a refusal into a response: a page for a browser, and JSON for every other client.

use std::convert::Infallible;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use futures_util::FutureExt;
use http::header::CONTENT_LENGTH;
use maud::html;

use super::layer::{Logged, Next, Pending};
use crate::failure::{Failure, Reason};
use crate::page;

pub fn respond(
    logged: Logged,
    next: &Next<Logged>,
) -> Result<Pending<Response, Infallible>, Infallible> {
    let visit = page::is_navigation(logged.request.headers()).then(|| Visit::of(&logged));
    Ok(Box::pin(next.run(logged).map(move |outcome| {
        let mut response = outcome.into_response();
        let Some(page) = visit
            .zip(response.extensions().get())
            .map(|(visit, failure)| visit.render(failure))
        else {
            return Ok(response);
        };
        response.headers_mut().remove(CONTENT_LENGTH);
        Ok((page::HEADERS, response.map(|_| Body::from(page))).into_response())
    })))
}

/// Where a browser was going.
struct Visit {
    is_on_admin_listener: bool,
    /// The listing of the package, if the path leads into one.
    package: Option<String>,
}

impl Visit {
    fn of(Logged { entry, request, .. }: &Logged) -> Self {
        let inside = request
            .uri()
            .path()
            .strip_prefix("/files/packages/")
            .and_then(|rest| rest.split_once('/'));
        let package = inside
            .filter(|(_, path)| !path.is_empty())
            .map(|(id, _)| format!("/files/packages/{id}/"));
        Self {
            is_on_admin_listener: entry.peer.is_on_admin_listener,
            package,
        }
    }

    /// It has no link to try again: a click would make another site's request look like one of our own.
    fn render(self, failure: &Failure) -> String {
        let status = failure.reason.status();
        let package = self
            .package
            .filter(|_| matches!(failure.reason, Reason::NotFound | Reason::FileInfected));
        let body = html! {
            h1 { (status) }
            p { (failure.detail) }
            p.quiet { "This error comes from masv-proxy. Its reason is " code { (failure.reason.name()) } "." }
            ul {
                @if let Some(package) = package { li { a href=(package) { "This package's listing" } } }
                @if !self.is_on_admin_listener { li { a href="/files/" { "Packages" } } }
                li { a href="/_proxy/" { "The proxy's status" } }
            }
        };
        page::whole(&format!("{status} - masv-proxy"), body)
    }
}
