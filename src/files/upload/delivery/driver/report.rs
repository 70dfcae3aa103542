//! Tells a client whose delivery has failed what is left of the delivery, and what the client can
//! do.

use std::time::Duration;

use bytesize::ByteSize;

use super::Cleanup;
use crate::failure::{Failure, Reason};
use crate::files::api::CallError;
use crate::files::upload::delivery::intake::PreparedPackage;
use crate::files::upload::delivery::once::earlier_call_in_doubt;
use crate::files::upload::delivery::record::DeliveryRecord;
use crate::files::upload::parts::OpenPackage;
use crate::masv::{AnyCall, Call, PackageState};

/// Starts the part of an error message that says what is kept for a repeat.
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

/// Returns the failure for a body with other files, while a call to finalize the package may still
/// arrive.
pub fn frozen(record: &DeliveryRecord) -> Failure {
    let seconds = record.doubt_left().unwrap_or_default().as_secs() + 1;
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
/// the package.
pub fn in_doubt(id: &str, seen: Option<PackageState>) -> Failure {
    let fate = match seen {
        Some(PackageState::Expired) => "has expired since",
        Some(PackageState::Deleted) => "has been deleted since, or the proxy has lost its token",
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

/// Returns the failure for a finalized package of which only the first `sent` recipients are known
/// to have been mailed.
pub fn partly_mailed(error: CallError, id: &str, sent: usize) -> Failure {
    let doubt = match error {
        CallError::Uncertain(_) => " The next may have it too.",
        CallError::Refused(_) | CallError::Unavailable(_) => "",
    };
    Failure::from(error).with_note(format!(
        "The package {id} is finalized, and was delivered to the first {sent} recipients.{doubt} \
         Invite the others with POST {}.",
        Call::links(id).path()
    ))
}

/// Adds to `failure` what is kept of the upload, and for how long.
pub fn kept(
    failure: Failure,
    record: &DeliveryRecord,
    prepared: &PreparedPackage,
    keep: Duration,
) -> Failure {
    let id = &prepared.package.id;
    let keep = humantime::format_duration(keep)
        .to_string()
        .replace("day", " day");
    if !record.has_key {
        return failure.with_note(format!(
            "Nothing was delivered. The package {id} is kept unfinished for {keep}."
        ));
    }
    let again = match failure.reason {
        Reason::InvalidTar | Reason::FileExists | Reason::FileTooLarge | Reason::DigestMismatch => {
            "Send a corrected body with the same key to continue"
        }
        _ => "Send the same request again to continue",
    };
    if !record.stage.is_adding_files() {
        return failure.with_note(format!("{again}, which mails nobody twice."));
    }
    let bytes = ByteSize(prepared.transfer.bytes());
    failure.with_note(format!(
        "{NOT_DELIVERED_YET} {bytes} of this body is kept in the package {id} for {keep}. {again}."
    ))
}

/// Adds to `failure` what the clean-up has left of the upload. `cleanup` is `None` if the clean-up
/// has failed too.
pub fn cleaned_up(
    failure: Failure,
    package: &OpenPackage,
    cleanup: Option<Cleanup>,
    has_moved_bytes: bool,
) -> Failure {
    let id = &package.id;
    let unsent = if has_moved_bytes {
        ""
    } else {
        "Nothing was sent to storage. "
    };
    let note = match cleanup {
        // The failure already says what is known of the package.
        Some(Cleanup::Needless | Cleanup::KeptInDoubt) => return failure,
        Some(Cleanup::Removed) if package.is_own => {
            format!("{unsent}Nothing was delivered, and the unfinished package was deleted.")
        }
        Some(Cleanup::Removed) => "No file was added to the package.".to_owned(),
        Some(Cleanup::PutOff) | None if package.is_own => {
            format!(
                "{unsent}Nothing was delivered. The unfinished package {id} could not be deleted."
            )
        }
        Some(Cleanup::PutOff) | None => {
            let left = package.journal.count();
            format!("The package {id} may keep {left} of this call's files, whole or not.")
        }
    };
    failure.with_note(note)
}

pub fn log_refused_cleanup(record: &DeliveryRecord, refusal: &Failure) {
    tracing::warn!(
        client = record.client,
        package = record.package,
        detail = refusal.to_string(),
        "cannot remove what an interrupted upload has left"
    );
}
