//! The broker's layer around forwarding: add the credential, and on a refusal renew and replay.

use futures_util::FutureExt;
use http::Response;
use tokio::time::Instant;

use super::naming::Naming;
use super::policy::{self, Plan};
use super::record::Record;
use super::{Body, Caller, Gateway, reply};
use crate::broker::{Attempt, Link, ReplyContext, is_refusal};
use crate::failure::Failure;
use crate::masv::{Effect, Role, date_of};
use crate::upstream::{Outgoing, ReplyBody};

const MAX_REFUSAL_BYTES: usize = 64 << 10;

impl Gateway {
    pub(super) async fn forward(
        &self,
        caller: &Caller,
        plan: &Plan<'_>,
        outgoing: &mut Outgoing,
        record: &mut Record<'_>,
    ) -> Result<Response<Body>, Failure> {
        record.cache = "miss";
        let mut attempt = caller.broker.attempt(plan.need(caller, &outgoing.method)).await?;
        if attempt.has_waited() {
            caller.broker.counters().misses.inc();
        } else if attempt.credential().is_some() {
            caller.broker.counters().hits.inc();
            record.cache = "hit";
        } else {
            record.cache = "-";
        }
        policy::check_creator(caller, attempt.transfer_parent().map(|id| &**id)).await?;
        let (response, asked) = self.exchange(caller, &mut attempt, outgoing, record).await?;

        let (row, is_success) = (plan.route.row, response.status().is_success());
        let mut naming = Naming::new(&caller.client, plan, &attempt);
        if is_success && plan.is_certain && !row.tokens.is_empty() {
            let provenance = ReplyContext {
                client: caller.client.name.clone(),
                asked,
                date: date_of(response.headers()),
                team: plan.route.ids.team.map(Into::into),
                package: plan.package.as_deref().map(Into::into),
                link: (row.effect == Some(Effect::OpensLink)).then(|| opened_link(plan, outgoing)),
                records_creator: row.effect == Some(Effect::CreatesPackage) && caller.client.role == Role::Upload,
            };
            naming.lesson = Some(Box::new(caller.broker.learner(&attempt, provenance)));
        }
        if let (true, Some(Effect::DeletesPackage), Some(package)) =
            (is_success && plan.is_certain, row.effect, &plan.package)
        {
            Box::pin(caller.broker.forget_package(&caller.client.name, &package.as_ref().into())).await;
        }
        // What a client creates, or opens with a secret that it has, is its own.
        let is_own = matches!(row.effect, Some(Effect::CreatesLink | Effect::OpensLink));
        let rules = reply::Rules { sites: &row.tokens, redacts: caller.client.role.is_narrow() && !is_own };
        reply::relay(response, &outgoing.method, rules, naming).await
    }

    /// Returns MASV's last reply, and when the request for it was about to be sent.
    async fn exchange(
        &self,
        caller: &Caller,
        attempt: &mut Attempt<'_>,
        outgoing: &mut Outgoing,
        record: &mut Record<'_>,
    ) -> Result<(Response<ReplyBody>, Instant), Failure> {
        loop {
            record.token = attempt.credential().map_or("none", |credential| credential.kind.name());
            let credential = attempt.credential().map(|credential| (credential.kind.header(), &credential.value));
            let asked = Instant::now();
            let response = self.parts.api.upstream.send(outgoing, credential).await?;

            let (status, call) = (response.status(), (&outgoing.method, outgoing.target.path()));
            if status.is_success() {
                attempt.accepted(call);
            }
            if !is_refusal(status) {
                return Ok((response, asked));
            }
            // A streamed body is gone, but the renewal still serves the client's next try.
            if !outgoing.payload.is_whole() {
                Box::pin(attempt.clone().recover(status, call)).await?;
                return Ok((response, asked));
            }
            if !Box::pin(attempt.recover(status, call)).await? {
                return Ok((response, asked));
            }
            caller.broker.counters().replays.inc();
            record.cache = "replayed";
            // Reading the refusal, if it is all there, keeps its connection for the next call.
            Box::pin(response.into_body().read_to_end(MAX_REFUSAL_BYTES)).now_or_never();
        }
    }
}

fn opened_link(plan: &Plan, outgoing: &Outgoing) -> Link {
    let mut query = form_urlencoded::parse(outgoing.target.query().unwrap_or_default().as_bytes());
    Link {
        id: plan.last_segment.to_owned(),
        secret: query.find(|(name, _)| name == "secret").map(|(_, secret)| secret.into_owned()).unwrap_or_default(),
        password: outgoing.headers.get("x-link-password").map(|password| password.as_bytes().to_vec()),
    }
}
