//! Opens the listeners that the settings name, or takes their sockets over from systemd.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use socket2::{Domain, Type};
use tokio::net::TcpListener;
use tokio_util::either::Either;

use super::StartError;
use super::listener::{BACKLOG, Listener, ListenerRole, ListeningSocket};
use crate::config::{ConfigError, Listen, Settings};
use crate::platform::{self, InheritedSockets, UnixListener};

/// Says why an address could not be bound, and what to do about it.
#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {error}. {remedy} another address with {flag}")]
pub struct BindError {
    address: String,
    error: io::Error,
    /// Holds the start of the advice, which the message continues with "another address".
    remedy: &'static str,
    /// Names the command-line flag that sets the address, such as `--listen`.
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

/// Binds all listeners. Returns the listeners of `listen`, followed by the listeners of
/// `admin_listen`. If several addresses cannot be bound, the error names the first.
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
    for (role, addresses) in [
        (ListenerRole::Main, &settings.listen[..]),
        (ListenerRole::Admin, settings.admin_listen.as_slice()),
    ] {
        for listen in addresses {
            match binder.bind(listen) {
                Ok(bound) => {
                    for BoundSocket { socket, address } in bound {
                        listeners.push(Listener {
                            socket,
                            address,
                            role,
                        });
                    }
                }
                Err(error) => errors.push(BindError::new(listen, error, role.flag())),
            }
        }
    }
    // A socket from systemd is unclaimed if no address in the settings has matched it. Such a
    // socket is reported before any bind error, because that socket may be what occupies the port.
    if let Some(address) = binder.inherited.first_unclaimed_address() {
        let message = format!(
            "systemd has passed a socket for {address}, which is in neither listen nor \
             admin_listen. Give the socket unit's ListenStream= lines the same addresses as the \
             settings"
        );
        return Err(ConfigError(message).into());
    }
    match errors.into_iter().next() {
        Some(error) => Err(error.into()),
        None => Ok(listeners),
    }
}

/// Provides the socket for an address. A socket that systemd has passed is used if there is one.
struct Binder<'a> {
    settings: &'a Settings,
    inherited: InheritedSockets,
}

/// Holds a listening socket, and its address with the port that was really bound.
struct BoundSocket {
    /// Holds a TCP socket as `Either::Left`, or a Unix socket as `Either::Right`.
    socket: ListeningSocket,
    address: Listen,
}

impl Binder<'_> {
    /// Returns the sockets for one address in the settings. `localhost` may get two sockets, for
    /// IPv4 and IPv6. Any other address gets one.
    fn bind(&mut self, listen: &Listen) -> io::Result<Vec<BoundSocket>> {
        let bound = match listen {
            Listen::Tcp(address) | Listen::Tls(address) => self.bind_tcp(*address, listen)?,
            Listen::Localhost { port, .. } => return self.bind_localhost(*port, listen),
            Listen::Unix(path) => {
                let permission_bits = self.settings.socket_mode.0;
                let socket = match self.inherited.claim_unix(path) {
                    Some(inherited) => inherited?,
                    None => UnixListener::bind(path, permission_bits, BACKLOG)?,
                };
                BoundSocket {
                    socket: Either::Right(socket),
                    address: listen.clone(),
                }
            }
        };
        Ok(vec![bound])
    }

    /// Binds the IPv4 loopback address, and also the IPv6 loopback address if that is possible.
    fn bind_localhost(&mut self, port: u16, listen: &Listen) -> io::Result<Vec<BoundSocket>> {
        let ipv4 = self.bind_tcp((Ipv4Addr::LOCALHOST, port).into(), listen)?;
        // If `port` is 0, IPv6 must get the port that the kernel has chosen for IPv4.
        let port = ipv4
            .address
            .socket_address()
            .map_or(port, |bound| bound.port());
        let address = SocketAddr::from((Ipv6Addr::LOCALHOST, port));
        match self.bind_tcp(address, listen) {
            Ok(ipv6) => Ok(vec![ipv4, ipv6]),
            Err(error) => {
                // The proxy goes on with IPv4 alone, because a machine may have no IPv6. An
                // occupied port gets a warning, because clients may then call the wrong program.
                if error.kind() == ErrorKind::AddrInUse {
                    tracing::warn!(
                        "another program has {address}, so calls to localhost may reach it. Use \
                         127.0.0.1"
                    );
                }
                Ok(vec![ipv4])
            }
        }
    }

    /// Returns the TCP socket for `address`, which is either inherited or newly opened. `listen` is
    /// the entry of the settings that asks for the socket, and says whether it speaks TLS.
    fn bind_tcp(&mut self, address: SocketAddr, listen: &Listen) -> io::Result<BoundSocket> {
        let socket = match self.inherited.claim_tcp(address) {
            Some(socket) => socket,
            None => self.open_tcp(address)?,
        };
        socket.set_nonblocking(true)?;
        let address = Listen::ip(socket.local_addr()?, listen.is_tls());
        let socket = Either::Left(TcpListener::from_std(socket)?);
        Ok(BoundSocket { socket, address })
    }

    /// Opens a new listening socket.
    ///
    /// A socket for `[::]` also accepts IPv4, unless the settings list `0.0.0.0` with the same
    /// port.
    fn open_tcp(&self, address: SocketAddr) -> io::Result<std::net::TcpListener> {
        let ipv4_wildcard = SocketAddr::from((Ipv4Addr::UNSPECIFIED, address.port()));
        let is_ipv6_wildcard = address.ip() == Ipv6Addr::UNSPECIFIED;
        let also_accepts_ipv4 = is_ipv6_wildcard && !self.is_in_settings(ipv4_wildcard);

        let socket = match socket2::Socket::new(Domain::for_address(address), Type::STREAM, None) {
            // Creating an IPv6 socket fails if the kernel has no IPv6. The listener was meant to
            // accept IPv4 too, so it falls back to IPv4 alone.
            Err(_) if also_accepts_ipv4 => return self.open_tcp(ipv4_wildcard),
            socket => socket?,
        };
        if is_ipv6_wildcard {
            socket.set_only_v6(!also_accepts_ipv4)?;
        }
        // After a restart, the port may still have connections that are closing.
        platform::allow_rebinding(&socket)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        Ok(socket.into())
    }

    /// Returns whether `listen` or `admin_listen` has `address`.
    fn is_in_settings(&self, address: SocketAddr) -> bool {
        let settings = self.settings;
        settings
            .listen
            .iter()
            .chain(&settings.admin_listen)
            .any(|listen| listen.socket_address() == Some(address))
    }
}
