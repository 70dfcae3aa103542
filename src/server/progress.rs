//! What a client's connection has been doing. It tells a slow client from an idle or stuck one.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::Poll;

use axum::body::{Body, HttpBody};
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;

use crate::proxy::LogEntry;

#[derive(Default)]
pub struct Progress {
    has_moved: AtomicBool,
    /// Calls in which the next move is not the client's. Each has timeouts of its own.
    busy_calls: AtomicUsize,
    /// An HTTP/1.0 reply ends with its connection, so one that is cut off must end with a reset.
    must_reset: AtomicBool,
    /// Whether the socket has refused a PROXY header. hyper does not pass on an error that comes before any request.
    pub has_unexpected_header: AtomicBool,
    /// The entry of the HTTP/1 reply that is being written.
    pub undelivered: Mutex<Option<Arc<LogEntry>>>,
}

/// The connection is not idle while one of these exists.
pub struct Busy(Arc<Progress>);

impl Progress {
    pub fn note_movement(&self) {
        self.has_moved.store(true, Relaxed);
    }

    /// Since the last time that this was asked.
    pub fn was_active(&self) -> bool {
        self.has_moved.swap(false, Relaxed) || self.busy_calls.load(Relaxed) > 0
    }

    pub fn must_reset(&self) -> bool {
        self.must_reset.load(Relaxed)
    }

    pub fn busy(self: &Arc<Self>) -> Busy {
        self.busy_calls.fetch_add(1, Relaxed);
        Busy(self.clone())
    }

    /// A streamed reply keeps the connection busy whenever it is MASV that has nothing to give.
    pub fn watch(self: &Arc<Self>, body: Body, ends_with_connection: bool) -> Body {
        if body.size_hint().exact().is_some() {
            return body;
        }
        self.must_reset.store(ends_with_connection, Relaxed);
        let progress = self.clone();
        let mut pieces = body.into_data_stream();
        let mut waiting = None;
        Body::from_stream(stream::poll_fn(move |cx| {
            let piece = pieces.poll_next_unpin(cx);
            waiting = piece
                .is_pending()
                .then(|| waiting.take().unwrap_or_else(|| progress.busy()));
            if let Poll::Ready(None) = piece {
                progress.must_reset.store(false, Relaxed);
            }
            piece
        }))
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.busy_calls.fetch_sub(1, Relaxed);
        self.0.note_movement();
    }
}
