//! Which headers cross the proxy, each way.

use http::header::{ACCEPT_ENCODING, CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, Entry, TRANSFER_ENCODING};
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri};
use smallvec::SmallVec;

use super::policy::Plan;
use crate::masv::{CREDENTIAL_HEADERS, Handle, Takes};
use crate::upstream::{Outgoing, Payload};

const JSON: HeaderValue = HeaderValue::from_static("application/json");

/// The narrowest handle among the credentials that the client sent.
pub(super) fn echoed_handle(headers: &HeaderMap) -> Option<String> {
    if !headers.values().any(|value| value.as_bytes().starts_with(b"masv-proxy.")) {
        return None;
    }
    let mut values = CREDENTIAL_HEADERS.iter().filter_map(|name| headers.get(name)?.to_str().ok());
    values.find(|value| Handle::parse(value).is_some()).map(str::to_owned)
}

pub(super) fn outgoing(method: Method, uri: &Uri, mut headers: HeaderMap, payload: Payload, plan: &Plan) -> Outgoing {
    if !payload.is_whole() && headers.contains_key(TRANSFER_ENCODING) {
        headers.remove(CONTENT_LENGTH);
    }
    remove_where(&mut headers, |name| {
        stays_with_client(name) || (name.contains('_') && stays_with_client(&name.replace('_', "-")))
    });
    if let Entry::Occupied(mut codings) = headers.entry(ACCEPT_ENCODING) {
        // Every reply is searched for tokens, and gzip is the one coding that can be.
        let takes_gzip = codings.iter().any(|value| memchr::memmem::find(value.as_bytes(), b"gzip").is_some());
        codings.insert(HeaderValue::from_static(if takes_gzip { "gzip" } else { "identity" }));
    }
    // MASV demands the type with every POST and PUT, and with some of the account's lists.
    let has_body = matches!(method, Method::POST | Method::PUT | Method::PATCH);
    if has_body || (method == Method::GET && plan.route.known && plan.route.row.takes == [Takes::User]) {
        let is_client_default = |given: &HeaderValue| {
            given.is_empty() || (is_form(given) || given == "text/plain;charset=UTF-8") && is_json_or_empty(&payload)
        };
        if headers.get(CONTENT_TYPE).is_none_or(is_client_default) {
            headers.insert(CONTENT_TYPE, JSON);
        }
    }
    Outgoing {
        method,
        target: uri.path_and_query().cloned().unwrap_or(PathAndQuery::from_static("/")),
        headers,
        payload,
    }
}

fn stays_with_client(name: &str) -> bool {
    is_credential(name)
        || matches!(
            name,
            "authorization" | "cookie" | "host" | "expect"
            // A part of a reply cannot be searched for tokens.
            | "range" | "if-range"
            // These would make MASV run another call than the one that policy judged.
            | "x-http-method-override" | "x-http-method" | "x-method-override" | "x-original-method"
            | "x-original-url" | "x-original-uri" | "x-rewrite-url"
            // These describe the inside network.
            | "origin" | "referer" | "forwarded" | "x-real-ip"
        )
        || name.starts_with("x-forwarded-")
}

pub(super) fn clean_reply(headers: &mut HeaderMap) {
    // MASV's word on origins, ranges and TLS is about its own address, not the proxy's.
    remove_where(headers, |name| {
        is_credential(name)
            || matches!(
                name,
                "set-cookie" | "authorization" | "accept-ranges" | "alt-svc" | "strict-transport-security"
            )
            || name.starts_with("access-control-")
    });
}

/// For a reply whose bytes are, or may be, no longer MASV's.
pub(super) fn forget_content(headers: &mut HeaderMap) {
    remove_where(headers, |name| {
        matches!(name, "content-length" | "content-md5" | "digest" | "content-digest" | "repr-digest")
    });
}

fn is_credential(name: &str) -> bool {
    name.starts_with("x-") && CREDENTIAL_HEADERS.iter().any(|header| header == name)
}

/// Removes the hop-by-hop headers as well (RFC 9110, section 7.6.1).
fn remove_where(headers: &mut HeaderMap, is_unwanted: impl Fn(&str) -> bool) {
    let is_hop_by_hop = |name: &str| {
        matches!(
            name,
            "connection"
                | "keep-alive"
                | "te"
                | "trailer"
                | "transfer-encoding"
                | "upgrade"
                | "http2-settings"
                | "proxy-connection"
                | "proxy-authorization"
                | "proxy-authenticate"
        )
    };
    let mut unwanted: SmallVec<[HeaderName; 4]> = SmallVec::new();
    for (name, value) in headers.iter() {
        if name == CONNECTION && value != "keep-alive" {
            unwanted.extend(
                value
                    .as_bytes()
                    .split(|byte| *byte == b',')
                    .filter_map(|option| HeaderName::from_bytes(option.trim_ascii()).ok()),
            );
        }
        if is_hop_by_hop(name.as_str()) || is_unwanted(name.as_str()) {
            unwanted.push(name.clone());
        }
    }
    for name in unwanted {
        headers.remove(name);
    }
}

pub(super) fn is_form(content_type: &HeaderValue) -> bool {
    const FORM: &[u8] = b"application/x-www-form-urlencoded";
    content_type.as_bytes().get(..FORM.len()).is_some_and(|start| start.eq_ignore_ascii_case(FORM))
}

pub(super) fn is_json_or_empty(payload: &Payload) -> bool {
    matches!(payload.start().trim_ascii_start().first(), None | Some(b'{' | b'['))
}
