//! The one upstream: pooled connections, timeouts, and the rules for sending a request again.
//!
//! A request goes out again only if MASV cannot have read it, or if its method is idempotent and
//! the connection was a reused one. Redirects are never followed.

mod connect;
mod gunzip;
mod http1;
mod http2;
mod lease;
mod message;
mod origin;
mod payload;
mod pool;
mod reply_body;
mod stall;

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderName, HeaderValue, Response};

use crate::failure::{Failure, Reason};
pub use connect::Connector;
use message::Message;
pub use message::Outgoing;
pub use origin::Origin;
pub use payload::Payload;
use payload::Progress;
use pool::Pool;
pub use reply_body::ReplyBody;

const MAX_ATTEMPTS: usize = 5;

#[derive(Clone, Copy, Debug)]
pub struct Patience {
    pub connect: Duration,
    pub reply: Duration,
    pub stall: Duration,
    pub connection_age: Duration,
}

pub struct Upstream {
    origin: Origin,
    pool: Arc<Pool>,
    patience: Patience,
}

impl Upstream {
    pub fn new(connector: Connector, patience: Patience) -> Self {
        Self { origin: connector.origin.clone(), pool: Arc::new(Pool::new(connector, patience)), patience }
    }

    pub fn origin(&self) -> &Origin {
        &self.origin
    }

    /// Applies to connections opened from now on.
    pub fn connect_with(&self, connector: Connector) {
        self.pool.connector.store(connector.into());
    }

    pub async fn send(
        &self,
        outgoing: &mut Outgoing,
        credential: Option<(HeaderName, &HeaderValue)>,
    ) -> Result<Response<ReplyBody>, Failure> {
        let repeatable = outgoing.method.is_idempotent() && outgoing.payload.is_whole();
        let mut attempt = 0;
        loop {
            attempt += 1;
            // Where one pooled connection was dead, its neighbours often are too.
            let mut lease = self.pool.lease(repeatable, attempt > 2).await?;
            let (body, progress) = outgoing.payload.take();
            let message = Message { outgoing, credential: credential.as_ref(), origin: &self.origin };
            let reply = std::pin::pin!(lease.send(&message, body));
            let Some(result) = within(self.patience.reply, progress.as_deref(), reply).await else {
                lease.retire();
                return Err(Reason::UpstreamTimeout.because(format!(
                    "MASV did not answer within {:?} (timeouts.reply). The call may have taken effect: check before \
                     repeating it.",
                    self.patience.reply
                )));
            };
            let error = match result {
                Ok(response) => return ReplyBody::wrap(response, &outgoing.method, lease, self.patience.stall),
                Err(error) => error,
            };
            if let Some(failure) = progress.and_then(|progress| progress.failure()) {
                return Err(failure);
            }
            lease.retire();
            let is_at_hand =
                error.unsent.map(|body| outgoing.payload.restore(body)).is_some() || outgoing.payload.is_whole();
            if attempt == MAX_ATTEMPTS || !((error.is_unread && is_at_hand) || (repeatable && lease.reused)) {
                return Err(interrupted(&error.cause, error.is_unread || outgoing.method.is_safe()));
            }
        }
    }
}

/// Waits for `reply`, starting the clock again for as long as the request's body moves.
async fn within<T>(
    limit: Duration,
    progress: Option<&Progress>,
    mut reply: impl Future<Output = T> + Unpin,
) -> Option<T> {
    let mut wait = limit;
    loop {
        if let Ok(result) = tokio::time::timeout(wait, &mut reply).await {
            return Some(result);
        }
        wait = limit.checked_sub(progress?.quiet_for()).filter(|left| !left.is_zero())?;
    }
}

fn interrupted(cause: &str, harmless: bool) -> Failure {
    let advice = if harmless { "Try again." } else { "The call may have taken effect: check before repeating it." };
    Reason::UpstreamInterrupted.because(format!("The connection to MASV ended before a reply came ({cause}). {advice}"))
}
