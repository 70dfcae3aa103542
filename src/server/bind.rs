//! Opening the listeners that the settings name, or taking them from systemd.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use socket2::{Domain, Type};
use tokio::net::TcpListener;
use tokio_util::either::Either;

use super::StartError;
use super::listener::{BACKLOG, Listener, ListeningSocket};
use crate::config::{ConfigError, Listen, Settings};
use crate::platform::{self, InheritedSockets, UnixListener};

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {error}. {remedy} another address with {flag}")]
pub struct BindError {
    address: String,
    error: io::Error,
    remedy: &'static str,
    flag: &'static str,
}

impl BindError {
    fn new(listen: &Listen, error: io::Error, flag: &'static str) -> Self {
        let remedy = match error.kind() {
            ErrorKind::AddrInUse => {
                "Another program, perhaps another masv-proxy, has it. Stop that, or choose"
            }
            ErrorKind::AddrNotAvailable => "This machine has no such address. Choose",
            ErrorKind::NotFound => "Create its directory, or choose",
            _ => "Choose",
        };
        Self {
            address: listen.to_string(),
            error,
            remedy,
            flag,
        }
    }
}

/// Returns the listeners of `listen`, followed by those of `admin_listen`.
pub(super) fn all(
    settings: &Settings,
    inherited: InheritedSockets,
) -> Result<Vec<Listener>, StartError> {
    let mut binder = Binder {
        settings,
        inherited,
    };
    let mut listeners = Vec::new();
    let mut errors = Vec::new();
    for (addresses, is_admin, flag) in [
        (&settings.listen[..], false, "--listen"),
        (settings.admin_listen.as_slice(), true, "--admin-listen"),
    ] {
        for listen in addresses {
            match binder.bind(listen) {
                Ok(bound) => {
                    for (socket, address) in bound {
                        listeners.push(Listener {
                            socket,
                            address,
                            is_admin,
                        });
                    }
                }
                Err(error) => errors.push(BindError::new(listen, error, flag)),
            }
        }
    }
    // This comes first, because such a socket may be what holds the port.
    if let Some(address) = binder.inherited.unclaimed() {
        return Err(ConfigError(format!(
            "systemd has passed a socket for {address}, which is in neither listen nor admin_listen. Give the socket \
             unit's ListenStream= lines the same addresses as the settings"
        ))
        .into());
    }
    match errors.into_iter().next() {
        Some(error) => Err(error.into()),
        None => Ok(listeners),
    }
}

struct Binder<'a> {
    settings: &'a Settings,
    inherited: InheritedSockets,
}

/// A socket, and its address with the port that it really has.
type Bound = (ListeningSocket, Listen);

impl Binder<'_> {
    fn bind(&mut self, listen: &Listen) -> io::Result<Vec<Bound>> {
        let bound = match listen {
            Listen::Tcp(address) | Listen::Tls(address) => self.tcp(*address, listen)?,
            Listen::Localhost { port, .. } => return self.localhost(*port, listen),
            Listen::Unix(path) => {
                let mode = self.settings.socket_mode.0;
                let inherited = self.inherited.claim_unix(path);
                let socket =
                    inherited.unwrap_or_else(|| UnixListener::bind(path, mode, BACKLOG))?;
                (Either::Right(socket), listen.clone())
            }
        };
        Ok(vec![bound])
    }

    /// Returns a listener for IPv4, and one for IPv6 where the machine has that.
    fn localhost(&mut self, port: u16, listen: &Listen) -> io::Result<Vec<Bound>> {
        let ipv4 = self.tcp((Ipv4Addr::LOCALHOST, port).into(), listen)?;
        let port = ipv4.1.socket_address().map_or(port, |bound| bound.port());
        let address = SocketAddr::from((Ipv6Addr::LOCALHOST, port));
        match self.tcp(address, listen) {
            Ok(ipv6) => Ok(vec![ipv4, ipv6]),
            Err(error) => {
                if error.kind() == ErrorKind::AddrInUse {
                    tracing::warn!(
                        "another program has {address}, so calls to localhost may reach it. Use 127.0.0.1"
                    );
                }
                Ok(vec![ipv4])
            }
        }
    }

    fn tcp(&mut self, address: SocketAddr, listen: &Listen) -> io::Result<Bound> {
        let socket = match self.inherited.claim_tcp(address) {
            Some(socket) => socket,
            None => self.open_tcp(address)?,
        };
        socket.set_nonblocking(true)?;
        let bound = Listen::ip(socket.local_addr()?, listen.is_tls());
        Ok((Either::Left(TcpListener::from_std(socket)?), bound))
    }

    /// `[::]` stands for every address that the machine has, unless `0.0.0.0` is listed beside it.
    fn open_tcp(&self, address: SocketAddr) -> io::Result<std::net::TcpListener> {
        let all_ipv4 = SocketAddr::from((Ipv4Addr::UNSPECIFIED, address.port()));
        let is_all_ipv6 = address.ip() == Ipv6Addr::UNSPECIFIED;
        let mut listed = self
            .settings
            .listen
            .iter()
            .chain(&self.settings.admin_listen);
        let takes_ipv4 =
            is_all_ipv6 && !listed.any(|listen| listen.socket_address() == Some(all_ipv4));

        let socket = match socket2::Socket::new(Domain::for_address(address), Type::STREAM, None) {
            // The kernel has no IPv6.
            Err(_) if takes_ipv4 => return self.open_tcp(all_ipv4),
            socket => socket?,
        };
        if is_all_ipv6 {
            socket.set_only_v6(!takes_ipv4)?;
        }
        platform::allow_rebinding(&socket)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        Ok(socket.into())
    }
}
