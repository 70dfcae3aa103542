//! Fetching a package's file list.

use std::time::Instant;

use futures_util::StreamExt;

use crate::failure::Failure;
use crate::files::api::{CallError, ClientApi};
use crate::masv::{Call, ListReader, Listed};

/// Hands each item to `add`. An attempt that is cut off starts again with a new `T`. Also returns when the attempt
/// that succeeded began.
pub async fn read<T: Default>(
    api: &ClientApi,
    package: &str,
    add: impl Fn(&mut T, Listed) -> Result<(), Failure>,
) -> Result<(T, Instant), CallError> {
    let call = Call::files(package);
    let attempt = || async {
        let (started, mut reader, mut items) =
            (Instant::now(), ListReader::default(), T::default());
        let mut pieces = api.open(&call).await?.into_data_stream();
        while let Some(Ok(piece)) = pieces.next().await {
            reader.push(&piece);
            while let Some(listed) = reader.next_item().map_err(CallError::Refused)? {
                add(&mut items, listed).map_err(CallError::Refused)?;
            }
        }
        reader
            .finish()
            .map(|()| (items, started))
            .map_err(CallError::Uncertain)
    };
    api.repeat(&call, attempt).await
}
