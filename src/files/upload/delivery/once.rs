//! Calls that must take effect only once. After an unclear answer, what took effect is read before any repeat.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use serde::de::DeserializeOwned;

use crate::failure::{Failure, Reason};
use crate::files::api::CallError;
use crate::files::retry::{Attempt, RetryPolicy, Setback};

pub enum Effect<T> {
    /// With what the reply would have held.
    Taken(T),
    NotTaken,
    Unknown,
}

/// Sends a call until it has taken effect, and repeats it only if `read_effect` shows that it has not.
///
/// `doubt` is the reason why an earlier call may have had the effect already. An `Uncertain` error means that it is
/// not known whether the effect was taken.
pub async fn once<T, Sent, Read>(
    retries: &RetryPolicy,
    doubt: Option<Failure>,
    send: impl Fn() -> Sent,
    read_effect: impl Fn() -> Read,
) -> Result<T, CallError>
where
    T: DeserializeOwned + Default,
    Sent: Future<Output = Result<Bytes, CallError>>,
    Read: Future<Output = Effect<T>>,
{
    // Whether a call may have taken effect since the effect was last read.
    let is_unread = AtomicBool::new(false);
    let try_once = async |doubt: Option<Failure>| {
        let is_repeat = doubt.is_some();
        if let Some(failure) = doubt {
            is_unread.store(false, Relaxed);
            match read_effect().await {
                Effect::Taken(reply) => return Ok(reply),
                Effect::NotTaken => {}
                Effect::Unknown => return Err(Setback::Final(CallError::Uncertain(failure))),
            }
        }
        let error = match send().await {
            Ok(reply) => return Ok(serde_json::from_slice(&reply).unwrap_or_default()),
            Err(error) => error,
        };
        let is_unclear = matches!(error, CallError::Uncertain(_));
        // A repeat may have been refused because the earlier call has taken effect late.
        is_unread.store(is_unclear || is_repeat, Relaxed);
        if is_unclear {
            Err(Setback::Transient(error))
        } else {
            Err(Setback::Final(error))
        }
    };
    let attempt = |attempt: Attempt<CallError>| {
        try_once(attempt.previous.map(Failure::from).or(doubt.clone()))
    };
    match retries.run(attempt).await {
        Err(error) if is_unread.load(Relaxed) => match read_effect().await {
            Effect::Taken(reply) => Ok(reply),
            Effect::NotTaken | Effect::Unknown => Err(CallError::Uncertain(error.into())),
        },
        outcome => outcome,
    }
}

/// Returns the doubt about a call that an earlier request has left open.
pub fn interrupted() -> Failure {
    Reason::UpstreamInterrupted
        .because("An earlier request with this key was interrupted while it waited for MASV.")
}
