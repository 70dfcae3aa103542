//! Describes who is at the other end of a connection.
//!
//! A load balancer may start a connection with a *PROXY header*, which gives the address of the
//! real peer behind the balancer.

use std::fmt;
use std::net::IpAddr;
use std::sync::Weak;
use std::time::SystemTime;

use tokio_util::sync::CancellationToken;

use crate::platform::NotOwnUser;

/// Holds what the proxy knows about a connection and the peer at its other end.
#[derive(Clone, Default)]
pub struct Peer {
    /// Holds the peer's IP address. The field is `None` on a Unix socket, and if a PROXY header
    /// gives no address.
    pub address: Option<IpAddr>,
    /// Holds the address of the load balancer whose PROXY header gave `address`.
    pub balancer: Option<IpAddr>,
    /// Holds the peer's user id, if the connection is on a Unix socket.
    pub unix_user: Option<u32>,
    /// Holds the reason to refuse the peer under `masv-proxy run`, which serves only the proxy's
    /// own user and root. The field is `None` for those users, and under other commands.
    pub not_own_user: Option<NotOwnUser>,
    /// Lists the names in the verified client certificate.
    pub cert_names: Vec<String>,
    /// Says when the client certificate expires.
    pub cert_expiry: Option<SystemTime>,
    pub is_tls: bool,
    /// Is true if the peer believes that it talks to MASV itself, because the proxy has answered
    /// the TLS handshake with its own certificate for MASV's host names.
    pub is_intercepted: bool,
    /// Holds the host name from the TLS handshake (SNI), if the connection is intercepted.
    pub server_name: Option<String>,
    /// Names the host that the peer asked for with `CONNECT`, if this connection runs inside the
    /// resulting tunnel.
    pub connect_host: Option<String>,
    pub is_on_admin_listener: bool,
    /// Holds the value of `max_connections` if this connection is over that limit, so that the
    /// refusal can quote the value.
    pub exceeded_limit: Option<usize>,
    /// Closes the connection when it is cancelled.
    pub hang_up: CancellationToken,
    /// Refers to the connection's socket. The server sets the field before the first request.
    pub socket: Option<Weak<dyn PeerSocket>>,
}

/// Lets a request ask about the state of its connection's socket.
pub trait PeerSocket: Send + Sync {
    /// Returns whether the peer has closed the connection, or at least its sending side.
    fn has_peer_closed(&self) -> bool;

    /// Returns whether the peer has reset the connection since the last call of this method.
    fn take_reset(&self) -> bool;
}

impl Peer {
    pub fn tcp(address: IpAddr) -> Self {
        Self {
            // `to_canonical` turns an address such as `::ffff:127.0.0.1` into plain IPv4.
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

    /// Returns whether the connection has ended. Also returns `true` if the peer has closed only
    /// its sending side, because TCP shows both cases in the same way.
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
