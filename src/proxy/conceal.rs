//! The layer that keeps tokens out of replies. Each becomes a handle, and all other bytes stay as they are.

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

use super::intercept::NamedHosts;
use super::layer::{Authorized, Next, Pending};
use super::plan::Plan;
use super::token_broker::Unconcealed;
use crate::config::Tokens;
use crate::failure::{Failure, Reason};
use crate::masv::{Handle, Redact, is_jwt};
use crate::upstream::{Pieces, ReplyBody};
use context::names_a_token;
use echo::EchoFilter;
use handles::{CallsHandle, Handles};
use scanner::Scanner;

const CONTENT_HEADERS: [&str; 5] = [
    "content-length",
    "content-md5",
    "digest",
    "content-digest",
    "repr-digest",
];

pub fn conceal(call: Authorized, next: &Next<Authorized, Unconcealed>) -> Result<Pending, Failure> {
    let plan = call.plan.clone();
    let tokens = call.admitted.caller.client.tokens;
    let is_head = call.admitted.request.method() == Method::HEAD;
    let hosts = NamedHosts::for_reply_to(&call);
    let reply = next.run(call);
    Ok(Box::pin(async move {
        conceal_in(reply.await?, plan, tokens, hosts, is_head).await
    }))
}

async fn conceal_in(
    reply: Unconcealed,
    plan: Arc<Plan>,
    tokens: Tokens,
    hosts: Option<NamedHosts>,
    is_head: bool,
) -> Result<Response, Failure> {
    let Unconcealed {
        response,
        provenance,
    } = reply;
    let (mut head, mut body) = response.into_parts();
    let content_type = head
        .headers
        .get(CONTENT_TYPE)
        .map_or(&b""[..], |kind| kind.as_bytes());
    let is_json = content_type.ends_with(b"json")
        || content_type
            .windows(4)
            .any(|word| word.eq_ignore_ascii_case(b"json"));
    // An error about a cloud connection is no description of one.
    let redact = if head.status.is_success() {
        plan.redact
    } else {
        plan.redact.min(Redact::Secrets)
    };
    let handles = Handles::new(
        tokens,
        &plan,
        provenance,
        hosts.filter(|_| head.status.is_success()),
    );
    let mut scanner = Scanner::new(plan.tokens.clone(), redact, is_json);
    if handles.hosts.is_some() {
        scanner.blueprints = plan.blueprints.to_vec();
    }
    let may_be_cut = is_json && body.ends_with_connection;
    let mut concealer = Concealer {
        scanner,
        echo: handles.echo_filter(),
        handles,
        may_be_cut,
    };
    concealer.echo.clean_headers(&mut head.headers);
    conceal_in_headers(&mut head.headers);

    // A short reply is checked whole, so that trouble can still become an error status.
    if body.rest.is_some() {
        Box::pin(body.gather()).await?;
    }
    let ReplyBody { start, rest, .. } = body;
    let is_whole = rest.is_none();
    let concealed = concealer.process(start.clone(), is_whole).await?;
    let is_unchanged = std::ptr::eq(&*concealed, &*start) || concealed == start;
    // The length that a GET would have is not MASV's either, if it has tokens.
    if !is_whole || !is_unchanged || (is_head && !plan.tokens.is_empty()) {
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

struct Concealer {
    scanner: Scanner,
    echo: EchoFilter<CallsHandle>,
    handles: Handles,
    /// Whether only the JSON's own brackets can show that the body is complete.
    may_be_cut: bool,
}

impl Concealer {
    /// Returns what can go to the client now.
    async fn process(&mut self, input: Bytes, is_last: bool) -> Result<Bytes, Failure> {
        if is_last && !self.may_be_cut && self.scanner.can_skip(&input) {
            return Ok(self.echo.push(input, is_last));
        }
        let output = self.scanner.push(&input, is_last, &mut self.handles)?;
        if is_last && self.may_be_cut && self.scanner.is_inside_json() {
            return Err(Reason::UpstreamInterrupted
                .because("MASV's reply was cut off. The call may have taken effect."));
        }
        if let Some(learner) = &mut self.handles.provenance.learner {
            Box::pin(learner.end_piece(&input, is_last)).await;
        }
        if let Some(hosts) = &mut self.handles.hosts {
            Box::pin(hosts.save()).await;
        }
        Ok(self.echo.push(output, is_last))
    }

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
            // One compressed chunk can hold many pieces, with no wait for the network between them.
            tokio::task::consume_budget().await;
            Ok::<_, Failure>(Some((output, (!is_last).then_some((concealer, pieces)))))
        });
        let all = stream::iter([Ok(start)]).chain(rest);
        Body::from_stream(all.try_filter(|piece| std::future::ready(!piece.is_empty())))
    }
}
