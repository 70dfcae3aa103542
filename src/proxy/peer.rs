//! Describes who is at the other end of a connection.

use std::fmt;
use std::net::IpAddr;
use std::sync::Weak;
use std::time::SystemTime;

use tokio_util::sync::CancellationToken;

use crate::platform::NotOwnUser;

/// Holds what a connection reveals about its caller.
#[derive(Clone, Default)]
pub struct Peer {
    /// Holds the caller's address. The address is `None` on a Unix socket, and if a PROXY header
    /// names no caller.
    pub address: Option<IpAddr>,
    /// Holds the address of the load balancer whose PROXY header gave `address`.
    pub balancer: Option<IpAddr>,
    /// Holds the caller's user id, if the connection is on a Unix socket.
    pub unix_user: Option<u32>,
    /// Is set under `masv-proxy run` if the caller is neither the proxy's own user nor root.
    pub not_own_user: Option<NotOwnUser>,
    /// Lists the names in the verified client certificate.
    pub cert_names: Vec<String>,
    /// Says when the client certificate expires.
    pub cert_expiry: Option<SystemTime>,
    pub is_tls: bool,
    /// Is true if the proxy has answered the handshake with its certificate for the intercepted
    /// names.
    pub is_intercepted: bool,
    /// Holds the SNI of an intercepted connection.
    pub server_name: Option<String>,
    /// Names the host that was asked for, if this connection is inside a `CONNECT`.
    pub connect_host: Option<String>,
    pub is_on_admin_listener: bool,
    /// Holds the limit on connections, if this connection is over that limit.
    pub exceeded_limit: Option<usize>,
    /// Closes the connection when it is cancelled.
    pub hang_up: CancellationToken,
    /// The server sets the socket before the connection's first request.
    pub socket: Option<Weak<dyn PeerSocket>>,
}

/// Lets a request ask about the state of its connection's socket.
pub trait PeerSocket: Send + Sync {
    fn has_peer_closed(&self) -> bool;

    /// Returns whether the peer has reset the connection since the last call of this method.
    fn take_reset(&self) -> bool;
}

impl Peer {
    pub fn tcp(address: IpAddr) -> Self {
        Self {
            address: Some(address.to_canonical()),
            ..Self::default()
        }
    }

    pub fn unix(user: u32) -> Self {
        Self {
            unix_user: Some(user),
            ..Self::default()
        }
    }

    /// Returns whether the connection has ended, or the caller has closed its sending side. TCP
    /// shows both in the same way.
    pub fn has_closed(&self) -> bool {
        let socket = self.socket.as_ref().and_then(Weak::upgrade);
        socket.is_none_or(|socket| socket.has_peer_closed())
    }

    pub fn is_unix(&self) -> bool {
        self.unix_user.is_some()
    }
}

/// Shows the peer as it appears in the logs.
impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(address) = self.address.or(self.balancer) {
            address.fmt(f)
        } else if let Some(user) = self.unix_user {
            write!(f, "uid:{user}")
        } else {
            f.write_str("-")
        }
    }
}
