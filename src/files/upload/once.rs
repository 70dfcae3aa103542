//! Calls that must take effect only once. After an unclear answer, what took effect is read before any repeat.

use serde::de::DeserializeOwned;

use crate::failure::Failure;
use crate::files::api::{CallError, ClientApi};
use crate::masv::Call;

pub enum Effect<T> {
    /// With what the reply would have held.
    Taken(T),
    NotTaken,
    Unknown,
}

/// `doubt` is the reason why an earlier call may have had the effect already. An `Uncertain` error means that it is
/// not known whether the effect was taken.
pub async fn once<T: DeserializeOwned + Default, F: Future<Output = Effect<T>>>(
    api: &ClientApi,
    call: &Call<T>,
    mut doubt: Option<Failure>,
    read_effect: impl Fn() -> F,
) -> Result<T, CallError> {
    let (mut backoff, mut may_repeat) = (api.backoff(), true);
    loop {
        let is_repeat = doubt.is_some();
        if let Some(failure) = doubt {
            match read_effect().await {
                Effect::Taken(reply) => return Ok(reply),
                Effect::NotTaken if may_repeat => {}
                _ => return Err(CallError::Uncertain(failure)),
            }
        }
        doubt = Some(match api.send(call).await {
            Ok(reply) => return Ok(serde_json::from_slice(&reply).unwrap_or_default()),
            Err(CallError::Uncertain(failure)) => {
                // The pause also gives a slow call the time to take effect.
                may_repeat = backoff.wait(failure.clone()).await.is_ok();
                failure
            }
            // The earlier call may have taken effect late.
            Err(error) if is_repeat => {
                may_repeat = false;
                error.into()
            }
            Err(error) => return Err(error),
        });
    }
}
