//! What a connection says about who is at its other end.

use std::fmt;
use std::net::IpAddr;
use std::sync::Weak;
use std::time::SystemTime;

use tokio_util::sync::CancellationToken;

use crate::platform::NotOwnUser;

#[derive(Clone, Default)]
pub struct Peer {
    /// `None` on a Unix socket, and if a PROXY header names no caller.
    pub address: Option<IpAddr>,
    /// The load balancer whose PROXY header gave `address`.
    pub balancer: Option<IpAddr>,
    pub unix_user: Option<u32>,
    /// Under `run`, this is set if the connection is neither the proxy's own user's nor root's.
    pub not_own_user: Option<NotOwnUser>,
    /// From a verified client certificate.
    pub cert_names: Vec<String>,
    /// When that certificate expires.
    pub cert_expiry: Option<SystemTime>,
    pub is_tls: bool,
    /// Whether the proxy has answered with the certificate for the intercepted names.
    pub is_intercepted: bool,
    /// The SNI of an intercepted connection.
    pub server_name: Option<String>,
    /// For a connection inside a `CONNECT`, the host that was asked for.
    pub connect_host: Option<String>,
    pub is_on_admin_listener: bool,
    /// The limit on connections, if this one is beyond it.
    pub exceeded_limit: Option<usize>,
    /// Closes the connection.
    pub hang_up: CancellationToken,
    /// The server sets this before the connection's first request.
    pub socket: Option<Weak<dyn PeerSocket>>,
}

/// What a request can ask of its connection's socket.
pub trait PeerSocket: Send + Sync {
    fn has_peer_closed(&self) -> bool;

    /// Whether the peer has reset the connection since this was last asked.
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

    /// Whether the connection has ended, or the caller has closed its sending side. TCP shows both in the same way.
    pub fn has_closed(&self) -> bool {
        let socket = self.socket.as_ref().and_then(Weak::upgrade);
        socket.is_none_or(|socket| socket.has_peer_closed())
    }

    pub fn is_unix(&self) -> bool {
        self.unix_user.is_some()
    }
}

/// As the logs show it.
impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.address.or(self.balancer), self.unix_user) {
            (Some(address), _) => address.fmt(f),
            (_, Some(user)) => write!(f, "uid:{user}"),
            _ => f.write_str("-"),
        }
    }
}
