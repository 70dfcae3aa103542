//! A request's body. A small one is buffered so that it can be sent again, and a large one streams.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use http_body_util::BodyExt;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tower_http::timeout::{TimeoutBody, TimeoutError};

use crate::failure::{Failure, Reason};

const MAX_REPLAY_BYTES: usize = 1 << 20;
const BUDGET_BYTES: usize = 64 << 20;
/// This much is read outside the budget, so that ordinary calls never wait behind large ones.
const SMALL_BYTES: usize = 16 << 10;

/// The memory for all buffered bodies together. Beyond it, calls wait.
#[derive(Clone)]
pub struct ReplayBudget(Arc<Semaphore>);

impl Default for ReplayBudget {
    fn default() -> Self {
        Self(Semaphore::new(BUDGET_BYTES).into())
    }
}

/// Gives its share of the budget back when the last part of it has been sent.
struct Buffer {
    bytes: Vec<u8>,
    share: Option<OwnedSemaphorePermit>,
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

pub type Pieces = BoxStream<'static, Result<Bytes, Failure>>;

#[derive(Clone, Default)]
pub struct Payload {
    pub(super) start: Bytes,
    /// What has not been read from the client. All clones share it.
    pub(super) rest: Option<Arc<Mutex<Pieces>>>,
}

impl Payload {
    /// Reads a body of up to 1 MiB whole. Of a larger one it reads no more than shows its size.
    pub async fn read(body: Body, budget: &ReplayBudget, stall: Duration) -> Result<Self, Failure> {
        if body.is_end_stream() {
            return Ok(Self::default());
        }
        let length =
            body.size_hint().exact().map_or(MAX_REPLAY_BYTES, |length| length.try_into().unwrap_or(usize::MAX));
        let enough = if length > MAX_REPLAY_BYTES { 0 } else { MAX_REPLAY_BYTES };
        let mut rest =
            TimeoutBody::new(stall, body).into_data_stream().map_err(move |error| failure(&error, stall)).boxed();

        let mut buffer = Buffer { bytes: Vec::new(), share: None };
        while buffer.bytes.len() <= enough {
            let Some(data) = rest.try_next().await? else {
                return Ok(Self { start: Bytes::from_owner(buffer), rest: None });
            };
            if buffer.share.is_none() && enough > 0 && buffer.bytes.len() + data.len() > SMALL_BYTES {
                buffer.share = budget.0.clone().acquire_many_owned(length as u32).await.ok();
                buffer.bytes.reserve_exact(length.saturating_sub(buffer.bytes.len()));
            }
            // Doubling the buffer would go beyond its share.
            buffer.bytes.reserve_exact(if buffer.share.is_some() { data.len() } else { 0 });
            buffer.bytes.extend_from_slice(&data);
        }
        Ok(Self { start: Bytes::from_owner(buffer), rest: Some(Arc::new(Mutex::new(rest))) })
    }

    pub fn is_replayable(&self) -> bool {
        self.rest.is_none()
    }

    /// The sockets' buffers take a small body whether or not MASV reads it.
    pub(super) fn is_large(&self) -> bool {
        !self.is_replayable() || self.start.len() > SMALL_BYTES
    }

    /// As much of the body as has been read.
    pub fn start(&self) -> &[u8] {
        &self.start
    }
}

fn failure(error: &tower::BoxError, stall: Duration) -> Failure {
    if error.is::<TimeoutError>() {
        let detail = format!("The request's body stopped for {stall:?} (timeouts.stall). Send the call again.");
        return Reason::RequestTimeout.because(detail);
    }
    Reason::InvalidBody
        .because("The request's body ended early or is badly framed. Check Content-Length and send the call again.")
}
