//! Tells a client whose delivery has failed what is left of the delivery, and what the client can
//! do.
//!
//! In this file, a *key* is an `Idempotency-Key`. A *repeat* is a later upload with the same key,
//! which continues the delivery.

use std::time::Duration;

use bytesize::ByteSize;

use super::Cleanup;
use crate::failure::{Failure, Reason};
use crate::files::api::CallError;
use crate::files::upload::delivery::intake::PreparedPackage;
use crate::files::upload::delivery::machine::Action;
use crate::files::upload::delivery::once::earlier_call_in_doubt;
use crate::files::upload::delivery::record::DeliveryRecord;
use crate::files::upload::parts::OpenPackage;
use crate::masv::{AnyCall, Call, PackageState};

/// Starts the part of an error message that says what is kept for a repeat. The `check` command
/// cuts the message off at this text.
pub const NOT_DELIVERED_YET: &str = "Nothing was delivered yet.";

/// Returns the failure for a package that could not be created.
pub fn not_created(error: CallError) -> Failure {
    match error {
        CallError::Uncertain(failure) => {
            failure.with_note("Nothing was sent, but an empty package may be left.")
        }
        CallError::Refused(failure) | CallError::Unavailable(failure) => failure,
    }
}

/// Returns the error for a call that MASV did not answer in time, and that may still take effect.
pub fn timed_out(call: &AnyCall) -> CallError {
    CallError::Uncertain(Reason::UpstreamTimeout.because(format!(
        "MASV did not answer the call to {} in time (timeouts.reply).",
        call.purpose
    )))
}

/// Returns the failure for a repeat whose files differ from the files in the package. The package
/// cannot be changed yet, because a call to finalize it may still arrive.
pub fn other_files_while_finalizing(record: &DeliveryRecord) -> Failure {
    let call_may_arrive_within = record.doubt_left().unwrap_or_default();
    // The extra second makes up for the fraction that `as_secs` drops.
    let seconds = call_may_arrive_within.as_secs() + 1;
    let detail = format!(
        "An earlier request with this key had other files, and was interrupted while it asked \
         MASV to finalize them. That call may still arrive, so the package cannot be changed yet. \
         Send this request again in {seconds} seconds."
    );
    Reason::SendAgain
        .because(detail)
        .retry_after(Duration::from_secs(seconds))
}

/// Returns the failure for a repeat that cannot find out whether an earlier request has delivered
/// the package. `state` is the package's state at MASV, if that state has been read.
pub fn in_doubt(id: &str, state: Option<PackageState>) -> Failure {
    let fate = match state {
        Some(PackageState::Expired) => "has expired since",
        Some(PackageState::Deleted) => "has been deleted since, or the proxy has lost its token",
        // In any other state, the package may still exist.
        _ => return maybe_finalized(earlier_call_in_doubt(), id),
    };
    earlier_call_in_doubt().with_note(format!(
        "The package {id} {fate}, so it is not known whether it was delivered. To send the files \
         again, use another Idempotency-Key, or send --again."
    ))
}

/// Adds to `failure` that the package may or may not be finalized, and how to find out.
pub fn maybe_finalized(failure: Failure, id: &str) -> Failure {
    failure.with_note(format!(
        "The package {id} has all its files and is kept, but may not be finalized, so it is not \
         known whether it was delivered. Check it with GET {0}, or on another account's portal \
         ask the owner. Finalize it with POST {0}/finalize.",
        Call::package(id).path()
    ))
}

/// Returns the failure for a finalized package whose mailing has stopped partway. Only the first
/// `mailed_count` recipients are known to have been mailed.
pub fn partly_mailed(error: CallError, id: &str, mailed_count: usize) -> Failure {
    let doubt = match error {
        CallError::Uncertain(_) => " The next may have it too.",
        CallError::Refused(_) | CallError::Unavailable(_) => "",
    };
    Failure::from(error).with_note(format!(
        "The package {id} is finalized, and was delivered to the first {mailed_count} \
         recipients.{doubt} Invite the others with POST {}.",
        Call::links(id).path()
    ))
}

/// Adds to `failure` what is kept of the upload, and for how long.
pub fn with_what_is_kept(
    failure: Failure,
    record: &DeliveryRecord,
    prepared: &PreparedPackage,
    retention: Duration,
) -> Failure {
    let id = &prepared.package.id;
    // humantime writes `7days`, which becomes `7 days`.
    let retention = humantime::format_duration(retention)
        .to_string()
        .replace("day", " day");
    // No repeat can continue a delivery with no key, so the note does not suggest a repeat.
    if !record.has_key {
        return failure.with_note(format!(
            "Nothing was delivered. The package {id} is kept unfinished for {retention}."
        ));
    }
    let advice = match failure.reason {
        // The body itself is at fault, so the same request would fail again.
        Reason::InvalidTar | Reason::FileExists | Reason::FileTooLarge | Reason::DigestMismatch => {
            "Send a corrected body with the same key to continue"
        }
        _ => "Send the same request again to continue",
    };
    // Once all files are added, the note gives only the advice. "Nothing was delivered" could be
    // wrong then, because the package may be finalized and some recipients mailed.
    if !record.stage.is_adding_files() {
        return failure.with_note(format!("{advice}, which mails nobody twice."));
    }
    let bytes = ByteSize(prepared.transfer.bytes());
    failure.with_note(format!(
        "{NOT_DELIVERED_YET} {bytes} of this body is kept in the package {id} for {retention}. \
         {advice}."
    ))
}

/// Adds to `failure` what the clean-up has left of the upload. `cleanup` is `None` if the clean-up
/// has failed too.
///
/// A clean-up deletes a package that the delivery has created. From a package that the client has
/// named, it removes only the delivery's files.
pub fn with_cleanup_outcome(
    failure: Failure,
    package: &OpenPackage,
    cleanup: Option<Cleanup>,
    has_moved_bytes: bool,
) -> Failure {
    let id = &package.id;
    let nothing_sent_note = if has_moved_bytes {
        ""
    } else {
        "Nothing was sent to storage. "
    };
    let note = match cleanup {
        // Nothing was to be removed, and the failure already says what is known of the package.
        Some(Cleanup::Needless | Cleanup::KeptInDoubt) => return failure,
        Some(Cleanup::Removed) if package.is_created_by_delivery => {
            format!(
                "{nothing_sent_note}Nothing was delivered, and the unfinished package was deleted."
            )
        }
        Some(Cleanup::Removed) => "No file was added to the package.".to_owned(),
        Some(Cleanup::PutOff) | None if package.is_created_by_delivery => {
            format!(
                "{nothing_sent_note}Nothing was delivered. The unfinished package {id} could not \
                 be deleted."
            )
        }
        Some(Cleanup::PutOff) | None => {
            let file_count = package.journal.count();
            format!("The package {id} may keep {file_count} of this call's files, whole or not.")
        }
    };
    failure.with_note(note)
}

/// Returns the failure for a delivery that cannot be cancelled. `action` is the state machine's
/// reason for keeping the package `id`.
pub fn not_cancelled(action: Action, id: &str) -> Failure {
    if action == Action::KeepDelivered {
        return Reason::AlreadyDelivered.because(format!(
            "This was delivered already, as the package {id}, and stays."
        ));
    }
    Reason::MaybeDelivered.because(format!(
        "MASV may have been asked to finalize the package {id}, so the package is kept. Repeat the \
         upload to finish the delivery, or to learn its outcome."
    ))
}

/// Returns the failure for a delivery that cannot be cancelled yet.
pub fn state_not_shown(id: &str) -> Failure {
    Reason::UpstreamError.because(format!(
        "MASV does not show whether the package {id} is still a draft, so the package is kept. Try \
         again later."
    ))
}

/// Warns that a clean-up was refused, so that the package or its files stay at MASV.
pub fn log_refused_cleanup(record: &DeliveryRecord, refusal: &Failure) {
    tracing::warn!(
        client = record.client,
        package = record.package,
        detail = refusal.to_string(),
        "cannot remove what an interrupted upload has left"
    );
}
