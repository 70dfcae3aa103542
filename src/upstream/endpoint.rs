//! Parses a host and port, as a `CONNECT` request names them.
//!
//! Every host is brought into one canonical spelling, so that it can be compared with lists of
//! hosts. No error repeats the parsed text, because that may hold a password.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use http::Uri;

const MAX_NAME_BYTES: usize = 253;
const MAX_LABEL_BYTES: usize = 63;

/// Holds a DNS name or an IP address in its canonical spelling.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Host {
    /// Holds a DNS name in lower case, without a final dot.
    Name(String),
    Address(IpAddr),
}

/// Names a server by its host and port.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Endpoint {
    pub host: Host,
    pub port: u16,
}

impl Host {
    /// Returns the DNS name, or `None` if the host is an IP address.
    pub fn name(&self) -> Option<&str> {
        match self {
            Self::Name(name) => Some(name),
            Self::Address(_) => None,
        }
    }
}

impl FromStr for Host {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if let Some(inside) = text
            .strip_prefix('[')
            .and_then(|rest| rest.strip_suffix(']'))
        {
            let address: Ipv6Addr = inside
                .parse()
                .map_err(|_| "the brackets hold no IPv6 address")?;
            // `to_canonical` turns an address such as `::ffff:127.0.0.1` into its IPv4 form.
            return Ok(Self::Address(address.to_canonical()));
        }
        let name = text.strip_suffix('.').unwrap_or(text).to_ascii_lowercase();
        if let Ok(address) = name.parse::<Ipv4Addr>() {
            return Ok(Self::Address(IpAddr::V4(address)));
        }
        if name.len() > MAX_NAME_BYTES || !name.split('.').all(is_dns_label) {
            return Err("the host is neither a DNS name nor an IP address");
        }
        // A name whose last label is a number is refused. Resolvers read names such as `127.1` and
        // `0x7f000001` as addresses, which would give one address several spellings.
        let last_label = name.rsplit('.').next().unwrap_or_default();
        if is_number(last_label) {
            return Err("an IPv4 address needs four decimal numbers");
        }
        Ok(Self::Name(name))
    }
}

/// Returns whether `label` is valid as one of the dot-separated parts of a DNS name.
fn is_dns_label(label: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_');
    (1..=MAX_LABEL_BYTES).contains(&label.len()) && label.bytes().all(is_allowed)
}

/// Returns whether `label` is a decimal number, or a hexadecimal number that starts with `0x`.
fn is_number(label: &str) -> bool {
    match label.strip_prefix("0x") {
        Some(digits) => digits.chars().all(|digit| digit.is_ascii_hexdigit()),
        None => label.chars().all(|digit| digit.is_ascii_digit()),
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => f.write_str(name),
            Self::Address(IpAddr::V4(address)) => address.fmt(f),
            Self::Address(IpAddr::V6(address)) => write!(f, "[{address}]"),
        }
    }
}

impl Endpoint {
    /// Parses `host:port`. The port may be left out only if there is a `default_port`.
    pub fn parse(text: &str, default_port: Option<u16>) -> Result<Self, &'static str> {
        // Text that ends in `]`, such as `[::1]`, has no port. Its colons belong to the address.
        if !text.ends_with(']')
            && let Some((host, port)) = text.rsplit_once(':')
        {
            return Ok(Self {
                host: host.parse()?,
                port: parse_port(port)?,
            });
        }
        Ok(Self {
            host: text.parse()?,
            port: default_port.ok_or("the port is missing")?,
        })
    }

    /// Returns the host and port of an `http` or `https` URL.
    pub fn of_url(url: &Uri) -> Result<Self, &'static str> {
        let default_port = match url.scheme_str() {
            Some("https") => 443,
            Some("http") => 80,
            _ => return Err("the scheme is neither http nor https"),
        };
        let authority = url.authority().map_or("", |authority| authority.as_str());
        Self::parse(authority, Some(default_port))
    }
}

/// Parses a port. Port 0 is refused, and so is the leading `+` that Rust's parser accepts.
fn parse_port(text: &str) -> Result<u16, &'static str> {
    match text.parse() {
        Ok(port) if port > 0 && !text.starts_with('+') => Ok(port),
        _ => Err("the port is no number from 1 to 65535"),
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn spellings_of_one_endpoint_are_equal() {
        for (text, expected) in [
            ("API.Masv.Test.:0443", "api.masv.test:443"),
            ("my_bucket.s3.test:1", "my_bucket.s3.test:1"),
            ("0xygen.0xide:443", "0xygen.0xide:443"),
            ("192.0.2.1.:80", "192.0.2.1:80"),
            ("[::FFFF:c000:201]:80", "192.0.2.1:80"),
            ("[2001:DB8:0::1]:65535", "[2001:db8::1]:65535"),
        ] {
            assert_eq!(Endpoint::parse(text, None).unwrap().to_string(), expected);
        }
    }

    #[test]
    fn what_could_be_read_in_two_ways_is_refused() {
        let long = [
            format!("{}.test:1", "a".repeat(64)),
            format!("{}test:1", "a.".repeat(125)),
        ];
        let ports = [
            "a.test",
            "a.test:",
            "a.test:0",
            "a.test:65536",
            "a.test:+1",
            "a.test:1:1",
            "[::1]",
        ];
        let names = [
            ":1",
            ".:1",
            "a..test:1",
            "u:p@a.test:1",
            "a.test/b:1",
            "a%2eb:1",
            "é.test:1",
            "*.test:1",
        ];
        let addresses = [
            "127.1:1",
            "2130706433:1",
            "0x7F000001:1",
            "010.0.0.1:1",
            "::1:1",
            "[fe80::1%1]:1",
            "[a]:1",
        ];
        for text in long
            .iter()
            .map(String::as_str)
            .chain(ports)
            .chain(names)
            .chain(addresses)
        {
            assert!(Endpoint::parse(text, None).is_err(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn what_is_accepted_means_the_same_to_the_url_parsers(
            text in r"(\PC{0,12}|[a-cxX0-9._@%-]{1,9}|[0-9]{1,3}(\.[0-9]{1,3}){1,4}|\[[0-9a-fF:.]{2,9}\]):[0-9+]{0,6}",
        ) {
            let Ok(endpoint) = Endpoint::parse(&text, None) else { return Ok(()) };
            let url = format!("https://{endpoint}/");
            prop_assert_eq!(Endpoint::of_url(&url.parse().unwrap()), Ok(endpoint.clone()));
            let url: reqwest::Url = url.parse().unwrap();
            prop_assert_eq!(url.host_str().unwrap(), endpoint.host.to_string());
            prop_assert_eq!(url.port_or_known_default(), Some(endpoint.port));
        }

        #[test]
        fn every_name_and_address_is_accepted(
            name in r"([a-zA-Z0-9_-]{1,63}\.){0,2}[a-zA-Z]{1,9}",
            address: IpAddr,
            port in 1..=u16::MAX,
        ) {
            let host = Host::Name(name.to_lowercase());
            let parsed = Endpoint::parse(&format!("{name}:{port}"), None);
            prop_assert_eq!(parsed, Ok(Endpoint { host, port }));
            let text = std::net::SocketAddr::new(address, port);
            let host = Host::Address(address.to_canonical());
            let parsed = Endpoint::parse(&text.to_string(), None);
            prop_assert_eq!(parsed, Ok(Endpoint { host, port }));
        }
    }
}
