//! Refuses malformed requests, and requests from a *foreign* web page: a page of another site.
//!
//! The proxy trusts callers by their address. Without these checks, any page that is open in a
//! trusted user's browser could use the MASV account.

use std::net::IpAddr;
use std::time::Duration;

use http::header::{HOST, ORIGIN, REFERER, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue, Request, Version};

use super::log_text::shortened;
use super::peer::Peer;
use crate::failure::{Failure, Reason};
use crate::masv::METHODS;

/// Limits the size of a request's URL and headers together.
const MAX_HEAD_BYTES: usize = 64 << 10;
static SEC_FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");

/// Holds the host names that the proxy answers to, and the origins of the web pages that may call
/// the proxy.
pub struct Guard {
    pub allowed_hosts: Vec<String>,
    pub allowed_origins: Vec<String>,
}

impl Guard {
    /// Checks the limit on connections, and then the request's size, method, transfer encoding,
    /// host and origin, in that order.
    pub fn check<B>(&self, request: &Request<B>, peer: &Peer) -> Result<(), Failure> {
        let headers = request.headers();
        check_limits(request, peer)?;
        if !METHODS.contains(request.method()) {
            return Err(Reason::MethodNotAllowed.because(
                "The proxy passes GET, HEAD, POST, PUT, PATCH, DELETE and OPTIONS to MASV. Use it \
                 as the client's base URL. To use it as the client's HTTPS_PROXY, start it with \
                 --intercept.",
            ));
        }
        // hyper decodes only `chunked`, and the proxy does not forward this header. A body in any
        // other coding would thus reach MASV still encoded, with nothing to say so.
        let mut codings = headers.get_all(TRANSFER_ENCODING).iter();
        if codings.any(|coding| !coding.as_bytes().eq_ignore_ascii_case(b"chunked")) {
            return Err(Reason::InvalidBody
                .because("The only Transfer-Encoding that the proxy takes is chunked."));
        }
        let host = self.check_host(request, peer)?;
        self.check_site(headers, host)
    }

    /// Returns the host that the request names, or refuses a host that is not the proxy's.
    ///
    /// The check prevents DNS rebinding, in which a foreign site points its name at the proxy. The
    /// browser would then treat the proxy as part of that site.
    fn check_host<'a, B>(&self, request: &'a Request<B>, peer: &Peer) -> Result<&'a str, Failure> {
        let host_headers = request.headers().get_all(HOST);
        // A value that is not ASCII text becomes `?`, which is refused except on a Unix socket.
        let mut hosts = host_headers.iter().map(|host| host.to_str().unwrap_or("?"));
        let host_header = hosts.next();
        // The URI also has a host in HTTP/2 (`:authority`), and in a request such as `GET
        // http://host/path`.
        let authority = request
            .uri()
            .authority()
            .map(|authority| authority.as_str());
        let is_repeated = hosts.next().is_some();
        let is_missing = host_header.is_none() && request.version() == Version::HTTP_11;
        if is_repeated || is_missing {
            return Err(
                Reason::InvalidHost.because("An HTTP/1.1 request needs exactly one Host header.")
            );
        }
        for name in [authority, host_header]
            .into_iter()
            .flatten()
            .map(without_port)
        {
            if !self.allows_host(name, peer) {
                let name = shortened(name);
                return Err(Reason::HostNotAllowed.because(format!(
                    "The proxy does not answer to the host name {name:?}, which guards against \
                     DNS rebinding. If that is its name, set allowed_hosts = [{name:?}] (or \
                     MASV_PROXY_ALLOWED_HOSTS). Otherwise call it as localhost or by IP address."
                )));
            }
        }
        // An HTTP/1.0 request may name no host at all, and the result is then empty.
        Ok(authority.or(host_header).unwrap_or_default())
    }

    /// Returns whether the proxy answers to `name`. `localhost` and IP addresses are always
    /// allowed, because a foreign site cannot use them for DNS rebinding.
    fn allows_host(&self, name: &str, peer: &Peer) -> bool {
        // A client on a Unix socket has no host name to send, so it makes one up, such as a single
        // word or the socket's path, which may be percent-encoded. Such a name is allowed, because
        // a browser cannot connect to a Unix socket.
        let is_made_up = peer.is_unix() && (!name.contains('.') || name.contains(['/', '%']));
        let is_ip_address = || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
        is_made_up
            || name.eq_ignore_ascii_case("localhost")
            || is_ip_address()
            || self.lists_host(name)
    }

    /// Returns whether `name` is in `allowed_hosts`, in any letter case.
    pub(super) fn lists_host(&self, name: &str) -> bool {
        self.allowed_hosts
            .iter()
            .any(|allowed| allowed.eq_ignore_ascii_case(name))
    }

    /// Returns whether `origin` is in `allowed_origins`.
    pub(super) fn lists_origin(&self, origin: &[u8]) -> bool {
        self.allowed_origins
            .iter()
            .any(|allowed| allowed.as_bytes() == origin)
    }

    /// Refuses a request that a web page of another site has made, unless that page's origin is
    /// allowed.
    ///
    /// `Sec-Fetch-Site` says whether the page is foreign. Browsers omit that header over plain
    /// HTTP, and then `Origin` decides. Requests for images and links have no `Origin` either, and
    /// then `Referer` decides. A request with none of the three headers passes.
    ///
    /// `Sec-Fetch-Mode` is not taken as a sign of a browser, because Node's fetch sends it too.
    fn check_site(&self, headers: &HeaderMap, host: &str) -> Result<(), Failure> {
        let page_url = headers.get(ORIGIN).or_else(|| headers.get(REFERER));
        // A value that is not ASCII text becomes `?`, which never equals the proxy's origin.
        let page_origin = page_url.map(|url| origin_of(url.to_str().unwrap_or("?")));
        let is_proxys_origin = |origin: &str| {
            origin
                .split_once("://")
                .is_some_and(|(_, page_host)| page_host.eq_ignore_ascii_case(host))
        };
        let is_foreign = match headers.get(&SEC_FETCH_SITE).map(HeaderValue::as_bytes) {
            // `none` means that the user made the request, as by typing the address.
            Some(site) => !matches!(site, b"same-origin" | b"none"),
            None => page_origin.is_some_and(|origin| !is_proxys_origin(origin)),
        };
        if !is_foreign || page_origin.is_some_and(|origin| self.lists_origin(origin.as_bytes())) {
            return Ok(());
        }
        // The message shows a placeholder if the page's origin is missing or is `null`.
        let origin = match page_origin {
            Some(origin) if origin.contains("://") => shortened(origin),
            _ => "https://its.origin",
        };
        Err(Reason::OriginNotAllowed.because(format!(
            "If you followed a link, click the address bar and press Enter. A web page of another \
             site made this request, and could use the MASV account through it. If that page is \
             yours, set allowed_origins = [{origin:?}]."
        )))
    }
}

/// Refuses a request whose connection exceeds `max_connections`, or whose head is too large. The
/// admin listener is exempt from `max_connections`, so that a full proxy still answers on that
/// listener.
pub(super) fn check_limits<B>(request: &Request<B>, peer: &Peer) -> Result<(), Failure> {
    if let Some(limit) = peer.exceeded_limit
        && !peer.is_on_admin_listener
    {
        let detail = format!(
            "The proxy has its limit of {limit} connections open. Try again, close idle ones, or \
             raise max_connections and the limit on open files."
        );
        return Err(Reason::TooManyConnections
            .because(detail)
            .retry_after(Duration::from_secs(1)));
    }
    let header_bytes: usize = request
        .headers()
        .iter()
        .map(|(name, value)| name.as_str().len() + value.len())
        .sum();
    let target = request.uri().path_and_query();
    let target_bytes = target.map_or(0, |target| target.as_str().len());
    if target_bytes + header_bytes > MAX_HEAD_BYTES {
        return Err(Reason::HeadersTooLarge
            .because("The URL and the headers are over 64 KiB together. Send less."));
    }
    Ok(())
}

/// Returns a host's name without its port and without a trailing dot.
pub(super) fn without_port(host: &str) -> &str {
    let name = match host.rsplit_once(':') {
        Some((name, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => name,
        _ => host,
    };
    name.strip_suffix('.').unwrap_or(name)
}

/// Returns the scheme, host and port of `url`, without its path, query or fragment.
pub(super) fn origin_of(url: &str) -> &str {
    // The origin ends at the third separator, because the first two are the slashes in `://`.
    match url.match_indices(['/', '?', '#']).nth(2) {
        Some((end, _)) => &url[..end],
        None => url,
    }
}
