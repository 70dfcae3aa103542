//! Reads what comes before TLS or HTTP on a new TCP connection.
//!
//! A load balancer may first send a PROXY header, which holds the address of the real *caller*: the
//! machine that has connected to the balancer.
//!
//! A *probe* is a request for `/_proxy/readyz` or `/_proxy/healthz`. A probe may come in plain HTTP
//! even where the listener otherwise demands TLS or a PROXY header. Probes come from `masv-proxy
//! wait` or from a balancer's health check. Neither has a client certificate, and they might not
//! know the proxy's CA or host name.

use tokio::net::TcpStream;

use super::handshake::with_handshake_timeout;
use super::proxy_protocol::{self, HeaderFault, Opening};
use super::shared::Shared;
use crate::proxy::Peer;

const PROBE_REQUEST_LINES: [&[u8]; 2] = [
    b"GET /_proxy/readyz HTTP/1.",
    b"GET /_proxy/healthz HTTP/1.",
];
/// Leaves room for the longest of [`PROBE_REQUEST_LINES`].
const PROBE_PEEK_BYTES: usize = 32;

/// Says what the rest of a connection is for.
pub enum Purpose {
    /// The connection carries calls, in the listener's protocol.
    Calls,
    /// The connection carries one probe in plain HTTP. No second request may be served on it.
    Probe,
}

/// Reads the PROXY header if one is expected, and returns what the rest of the connection is for.
///
/// After a header, `peer.address` is the caller's address from that header, and `peer.balancer` is
/// the address that the connection came from. Returns `None` if the connection is refused, has
/// closed or has timed out.
pub async fn read(shared: &Shared, tcp: &mut TcpStream, peer: &mut Peer) -> Option<Purpose> {
    if shared.gateway().callers.expects_proxy_header(peer) {
        let caller_address = match proxy_protocol::read(tcp).await {
            Ok(Opening::Caller(address)) => Some(address),
            // A balancer sends a header without a caller for its own health check.
            Ok(Opening::NoCaller) => None,
            Ok(Opening::Closed) => return None,
            // A probe from this machine needs no header, because `masv-proxy wait` sends none.
            Err(HeaderFault::Missing)
                if is_from_this_machine(tcp) && starts_with_probe(tcp).await =>
            {
                return Some(Purpose::Probe);
            }
            Err(fault) => {
                tracing::warn!(%peer, "refused a connection, because {fault}");
                return None;
            }
        };
        peer.balancer = peer.address;
        peer.address = caller_address;
    }
    if peer.is_tls && may_probe_without_tls(tcp, peer) {
        let is_probe = with_handshake_timeout(shared, starts_with_probe(tcp)).await?;
        if is_probe {
            return Some(Purpose::Probe);
        }
    }
    Some(Purpose::Calls)
}

/// Returns whether `peer` may send a plain HTTP probe to a TLS listener.
fn may_probe_without_tls(tcp: &TcpStream, peer: &Peer) -> bool {
    if peer.balancer.is_some() {
        // Behind a balancer, only the balancer's own health check may skip TLS. That check is
        // recognised by a PROXY header that names no caller. The socket's address says nothing
        // here, because a balancer on this machine also passes on remote callers.
        peer.address.is_none()
    } else {
        is_from_this_machine(tcp)
    }
}

/// Returns whether the connection comes from loopback, or from the same address that it was made
/// to.
fn is_from_this_machine(tcp: &TcpStream) -> bool {
    let Ok(remote) = tcp.peer_addr() else {
        return false;
    };
    let Ok(local) = tcp.local_addr() else {
        return false;
    };
    remote.ip().to_canonical().is_loopback() || remote.ip() == local.ip()
}

/// Returns whether the next bytes on the connection begin a probe. The bytes stay unread.
async fn starts_with_probe(tcp: &TcpStream) -> bool {
    let mut start = [0; PROBE_PEEK_BYTES];
    if tcp.peek(&mut start).await.is_err() {
        return false;
    }
    PROBE_REQUEST_LINES
        .iter()
        .any(|line| start.starts_with(line))
}
