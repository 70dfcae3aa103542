//! Decides which headers cross the proxy in each direction.
//!
//! This layer also reads the request's body, because some headers depend on the body.

use axum::body::HttpBody;
use http::header::{
    ACCEPT_ENCODING, CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, TRANSFER_ENCODING, VIA,
};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method};

use super::layer::Next;
use super::messages::{Admitted, Authorized, Outgoing, Unconcealed};
use super::plan::Plan;
use super::redirects::BaseUrl;
use crate::failure::{Failure, Reason};
use crate::masv::{Accepts, CREDENTIAL_HEADERS};
use crate::upstream::Payload;

/// Prepares the call's headers and body for MASV, and the reply's headers for the client.
pub async fn rewrite(
    authorized: Authorized,
    next: Next<Outgoing, Unconcealed>,
) -> Result<Unconcealed, Failure> {
    let Authorized { plan, admitted } = authorized;
    let Admitted {
        gateway,
        entry,
        caller,
        request,
    } = admitted;
    let resources = &gateway.resources;
    let upstream = &resources.api.upstream;

    let (mut head, body) = request.into_parts();
    let payload = if body.is_end_stream() {
        Payload::default()
    } else {
        let stall_timeout = upstream.timeouts().stall;
        // The body is read into memory as far as the budget allows, so that the call can be
        // replayed. `Box::pin` keeps this large future out of `rewrite`'s future, whose size every
        // call pays for.
        Box::pin(Payload::read(body, &resources.replay_budget, stall_timeout)).await?
    };
    refuse_method_override(&head, &payload)?;
    // The base URL is the proxy's address as the client wrote it. The peer is known from the log
    // entry, which a call from a file endpoint does not have.
    let peer = entry.as_ref().map(|entry| &*entry.peer);
    let base_url = BaseUrl::take_from(&mut head, peer, &gateway.callers);
    rewrite_request_headers(&mut head, &plan, &payload);

    let mut reply = next
        .run(Outgoing {
            entry,
            caller,
            plan,
            head: head.into(),
            payload,
        })
        .await?;
    remove_hop_by_hop_and_unwanted(reply.response.headers_mut(), must_not_reach_client);
    // URLs in headers such as `Location` are made to point at the proxy instead of MASV.
    base_url.rewrite_urls(reply.response.headers_mut(), upstream.origin());
    Ok(reply)
}

/// Removes the headers that MASV must not see, and sets the headers that MASV or the proxy needs.
fn rewrite_request_headers(head: &mut Parts, plan: &Plan, payload: &Payload) {
    // The extensions were notes for the layers above, and are no part of the call to MASV.
    head.extensions.clear();
    // The length is read first, because it depends on `Transfer-Encoding`, which is removed next.
    let declared_length = take_declared_length(&mut head.headers);
    remove_hop_by_hop_and_unwanted(&mut head.headers, |name| {
        // Some servers read an underscore in a header's name as a hyphen, so `x_api_key` must be
        // removed just like `x-api-key`.
        must_not_reach_masv(name)
            || (name.as_bytes().contains(&b'_') && must_not_reach_masv(&name.replace('_', "-")))
    });
    head.headers
        .append(VIA, HeaderValue::from_static("1.1 masv-proxy"));
    set_body_length(head, payload, declared_length);
    restrict_accept_encoding(&mut head.headers);
    default_to_json(head, plan, payload);
}

/// Removes `Content-Length` and returns its value. Returns `None` if the header is missing, or if
/// the request also has `Transfer-Encoding`, which overrides the length in HTTP.
fn take_declared_length(headers: &mut HeaderMap) -> Option<HeaderValue> {
    let length = headers.remove(CONTENT_LENGTH)?;
    if headers.contains_key(TRANSFER_ENCODING) {
        return None;
    }
    Some(length)
}

/// Sets `Content-Length` or `Transfer-Encoding`, unless the call has no body and needs neither.
fn set_body_length(head: &mut Parts, payload: &Payload, declared_length: Option<HeaderValue>) {
    let headers = &mut head.headers;
    let whole_body_is_in_memory = payload.is_fully_buffered();
    if whole_body_is_in_memory {
        let whole_body = payload.buffered_bytes();
        let length = whole_body.len();
        // An empty body gets `Content-Length: 0` only if the client declared a length, or if the
        // method normally has a body.
        if length > 0 || declared_length.is_some() || takes_body(&head.method) {
            headers.insert(CONTENT_LENGTH, length.into());
        }
    } else if let Some(length) = declared_length {
        headers.insert(CONTENT_LENGTH, length);
    } else {
        // Without this header, hyper would assume that a GET of unknown length has no body.
        headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
}

/// Narrows `Accept-Encoding` to gzip or to no compression. Every reply is searched for tokens, and
/// gzip is the only compression that the proxy can read.
fn restrict_accept_encoding(headers: &mut HeaderMap) {
    if !headers.contains_key(ACCEPT_ENCODING) {
        return;
    }
    let lists_gzip =
        |codings: &HeaderValue| codings.as_bytes().windows(4).any(|word| word == b"gzip");
    let accepts_gzip = headers.get_all(ACCEPT_ENCODING).iter().any(lists_gzip);
    let coding = if accepts_gzip { "gzip" } else { "identity" };
    headers.insert(ACCEPT_ENCODING, HeaderValue::from_static(coding));
}

/// Sets `Content-Type` to JSON if MASV needs that header, unless the client has chosen a type on
/// purpose.
///
/// MASV demands the header with every POST and PUT. MASV also demands it with some GET calls that
/// list the account's things, although those calls have no body.
fn default_to_json(head: &mut Parts, plan: &Plan, payload: &Payload) {
    // To cover those calls, the header is added to every GET in the route table that takes only the
    // account's credential.
    let reads_from_account =
        head.method == Method::GET && plan.is_listed_route && *plan.takes == [Accepts::User];
    let needs_type = takes_body(&head.method) || reads_from_account;
    // A type was not chosen on purpose if it is empty, or if it is a tool's default on a body that
    // is JSON or empty. curl's default is the form type, and the default of a browser's `fetch` is
    // the text type.
    let is_unintended = |given: &HeaderValue| {
        let is_form_or_text = is_form(given) || given == "text/plain;charset=UTF-8";
        given.is_empty() || (is_form_or_text && is_json_or_empty(payload))
    };
    if needs_type && head.headers.get(CONTENT_TYPE).is_none_or(is_unintended) {
        head.headers
            .insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    }
}

fn takes_body(method: &Method) -> bool {
    matches!(*method, Method::POST | Method::PUT | Method::PATCH)
}

/// Returns whether a request header of this name must be removed.
fn must_not_reach_masv(name: &str) -> bool {
    is_credential(name)
        || name.starts_with("x-forwarded-")
        || matches!(
            name,
            // These headers are addressed to the proxy, and not to MASV.
            "cookie" | "host" | "expect"
            // A partial reply could not be searched for tokens.
            | "range" | "if-range"
            // These headers could make MASV run a different call from the call that was authorized.
            | "x-http-method-override" | "x-http-method" | "x-method-override"
            | "x-original-method" | "x-original-url" | "x-original-uri" | "x-rewrite-url"
            // These headers reveal details of the client's network.
            | "origin" | "referer" | "forwarded" | "x-real-ip"
        )
}

/// Returns whether a reply header of this name must be removed.
///
/// Besides credentials and cookies, the removed headers are MASV's statements about CORS, ranges
/// and TLS. Those statements are true of MASV's address, but the client would apply them to the
/// proxy's address.
fn must_not_reach_client(name: &str) -> bool {
    is_credential(name)
        || name.starts_with("access-control-")
        || matches!(
            name,
            "set-cookie" | "accept-ranges" | "alt-svc" | "strict-transport-security"
        )
}

/// Returns whether this is `Authorization`, or a header that carries a MASV token or API key.
fn is_credential(name: &str) -> bool {
    // All of MASV's credential headers start with `x-`, so most names skip the search.
    name == "authorization"
        || (name.starts_with("x-")
            && CREDENTIAL_HEADERS
                .iter()
                .any(|header| header.as_str() == name))
}

/// Returns whether a header applies to a single connection only (RFC 9110, section 7.6.1).
fn is_hop_by_hop(name: &str) -> bool {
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
}

/// Removes the hop-by-hop headers, and the headers that `Connection` lists.
pub(super) fn remove_hop_by_hop_headers(headers: &mut HeaderMap) {
    remove_hop_by_hop_and_unwanted(headers, |_| false);
}

/// Removes the headers for which `is_unwanted` is true, the hop-by-hop headers, and the headers
/// that `Connection` lists.
fn remove_hop_by_hop_and_unwanted(headers: &mut HeaderMap, is_unwanted: impl Fn(&str) -> bool) {
    let mut unwanted = Vec::new();
    for (name, value) in &*headers {
        // `Connection` lists further headers that apply to this connection only. The common value
        // `keep-alive` is not parsed, because that header is hop-by-hop anyway.
        if name == CONNECTION && value != "keep-alive" {
            let options = value.as_bytes().split(|byte| *byte == b',');
            unwanted.extend(
                options.filter_map(|option| HeaderName::from_bytes(option.trim_ascii()).ok()),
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

/// Refuses a call with a `_method` field in its query or its form body. Some servers would run the
/// method in that field, but the proxy has authorized only the real method.
fn refuse_method_override(request: &Parts, payload: &Payload) -> Result<(), Failure> {
    let has_method_field = |fields| {
        form_urlencoded::parse(fields).any(|(name, _)| name.eq_ignore_ascii_case("_method"))
    };
    // curl labels a JSON body as a form by default, so the content type alone does not decide.
    let has_form =
        !is_json_or_empty(payload) && request.headers.get(CONTENT_TYPE).is_some_and(is_form);
    let query = request.uri.query();
    let is_in_query = query.is_some_and(|query| has_method_field(query.as_bytes()));
    // Only the part of the body that is in memory is searched.
    if is_in_query || (has_form && has_method_field(payload.buffered_bytes())) {
        let detail = "The proxy does not pass _method. Send the call with the method itself.";
        return Err(Reason::MethodNotAllowed.because(detail));
    }
    Ok(())
}

fn is_form(content_type: &HeaderValue) -> bool {
    const FORM: &[u8] = b"application/x-www-form-urlencoded";
    content_type
        .as_bytes()
        .get(..FORM.len())
        .is_some_and(|start| start.eq_ignore_ascii_case(FORM))
}

/// Returns whether the body is empty, or starts like a JSON object or array.
fn is_json_or_empty(payload: &Payload) -> bool {
    matches!(
        payload.buffered_bytes().trim_ascii_start().first(),
        None | Some(b'{' | b'[')
    )
}
