//! What comes before TLS or HTTP on a new connection: a balancer's PROXY header, or the choice of a plain probe.

use tokio::net::TcpStream;

use super::handshake::in_time;
use super::probe;
use super::proxy_protocol::{self, HeaderFault, Opening};
use super::shared::Shared;
use crate::proxy::Peer;

/// What the rest of a connection is for.
pub enum Purpose {
    /// It carries calls, in the listener's protocol.
    Calls,
    /// It carries one health check, in plain HTTP.
    Probe,
}

/// Puts the caller that a balancer names into `peer`. Returns `None` for a connection that is refused or has closed.
pub async fn read(shared: &Shared, tcp: &mut TcpStream, peer: &mut Peer) -> Option<Purpose> {
    if shared.gateway().callers.expects_proxy_header(peer) {
        let caller = match proxy_protocol::read(tcp).await {
            Ok(Opening::Caller(address)) => Some(address),
            Ok(Opening::NoCaller) => None,
            Ok(Opening::Closed) => return None,
            Err(HeaderFault::Missing)
                if probe::is_from_this_machine(tcp) && probe::is_next(tcp).await =>
            {
                return Some(Purpose::Probe);
            }
            Err(fault) => {
                tracing::warn!(%peer, "refused a connection, because {fault}");
                return None;
            }
        };
        peer.balancer = peer.address;
        peer.address = caller;
    }
    if peer.is_tls && may_probe(tcp, peer) && in_time(shared, probe::is_next(tcp)).await? {
        return Some(Purpose::Probe);
    }
    Some(Purpose::Calls)
}

/// A balancer on this machine does not make its callers local.
fn may_probe(tcp: &TcpStream, peer: &Peer) -> bool {
    match peer.balancer {
        Some(_) => peer.address.is_none(),
        None => probe::is_from_this_machine(tcp),
    }
}
