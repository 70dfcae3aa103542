//! The layer that checks a request's form, its client's rate, and web pages that try to use a
//! visitor's place in the network.

use std::net::IpAddr;
use std::time::Duration;

use http::header::{HOST, ORIGIN, REFERER, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue, Request, Version};

use super::cors::is_preflight;
use super::layer::{Admitted, Identified, Logged, Next, Pending};
use super::log_text::shortened;
use super::peer::Peer;
use crate::failure::{Failure, Reason};
use crate::masv::METHODS;

const MAX_HEAD_BYTES: usize = 64 << 10;
static SEC_FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");

pub fn guard(identified: Identified, next: &Next<Admitted>) -> Result<Pending, Failure> {
    let Identified {
        caller,
        logged: Logged {
            gateway,
            entry,
            request,
        },
    } = identified;
    gateway.guard.check(&request, &entry.peer)?;
    if !is_preflight(&request) {
        caller.check_rate()?;
    }
    Ok(next.run(Admitted {
        gateway,
        entry: Some(entry),
        caller,
        request,
    }))
}

pub struct Guard {
    pub allowed_hosts: Vec<String>,
    pub allowed_origins: Vec<String>,
}

impl Guard {
    pub fn check<B>(&self, request: &Request<B>, peer: &Peer) -> Result<(), Failure> {
        let headers = request.headers();
        self.check_size(request, peer)?;
        if !METHODS.contains(request.method()) {
            return Err(Reason::MethodNotAllowed.because(
                "The proxy passes GET, HEAD, POST, PUT, PATCH, DELETE and OPTIONS to MASV. Use it as the client's \
                 base URL. To use it as the client's HTTPS_PROXY, start it with --intercept.",
            ));
        }
        if headers
            .get_all(TRANSFER_ENCODING)
            .iter()
            .any(|coding| !coding.as_bytes().eq_ignore_ascii_case(b"chunked"))
        {
            return Err(Reason::InvalidBody
                .because("The only Transfer-Encoding that the proxy takes is chunked."));
        }
        let host = self.check_host(request, peer)?;
        self.check_site(headers, host)
    }

    /// The limits on connections and on the size of a head.
    pub(super) fn check_size<B>(&self, request: &Request<B>, peer: &Peer) -> Result<(), Failure> {
        let headers = request.headers();
        if let Some(limit) = peer.exceeded_limit.filter(|_| !peer.is_on_admin_listener) {
            let detail = format!(
                "The proxy has its limit of {limit} connections open. Try again, close idle ones, or raise \
                 max_connections and the limit on open files."
            );
            return Err(Reason::TooManyConnections
                .because(detail)
                .retry_after(Duration::from_secs(1)));
        }
        let header_bytes: usize = headers
            .iter()
            .map(|(name, value)| name.as_str().len() + value.len())
            .sum();
        if request
            .uri()
            .path_and_query()
            .map_or(0, |target| target.as_str().len())
            + header_bytes
            > MAX_HEAD_BYTES
        {
            return Err(Reason::HeadersTooLarge
                .because("The URL and the headers are over 64 KiB together. Send less."));
        }
        Ok(())
    }

    /// A page from any name that resolves to us has our origin (DNS rebinding).
    fn check_host<'a, B>(&self, request: &'a Request<B>, peer: &Peer) -> Result<&'a str, Failure> {
        let mut headers = request
            .headers()
            .get_all(HOST)
            .iter()
            .map(|host| host.to_str().unwrap_or("?"));
        let header = headers.next();
        let authority = request
            .uri()
            .authority()
            .map(|authority| authority.as_str());
        if headers.next().is_some() || (header.is_none() && request.version() == Version::HTTP_11) {
            return Err(
                Reason::InvalidHost.because("An HTTP/1.1 request needs exactly one Host header.")
            );
        }
        for name in [authority, header].into_iter().flatten().map(without_port) {
            // Clients of a Unix socket make up a host: a word or the socket's path. No web page has such a host.
            let is_placeholder =
                peer.is_unix() && (!name.contains('.') || name.contains(['/', '%']));
            let is_allowed = is_placeholder
                || name.eq_ignore_ascii_case("localhost")
                || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
                || self
                    .allowed_hosts
                    .iter()
                    .any(|allowed| allowed.eq_ignore_ascii_case(name));
            if !is_allowed {
                let name = shortened(name);
                return Err(Reason::HostNotAllowed.because(format!(
                    "The proxy does not answer to the host name {name:?}, which guards against DNS rebinding. If that \
                     is its name, set allowed_hosts = [{name:?}] (or MASV_PROXY_ALLOWED_HOSTS). Otherwise call it as \
                     localhost or by IP address."
                )));
            }
        }
        Ok(authority.or(header).unwrap_or_default())
    }

    /// Images and links carry no `Origin`, and over plain HTTP no `Sec-Fetch-Site` either, so
    /// `Referer` counts too. `Sec-Fetch-Mode` does not, because Node's fetch sends it.
    fn check_site(&self, headers: &HeaderMap, host: &str) -> Result<(), Failure> {
        let page = headers.get(ORIGIN).or_else(|| headers.get(REFERER));
        let page = page.map(|page| origin_of(page.to_str().unwrap_or("?")));
        let is_our_page = |page: &str| {
            page.split_once("://")
                .is_some_and(|(_, own)| own.eq_ignore_ascii_case(host))
        };
        let is_foreign = match headers.get(&SEC_FETCH_SITE).map(HeaderValue::as_bytes) {
            Some(site) => !matches!(site, b"same-origin" | b"none"),
            None => page.is_some_and(|page| !is_our_page(page)),
        };
        if !is_foreign
            || page.is_some_and(|page| self.allowed_origins.iter().any(|allowed| allowed == page))
        {
            return Ok(());
        }
        let origin = shortened(
            page.filter(|page| page.contains("://"))
                .unwrap_or("https://its.origin"),
        );
        Err(Reason::OriginNotAllowed.because(format!(
            "If you followed a link, click the address bar and press Enter. A web page of another site made this \
             request, and could use the MASV account through it. If that page is yours, set allowed_origins = \
             [{origin:?}]."
        )))
    }
}

pub(super) fn without_port(host: &str) -> &str {
    let name = host
        .rsplit_once(':')
        .filter(|(_, port)| port.bytes().all(|byte| byte.is_ascii_digit()));
    let name = name.map_or(host, |(name, _)| name);
    name.strip_suffix('.').unwrap_or(name)
}

pub(super) fn origin_of(url: &str) -> &str {
    url.match_indices(['/', '?', '#'])
        .nth(2)
        .map_or(url, |(end, _)| &url[..end])
}
