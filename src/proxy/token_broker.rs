//! Adds the right token to a call and sends the call to MASV. The proxy exists for this layer.
//!
//! [`add_token`] takes three steps:
//!
//! 1. Choose the token. The broker takes the token from its cache, or obtains it from MASV.
//! 2. Send the call. If MASV refuses the token, the broker replaces it and the call is replayed.
//! 3. Learn from the reply. New tokens in the reply go to the broker, for later calls.

mod local_answer;
mod logging;

use std::sync::Arc;

use http::request::Parts;
use http::{HeaderMap, Response};
use tokio::time::Instant;
use tower::{Service, ServiceExt};

use super::messages::{Outgoing, Provenance, Unconcealed};
use crate::broker::{
    Attempt, Learner, LinkCredentials, ListCall, Need, ReplyContext, Sending, Subject,
};
use crate::failure::Failure;
use crate::masv::{Accepts, Effect, Role, date_of};
use crate::upstream::{Forwarded, ReplyBody};
use local_answer::LocalAnswer;

/// Sends `call` to MASV with the token that its route takes, and returns MASV's last reply.
pub async fn add_token(
    call: Outgoing,
    upstream: impl Service<Forwarded, Response = Response<ReplyBody>, Error = Failure> + Clone,
) -> Result<Unconcealed, Failure> {
    logging::note_allowed(&call);
    if let Some(answer) = LocalAnswer::for_call(&call) {
        return Box::pin(answer.reply_to(&call.caller)).await;
    }

    let mut attempt = choose_token(&call).await?;
    let (response, sent_at) = send(&call, &mut attempt, &upstream).await?;
    let learner = if is_safe_to_learn_from(&call, &response) {
        learn_from_reply(&call, &attempt, response.headers(), sent_at).await
    } else {
        None
    };

    Ok(Unconcealed {
        response,
        provenance: Provenance {
            credential: attempt.credential().cloned(),
            transfer_parent: attempt.transfer_parent().cloned(),
            learner,
            audit_line: None,
        },
    })
}

/// Asks the broker for the call's first token. The returned attempt holds that token.
async fn choose_token(call: &Outgoing) -> Result<Attempt, Failure> {
    let caller = &call.caller;
    logging::note_waiting_for_token(call);
    let attempt = caller.broker.attempt(need_of(call)).await?;

    // A transfer's path may not name its package, so the package is only known once the token is
    // chosen.
    let transfer_parent = attempt.transfer_parent().map(Arc::as_ref);
    caller
        .check_creator(call.plan.role, transfer_parent)
        .await?;
    Ok(attempt)
}

/// Describes to the broker which tokens would do for `call`.
pub(super) fn need_of(call: &Outgoing) -> Need {
    let plan = &call.plan;
    // If MASV refuses the client's own access code or password, the account's token must not be
    // tried in its place.
    let relies_on_client_secret =
        plan.takes.first() == Some(&Accepts::None) && call.carries_client_secret();
    let takes = if relies_on_client_secret {
        [Accepts::None].into()
    } else {
        plan.takes.clone()
    };
    Need {
        takes,
        package: plan.package.clone(),
        transfer: plan.transfer.clone(),
        client: call.caller.client.name.clone(),
        is_read_only: call.head.method.is_safe(),
        access: plan.access,
        client_sent_handle: plan.client_sent_handle,
        is_background: false,
    }
}

/// Sends the call, and replays it for as long as `attempt` has another token that is worth a try.
///
/// Returns the last reply and the time at which its request was sent. The time is `None` if the
/// route's replies hold no tokens, because only learning a token needs the time.
async fn send(
    call: &Outgoing,
    attempt: &mut Attempt,
    upstream: &(impl Service<Forwarded, Response = Response<ReplyBody>, Error = Failure> + Clone),
) -> Result<(Response<ReplyBody>, Option<Instant>), Failure> {
    let mut sent_at = None;
    let send_once = |sending: Sending| {
        logging::note_sending(call, &sending);
        let token_header = sending
            .credential
            .map(|credential| (credential.kind.header(), credential.value));
        if !call.plan.tokens.is_empty() {
            sent_at = Some(Instant::now());
        }
        upstream.clone().oneshot(Forwarded {
            head: call.head.clone(),
            credential: token_header,
            payload: call.payload.clone(),
            effect_watch: call.plan.effect_watch.clone(),
        })
    };
    let call_id = (&call.head.method, call.head.uri.path());
    let mut response = attempt
        .send(call_id, call.payload.is_replayable(), send_once)
        .await?;

    if response.status().as_u16() >= 400 {
        Box::pin(logging::note_masv_error(
            &mut response,
            call,
            attempt.credential(),
        ))
        .await?;
    }
    Ok((response, sent_at))
}

/// Returns whether the call succeeded, and MASV surely read its path as the planned route.
fn is_safe_to_learn_from(call: &Outgoing, response: &Response<ReplyBody>) -> bool {
    response.status().is_success() && call.plan.is_certain
}

/// Tells the broker if the call has deleted a package, and prepares to learn the reply's tokens.
///
/// The body has not been read yet, so the `conceal` layer passes each token to the returned
/// learner. Returns `None` if the route's replies hold no tokens.
async fn learn_from_reply(
    call: &Outgoing,
    attempt: &Attempt,
    reply_headers: &HeaderMap,
    sent_at: Option<Instant>,
) -> Option<Box<Learner>> {
    let caller = &call.caller;
    if call.plan.effect == Some(Effect::DeletesPackage)
        && let Some(package) = &call.plan.package
    {
        Box::pin(caller.broker.forget_package(&caller.client.name, package)).await;
    }
    let context = reply_context(call, reply_headers, sent_at?);
    Some(Box::new(caller.broker.learner(attempt, context)))
}

/// Collects what the broker must know about a call in order to cache the tokens in its reply.
fn reply_context(call: &Outgoing, reply_headers: &HeaderMap, sent_at: Instant) -> ReplyContext {
    let plan = &call.plan;
    let client = &call.caller.client;
    ReplyContext {
        client: client.name.clone(),
        asked: sent_at,
        date: date_of(reply_headers),
        subject: Subject {
            holder: plan.holder.as_ref().map(|holder| holder.id().clone()),
            package: plan.package.clone(),
            transfer: plan.transfer.clone(),
            link: plan.link.as_deref().map(Arc::from),
        },
        list_call: ListCall::of(plan.holder.as_ref(), &call.head.uri),
        link: plan.link.as_ref().map(|id| opened_link(id, &call.head)),
        records_creator: plan.effect == Some(Effect::CreatesPackage)
            && client.roles.contains(Role::Upload),
    }
}

/// Reads the link's secret and password from `request`, so that the broker can open the link again.
fn opened_link(id: &str, request: &Parts) -> LinkCredentials {
    let query = request.uri.query().unwrap_or_default();
    let secret = form_urlencoded::parse(query.as_bytes())
        .find(|(name, _)| name == "secret")
        .map(|(_, secret)| secret.into_owned());
    let password = request.headers.get("x-link-password");
    LinkCredentials {
        id: id.to_owned(),
        secret: secret.unwrap_or_default(),
        password: password.map(|password| password.as_bytes().to_vec()),
    }
}
