//! Accepts connections, and starts a task to serve each of them.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::net::TcpListener;
use tokio::task::{unconstrained, yield_now};
use tokio_util::either::Either;

use super::connection;
use super::limit::{Admission, ConnectionLimit};
use super::shared::Shared;
use super::socket::Stream;
use crate::config::{Listen, Mode};
use crate::platform::{self, UnixListener};
use crate::proxy::Peer;

/// Limits how many connections the kernel queues for a listener until they are accepted.
pub(super) const BACKLOG: i32 = 4096;
/// Sets the pause after `accept` has failed, for example for lack of file descriptors.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(50);

pub(super) type ListeningSocket = Either<TcpListener, UnixListener>;

/// Says which setting a listener comes from.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum ListenerRole {
    /// The listener is in `listen`, and serves clients.
    Main,
    /// The listener is `admin_listen`, and serves probes and metrics.
    Admin,
}

impl ListenerRole {
    /// Returns the command-line flag that sets the address of such a listener.
    pub fn flag(self) -> &'static str {
        match self {
            Self::Main => "--listen",
            Self::Admin => "--admin-listen",
        }
    }
}

/// Holds one bound socket on which the proxy accepts connections.
pub(super) struct Listener {
    pub socket: ListeningSocket,
    pub address: Listen,
    pub role: ListenerRole,
}

impl Listener {
    pub fn log_address(&self) {
        let activity = match self.role {
            ListenerRole::Main => "listening",
            ListenerRole::Admin => "serving probes and metrics",
        };
        tracing::info!("{activity} on {}", self.address);
    }

    /// Accepts and serves connections until the server begins to close.
    pub async fn accept_all(self, shared: Arc<Shared>, mut limit: ConnectionLimit, mode: Mode) {
        // Consecutive errors cause only one warning, so that they cannot flood the log.
        let mut has_warned = false;
        while let Some(accepted) = shared.closing.run_until_cancelled(self.accept(mode)).await {
            match accepted {
                Ok((stream, peer)) => {
                    has_warned = false;
                    self.serve(&shared, &mut limit, stream, peer).await;
                }
                // The listener itself is fine, so it needs no warning and no pause.
                Err(error) if has_client_given_up(&error) => {}
                Err(error) => {
                    if !has_warned {
                        has_warned = true;
                        tracing::warn!(
                            "cannot accept connections on {} for now: {error}. If open files are \
                             short, raise the limit (ulimit -n)",
                            self.address
                        );
                    }
                    tokio::time::sleep(ACCEPT_RETRY_DELAY).await;
                }
            }
        }
        // The server is closing, but the connections that already wait in the kernel's queue are
        // still served. Their clients consider them established, and closing the listener would
        // reset them. The loop is bounded, so that new arrivals cannot hold up the shutdown.
        for _ in 0..BACKLOG {
            // Without `unconstrained`, tokio would answer "pending" once this task has used up its
            // cooperative budget, and the queue would seem empty.
            let Some(Ok((stream, peer))) = unconstrained(self.accept(mode)).now_or_never() else {
                // The queue is empty, or `accept` has failed.
                return;
            };
            self.serve(&shared, &mut limit, stream, peer).await;
        }
    }

    /// Starts the task that serves one connection.
    async fn serve(
        &self,
        shared: &Arc<Shared>,
        limit: &mut ConnectionLimit,
        stream: Stream,
        peer: Peer,
    ) {
        let peer = Peer {
            is_tls: self.address.is_tls(),
            is_on_admin_listener: self.role == ListenerRole::Admin,
            ..peer
        };
        let admission = limit.admit().await;
        let is_over_limit = matches!(admission, Admission::Overflow { .. });
        let served = connection::serve(shared.clone(), stream, peer, admission);
        shared.connections.spawn(served);
        if is_over_limit {
            // Requests whose bodies have stopped arriving are refused, to free their connections.
            shared.evict_silent_bodies();
            // Yielding lets an evicted connection close before the next connection takes a file
            // descriptor.
            yield_now().await;
        }
    }

    /// Accepts one connection, and returns it with what the socket reveals about its peer.
    async fn accept(&self, mode: Mode) -> io::Result<(Stream, Peer)> {
        match &self.socket {
            Either::Left(listener) => {
                let (stream, address) = listener.accept().await?;
                // `set_nodelay` fails only on a connection that is already gone.
                let _ = stream.set_nodelay(true);
                platform::limit_unsent_data(&stream);
                let mut peer = Peer::tcp(address.ip());
                // `masv-proxy run` serves one user's command, but every user of the machine can
                // reach its loopback port. So the peer keeps the error of this check, and a peer
                // with such an error is refused later.
                if mode == Mode::Run {
                    peer.not_own_user = platform::check_own_user(&stream).err();
                }
                Ok((Stream::Tcp(stream), peer))
            }
            Either::Right(listener) => {
                let (stream, user) = listener.accept().await?;
                Ok((Stream::Unix(stream), Peer::unix(user)))
            }
        }
    }
}

/// Returns whether `accept` has failed only because the client left while it was in the queue.
fn has_client_given_up(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::ConnectionAborted | ErrorKind::ConnectionReset
    )
}
