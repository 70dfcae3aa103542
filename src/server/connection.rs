//! Serves HTTP on one client connection, and closes the connection when it is idle or the proxy
//! stops.
//!
//! A connection passes through up to three stages: the opening, the TLS handshake, and HTTP. The
//! [`opening`] reads any PROXY header, and recognizes a health probe. If the proxy accepts a
//! `CONNECT` request, HTTP ends and hands over an [`AcceptedConnect`]. The connection then becomes
//! a tunnel, or the proxy *intercepts* it, which means that the proxy poses as the requested host
//! and speaks TLS and HTTP itself.
//!
//! This module uses hyper-util's builder, because `axum::serve` has no timeouts, limits or drain
//! deadline.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, Weak};
use std::time::Duration;

use axum::body::Body;
use axum::response::Response;
use http::header::{CONNECTION, CONTENT_LENGTH};
use http::{HeaderValue, Method, Request, Version};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use tokio::time::{Instant, sleep};

use super::drain::Drain;
use super::handshake::{self, AnyIo, Io};
use super::limit::Admission;
use super::opening::{self, Purpose};
use super::progress::ConnectionProgress;
use super::proxy_protocol;
use super::shared::{FIRST_REQUEST_GRACE, Shared};
use super::socket::{ClientSocket, Stream};
use crate::proxy::intercept::{AcceptedConnect, Connected, Handover};
use crate::proxy::{Peer, PeerSocket, Received};

/// Limits the size of a request's head. The limit is twice that of `proxy/guard.rs`, so that most
/// oversized requests reach the guard. The guard explains its refusal, which hyper does not.
const MAX_HEAD_BYTES: usize = 128 << 10;
/// Limits how much of a reply is buffered for each HTTP/2 stream.
const HTTP2_SEND_BUFFER_BYTES: usize = 128 << 10;
const CLOSE: HeaderValue = HeaderValue::from_static("close");
/// Limits the life of an overflow connection, which is a connection that was accepted although the
/// limit on connections had been reached.
const OVERFLOW_LIFETIME: Duration = Duration::from_secs(2);
/// Sets how many idle checks are made within `timeouts.client_idle`. A connection is idle once this
/// many checks in a row have seen no activity.
const IDLE_CHECKS: u32 = 4;
/// Limits how long [`is_reset_soon`] waits for a reset.
const RESET_WAIT: Duration = Duration::from_millis(500);
const RESET_POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Holds the HTTP settings for connections that are not intercepted.
static HTTP: LazyLock<auto::Builder<TokioExecutor>> = LazyLock::new(|| {
    let mut http = auto::Builder::new(TokioExecutor::new());
    // Half-closed connections are allowed, because scripts often close their sending side and then
    // wait for the reply.
    http.http1().half_close(true).max_buf_size(MAX_HEAD_BYTES);
    http.http2()
        .max_header_list_size(MAX_HEAD_BYTES as u32)
        .max_send_buf_size(HTTP2_SEND_BUFFER_BYTES);
    http
});

/// Holds the HTTP settings for intercepted connections. Header names are sent in title case, as
/// most servers send them, because legacy apps may compare the names case-sensitively.
static INTERCEPTED_HTTP: LazyLock<auto::Builder<TokioExecutor>> =
    LazyLock::new(|| HTTP.clone().title_case_headers(true));

/// Serves one connection until it ends or must be closed.
///
/// An overflow connection is closed when a newer connection evicts it, or after
/// [`OVERFLOW_LIFETIME`]. Any other connection is closed when [`Peer::hang_up`] is cancelled, as a
/// download does to break itself off.
pub async fn serve(shared: Arc<Shared>, stream: Stream, mut peer: Peer, admission: Admission) {
    let progress = Arc::<ConnectionProgress>::default();
    if let Admission::Overflow { limit, .. } = admission {
        // The guard layer sees this field, and refuses the calls with a message about the limit.
        peer.exceeded_limit = Some(limit);
    }
    let hang_up = peer.hang_up.clone();
    let served = async {
        let connect = serve_stream(&shared, stream, peer, progress.clone()).await;
        if let Some(connect) = connect {
            // This rare future is boxed, so that other connections do not carry its size.
            Box::pin(serve_inside_connect(&shared, *connect, progress)).await;
        }
    };
    let must_close = async {
        if let Admission::Overflow {
            evicted_or_ended, ..
        } = &admission
        {
            // The eviction and the timeout both close the connection, so it does not matter which
            // comes first.
            let _ = tokio::time::timeout(OVERFLOW_LIFETIME, evicted_or_ended.cancelled()).await;
        } else {
            hang_up.cancelled().await;
        }
    };
    tokio::select! {
        biased;
        () = served => {}
        () = must_close => {}
    }
}

/// Reads the connection's opening, and then serves a health probe, TLS or plain HTTP. Returns the
/// accepted `CONNECT`, if HTTP has ended with such a request.
async fn serve_stream(
    shared: &Shared,
    mut stream: Stream,
    mut peer: Peer,
    progress: Arc<ConnectionProgress>,
) -> Option<Box<AcceptedConnect>> {
    // The futures for the opening, a probe and TLS are boxed, so that a connection does not carry
    // their size while it serves plain HTTP.
    let purpose = match &mut stream {
        Stream::Tcp(tcp) => Box::pin(opening::read(shared, tcp, &mut peer)).await?,
        Stream::Unix(_) | Stream::InProcess(_) => Purpose::Calls,
    };
    let socket = ClientSocket::new(stream, &mut peer, progress.clone());
    let connect = match purpose {
        Purpose::Probe => {
            Box::pin(serve_probe(shared, socket, peer, progress)).await;
            return None;
        }
        Purpose::Calls if peer.is_tls => {
            Box::pin(serve_tls(
                shared,
                Box::new(socket),
                peer.clone(),
                progress.clone(),
            ))
            .await
        }
        Purpose::Calls => serve_http(shared, socket, peer.clone(), progress.clone()).await,
    };
    // The socket sets this flag if the connection began with a PROXY header instead of TLS or HTTP.
    if progress.has_unexpected_proxy_header.load(Relaxed) {
        proxy_protocol::report_unexpected(&peer, &shared.gateway().callers);
    }
    connect
}

/// Answers a single health probe in plain HTTP.
async fn serve_probe(
    shared: &Shared,
    socket: ClientSocket,
    peer: Peer,
    progress: Arc<ConnectionProgress>,
) {
    let peer = Arc::new(peer);
    let service = service_fn(|request| answer(shared, request, peer.clone(), progress.clone()));
    // Keep-alive is off, so that only the probe is served. A probe may skip the PROXY header and
    // the client certificate, which identify the peer. A second request could use that to reach any
    // path.
    let connection = http1::Builder::new()
        .keep_alive(false)
        .serve_connection(TokioIo::new(socket), service);
    // The probe stands in place of a handshake, and gets the same time limit.
    handshake::with_handshake_timeout(shared, connection).await;
}

/// Performs the TLS handshake, and then continues as [`serve_http`].
async fn serve_tls(
    shared: &Shared,
    io: AnyIo,
    mut peer: Peer,
    progress: Arc<ConnectionProgress>,
) -> Option<Box<AcceptedConnect>> {
    // The handshake's future and the TLS stream are both large. They are boxed, so that this future
    // does not carry their size.
    let stream = Box::new(Box::pin(handshake::accept(shared, io, &mut peer)).await?);
    serve_http(shared, stream, peer, progress).await
}

/// Serves what follows an accepted `CONNECT`: either a tunnel or an intercepted TLS connection.
///
/// This function runs in the connection's task, so that the connection still counts against the
/// limit and a shutdown waits for it.
async fn serve_inside_connect(
    shared: &Shared,
    connect: AcceptedConnect,
    progress: Arc<ConnectionProgress>,
) {
    // hyper gives up the connection once it has sent the reply to the `CONNECT`. If that fails,
    // there is no connection left to serve.
    let Ok(io) = connect.upgrade.await.map(TokioIo::new) else {
        return;
    };
    match connect.connected {
        Connected::Tunnel(tunnel) => tunnel.relay(io, &shared.closing).await,
        Connected::Intercepted(peer) => {
            serve_tls(shared, Box::new(io), peer, progress).await;
        }
    }
}

/// Serves HTTP/1 or HTTP/2 until the connection ends or has been idle for `timeouts.client_idle`.
/// Returns the accepted `CONNECT`, if HTTP has ended with one.
async fn serve_http(
    shared: &Shared,
    io: impl Io,
    peer: Peer,
    progress: Arc<ConnectionProgress>,
) -> Option<Box<AcceptedConnect>> {
    let peer = Arc::new(peer);
    // The layer that accepts a `CONNECT` leaves it in `handover`, for this function to return.
    let handover = Handover::default();
    // This strong reference keeps the socket open after hyper has dropped it, so that
    // `is_reset_soon` can still ask the socket about a reset.
    let socket = peer.socket.as_ref().and_then(Weak::upgrade);
    let has_had_request = AtomicBool::new(false);
    let service = service_fn(|mut request: Request<Incoming>| {
        has_had_request.store(true, Relaxed);
        // A `CONNECT` is supported neither over HTTP/2 nor inside another `CONNECT`.
        let can_hand_over = request.method() == Method::CONNECT
            && request.version() != Version::HTTP_2
            && peer.connect_host.is_none();
        if can_hand_over {
            request.extensions_mut().insert(handover.clone());
        }
        answer(shared, request, peer.clone(), progress.clone())
    });
    let http = if peer.is_intercepted {
        &INTERCEPTED_HTTP
    } else {
        &HTTP
    };
    let mut connection = pin!(http.serve_connection_with_upgrades(TokioIo::new(io), service));
    // `closing` completes when a shutdown requires this connection to close. A connection that has
    // had no request yet gets a little longer, because its first request may be on the way.
    let mut closing = pin!(async {
        // Polling a cancellation token takes its lock. Each connection polls a child token, so that
        // connections do not contend for one lock.
        shared.closing.child_token().cancelled_owned().await;
        if !has_had_request.load(Relaxed) {
            sleep(FIRST_REQUEST_GRACE).await;
        }
    });
    let check_interval = shared.client_idle() / IDLE_CHECKS;
    let mut next_check = pin!(sleep(check_interval));
    let mut idle_checks_in_a_row = 0;
    let mut is_closing = false;
    loop {
        tokio::select! {
            biased;
            outcome = &mut connection => {
                // The socket normally drops a reply's log entry as it writes the reply. The entry
                // is left in `progress` if the client had closed its sending side by then. Such a
                // client may have been waiting for the reply, or may have hung up. A failed
                // connection or a reset shows that it has hung up.
                let log_entry = progress.undelivered_log_entry.lock().take();
                if let Some(log_entry) = log_entry
                    && (outcome.is_err() || is_reset_soon(socket).await)
                {
                    log_entry.note_hang_up();
                }
                return handover.take();
            }
            () = &mut closing, if !is_closing => {
                is_closing = true;
                connection.as_mut().graceful_shutdown();
            }
            () = &mut next_check => {
                next_check.as_mut().reset(Instant::now() + check_interval);
                if progress.take_activity() {
                    idle_checks_in_a_row = 0;
                } else {
                    idle_checks_in_a_row += 1;
                }
                if idle_checks_in_a_row == IDLE_CHECKS {
                    connection.as_mut().graceful_shutdown();
                } else if idle_checks_in_a_row > IDLE_CHECKS {
                    // The graceful shutdown has not ended the connection, so it is dropped.
                    return None;
                }
            }
        }
    }
}

/// Returns whether the connection is reset within [`RESET_WAIT`].
///
/// A client that has hung up answers the reply with a TCP reset. The reset takes a round trip to
/// arrive, so this function waits for it.
async fn is_reset_soon(socket: Option<Arc<dyn PeerSocket>>) -> bool {
    let Some(socket) = socket else {
        return false;
    };
    let deadline = Instant::now() + RESET_WAIT;
    while Instant::now() < deadline {
        if socket.take_reset() {
            return true;
        }
        sleep(RESET_POLL_INTERVAL).await;
    }
    false
}

/// Passes one request to the proxy's stack of layers, and prepares the reply for this connection.
fn answer(
    shared: &Shared,
    request: Request<Incoming>,
    peer: Arc<Peer>,
    progress: Arc<ConnectionProgress>,
) -> impl Future<Output = Result<Response, Infallible>> + use<> {
    let version = request.version();
    let mut request = Box::new(request.map(Body::new));
    // If the reply comes before the request's body has ended, the drain discards the rest of that
    // body. Closing with unread data would reset the connection, and the client would lose the
    // reply.
    let drain = Drain::wrap_body(&mut request);
    let is_connect = request.method() == Method::CONNECT;
    let is_stopping = shared.instance.readiness.is_stopping();
    let active = shared.active.load();
    let reply = active.stack.run(Received {
        gateway: active.gateway.clone(),
        peer,
        request,
    });
    async move {
        // The connection does not count as idle while this guard lives.
        let _busy = progress.mark_busy();
        let (mut response, log_entry) = reply.await?;
        // A refused `CONNECT` closes the connection. Otherwise any bytes that the client has
        // already sent for the tunnel would be read as requests.
        if is_connect && !response.status().is_success() {
            response.headers_mut().insert(CONNECTION, CLOSE);
        }
        if let Some(drain) = drain {
            drain.finish(&mut response).await;
        }
        // Only HTTP/1 needs the two steps below. HTTP/2 has frames that announce a shutdown and a
        // cancelled call.
        if version != Version::HTTP_2 {
            // During a shutdown, the client is told not to reuse the connection. Otherwise its next
            // call could be sent just as the proxy closes the connection, and be lost. A `CONNECT`
            // is left out, because its connection must stay open if it was accepted.
            if is_stopping && !is_connect {
                response.headers_mut().insert(CONNECTION, CLOSE);
            }
            // The call is logged when its entry is dropped. The connection keeps the entry until it
            // can tell whether the client is still there for the reply.
            *progress.undelivered_log_entry.lock() = Some(log_entry);
        }
        // HTTP/1.0 has no chunked encoding, so a reply without a length ends only when the
        // connection closes. If such a reply is cut off, the connection must be reset, or the reply
        // would look complete.
        let ends_with_connection =
            version == Version::HTTP_10 && !response.headers().contains_key(CONTENT_LENGTH);
        Ok(response.map(|body| progress.watch_reply_body(body, ends_with_connection)))
    }
}
