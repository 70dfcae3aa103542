//! The heads of requests and replies as bytes.

use std::io;
use std::mem::MaybeUninit;

use bytes::Bytes;
use http::header::CONNECTION;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, Version};
use httparse::{ParserConfig, Status};

use super::malformed;
use crate::upstream::message::Message;

pub(super) const MAX_HEADERS: usize = 100;
const USUAL_HEAD_BYTES: usize = 768;

/// The `http` crate's types hold no line break, so nothing needs escaping.
pub fn encode(message: &Message, body: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(USUAL_HEAD_BYTES + body.len());
    let (method, target) = (&message.outgoing.method, &message.outgoing.target);
    for part in [method.as_str(), " ", target.as_str(), " HTTP/1.1\r\n"] {
        bytes.extend_from_slice(part.as_bytes());
    }
    message.each_header(Version::HTTP_11, &mut |name, value| {
        for part in [name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"] {
            bytes.extend_from_slice(part);
        }
    });
    bytes.extend_from_slice(b"\r\n");
    bytes.extend_from_slice(body);
    bytes
}

/// Takes the final reply's head, if all of it is there, and any interim ones before it.
pub(super) fn take(unread: &mut Bytes) -> io::Result<Option<Response<()>>> {
    loop {
        let (mut parsed, mut fields) = (httparse::Response::new(&mut []), [MaybeUninit::uninit(); MAX_HEADERS]);
        let status = ParserConfig::default().parse_response_with_uninit_headers(&mut parsed, unread, &mut fields);
        let Status::Complete(length) = status.map_err(malformed)? else {
            return Ok(None);
        };
        let mut headers = HeaderMap::with_capacity(parsed.headers.len());
        for field in parsed.headers.iter() {
            // A copy: HTTP/2's header table would keep a slice, and with it the whole buffer.
            let value = HeaderValue::from_bytes(field.value).map_err(malformed)?;
            headers.append(HeaderName::from_bytes(field.name.as_bytes()).map_err(malformed)?, value);
        }
        let mut reply = Response::new(());
        *reply.status_mut() = StatusCode::from_u16(parsed.code.unwrap_or_default()).map_err(malformed)?;
        *reply.version_mut() = if parsed.version == Some(1) { Version::HTTP_11 } else { Version::HTTP_10 };
        *reply.headers_mut() = headers;
        drop(unread.split_to(length));
        if !reply.status().is_informational() || reply.status() == StatusCode::SWITCHING_PROTOCOLS {
            return Ok(Some(reply));
        }
    }
}

/// RFC 9112, section 9.3.
pub(super) fn stays_open(reply: &Response<()>) -> bool {
    let says = |word: &[u8]| list(reply.headers(), CONNECTION).any(|option| option.eq_ignore_ascii_case(word));
    !reply.status().is_informational()
        && !says(b"close")
        && (reply.version() == Version::HTTP_11 || says(b"keep-alive"))
}

/// The items of a header that may be repeated or hold commas.
pub(super) fn list(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &[u8]> {
    let values = headers.get_all(name).into_iter();
    values.flat_map(|value| value.as_bytes().split(|byte| *byte == b',')).map(<[u8]>::trim_ascii)
}
