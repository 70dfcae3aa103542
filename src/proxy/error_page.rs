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

/// Runs the layers below, and turns their failure, if any, into a response. Neither this call nor
/// its future can fail, so both have the error type `Infallible`.
pub fn respond(
    logged: Logged,
    next: &Next<Logged>,
) -> Result<Pending<Response, Infallible>, Infallible> {
    let visit = if page::is_navigation(logged.request.headers()) {
        Some(BrowserVisit::of(&logged))
    } else {
        None
    };
    Ok(Box::pin(next.run(logged).map(move |outcome| {
        // A failure becomes a JSON response, which keeps the `Failure` as an extension. For a
        // browser, the JSON is then replaced by a page.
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
    /// Is true if the request came to the admin listener, which does not serve `/files/`.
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
    /// The page has no link to try again. The request may have been refused because another site
    /// made it. After a click on such a link, the same request would come from the proxy's own
    /// page, and would be let in.
    fn render_error(self, failure: &Failure) -> String {
        let status = failure.reason.status();
        // These two failures may concern just one file. The rest of the package may still be of
        // use, so the page links to its listing.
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
