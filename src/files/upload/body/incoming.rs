//! The body of an upload, as it comes from the client.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, BodyDataStream, HttpBody};
use bytes::Bytes;
use futures_util::StreamExt;

use super::digests::Digests;
use crate::clock::Stopwatch;
use crate::failure::{Failure, Reason};
use crate::files::scheduler::ClientWait;

pub struct Incoming {
    stream: BodyDataStream,
    length: Option<u64>,
    /// Received, and not yet handed out.
    pending: Bytes,
    stall: Duration,
    /// It runs while the client is silent, and outlasts a read that is cancelled.
    silence: Option<Stopwatch>,
    pub client_wait: Arc<ClientWait>,
    pub digests: Digests,
    has_ended: bool,
}

impl Incoming {
    pub fn new(body: Body, stall: Duration) -> Self {
        Self {
            length: body.size_hint().exact(),
            stream: body.into_data_stream(),
            pending: Bytes::new(),
            stall,
            silence: None,
            client_wait: Arc::default(),
            digests: Digests::default(),
            has_ended: false,
        }
    }

    pub fn length(&self) -> Option<u64> {
        self.length
    }

    /// Waits for the next byte. A body that is cut off, or does not match its digest, is an error and never an end.
    pub async fn has_more(&mut self) -> Result<bool, Failure> {
        while self.pending.is_empty() && !self.has_ended {
            self.client_wait.begin();
            let silence = self.silence.get_or_insert_with(Stopwatch::start);
            let next = silence.limit(self.stall, self.stream.next());
            let next = self.client_wait.evicted.run_until_cancelled(next).await;
            let next = next.ok_or_else(ClientWait::eviction)?;
            self.client_wait.end();
            self.silence = None;
            match next.ok_or_else(|| silent(self.stall))? {
                Some(Ok(piece)) => self.pending = piece,
                Some(Err(_)) => return Err(cut_off()),
                None => self.has_ended = self.digests.verify().map(|()| true)?,
            }
            self.digests.update(&self.pending);
        }
        Ok(!self.pending.is_empty())
    }

    /// At most `limit` bytes, or `None` at the end. Loses nothing if it is cancelled.
    pub async fn read(&mut self, limit: u64) -> Result<Option<Bytes>, Failure> {
        let has_more = self.has_more().await?;
        Ok(has_more.then(|| {
            self.pending
                .split_to(limit.min(self.pending.len() as u64) as usize)
        }))
    }
}

fn silent(stall: Duration) -> Failure {
    Reason::RequestTimeout.because(format!(
        "The upload sent nothing for {stall:?}. Send it again, or raise timeouts.stall."
    ))
}

pub fn cut_off() -> Failure {
    Reason::InvalidBody.because("The upload ended before its body was whole. Send it again.")
}
