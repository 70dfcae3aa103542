//! Tracks what a client's connection is doing, so that a slow client can be told from an idle or
//! stuck client.
//!
//! The *idle check* in `connection.rs` runs at intervals, and closes a connection that shows no
//! activity. A connection is active if it has moved, or if a call on it is busy. A call is *busy*
//! while it waits for the proxy or for MASV. A connection *moves* when the proxy writes to it, and
//! when a call stops being busy.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::Poll;

use axum::body::{Body, HttpBody};
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;

use crate::proxy::LogEntry;

/// Holds the state that a connection's socket, its calls and its idle check share.
#[derive(Default)]
pub struct ConnectionProgress {
    /// Is true if the socket was written to, or a call stopped being busy, since the last idle
    /// check.
    has_moved: AtomicBool,
    /// Counts the calls that are waiting for the proxy or for MASV. Such calls have their own
    /// timeouts, so they keep the connection from counting as idle.
    busy_calls: AtomicUsize,
    /// Is true during a reply that has no stated length and ends when the connection closes, as in
    /// HTTP/1.0. If such a reply is cut off, a normal close would make it look complete, so the
    /// connection must end with a TCP reset.
    must_reset: AtomicBool,
    /// Is true if the connection began with a PROXY header where TLS or HTTP was expected. The
    /// socket's read then fails. The flag is needed because hyper drops an error that comes before
    /// the first request.
    pub has_unexpected_proxy_header: AtomicBool,
    /// Holds the log entry of the current HTTP/1 reply. Dropping the entry logs the call, and the
    /// socket normally drops it as it writes the reply.
    ///
    /// A client that has closed its sending side may have hung up, or may still await the reply.
    /// The entry then stays until the connection ends, so that the log can say which is true.
    pub undelivered_log_entry: Mutex<Option<Arc<LogEntry>>>,
}

/// Keeps the connection from counting as idle until the guard is dropped.
pub struct BusyGuard(Arc<ConnectionProgress>);

impl ConnectionProgress {
    pub fn note_movement(&self) {
        self.has_moved.store(true, Relaxed);
    }

    /// Returns whether the connection has moved since the last idle check, or is busy now. Clears
    /// the record of movement for the next check.
    pub fn take_activity(&self) -> bool {
        self.has_moved.swap(false, Relaxed) || self.busy_calls.load(Relaxed) > 0
    }

    /// Returns whether closing the connection normally would make a cut-off reply look complete.
    pub fn must_reset(&self) -> bool {
        self.must_reset.load(Relaxed)
    }

    /// Counts a call as busy until the returned guard is dropped.
    pub fn mark_busy(self: &Arc<Self>) -> BusyGuard {
        self.busy_calls.fetch_add(1, Relaxed);
        BusyGuard(self.clone())
    }

    /// Wraps the body of a streamed reply, so that the connection counts as busy while the body
    /// waits for data from MASV. A body of known length is returned as it is.
    ///
    /// Pass true for `ends_with_connection` if the client can tell the body's end only from the
    /// close of the connection.
    pub fn watch_reply_body(self: &Arc<Self>, body: Body, ends_with_connection: bool) -> Body {
        if body.size_hint().exact().is_some() {
            return body;
        }
        self.must_reset.store(ends_with_connection, Relaxed);
        let progress = self.clone();
        let mut pieces = body.into_data_stream();
        let mut busy_guard = None;
        Body::from_stream(stream::poll_fn(move |cx| {
            let piece = pieces.poll_next_unpin(cx);
            if piece.is_ready() {
                busy_guard = None;
            } else if busy_guard.is_none() {
                busy_guard = Some(progress.mark_busy());
            }
            if let Poll::Ready(None) = piece {
                // The body is complete, so the connection may close normally.
                progress.must_reset.store(false, Relaxed);
            }
            piece
        }))
    }
}

impl Drop for BusyGuard {
    fn drop(&mut self) {
        self.0.busy_calls.fetch_sub(1, Relaxed);
        // The end of a wait counts as movement, so that the time for being idle starts afresh.
        self.0.note_movement();
    }
}
