//! Keeps tokens out of replies. Each token is replaced by a handle, and all other bytes stay as
//! they are.
//!
//! A reply's body streams through two filters. The [`Scanner`] finds tokens by their place in the
//! JSON, and [`Handles`] decides what replaces each token. The [`EchoFilter`] then removes the
//! call's own credential wherever MASV has quoted it.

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
use crate::config::Tokens;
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
        tokens: call.admitted.caller.client.tokens,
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
    tokens: Tokens,
    is_head: bool,
    storage_hosts: Option<NamedHosts>,
}

/// Returns a collector for the storage hosts in the reply's blueprints, so that the client can open
/// tunnels to those hosts. Returns `None` if no tunnel could depend on this reply.
fn storage_host_collector(call: &Authorized) -> Option<NamedHosts> {
    if !call.plan.is_certain || call.plan.blueprints.is_empty() {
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
        tokens,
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
        // An error reply does not describe a cloud connection, and the strict rules for a
        // connection would blank the error's text.
        redact = redact.min(Redact::Secrets);
        storage_hosts = None;
    }
    let declared_type = declared_type(&head.headers);
    let mut scanner = Scanner::new(plan.tokens.clone(), redact, declared_type);
    if storage_hosts.is_some() {
        scanner.blueprints = plan.blueprints.to_vec();
    }
    let handles = Handles::new(tokens, &plan, provenance, storage_hosts);
    let may_be_cut = declared_type == DeclaredType::Json && body.ends_with_connection;
    let mut concealer = Concealer {
        scanner,
        echo: handles.echo_filter(),
        handles,
        may_be_cut,
    };
    concealer.echo.clean_headers(&mut head.headers);
    conceal_in_headers(&mut head.headers);

    // A short reply is checked as a whole before its head is sent, so that a failure can still
    // become an error status.
    if body.rest.is_some() {
        Box::pin(body.gather()).await?;
    }
    let ReplyBody { start, rest, .. } = body;
    let is_whole = rest.is_none();
    let concealed = concealer.process(start.clone(), is_whole).await?;
    // Comparing the pointers first avoids comparing the bytes of a body that was passed through.
    let is_unchanged = std::ptr::eq(&*concealed, &*start) || concealed == start;
    // A reply to HEAD describes the body of a GET, which would change if it has tokens.
    let describes_changed_body = is_head && !plan.tokens.is_empty();
    if !is_whole || !is_unchanged || describes_changed_body {
        for name in CONTENT_HEADERS {
            head.headers.remove(name);
        }
    }
    let body = match rest {
        Some(rest) => concealer.into_stream(concealed, rest),
        None => concealed.into(),
    };
    Ok(Response::from_parts(head, body))
}

/// Returns whether the reply's `Content-Type` mentions JSON.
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

/// Replaces a JWT in any header whose name ends in `token`.
fn conceal_in_headers(headers: &mut HeaderMap) {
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
    /// Is true if the body ends when the connection closes. Only the JSON's brackets can then show
    /// that the body is complete.
    may_be_cut: bool,
}

impl Concealer {
    /// Takes the next piece of the body, and returns the bytes that can go to the client now.
    async fn process(&mut self, input: Bytes, is_last: bool) -> Result<Bytes, Failure> {
        if is_last && !self.may_be_cut && self.scanner.can_skip(&input) {
            return Ok(self.echo.push(input, is_last));
        }
        let output = self.scanner.push(&input, is_last, &mut self.handles)?;
        if is_last && self.may_be_cut && self.scanner.is_inside_json() {
            return Err(Reason::UpstreamInterrupted
                .because("MASV's reply was cut off. The call may have taken effect."));
        }
        self.handles.save_learned(&input, is_last).await;
        Ok(self.echo.push(output, is_last))
    }

    /// Returns a body that yields `start`, which is already concealed, and then conceals `pieces`
    /// as they arrive.
    fn into_stream(self, start: Bytes, pieces: Pieces) -> Body {
        let rest = stream::try_unfold(Some((self, pieces)), |state| async move {
            let Some((mut concealer, mut pieces)) = state else {
                return Ok(None);
            };
            let input = pieces.try_next().await?;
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
