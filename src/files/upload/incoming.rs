//! The body of an upload, as it comes from the client.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, BodyDataStream, HttpBody};
use bytes::Bytes;
use futures_util::StreamExt;
use tokio::time::{Instant, timeout};

use crate::failure::{Failure, Reason};
use crate::files::transfers::Transfer;

pub struct Incoming {
    stream: BodyDataStream,
    length: Option<u64>,
    /// Received, and not yet handed out.
    pending: Bytes,
    stall: Duration,
    /// Kept here, so that a read which is cancelled does not start the wait anew.
    waiting_since: Option<Instant>,
    has_ended: bool,
    transfer: Option<Arc<Transfer>>,
}

impl Incoming {
    pub fn new(body: Body, stall: Duration) -> Self {
        Self {
            length: body.size_hint().exact(),
            stream: body.into_data_stream(),
            pending: Bytes::new(),
            stall,
            waiting_since: None,
            has_ended: false,
            transfer: None,
        }
    }

    pub fn length(&self) -> Option<u64> {
        self.length
    }

    pub fn report_to(&mut self, transfer: Transfer) -> Arc<Transfer> {
        self.transfer.insert(Arc::new(transfer)).clone()
    }

    /// Waits for the next byte. A body that is cut off is an error, never an end.
    pub async fn has_more(&mut self) -> Result<bool, Failure> {
        while self.pending.is_empty() && !self.has_ended {
            let left = self.stall.saturating_sub(self.waiting_since.get_or_insert_with(Instant::now).elapsed());
            let piece = timeout(left, self.stream.next()).await.map_err(|_| {
                Reason::RequestTimeout.because(format!(
                    "The upload sent nothing for {:?}. Send it again, or raise timeouts.stall.",
                    self.stall
                ))
            })?;
            self.waiting_since = None;
            match piece {
                Some(Ok(piece)) => self.pending = piece,
                Some(Err(_)) => return Err(cut_off()),
                None => self.has_ended = true,
            }
            if let Some(transfer) = &self.transfer {
                transfer.advance(self.pending.len());
            }
        }
        Ok(!self.pending.is_empty())
    }

    /// At most `limit` bytes, or `None` at the end. Loses nothing if it is cancelled.
    pub async fn read(&mut self, limit: u64) -> Result<Option<Bytes>, Failure> {
        let has_more = self.has_more().await?;
        Ok(has_more.then(|| self.pending.split_to(limit.min(self.pending.len() as u64) as usize)))
    }

    /// Returns fewer than `count` bytes only at the end.
    pub async fn read_up_to(&mut self, count: usize) -> Result<Vec<u8>, Failure> {
        let mut bytes = Vec::with_capacity(count);
        while bytes.len() < count
            && let Some(piece) = self.read((count - bytes.len()) as u64).await?
        {
            bytes.extend_from_slice(&piece);
        }
        Ok(bytes)
    }
}

pub fn cut_off() -> Failure {
    Reason::InvalidBody.because("The upload ended before its body was whole. Send it again.")
}
