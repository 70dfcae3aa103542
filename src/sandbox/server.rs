//! Accepts connections, and holds what they share.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use super::control::{faults::Faults, journal::Journal};
use super::{exchange, seed, world::World};

#[derive(Default)]
pub struct Sandbox {
    pub world: Mutex<World>,
    pub journal: Journal,
    pub faults: Faults,
    /// Connections that have carried a request, with the means to close each.
    pub closers: Mutex<HashMap<u64, CancellationToken>>,
}

#[derive(Clone, Copy)]
pub struct Connection {
    pub number: u64,
    pub scheme: &'static str,
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Seeds fresh state and serves it for ever, over HTTP/1.1 and HTTP/2.
pub async fn serve(listener: TcpListener, tls: Option<Arc<rustls::ServerConfig>>) {
    let sandbox = Arc::new(Sandbox::default());
    seed::plant(&mut lock(&sandbox.world));
    let scheme = if tls.is_some() { "https" } else { "http" };
    for number in 1.. {
        let Ok((stream, _)) = listener.accept().await else {
            // Usually no file descriptors are left, which trying again at once would not cure.
            tokio::time::sleep(Duration::from_millis(20)).await;
            continue;
        };
        let _ = stream.set_nodelay(true);
        let (sandbox, tls) = (sandbox.clone(), tls.clone());
        let connection = Connection { number, scheme };
        tokio::spawn(async move {
            let Some(config) = tls else {
                return converse(sandbox, connection, stream).await;
            };
            if let Ok(stream) = TlsAcceptor::from(config).accept(stream).await {
                converse(sandbox, connection, stream).await;
            }
        });
    }
}

async fn converse<S>(sandbox: Arc<Sandbox>, connection: Connection, stream: S)
where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let closer = CancellationToken::new();
    let service = service_fn(|request| {
        lock(&sandbox.closers).insert(connection.number, closer.clone());
        exchange::answer(sandbox.clone(), connection, request)
    });
    let builder = auto::Builder::new(TokioExecutor::new());
    let mut serving = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
    if closer.run_until_cancelled(&mut serving).await.is_none() {
        serving.as_mut().graceful_shutdown();
        let _ = serving.await;
    }
    lock(&sandbox.closers).remove(&connection.number);
}
