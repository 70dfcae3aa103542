//! The one upstream. hyper-util forwards clients' requests to it, and reqwest makes the proxy's own calls.
//!
//! reqwest does not forward, because it rewrites URLs. Neither client follows a redirect.

mod clients;
pub mod connector;
mod effect_watch;
mod egress;
mod endpoint;
mod errors;
mod forward;
pub mod loop_guard;
mod origin;
mod own_reply;
mod payload;
mod reply;
mod resend;
#[cfg(test)]
pub mod simulated;
mod socket;
mod transport;
mod upload;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arc_swap::ArcSwap;
use http::{Response, Version};

use crate::failure::{Failure, causes};
use clients::Clients;
use connector::NoHttp2;
pub use effect_watch::EffectWatch;
pub use endpoint::{Endpoint, Host};
pub use forward::Forwarded;
use forward::{SendError, had_no_effect, send_once};
pub use loop_guard::LoopGuard;
pub use origin::Origin;
pub use own_reply::OwnReplyBody;
pub use payload::{Payload, Pieces, ReplayBudget};
pub use reply::ReplyBody;
use resend::{Delivery, may_resend};
pub use transport::{Timeouts, Transport, public_roots, tls_client};

pub struct Upstream {
    origin: Origin,
    clients: ArcSwap<Clients>,
    /// Whether the last reply came over HTTP/2.
    speaks_http2: AtomicBool,
}

impl Upstream {
    pub fn new(origin: Origin, transport: Transport) -> Self {
        Self {
            origin,
            clients: ArcSwap::from_pointee(Clients::new(transport)),
            speaks_http2: false.into(),
        }
    }

    pub fn origin(&self) -> &Origin {
        &self.origin
    }

    pub fn timeouts(&self) -> Timeouts {
        self.clients.load().transport.timeouts
    }

    pub fn transport(&self) -> Transport {
        self.clients.load().transport.clone()
    }

    /// Calls under way finish on their connections.
    pub fn set_transport(&self, transport: Transport) {
        self.clients.store(Clients::new(transport).into());
    }

    /// Sends a client's request with its path and query as they are.
    pub async fn forward(
        self: Arc<Self>,
        request: Forwarded,
    ) -> Result<Response<ReplyBody>, Failure> {
        #[cfg(test)]
        if let Some(network) = self.transport().simulated {
            return network.forward(&self.origin, request).await;
        }
        let method = &request.head.method;
        let payload = &request.payload;
        let mut tries = 0;
        loop {
            tries += 1;
            let clients = self.clients();
            let timeouts = clients.transport.timeouts;
            let client = if self.speaks_http2.load(Relaxed) {
                clients.http2()
            } else if method.is_idempotent() && !payload.is_large() && tries <= 2 {
                clients.pooled.clone()
            } else {
                // HTTP/1 cannot tell a request that crossed the server's close from one that was read.
                // And where two pooled connections were dead, the others often are too.
                clients.short_lived.clone()
            };
            if let Some(watch) = &request.effect_watch {
                watch.begin_sending();
            }
            let outcome = send_once(&client, &self.origin, &request, timeouts).await;
            if let Some(watch) = &request.effect_watch
                && had_no_effect(&outcome)
            {
                watch.note_no_effect();
            }
            let failure = match outcome {
                Ok(response) => {
                    self.speaks_http2
                        .store(response.version() == Version::HTTP_2, Relaxed);
                    return reply::decode(response, method, timeouts.stall, client);
                }
                Err(SendError::NotConnected(Some(error)))
                    if causes(&error).any(|cause| cause.is::<NoHttp2>()) =>
                {
                    self.speaks_http2.store(false, Relaxed);
                    continue;
                }
                Err(SendError::Interrupted {
                    delivery,
                    has_body: true,
                    ..
                }) if may_resend(delivery, method, tries) => {
                    continue;
                }
                Err(SendError::Interrupted {
                    error, delivery, ..
                }) => errors::interrupted(&error, method, delivery),
                Err(SendError::NotConnected(Some(error))) => {
                    errors::not_connected(&error, &self.origin, &clients.transport)
                }
                Err(SendError::NotConnected(None)) => {
                    errors::connect_timeout(&self.origin, &clients.transport)
                }
                Err(SendError::NoReply(delivery)) => {
                    errors::no_reply(timeouts.reply, method, delivery)
                }
                Err(SendError::ClientsFault(failure)) => failure,
            };
            return Err(failure);
        }
    }

    /// Makes a call of the proxy's own, and returns once the reply's head has come. The request's body must not be a stream.
    pub async fn call(&self, request: reqwest::Request) -> Result<Response<OwnReplyBody>, Failure> {
        #[cfg(test)]
        if let Some(network) = self.transport().simulated {
            let response = network.execute(request.try_into().unwrap()).await?;
            return Ok(own_reply::split(response, self.timeouts().stall));
        }
        let method = request.method();
        let mut tries = 0;
        loop {
            tries += 1;
            let clients = self.clients();
            let timeouts = clients.transport.timeouts;
            // A new connection cannot cross the server's close. The proxy's own POSTs are rare.
            let client = if method.is_idempotent() && tries <= 2 {
                &clients.own
            } else {
                &clients.own_unpooled
            };
            let reply = client.execute(request.try_clone().expect("the body is no stream"));
            let error = match tokio::time::timeout(timeouts.connect + timeouts.reply, reply).await {
                Ok(Ok(response)) => {
                    self.speaks_http2
                        .store(response.version() == Version::HTTP_2, Relaxed);
                    return Ok(own_reply::split(response, timeouts.stall));
                }
                // The URL may hold a link's secret.
                Ok(Err(error)) => error.without_url(),
                Err(_) => return Err(errors::no_reply(timeouts.reply, method, Delivery::Unknown)),
            };
            if error.is_connect() {
                return Err(errors::not_connected(
                    &error,
                    &self.origin,
                    &clients.transport,
                ));
            }
            let delivery = Delivery::of(&error);
            if !may_resend(delivery, method, tries) {
                return Err(errors::interrupted(&error, method, delivery));
            }
        }
    }

    /// Neither library limits a connection's age, so the clients are replaced. That follows changes in DNS.
    fn clients(&self) -> Arc<Clients> {
        let current = self.clients.load_full();
        if !current.is_too_old() {
            return current;
        }
        self.clients
            .compare_and_swap(&current, Clients::new(current.transport.clone()).into());
        self.clients.load_full()
    }
}
