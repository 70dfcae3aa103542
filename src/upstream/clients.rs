//! Builds the HTTP clients for MASV's API, each with its own pool of connections.
//!
//! All clients are replaced together when they reach the age of `timeouts.connection_age`.

use std::sync::Arc;
use std::time::Duration;

use hyper_util::client::legacy::{Builder, Client};
use hyper_util::rt::{TokioExecutor, TokioTimer};

use super::connector::{self, Connector};
use super::outgoing_body::OutgoingBody;
use super::transport::Transport;
use crate::clock::Moment;
use crate::platform;

/// Closes an idle connection before a load balancer does, which is commonly after a minute.
const IDLE_TIMEOUT: Duration = Duration::from_secs(50);
/// Closes an idle connection sooner than any server would.
const SHORT_IDLE_TIMEOUT: Duration = Duration::from_millis(900);
const MAX_IDLE_CONNECTIONS: usize = 512;
/// Sets how many concurrent calls fill an HTTP/2 client. Such a client has one connection, on which
/// servers commonly allow this many streams.
const CALLS_PER_CLIENT: usize = 100;
const HTTP2_CLIENTS: usize = 16;
const STREAM_WINDOW: u32 = 1 << 20;
/// Leaves room for the flow-control window of every stream, so that one slow reader cannot hold up
/// the other streams.
const CONNECTION_WINDOW: u32 = STREAM_WINDOW * (CALLS_PER_CLIENT as u32 + 1);
const BUFFER_BYTES: usize = 256 << 10;
/// A silent HTTP/2 connection gets a PING after this time, and is closed after as long again.
const PING_INTERVAL: Duration = Duration::from_secs(5);
/// Limits how long the kernel waits for sent data to be acknowledged. HTTP/1 has no PING, so this
/// timeout is how a dead connection is noticed there.
const ACK_TIMEOUT: Duration = Duration::from_secs(10);

/// Sends clients' requests. Each call holds a clone of the `Arc` until its reply has ended, so the
/// reference count shows how busy the HTTP client is.
pub type Forwarder = Arc<Client<Connector, OutgoingBody>>;

/// Holds one generation of HTTP clients, all built from the same transport.
pub struct Clients {
    pub transport: Transport,
    created: Moment,
    /// Holds the clients for a server that is known to speak HTTP/2. Concurrent calls on such a
    /// client wait for one shared connection, and do not each open their own.
    http2: [Forwarder; HTTP2_CLIENTS],
    /// Forwards small requests that can safely be repeated, over connections that may have been
    /// idle for long.
    pub pooled: Forwarder,
    /// Forwards all other requests. Its connections are idle too briefly for the server to be
    /// closing them.
    pub short_lived: Forwarder,
    /// Makes the proxy's own calls over pooled connections.
    pub own_calls: reqwest::Client,
    /// Makes the proxy's own calls over a new connection each time.
    pub own_calls_unpooled: reqwest::Client,
}

impl Clients {
    /// Builds the clients. No connection is opened yet.
    pub fn new(transport: Transport) -> Self {
        Self {
            created: Moment::now(),
            http2: std::array::from_fn(|_| http2_forwarder(&transport)),
            pooled: pooled_forwarder(&transport),
            short_lived: short_lived_forwarder(&transport),
            own_calls: own_call_client(&transport, MAX_IDLE_CONNECTIONS),
            own_calls_unpooled: own_call_client(&transport, 0),
            transport,
        }
    }

    /// Returns whether the clients have reached `timeouts.connection_age`, and must be replaced.
    pub fn is_too_old(&self) -> bool {
        Moment::now().since(&self.created) >= self.transport.timeouts.connection_age
    }

    /// Returns the first HTTP/2 client that has room for another call, so that further connections
    /// open only under load. If all clients are full, the least busy client is returned.
    pub fn http2(&self) -> Forwarder {
        for client in &self.http2 {
            // Cloning comes before counting, or two workers could both take the last free stream.
            let candidate = client.clone();
            // The array holds one reference, and each call holds another.
            let calls = Arc::strong_count(&candidate) - 1;
            if calls <= CALLS_PER_CLIENT {
                return candidate;
            }
        }
        let least_busy = self
            .http2
            .iter()
            .min_by_key(|client| Arc::strong_count(client));
        least_busy.expect("there are several").clone()
    }
}

fn http2_forwarder(transport: &Transport) -> Forwarder {
    let connector = connector::http2_only(transport);
    let client = forwarder_builder(IDLE_TIMEOUT)
        .http2_only(true)
        .build(connector);
    Arc::new(client)
}

fn pooled_forwarder(transport: &Transport) -> Forwarder {
    let connector = connector::new(transport, Some(ACK_TIMEOUT));
    Arc::new(forwarder_builder(IDLE_TIMEOUT).build(connector))
}

fn short_lived_forwarder(transport: &Transport) -> Forwarder {
    // This client carries large bodies. With `ACK_TIMEOUT`, the kernel would give up on a server
    // that is merely slow to read such a body.
    let connector = connector::new(transport, None);
    Arc::new(forwarder_builder(SHORT_IDLE_TIMEOUT).build(connector))
}

/// Returns a builder with the settings that all forwarders share.
fn forwarder_builder(idle_timeout: Duration) -> Builder {
    let mut builder = Client::builder(TokioExecutor::new());
    builder
        .timer(TokioTimer::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(idle_timeout)
        .pool_max_idle_per_host(MAX_IDLE_CONNECTIONS)
        .http1_max_buf_size(BUFFER_BYTES)
        .http2_max_header_list_size(BUFFER_BYTES as u32)
        .http2_max_send_buf_size(BUFFER_BYTES)
        .http2_initial_stream_window_size(STREAM_WINDOW)
        .http2_initial_connection_window_size(CONNECTION_WINDOW)
        .http2_keep_alive_interval(PING_INTERVAL)
        .http2_keep_alive_timeout(PING_INTERVAL);
    builder
}

/// Builds a client for the proxy's own calls.
fn own_call_client(transport: &Transport, max_idle_connections: usize) -> reqwest::Client {
    let builder = transport
        .api_client_builder()
        .pool_idle_timeout(IDLE_TIMEOUT)
        .pool_max_idle_per_host(max_idle_connections)
        .http2_keep_alive_interval(PING_INTERVAL)
        .http2_keep_alive_timeout(PING_INTERVAL);
    platform::with_ack_timeout(builder, ACK_TIMEOUT)
        .build()
        .expect("TLS and the egress proxy were checked when the transport was made")
}
