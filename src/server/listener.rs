//! Binding addresses and accepting connections.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, Type};
use tokio::net::TcpListener;
use tokio_util::either::Either;

use super::connection;
use super::limit::{Admission, ConnectionLimit};
use super::shared::Shared;
use super::socket::Stream;
use crate::config::{Listen, Mode};
use crate::platform::{self, UnixListener};
use crate::proxy::Peer;

const BACKLOG: i32 = 4096;
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {error}. {remedy} another address with {flag}")]
pub struct BindError {
    address: String,
    error: io::Error,
    remedy: &'static str,
    flag: &'static str,
}

pub(super) struct Listener {
    socket: Either<TcpListener, UnixListener>,
    pub address: Listen,
    pub is_admin: bool,
}

impl Listener {
    /// `localhost` gives a listener for IPv4, and one for IPv6 where the machine has that.
    pub fn bind(listen: &Listen, socket_mode: u32, is_admin: bool) -> Result<Vec<Self>, BindError> {
        let first = Self::bind_one(listen, socket_mode, is_admin)?;
        let (Listen::Localhost { is_tls, .. }, Listen::Tcp(bound) | Listen::Tls(bound)) =
            (listen, &first.address)
        else {
            return Ok(vec![first]);
        };
        let address = SocketAddr::from((Ipv6Addr::LOCALHOST, bound.port()));
        match bind_tcp(address) {
            Ok((socket, _)) => Ok(vec![
                first,
                Self {
                    socket: Either::Left(socket),
                    address: Listen::ip(address, *is_tls),
                    is_admin,
                },
            ]),
            Err(error) => {
                if error.kind() == ErrorKind::AddrInUse {
                    tracing::warn!(
                        "another program has {address}, so calls to localhost may reach it. Use 127.0.0.1"
                    );
                }
                Ok(vec![first])
            }
        }
    }

    fn bind_one(listen: &Listen, socket_mode: u32, is_admin: bool) -> Result<Self, BindError> {
        let tcp = |address, is_tls| {
            bind_tcp(address)
                .map(|(socket, bound)| (Either::Left(socket), Listen::ip(bound, is_tls)))
        };
        let bound = match listen {
            Listen::Tcp(address) => tcp(*address, false),
            Listen::Tls(address) => tcp(*address, true),
            Listen::Localhost { port, is_tls } => tcp((Ipv4Addr::LOCALHOST, *port).into(), *is_tls),
            Listen::Unix(path) => UnixListener::bind(path, socket_mode, BACKLOG)
                .map(|socket| (Either::Right(socket), listen.clone())),
        };
        let (socket, address) = bound.map_err(|error| {
            let remedy = match error.kind() {
                ErrorKind::AddrInUse => {
                    "Another program, perhaps another masv-proxy, has it. Stop that, or choose"
                }
                ErrorKind::AddrNotAvailable => "This machine has no such address. Choose",
                ErrorKind::NotFound => "Create its directory, or choose",
                _ => "Choose",
            };
            let flag = if is_admin {
                "--admin-listen"
            } else {
                "--listen"
            };
            BindError {
                address: listen.to_string(),
                error,
                remedy,
                flag,
            }
        })?;
        Ok(Self {
            socket,
            address,
            is_admin,
        })
    }

    pub async fn accept_all(self, shared: Arc<Shared>, mut limit: ConnectionLimit, mode: Mode) {
        let mut is_failing = false;
        while let Some(accepted) = shared.closing.run_until_cancelled(self.accept(mode)).await {
            match accepted {
                Ok((stream, peer)) => {
                    is_failing = false;
                    let peer = Peer {
                        is_tls: self.address.is_tls(),
                        is_on_admin_listener: self.is_admin,
                        ..peer
                    };
                    let admission = limit.admit().await;
                    let is_overflow = matches!(admission, Admission::Overflow { .. });
                    shared.connections.spawn(connection::serve(
                        shared.clone(),
                        stream,
                        peer,
                        admission,
                    ));
                    if is_overflow {
                        shared
                            .gateway()
                            .resources
                            .replay_budget
                            .evict_stalled_bodies();
                        // The evicted connection must close before the next takes a file descriptor.
                        tokio::task::yield_now().await;
                    }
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

fn bind_tcp(address: SocketAddr) -> io::Result<(TcpListener, SocketAddr)> {
    let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    platform::allow_rebinding(&socket)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    socket.set_nonblocking(true)?;
    let listener = TcpListener::from_std(socket.into())?;
    let address = listener.local_addr()?;
    Ok((listener, address))
}
