//! Asks MASV what has become of a delivery's package.
//!
//! MASV's documentation has no route that shows a single package. This module therefore tries
//! several ways in turn: a look-up by id, a harmless call that fails if the package is gone, and
//! the teams' lists of packages.

use futures_util::{Stream, TryStreamExt, stream};

use crate::broker::Need;
use crate::failure::{Failure, Reason};
use crate::files::api::{CallError, ClientApi};
use crate::files::upload::parts::Journal;
use crate::masv::{AnyCall, Call, PackageInfo, PackageListKind, PackageState};

/// Limits how many pages of one list are searched.
const MAX_PAGES: usize = 20;

/// Says what a look-up of a package by its id has found.
pub enum Lookup {
    Found(Box<PackageInfo>),
    /// The account has no access to the package, which is either deleted or on another account's
    /// portal.
    NoAccess,
    /// The account may have access to the package, but no look-up shows its state.
    StateHidden,
}

/// Returns the package's state. An error means that MASV could not be asked just now.
pub async fn state_of(
    api: &ClientApi,
    id: &str,
    journal: &Journal,
) -> Result<PackageState, CallError> {
    let has_access = match look_up(api, id).await? {
        Lookup::Found(package) => return Ok(package.state()),
        Lookup::StateHidden => true,
        Lookup::NoAccess => false,
    };
    // Any file in the journal will do, if it has both an id and a started multipart upload.
    let started_file = journal.find(|file| Some((file.id.clone()?, file.upload.clone()?)));
    // No look-up shows the state, but a *probe* can still show whether the package exists. The
    // probe is a harmless call that MASV refuses if the package is gone.
    let probe: AnyCall = match started_file {
        // Asking for the blueprint of the file's first part changes nothing. Unlike listing the
        // files, this call also works with the upload token of another account's portal.
        Some((file_id, upload)) => {
            let first_part = 0;
            let count = 1;
            Call::part_blueprints(id, &file_id, &upload.id, first_part, count).into()
        }
        None if has_access => Call::files(id).into(),
        None => return state_by_token(api, id).await,
    };
    // Only the status matters, so the reply's body is left unread.
    let answer = reply_or_refusal(api.with_retries(&probe, || api.stream_once(&probe)).await)?;
    if answer.is_err_and(|refusal| is_missing(&refusal)) {
        Ok(PackageState::Deleted)
    } else if has_access {
        state_in_lists(api, id).await
    } else {
        Ok(PackageState::OutOfReach)
    }
}

/// Looks up a package by its id. The undocumented route for a single package is tried first. MASV's
/// own client finds a package through a route under its team, so that route is tried next, for each
/// team.
pub async fn look_up(api: &ClientApi, id: &str) -> Result<Lookup, CallError> {
    let shows_state = |package: &PackageInfo| package.state() != PackageState::Unknown;
    match reply_or_refusal(api.fetch(&Call::package(id)).await)? {
        Ok(package) if shows_state(&package) => return Ok(Lookup::Found(package.into())),
        // To send the call, the broker has searched every team for the package's token. It found no
        // token, so more look-ups cannot help.
        Err(refusal) if lacks_package_token(&refusal) => return Ok(Lookup::NoAccess),
        // The route is refused or shows no state, but a team's route may still work.
        Ok(_) | Err(_) => {}
    }
    for team in teams(api).await? {
        if let Ok(package) = reply_or_refusal(api.fetch(&Call::look_up(&team, id)).await)?
            && shows_state(&package)
        {
            return Ok(Lookup::Found(package.into()));
        }
    }
    Ok(Lookup::StateHidden)
}

/// Infers a package's state from whether the broker has an upload token for it. This inference is
/// the last resort, for a package that the account cannot access and that has no started file to
/// probe.
///
/// A package with a token counts as a package on another account's portal. A package with no token
/// counts as deleted.
async fn state_by_token(api: &ClientApi, id: &str) -> Result<PackageState, CallError> {
    let caller = api.caller();
    let need = Need::upload(id, &caller.client.name);
    // `attempt` chooses a token for an upload, and fails if there is none. No upload is sent.
    match caller.broker.attempt(need).await {
        Ok(_) => Ok(PackageState::OutOfReach),
        Err(failure) if lacks_package_token(&failure) => Ok(PackageState::Deleted),
        Err(failure) => Err(CallError::Unavailable(failure)),
    }
}

/// Searches the sent and the received packages of every team, and returns the package's state.
/// Returns `Unknown` if no list has the package.
async fn state_in_lists(api: &ClientApi, id: &str) -> Result<PackageState, CallError> {
    for team in teams(api).await? {
        for listing in PackageListKind::BOTH {
            let mut pages = std::pin::pin!(pages(api, &team, listing));
            while let Some(page) = pages.try_next().await? {
                if let Some(package) = page
                    .iter()
                    .find(|package| package.id.as_deref() == Some(id))
                {
                    return Ok(package.state());
                }
            }
        }
    }
    Ok(PackageState::Unknown)
}

/// Yields the pages of a list, newest first, up to `MAX_PAGES`. The stream ends early if the list
/// is refused or has an unexpected form.
pub fn pages(
    api: &ClientApi,
    team: &str,
    listing: PackageListKind,
) -> impl Stream<Item = Result<Vec<PackageInfo>, CallError>> {
    // The stream's state is the number of the next page, or `None` after a page that was not full.
    stream::try_unfold(Some(1), move |number| async move {
        let Some(number) = number.filter(|number| *number <= MAX_PAGES) else {
            return Ok(None);
        };
        let page = reply_or_refusal(api.fetch(&Call::page(team, listing, number)).await)?;
        let Some(records) = page.ok().and_then(|page| page.records) else {
            return Ok(None);
        };
        let next = (records.len() >= PackageListKind::PAGE_SIZE).then_some(number + 1);
        Ok(Some((records, next)))
    })
}

async fn teams(api: &ClientApi) -> Result<Vec<String>, CallError> {
    let teams = api.caller().teams().await.map_err(CallError::Unavailable)?;
    Ok(teams.into_iter().map(|team| team.id).collect())
}

/// Returns `Err` only for a transient error, which may pass. A refusal that lasts becomes
/// `Ok(Err(refusal))`, because it says something about the package or the route.
fn reply_or_refusal<T>(outcome: Result<T, CallError>) -> Result<Result<T, Failure>, CallError> {
    match outcome {
        Ok(reply) => Ok(Ok(reply)),
        Err(error) if is_transient(&error) => Err(error),
        Err(refusal) => Ok(Err(refusal.into())),
    }
}

/// Returns whether the same call may succeed later, for example after an outage or once a
/// credential has been corrected.
pub fn is_transient(error: &CallError) -> bool {
    let CallError::Refused(failure) = error else {
        return true;
    };
    // A refusal may pass only if it is the proxy's own 5xx, as when the proxy's credential does not
    // work. A missing token for the package counts as lasting, whatever its status.
    let is_proxy_fault = failure.masv_error.is_none() && failure.reason.status().is_server_error();
    is_proxy_fault && !lacks_package_token(failure)
}

/// Returns whether MASV does not find what was asked for, or the broker finds no token for the
/// package.
pub fn is_missing(failure: &Failure) -> bool {
    failure.reason == Reason::NotFound || lacks_package_token(failure)
}

/// Returns whether the broker could not obtain a token for the package.
fn lacks_package_token(failure: &Failure) -> bool {
    matches!(
        failure.reason,
        Reason::PackageNotFound | Reason::TokenNotRenewable
    )
}
