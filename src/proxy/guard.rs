//! Checks on a request's form, and on web pages that try to use a visitor's place in the network.

use std::net::IpAddr;

use http::header::{CONTENT_TYPE, HOST, ORIGIN, REFERER, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue, Request, Uri, Version};

use super::Gateway;
use super::redact::shortened;
use crate::failure::{Failure, Reason};
use crate::masv::METHODS;
use crate::upstream::Payload;

const MAX_HEAD_BYTES: usize = 64 << 10;
const FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");

impl Gateway {
    pub fn guard<B>(&self, request: &Request<B>) -> Result<(), Failure> {
        let headers = request.headers();
        let target = request.uri().path_and_query().map_or(0, |target| target.as_str().len());
        if target + headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum::<usize>()
            > MAX_HEAD_BYTES
        {
            return Err(Reason::HeadersTooLarge.because("The URL and the headers are over 64 KiB together. Send less."));
        }
        if !METHODS.contains(request.method()) {
            return Err(Reason::MethodNotAllowed.because(
                "The proxy passes GET, HEAD, POST, PUT, PATCH, DELETE and OPTIONS to MASV, and is no forward proxy. \
                 Use it as the client's base URL, not as its HTTPS_PROXY.",
            ));
        }
        if headers.get_all(TRANSFER_ENCODING).iter().any(|coding| !coding.as_bytes().eq_ignore_ascii_case(b"chunked")) {
            return Err(Reason::InvalidBody.because("The only Transfer-Encoding that the proxy takes is chunked."));
        }
        let host = self.check_host(request)?;
        self.check_site(headers, host)
    }

    /// A page from any name that resolves to us is same-origin with us (DNS rebinding).
    fn check_host<'a, B>(&self, request: &'a Request<B>) -> Result<&'a str, Failure> {
        let mut headers = request.headers().get_all(HOST).iter().map(|host| host.to_str().unwrap_or("?"));
        let (header, authority) = (headers.next(), request.uri().authority().map(|authority| authority.as_str()));
        if headers.next().is_some() || (header.is_none() && request.version() == Version::HTTP_11) {
            return Err(Reason::InvalidHost.because("An HTTP/1.1 request needs exactly one Host header."));
        }
        for named in [authority, header].into_iter().flatten() {
            let name = named
                .rsplit_once(':')
                .filter(|(_, port)| port.bytes().all(|byte| byte.is_ascii_digit()))
                .map_or(named, |(name, _)| name);
            let name = name.strip_suffix('.').unwrap_or(name);
            let is_allowed = name.eq_ignore_ascii_case("localhost")
                || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
                || self.allowed_hosts.iter().any(|allowed| allowed.eq_ignore_ascii_case(name));
            if !is_allowed {
                let name = shortened(name);
                return Err(Reason::HostNotAllowed.because(format!(
                    "The proxy does not answer to the host name {name:?}, which guards against DNS rebinding. If \
                     that is its name, set allowed_hosts = [{name:?}] (or MASV_PROXY_ALLOWED_HOSTS). Otherwise call \
                     it as localhost or by IP address."
                )));
            }
        }
        Ok(authority.or(header).unwrap_or_default())
    }

    /// Images and links carry no `Origin`, and over plain HTTP no `Sec-Fetch-Site` either, so
    /// `Referer` counts too. `Sec-Fetch-Mode` does not: Node's fetch sends it.
    fn check_site(&self, headers: &HeaderMap, host: &str) -> Result<(), Failure> {
        let site = headers.get(FETCH_SITE).map(HeaderValue::as_bytes);
        let page =
            headers.get(ORIGIN).or_else(|| headers.get(REFERER)).map(|page| origin_of(page.to_str().unwrap_or("?")));
        let is_foreign = match site {
            Some(site) => !matches!(site, b"same-origin" | b"none"),
            None => {
                page.is_some_and(|page| !page.split_once("://").is_some_and(|(_, own)| own.eq_ignore_ascii_case(host)))
            }
        };
        if !is_foreign || page.is_some_and(|page| self.allowed_origins.iter().any(|allowed| allowed == page)) {
            return Ok(());
        }
        let origin = shortened(page.filter(|page| page.contains("://")).unwrap_or("https://its.origin"));
        Err(Reason::OriginNotAllowed.because(format!(
            "A web page of another site made this request, and could use the MASV account through it. If the page is \
             yours, set allowed_origins = [{origin:?}]. If you followed a link, type the address instead."
        )))
    }

    pub(super) fn allowed_origin<'a>(&self, headers: &'a HeaderMap) -> Option<&'a HeaderValue> {
        self.allowed_origins.iter().find_map(|allowed| headers.get(ORIGIN).filter(|origin| *origin == allowed))
    }
}

fn origin_of(url: &str) -> &str {
    url.match_indices(['/', '?', '#']).nth(2).map_or(url, |(end, _)| &url[..end])
}

/// Some servers take the method from a `_method` field, which policy would not have judged.
pub(super) fn refuse_method_override(uri: &Uri, headers: &HeaderMap, payload: &Payload) -> Result<(), Failure> {
    let names_method =
        |fields: &[u8]| form_urlencoded::parse(fields).any(|(name, _)| name.eq_ignore_ascii_case("_method"));
    let is_form =
        || !super::headers::is_json_or_empty(payload) && headers.get(CONTENT_TYPE).is_some_and(super::headers::is_form);
    if uri.query().is_some_and(|query| names_method(query.as_bytes())) || (is_form() && names_method(payload.start())) {
        return Err(
            Reason::MethodNotAllowed.because("The proxy does not pass _method. Send the call with the method itself.")
        );
    }
    Ok(())
}
