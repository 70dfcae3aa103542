//! Sends calls that must take effect only once.
//!
//! A reply is *unclear* if it does not show whether MASV has acted, as after a timeout or a 5xx.
//! Before such a call is retried, MASV is asked whether the call has taken effect, for example
//! whether the package is finalized.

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
    /// MASV cannot be asked, or does not show whether the call has taken effect.
    Unknown,
}

/// Sends a call, and returns its parsed reply. After an unclear reply, the call is sent again only
/// if `read_effect` shows that the call has not taken effect.
///
/// `doubt` is `Some` if the same call may have been sent before, for example by an earlier request.
/// The effect is then read before anything is sent. If the effect is unknown, the failure in
/// `doubt` is returned.
///
/// The error `CallError::Uncertain` means that the call may or may not have taken effect.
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
    // The flag is true if a call may have taken effect since `read_effect` last ran. The flag is
    // atomic because a `Cell` would keep the future from being `Send`.
    let must_read_effect = AtomicBool::new(false);
    let try_once = async |unclear_failure: Option<Failure>| {
        let follows_unclear_call = unclear_failure.is_some();
        if let Some(failure) = unclear_failure {
            must_read_effect.store(false, Relaxed);
            match read_effect().await {
                CallEffect::Taken(reply) => return Ok(reply),
                CallEffect::NotTaken => {}
                CallEffect::Unknown => return Err(Setback::Final(CallError::Uncertain(failure))),
            }
        }
        let error = match send().await {
            // A reply that cannot be parsed gives the default value. Such a reply must not count as
            // a failure, because the call has taken effect.
            Ok(reply) => return Ok(serde_json::from_slice(&reply).unwrap_or_default()),
            Err(error) => error,
        };
        let is_unclear = matches!(error, CallError::Uncertain(_));
        // Even a clear refusal leaves doubt if it follows an unclear call. The earlier call may
        // have taken effect late, and so have caused the refusal.
        must_read_effect.store(is_unclear || follows_unclear_call, Relaxed);
        if is_unclear {
            Err(Setback::Transient(error))
        } else {
            Err(Setback::Final(error))
        }
    };
    let run_attempt = |attempt: Attempt<CallError>| {
        // Only an unclear call is retried, so a previous failure is always unclear.
        let previous_failure = attempt.previous.map(Failure::from);
        try_once(previous_failure.or(doubt.clone()))
    };
    match retries.run(run_attempt).await {
        // The attempts have ended in doubt, so the effect is read one last time. `NotTaken` settles
        // nothing here, because the unclear call may still arrive.
        Err(error) if must_read_effect.load(Relaxed) => match read_effect().await {
            CallEffect::Taken(reply) => Ok(reply),
            CallEffect::NotTaken | CallEffect::Unknown => Err(CallError::Uncertain(error.into())),
        },
        outcome => outcome,
    }
}

/// Returns the failure to pass as `doubt` to [`once`] if an earlier request with the same
/// `Idempotency-Key` may have sent the call.
pub fn earlier_call_in_doubt() -> Failure {
    Reason::UpstreamInterrupted
        .because("An earlier request with this key was interrupted while it waited for MASV.")
}
