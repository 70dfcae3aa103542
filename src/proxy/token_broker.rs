//! The layer that adds the credential to a call, and replays the call when MASV refuses a dead one.
//! How a token is obtained is the broker's business.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::request::Parts;
use http::{HeaderValue, Response};
use serde_json::{Value, json};
use tokio::time::Instant;
use tower::{Service, ServiceExt};

use super::caller::Caller;
use super::client_secrets::carries_secret;
use super::layer::Outgoing;
use super::log_entry::Fields;
use super::masv_error::note_masv_error;
use super::pending_audit::PendingAuditLine;
use super::plan::Plan;
use crate::broker::{Learner, Link, ListCall, Need, ReplyContext, Sending, Subject};
use crate::failure::Failure;
use crate::masv::{Accepts, Credential, Effect, Handle, Role, date_of};
use crate::upstream::{Forwarded, Payload, ReplyBody};

/// A reply that may hold tokens. Only the `conceal` layer can turn it into one for the client.
pub struct Unconcealed {
    pub response: Response<ReplyBody>,
    pub provenance: Provenance,
}

/// How a reply came about.
#[derive(Default)]
pub struct Provenance {
    pub credential: Option<Credential>,
    /// The package of the transfer whose token that is.
    pub transfer_parent: Option<Arc<str>>,
    /// It takes the tokens at the route table's locations.
    pub learner: Option<Box<Learner>>,
    /// The line of a download or a transfer waits here for the layer that knows the size.
    pub audit_line: Option<Box<PendingAuditLine>>,
}

pub async fn add_token(
    call: Outgoing,
    upstream: impl Service<Forwarded, Response = Response<ReplyBody>, Error = Failure> + Clone,
) -> Result<Unconcealed, Failure> {
    let Outgoing {
        entry,
        caller,
        plan,
        head,
        payload,
    } = &call;
    let note = |change: &dyn Fn(&mut Fields)| entry.iter().for_each(|entry| entry.note(change));
    note(&|fields| fields.is_allowed = true);
    match plan.effect {
        Some(Effect::SignsIn) => return Box::pin(answer_login(caller)).await,
        Some(Effect::ListsTeams) if caller.scope.is_some() => {
            return Box::pin(teams(caller)).await.map(own_reply);
        }
        _ => {}
    }

    note(&|fields| fields.cache = Some("miss"));
    let mut attempt = caller
        .broker
        .attempt(need(caller, plan, head, payload))
        .await?;
    caller
        .check_creator(plan.role, attempt.transfer_parent().map(Arc::as_ref))
        .await?;

    // Only a reply that is learned from needs the time.
    let mut asked = None;
    let send = |Sending { credential, cache }| {
        let token = credential.as_ref().map(|own| own.kind.name());
        let cache = cache.record(caller.broker.counters());
        note(&|fields| (fields.token, fields.cache) = (token, cache));
        let credential = credential.map(|credential| (credential.kind.header(), credential.value));
        asked = (!plan.tokens.is_empty()).then(Instant::now);
        upstream.clone().oneshot(Forwarded {
            head: head.clone(),
            credential,
            payload: payload.clone(),
            effect_watch: plan.effect_watch.clone(),
        })
    };
    let mut response = attempt
        .send(
            (&head.method, head.uri.path()),
            payload.is_replayable(),
            send,
        )
        .await?;

    if response.status().as_u16() >= 400 {
        Box::pin(note_masv_error(&mut response, &call, attempt.credential())).await?;
    }
    let is_trusted = response.status().is_success() && plan.is_certain;
    if let (true, Some(Effect::DeletesPackage), Some(package)) =
        (is_trusted, plan.effect, &plan.package)
    {
        Box::pin(caller.broker.forget_package(&caller.client.name, package)).await;
    }
    let learner = asked.filter(|_| is_trusted).map(|asked| {
        let context = ReplyContext {
            client: caller.client.name.clone(),
            asked,
            date: date_of(response.headers()),
            subject: Subject {
                holder: plan.holder.as_ref().map(|holder| holder.id().clone()),
                package: plan.package.clone(),
                transfer: plan.transfer.clone(),
                link: plan.link.as_deref().map(Arc::from),
            },
            list_call: ListCall::of(plan.holder.as_ref(), &head.uri),
            link: plan.link.as_ref().map(|id| opened_link(id, head)),
            records_creator: plan.effect == Some(Effect::CreatesPackage)
                && caller.client.roles.contains(Role::Upload),
        };
        Box::new(caller.broker.learner(&attempt, context))
    });
    let credential = attempt.credential().cloned();
    let transfer_parent = attempt.transfer_parent().cloned();
    Ok(Unconcealed {
        response,
        provenance: Provenance {
            credential,
            transfer_parent,
            learner,
            audit_line: None,
        },
    })
}

pub(super) fn need(caller: &Caller, plan: &Plan, request: &Parts, payload: &Payload) -> Need {
    // If MASV refuses the client's own secret, the account's rights must not stand in for it.
    let stands_alone =
        plan.takes.first() == Some(&Accepts::None) && carries_secret(request, payload);
    Need {
        takes: if stands_alone {
            [Accepts::None].into()
        } else {
            plan.takes.clone()
        },
        package: plan.package.clone(),
        transfer: plan.transfer.clone(),
        client: caller.client.name.clone(),
        only_reads: request.method.is_safe(),
        only_link: plan.only_link,
        has_handle: plan.has_handle,
        is_background: false,
    }
}

fn opened_link(id: &str, request: &Parts) -> Link {
    let mut query = form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes());
    Link {
        id: id.to_owned(),
        secret: query
            .find(|(name, _)| name == "secret")
            .map(|(_, secret)| secret.into_owned())
            .unwrap_or_default(),
        password: request
            .headers
            .get("x-link-password")
            .map(|password| password.as_bytes().to_vec()),
    }
}

/// A client's login never reaches MASV, so nobody can guess passwords or lock the account through the proxy.
async fn answer_login(caller: &Caller) -> Result<Unconcealed, Failure> {
    let teams = teams(caller).await?;
    let mut user = caller.broker.profile();
    // The rest of the profile may list the user's teams.
    if let (Some(fields), Some(_)) = (user.as_object_mut(), &caller.scope) {
        fields.retain(|name, _| matches!(name.as_str(), "id" | "name" | "email"));
    }
    Ok(own_reply(
        json!({ "token": Handle::User.to_string(), "teams": teams, "user": user }),
    ))
}

async fn teams(caller: &Caller) -> Result<Value, Failure> {
    Ok(caller
        .teams()
        .await?
        .into_iter()
        .map(|team| team.json)
        .collect())
}

fn own_reply(answer: Value) -> Unconcealed {
    let mut response = Response::new(Bytes::from(answer.to_string()).into());
    let headers = [
        (CACHE_CONTROL, "no-store"),
        (CONTENT_TYPE, "application/json"),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    Unconcealed {
        response,
        provenance: Provenance::default(),
    }
}
