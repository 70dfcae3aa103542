//! Checks on a package that an earlier run has delivered, and finds its link again.

use super::calls::{self, ask_masv};
use super::context::RunContext;
use super::error::SendError;
use super::ledger::Delivered;
use super::options::Destination;
use super::portal;
use super::upload::repeat_recorded;
use crate::cli::client::{AttemptError, ClientError, unless_refused};
use crate::cli::terminal::warn;
use crate::failure::Reason;
use crate::masv::{Call, PackageState};

/// Fails if the package has expired or been deleted. If MASV cannot be asked, the package counts as
/// still there, because it was delivered.
pub async fn require_still_there(run: &RunContext, delivery: &Delivered) -> Result<(), SendError> {
    let id = &delivery.receipt.package_id;
    // `--mark-delivered` can have vouched for a package that the proxy never named.
    if id.is_empty() {
        return Ok(());
    }
    let (reason, fate) = match known_state(run, delivery).await {
        Ok(PackageState::Expired) => ("package_expired", "has expired"),
        Ok(PackageState::Deleted) => ("package_deleted", "has been deleted"),
        Ok(_) => return Ok(()),
        Err(error) => {
            let line = format!("Whether the package {id} is still there is not known. {error}");
            run.terminal.note(&line);
            return Ok(());
        }
    };
    let message = format!(
        "This was sent as the package {id}, which {fate} since. To send it once more, add --again."
    );
    Err(SendError::failed(reason, message))
}

async fn known_state(run: &RunContext, delivery: &Delivered) -> Result<PackageState, ClientError> {
    let state = calls::package_state(&run.client, &delivery.receipt.package_id).await?;
    // A package on another account's portal seems deleted once the proxy has dropped its token.
    if state == PackageState::Deleted
        && let Destination::Portal { subdomain, .. } = &delivery.options.destination
        && !portal::is_own(&run.client, subdomain, &run.secrets).await?
    {
        return Ok(PackageState::Unknown);
    }
    Ok(state)
}

/// Repeats the delivery's upload without its data, if the proxy still knows the key. The proxy then
/// keeps the key and its link for longer, and compares the link password, which no ledger holds.
///
/// Only another password is an error. The package was delivered whether or not this call works.
pub async fn renew_key(run: &RunContext, delivery: &Delivered) -> Result<(), SendError> {
    let Ok(Some(found)) = calls::delivery_with_files(&run.client, &delivery.key).await else {
        return Ok(());
    };
    // The upload must never add to a delivery that somebody has begun under the key since.
    if found.receipt.is_none() {
        return Ok(());
    }
    match repeat_recorded(run, &delivery.key, &delivery.options, &found).await {
        Err(AttemptError::Proxy { error, .. })
            if error.has_reason(Reason::IdempotencyKeyReused) && delivery.options.has_password =>
        {
            Err(SendError::failed(
                Reason::IdempotencyKeyReused.name(),
                "These files were delivered already, with another link password. Add --again to \
                 send them with this one.",
            ))
        }
        _ => Ok(()),
    }
}

/// Returns the link of a delivery, whose secret the ledger does not hold. Returns `None` if the
/// package can no longer have a link.
pub async fn find_link(
    run: &RunContext,
    delivery: &Delivered,
) -> Result<Option<String>, ClientError> {
    let client = &run.client;
    let id = &delivery.receipt.package_id;
    let found = unless_refused(calls::delivery(client, &delivery.key).await)?.flatten();
    if let Some(receipt) = found.and_then(|found| found.receipt)
        && receipt.package_id == *id
    {
        return Ok(receipt.link);
    }
    let links = unless_refused(ask_masv(client, &Call::links(id)).await)?;
    let mut links = links.into_iter().flatten();
    if let Some(link) = links.find(|link| link.id.is_some() && link.id == delivery.link_id)
        && let Some(url) = link.url()
    {
        return Ok(Some(url));
    }
    // A new link must be protected as the first one was.
    let password = run.secrets.password();
    let mut link = None;
    if password.is_some() == delivery.options.has_password {
        let create = Call::create_link(id, None, password);
        link = unless_refused(ask_masv(client, &create).await)?.and_then(|link| link.url());
    }
    if link.is_none() {
        warn(&format!(
            "The link to the package {id} can no longer be had."
        ));
    }
    Ok(link)
}
