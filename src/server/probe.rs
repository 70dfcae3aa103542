//! Lets a health check ask in plain HTTP where a listener otherwise demands TLS or a PROXY header.
//!
//! `masv-proxy wait` and a balancer's check have no client certificate, and need not know the proxy's CA or its name.

use tokio::net::TcpStream;

const REQUEST_LINES: [&[u8]; 2] = [
    b"GET /_proxy/readyz HTTP/1.",
    b"GET /_proxy/healthz HTTP/1.",
];

pub fn is_from_this_machine(tcp: &TcpStream) -> bool {
    let (Ok(peer), Ok(own)) = (tcp.peer_addr(), tcp.local_addr()) else {
        return false;
    };
    peer.ip().to_canonical().is_loopback() || peer.ip() == own.ip()
}

/// Looks at the next bytes and leaves them unread. If they are a probe, no more than that one request may be served.
pub async fn is_next(tcp: &TcpStream) -> bool {
    let mut start = [0; 32];
    tcp.peek(&mut start).await.is_ok() && REQUEST_LINES.iter().any(|line| start.starts_with(line))
}
