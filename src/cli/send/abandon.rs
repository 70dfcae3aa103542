//! Implements `send --abandon`, which stops a job's unfinished delivery and removes its draft.

use super::calls;
use super::context::RunContext;
use super::error::{Attempt, SendError};
use super::options::Options;
use super::unfinished::{cancel, delete_draft};
use crate::failure::Reason;
use crate::masv::PackageState;

/// Cancels the delivery with this key, and returns whether there was anything to cancel. Fails if
/// the files were or may have been delivered.
pub async fn abandon(run: &RunContext, key: &str, options: &Options) -> Attempt<bool> {
    let found = calls::delivery(&run.client, key).await?;
    match cancel(run, key, options, found.as_ref()).await {
        Ok(true) => Ok(true),
        Ok(false) => abandon_forgotten(run).await,
        Err(error) if error.has_reason(Reason::MaybeDelivered) => Err(maybe_delivered().into()),
        Err(error) => Err(error.into()),
    }
}

/// Deletes the draft of a delivery that only the ledger still knows.
async fn abandon_forgotten(run: &RunContext) -> Attempt<bool> {
    let Some(unfinished) = run.ledger.unfinished() else {
        return Ok(false);
    };
    let is_own_package = !unfinished.options.destination.is_open_package();
    let Some(id) = unfinished.package_id.as_ref().filter(|_| is_own_package) else {
        return Ok(false);
    };
    if calls::package_state(&run.client, id).await? == PackageState::Open {
        delete_draft(run, id).await?;
        return Ok(true);
    }
    if run.is_in_doubt() {
        return Err(maybe_delivered().into());
    }
    Ok(false)
}

fn maybe_delivered() -> SendError {
    let message = "The package has all its files and may be delivered, so it stays. Run the \
                   command without --abandon to find out, which mails nobody twice.";
    SendError::failed(Reason::MaybeDelivered.name(), message).in_doubt()
}
