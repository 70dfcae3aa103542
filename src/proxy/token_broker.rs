//! The layer that adds the credential to a call, and replays the call when MASV refuses a dead one.
//! How a token is obtained is the broker's business.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use axum::Json;
use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::header::CACHE_CONTROL;
use http::request::Parts;
use serde_json::{Map, Value, json};
use tokio::time::Instant;
use tower::{Layer, Service, ServiceExt};

use super::caller::Caller;
use super::log_entry::LogEntry;
use super::plan::Plan;
use crate::broker::{Learner, Link, Need, ReplyContext, is_refusal};
use crate::failure::Failure;
use crate::masv::{Accepts, Credential, Effect, Handle, Role, date_of};
use crate::upstream::Payload;

const MAX_REFUSAL_BYTES: usize = 64 << 10;

/// A response extension that tells the `conceal` layer how the reply came about.
#[derive(Clone, Default)]
pub struct Sent {
    pub credential: Option<Credential>,
    /// The package of the transfer whose token that is.
    pub transfer_parent: Option<Arc<str>>,
    /// It takes the tokens at the route table's locations.
    pub learner: Option<Box<Learner>>,
}

pub struct TokenBrokerLayer;

impl<S> Layer<S> for TokenBrokerLayer {
    type Service = TokenBroker<S>;

    fn layer(&self, upstream: S) -> TokenBroker<S> {
        TokenBroker { upstream }
    }
}

#[derive(Clone)]
pub struct TokenBroker<S> {
    upstream: S,
}

impl<S> Service<Request> for TokenBroker<S>
where
    S: Service<Request<Payload>, Response = Response, Error = Failure, Future: Send> + Clone + Send + 'static,
{
    type Response = Response;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response, Infallible>>;

    /// Each sending waits for the upstream's readiness itself.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request) -> Self::Future {
        Box::pin(send(self.upstream.clone(), request.into_parts().0).map(|outcome| Ok(outcome.into_response())))
    }
}

async fn send<S>(mut upstream: S, mut head: Parts) -> Result<Response, Failure>
where
    S: Service<Request<Payload>, Response = Response, Error = Failure>,
{
    let mut extensions = std::mem::take(&mut head.extensions);
    let payload: Payload = extensions.remove().expect("the rewrite layer comes first");
    let (caller, plan) = (Caller::of(&extensions), Plan::of(&extensions));
    LogEntry::update(&extensions, |fields| fields.is_allowed = true);
    if plan.effect == Some(Effect::SignsIn) {
        return Box::pin(answer_login(caller)).await;
    }

    LogEntry::update(&extensions, |fields| fields.cache = Some("miss"));
    let mut attempt = caller.broker.attempt(need(caller, plan, &head, &payload)).await?;
    let (counters, call) = (caller.broker.counters(), (&head.method, head.uri.path()));
    let mut cache = match (attempt.has_waited(), attempt.credential()) {
        (true, _) => Some(("miss", &counters.misses)),
        (false, Some(_)) => Some(("hit", &counters.hits)),
        (false, None) => None,
    };
    caller.check_creator(plan.role, attempt.transfer_parent().map(Arc::as_ref)).await?;

    let (mut response, asked) = loop {
        if let Some((_, counter)) = cache {
            counter.inc();
        }
        LogEntry::update(&extensions, |fields| {
            fields.token = attempt.credential().map(|credential| credential.kind.name());
            fields.cache = cache.map(|(outcome, _)| outcome);
        });
        let mut request = Request::from_parts(head.clone(), payload.clone());
        if let Some(credential) = attempt.credential() {
            request.headers_mut().insert(credential.kind.header(), credential.value.clone());
        }
        let asked = Instant::now();
        let response = upstream.ready().await?.call(request).await?;

        let status = response.status();
        if status.is_success() {
            attempt.accepted(call);
        }
        if !is_refusal(status) {
            break (response, asked);
        }
        // A streamed body is gone, but a renewal still serves the client's next try.
        if !payload.is_replayable() {
            Box::pin(attempt.clone().recover(status, call)).await?;
            break (response, asked);
        }
        if !Box::pin(attempt.recover(status, call)).await? {
            break (response, asked);
        }
        cache = Some(("replayed", &counters.replays));
        // Reading the refusal, if it is all there, keeps its connection for the next call.
        axum::body::to_bytes(response.into_body(), MAX_REFUSAL_BYTES).now_or_never();
    };

    let is_trusted = response.status().is_success() && plan.is_certain;
    if let (true, Some(Effect::DeletesPackage), Some(package)) = (is_trusted, plan.effect, &plan.package) {
        Box::pin(caller.broker.forget_package(&caller.client.name, package)).await;
    }
    let learner = (is_trusted && !plan.tokens.is_empty()).then(|| {
        let context = ReplyContext {
            client: caller.client.name.clone(),
            asked,
            date: date_of(response.headers()),
            team: plan.team.clone(),
            package: plan.package.clone(),
            link: plan.link.as_ref().map(|id| opened_link(id, &head)),
            records_creator: plan.effect == Some(Effect::CreatesPackage) && caller.client.roles.contains(Role::Upload),
        };
        Box::new(caller.broker.learner(&attempt, context))
    });
    let (credential, transfer_parent) = (attempt.credential().cloned(), attempt.transfer_parent().cloned());
    response.extensions_mut().insert(Sent { credential, transfer_parent, learner });
    Ok(response)
}

fn need(caller: &Caller, plan: &Plan, request: &Parts, payload: &Payload) -> Need {
    // If MASV refuses the client's own secret, the account's rights must not stand in for it.
    let stands_alone = plan.takes.first() == Some(&Accepts::None) && carries_secret(request, payload);
    Need {
        takes: if stands_alone { [Accepts::None].into() } else { plan.takes.clone() },
        package: plan.package.clone(),
        transfer: plan.transfer.clone(),
        client: caller.client.name.clone(),
        only_reads: request.method.is_safe(),
    }
}

/// How MASV takes a portal's access code is not known, so this looks in the headers, the query and the body.
fn carries_secret(request: &Parts, payload: &Payload) -> bool {
    let is_secret = |name: &str| {
        let name = name.to_ascii_lowercase().replace(['-', '_'], "");
        name == "code"
            || ["accesscode", "portalcode", "passcode", "password", "secret"].iter().any(|end| name.ends_with(end))
    };
    let mut query = form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes());
    let body: Map<String, Value> = serde_json::from_slice(payload.start()).unwrap_or_default();
    request.headers.iter().any(|(name, value)| is_secret(name.as_str()) && !value.is_empty())
        || query.any(|(name, value)| is_secret(&name) && !value.is_empty())
        || body.iter().any(|(name, value)| is_secret(name) && !value.is_null() && value != "")
}

fn opened_link(id: &str, request: &Parts) -> Link {
    let mut query = form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes());
    Link {
        id: id.to_owned(),
        secret: query.find(|(name, _)| name == "secret").map(|(_, secret)| secret.into_owned()).unwrap_or_default(),
        password: request.headers.get("x-link-password").map(|password| password.as_bytes().to_vec()),
    }
}

/// A client's login never reaches MASV, so nobody can guess passwords or lock the account through the proxy.
async fn answer_login(caller: &Caller) -> Result<Response, Failure> {
    let teams = caller.broker.teams().await?;
    let teams: Vec<_> = teams.iter().map(|team| &team.json).collect();
    let answer = json!({ "token": Handle::User.to_string(), "teams": teams, "user": caller.broker.profile() });
    Ok(([(CACHE_CONTROL, "no-store")], Json(answer)).into_response())
}
