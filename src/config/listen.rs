//! Addresses to listen on.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use serde::{Deserialize, Deserializer};
use smart_default::SmartDefault;

use super::paths::expand_home;
use crate::platform;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "ListenText")]
pub enum Listen {
    Tcp(SocketAddr),
    Tls(SocketAddr),
    /// Both 127.0.0.1 and ::1, since clients differ in which they try.
    Localhost {
        port: u16,
        is_tls: bool,
    },
    Unix(PathBuf),
}

impl Listen {
    pub fn ip(address: SocketAddr, is_tls: bool) -> Self {
        if is_tls {
            Self::Tls(address)
        } else {
            Self::Tcp(address)
        }
    }

    pub fn is_tls(&self) -> bool {
        matches!(self, Self::Tls(_) | Self::Localhost { is_tls: true, .. })
    }

    /// For a TCP listener that has been bound.
    pub fn socket_address(&self) -> Option<SocketAddr> {
        match self {
            Self::Tcp(address) | Self::Tls(address) => Some(*address),
            Self::Localhost { .. } | Self::Unix(_) => None,
        }
    }

    /// Where a client on this machine reaches the listener.
    pub fn for_local_client(&self) -> Self {
        let mut local = self.clone();
        if let Self::Tcp(address) | Self::Tls(address) = &mut local
            && address.ip().is_unspecified()
        {
            // `[::]` takes IPv4 too, and a machine may have no `::1`.
            address.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        local
    }

    pub fn is_local(&self) -> bool {
        match self {
            Self::Tcp(address) | Self::Tls(address) => address.ip().to_canonical().is_loopback(),
            Self::Localhost { .. } | Self::Unix(_) => true,
        }
    }
}

/// The deserializer knows it by its name, and writes out a port that is given as a number.
#[derive(Deserialize)]
struct ListenText(String);

impl TryFrom<ListenText> for Listen {
    type Error = String;

    fn try_from(ListenText(text): ListenText) -> Result<Self, String> {
        let address = |text: &str, is_tls| match text.rsplit_once(':') {
            // As in Go and Docker, an empty host means every address.
            Some(("" | "*", port)) => Some(Self::ip(
                (Ipv4Addr::UNSPECIFIED, port.parse().ok()?).into(),
                is_tls,
            )),
            Some((host, port)) if host.eq_ignore_ascii_case("localhost") => Some(Self::Localhost {
                port: port.parse().ok()?,
                is_tls,
            }),
            Some(_) => Some(Self::ip(text.parse().ok()?, is_tls)),
            None => Some(Self::Localhost {
                port: text.parse().ok()?,
                is_tls,
            }),
        };
        let (scheme, rest) = text.trim().split_once(':').unwrap_or_default();
        let after_scheme = rest.strip_prefix("//").unwrap_or(rest);
        let listen = match scheme.to_ascii_lowercase().as_str() {
            "unix" => {
                platform::require_unix("Listen on an address such as 127.0.0.1:8787")
                    .map_err(|error| error.to_string())?;
                (!rest.is_empty()).then(|| Self::Unix(expand_home(rest)))
            }
            "tls" | "https" => address(after_scheme.trim_end_matches('/'), true),
            "tcp" | "http" => address(after_scheme.trim_end_matches('/'), false),
            _ => address(text.trim(), false),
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
            Self::Localhost { port, is_tls } => {
                Self::ip((Ipv4Addr::LOCALHOST, *port).into(), *is_tls).fmt(f)
            }
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, SmartDefault)]
pub struct SocketMode(#[default(0o600)] pub u32);

/// Only as text: the number 660 would be decimal, and give other rights than it seems to.
impl<'de> Deserialize<'de> for SocketMode {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        platform::require_unix("Remove the setting").map_err(serde::de::Error::custom)?;
        let mode = String::deserialize(deserializer)
            .ok()
            .and_then(|text| u32::from_str_radix(&text, 8).ok());
        mode.filter(|mode| *mode <= 0o777).map(Self).ok_or_else(|| {
            serde::de::Error::custom("it must be octal digits in quotes, such as \"0660\"")
        })
    }
}
