//! Serves HTTP on one client connection, and closes the connection when it is idle or the proxy
//! stops.
//!
//! A connection passes through up to three stages: the opening (a PROXY header), the TLS handshake,
//! and HTTP. If the proxy accepts a `CONNECT` request, HTTP ends and hands over a [`Connect`]. The
//! connection then becomes a tunnel, or the proxy intercepts it and speaks TLS and HTTP inside it.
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
use super::shared::{OPENING_GRACE, Shared};
use super::socket::{ClientSocket, Stream};
use crate::proxy::intercept::{AcceptedConnect, Connected, Handover};
use crate::proxy::{Peer, PeerSocket, Received};

/// Limits the size of a request's head. The limit is twice that of `proxy/guard.rs`, so that most
/// oversized requests reach the guard, which explains its refusal.
const MAX_HEAD_BYTES: usize = 128 << 10;
const CLOSE: HeaderValue = HeaderValue::from_static("close");
/// Limits how long a connection beyond the connection limit stays open.
const OVERFLOW_LIFETIME: Duration = Duration::from_secs(2);
/// A connection is idle after this many checks in a row have seen no progress.
const IDLE_CHECKS: u32 = 4;
/// Limits how long [`is_reset_soon`] waits for a reset.
const RESET_WAIT: Duration = Duration::from_millis(500);
const RESET_POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Holds the HTTP settings for connections that are not intercepted.
static HTTP: LazyLock<auto::Builder<TokioExecutor>> = LazyLock::new(|| {
    let mut http = auto::Builder::new(TokioExecutor::new());
    // Scripts often close their sending side and then wait for the reply.
    http.http1().half_close(true).max_buf_size(MAX_HEAD_BYTES);
    http.http2()
        .max_header_list_size(MAX_HEAD_BYTES as u32)
        .max_send_buf_size(MAX_HEAD_BYTES);
    http
});

/// Holds the HTTP settings for intercepted connections. Header names are sent in title case, as
/// most servers send them, because legacy apps may compare them case-sensitively.
static INTERCEPTED_HTTP: LazyLock<auto::Builder<TokioExecutor>> =
    LazyLock::new(|| HTTP.clone().title_case_headers(true));

/// Serves one connection until it ends, is evicted, or is closed through [`Peer::hang_up`].
pub async fn serve(shared: Arc<Shared>, stream: Stream, mut peer: Peer, admission: Admission) {
    let progress = Arc::<ConnectionProgress>::default();
    if let Admission::Overflow { limit, .. } = admission {
        peer.exceeded_limit = Some(limit);
    }
    let hang_up = peer.hang_up.clone();
    let served = async {
        let connect = serve_stream(&shared, stream, peer, progress.clone()).await;
        if let Some(connect) = connect {
            Box::pin(serve_inside_connect(&shared, *connect, progress)).await;
        }
    };
    let must_close = async {
        if let Admission::Overflow { evicted, .. } = &admission {
            let _ = tokio::time::timeout(OVERFLOW_LIFETIME, evicted.cancelled()).await;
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

/// Reads the connection's opening, and then serves a probe, TLS or plain HTTP. Returns the accepted
/// `CONNECT`, if HTTP has ended with one.
async fn serve_stream(
    shared: &Shared,
    mut stream: Stream,
    mut peer: Peer,
    progress: Arc<ConnectionProgress>,
) -> Option<Box<AcceptedConnect>> {
    let purpose = match &mut stream {
        Stream::Tcp(tcp) => Box::pin(opening::read(shared, tcp, &mut peer)).await?,
        Stream::Unix(_) | Stream::InProcess(_) => Purpose::Calls,
    };
    let socket = ClientSocket::new(stream, &mut peer, progress.clone());
    // The rarer futures are boxed, so that plain connections do not carry their size.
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
    // Keep-alive is off, because a second request would bypass the PROXY header, TLS and the check
    // of the client certificate.
    let connection = http1::Builder::new()
        .keep_alive(false)
        .serve_connection(TokioIo::new(socket), service);
    handshake::with_handshake_timeout(shared, connection).await;
}

/// Performs the TLS handshake, and then continues as [`serve_http`].
async fn serve_tls(
    shared: &Shared,
    io: AnyIo,
    mut peer: Peer,
    progress: Arc<ConnectionProgress>,
) -> Option<Box<AcceptedConnect>> {
    // The stream is boxed at once, so that this future does not carry its size.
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
    // This reference keeps the socket open after hyper has dropped it, so that a reset can still be
    // seen.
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
    // `closing` completes when a shutdown requires this connection to close.
    let mut closing = pin!(async {
        shared.closing.child_token().cancelled_owned().await;
        if !has_had_request.load(Relaxed) {
            sleep(OPENING_GRACE).await;
        }
    });
    let check_interval = shared.client_idle() / IDLE_CHECKS;
    let mut next_check = pin!(sleep(check_interval));
    let mut quiet_checks = 0;
    let mut is_closing = false;
    loop {
        tokio::select! {
            biased;
            outcome = &mut connection => {
                // An entry is left if the client closed its sending side before the reply. Such a
                // client may be waiting or gone, and only a client that is gone sends a reset.
                let undelivered = progress.undelivered.lock().take();
                if let Some(entry) = undelivered
                    && (outcome.is_err() || is_reset_soon(socket).await)
                {
                    entry.note_hang_up();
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
                    quiet_checks = 0;
                } else {
                    quiet_checks += 1;
                }
                if quiet_checks == IDLE_CHECKS {
                    connection.as_mut().graceful_shutdown();
                } else if quiet_checks > IDLE_CHECKS {
                    // The graceful shutdown has not ended the connection, so it is dropped.
                    return None;
                }
            }
        }
    }
}

/// Returns whether the connection is reset within [`RESET_WAIT`].
///
/// If a client is gone, its machine answers the reply with a reset, which takes a round trip to
/// arrive.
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
    let drain = Drain::watch(&mut request);
    let is_connect = request.method() == Method::CONNECT;
    let is_stopping = shared.instance.readiness.is_stopping();
    let active = shared.active.load();
    let reply = active.stack.run(Received {
        gateway: active.gateway.clone(),
        peer,
        request,
    });
    async move {
        let _busy = progress.busy();
        let (mut response, entry) = reply.await?;
        // A refused `CONNECT` closes the connection. Otherwise any bytes that the client has
        // already sent for the tunnel would be read as requests.
        if is_connect && !response.status().is_success() {
            response.headers_mut().insert(CONNECTION, CLOSE);
        }
        if let Some(drain) = drain {
            drain.finish(&mut response).await;
        }
        if version != Version::HTTP_2 {
            // During a shutdown, the client is told not to reuse the connection. Otherwise its next
            // call could be sent just as the proxy closes the connection, and be lost.
            if is_stopping && !is_connect {
                response.headers_mut().insert(CONNECTION, CLOSE);
            }
            *progress.undelivered.lock() = Some(entry);
        }
        let ends_with_connection =
            version == Version::HTTP_10 && !response.headers().contains_key(CONTENT_LENGTH);
        Ok(response.map(|body| progress.watch(body, ends_with_connection)))
    }
}
