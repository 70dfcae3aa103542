//! Lets a health check on this machine ask a TLS listener in plain HTTP.
//!
//! `masv-proxy wait` has no client certificate, and need not know the CA or the name of the proxy's own.

use super::socket::Stream;

const REQUEST_LINES: [&[u8]; 2] = [
    b"GET /_proxy/readyz HTTP/1.",
    b"GET /_proxy/healthz HTTP/1.",
];

/// Looks at the first bytes and leaves them unread. The caller must serve no more than that one request.
pub async fn is_local_probe(stream: &Stream) -> bool {
    let Stream::Tcp(tcp) = stream else {
        return false;
    };
    let (Ok(peer), Ok(own)) = (tcp.peer_addr(), tcp.local_addr()) else {
        return false;
    };
    let (is_local, mut start) = (
        peer.ip().to_canonical().is_loopback() || peer.ip() == own.ip(),
        [0; 32],
    );
    is_local
        && tcp.peek(&mut start).await.is_ok()
        && REQUEST_LINES.iter().any(|line| start.starts_with(line))
}
