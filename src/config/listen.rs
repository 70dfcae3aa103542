//! Parses the addresses that the proxy listens on.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use serde::{Deserialize, Deserializer};
use smart_default::SmartDefault;

use super::paths::expand_home_in_path;
use crate::platform;

/// Holds the address of one listener.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub enum Listen {
    Tcp(SocketAddr),
    Tls(SocketAddr),
    /// Listens on both `127.0.0.1` and `::1`, because clients differ in which address they try.
    Localhost {
        port: u16,
        is_tls: bool,
    },
    Unix(PathBuf),
}

impl Listen {
    /// Returns a TLS listener or a plain TCP listener for the address.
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

    /// Returns the address of a TCP or TLS listener. Returns `None` for a Unix socket, and for
    /// `Localhost`, which stands for two addresses until it is bound.
    pub fn socket_address(&self) -> Option<SocketAddr> {
        match self {
            Self::Tcp(address) | Self::Tls(address) => Some(*address),
            Self::Localhost { .. } | Self::Unix(_) => None,
        }
    }

    /// Returns the address at which a client on this machine reaches the listener.
    pub fn for_local_client(&self) -> Self {
        let mut local = self.clone();
        if let Self::Tcp(address) | Self::Tls(address) = &mut local
            && address.ip().is_unspecified()
        {
            // Even `[::]` becomes `127.0.0.1`, because a machine may have no `::1`. A listener on
            // `[::]` accepts IPv4 too.
            address.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        local
    }

    /// Returns whether only callers on this machine can reach the listener.
    pub fn is_local(&self) -> bool {
        match self {
            // `to_canonical` turns an IPv4-mapped address such as `::ffff:127.0.0.1` into IPv4.
            Self::Tcp(address) | Self::Tls(address) => address.ip().to_canonical().is_loopback(),
            Self::Localhost { .. } | Self::Unix(_) => true,
        }
    }

    /// Expands a leading `~` in the path of a Unix socket.
    pub(super) fn expand_home(&mut self) {
        if let Self::Unix(path) = self {
            *path = expand_home_in_path(path.clone());
        }
    }
}

impl TryFrom<String> for Listen {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        // The text before the first colon may be a host and not a scheme, as in `127.0.0.1:8787`.
        // The last arm below handles that case, and text with no colon.
        let (scheme, rest) = text.trim().split_once(':').unwrap_or_default();
        let host_and_port = rest
            .strip_prefix("//")
            .unwrap_or(rest)
            .trim_end_matches('/');
        let listen = match scheme.to_ascii_lowercase().as_str() {
            "unix" => {
                // On Windows, `require_unix` fails with an error that ends in this advice.
                platform::require_unix("Listen on an address such as 127.0.0.1:8787")
                    .map_err(|error| error.to_string())?;
                if rest.is_empty() {
                    None
                } else {
                    Some(Self::Unix(rest.into()))
                }
            }
            "tls" | "https" => parse_address(host_and_port, Protocol::Tls),
            "tcp" | "http" => parse_address(host_and_port, Protocol::PlainTcp),
            _ => parse_address(text.trim(), Protocol::PlainTcp),
        };
        listen.ok_or_else(|| {
            format!(
                "{text:?} is no address: write 127.0.0.1:8787, [::1]:8787, tls:0.0.0.0:8443 or \
                 unix:/path/to/socket"
            )
        })
    }
}

#[derive(PartialEq)]
enum Protocol {
    PlainTcp,
    Tls,
}

/// Parses `HOST:PORT`, or a port alone, which stands for `localhost:PORT`.
fn parse_address(text: &str, protocol: Protocol) -> Option<Listen> {
    let is_tls = protocol == Protocol::Tls;
    let (host, port) = text.rsplit_once(':').unwrap_or(("localhost", text));
    if host.eq_ignore_ascii_case("localhost") {
        let port = port.parse().ok()?;
        return Some(Listen::Localhost { port, is_tls });
    }
    let address = match host {
        // An empty host, as in Go and Docker, or `*` means every IPv4 address.
        "" | "*" => SocketAddr::from((Ipv4Addr::UNSPECIFIED, port.parse().ok()?)),
        _ => text.parse().ok()?,
    };
    Some(Listen::ip(address, is_tls))
}

/// Writes the address as a client would use it, such as `http://127.0.0.1:8787`.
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

/// Holds the permission bits of a Unix socket's file.
#[derive(Clone, Copy, Debug, PartialEq, SmartDefault)]
pub struct SocketMode(#[default(0o600)] pub u32);

/// Accepts only text such as `"0660"`, and reads it as octal. TOML would read the bare number 660
/// as decimal, which stands for other permissions than `chmod 660` gives.
impl<'de> Deserialize<'de> for SocketMode {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // On Windows, `require_unix` fails with an error that ends in this advice.
        platform::require_unix("Remove the setting").map_err(serde::de::Error::custom)?;
        if let Ok(text) = String::deserialize(deserializer)
            && let Ok(mode) = u32::from_str_radix(&text, 8)
            && mode <= 0o777
        {
            return Ok(Self(mode));
        }
        Err(serde::de::Error::custom(
            "it must be octal digits in quotes, such as \"0660\"",
        ))
    }
}
