//! Signs of life on a client's connection, for telling slow from idle or stuck.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::Poll;

use futures_util::{StreamExt, stream};

use crate::proxy::Body;

#[derive(Default)]
pub(super) struct Pulse {
    has_beaten: AtomicBool,
    /// Calls in which the next move is not the client's. Each has timeouts of its own.
    waits: AtomicUsize,
    /// An HTTP/1.0 reply ends with its connection, so a cut-off one must end with a reset.
    must_reset: AtomicBool,
}

pub(super) struct Wait(Arc<Pulse>);

impl Pulse {
    pub fn beat(&self) {
        self.has_beaten.store(true, Relaxed);
    }

    /// Since the last time that this was asked.
    pub fn was_alive(&self) -> bool {
        self.has_beaten.swap(false, Relaxed) || self.waits.load(Relaxed) > 0
    }

    pub fn must_reset(&self) -> bool {
        self.must_reset.load(Relaxed)
    }

    pub fn wait(self: &Arc<Self>) -> Wait {
        self.waits.fetch_add(1, Relaxed);
        Wait(self.clone())
    }
}

impl Wait {
    /// A streamed reply counts as a wait whenever it is MASV that has nothing to give.
    pub fn extend_over(self, body: Body, ends_with_connection: bool) -> Body {
        let Body::Stream(mut pieces) = body else {
            return body;
        };
        let pulse = self.0.clone();
        pulse.must_reset.store(ends_with_connection, Relaxed);
        let mut waiting = None;
        let watched = stream::poll_fn(move |cx| {
            let piece = pieces.poll_next_unpin(cx);
            waiting = piece.is_pending().then(|| waiting.take().unwrap_or_else(|| pulse.wait()));
            if let Poll::Ready(None) = piece {
                pulse.must_reset.store(false, Relaxed);
            }
            piece
        });
        Body::Stream(watched.boxed())
    }
}

impl Drop for Wait {
    fn drop(&mut self) {
        self.0.waits.fetch_sub(1, Relaxed);
        self.0.beat();
    }
}
