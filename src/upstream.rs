//! The one upstream: pooled connections, timeouts, and the rules for sending a request again.
//!
//! A request goes out again only if MASV cannot have read it, or if its method is idempotent and
//! the connection was a reused one. Redirects are never followed.

mod connect;
mod gunzip;
mod http2;
mod origin;
mod payload;
mod pool;
mod reply_body;
mod stall;

use std::sync::Arc;
use std::time::Duration;

use http::header::{CONTENT_LENGTH, HOST, TRANSFER_ENCODING, VIA};
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, Uri};

use crate::failure::{Failure, Reason};
pub use connect::Connector;
pub use origin::Origin;
pub use payload::Payload;
use payload::{Progress, Sending};
use pool::{Lease, Pool};
pub use reply_body::ReplyBody;

const MAX_ATTEMPTS: usize = 5;
/// MASV may answer without reading a larger body, and the next call would be stuck behind its rest.
const SURELY_SENT_BYTES: usize = 16 << 10;

#[derive(Clone, Copy, Debug)]
pub struct Patience {
    pub connect: Duration,
    pub reply: Duration,
    pub stall: Duration,
    pub connection_age: Duration,
}

/// A request that can be sent more than once, as long as its payload is whole.
pub struct Outgoing {
    pub method: Method,
    pub target: PathAndQuery,
    pub headers: HeaderMap,
    pub payload: Payload,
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
            let request = self.request(outgoing, body, credential.as_ref(), &lease);
            let reply = std::pin::pin!(lease.send(request));
            let Some(result) = within(self.patience.reply, progress.as_deref(), reply).await else {
                lease.retire();
                return Err(Reason::UpstreamTimeout.because(format!(
                    "MASV did not answer within {:?} (timeouts.reply). The call may have taken effect: check before \
                     repeating it.",
                    self.patience.reply
                )));
            };
            let error = match result {
                Ok(response) => {
                    lease.reusable =
                        matches!(&outgoing.payload, Payload::Whole(body) if body.len() <= SURELY_SENT_BYTES);
                    return ReplyBody::wrap(response, &outgoing.method, lease, self.patience.stall);
                }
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

    fn request(
        &self,
        outgoing: &Outgoing,
        body: Sending,
        credential: Option<&(HeaderName, &HeaderValue)>,
        lease: &Lease,
    ) -> Request<Sending> {
        let mut request = Request::new(body);
        *request.method_mut() = outgoing.method.clone();
        let headers = request.headers_mut();
        // With room to spare, since hyper parses the reply into the same map.
        headers.reserve(outgoing.headers.len() + 6);
        for (name, value) in &outgoing.headers {
            headers.append(name, value.clone());
        }
        headers.append(VIA, HeaderValue::from_static("1.1 masv-proxy"));
        if let Some((name, value)) = credential {
            headers.insert(name, (*value).clone());
        }
        if let Payload::Whole(bytes) = &outgoing.payload
            && (!bytes.is_empty() || matches!(outgoing.method, Method::POST | Method::PUT | Method::PATCH))
        {
            request.headers_mut().insert(CONTENT_LENGTH, bytes.len().into());
        }
        if lease.is_multiplexed() {
            *request.uri_mut() = self.origin.uri(outgoing.target.clone());
        } else {
            *request.uri_mut() = Uri::from(outgoing.target.clone());
            request.headers_mut().insert(HOST, self.origin.host_header().clone());
            // Left to itself, hyper would take a GET of unknown length to have no body.
            if !outgoing.payload.is_whole() && !outgoing.headers.contains_key(CONTENT_LENGTH) {
                request.headers_mut().insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
            }
        }
        request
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
