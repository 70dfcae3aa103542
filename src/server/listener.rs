//! Binding addresses and accepting connections.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, SockAddr, Type};
use tokio::net::{TcpListener, UnixListener};
use tokio_util::either::Either;

use super::connection;
use super::limit::{Admission, ConnectionLimit};
use super::shared::Shared;
use super::socket::Stream;
use crate::config::Listen;
use crate::proxy::Peer;

const BACKLOG: i32 = 4096;
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

pub(super) struct Listener {
    socket: Either<TcpListener, UnixListener>,
    pub address: Listen,
    pub is_admin: bool,
}

impl Listener {
    /// `localhost` gives a listener for IPv4, and one for IPv6 where the machine has that.
    pub fn bind(listen: &Listen, socket_mode: u32, is_admin: bool) -> Result<Vec<Self>, String> {
        let first = Self::bind_one(listen, socket_mode, is_admin)?;
        let (Listen::Localhost { is_tls, .. }, Listen::Tcp(bound) | Listen::Tls(bound)) = (listen, &first.address)
        else {
            return Ok(vec![first]);
        };
        let address = SocketAddr::from((Ipv6Addr::LOCALHOST, bound.port()));
        match bind_tcp(address) {
            Ok((socket, _)) => {
                Ok(vec![first, Self { socket: Either::Left(socket), address: Listen::ip(address, *is_tls), is_admin }])
            }
            Err(error) => {
                if error.kind() == ErrorKind::AddrInUse {
                    tracing::warn!("another program has {address}, so calls to localhost may reach it. Use 127.0.0.1");
                }
                Ok(vec![first])
            }
        }
    }

    fn bind_one(listen: &Listen, socket_mode: u32, is_admin: bool) -> Result<Self, String> {
        let tcp = |address, is_tls| {
            bind_tcp(address).map(|(socket, bound)| (Either::Left(socket), Listen::ip(bound, is_tls)))
        };
        let bound = match listen {
            Listen::Tcp(address) => tcp(*address, false),
            Listen::Tls(address) => tcp(*address, true),
            Listen::Localhost { port, is_tls } => tcp((Ipv4Addr::LOCALHOST, *port).into(), *is_tls),
            Listen::Unix(path) => bind_unix(path, socket_mode).map(|socket| (Either::Right(socket), listen.clone())),
        };
        let (socket, address) = bound.map_err(|error| {
            let remedy = match error.kind() {
                ErrorKind::AddrInUse => "Another program, perhaps another masv-proxy, has it. Stop that, or choose",
                ErrorKind::AddrNotAvailable => "This machine has no such address. Choose",
                ErrorKind::NotFound => "Create its directory, or choose",
                _ => "Choose",
            };
            format!(
                "cannot listen on {listen}: {error}. {remedy} another address with {}",
                if is_admin { "--admin-listen" } else { "--listen" }
            )
        })?;
        Ok(Self { socket, address, is_admin })
    }

    pub async fn accept_all(self, shared: Arc<Shared>, mut limit: ConnectionLimit) {
        let mut is_failing = false;
        while let Some(accepted) = shared.closing.run_until_cancelled(self.accept()).await {
            match accepted {
                Ok((stream, peer)) => {
                    is_failing = false;
                    let peer = Peer { is_tls: self.address.is_tls(), is_on_admin_listener: self.is_admin, ..peer };
                    let admission = limit.admit();
                    let is_overflow = matches!(admission, Admission::Overflow { .. });
                    shared.connections.spawn(connection::serve(shared.clone(), stream, peer, admission));
                    if is_overflow {
                        // The evicted connection must close before the next takes a file descriptor.
                        tokio::task::yield_now().await;
                    }
                }
                Err(error) if matches!(error.kind(), ErrorKind::ConnectionAborted | ErrorKind::ConnectionReset) => {}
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

    async fn accept(&self) -> io::Result<(Stream, Peer)> {
        match &self.socket {
            Either::Left(listener) => {
                let (stream, address) = listener.accept().await?;
                // Both only tune, and fail on a connection that is gone already.
                let _ = stream.set_nodelay(true);
                // With a small unsent backlog, each bit that a slow client reads shows as progress.
                #[cfg(target_os = "linux")]
                let _ = socket2::SockRef::from(&stream).set_tcp_notsent_lowat(128 << 10);
                Ok((Either::Left(stream), Peer::tcp(address.ip())))
            }
            Either::Right(listener) => {
                let (stream, _) = listener.accept().await?;
                let user = stream.peer_cred()?.uid();
                Ok((Either::Right(stream), Peer::unix(user)))
            }
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Listen::Unix(path) = &self.address {
            let _ = fs::remove_file(path);
        }
    }
}

fn bind_tcp(address: SocketAddr) -> io::Result<(TcpListener, SocketAddr)> {
    let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    let listener = TcpListener::from_std(listen(socket)?.into())?;
    let address = listener.local_addr()?;
    Ok((listener, address))
}

fn bind_unix(path: &Path, mode: u32) -> io::Result<UnixListener> {
    if let Ok(found) = fs::symlink_metadata(path) {
        if !found.file_type().is_socket() {
            return Err(io::Error::other("a file that is no socket is in the way"));
        }
        // Only a socket that nobody answers on is stale.
        if std::os::unix::net::UnixStream::connect(path)
            .is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
        {
            fs::remove_file(path)?;
        }
    }
    let socket = socket2::Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    // Before `listen`, so that nobody connects while the mode is still the umask's.
    fs::set_permissions(path, Permissions::from_mode(mode))?;
    UnixListener::from_std(listen(socket)?.into())
}

fn listen(socket: socket2::Socket) -> io::Result<socket2::Socket> {
    socket.listen(BACKLOG)?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}
