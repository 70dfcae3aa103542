//! Accepting connections.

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

pub(super) const BACKLOG: i32 = 4096;
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

pub(super) type ListeningSocket = Either<TcpListener, UnixListener>;

pub(super) struct Listener {
    pub socket: ListeningSocket,
    pub address: Listen,
    pub is_admin: bool,
}

impl Listener {
    pub async fn accept_all(self, shared: Arc<Shared>, mut limit: ConnectionLimit, mode: Mode) {
        let mut is_failing = false;
        while let Some(accepted) = shared.closing.run_until_cancelled(self.accept(mode)).await {
            match accepted {
                Ok((stream, peer)) => {
                    is_failing = false;
                    self.serve(&shared, &mut limit, stream, peer).await;
                }
                Err(error)
                    if matches!(
                        error.kind(),
                        ErrorKind::ConnectionAborted | ErrorKind::ConnectionReset
                    ) => {}
                Err(error) => {
                    if !std::mem::replace(&mut is_failing, true) {
                        tracing::warn!(
                            "cannot accept connections on {} for now: {error}. If open files are short, raise the \
                             limit (ulimit -n)",
                            self.address
                        );
                    }
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
        // Closing the listener would reset the connections in the kernel's queue, which their clients take for made.
        for _ in 0..BACKLOG {
            let Some(Ok((stream, peer))) = unconstrained(self.accept(mode)).now_or_never() else {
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
            is_on_admin_listener: self.is_admin,
            ..peer
        };
        let admission = limit.admit().await;
        let is_overflow = matches!(admission, Admission::Overflow { .. });
        let served = connection::serve(shared.clone(), stream, peer, admission);
        shared.connections.spawn(served);
        if is_overflow {
            shared
                .gateway()
                .resources
                .replay_budget
                .evict_stalled_bodies();
            // The evicted connection must close before the next takes a file descriptor.
            yield_now().await;
        }
    }

    async fn accept(&self, mode: Mode) -> io::Result<(Stream, Peer)> {
        match &self.socket {
            Either::Left(listener) => {
                let (stream, address) = listener.accept().await?;
                // It fails only on a connection that is gone already.
                let _ = stream.set_nodelay(true);
                platform::limit_unsent_data(&stream);
                let mut peer = Peer::tcp(address.ip());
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
