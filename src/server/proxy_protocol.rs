//! The PROXY header, with which a load balancer that passes TCP through names the caller of a connection.
//!
//! The header is looked at before it is read, so that the bytes after it stay in the socket for TLS or HTTP.

use std::net::IpAddr;
use std::time::Duration;

use proxy_header::{ParseConfig, ProxyHeader};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use crate::proxy::{Callers, Peer};

const V1_START: &[u8] = b"PROXY ";
const V2_START: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
const MAX_V1_BYTES: usize = 107;
/// Version 2 allows 64 KiB of extensions. Balancers send a few hundred bytes.
const MAX_V2_BYTES: usize = 4096;
/// The fixed part of a version 2 header ends with the length of the rest.
const V2_FIXED_BYTES: usize = 16;
/// The specification asks for at least this long, so that one lost packet can be sent again.
const TIMEOUT: Duration = Duration::from_secs(3);

/// How a connection from a balancer begins.
#[derive(Debug, PartialEq)]
pub enum Opening {
    /// The header names this caller.
    Caller(IpAddr),
    /// The header has the command LOCAL or UNKNOWN, as a health check's does.
    NoCaller,
    /// The connection closed before its first byte, as a TCP health check does.
    Closed,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum HeaderFault {
    #[error(
        "its PROXY header is missing. With proxy_protocol = true, each address in trusted_proxies must send one. Add \
         send-proxy-v2 in HAProxy, or proxy_protocol on in nginx"
    )]
    Missing,
    #[error(
        "its PROXY header is cut off. Check the balancer, and the network between it and the proxy"
    )]
    Cut,
    #[error(
        "its PROXY header is too long. The limit is {MAX_V1_BYTES} bytes for version 1, and {MAX_V2_BYTES} for version \
         2. Make the balancer send fewer extensions"
    )]
    TooLong,
    #[error(
        "its PROXY header is too slow, and was not whole after {TIMEOUT:?}. Check that the balancer sends the header \
         as soon as it connects"
    )]
    Slow,
    #[error("its PROXY header is malformed. Make the balancer send version 1 or 2")]
    Malformed,
}

/// Takes the header off the start of a connection. It reads nothing if the first byte shows that there is none.
pub async fn read(tcp: &mut TcpStream) -> Result<Opening, HeaderFault> {
    tokio::time::timeout(TIMEOUT, read_pieces(tcp))
        .await
        .unwrap_or(Err(HeaderFault::Slow))
}

async fn read_pieces(tcp: &mut TcpStream) -> Result<Opening, HeaderFault> {
    let mut buffer = vec![0; MAX_V2_BYTES];
    let mut taken = 0;
    loop {
        let seen = match tcp.peek(&mut buffer[taken..]).await {
            Ok(0) | Err(_) if taken == 0 => return Ok(Opening::Closed),
            Ok(0) | Err(_) => return Err(HeaderFault::Cut),
            Ok(more) => taken + more,
        };
        let parsed = parse(&buffer[..seen])?;
        let end = parsed.as_ref().map_or(seen, |header| header.length);
        tcp.read_exact(&mut buffer[taken..end])
            .await
            .map_err(|_| HeaderFault::Cut)?;
        match parsed {
            Some(header) => return Ok(header.opening),
            None => taken = end,
        }
    }
}

#[derive(Debug, PartialEq)]
struct Header {
    opening: Opening,
    length: usize,
}

/// Returns `None` if `bytes` are only the start of a header.
fn parse(bytes: &[u8]) -> Result<Option<Header>, HeaderFault> {
    let may_begin = |start: &[u8]| bytes.starts_with(start) || start.starts_with(bytes);
    if !may_begin(V1_START) && !may_begin(V2_START) {
        return Err(HeaderFault::Missing);
    }
    if is_too_long(bytes) {
        return Err(HeaderFault::TooLong);
    }
    match ProxyHeader::parse(bytes, ParseConfig::default()) {
        Ok((header, length)) => {
            let opening = match header.proxied_address() {
                Some(addresses) => Opening::Caller(addresses.source.ip().to_canonical()),
                None => Opening::NoCaller,
            };
            Ok(Some(Header { opening, length }))
        }
        // A line that has ended will get no longer.
        Err(proxy_header::Error::BufferTooShort) if !is_whole_v1_line(bytes) => Ok(None),
        Err(_) => Err(HeaderFault::Malformed),
    }
}

fn is_whole_v1_line(bytes: &[u8]) -> bool {
    bytes.starts_with(V1_START) && bytes.contains(&b'\n')
}

fn is_too_long(bytes: &[u8]) -> bool {
    if bytes.starts_with(V1_START) {
        return bytes
            .get(..MAX_V1_BYTES)
            .is_some_and(|longest| !longest.contains(&b'\n'));
    }
    match bytes.first_chunk::<V2_FIXED_BYTES>() {
        Some([.., high, low]) => {
            V2_FIXED_BYTES + usize::from(u16::from_be_bytes([*high, *low])) > MAX_V2_BYTES
        }
        None => false,
    }
}

pub fn is_at_start_of(bytes: &[u8]) -> bool {
    bytes.starts_with(V1_START) || bytes.starts_with(V2_START)
}

/// Logs a header that came where TLS or HTTP was due. Those would only say that the bytes make no sense.
pub fn report_unexpected(peer: &Peer, callers: &Callers) {
    let remedy = if peer.is_on_admin_listener || peer.is_unix() {
        "admin_listen and Unix sockets take none, so turn it off for them"
    } else if peer.balancer.is_some() {
        "The balancer has already sent one, and its caller may not send another"
    } else if callers.uses_proxy_protocol {
        "If this peer is your load balancer, add it to trusted_proxies"
    } else {
        "If this peer is your load balancer, list it in trusted_proxies and set proxy_protocol = true"
    };
    tracing::warn!(%peer, "refused a connection, because it starts with an unexpected PROXY header. {remedy}");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_may_arrive_in_any_pieces_and_what_follows_it_is_left_alone() {
        let caller = |address: &str| Opening::Caller(address.parse().unwrap());
        let v2 = |rest: &[u8]| [V2_START, rest].concat();
        for (header, opening) in [
            (
                b"PROXY TCP4 192.0.2.1 192.0.2.2 1 443\r\n".to_vec(),
                caller("192.0.2.1"),
            ),
            (
                b"PROXY TCP6 ::ffff:192.0.2.1 ::1 1 443\r\n".to_vec(),
                caller("192.0.2.1"),
            ),
            (b"PROXY UNKNOWN\r\n".to_vec(), Opening::NoCaller),
            (v2(b"\x20\0\0\0"), Opening::NoCaller),
            (
                v2(b"\x21\x11\0\x10\xc0\0\x02\x07\xc0\0\x02\x02\0\x01\x01\xbb\x04\0\x01\n"),
                caller("192.0.2.7"),
            ),
        ] {
            let length = header.len();
            for end in 1..length {
                assert_eq!(parse(&header[..end]), Ok(None), "{header:?} {end}");
            }
            let followed = [&header[..], b"GET / HTTP/1.1\r\n"].concat();
            assert_eq!(parse(&followed), Ok(Some(Header { opening, length })));
        }
    }
}
