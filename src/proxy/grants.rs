//! The layer that counts the downloads which do not pass the proxy: blueprints that a client is given, and packages
//! that it sends to cloud storage. Only the package's file list says how large those are.

mod sizes;

use std::sync::Arc;

use futures_util::TryStreamExt;
use tokio::time::Instant;

use super::caller::Caller;
use super::layer::{Next, Outgoing, Pending};
use super::plan::Plan;
use super::token_broker::{Unconcealed, need};
use crate::failure::{Failure, Reason};
use crate::masv::{ApiPath, Call, Effect, RequestBody};
use crate::upstream::Payload;
use sizes::{Fetched, FileSizes, List, ListBuilder};

type Below = Next<Outgoing, Unconcealed>;

pub fn count_grants(
    sizes: &Arc<FileSizes>,
    call: Outgoing,
    next: &Below,
) -> Result<Pending<Unconcealed>, Failure> {
    // The file endpoints count the bytes that they fetch.
    let package = call.plan.package.as_ref().filter(|_| call.entry.is_some());
    Ok(match (call.plan.effect, package) {
        (Some(Effect::ListsFiles), Some(package)) if !sizes.is_recent(&call.caller, package) => {
            Box::pin(learn_sizes(
                sizes.clone(),
                package.clone(),
                call,
                next.clone(),
            ))
        }
        (Some(Effect::StartsTransfer), _)
            if RequestBody::parse(call.payload.start()).is_import() =>
        {
            next.run(call)
        }
        (Some(Effect::GrantsFile | Effect::StartsTransfer), Some(package)) => {
            Box::pin(grant(sizes.clone(), package.clone(), call, next.clone()))
        }
        (Some(Effect::RetriesTransfer), _) => {
            Box::pin(grant_again(sizes.clone(), call, next.clone()))
        }
        _ => next.run(call),
    })
}

/// Most clients list a package before they download from it, which saves the proxy a call.
async fn learn_sizes(
    sizes: Arc<FileSizes>,
    package: Arc<str>,
    call: Outgoing,
    next: Below,
) -> Result<Unconcealed, Failure> {
    let caller = call.caller.clone();
    let mut list = ListBuilder::new();
    let mut reply = next.run(call).await?;
    if reply.response.status().is_success() {
        let body = reply.response.body_mut();
        body.gather().await?;
        let list = list.push(&body.start).and_then(|()| list.finish());
        sizes.insert(&caller, &package, list.unwrap_or_else(|_| List::unread()));
    }
    Ok(reply)
}

/// Counts the retry of a transfer like a new one. Only the transfer's token is sure to name the right package.
async fn grant_again(
    sizes: Arc<FileSizes>,
    mut call: Outgoing,
    next: Below,
) -> Result<Unconcealed, Failure> {
    let need = need(&call.caller, &call.plan, &call.head, &call.payload);
    let attempt = call.caller.broker.attempt(need).await?;
    let Some(package) = attempt
        .transfer_parent()
        .or(call.plan.package.as_ref())
        .cloned()
    else {
        return next.run(call).await;
    };
    Arc::make_mut(&mut call.plan).package = Some(package.clone());
    grant(sizes, package, call, next).await
}

async fn grant(
    sizes: Arc<FileSizes>,
    package: Arc<str>,
    call: Outgoing,
    next: Below,
) -> Result<Unconcealed, Failure> {
    let caller = call.caller.clone();
    let plan = call.plan.clone();
    let started = Instant::now();
    let grant = Grant {
        sizes,
        package,
        caller,
        plan,
        next,
        started,
    };
    let size = match grant.caller.client.download_quota {
        Some(_) => match grant.size().await? {
            Ok(size) => Some(size),
            Err(refusal) => return Ok(refusal),
        },
        None => grant.known_size(),
    };
    let reservation = grant.caller.meter.reserve(size.unwrap_or(0)).await?;
    // A task of its own, since MASV starts a cloud transfer even if the client hangs up.
    let task = tokio::spawn(async move {
        let mut outcome = grant.next.run(call).await;
        if grant.may_be_billed(&outcome) {
            let size = match size {
                None if grant.is_worth_a_list() => grant.size().await.ok().and_then(Result::ok),
                size => size,
            };
            reservation.count_granted(size.unwrap_or(0));
            if let Ok(reply) = &mut outcome
                && let Some(mut line) = reply.provenance.audit_line.take()
            {
                line.note_bytes(size);
            }
        }
        outcome
    });
    task.await
        .map_err(|_| Reason::Internal.because("The call ended unexpectedly. Report this."))?
}

#[derive(Clone)]
struct Grant {
    sizes: Arc<FileSizes>,
    package: Arc<str>,
    caller: Arc<Caller>,
    plan: Arc<Plan>,
    next: Below,
    started: Instant,
}

impl Grant {
    /// A transfer whose reply was lost may have started. A blueprint that was lost is of no use to anyone.
    fn may_be_billed(&self, outcome: &Result<Unconcealed, Failure>) -> bool {
        match &self.plan.effect_watch {
            Some(watch) => watch.may_have_taken_effect(),
            None => outcome
                .as_ref()
                .is_ok_and(|reply| reply.response.status().is_success()),
        }
    }

    fn known_size(&self) -> Option<u64> {
        self.sizes
            .get(&self.caller, &self.package)?
            .size_of(self.plan.file.as_deref(), self.started)
    }

    /// With no quota, the call only serves the count. It is spared the built-in client, and packages that may be
    /// another account's, which that account pays for.
    fn is_worth_a_list(&self) -> bool {
        let Caller { client, broker, .. } = &*self.caller;
        self.sizes.get(&self.caller, &self.package).is_some()
            || client.is_confined()
            || (!client.is_anyone_local() && broker.manages(&self.package))
    }

    /// Fetches the file list until it has one that is new enough. The inner error is MASV's own refusal.
    async fn size(&self) -> Result<Result<u64, Unconcealed>, Failure> {
        loop {
            if let Some(size) = self.known_size() {
                return Ok(Ok(size));
            }
            let key = (self.caller.client.name.clone(), self.package.clone());
            let grant = self.clone();
            let fetch = async move { Ok(grant.learn_list().await) };
            let is_done = || self.known_size().is_some();
            let Some(fetch) = self.sizes.fetches.run_unless(is_done, key, None, fetch) else {
                continue;
            };
            match fetch.await?? {
                Fetched::List(list) => {
                    if let Some(size) = list.size_of(self.plan.file.as_deref(), self.started) {
                        return Ok(Ok(size));
                    }
                }
                Fetched::Refusal(refusal) => {
                    if let Some(refusal) = refusal.lock().take() {
                        return Ok(Err(refusal));
                    }
                }
            }
        }
    }

    async fn learn_list(&self) -> Result<Fetched, Failure> {
        Ok(match fetch_list(self).await? {
            Ok(list) => Fetched::List(self.sizes.insert(&self.caller, &self.package, list)),
            Err(refusal) => Fetched::Refusal(Arc::new(Some(refusal).into())),
        })
    }
}

async fn fetch_list(
    Grant {
        package,
        caller,
        plan,
        next,
        ..
    }: &Grant,
) -> Result<Result<List, Unconcealed>, Failure> {
    let files = Call::files(package);
    let mut list = ListBuilder::new();
    let path = ApiPath::parse(files.path())?;
    let route = caller
        .table
        .find(&files.method, path.literal.as_ref().unwrap_or(&path.normal));
    let plan = Plan {
        only_link: plan.only_link,
        ..Plan::new(&route, || None, plan.role)
    };
    let head = files.request()?.into_parts().0.into();
    let payload = Payload::default();
    let reply = next
        .run(Outgoing {
            entry: None,
            caller: caller.clone(),
            plan: plan.into(),
            head,
            payload,
        })
        .await?;
    if !reply.response.status().is_success() {
        return Ok(Err(reply));
    }
    let mut body = reply.response.into_body();
    list.push(&body.start)?;
    while let Some(rest) = &mut body.rest
        && let Some(piece) = rest.try_next().await?
    {
        list.push(&piece)?;
    }
    list.finish().map(Ok)
}
