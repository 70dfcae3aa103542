//! The listening sockets that systemd passes to a service. They stay open while the service restarts.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::path::Path;

use super::UnixListener;

/// A listener claims the socket that has its address, so the settings alone say what each is for.
#[derive(Default)]
pub struct InheritedSockets {
    tcp: Vec<(SocketAddr, TcpListener)>,
    #[cfg(unix)]
    unix: Vec<(std::path::PathBuf, std::os::unix::net::UnixListener)>,
}

impl InheritedSockets {
    /// Returns the socket for `wanted`. One for all addresses serves for either family, since `ListenStream=PORT`
    /// leaves the family to systemd.
    pub fn claim_tcp(&mut self, wanted: SocketAddr) -> Option<TcpListener> {
        let is_wildcard_for_it = |own: SocketAddr| {
            own.port() == wanted.port() && own.ip().is_unspecified() && wanted.ip().is_unspecified()
        };
        let exact = self.tcp.iter().position(|(own, _)| *own == wanted);
        let index = exact.or_else(|| {
            self.tcp
                .iter()
                .position(|(own, _)| is_wildcard_for_it(*own))
        })?;
        Some(self.tcp.remove(index).1)
    }

    /// Returns the address of a socket that no listener has claimed.
    pub fn unclaimed(&self) -> Option<String> {
        #[cfg(unix)]
        if let Some((path, _)) = self.unix.first() {
            return Some(format!("unix:{}", path.display()));
        }
        self.tcp.first().map(|(address, _)| address.to_string())
    }
}

#[cfg(unix)]
impl InheritedSockets {
    /// It reads and removes the variables `LISTEN_FDS` and `LISTEN_PID`, so no other thread may be running.
    pub fn take() -> io::Result<Self> {
        let mut passed = listenfd::ListenFd::from_env();
        let mut sockets = Self::default();
        for index in 0..passed.len() {
            if let Ok(Some(tcp)) = passed.take_tcp_listener(index) {
                sockets.tcp.push((tcp.local_addr()?, tcp));
            } else if let Ok(Some(unix)) = passed.take_unix_listener(index)
                && let Some(path) = unix.local_addr()?.as_pathname()
            {
                sockets.unix.push((path.to_owned(), unix));
            } else {
                return Err(io::Error::other(
                    "systemd has passed a socket that the proxy cannot listen on. Give the socket unit only \
                     ListenStream= lines, each with an address or a path",
                ));
            }
        }
        Ok(sockets)
    }

    pub fn claim_unix(&mut self, wanted: &Path) -> Option<io::Result<UnixListener>> {
        let index = self.unix.iter().position(|(own, _)| own == wanted)?;
        Some(UnixListener::inherited(self.unix.remove(index).1))
    }
}

#[cfg(windows)]
impl InheritedSockets {
    pub fn take() -> io::Result<Self> {
        Ok(Self::default())
    }

    pub fn claim_unix(&mut self, _: &Path) -> Option<io::Result<UnixListener>> {
        None
    }
}
