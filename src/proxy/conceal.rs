//! Keeps tokens and other secrets out of replies.
//!
//! Each token is replaced by a handle, unless the client may see that token. If the call's [`Plan`]
//! asks for *redaction*, other secrets are blanked too, such as the credentials of a cloud
//! connection. All other bytes stay as they are.
//!
//! A reply's body streams through two filters. The [`Scanner`] redacts, and finds tokens by their
//! place in the JSON. The scanner asks [`Handles`] what replaces each token. The [`EchoFilter`]
//! then replaces any *echo*, which is the credential that the proxy sent, quoted back by MASV.

mod context;
mod echo;
mod handles;
mod scanner;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::header::CONTENT_TYPE;
use http::{HeaderMap, Method};

use super::interception::NamedHosts;
use super::layer::{Next, Pending};
use super::messages::{Authorized, Unconcealed};
use super::plan::Plan;
use crate::config::TokenVisibility;
use crate::failure::{Failure, Reason};
use crate::masv::{Handle, Redact, is_jwt};
use crate::upstream::{Pieces, ReplyBody};
use context::names_a_token;
use echo::EchoFilter;
use handles::{Handles, SentTokenHandle};
use scanner::{DeclaredType, Scanner};

/// Lists the headers that become wrong when the body changes.
const CONTENT_HEADERS: [&str; 5] = [
    "content-length",
    "content-md5",
    "digest",
    "content-digest",
    "repr-digest",
];

/// Runs the layers below, and conceals the tokens in their reply.
pub fn conceal(call: Authorized, next: &Next<Authorized, Unconcealed>) -> Result<Pending, Failure> {
    let facts = CallFacts {
        plan: call.plan.clone(),
        token_visibility: call.admitted.caller.client.tokens,
        is_head: call.admitted.request.method() == Method::HEAD,
        storage_hosts: storage_host_collector(&call),
    };
    let reply = next.run(call);
    Ok(Box::pin(
        async move { conceal_reply(reply.await?, facts).await },
    ))
}

/// Keeps what must be known about a call in order to conceal its reply.
struct CallFacts {
    plan: Arc<Plan>,
    /// Says whether the client's settings let it see tokens.
    token_visibility: TokenVisibility,
    is_head: bool,
    /// Collects the storage hosts that the reply names. See [`storage_host_collector`].
    storage_hosts: Option<NamedHosts>,
}

/// Returns a collector for the storage hosts in the reply's blueprints. A client that has the proxy
/// as its `HTTPS_PROXY` may then open tunnels to those hosts.
///
/// Returns `None` in these cases:
///
/// - The path is ambiguous, as with `..` or `//`, so the reply may be that of another route.
/// - The route has no blueprints.
/// - The proxy keeps no list of storage hosts, because it allows either no tunnels or all tunnels.
fn storage_host_collector(call: &Authorized) -> Option<NamedHosts> {
    if !call.plan.is_route_certain || call.plan.blueprint_locations.is_empty() {
        return None;
    }
    let gateway = &call.admitted.gateway;
    let interception = gateway.resources.interception.as_ref()?;
    interception.storage_hosts.clone().map(NamedHosts::new)
}

/// Conceals the tokens in a reply's headers and body, and returns the response for the client.
async fn conceal_reply(reply: Unconcealed, facts: CallFacts) -> Result<Response, Failure> {
    let CallFacts {
        plan,
        token_visibility,
        is_head,
        mut storage_hosts,
    } = facts;
    let Unconcealed {
        response,
        provenance,
    } = reply;
    let (mut head, mut body) = response.into_parts();
    let mut redact = plan.redact;
    if !head.status.is_success() {
        // The redaction for cloud connections blanks all text that is not known to be harmless,
        // which would include MASV's error message. An error reply gets the milder redaction.
        if redact == Redact::CloudConnection {
            redact = Redact::Secrets;
        }
        // An error reply holds no blueprint, so no storage host is learned from it.
        storage_hosts = None;
    }
    let declared_type = declared_type(&head.headers);
    let token_locations = &plan.token_locations;
    let mut scanner = Scanner::new(token_locations.clone(), redact, declared_type);
    if storage_hosts.is_some() {
        // The scanner then reports the URL of each blueprint to `handles`, which collects its host.
        scanner.blueprints = plan.blueprint_locations.to_vec();
    }
    // `provenance` says which credential the proxy sent, and how the broker learns new tokens.
    let handles = Handles::new(token_visibility, &plan, provenance, storage_hosts);
    let must_check_brackets = declared_type == DeclaredType::Json && body.ends_with_connection;
    let mut concealer = Concealer {
        scanner,
        echo: handles.echo_filter(),
        handles,
        must_check_brackets,
    };
    concealer.echo.clean_headers(&mut head.headers);
    conceal_token_headers(&mut head.headers);

    // Once the head is sent, a failure can only break the body off. So the layer first gathers as
    // much of the body as arrives within a short wait, up to a size limit. A failure in that part,
    // which is usually the whole body, still becomes an error status.
    //
    // `body.start` holds the bytes that are in memory, and `body.rest` streams any others.
    let has_more_to_come = body.rest.is_some();
    if has_more_to_come {
        // Boxing keeps this large future out of the future that every call allocates.
        Box::pin(body.gather()).await?;
    }
    let ReplyBody { start, rest, .. } = body;
    let is_whole = rest.is_none();
    let concealed_start = concealer.process(start.clone(), is_whole).await?;

    // Comparing the pointers first avoids comparing the bytes of a body that was passed through.
    let is_unchanged = std::ptr::eq(&*concealed_start, &*start) || concealed_start == start;
    // A reply to HEAD has no body, but its headers describe the body that a GET would return.
    // Concealing would change that body if the route has tokens.
    let describes_changed_body = is_head && !token_locations.is_empty();
    // If the body is not whole, a piece that has yet to arrive may change.
    let headers_may_be_wrong = !is_whole || !is_unchanged || describes_changed_body;
    if headers_may_be_wrong {
        for name in CONTENT_HEADERS {
            head.headers.remove(name);
        }
    }
    let body = match rest {
        Some(rest) => concealer.into_stream(concealed_start, rest),
        None => concealed_start.into(),
    };
    Ok(Response::from_parts(head, body))
}

/// Classifies a reply by its `Content-Type`. Any type that mentions `json`, in any letter case,
/// counts as JSON.
fn declared_type(headers: &HeaderMap) -> DeclaredType {
    let Some(content_type) = headers.get(CONTENT_TYPE) else {
        return DeclaredType::Other;
    };
    let content_type = content_type.as_bytes();
    // The first check is only a shortcut for the usual `application/json`.
    let is_json = content_type.ends_with(b"json")
        || content_type
            .windows(4)
            .any(|word| word.eq_ignore_ascii_case(b"json"));
    if is_json {
        DeclaredType::Json
    } else {
        DeclaredType::Other
    }
}

/// Replaces the value of each header whose name ends in `token` or `tokens`, if that value is a
/// JWT. The replacement is [`Handle::Concealed`], which names no particular token.
fn conceal_token_headers(headers: &mut HeaderMap) {
    for (name, value) in headers {
        if names_a_token(name.as_ref()) && value.to_str().is_ok_and(is_jwt) {
            *value = Handle::Concealed
                .to_string()
                .try_into()
                .expect("a handle is plain ASCII");
        }
    }
}

/// Runs one reply's body through the scanner and the echo filter.
struct Concealer {
    scanner: Scanner,
    echo: EchoFilter<SentTokenHandle>,
    handles: Handles,
    /// Is true if the body is declared as JSON, and only the close of the network connection marks
    /// its end. HTTP cannot show that such a body was cut off, but an unclosed bracket does.
    must_check_brackets: bool,
}

impl Concealer {
    /// Takes the next piece of the body, and returns the bytes that can go to the client now.
    async fn process(&mut self, input: Bytes, is_last: bool) -> Result<Bytes, Failure> {
        // Most bodies arrive in one piece and hold nothing to replace. Such a body bypasses the
        // scanner to save time, unless the scanner is needed to check the brackets.
        if is_last && !self.must_check_brackets && self.scanner.can_skip(&input) {
            return Ok(self.echo.push(input, is_last));
        }
        let output = self.scanner.push(&input, is_last, &mut self.handles)?;
        if is_last && self.must_check_brackets && self.scanner.has_unclosed_bracket() {
            return Err(Reason::UpstreamInterrupted
                .because("MASV's reply was cut off. The call may have taken effect."));
        }
        // The piece's tokens and storage hosts are stored first, because the client may use a
        // handle or a URL as soon as it has the piece.
        self.handles.save_learned(&input, is_last).await;
        Ok(self.echo.push(output, is_last))
    }

    /// Returns a body that yields `start`, which is already concealed, and then conceals `pieces`
    /// as they arrive.
    fn into_stream(self, start: Bytes, pieces: Pieces) -> Body {
        // The state is `None` once the end of the body has been processed.
        let rest = stream::try_unfold(Some((self, pieces)), |state| async move {
            let Some((mut concealer, mut pieces)) = state else {
                return Ok(None);
            };
            let input = pieces.try_next().await?;
            // The end of the stream is processed as an empty last piece, which makes the filters
            // release what they have held back.
            let is_last = input.is_none();
            let output = concealer
                .process(input.unwrap_or_default(), is_last)
                .await?;
            // One compressed chunk can expand into many pieces with no wait for the network between
            // them. Yielding keeps such a reply from starving other tasks.
            tokio::task::consume_budget().await;
            let next_state = if is_last {
                None
            } else {
                Some((concealer, pieces))
            };
            Ok::<_, Failure>(Some((output, next_state)))
        });
        let all = stream::iter([Ok(start)]).chain(rest);
        Body::from_stream(all.try_filter(|piece| std::future::ready(!piece.is_empty())))
    }
}
