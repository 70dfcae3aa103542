//! The layer that decides which headers cross the proxy, each way. It reads the body, on which they depend.

use axum::body::HttpBody;
use http::header::{
    ACCEPT_ENCODING, CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, TRANSFER_ENCODING, VIA,
};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method};

use super::layer::{Admitted, Authorized, Next, Outgoing};
use super::plan::Plan;
use super::redirects::BaseUrl;
use super::token_broker::Unconcealed;
use crate::failure::{Failure, Reason};
use crate::masv::{Accepts, CREDENTIAL_HEADERS};
use crate::upstream::Payload;

pub async fn rewrite(
    Authorized {
        plan,
        admitted:
            Admitted {
                gateway,
                entry,
                caller,
                request,
            },
    }: Authorized,
    next: Next<Outgoing, Unconcealed>,
) -> Result<Unconcealed, Failure> {
    let (mut head, body) = request.into_parts();
    let upstream = &gateway.resources.api.upstream;
    let payload = match body.is_end_stream() {
        true => Payload::default(),
        false => {
            Box::pin(Payload::read(
                body,
                &gateway.resources.replay_budget,
                upstream.timeouts().stall,
            ))
            .await?
        }
    };
    refuse_method_override(&head, &payload)?;
    let base_url = BaseUrl::take_from(
        &mut head,
        entry.as_ref().map(|entry| &*entry.peer),
        &gateway.callers,
    );
    rewrite_request(&mut head, &plan, &payload);

    let mut reply = next
        .run(Outgoing {
            entry,
            caller,
            plan,
            head: head.into(),
            payload,
        })
        .await?;
    remove_headers(reply.response.headers_mut(), stays_with_masv);
    base_url.rewrite_links(reply.response.headers_mut(), upstream.origin());
    Ok(reply)
}

fn rewrite_request(
    Parts {
        method,
        headers,
        extensions,
        ..
    }: &mut Parts,
    plan: &Plan,
    payload: &Payload,
) {
    extensions.clear();
    let length = headers
        .remove(CONTENT_LENGTH)
        .filter(|_| !headers.contains_key(TRANSFER_ENCODING));
    // Some servers read an underscore as a hyphen.
    remove_headers(headers, |name| {
        stays_with_client(name)
            || (name.as_bytes().contains(&b'_') && stays_with_client(&name.replace('_', "-")))
    });
    headers.append(VIA, HeaderValue::from_static("1.1 masv-proxy"));

    let takes_body = matches!(*method, Method::POST | Method::PUT | Method::PATCH);
    match (payload.is_replayable(), length) {
        (true, None) if payload.start().is_empty() && !takes_body => None,
        (true, _) => headers.insert(CONTENT_LENGTH, payload.start().len().into()),
        (false, Some(length)) => headers.insert(CONTENT_LENGTH, length),
        // Left to itself, hyper would take a GET of unknown length to have no body.
        (false, None) => headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked")),
    };

    // Every reply is searched for tokens, and gzip is the one coding that the proxy can read.
    if headers.contains_key(ACCEPT_ENCODING) {
        let is_gzip =
            |codings: &HeaderValue| codings.as_bytes().windows(4).any(|word| word == b"gzip");
        let coding = if headers.get_all(ACCEPT_ENCODING).iter().any(is_gzip) {
            "gzip"
        } else {
            "identity"
        };
        headers.insert(ACCEPT_ENCODING, HeaderValue::from_static(coding));
    }

    // MASV demands the type with every POST and PUT, and with some of the account's lists.
    let needs_type = takes_body
        || (*method == Method::GET && plan.is_known_route && *plan.takes == [Accepts::User]);
    let is_clients_default = |given: &HeaderValue| {
        given.is_empty()
            || ((is_form(given) || given == "text/plain;charset=UTF-8")
                && is_json_or_empty(payload))
    };
    if needs_type && headers.get(CONTENT_TYPE).is_none_or(is_clients_default) {
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    }
}

fn stays_with_client(name: &str) -> bool {
    is_credential(name)
        || name.starts_with("x-forwarded-")
        || matches!(
            name,
            "cookie" | "host" | "expect"
            // A part of a reply cannot be searched for tokens.
            | "range" | "if-range"
            // These would make MASV run another call than the one that was authorized.
            | "x-http-method-override" | "x-http-method" | "x-method-override" | "x-original-method"
            | "x-original-url" | "x-original-uri" | "x-rewrite-url"
            // These describe the inside network.
            | "origin" | "referer" | "forwarded" | "x-real-ip"
        )
}

/// MASV's word on origins, ranges and TLS is about its own address, not the proxy's.
fn stays_with_masv(name: &str) -> bool {
    is_credential(name)
        || name.starts_with("access-control-")
        || matches!(
            name,
            "set-cookie" | "accept-ranges" | "alt-svc" | "strict-transport-security"
        )
}

fn is_credential(name: &str) -> bool {
    name == "authorization"
        || (name.starts_with("x-") && CREDENTIAL_HEADERS.iter().any(|own| own.as_str() == name))
}

/// RFC 9110, section 7.6.1.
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
    ) || matches!(
        name,
        "proxy-connection" | "proxy-authorization" | "proxy-authenticate"
    )
}

/// Removes the hop-by-hop headers as well.
pub(super) fn remove_headers(headers: &mut HeaderMap, is_unwanted: impl Fn(&str) -> bool) {
    let mut unwanted = Vec::new();
    for (name, value) in &*headers {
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
    unwanted
        .into_iter()
        .for_each(|name| drop(headers.remove(name)));
}

/// Some servers take the method from a `_method` field, which was not authorized.
fn refuse_method_override(request: &Parts, payload: &Payload) -> Result<(), Failure> {
    let names_method = |fields| {
        form_urlencoded::parse(fields).any(|(name, _)| name.eq_ignore_ascii_case("_method"))
    };
    let has_form =
        !is_json_or_empty(payload) && request.headers.get(CONTENT_TYPE).is_some_and(is_form);
    if request
        .uri
        .query()
        .is_some_and(|query| names_method(query.as_bytes()))
        || (has_form && names_method(payload.start()))
    {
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

fn is_json_or_empty(payload: &Payload) -> bool {
    matches!(
        payload.start().trim_ascii_start().first(),
        None | Some(b'{' | b'[')
    )
}
