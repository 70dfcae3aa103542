//! A request as MASV is to get it, in either version of HTTP.

use http::header::{CONTENT_LENGTH, HOST, TRANSFER_ENCODING, VIA};
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Version};

use super::payload::Sending;
use super::{Origin, Payload};

static OWN_VIA: HeaderValue = HeaderValue::from_static("1.1 masv-proxy");

/// A request that can be sent more than once, as long as its payload is whole.
pub struct Outgoing {
    pub method: Method,
    pub target: PathAndQuery,
    /// With no credential, `Host` or hop-by-hop header.
    pub headers: HeaderMap,
    pub payload: Payload,
}

pub(super) struct Message<'a> {
    pub outgoing: &'a Outgoing,
    pub credential: Option<&'a (HeaderName, &'a HeaderValue)>,
    pub origin: &'a Origin,
}

impl Message<'_> {
    pub fn each_header(&self, version: Version, add: &mut dyn FnMut(&HeaderName, &HeaderValue)) {
        let Outgoing { method, headers, payload, .. } = self.outgoing;
        if version == Version::HTTP_11 {
            add(&HOST, self.origin.host_header());
        }
        let mut length = None;
        for (name, value) in headers {
            if name == CONTENT_LENGTH { length = Some(value) } else { add(name, value) }
        }
        add(&VIA, &OWN_VIA);
        if let Some((name, value)) = self.credential {
            add(name, value);
        }
        let takes_body = matches!(*method, Method::POST | Method::PUT | Method::PATCH);
        match (payload, length) {
            (Payload::Whole(body), None) if body.is_empty() && !takes_body => {}
            (Payload::Whole(body), _) => add(&CONTENT_LENGTH, &body.len().into()),
            (_, Some(length)) => add(&CONTENT_LENGTH, length),
            // Left to itself, hyper would take a GET of unknown length to have no body.
            (_, None) if version == Version::HTTP_11 => add(&TRANSFER_ENCODING, &HeaderValue::from_static("chunked")),
            (_, None) => {}
        }
    }

    pub fn request(&self, version: Version, body: Sending) -> Request<Sending> {
        let (mut request, target) = (Request::new(body), self.outgoing.target.clone());
        *request.method_mut() = self.outgoing.method.clone();
        *request.uri_mut() = if version == Version::HTTP_11 { target.into() } else { self.origin.uri(target) };
        let headers = request.headers_mut();
        headers.reserve(self.outgoing.headers.len() + 4);
        self.each_header(version, &mut |name, value| {
            headers.append(name, value.clone());
        });
        request
    }
}
