//! Finds out what has become of the job's unfinished delivery, and ends it if it cannot go on.
//!
//! The proxy usually knows. If it has lost its store, or has forgotten the key, the ledger's own
//! notes and the package's state at MASV have to do.

use super::calls::{self, ShownDelivery};
use super::context::RunContext;
use super::error::{Attempt, SendError};
use super::key;
use super::ledger::Unfinished;
use super::options::{Destination, Options};
use super::selection::Selection;
use super::upload::repeat_recorded;
use crate::cli::client::{AttemptError, ClientError, unless_refused};
use crate::cli::terminal::warn;
use crate::failure::Reason;
use crate::files::{DeliveryState, path};
use crate::masv::{Call, PackageState};

/// Brings the ledger up to date with the proxy. Afterwards the ledger has an unfinished delivery
/// only if that can be continued. Returns what the proxy has of it.
pub async fn catch_up(
    run: &mut RunContext,
    selection: &Selection,
) -> Attempt<Option<ShownDelivery>> {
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
    // A record can lack files that its package has, if release 0.2.0 wrote it or the store has lost
    // a part of it. An upload with the files' data still settles such a delivery.
    if found.is_past_filling()
        && found.files.len() < selection.files.len()
        && unfinished.key == key::derive(&unfinished.options, selection)
    {
        return Ok(Some(found));
    }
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

/// Returns the error of a run whose delivery is no longer its own.
pub fn superseded() -> SendError {
    SendError::failed(
        Reason::UploadSuperseded.name(),
        "This run has stopped, because its upload was taken over or abandoned, or the proxy has \
         lost it.",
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
        noted.maybe_delivered = Some(found.files.iter().map(|file| file.file.clone()).collect());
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
    Ok(ask_the_user(run, unfinished, &cause)?)
}

/// Handles a delivery that the proxy does not know. The proxy has lost its store or forgotten the
/// key, or `--abandon` has deleted the delivery.
async fn recover_from_loss(run: &mut RunContext, unfinished: Unfinished) -> Attempt<()> {
    let is_this_runs = run.has_uploaded_to(&unfinished);
    let Some(id) = &unfinished.package_id else {
        match unfinished.maybe_delivered {
            // Nothing was created, so the next delivery starts from the present flags.
            None => run.forget_unfinished()?,
            // This run's upload may still be on its way to the proxy, so its retry keeps the key.
            Some(_) if is_this_runs => {}
            Some(_) => ask_the_user(run, &unfinished, "The proxy has no record of it.")?,
        }
        return Ok(());
    };
    // The client's own package says nothing of the delivery, and is never deleted.
    let state = if unfinished.options.destination.is_open_package() {
        PackageState::Unknown
    } else {
        calls::package_state(&run.client, id).await?
    };
    if state == PackageState::Open {
        // The ledger learns this first. After a crash, it could not tell a deleted draft from a
        // package that was delivered and then deleted.
        run.note_not_delivered();
        run.ledger.save()?;
        delete_draft(run, id).await?;
        return Ok(run.forget_unfinished()?);
    }
    if state == PackageState::Finalized
        && !unfinished.options.mails_after_finalizing()
        && let Some(receipt) = unfinished.presumed_receipt()
    {
        run.note_delivered(receipt);
        return Ok(());
    }
    if is_this_runs {
        // To start over would undo an `--abandon`. If the store was lost, the next run continues.
        return Err(superseded().into());
    }
    if unfinished.maybe_delivered.is_some() {
        let cause = "The proxy has forgotten it, and MASV does not show who has got it.";
        return Ok(ask_the_user(run, &unfinished, cause)?);
    }
    Ok(run.forget_unfinished()?)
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

/// Handles a delivery whose outcome cannot be learned. Only the user may risk a second mail, so
/// this fails unless the command has `--again`. `cause` is a sentence that says what is missing.
fn ask_the_user(
    run: &mut RunContext,
    unfinished: &Unfinished,
    cause: &str,
) -> Result<(), SendError> {
    // The `--again` that began this delivery is no answer to a question that was not yet asked.
    if run.has_again_flag && (unfinished.awaits_answer || !unfinished.is_again) {
        run.needs_unused_key = true;
        return run.forget_unfinished();
    }
    run.ledger
        .update_unfinished(|noted| noted.awaits_answer = true);
    let message = format!(
        "The package {} was uploaded whole, but it is not known whether it was delivered. {cause} \
         Ask the recipient. If it has not arrived, run this command once with --again, and if it \
         has, with --mark-delivered.",
        path::quoted(&unfinished.options.name)
    );
    Err(SendError::failed(Reason::MaybeDelivered.name(), message).in_doubt())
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
    Ok(run.forget_unfinished()?)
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
