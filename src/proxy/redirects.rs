//! Rewrites the URLs in a reply's headers, so that they lead to the proxy and not to MASV's API.
//!
//! A client that followed such a URL straight to MASV would have no credential.

use http::header::{CONTENT_LOCATION, HOST, LINK, LOCATION};
use http::request::Parts;
use http::uri::Authority;
use http::{HeaderMap, HeaderValue};

use super::callers::Callers;
use super::peer::Peer;
use crate::masv::ApiPath;
use crate::upstream::Origin;

/// Holds the proxy's scheme and host as the client has used them. The host comes from the request,
/// and can be trusted because the `guard` layer has checked it.
pub struct BaseUrl {
    is_tls: bool,
    /// Holds the host and port from the request's URL. Is usually `None` for HTTP/1.1, which sends
    /// them in the `Host` header instead.
    authority: Option<Authority>,
    host_header: Option<HeaderValue>,
}

impl BaseUrl {
    /// Reads the base URL from `request`. Also removes the `Host` header, because the call to MASV
    /// must name MASV's host instead.
    ///
    /// `peer` is `None` for a call that a file endpoint makes.
    pub fn take_from(request: &mut Parts, peer: Option<&Peer>, callers: &Callers) -> Self {
        // A trusted load balancer may have ended the client's TLS. `X-Forwarded-Proto` then says
        // which scheme the client has used.
        let is_behind_trusted_proxy =
            peer.is_some_and(|peer| callers.believes_forwarding_headers(peer));
        let is_tls = if is_behind_trusted_proxy
            && let Some(scheme) = request.headers.get("x-forwarded-proto")
        {
            scheme == "https"
        } else {
            peer.is_some_and(|peer| peer.is_tls)
        };
        Self {
            is_tls,
            authority: request.uri.authority().cloned(),
            host_header: request.headers.remove(HOST),
        }
    }

    /// Rewrites the URLs in the headers `Location`, `Content-Location` and `Link`.
    pub fn rewrite_urls(&self, headers: &mut HeaderMap, upstream: &Origin) {
        for (name, value) in headers {
            if !matches!(*name, LOCATION | CONTENT_LOCATION | LINK) {
                continue;
            }
            let Ok(text) = value.to_str() else { continue };
            // A `Link` header can hold several URLs, as in `<URL>; rel=next, <URL>; rel=last`.
            // The header is split after each bracket, so that each URL starts a piece. `rewrite`
            // leaves the pieces between the URLs unchanged. `Location` and `Content-Location` are
            // not split.
            let pieces =
                text.split_inclusive(|character| name == LINK && matches!(character, '<' | '>'));
            let rewritten: String = pieces.map(|piece| self.rewrite(piece, upstream)).collect();
            if let Ok(rewritten) = rewritten.parse() {
                *value = rewritten;
            }
        }
    }

    /// Returns `url` with the proxy's address in place of MASV's, or unchanged if it is not a URL
    /// of MASV's API. If the request named no host, the result is a relative URL.
    fn rewrite(&self, url: &str, upstream: &Origin) -> String {
        let Some(after_origin) = upstream.strip_from(url) else {
            return url.to_owned();
        };
        // The path ends at a query, at a fragment, or at the closing bracket in a `Link` header.
        let path = after_origin
            .split(['?', '#', '>'])
            .next()
            .unwrap_or_default();
        // The proxy serves only the API, so other paths on MASV's origin must keep leading to MASV.
        if ApiPath::parse(path).is_err() {
            return url.to_owned();
        }
        let scheme = if self.is_tls { "https" } else { "http" };
        match self.host() {
            Some(host) => format!("{scheme}://{host}{after_origin}"),
            // The result gets exactly one leading slash, because `//name` would mean another host.
            None => format!("/{}", after_origin.trim_start_matches('/')),
        }
    }

    /// Returns the host from the request's URL, or else from its `Host` header.
    fn host(&self) -> Option<&str> {
        match &self.authority {
            Some(authority) => Some(authority.as_str()),
            None => self.host_header.as_ref()?.to_str().ok(),
        }
    }
}
