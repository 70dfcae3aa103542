//! Takes over the listening sockets that systemd passes to a service. systemd keeps those sockets
//! open while the service restarts.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::path::Path;

use super::UnixListener;

/// Holds the sockets from systemd that no listener has claimed yet.
///
/// A listener is an address that the settings tell the proxy to listen on. Each listener claims the
/// socket that is bound to its address. So systemd's unit does not have to name its sockets or list
/// them in any order.
#[derive(Default)]
pub struct InheritedSockets {
    tcp: Vec<(SocketAddr, TcpListener)>,
    #[cfg(unix)]
    unix: Vec<(std::path::PathBuf, std::os::unix::net::UnixListener)>,
}

impl InheritedSockets {
    /// Removes and returns the socket that is bound to `wanted`, or returns `None` if systemd has
    /// passed no such socket.
    ///
    /// If no address matches exactly, `0.0.0.0` and `[::]` match each other. A unit that says only
    /// `ListenStream=PORT` lets systemd choose between the two.
    pub fn claim_tcp(&mut self, wanted: SocketAddr) -> Option<TcpListener> {
        let is_wildcard_on_same_port = |bound: SocketAddr| {
            let are_both_wildcards = bound.ip().is_unspecified() && wanted.ip().is_unspecified();
            are_both_wildcards && bound.port() == wanted.port()
        };
        let exact = self.tcp.iter().position(|(bound, _)| *bound == wanted);
        let wildcard = self
            .tcp
            .iter()
            .position(|(bound, _)| is_wildcard_on_same_port(*bound));
        let (_, socket) = self.tcp.remove(exact.or(wildcard)?);
        Some(socket)
    }

    /// Returns the address of a socket that no listener has claimed, or `None` if all are claimed.
    pub fn first_unclaimed_address(&self) -> Option<String> {
        #[cfg(unix)]
        if let Some((path, _)) = self.unix.first() {
            return Some(format!("unix:{}", path.display()));
        }
        self.tcp.first().map(|(address, _)| address.to_string())
    }
}

#[cfg(unix)]
impl InheritedSockets {
    /// Takes the sockets that systemd has passed. The call reads and removes the variables
    /// `LISTEN_FDS` and `LISTEN_PID`. Changing the environment is not thread-safe, so no other
    /// thread may be running.
    pub fn take() -> io::Result<Self> {
        let mut passed = listenfd::ListenFd::from_env();
        let mut sockets = Self::default();
        for index in 0..passed.len() {
            // Taking a socket as the wrong kind fails and leaves it in place for the next try.
            if let Ok(Some(tcp)) = passed.take_tcp_listener(index) {
                sockets.tcp.push((tcp.local_addr()?, tcp));
            } else if let Ok(Some(unix)) = passed.take_unix_listener(index)
                && let Some(path) = unix.local_addr()?.as_pathname()
            {
                sockets.unix.push((path.to_owned(), unix));
            } else {
                return Err(io::Error::other(
                    "systemd has passed a socket that the proxy cannot listen on. Give the socket \
                     unit only ListenStream= lines, each with an address or a path",
                ));
            }
        }
        Ok(sockets)
    }

    /// Removes and returns the socket at the path `wanted`, or returns `None` if systemd has passed
    /// no such socket. An error means that the socket exists, but cannot be set up for tokio.
    pub fn claim_unix(&mut self, wanted: &Path) -> Option<io::Result<UnixListener>> {
        let index = self.unix.iter().position(|(path, _)| path == wanted)?;
        let (_, socket) = self.unix.remove(index);
        Some(UnixListener::inherited(socket))
    }
}

#[cfg(windows)]
impl InheritedSockets {
    /// Returns no sockets, because Windows has no systemd.
    pub fn take() -> io::Result<Self> {
        Ok(Self::default())
    }

    pub fn claim_unix(&mut self, _: &Path) -> Option<io::Result<UnixListener>> {
        None
    }
}
