//! Points MASV's links to its own API at the proxy. A client that followed one would have no credential.

use http::header::{CONTENT_LOCATION, HOST, LINK, LOCATION};
use http::request::Parts;
use http::uri::Authority;
use http::{HeaderMap, HeaderValue};

use super::identify::Callers;
use super::peer::Peer;
use crate::masv::ApiPath;
use crate::upstream::Origin;

/// The proxy's address as the client knows it. The guard has checked the host.
pub struct BaseUrl {
    is_tls: bool,
    authority: Option<Authority>,
    host: Option<HeaderValue>,
}

impl BaseUrl {
    /// Takes the `Host` header out of the request, since MASV gets its own.
    pub fn take_from(request: &mut Parts, peer: Option<&Peer>, callers: &Callers) -> Self {
        let is_forwarded = peer.is_some_and(|peer| callers.believes_forwarding_headers(peer));
        let forwarded_scheme = is_forwarded
            .then(|| request.headers.get("x-forwarded-proto"))
            .flatten();
        Self {
            is_tls: forwarded_scheme.map_or(peer.is_some_and(|peer| peer.is_tls), |scheme| {
                scheme == "https"
            }),
            authority: request.uri.authority().cloned(),
            host: request.headers.remove(HOST),
        }
    }

    pub fn rewrite_links(&self, headers: &mut HeaderMap, upstream: &Origin) {
        for (name, value) in headers {
            if !matches!(*name, LOCATION | CONTENT_LOCATION | LINK) {
                continue;
            }
            let Ok(text) = value.to_str() else { continue };
            // `Link` has each of its URLs in angle brackets.
            let pieces = text.split_inclusive(|letter| name == LINK && matches!(letter, '<' | '>'));
            let rewritten: String = pieces.map(|piece| self.rewrite(piece, upstream)).collect();
            if let Ok(rewritten) = rewritten.parse() {
                *value = rewritten;
            }
        }
    }

    /// Without a host, the result is a relative URL.
    fn rewrite(&self, url: &str, upstream: &Origin) -> String {
        // The proxy could not serve another path on that origin.
        let is_api = |target: &&str| {
            ApiPath::parse(target.split(['?', '#', '>']).next().unwrap_or_default()).is_ok()
        };
        let Some(target) = upstream.strip_from(url).filter(is_api) else {
            return url.to_owned();
        };
        let host = self
            .authority
            .as_ref()
            .map(Authority::as_str)
            .or_else(|| self.host.as_ref()?.to_str().ok());
        match host {
            Some(host) => format!(
                "{}://{host}{target}",
                if self.is_tls { "https" } else { "http" }
            ),
            None => format!("/{}", target.trim_start_matches('/')),
        }
    }
}
