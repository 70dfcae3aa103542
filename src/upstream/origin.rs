//! A scheme, host and port, checked so that credentials never travel in the clear off this machine.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use http::Uri;
use http::uri::{Authority, PathAndQuery, Scheme};
use serde::Deserialize;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Origin {
    scheme: Scheme,
    authority: Authority,
}

impl Origin {
    /// Takes plain HTTP to any host, so it is only for calls that carry no credential.
    pub fn unguarded(text: &str) -> Result<Self, String> {
        // The text is never repeated: a mistaken URL may hold a password.
        const FORM: &str =
            "it must be an origin such as https://api.massive.app or http://127.0.0.1:PORT";
        let uri: Uri = text.trim().parse().map_err(|_| FORM)?;
        let scheme = uri
            .scheme()
            .filter(|scheme| [Scheme::HTTP, Scheme::HTTPS].contains(scheme))
            .ok_or(FORM)?;
        let authority = uri
            .authority()
            .filter(|authority| !authority.host().is_empty())
            .ok_or(FORM)?;
        if authority.as_str().contains('@') {
            return Err("it must not hold a user name or password".into());
        }
        if authority.port_u16().is_none() && authority.as_str() != authority.host() {
            return Err("its port must be a number up to 65535".into());
        }
        let authority: Authority = authority
            .as_str()
            .to_ascii_lowercase()
            .parse()
            .map_err(|_| FORM)?;
        Ok(Self {
            scheme: scheme.clone(),
            authority,
        })
    }

    pub fn is_tls(&self) -> bool {
        self.scheme == Scheme::HTTPS
    }

    pub fn is_loopback(&self) -> bool {
        self.host() == "localhost"
            || self
                .host()
                .parse::<IpAddr>()
                .is_ok_and(|ip| ip.to_canonical().is_loopback())
    }

    /// Without the brackets of an IPv6 literal.
    pub fn host(&self) -> &str {
        self.authority.host().trim_matches(['[', ']'])
    }

    pub(super) fn scheme(&self) -> &str {
        self.scheme.as_str()
    }

    pub(super) fn uri(&self, target: Option<PathAndQuery>) -> Uri {
        let mut parts = http::uri::Parts::default();
        parts.scheme = Some(self.scheme.clone());
        parts.authority = Some(self.authority.clone());
        parts.path_and_query = Some(target.unwrap_or_else(|| PathAndQuery::from_static("/")));
        Uri::from_parts(parts).expect("all three parts are there")
    }

    /// The path and query of an absolute URL, if it is on this origin.
    pub fn strip_from<'a>(&self, url: &'a str) -> Option<&'a str> {
        let (scheme, rest) = url.split_once("//")?;
        let (authority, target) = rest.split_at(rest.find('/')?);
        let other = Self::unguarded(&format!("{}://{authority}", self.scheme)).ok()?;
        let port = |origin: &Self| {
            origin
                .authority
                .port_u16()
                .unwrap_or(if self.is_tls() { 443 } else { 80 })
        };
        let has_our_scheme =
            scheme.is_empty() || scheme.eq_ignore_ascii_case(&format!("{}:", self.scheme));
        (has_our_scheme && other.host() == self.host() && port(&other) == port(self))
            .then_some(target)
    }
}

impl FromStr for Origin {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let origin = Self::unguarded(text)?;
        // People paste the base URL of their client. Clients send the version themselves.
        let path = text.trim().splitn(4, '/').nth(3).unwrap_or_default();
        if !matches!(path.trim_end_matches('/'), "" | "v1" | "v1.1") || text.contains(['?', '#']) {
            return Err(format!(
                "it must be an origin with no path or query: use {origin}"
            ));
        }
        if !origin.is_tls() && !origin.is_loopback() {
            return Err("credentials go over plain http to loopback only: use https".into());
        }
        Ok(origin)
    }
}

impl TryFrom<String> for Origin {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.scheme, self.authority)
    }
}
