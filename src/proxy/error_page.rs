//! Turns a [`Failure`] into a response. A browser gets a page, and every other client gets JSON.

use std::convert::Infallible;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use futures_util::FutureExt;
use http::header::CONTENT_LENGTH;
use maud::html;

use super::layer::{Next, Pending};
use super::messages::Logged;
use crate::failure::{Failure, Reason};
use crate::page;

/// Runs the layers below, and turns their failure, if any, into a response.
pub fn respond(
    logged: Logged,
    next: &Next<Logged>,
) -> Result<Pending<Response, Infallible>, Infallible> {
    let visit = page::is_navigation(logged.request.headers()).then(|| BrowserVisit::of(&logged));
    Ok(Box::pin(next.run(logged).map(move |outcome| {
        let mut response = outcome.into_response();
        if let Some(visit) = visit
            && let Some(failure) = response.extensions().get::<Failure>()
        {
            let html = visit.render_error(failure);
            response.headers_mut().remove(CONTENT_LENGTH);
            *response.body_mut() = Body::from(html);
            response = (page::HEADERS, response).into_response();
        }
        Ok(response)
    })))
}

/// Remembers where a browser was going, so that the error page can offer useful links.
struct BrowserVisit {
    is_on_admin_listener: bool,
    /// Holds the path of the package's listing, if the request leads into a package.
    package_listing: Option<String>,
}

impl BrowserVisit {
    fn of(Logged { entry, request, .. }: &Logged) -> Self {
        Self {
            is_on_admin_listener: entry.peer.is_on_admin_listener,
            package_listing: package_listing(request.uri().path()),
        }
    }

    /// Renders the error page.
    ///
    /// The page has no link to try again. A click on such a link would make another site's refused
    /// request look as if it came from the proxy's own page.
    fn render_error(self, failure: &Failure) -> String {
        let status = failure.reason.status();
        let package_listing = match failure.reason {
            Reason::NotFound | Reason::FileInfected => self.package_listing,
            _ => None,
        };
        let body = html! {
            h1 { (status) }
            p { (failure.detail) }
            p.quiet {
                "This error comes from masv-proxy. Its reason is "
                code { (failure.reason.name()) } "."
            }
            ul {
                @if let Some(listing) = package_listing {
                    li { a href=(listing) { "This package's listing" } }
                }
                @if !self.is_on_admin_listener {
                    li { a href="/files/" { "Packages" } }
                }
                li { a href="/_proxy/" { "The proxy's status" } }
            }
        };
        page::whole(&format!("{status} - masv-proxy"), body)
    }
}

/// Returns the path of a package's listing, if `path` leads to something inside that package.
fn package_listing(path: &str) -> Option<String> {
    let (id, inner_path) = path.strip_prefix("/files/packages/")?.split_once('/')?;
    if inner_path.is_empty() {
        return None;
    }
    Some(format!("/files/packages/{id}/"))
}
