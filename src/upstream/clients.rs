//! Builds the HTTP clients for MASV's API, each with its own pool of connections.
//!
//! In this file, a *client* is an HTTP client, and not a client of the proxy. All clients are
//! replaced together when they reach the age of `timeouts.connection_age`.
//!
//! hyper's clients forward requests to MASV. reqwest's clients make the proxy's *own calls*, such
//! as logging in.

use std::sync::Arc;
use std::time::Duration;

use hyper_util::client::legacy::{Builder, Client};
use hyper_util::rt::{TokioExecutor, TokioTimer};

use super::connector::{self, Connector};
use super::outgoing_body::OutgoingBody;
use super::transport::Transport;
use crate::clock::Moment;
use crate::platform;

/// Limits a connection's idle time to less than the minute that load balancers commonly allow.
const LONG_IDLE_TIMEOUT: Duration = Duration::from_secs(50);
/// Limits a connection's idle time to less than any server allows.
const SHORT_IDLE_TIMEOUT: Duration = Duration::from_millis(900);
const MAX_IDLE_CONNECTIONS: usize = 512;
/// Sets how many concurrent calls fill an HTTP/2 client. Such a client has one connection, on which
/// servers commonly allow this many streams.
const CALLS_PER_HTTP2_CLIENT: usize = 100;
/// Sets the number of HTTP/2 clients, and so limits their connections to MASV.
const HTTP2_CLIENTS: usize = 16;
/// Sets the HTTP/2 flow-control window of one stream, which is how many bytes of a reply MASV may
/// send before the proxy has read them.
const STREAM_WINDOW: u32 = 1 << 20;
/// Sets the flow-control window of a whole connection. This window is larger than the windows of
/// all streams together, so that slow readers cannot hold up the other streams.
const CONNECTION_WINDOW: u32 = STREAM_WINDOW * (CALLS_PER_HTTP2_CLIENT as u32 + 1);
/// Limits the buffer of an HTTP/1 connection, and the reply headers and send buffer of an HTTP/2
/// stream.
const BUFFER_BYTES: usize = 256 << 10;
/// Sets how long an HTTP/2 connection may be silent before it gets a PING, and also how long the
/// answer may take before the connection is closed.
const PING_INTERVAL: Duration = Duration::from_secs(5);
/// Limits how long the kernel waits for sent data to be acknowledged. HTTP/1 has no PING, so this
/// timeout is how a dead HTTP/1 connection is noticed.
const ACK_TIMEOUT: Duration = Duration::from_secs(10);

/// Sends forwarded requests. Each call holds a clone of the `Arc` until its reply has ended, so the
/// reference count shows how busy the HTTP client is.
pub type Forwarder = Arc<Client<Connector, OutgoingBody>>;

/// Holds the HTTP clients that are built and replaced together.
pub struct Clients {
    /// Holds the settings for outgoing connections: trusted CAs, egress proxy and timeouts.
    pub transport: Transport,
    created: Moment,
    /// Holds the clients for a server that is known to speak HTTP/2. Concurrent calls on such a
    /// client wait for one shared connection, and do not each open their own.
    http2: [Forwarder; HTTP2_CLIENTS],
    /// Forwards small requests that can safely be repeated, while the server is not known to speak
    /// HTTP/2. A connection may have been idle for up to [`LONG_IDLE_TIMEOUT`], so the server may
    /// be closing it just as a request is sent.
    pub long_idle: Forwarder,
    /// Forwards what `long_idle` does not: large requests, requests that cannot safely be repeated,
    /// and late retries. An idle connection is closed after [`SHORT_IDLE_TIMEOUT`], before any
    /// server would close it.
    pub short_idle: Forwarder,
    /// Makes the proxy's own calls over pooled connections.
    pub own_calls: reqwest::Client,
    /// Makes the proxy's own calls over a new connection each time. A call that cannot safely be
    /// repeated uses this client, because the server may be closing a pooled connection.
    pub own_calls_unpooled: reqwest::Client,
}

impl Clients {
    /// Builds the clients. No connection is opened yet.
    pub fn new(transport: Transport) -> Self {
        Self {
            created: Moment::now(),
            http2: std::array::from_fn(|_| http2_forwarder(&transport)),
            long_idle: long_idle_forwarder(&transport),
            short_idle: short_idle_forwarder(&transport),
            own_calls: own_call_client(&transport, MAX_IDLE_CONNECTIONS),
            // A pool that keeps no idle connections makes each call open a new connection.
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
    pub fn choose_http2(&self) -> Forwarder {
        for client in &self.http2 {
            // Cloning raises the reference count, so it comes before the count is read. In the
            // other order, two threads could both see the last free stream and take it.
            let candidate = client.clone();
            // The array holds one reference, and each call holds another. So `calls` includes the
            // new call.
            let calls = Arc::strong_count(&candidate) - 1;
            if calls <= CALLS_PER_HTTP2_CLIENT {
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
    let client = forwarder_builder(LONG_IDLE_TIMEOUT)
        .http2_only(true)
        .build(connector);
    Arc::new(client)
}

fn long_idle_forwarder(transport: &Transport) -> Forwarder {
    let connector = connector::new(transport, Some(ACK_TIMEOUT));
    Arc::new(forwarder_builder(LONG_IDLE_TIMEOUT).build(connector))
}

fn short_idle_forwarder(transport: &Transport) -> Forwarder {
    // This client has no `ACK_TIMEOUT`, because it carries large bodies. The kernel would give up
    // on a server that is merely slow to read such a body.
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
        .pool_idle_timeout(LONG_IDLE_TIMEOUT)
        .pool_max_idle_per_host(max_idle_connections)
        .http2_keep_alive_interval(PING_INTERVAL)
        .http2_keep_alive_timeout(PING_INTERVAL);
    platform::with_ack_timeout(builder, ACK_TIMEOUT)
        .build()
        .expect("TLS and the egress proxy were checked when the transport was made")
}
