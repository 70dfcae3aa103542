//! Fetching a package's file list.

use std::time::Instant;

use axum::body::Body;
use futures_util::StreamExt;

use crate::failure::{Failure, Reason};
use crate::files::api::{CallError, ClientApi};
use crate::masv::{Call, ListReader, Listed};

/// Hands each item to `add`. An attempt that is cut off starts again with a new `T`. Also returns when the attempt
/// that succeeded began.
pub async fn read<T: Default>(
    api: &ClientApi,
    package: &str,
    add: impl Fn(&mut T, Listed) -> Result<(), Failure>,
) -> Result<(T, Instant), CallError> {
    let (call, mut backoff) = (Call::files(package), api.backoff());
    loop {
        let started = Instant::now();
        let attempt = async { read_body(api.open(&call).await?, &add).await };
        match attempt.await {
            Err(CallError::Unavailable(failure)) => backoff.wait(failure).await.map_err(CallError::Unavailable)?,
            Err(CallError::Uncertain(failure)) => backoff.wait(failure).await.map_err(CallError::Uncertain)?,
            outcome => return outcome.map(|items| (items, started)),
        }
    }
}

async fn read_body<T: Default>(
    body: Body,
    add: &impl Fn(&mut T, Listed) -> Result<(), Failure>,
) -> Result<T, CallError> {
    let cut_off = || {
        CallError::Uncertain(
            Reason::UpstreamInterrupted.because("MASV's list of the package's files was cut off. Try again."),
        )
    };
    let (mut pieces, mut reader, mut items) = (body.into_data_stream(), ListReader::default(), T::default());
    while let Some(piece) = pieces.next().await {
        reader.push(&piece.map_err(|_| cut_off())?);
        while let Some(listed) = reader.next_item().map_err(CallError::Refused)? {
            add(&mut items, listed).map_err(CallError::Refused)?;
        }
    }
    if reader.is_whole() { Ok(items) } else { Err(cut_off()) }
}
