//! Accepts and serves the sandbox's connections.
//!
//! The sandbox has its own accept loop because `axum::serve` cannot end a connection on demand. The
//! sandbox must be able to *drop* a connection without a reply, and to *close* a connection after
//! the replies under way.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use http::Request;
use hyper::{body::Incoming, service::service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;

use super::app::AppState;
use super::connection::{Connection, Connections, DropConnection};
use super::{app, seed};

/// Sets the pause after a failure to accept a connection.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(20);

/// Serves a sandbox with fresh sample data for ever, over HTTP/1.1 and HTTP/2.
///
/// A connection for which `admits` returns `false` is closed at once. If `token_seconds` is given,
/// every kind of token gets that lifetime instead of its default.
pub async fn serve(
    listener: TcpListener,
    tls: Option<Arc<rustls::ServerConfig>>,
    token_seconds: Option<u32>,
    admits: impl Fn(&TcpStream) -> bool,
) {
    let mut database = seed::database();
    if let Some(seconds) = token_seconds {
        database.settings.token_seconds = seconds;
        database.settings.user_token_seconds = seconds;
    }
    let state = AppState::new(database);
    let router = app::router(state.clone());
    let scheme = if tls.is_some() { "https" } else { "http" };
    for connection_number in 1.. {
        let Ok((stream, _)) = listener.accept().await else {
            // The loop pauses before it tries again. Accepting usually fails for lack of file
            // descriptors, so an immediate retry would fail too.
            tokio::time::sleep(ACCEPT_BACKOFF).await;
            continue;
        };
        if !admits(&stream) {
            continue;
        }
        // The option only lowers latency, so the connection is served even if setting it fails.
        let _ = stream.set_nodelay(true);
        let router = router.clone();
        let connections = state.connections.clone();
        let tls = tls.clone();
        let connection = Connection {
            number: connection_number,
            scheme,
        };
        tokio::spawn(async move {
            let Some(config) = tls else {
                return serve_connection(stream, connection, router, &connections).await;
            };
            // A failed TLS handshake just closes the connection.
            if let Ok(stream) = TlsAcceptor::from(config).accept(stream).await {
                serve_connection(stream, connection, router, &connections).await;
            }
        });
    }
}

/// Serves one connection until it ends, or until a request to the sandbox's control API asks to
/// close it.
async fn serve_connection<S>(
    stream: S,
    connection: Connection,
    router: Router,
    connections: &Connections,
) where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let close = CancellationToken::new();
    let service = service_fn(|mut request: Request<Incoming>| {
        // Registering lets the control API close the connection. Only the first request's call has
        // an effect.
        connections.register(connection, &close);
        request.extensions_mut().insert(connection);
        let answer = router.clone().oneshot(request);
        async move {
            // The router's error type is `Infallible`, so the pattern always matches.
            let Ok(response) = answer.await;
            match response.extensions().get() {
                // This extension marks a response that must not be sent. An error makes hyper drop
                // the connection, or reset the HTTP/2 stream.
                Some(DropConnection) => Err(io::Error::from(io::ErrorKind::ConnectionAborted)),
                None => Ok(response),
            }
        }
    });
    let builder = auto::Builder::new(TokioExecutor::new());
    let mut serving = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
    let is_asked_to_close = close.run_until_cancelled(&mut serving).await.is_none();
    if is_asked_to_close {
        // The replies under way are finished first. An error is ignored, because the connection
        // ends either way.
        serving.as_mut().graceful_shutdown();
        let _ = serving.await;
    }
    connections.forget(connection);
}
