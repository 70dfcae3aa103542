//! Sends requests to the upstream, which is the one server that provides MASV's API.
//!
//! There are two kinds of request. A *forwarded* request comes from a client of the proxy, and goes
//! out through hyper-util, because reqwest would rewrite its URL. The proxy's *own calls*, such as
//! logins and look-ups, go out through reqwest. Neither HTTP client follows a redirect.
//!
//! A request may be sent several times if its connection breaks. Each sending is called a *try*.

mod clients;
pub mod connector;
mod egress;
mod endpoint;
mod errors;
mod forward;
pub mod loop_guard;
mod origin;
mod outgoing_body;
mod own_reply;
mod payload;
mod reply;
mod resend;
#[cfg(test)]
pub mod simulated;
mod socket;
mod transport;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arc_swap::ArcSwap;
use http::{Method, Response, Version};

use crate::failure::Failure;
use clients::{Clients, Forwarder};
pub use endpoint::{Endpoint, Host};
pub use forward::{EffectWatch, Forwarded};
use forward::{had_no_effect, send_once};
pub use loop_guard::LoopGuard;
pub use origin::Origin;
pub use own_reply::OwnReplyBody;
pub use payload::{Payload, Pieces, ReplayBudget};
pub use reply::ReplyBody;
use resend::{SendStatus, may_resend};
pub use transport::{Timeouts, Transport, public_roots, tls_client};

/// Limits how many tries of one request may use a pooled connection that has been idle for long. If
/// two such connections were dead, the rest of the pool often is too.
const MAX_LONG_IDLE_TRIES: usize = 2;

/// Sends requests to MASV's API, and resends them after a failed connection if that is safe.
pub struct Upstream {
    origin: Origin,
    clients: ArcSwap<Clients>,
    /// Is true if the server's last reply came over HTTP/2. Forwarded requests then use HTTP
    /// clients that speak only HTTP/2.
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

    /// Makes new calls use `transport`. Calls under way finish on their connections.
    pub fn set_transport(&self, transport: Transport) {
        self.clients.store(Clients::new(transport).into());
    }

    /// Sends a client's request with its path and query unchanged, and returns once the head of the
    /// reply has arrived.
    pub async fn forward(
        self: Arc<Self>,
        request: Forwarded,
    ) -> Result<Response<ReplyBody>, Failure> {
        #[cfg(test)]
        if let Some(network) = self.transport().simulated {
            return network.forward(&self.origin, request).await;
        }
        let method = &request.head.method;
        let mut tries = 0;
        loop {
            tries += 1;
            let clients = self.fresh_clients();
            let timeouts = clients.transport.timeouts;
            let forwarder = self.choose_forwarder(&clients, &request, tries);
            // The watch tells the layers above whether MASV may have acted on the request. A try
            // counts from before it is sent, so that a cancelled try stays counted.
            if let Some(watch) = &request.effect_watch {
                watch.begin_sending();
            }
            let outcome = send_once(&forwarder, &self.origin, &request, timeouts).await;
            if let Some(watch) = &request.effect_watch
                && had_no_effect(&outcome)
            {
                watch.note_no_effect();
            }
            match outcome {
                Ok(response) => {
                    self.note_version(response.version());
                    // The reply's body keeps `forwarder`, whose reference count shows its load.
                    return reply::decode(response, method, timeouts.stall, forwarder);
                }
                // The server has stopped offering HTTP/2, and nothing was sent. Clearing the flag
                // makes the next try use an HTTP client that can also speak HTTP/1.
                Err(error) if error.is_http2_unavailable() => {
                    self.speaks_http2.store(false, Relaxed);
                }
                // Sending the request again is safe, so the loop goes on to the next try.
                Err(error) if error.allows_resend(method, tries) => {}
                Err(error) => {
                    return Err(error.into_failure(method, &self.origin, &clients.transport));
                }
            }
        }
    }

    /// Chooses the HTTP client for one try of a forwarded request. `tries` is 1 for the first try.
    ///
    /// Unless the server speaks HTTP/2, there are two choices. `long_idle` reuses a connection that
    /// has been idle for long, and `short_idle` closes an idle connection before the server would.
    /// A large body never takes `long_idle`, whose connections give up on a server that is slow to
    /// read.
    fn choose_forwarder(&self, clients: &Clients, request: &Forwarded, tries: usize) -> Forwarder {
        if self.speaks_http2.load(Relaxed) {
            clients.choose_http2()
        } else if may_use_long_idle_connection(&request.head.method, tries)
            && !request.payload.is_large()
        {
            clients.long_idle.clone()
        } else {
            clients.short_idle.clone()
        }
    }

    /// Makes one of the proxy's own calls, and returns once the head of the reply has arrived.
    ///
    /// # Panics
    ///
    /// Panics if the request's body is a stream, which could not be sent again.
    pub async fn call(&self, request: reqwest::Request) -> Result<Response<OwnReplyBody>, Failure> {
        #[cfg(test)]
        if let Some(network) = self.transport().simulated {
            let response = network.execute(request.try_into().unwrap()).await?;
            return Ok(own_reply::into_http_response(
                response,
                self.timeouts().stall,
            ));
        }
        let method = request.method();
        let mut tries = 0;
        loop {
            tries += 1;
            let clients = self.fresh_clients();
            let timeouts = clients.transport.timeouts;
            // A call that may not risk an idle connection, such as a POST, gets a new connection.
            // The new connection costs little, because the proxy's own POSTs are rare.
            let client = if may_use_long_idle_connection(method, tries) {
                &clients.own_calls
            } else {
                &clients.own_calls_unpooled
            };
            let reply = client.execute(request.try_clone().expect("the body is no stream"));
            // The wait may include opening a connection, so both timeouts are added up.
            let total_timeout = timeouts.connect + timeouts.reply;
            let error = match tokio::time::timeout(total_timeout, reply).await {
                Ok(Ok(response)) => {
                    self.note_version(response.version());
                    return Ok(own_reply::into_http_response(response, timeouts.stall));
                }
                // The URL is removed from the error, because it may hold a link's secret.
                Ok(Err(error)) => error.without_url(),
                Err(_timed_out) => {
                    return Err(errors::no_reply(
                        timeouts.reply,
                        method,
                        SendStatus::Unknown,
                    ));
                }
            };
            if error.is_connect() {
                return Err(errors::not_connected(
                    &error,
                    &self.origin,
                    &clients.transport,
                ));
            }
            let send_status = SendStatus::of(&error);
            if !may_resend(send_status, method, tries) {
                return Err(errors::interrupted(&error, method, send_status));
            }
        }
    }

    /// Records the HTTP version of a reply, which decides the HTTP client for the next forwarded
    /// request.
    fn note_version(&self, version: Version) {
        self.speaks_http2.store(version == Version::HTTP_2, Relaxed);
    }

    /// Returns the HTTP clients, after replacing them if they are older than
    /// `timeouts.connection_age`.
    ///
    /// An old connection would keep using an address that DNS no longer gives. Neither hyper-util
    /// nor reqwest can limit a connection's age, so the whole clients are replaced, pools included.
    fn fresh_clients(&self) -> Arc<Clients> {
        let current = self.clients.load_full();
        if !current.is_too_old() {
            return current;
        }
        let replacement = Arc::new(Clients::new(current.transport.clone()));
        // If another task has replaced the clients meanwhile, its clients stay and are returned.
        self.clients.compare_and_swap(&current, replacement);
        self.clients.load_full()
    }
}

/// Returns whether a try may use a pooled connection that has been idle for long.
///
/// The server may be closing such a connection just as the request is sent. Over HTTP/1, the proxy
/// then cannot tell whether the server has read the request, so only a request that can safely be
/// repeated takes that risk.
fn may_use_long_idle_connection(method: &Method, tries: usize) -> bool {
    method.is_idempotent() && tries <= MAX_LONG_IDLE_TRIES
}
