//! Whether the client of a request is still waiting for its reply.

use std::sync::Arc;

use tokio_util::sync::{CancellationToken, DropGuard};

use crate::failure::{Failure, Reason};
use crate::proxy::Peer;

#[derive(Clone)]
pub struct Presence {
    peer: Arc<Peer>,
    /// Over HTTP/2, a client can cancel one request and keep its connection. The server then drops the handler.
    handler_dropped: CancellationToken,
}

impl Presence {
    /// The request's handler must hold the guard.
    pub fn of(peer: Arc<Peer>) -> (Self, DropGuard) {
        let handler_dropped = CancellationToken::new();
        let guard = handler_dropped.clone().drop_guard();
        (
            Self {
                peer,
                handler_dropped,
            },
            guard,
        )
    }

    pub fn check(&self) -> Result<(), Failure> {
        if !self.handler_dropped.is_cancelled() && !self.peer.has_closed() {
            return Ok(());
        }
        Err(Reason::InvalidBody.because(
            "The client closed its connection before the package was finalized, so its retry could have delivered \
             the files twice. Keep the connection open until the reply, or send an Idempotency-Key.",
        ))
    }
}
