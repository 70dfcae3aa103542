//! Finds out what has become of the job's unfinished delivery, and ends it if it cannot go on.
//!
//! The proxy usually knows. If it has lost its store, or has forgotten the key, the ledger's own
//! notes and the package's state at MASV have to do.

use super::calls::{self, ShownDelivery, unless_refused};
use super::context::RunContext;
use super::error::{Attempt, SendError};
use super::ledger::Unfinished;
use super::options::{Destination, Options};
use super::receipt::Receipt;
use super::upload::repeat_recorded;
use crate::cli::client::{AttemptError, ClientError};
use crate::cli::terminal::warn;
use crate::failure::Reason;
use crate::files::DeliveryState;
use crate::masv::{Call, PackageState};

/// Brings the ledger up to date with the proxy. Afterwards the ledger has an unfinished delivery only
/// if that can be continued. Returns what the proxy has of it.
pub async fn catch_up(run: &mut RunContext) -> Attempt<Option<ShownDelivery>> {
    let Some(unfinished) = run.ledger.unfinished().cloned() else {
        return Ok(None);
    };
    let found = match calls::delivery_with_files(&run.client, &unfinished.key).await {
        // To a confined client, a deleted package is outside its scope. The key stays taken.
        Err(error) if error.has_reason(Reason::OutOfScope) => {
            run.needs_unused_key = true;
            None
        }
        found => found?,
    };
    let is_taken_over = found
        .as_ref()
        .is_some_and(|found| found.requests > unfinished.request && !found.is_past_filling());
    if is_taken_over && run.has_uploaded_to(&unfinished) {
        return Err(superseded().into());
    }
    let found =
        calls::wait_until_idle(&run.client, &unfinished.key, found, unfinished.request).await?;
    let Some(found) = found else {
        recover_from_loss(run, unfinished).await?;
        return Ok(None);
    };
    match found.state {
        DeliveryState::Uploading => Ok(Some(found)),
        DeliveryState::Interrupted => {
            run.note_not_delivered();
            Ok(Some(found))
        }
        DeliveryState::Finalizing => {
            finish(run, &unfinished, &found).await?;
            Ok(None)
        }
        DeliveryState::Delivered => {
            run.note_delivered(found.receipt.ok_or_else(ClientError::unexpected)?);
            Ok(None)
        }
    }
}

fn superseded() -> SendError {
    SendError::failed(
        Reason::UploadSuperseded.name(),
        "Another run has taken this upload over, or has abandoned it. This run has stopped.",
    )
}

/// Finishes a delivery whose package has all its files. It may have been mailed already, so it is
/// finished as it is, whatever the files on the disk and the flags are by now.
async fn finish(
    run: &mut RunContext,
    unfinished: &Unfinished,
    found: &ShownDelivery,
) -> Attempt<()> {
    run.stop.commit()?;
    run.ledger.update_unfinished(|noted| {
        noted.package_id.clone_from(&found.package_id);
        noted.whole_body = Some(found.files.iter().map(|file| file.file.clone()).collect());
    });
    let failure = match repeat_recorded(run, &unfinished.key, &unfinished.options, found).await {
        Ok(answer) => {
            if !answer.is_replayed {
                run.uploaded_key = Some(unfinished.key.clone());
            }
            run.note_delivered(answer.receipt);
            return Ok(());
        }
        Err(failure) => failure,
    };
    let AttemptError::Proxy {
        error: error @ ClientError::Refused { .. },
        ..
    } = &failure
    else {
        return Err(failure);
    };
    // While MASV shows the package, a later try can succeed, unless the request itself is refused.
    let id = found.package_id.as_deref().unwrap_or_default();
    let state = calls::package_state(&run.client, id).await?;
    let is_shown = matches!(state, PackageState::Open | PackageState::Finalized);
    if is_shown && !error.is_lasting_refusal() {
        return Err(failure);
    }
    let cause = if error.has_reason(Reason::IdempotencyKeyReused) {
        "It was begun with another link password, or was changed at MASV.".to_owned()
    } else if is_shown {
        error.to_string()
    } else {
        "MASV does not show its state.".to_owned()
    };
    Ok(stop_in_doubt(run, unfinished, id, &cause)?)
}

/// Handles a delivery that the proxy does not know.
async fn recover_from_loss(run: &mut RunContext, unfinished: Unfinished) -> Attempt<()> {
    let Some(id) = &unfinished.package_id else {
        // A whole upload may still be waiting at the proxy, so its key is kept. In any other case
        // nothing was created, and the next delivery starts from the present flags.
        if unfinished.whole_body.is_none() || run.needs_unused_key {
            run.ledger.set_unfinished(None);
        }
        return Ok(());
    };
    let destination = &unfinished.options.destination;
    if matches!(destination, Destination::Package { .. }) {
        // Adding files mails nobody, so the next upload may simply try.
        run.ledger.set_unfinished(None);
        return Ok(());
    }
    let state = calls::package_state(&run.client, id).await?;
    // A package on another account's portal also seems deleted once the proxy has lost its token.
    let is_deleted =
        state == PackageState::Deleted && matches!(destination, Destination::Team { .. });
    match (state, &unfinished.whole_body) {
        (PackageState::Deleted, _) if run.has_uploaded_to(&unfinished) && is_deleted => {
            run.ledger.set_unfinished(None);
            return Err(superseded().into());
        }
        (PackageState::Open, _) => delete_draft(run, id).await?,
        (PackageState::Finalized, Some(files)) if !unfinished.options.mails_after_finalizing() => {
            run.note_delivered(Receipt {
                package_id: id.clone(),
                files: files.clone(),
                link: None,
            });
            return Ok(());
        }
        // A deleted package brings its recipients nothing, whether or not they were mailed.
        (_, Some(_)) if !is_deleted => {
            let cause = "The proxy has forgotten it, and MASV does not show who has got it.";
            return Ok(stop_in_doubt(run, &unfinished, id, cause)?);
        }
        _ => {}
    }
    run.note_not_delivered();
    run.ledger.set_unfinished(None);
    Ok(())
}

/// Deletes a draft of the job's that the proxy has no record of.
pub async fn delete_draft(run: &RunContext, id: &str) -> Result<(), ClientError> {
    let deleted = unless_refused(calls::tell_masv(&run.client, &Call::delete_package(id)).await)?;
    if deleted.is_none() {
        warn(&format!(
            "The unfinished package {id} could not be deleted."
        ));
    }
    Ok(())
}

/// Handles a delivery whose outcome can never be learned. Only the user may risk a second mail, so
/// this fails unless the command has `--again`.
fn stop_in_doubt(
    run: &mut RunContext,
    unfinished: &Unfinished,
    id: &str,
    cause: &str,
) -> Result<(), SendError> {
    // The `--again` that began this delivery is no consent to send its files yet again.
    if run.is_again && !unfinished.is_again {
        run.note_not_delivered();
        run.ledger.set_unfinished(None);
        run.needs_unused_key = true;
        return Ok(());
    }
    run.ledger.update_unfinished(|noted| noted.is_again = false);
    let message = format!(
        "The package {id} has all its files, but it is not known whether it was delivered. {cause} \
         Ask the recipient. If it has not arrived, run this command once with --again, and if it \
         has, with --mark-delivered."
    );
    Err(SendError::failed(Reason::MaybeDelivered.name(), message))
}

/// Removes the unfinished delivery to make way for another. If it turns out to be delivered, the
/// ledger notes that instead.
pub async fn discard(run: &mut RunContext, found: Option<&ShownDelivery>) -> Attempt<()> {
    let Some(unfinished) = run.ledger.unfinished().cloned() else {
        return Ok(());
    };
    match cancel(run, &unfinished.key, &unfinished.options, found).await {
        Ok(_) => {}
        Err(error) if error.has_reason(Reason::AlreadyDelivered) => {
            let found = calls::delivery_with_files(&run.client, &unfinished.key).await?;
            let found = found.ok_or(error)?;
            return match found.receipt {
                Some(receipt) => {
                    run.note_delivered(receipt);
                    Ok(())
                }
                None => finish(run, &unfinished, &found).await,
            };
        }
        Err(error) if error.is_lasting_refusal() => {
            // The upload may have reached its end since it was looked at.
            let found = calls::delivery_with_files(&run.client, &unfinished.key).await?;
            if let Some(found) = found.filter(ShownDelivery::is_past_filling) {
                return finish(run, &unfinished, &found).await;
            }
            warn(&format!("An unfinished package of this job stays. {error}"));
            run.needs_unused_key = true;
        }
        Err(error) => return Err(error.into()),
    }
    run.note_not_delivered();
    run.ledger.set_unfinished(None);
    Ok(())
}

/// Has the proxy stop a delivery and remove what it has left. Returns false if there is none.
pub async fn cancel(
    run: &RunContext,
    key: &str,
    options: &Options,
    found: Option<&ShownDelivery>,
) -> Result<bool, ClientError> {
    // If the proxy was interrupted while it created the package, only an upload with the same
    // options finds that draft. This one has no files, so it then fails, as it should.
    if let Some(found) = found
        && found.package_id.is_none()
        && matches!(options.destination, Destination::Team { .. })
    {
        let _ = repeat_recorded(run, key, options, found).await;
    }
    calls::delete_delivery(&run.client, key).await
}
