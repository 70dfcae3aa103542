//! Counts grants against a client's download quota.
//!
//! A *grant* is a call that lets data leave MASV without passing through the proxy. It either gives
//! the client a download blueprint, or transfers a package to cloud storage. (The broker's `Grant`
//! is unrelated.) MASV's reply to a grant does not say how much data is involved, so the size is
//! taken from the package's file list.

mod sizes;

use std::sync::Arc;

use futures_util::TryStreamExt;
use tokio::time::Instant;

use super::caller::Caller;
use super::layer::{Next, Pending};
use super::messages::{Outgoing, Unconcealed};
use super::plan::Plan;
use super::token_broker::need_of;
use crate::failure::{Failure, Reason};
use crate::masv::{ApiPath, Call, Effect, RequestBody};
use crate::upstream::Payload;
use sizes::{Fetched, FileSizes, SizeList, SizeListBuilder};

type LayersBelow = Next<Outgoing, Unconcealed>;

/// Counts the call against the client's quota if the call is a grant. If the call lists a package's
/// files, remembers their sizes for later grants.
pub fn count_grants(
    sizes: &Arc<FileSizes>,
    call: Outgoing,
    next: &LayersBelow,
) -> Result<Pending<Unconcealed>, Failure> {
    // The retry of a cloud transfer is handled before the check for a package below, because its
    // plan may name only the transfer.
    if call.plan.effect == Some(Effect::RetriesTransfer) {
        return Ok(Box::pin(count_retry(sizes.clone(), call, next.clone())));
    }
    // A call with no log entry comes from a file endpoint. Such a call is not counted here, because
    // the endpoint counts the bytes as it fetches them.
    if call.entry.is_none() {
        return Ok(next.run(call));
    }
    let Some(package) = &call.plan.package else {
        return Ok(next.run(call));
    };
    let is_import = || {
        let buffered_body = call.payload.buffered_bytes();
        RequestBody::parse(buffered_body).is_import()
    };
    Ok(match call.plan.effect {
        Some(Effect::ListsFiles) if !sizes.has_recent_list(&call.caller, package) => Box::pin(
            learn_sizes(sizes.clone(), package.clone(), call, next.clone()),
        ),
        // An import is a cloud transfer into MASV. It is not counted, because MASV does not bill
        // for incoming data.
        Some(Effect::StartsTransfer) if is_import() => next.run(call),
        Some(Effect::GrantsFile | Effect::StartsTransfer) => Box::pin(count_grant(
            sizes.clone(),
            package.clone(),
            call,
            next.clone(),
        )),
        _ => next.run(call),
    })
}

/// Passes on a call for a file list, and remembers the sizes in the reply.
///
/// Most clients list a package before they download from it, so the proxy rarely has to fetch the
/// list itself.
async fn learn_sizes(
    sizes: Arc<FileSizes>,
    package: Arc<str>,
    call: Outgoing,
    next: LayersBelow,
) -> Result<Unconcealed, Failure> {
    let caller = call.caller.clone();
    let mut builder = SizeListBuilder::new();
    let mut reply = next.run(call).await?;
    if reply.response.status().is_success() {
        let body = reply.response.body_mut();
        // `gather` buffers the first part of the body in `body.start`, up to a size and a time
        // limit.
        body.gather().await?;
        let parsed = builder.push(&body.start).and_then(|()| builder.finish());
        // A long or slow list is cut off at one of those limits, and so fails to parse. An entry
        // without sizes is then cached, which still shows that the client has listed the package.
        let list = parsed.unwrap_or_else(|_| SizeList::without_sizes());
        sizes.insert(&caller, &package, list);
    }
    Ok(reply)
}

/// Counts the retry of a cloud transfer like a new transfer.
///
/// The package is taken from the transfer's token where possible, because the client could name a
/// wrong package. If the package is not known at all, the retry is passed on uncounted.
async fn count_retry(
    sizes: Arc<FileSizes>,
    mut call: Outgoing,
    next: LayersBelow,
) -> Result<Unconcealed, Failure> {
    // Nothing is sent here. The broker only chooses the transfer's token, which names the package.
    let need = need_of(&call);
    let attempt = call.caller.broker.attempt(need).await?;
    let package_from_token = attempt.transfer_parent();
    let package = package_from_token.or(call.plan.package.as_ref());
    let Some(package) = package.cloned() else {
        return next.run(call).await;
    };
    Arc::make_mut(&mut call.plan).package = Some(package.clone());
    count_grant(sizes, package, call, next).await
}

/// Reserves the grant's size in the client's quota, sends the call, and counts the size if MASV may
/// bill for it.
async fn count_grant(
    sizes: Arc<FileSizes>,
    package: Arc<str>,
    call: Outgoing,
    next: LayersBelow,
) -> Result<Unconcealed, Failure> {
    let grant = DownloadGrant {
        sizes,
        package,
        caller: call.caller.clone(),
        plan: call.plan.clone(),
        next,
        arrived_at: Instant::now(),
    };
    // A quota must be checked before the call is sent, so the size is looked up now. A client with
    // no quota does not wait for that look-up.
    let mut size = if grant.caller.client.download_quota.is_some() {
        match grant.look_up_size().await {
            Ok(size) => Some(size),
            Err(ListError::Refused(reply)) => return Ok(*reply),
            Err(ListError::Failed(failure)) => return Err(failure),
        }
    } else {
        grant.cached_size()
    };
    // The size can be unknown only if there is no quota, and nothing is reserved in that case.
    let reservation = grant.caller.meter.reserve(size.unwrap_or(0)).await?;

    // MASV starts a cloud transfer even if the client hangs up. The call runs in a separate task,
    // so that it is still counted in that case.
    let task = tokio::spawn(async move {
        let mut outcome = grant.next.run(call).await;
        if grant.may_be_billed(&outcome) {
            if size.is_none() && grant.is_worth_fetching_list() {
                size = grant.look_up_size().await.ok();
            }
            // A size that is still unknown counts as 0 bytes. Only a client with no quota can get
            // here without a size.
            reservation.count_granted(size.unwrap_or(0));
            if let Ok(reply) = &mut outcome
                && let Some(mut line) = reply.provenance.audit_line.take()
            {
                // The grant's line for the audit log gets the size. The line is written when it is
                // dropped, at the end of this block.
                line.note_bytes(size);
            }
        }
        outcome
    });
    task.await
        .map_err(|_| Reason::Internal.because("The call ended unexpectedly. Report this."))?
}

/// Says why a package's file list could not be obtained.
enum ListError {
    /// MASV answered with an error status. The reply can be passed on to the client.
    Refused(Box<Unconcealed>),
    /// The call has failed, or its reply could not be read.
    Failed(Failure),
}

impl From<Failure> for ListError {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

/// Holds what is needed to find the size of one grant.
#[derive(Clone)]
struct DownloadGrant {
    sizes: Arc<FileSizes>,
    package: Arc<str>,
    caller: Arc<Caller>,
    plan: Arc<Plan>,
    next: LayersBelow,
    /// Says when the grant's call arrived. A file list that was requested earlier may lack files
    /// that have been added since.
    arrived_at: Instant,
}

impl DownloadGrant {
    /// Returns whether MASV may bill for the grant.
    fn may_be_billed(&self, outcome: &Result<Unconcealed, Failure>) -> bool {
        match &self.plan.effect_watch {
            // The grant is a cloud transfer, which may have started even if the reply was lost. The
            // watch tracks whether MASV may have acted on the call.
            Some(watch) => watch.may_have_taken_effect(),
            // A blueprint counts only if it has arrived, because nobody can use a lost blueprint.
            None => outcome
                .as_ref()
                .is_ok_and(|reply| reply.response.status().is_success()),
        }
    }

    /// Returns the grant's size, or `None` if the cached file list is missing or too old to tell.
    fn cached_size(&self) -> Option<u64> {
        let list = self.sizes.get(&self.caller, &self.package)?;
        self.size_in(&list)
    }

    /// Returns the grant's size according to `list`, or `None` if a fresh list is needed.
    fn size_in(&self, list: &SizeList) -> Option<u64> {
        // A cloud transfer names no file, and so gets the size of the whole package.
        list.size_of(self.plan.file.as_deref(), self.arrived_at)
    }

    /// Returns whether the file list is worth an extra call for a client with no quota. The size
    /// then serves only the usage figures and the audit log.
    ///
    /// The list is always fetched for a confined client, and for a client that has listed the
    /// package before. Otherwise it is never fetched for the built-in client `local`. For any other
    /// client, it is fetched if the package is known to be the account's own. Another account's
    /// package is billed to that account.
    fn is_worth_fetching_list(&self) -> bool {
        let Caller { client, broker, .. } = &*self.caller;
        let has_listed_package = self.sizes.get(&self.caller, &self.package).is_some();
        has_listed_package
            || client.is_confined()
            || (!client.is_builtin_local() && broker.is_known_own_package(&self.package))
    }

    /// Returns the grant's size, and fetches the file list if the cached list cannot tell.
    ///
    /// Concurrent grants share one fetch. A fetch that began before this grant arrived may miss a
    /// new file, and the loop then fetches again.
    async fn look_up_size(&self) -> Result<u64, ListError> {
        loop {
            if let Some(size) = self.cached_size() {
                return Ok(size);
            }
            let key = (self.caller.client.name.clone(), self.package.clone());
            let grant = self.clone();
            // The fetch's own failure is wrapped in `Ok`, so that `SingleFlight` does not remember
            // it as a recent failure.
            let fetch = async move { Ok(grant.fetch_and_cache_list().await) };
            let is_cached = || self.cached_size().is_some();
            let ignore_failures_before = None;
            let fetches = &self.sizes.fetches;
            let Some(shared_fetch) =
                fetches.run_unless(is_cached, key, ignore_failures_before, fetch)
            else {
                // Another grant's fetch has just filled the cache.
                continue;
            };
            // The outer error comes from the shared task, and the inner error from the fetch.
            match shared_fetch.await?? {
                Fetched::List(list) => {
                    if let Some(size) = self.size_in(&list) {
                        return Ok(size);
                    }
                }
                Fetched::Refusal(reply) => {
                    // Only one grant can take MASV's reply. The other grants fetch again, so that
                    // each gets a reply to pass on.
                    if let Some(reply) = reply.lock().take() {
                        return Err(ListError::Refused(reply));
                    }
                }
            }
        }
    }

    /// Fetches and caches the file list, and returns the outcome in a form that grants can share.
    async fn fetch_and_cache_list(&self) -> Result<Fetched, Failure> {
        match self.fetch_list().await {
            Ok(list) => {
                let cached = self.sizes.insert(&self.caller, &self.package, list);
                Ok(Fetched::List(cached))
            }
            Err(ListError::Refused(reply)) => Ok(Fetched::Refusal(Arc::new(Some(reply).into()))),
            Err(ListError::Failed(failure)) => Err(failure),
        }
    }

    /// Asks MASV for the package's file list, and reads the sizes as the list streams in.
    async fn fetch_list(&self) -> Result<SizeList, ListError> {
        let mut builder = SizeListBuilder::new();
        let call = self.list_call()?;
        let reply = self.next.run(call).await?;
        if !reply.response.status().is_success() {
            return Err(ListError::Refused(Box::new(reply)));
        }
        let mut body = reply.response.into_body();
        builder.push(&body.start)?;
        while let Some(rest) = &mut body.rest
            && let Some(piece) = rest.try_next().await?
        {
            builder.push(&piece)?;
        }
        Ok(builder.finish()?)
    }

    /// Builds the call for the package's file list, with the same rights as the grant's own call.
    fn list_call(&self) -> Result<Outgoing, Failure> {
        let list_files = Call::files(&self.package);
        let path = ApiPath::parse(list_files.path())?;
        // `path.normal` would split a package id that has an escaped slash. Such a path also has
        // `literal` segments, which keep the id whole.
        let segments = path.literal.as_ref().unwrap_or(&path.normal);
        let route = self.caller.table.find(&list_files.method, segments);
        let find_no_handle = || None;
        let plan = Plan {
            access: self.plan.access,
            ..Plan::new(&route, find_no_handle, self.plan.role)
        };
        let (head, _) = list_files.request()?.into_parts();
        Ok(Outgoing {
            // The proxy makes this call itself, so the call has no entry in the access log.
            entry: None,
            caller: self.caller.clone(),
            plan: plan.into(),
            head: head.into(),
            payload: Payload::default(),
        })
    }
}
