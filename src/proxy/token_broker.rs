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
use crate::masv::{Accepts, Effect, LINK_PASSWORD, Role, date_of};
use crate::upstream::{Forwarded, ReplyBody};
use local_answer::LocalAnswer;

/// Sends `call` to MASV with the token that its route takes, and returns MASV's last reply.
pub async fn add_token(
    call: Outgoing,
    upstream: impl Service<Forwarded, Response = Response<ReplyBody>, Error = Failure> + Clone,
) -> Result<Unconcealed, Failure> {
    logging::note_allowed(&call);
    // The proxy itself answers a login, and a confined client's request for the list of teams.
    if let Some(answer) = LocalAnswer::for_call(&call) {
        // The box keeps this rarely used future out of the future of every call.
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

/// Asks the broker for the first token to try. Returns an [`Attempt`], which holds that token and
/// replaces it if MASV refuses it.
async fn choose_token(call: &Outgoing) -> Result<Attempt, Failure> {
    let caller = &call.caller;
    logging::note_waiting_for_token(call);
    let attempt = caller.broker.attempt(need_of(call)).await?;

    // The role `upload` reaches only packages that the client has created. The `authorize` layer
    // checks that for a package in the path. The path of a cloud transfer may name no package. The
    // broker can tell the package from the transfer's token, so the check is repeated here.
    let package_of_transfer = attempt.transfer_parent().map(Arc::as_ref);
    caller
        .check_creator(call.plan.role, package_of_transfer)
        .await?;
    Ok(attempt)
}

/// Returns the [`Need`] of `call`, which tells the broker which tokens the call accepts.
pub(super) fn need_of(call: &Outgoing) -> Need {
    let plan = &call.plan;
    // Some routes are tried without a token first, and with the account's token if MASV refuses. A
    // call that brings the client's own access code or password gets no such second try. Otherwise
    // the account's token could make a wrong code succeed.
    let prefers_no_token = plan.takes.first() == Some(&Accepts::None);
    let relies_on_client_secret = prefers_no_token && call.carries_client_secret();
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
/// Returns the last reply and the time at which its request was sent. The time is needed only to
/// learn the reply's tokens, so it is `None` if the route's replies hold no tokens.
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
        let reply_may_hold_tokens = !call.plan.token_locations.is_empty();
        if reply_may_hold_tokens {
            sent_at = Some(Instant::now());
        }
        upstream.clone().oneshot(Forwarded {
            head: call.head.clone(),
            credential: token_header,
            payload: call.payload.clone(),
            effect_watch: call.plan.effect_watch.clone(),
        })
    };
    // The broker remembers the calls that MASV refused even with a new token. The method and the
    // path identify such a call.
    let method_and_path = (&call.head.method, call.head.uri.path());
    let is_replayable = call.payload.is_fully_buffered();
    let mut response = attempt
        .send(method_and_path, is_replayable, send_once)
        .await?;

    if response.status().as_u16() >= 400 {
        // The start of the body is read for the log, and the client still gets the whole body. The
        // box keeps this rarely used future out of the future of every call.
        Box::pin(logging::note_masv_error(
            &mut response,
            call,
            attempt.credential(),
        ))
        .await?;
    }
    Ok((response, sent_at))
}

/// Returns whether the call succeeded, and the reply surely comes from the route in the plan. MASV
/// may read a path with `..`, `//` or escapes as another route. The tokens in that route's reply
/// could be cached under the wrong kind or id.
fn is_safe_to_learn_from(call: &Outgoing, response: &Response<ReplyBody>) -> bool {
    response.status().is_success() && call.plan.is_route_certain
}

/// Makes the broker forget a package that the call has deleted, and returns a [`Learner`] for the
/// reply's tokens.
///
/// The body has not been read yet. The `conceal` layer reads it later, and passes each token to the
/// learner. Returns `None` if `sent_at` is `None`, which means that the route's replies hold no
/// tokens.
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
        // The box keeps this rarely used future out of the future of every call.
        Box::pin(caller.broker.forget_package(&caller.client.name, package)).await;
    }
    let sent_at = sent_at?;
    let context = reply_context(call, reply_headers, sent_at);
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
        // The subject holds the ids in the call's path, starting with the team or the portal.
        subject: Subject {
            team_or_portal: plan
                .team_or_portal
                .as_ref()
                .map(|holder| holder.id().clone()),
            package: plan.package.clone(),
            transfer: plan.transfer.clone(),
            link: plan.link.as_deref().map(Arc::from),
        },
        list_call: ListCall::of(plan.team_or_portal.as_ref(), &call.head.uri),
        link: plan
            .link
            .as_ref()
            .map(|id| link_credentials(id, &call.head)),
        // The role `upload` reaches only the packages that its client has created, so the creator
        // must be remembered for each client that has this role.
        must_save_creator: plan.effect == Some(Effect::CreatesPackage)
            && client.roles.contains(Role::Upload),
    }
}

/// Reads the link's secret and password from `request`, so that the broker can open the link again
/// when it needs a new read token.
fn link_credentials(id: &str, request: &Parts) -> LinkCredentials {
    let query = request.uri.query().unwrap_or_default();
    let secret = form_urlencoded::parse(query.as_bytes())
        .find(|(name, _)| name == "secret")
        .map(|(_, secret)| secret.into_owned());
    let password = request.headers.get(LINK_PASSWORD);
    LinkCredentials {
        id: id.to_owned(),
        secret: secret.unwrap_or_default(),
        password: password.map(|password| password.as_bytes().to_vec()),
    }
}
