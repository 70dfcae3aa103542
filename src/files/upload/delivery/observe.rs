//! Asks MASV what has become of a delivery's package.
//!
//! MASV documents no route that shows a single package. This module therefore tries several ways in
//! turn: a look-up by id, a harmless call that fails if the package is gone, and the teams' lists
//! of packages.

use futures_util::{Stream, TryStreamExt, stream};

use crate::broker::Need;
use crate::failure::{Failure, Reason};
use crate::files::api::{CallError, ClientApi};
use crate::files::upload::parts::Journal;
use crate::masv::{AnyCall, Call, Listing, PackageInfo, PackageState};

/// Limits how many pages of one list are searched.
const MAX_PAGES: usize = 20;

/// Says what a look-up of a package by its id has found.
pub enum Lookup {
    Found(Box<PackageInfo>),
    /// The account has no access to the package, which is either deleted or on another account's
    /// portal.
    NotReached,
    /// The account may have access to the package, but no look-up shows its state.
    NotShown,
}

/// Returns the package's state. An error means that MASV could not be asked just now.
pub async fn state_of(
    api: &ClientApi,
    id: &str,
    journal: &Journal,
) -> Result<PackageState, CallError> {
    let is_reached = match look_up(api, id).await? {
        Lookup::Found(package) => return Ok(package.state()),
        Lookup::NotShown => true,
        Lookup::NotReached => false,
    };
    let open_upload = journal.find(|file| Some((file.id.clone()?, file.upload.clone()?)));
    // The probe is a harmless call that MASV refuses if the package is gone.
    let probe: AnyCall = match open_upload {
        // Asking for a part's pre-signed request changes nothing, and works with a portal's token
        // too.
        Some((file, upload)) => Call::part_blueprints(id, &file, &upload.id, 0, 1).into(),
        None if is_reached => Call::files(id).into(),
        None => return state_by_token(api, id).await,
    };
    let answer = answer_of(api.repeat(&probe, || api.open(&probe)).await)?;
    if answer.is_err_and(|refusal| is_missing(&refusal)) {
        Ok(PackageState::Deleted)
    } else if is_reached {
        state_in_lists(api, id).await
    } else {
        Ok(PackageState::OutOfReach)
    }
}

/// Looks up a package by its id. It first tries the undocumented route for a package, and then the
/// route in each team that MASV's own client uses.
pub async fn look_up(api: &ClientApi, id: &str) -> Result<Lookup, CallError> {
    let shows_state = |package: &PackageInfo| package.state() != PackageState::Unknown;
    match answer_of(api.fetch(&Call::package(id)).await)? {
        Ok(package) if shows_state(&package) => return Ok(Lookup::Found(package.into())),
        // The broker has already searched every team for a token, so more look-ups cannot help.
        Err(refusal) if is_not_reached(&refusal) => return Ok(Lookup::NotReached),
        Ok(_) | Err(_) => {}
    }
    for team in teams(api).await? {
        if let Ok(package) = answer_of(api.fetch(&Call::look_up(&team, id)).await)?
            && shows_state(&package)
        {
            return Ok(Lookup::Found(package.into()));
        }
    }
    Ok(Lookup::NotShown)
}

/// Infers a package's state from whether the broker has an upload token for it. This is the last
/// resort for a package that the account cannot access and that has no open file to probe.
async fn state_by_token(api: &ClientApi, id: &str) -> Result<PackageState, CallError> {
    let caller = api.caller();
    let need = Need::upload(id, &caller.client.name);
    match caller.broker.attempt(need).await {
        Ok(_) => Ok(PackageState::OutOfReach),
        Err(failure) if is_not_reached(&failure) => Ok(PackageState::Deleted),
        Err(failure) => Err(CallError::Unavailable(failure)),
    }
}

/// Searches the package lists of every team for the package, and returns its state.
async fn state_in_lists(api: &ClientApi, id: &str) -> Result<PackageState, CallError> {
    for team in teams(api).await? {
        for listing in Listing::BOTH {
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
    listing: Listing,
) -> impl Stream<Item = Result<Vec<PackageInfo>, CallError>> {
    stream::try_unfold(Some(1), move |number| async move {
        let Some(number) = number.filter(|number| *number <= MAX_PAGES) else {
            return Ok(None);
        };
        let page = answer_of(api.fetch(&Call::page(team, listing, number)).await)?;
        let Some(records) = page.ok().and_then(|page| page.records) else {
            return Ok(None);
        };
        let next = (records.len() >= Listing::PAGE_SIZE).then_some(number + 1);
        Ok(Some((records, next)))
    })
}

async fn teams(api: &ClientApi) -> Result<Vec<String>, CallError> {
    let teams = api.caller().teams().await.map_err(CallError::Unavailable)?;
    Ok(teams.into_iter().map(|team| team.id).collect())
}

/// Separates the two kinds of error. The outer error is a transient failure. The inner error is a
/// lasting refusal, which says something about the package or the route.
fn answer_of<T>(outcome: Result<T, CallError>) -> Result<Result<T, Failure>, CallError> {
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
    let is_proxy_fault = failure.masv.is_none() && failure.reason.status().is_server_error();
    is_proxy_fault && !is_not_reached(failure)
}

/// Returns whether MASV does not find what was asked for, or the broker finds no token for the
/// package.
pub fn is_missing(failure: &Failure) -> bool {
    failure.reason == Reason::NotFound || is_not_reached(failure)
}

/// Returns whether the broker could not obtain a token for the package.
fn is_not_reached(failure: &Failure) -> bool {
    matches!(
        failure.reason,
        Reason::PackageNotFound | Reason::TokenNotRenewable
    )
}
