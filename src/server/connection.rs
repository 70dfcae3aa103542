//! Serves HTTP on one client connection, and closes it when it is idle or the proxy stops.
//!
//! `axum::serve` has no timeouts, limits or drain deadline, so this uses hyper-util's builder.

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
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use tokio::time::{Instant, sleep};

use super::drain::Drain;
use super::handshake::{self, AnyIo, Io};
use super::limit::Admission;
use super::opening::{self, Purpose};
use super::progress::Progress;
use super::proxy_protocol;
use super::shared::{OPENING_GRACE, Shared};
use super::socket::{Socket, Stream};
use crate::proxy::intercept::{Connect, Connected, Handover};
use crate::proxy::{Peer, PeerSocket, Received};

/// Twice the guard's limit, so that the guard can explain most refusals.
const MAX_HEAD_BYTES: usize = 128 << 10;
const CLOSE: HeaderValue = HeaderValue::from_static("close");
const OVERFLOW_LIFETIME: Duration = Duration::from_secs(2);
/// A connection is idle after this many checks in a row have seen no progress.
const IDLE_CHECKS: u32 = 4;
const RESET_WAIT: Duration = Duration::from_millis(500);
const RESET_POLL: Duration = Duration::from_millis(20);

static HTTP: LazyLock<auto::Builder<TokioExecutor>> = LazyLock::new(|| {
    let mut http = auto::Builder::new(TokioExecutor::new());
    // Scripts often close their sending side and then wait for the reply.
    http.http1().half_close(true).max_buf_size(MAX_HEAD_BYTES);
    http.http2()
        .max_header_list_size(MAX_HEAD_BYTES as u32)
        .max_send_buf_size(MAX_HEAD_BYTES);
    http
});

/// Legacy apps may compare header names by case, and most servers send title case.
static INTERCEPTED_HTTP: LazyLock<auto::Builder<TokioExecutor>> =
    LazyLock::new(|| HTTP.clone().title_case_headers(true));

pub async fn serve(shared: Arc<Shared>, stream: Stream, mut peer: Peer, admission: Admission) {
    let progress = Arc::<Progress>::default();
    if let Admission::Overflow { limit, .. } = admission {
        peer.exceeded_limit = Some(limit);
    }
    let hang_up = peer.hang_up.clone();
    let served = async {
        let connect = serve_stream(&shared, stream, peer, progress.clone()).await;
        if let Some(connect) = connect {
            Box::pin(serve_inside(&shared, *connect, progress)).await;
        }
    };
    let evicted = async {
        let Admission::Overflow { evicted, .. } = &admission else {
            return hang_up.cancelled().await;
        };
        let _ = tokio::time::timeout(OVERFLOW_LIFETIME, evicted.cancelled()).await;
    };
    tokio::select! {
        biased;
        () = served => {}
        () = evicted => {}
    }
}

async fn serve_stream(
    shared: &Shared,
    mut stream: Stream,
    mut peer: Peer,
    progress: Arc<Progress>,
) -> Option<Connect> {
    let purpose = match &mut stream {
        Stream::Tcp(tcp) => Box::pin(opening::read(shared, tcp, &mut peer)).await?,
        Stream::Unix(_) | Stream::InProcess(_) => Purpose::Calls,
    };
    let socket = Socket::new(stream, &mut peer, progress.clone());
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
    if progress.has_unexpected_header.load(Relaxed) {
        proxy_protocol::report_unexpected(&peer, &shared.gateway().callers);
    }
    connect
}

async fn serve_probe(shared: &Shared, socket: Socket, peer: Peer, progress: Arc<Progress>) {
    let peer = Arc::new(peer);
    let service = service_fn(|request| answer(shared, request, peer.clone(), progress.clone()));
    // With keep-alive, a second request would get past the PROXY header, TLS and the check of its certificate.
    let connection = http1::Builder::new()
        .keep_alive(false)
        .serve_connection(TokioIo::new(socket), service);
    handshake::in_time(shared, connection).await;
}

async fn serve_tls(
    shared: &Shared,
    io: AnyIo,
    mut peer: Peer,
    progress: Arc<Progress>,
) -> Option<Connect> {
    let stream = Box::new(Box::pin(handshake::accept(shared, io, &mut peer)).await?);
    serve_http(shared, stream, peer, progress).await
}

/// It goes on in the connection's own task, so that it counts against the limit and a shutdown waits for it.
async fn serve_inside(
    shared: &Shared,
    (upgrade, connected): (OnUpgrade, Connected),
    progress: Arc<Progress>,
) {
    let Ok(io) = upgrade.await.map(TokioIo::new) else {
        return;
    };
    match connected {
        Connected::Tunnel(tunnel) => tunnel.relay(io, &shared.closing).await,
        Connected::Intercepted(peer) => drop(serve_tls(shared, Box::new(io), peer, progress).await),
    }
}

async fn serve_http(
    shared: &Shared,
    io: impl Io,
    peer: Peer,
    progress: Arc<Progress>,
) -> Option<Connect> {
    let peer = Arc::new(peer);
    let handover = Handover::default();
    // This keeps the socket open after hyper has dropped it, so that a reset can still be seen.
    let socket = peer.socket.as_ref().and_then(Weak::upgrade);
    let has_had_request = AtomicBool::new(false);
    let service = service_fn(|mut request: Request<Incoming>| {
        has_had_request.store(true, Relaxed);
        if request.method() == Method::CONNECT
            && request.version() != Version::HTTP_2
            && peer.connect_host.is_none()
        {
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
    let mut closing = pin!(async {
        shared.closing.child_token().cancelled_owned().await;
        if !has_had_request.load(Relaxed) {
            sleep(OPENING_GRACE).await;
        }
    });
    let interval = shared.client_idle() / IDLE_CHECKS;
    let mut next_check = pin!(sleep(interval));
    let mut quiet_checks = 0;
    let mut is_closing = false;
    loop {
        tokio::select! {
            biased;
            outcome = &mut connection => {
                // A client that has closed its sending side may be waiting or gone. One that is gone resets.
                let undelivered = progress.undelivered.lock().take();
                if let Some(entry) = undelivered
                    && (outcome.is_err() || is_reset_soon(socket).await)
                {
                    entry.note_hang_up();
                }
                return handover.0.lock().take();
            }
            () = &mut closing, if !is_closing => {
                is_closing = true;
                connection.as_mut().graceful_shutdown();
            }
            () = &mut next_check => {
                next_check.as_mut().reset(Instant::now() + interval);
                quiet_checks = if progress.was_active() { 0 } else { quiet_checks + 1 };
                match quiet_checks {
                    ..IDLE_CHECKS => {}
                    IDLE_CHECKS => connection.as_mut().graceful_shutdown(),
                    _ => return None,
                }
            }
        }
    }
}

/// Waits for the reset with which the machine of a client that has gone answers a reply. That takes a round trip.
async fn is_reset_soon(socket: Option<Arc<dyn PeerSocket>>) -> bool {
    let Some(socket) = socket else {
        return false;
    };
    let deadline = Instant::now() + RESET_WAIT;
    while Instant::now() < deadline {
        if socket.take_reset() {
            return true;
        }
        sleep(RESET_POLL).await;
    }
    false
}

fn answer(
    shared: &Shared,
    request: Request<Incoming>,
    peer: Arc<Peer>,
    progress: Arc<Progress>,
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
        // What the client has sent ahead for a tunnel must not be read as requests.
        if is_connect && !response.status().is_success() {
            response.headers_mut().insert(CONNECTION, CLOSE);
        }
        if let Some(drain) = drain {
            drain.finish(&mut response).await;
        }
        if version != Version::HTTP_2 {
            // Otherwise the client's next call could cross the close of its idle connection, and be lost.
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
