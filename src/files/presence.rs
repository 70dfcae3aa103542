//! Tells whether the client of a request is still waiting for its reply.

use std::sync::Arc;

use tokio_util::sync::{CancellationToken, DropGuard};

use crate::failure::{Failure, Reason};
use crate::proxy::Peer;

/// Lets an upload notice that its client has gone. The upload runs in a task of its own, which goes
/// on when the server drops the request's handler.
#[derive(Clone)]
pub struct Presence {
    peer: Arc<Peer>,
    /// Is cancelled when the server drops the request's handler. Over HTTP/2, that is the only sign
    /// of a client that cancels one request and keeps its connection.
    handler_dropped: CancellationToken,
}

impl Presence {
    /// Starts to watch `peer`. The request's handler must hold the returned guard, because the
    /// client counts as gone once the guard is dropped.
    pub fn of(peer: Arc<Peer>) -> (Self, DropGuard) {
        let handler_dropped = CancellationToken::new();
        let guard = handler_dropped.clone().drop_guard();
        let presence = Self {
            peer,
            handler_dropped,
        };
        (presence, guard)
    }

    /// Fails if the client has closed its connection or cancelled the request.
    ///
    /// A client that has gone cannot learn that its upload succeeded, and may send the files again.
    /// Finalizing its package could therefore deliver the files twice.
    pub fn check(&self) -> Result<(), Failure> {
        let has_gone = self.handler_dropped.is_cancelled() || self.peer.has_closed();
        if !has_gone {
            return Ok(());
        }
        Err(Reason::InvalidBody.because(
            "The client closed its connection before the package was finalized, so its retry could \
             have delivered the files twice. Keep the connection open until the reply, or send an \
             Idempotency-Key.",
        ))
    }
}
