//! Receives the bytes of an upload's body from the client.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, BodyDataStream, HttpBody};
use bytes::Bytes;
use futures_util::StreamExt;

use super::digests::Digests;
use crate::clock::Stopwatch;
use crate::failure::{Failure, Reason};
use crate::files::scheduler::ClientSilence;

/// Reads a request's body, checks its digests, and times out if the client stalls.
pub struct Incoming {
    stream: BodyDataStream,
    length: Option<u64>,
    /// Holds the bytes that were received and have not been returned yet.
    pending: Bytes,
    /// Limits how long the client may send nothing.
    stall_limit: Duration,
    /// Measures how long the current wait for the client has lasted, and is `None` between waits.
    /// The stopwatch is a field so that a cancelled read does not reset it.
    stall_clock: Option<Stopwatch>,
    /// Tells the scheduler when the upload waits for its client. At the limit on transfers, the
    /// scheduler may *evict* a waiting upload to admit a new transfer. The evicted upload ends with
    /// an error.
    pub client_wait: Arc<ClientSilence>,
    /// Checks the body against the checksums that the client has sent in its headers.
    pub digests: Digests,
    has_ended: bool,
}

impl Incoming {
    pub fn new(body: Body, stall_limit: Duration) -> Self {
        Self {
            length: body.size_hint().exact(),
            stream: body.into_data_stream(),
            pending: Bytes::new(),
            stall_limit,
            stall_clock: None,
            client_wait: Arc::default(),
            digests: Digests::default(),
            has_ended: false,
        }
    }

    /// Returns the length that the client has announced, or `None` for a body of unknown length.
    pub fn length(&self) -> Option<u64> {
        self.length
    }

    /// Waits until a byte is ready to be read, and returns `true`. Returns `false` if the body has
    /// ended.
    ///
    /// A body that is cut off, or does not match its digest, gives an error and never a normal end.
    pub async fn has_more(&mut self) -> Result<bool, Failure> {
        while self.pending.is_empty() && !self.has_ended {
            self.client_wait.begin();
            let stall_clock = self.stall_clock.get_or_insert_with(Stopwatch::start);
            let timed_read = stall_clock.run_until(self.stall_limit, self.stream.next());
            let evicted = &self.client_wait.evicted;
            let Some(item_if_in_time) = evicted.run_until_cancelled(timed_read).await else {
                return Err(ClientSilence::eviction_failure());
            };
            self.client_wait.end();
            self.stall_clock = None;
            let Some(stream_item) = item_if_in_time else {
                return Err(stalled(self.stall_limit));
            };
            match stream_item {
                Some(Ok(piece)) => {
                    self.digests.update(&piece);
                    self.pending = piece;
                }
                Some(Err(_)) => return Err(cut_off()),
                None => {
                    self.digests.verify()?;
                    self.has_ended = true;
                }
            }
        }
        Ok(!self.pending.is_empty())
    }

    /// Returns at most `limit` bytes, or `None` at the end of the body. No bytes are lost if the
    /// call is cancelled.
    pub async fn read(&mut self, limit: u64) -> Result<Option<Bytes>, Failure> {
        if !self.has_more().await? {
            return Ok(None);
        }
        Ok(Some(take_up_to(&mut self.pending, limit)))
    }
}

/// Removes at most `limit` bytes from the front of `bytes`, and returns them.
pub fn take_up_to(bytes: &mut Bytes, limit: u64) -> Bytes {
    let count = limit.min(bytes.len() as u64);
    bytes.split_to(count as usize)
}

fn stalled(stall_limit: Duration) -> Failure {
    Reason::RequestTimeout.because(format!(
        "The upload sent nothing for {stall_limit:?}. Send it again, or raise timeouts.stall."
    ))
}

/// Returns the failure for a body that has ended too early.
pub fn cut_off() -> Failure {
    Reason::InvalidBody.because("The upload ended before its body was whole. Send it again.")
}
