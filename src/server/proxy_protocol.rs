//! Reads the PROXY header, with which a TCP load balancer names the caller of a connection. Here,
//! the *caller* is the machine that has connected to the balancer.
//!
//! Version 1 of the header is a line of text, and version 2 is binary. The reader peeks at the
//! bytes before it consumes them, so that the bytes after the header stay in the socket for TLS or
//! HTTP.

use std::net::IpAddr;
use std::time::Duration;

use proxy_header::{ParseConfig, ProxyHeader};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use crate::proxy::{Callers, Peer};

// Each version of the header begins with a fixed *signature*.
const V1_START: &[u8] = b"PROXY ";
const V2_START: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
/// Limits a version 1 header to the length that the specification allows.
const MAX_V1_BYTES: usize = 107;
/// Limits a version 2 header. The specification allows 64 KiB of extensions, but balancers send a
/// few hundred bytes.
const MAX_V2_BYTES: usize = 4096;
/// Gives the length of the fixed part of a version 2 header. The last two bytes of that part hold
/// the length of the rest.
const V2_FIXED_BYTES: usize = 16;
/// Limits the wait for a whole header. The specification asks for at least this long, so that a
/// lost packet can be sent again.
const TIMEOUT: Duration = Duration::from_secs(3);

/// Says how a connection from a balancer begins.
#[derive(Debug, PartialEq)]
pub enum Opening {
    /// The header names this caller.
    Caller(IpAddr),
    /// The header has the command `LOCAL` or `UNKNOWN`, which a balancer sends for its health
    /// checks.
    NoCaller,
    /// The connection closed before its first byte, as the connection of a TCP health check does.
    Closed,
}

/// Says what is wrong with a header. Each message follows "refused a connection, because".
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum HeaderFault {
    #[error(
        "its PROXY header is missing. With proxy_protocol = true, each address in trusted_proxies \
         must send one. Add send-proxy-v2 in HAProxy, or proxy_protocol on in nginx"
    )]
    Missing,
    #[error(
        "its PROXY header is cut off. Check the balancer, and the network between it and the proxy"
    )]
    CutOff,
    #[error(
        "its PROXY header is too long. The limit is {MAX_V1_BYTES} bytes for version 1, and \
         {MAX_V2_BYTES} for version 2. Make the balancer send fewer extensions"
    )]
    TooLong,
    #[error(
        "its PROXY header is too slow, and was not whole after {TIMEOUT:?}. Check that the \
         balancer sends the header as soon as it connects"
    )]
    Slow,
    #[error("its PROXY header is malformed. Make the balancer send version 1 or 2")]
    Malformed,
}

/// Consumes the header at the start of a connection.
///
/// Nothing is consumed if the first bytes to arrive show that there is no header.
pub async fn read(tcp: &mut TcpStream) -> Result<Opening, HeaderFault> {
    tokio::time::timeout(TIMEOUT, read_pieces(tcp))
        .await
        .unwrap_or(Err(HeaderFault::Slow))
}

/// Reads a header that may arrive in several pieces.
async fn read_pieces(tcp: &mut TcpStream) -> Result<Opening, HeaderFault> {
    let mut buffer = vec![0; MAX_V2_BYTES];
    let mut consumed = 0;
    loop {
        let arrived = match tcp.peek(&mut buffer[consumed..]).await {
            Ok(0) | Err(_) if consumed == 0 => return Ok(Opening::Closed),
            Ok(0) | Err(_) => return Err(HeaderFault::CutOff),
            Ok(peeked) => consumed + peeked,
        };
        let parsed = parse(&buffer[..arrived])?;
        // A whole header is consumed up to its end. Of an incomplete header, all that has arrived
        // is consumed. Otherwise the next peek would return the same bytes at once, and not wait
        // for more.
        let end = parsed.as_ref().map_or(arrived, |header| header.length);
        tcp.read_exact(&mut buffer[consumed..end])
            .await
            .map_err(|_| HeaderFault::CutOff)?;
        match parsed {
            Some(header) => return Ok(header.opening),
            None => consumed = end,
        }
    }
}

/// Holds the result of parsing a whole header.
#[derive(Debug, PartialEq)]
struct Header {
    opening: Opening,
    /// Counts the bytes that the header takes up on the connection.
    length: usize,
}

/// Parses the header at the start of `bytes`. Returns `None` if the header is not complete yet.
fn parse(bytes: &[u8]) -> Result<Option<Header>, HeaderFault> {
    // Only the first few bytes may have arrived, so a prefix of a signature is accepted too.
    let may_start_with =
        |signature: &[u8]| bytes.starts_with(signature) || signature.starts_with(bytes);
    if !may_start_with(V1_START) && !may_start_with(V2_START) {
        return Err(HeaderFault::Missing);
    }
    if is_too_long(bytes) {
        return Err(HeaderFault::TooLong);
    }
    match ProxyHeader::parse(bytes, ParseConfig::default()) {
        Ok((header, length)) => {
            let opening = match header.proxied_address() {
                // `to_canonical` turns `::ffff:192.0.2.1` into `192.0.2.1`.
                Some(addresses) => Opening::Caller(addresses.source.ip().to_canonical()),
                None => Opening::NoCaller,
            };
            Ok(Some(Header { opening, length }))
        }
        // More bytes can complete a header, unless it is a version 1 line that has already ended.
        Err(proxy_header::Error::BufferTooShort) if !is_whole_v1_line(bytes) => Ok(None),
        Err(_) => Err(HeaderFault::Malformed),
    }
}

fn is_whole_v1_line(bytes: &[u8]) -> bool {
    bytes.starts_with(V1_START) && bytes.contains(&b'\n')
}

/// Returns whether the start of a header already shows that it exceeds the limit for its version.
fn is_too_long(bytes: &[u8]) -> bool {
    if bytes.starts_with(V1_START) {
        return bytes.len() >= MAX_V1_BYTES && !bytes[..MAX_V1_BYTES].contains(&b'\n');
    }
    // A version 2 header states its length in its fixed part, which may not have arrived yet.
    let Some([.., high, low]) = bytes.first_chunk::<V2_FIXED_BYTES>() else {
        return false;
    };
    let rest_length = usize::from(u16::from_be_bytes([*high, *low]));
    V2_FIXED_BYTES + rest_length > MAX_V2_BYTES
}

/// Returns whether `bytes` begin with the whole signature of a PROXY header of either version.
pub fn starts_with_header(bytes: &[u8]) -> bool {
    bytes.starts_with(V1_START) || bytes.starts_with(V2_START)
}

/// Logs that a header came where TLS or HTTP was expected, and says how to fix the mismatch. The
/// error from TLS or HTTP would only say that the bytes make no sense.
pub fn report_unexpected(peer: &Peer, callers: &Callers) {
    let remedy = if peer.is_on_admin_listener || peer.is_unix() {
        "admin_listen and Unix sockets take none, so turn it off for them"
    } else if peer.balancer.is_some() {
        "The balancer has already sent one, and its caller may not send another"
    } else if callers.uses_proxy_protocol {
        "If this peer is your load balancer, add it to trusted_proxies"
    } else {
        "If this peer is your load balancer, list it in trusted_proxies and set proxy_protocol = \
         true"
    };
    tracing::warn!(
        %peer,
        "refused a connection, because it starts with an unexpected PROXY header. {remedy}"
    );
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
