//! The layer that counts the downloads which do not pass the proxy: blueprints that a client is given, and packages
//! that it sends to cloud storage. Only the package's file list says how large those are.

mod sizes;

use std::sync::Arc;

use futures_util::TryStreamExt;
use serde_json::Value;
use tokio::time::Instant;

use super::layer::{Next, Outgoing, Pending};
use super::plan::Plan;
use super::token_broker::Unconcealed;
use crate::failure::{Failure, Reason};
use crate::masv::{ApiPath, Call, Effect};
use crate::upstream::Payload;
use sizes::{FileSizes, List, ListBuilder};

type Below = Next<Outgoing, Unconcealed>;

pub fn count_grants(sizes: &Arc<FileSizes>, call: Outgoing, next: &Below) -> Result<Pending<Unconcealed>, Failure> {
    // The file endpoints count the bytes that they fetch.
    let package = call.plan.package.as_ref().filter(|_| call.entry.is_some());
    Ok(match (call.plan.effect, package) {
        (Some(Effect::ListsFiles), Some(package)) if !sizes.is_recent(&call.caller, package) => {
            Box::pin(learn_sizes(sizes.clone(), package.clone(), call, next.clone()))
        }
        (Some(Effect::GrantsFile | Effect::StartsTransfer), Some(package)) if !is_import(call.request.body()) => {
            Box::pin(grant(sizes.clone(), package.clone(), call, next.clone()))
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
    let (caller, mut list) = (call.caller.clone(), ListBuilder::new());
    let mut reply = next.run(call).await?;
    if reply.response.status().is_success() {
        let body = reply.response.body_mut();
        body.gather().await?;
        let list = list.push(&body.start).ok().and_then(|()| list.finish());
        sizes.insert(&caller, &package, list.unwrap_or_else(List::unread));
    }
    Ok(reply)
}

async fn grant(sizes: Arc<FileSizes>, package: Arc<str>, call: Outgoing, next: Below) -> Result<Unconcealed, Failure> {
    let (caller, started) = (call.caller.clone(), Instant::now());
    let known = || sizes.get(&caller, &package)?.size_of(call.plan.file.as_deref(), started);
    // The built-in local client can have no quota, so it is spared a call that only serves the count.
    let may_fetch = !caller.client.is_anyone_local() || sizes.get(&caller, &package).is_some();
    let mut size = known();
    if size.is_none() && may_fetch {
        let _one_at_a_time = caller.listing.lock().await;
        if known().is_none() {
            match fetch_list(&call, &package, &next).await {
                Ok(Ok(list)) => sizes.insert(&caller, &package, list),
                Ok(Err(refusal)) if caller.client.download_quota.is_some() => return Ok(refusal),
                Err(failure) if caller.client.download_quota.is_some() => return Err(failure),
                _ => tracing::debug!(package = &*package, "a grant is not counted, since its size is unknown"),
            }
        }
        size = known();
    }
    let size = size.unwrap_or(0);
    let reservation = caller.meter.reserve(size).await?;
    // A task of its own, since MASV starts a cloud transfer even if the client hangs up.
    let task = tokio::spawn(async move {
        let reply = next.run(call).await?;
        if reply.response.status().is_success() {
            reservation.count_granted(size);
        }
        Ok(reply)
    });
    task.await.map_err(|_| Reason::Internal.because("The call ended unexpectedly. Report this."))?
}

/// The inner error is MASV's own refusal.
async fn fetch_list(call: &Outgoing, package: &str, next: &Below) -> Result<Result<List, Unconcealed>, Failure> {
    let (files, caller, mut list) = (Call::files(package), call.caller.clone(), ListBuilder::new());
    let path = ApiPath::parse(files.path())?;
    let route = caller.table.find(&files.method, path.literal.as_ref().unwrap_or(&path.normal));
    let plan = Plan { only_link: call.plan.only_link, ..Plan::new(&route, || None, call.plan.role) };
    let request = files.request()?.map(|_| Payload::default());
    let reply = next.run(Outgoing { entry: None, caller: caller.clone(), plan: plan.into(), request }).await?;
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
    let cut_off = || Reason::UpstreamInterrupted.because("MASV's list of the package's files was cut off. Try again.");
    list.finish().map(Ok).ok_or_else(cut_off)
}

/// MASV does not bill for what comes in from cloud storage.
fn is_import(payload: &Payload) -> bool {
    serde_json::from_slice::<Value>(payload.start()).is_ok_and(|body| body["direction"] == "cloud_to_masv")
}
