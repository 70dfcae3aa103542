//! The HTTP clients and their pools. All are replaced together at `timeouts.connection_age`.

use std::sync::Arc;
use std::time::Duration;

use hyper_util::client::legacy::Client;
use hyper_util::rt::{TokioExecutor, TokioTimer};

use super::connector::{self, Connector};
use super::transport::Transport;
use super::upload::Upload;
use crate::clock::Moment;
use crate::platform;

/// Under the minute after which load balancers commonly drop an idle connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(50);
/// Under any server's idle timeout.
const SHORT_IDLE_TIMEOUT: Duration = Duration::from_millis(900);
const MAX_IDLE_CONNECTIONS: usize = 512;
/// A client has one HTTP/2 connection, on which servers commonly allow this many calls at once.
const CALLS_PER_CLIENT: usize = 100;
const HTTP2_CLIENTS: usize = 16;
const STREAM_WINDOW: u32 = 1 << 20;
/// Room for every stream's window, so that one slow reader cannot hold up the others.
const CONNECTION_WINDOW: u32 = STREAM_WINDOW * (CALLS_PER_CLIENT as u32 + 1);
const BUFFER_BYTES: usize = 256 << 10;
/// A silent HTTP/2 connection gets a PING after this time, and is closed after as long again.
const PING_INTERVAL: Duration = Duration::from_secs(5);
/// HTTP/1 has no PING, so there the kernel gives up on a request that is not acknowledged.
const ACK_TIMEOUT: Duration = Duration::from_secs(10);

/// Each call holds a count of the `Arc` until its reply has ended.
pub type Forwarder = Arc<Client<Connector, Upload>>;

pub struct Clients {
    pub transport: Transport,
    created: Moment,
    /// For a server that is known to speak HTTP/2. Calls wait for one connection rather than each open its own.
    http2: [Forwarder; HTTP2_CLIENTS],
    pub pooled: Forwarder,
    /// Its connections have been idle too briefly for the server to be closing them.
    pub short_lived: Forwarder,
    pub own: reqwest::Client,
    pub own_unpooled: reqwest::Client,
}

impl Clients {
    /// Opens no connection.
    pub fn new(transport: Transport) -> Self {
        let forwarder = |connector, idle_timeout, is_http2_only| {
            let client = Client::builder(TokioExecutor::new())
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
                .http2_keep_alive_timeout(PING_INTERVAL)
                .http2_only(is_http2_only)
                .build(connector);
            Arc::new(client)
        };
        let own = |max_idle| {
            let builder = transport
                .api_client_builder()
                .pool_idle_timeout(IDLE_TIMEOUT)
                .pool_max_idle_per_host(max_idle)
                .http2_keep_alive_interval(PING_INTERVAL)
                .http2_keep_alive_timeout(PING_INTERVAL);
            platform::with_ack_timeout(builder, ACK_TIMEOUT)
                .build()
                .expect("TLS and the egress proxy were checked when the transport was made")
        };
        Self {
            created: Moment::now(),
            http2: std::array::from_fn(|_| {
                forwarder(connector::http2_only(&transport), IDLE_TIMEOUT, true)
            }),
            pooled: forwarder(
                connector::new(&transport, Some(ACK_TIMEOUT)),
                IDLE_TIMEOUT,
                false,
            ),
            // It carries large bodies, and the kernel would also give up on a server that is slow to read one.
            short_lived: forwarder(connector::new(&transport, None), SHORT_IDLE_TIMEOUT, false),
            own: own(MAX_IDLE_CONNECTIONS),
            own_unpooled: own(0),
            transport,
        }
    }

    pub fn is_too_old(&self) -> bool {
        Moment::now().since(&self.created) >= self.transport.timeouts.connection_age
    }

    /// Returns the first HTTP/2 client that has room, so that further connections open only under load.
    pub fn http2(&self) -> Forwarder {
        for client in &self.http2 {
            // The call takes its place before it counts. Otherwise two workers could both take the last place.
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
