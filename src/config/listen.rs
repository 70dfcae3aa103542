//! Addresses to listen on.

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;

use serde::{Deserialize, Deserializer};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub enum Listen {
    Tcp(SocketAddr),
    Tls(SocketAddr),
    Unix(PathBuf),
}

impl Listen {
    /// Where a client on this machine reaches the listener.
    pub fn for_local_client(&self) -> Self {
        let mut local = self.clone();
        if let Self::Tcp(address) | Self::Tls(address) = &mut local
            && address.ip().is_unspecified()
        {
            address.set_ip(if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
        }
        local
    }

    pub fn is_local(&self) -> bool {
        match self {
            Self::Tcp(address) | Self::Tls(address) => address.ip().to_canonical().is_loopback(),
            Self::Unix(_) => true,
        }
    }
}

impl TryFrom<String> for Listen {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let address = |text: &str| match text.strip_prefix("localhost:").unwrap_or(text).parse() {
            Ok(port) => Some(SocketAddr::from((Ipv4Addr::LOCALHOST, port))),
            Err(_) => text.parse().ok(),
        };
        let listen = match text.split_once(':') {
            Some(("unix", path)) if !path.is_empty() => Some(Self::Unix(path.into())),
            Some(("tls", rest)) => address(rest).map(Self::Tls),
            _ => address(&text).map(Self::Tcp),
        };
        listen.ok_or_else(|| {
            format!(
                "{text:?} is no address: write 127.0.0.1:8787, [::1]:8787, tls:0.0.0.0:8443 or unix:/path/to/socket"
            )
        })
    }
}

/// As a client would write it.
impl fmt::Display for Listen {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => write!(f, "http://{address}"),
            Self::Tls(address) => write!(f, "https://{address}"),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SocketMode(pub u32);

impl Default for SocketMode {
    fn default() -> Self {
        Self(0o600)
    }
}

/// Only as text: the number 660 would be decimal, and give other rights than it seems to.
impl<'de> Deserialize<'de> for SocketMode {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mode = String::deserialize(deserializer).ok().and_then(|text| u32::from_str_radix(&text, 8).ok());
        mode.filter(|mode| *mode <= 0o777)
            .map(Self)
            .ok_or_else(|| serde::de::Error::custom("it must be octal digits in quotes, such as \"0660\""))
    }
}
