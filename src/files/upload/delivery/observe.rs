//! Asking MASV what has become of a delivery's package.
//!
//! No route that shows one package is documented, so this tries each way in turn.

use std::borrow::Borrow;

use futures_util::{Stream, TryStreamExt, stream};

use crate::broker::Need;
use crate::failure::{Failure, Reason};
use crate::files::api::{CallError, ClientApi};
use crate::files::upload::parts::Journal;
use crate::masv::{AnyCall, Call, Listing, PackageInfo, PackageState};

const MAX_PAGES: usize = 20;

pub enum Lookup {
    Found(Box<PackageInfo>),
    /// The account's rights do not reach the package. It is deleted, or on another account's portal.
    NotReached,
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
    let open_upload = journal.find(|file| file.id.clone().zip(file.upload.clone()));
    let probe: AnyCall = match open_upload {
        // Asking for a blueprint changes nothing, and works with a portal's token too.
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

/// Reads one package by its id, at the route that is guessed and then at the one that the vendor's client uses.
pub async fn look_up(api: &ClientApi, id: &str) -> Result<Lookup, CallError> {
    let shows_state = |package: &PackageInfo| package.state() != PackageState::Unknown;
    match answer_of(api.fetch(&Call::package(id)).await)? {
        Ok(package) if shows_state(&package) => return Ok(Lookup::Found(package.into())),
        // The broker has already looked everywhere for a token.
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

/// Judges a package that the account does not reach, and that has no file to probe with.
async fn state_by_token(api: &ClientApi, id: &str) -> Result<PackageState, CallError> {
    let caller = api.caller();
    match caller
        .broker
        .attempt(Need::upload(id, &caller.client.name))
        .await
    {
        Ok(_) => Ok(PackageState::OutOfReach),
        Err(failure) if is_not_reached(&failure) => Ok(PackageState::Deleted),
        Err(failure) => Err(CallError::Unavailable(failure)),
    }
}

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

/// Yields the newest pages of a list. It ends early if the list is refused or has an unexpected form.
pub fn pages(
    api: &ClientApi,
    team: &str,
    listing: Listing,
) -> impl Stream<Item = Result<Vec<PackageInfo>, CallError>> {
    stream::try_unfold(Some(1), move |number| async move {
        let Some(number @ ..=MAX_PAGES) = number else {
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

/// Separates a refusal that says something of the call from trouble that may pass, which is the outer error.
fn answer_of<T>(outcome: Result<T, CallError>) -> Result<Result<T, Failure>, CallError> {
    match outcome {
        Ok(reply) => Ok(Ok(reply)),
        Err(error) if may_pass(&error) => Err(error),
        Err(refusal) => Ok(Err(refusal.into())),
    }
}

/// Whether the same call may fare better later, as after an outage or once a credential has been mended.
pub fn may_pass(error: &CallError) -> bool {
    let failure: &Failure = error.borrow();
    let is_own_trouble = failure.masv.is_none() && failure.reason.status().is_server_error();
    !matches!(error, CallError::Refused(_)) || (is_own_trouble && !is_not_reached(failure))
}

/// Whether MASV does not find what was asked for, or the broker finds no token for its package.
pub fn is_missing(failure: &Failure) -> bool {
    failure.reason == Reason::NotFound || is_not_reached(failure)
}

fn is_not_reached(failure: &Failure) -> bool {
    matches!(
        failure.reason,
        Reason::PackageNotFound | Reason::TokenNotRenewable
    )
}
