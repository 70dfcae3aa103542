//! Sends calls that must take effect only once. After an unclear reply, the call's effect is read
//! from MASV before any retry.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use serde::de::DeserializeOwned;

use crate::failure::{Failure, Reason};
use crate::files::api::CallError;
use crate::files::retry::{Attempt, RetryPolicy, Setback};

/// Says whether a call whose reply was unclear has taken effect.
pub enum CallEffect<T> {
    /// The call has taken effect. The value is what its reply would have held.
    Taken(T),
    NotTaken,
    Unknown,
}

/// Sends a call until it has taken effect, and repeats it only if `read_effect` shows that it has
/// not.
///
/// If an earlier call may have had the effect already, `doubt` holds the failure that left this
/// open, and the effect is read before the first call. An `Uncertain` error means that it is not
/// known whether the call has taken effect.
pub async fn once<T, Sent, Read>(
    retries: &RetryPolicy,
    doubt: Option<Failure>,
    send: impl Fn() -> Sent,
    read_effect: impl Fn() -> Read,
) -> Result<T, CallError>
where
    T: DeserializeOwned + Default,
    Sent: Future<Output = Result<Bytes, CallError>>,
    Read: Future<Output = CallEffect<T>>,
{
    // `is_unread` is true if a call may have taken effect since the effect was last read.
    let is_unread = AtomicBool::new(false);
    let try_once = async |doubt: Option<Failure>| {
        let is_repeat = doubt.is_some();
        if let Some(failure) = doubt {
            is_unread.store(false, Relaxed);
            match read_effect().await {
                CallEffect::Taken(reply) => return Ok(reply),
                CallEffect::NotTaken => {}
                CallEffect::Unknown => return Err(Setback::Final(CallError::Uncertain(failure))),
            }
        }
        let error = match send().await {
            Ok(reply) => return Ok(serde_json::from_slice(&reply).unwrap_or_default()),
            Err(error) => error,
        };
        let is_unclear = matches!(error, CallError::Uncertain(_));
        // A retry may have been refused because the earlier call has taken effect late.
        is_unread.store(is_unclear || is_repeat, Relaxed);
        if is_unclear {
            Err(Setback::Transient(error))
        } else {
            Err(Setback::Final(error))
        }
    };
    let attempt = |attempt: Attempt<CallError>| {
        let previous_failure = attempt.previous.map(Failure::from);
        try_once(previous_failure.or(doubt.clone()))
    };
    match retries.run(attempt).await {
        Err(error) if is_unread.load(Relaxed) => match read_effect().await {
            CallEffect::Taken(reply) => Ok(reply),
            CallEffect::NotTaken | CallEffect::Unknown => Err(CallError::Uncertain(error.into())),
        },
        outcome => outcome,
    }
}

/// Returns the failure that says that an earlier request has left the outcome of a call unknown.
pub fn earlier_call_in_doubt() -> Failure {
    Reason::UpstreamInterrupted
        .because("An earlier request with this key was interrupted while it waited for MASV.")
}
