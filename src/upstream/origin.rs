//! Parses and checks the origin of a server, which is its scheme, host and port.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use http::Uri;
use http::uri::{Authority, PathAndQuery, Scheme};
use serde::Deserialize;

/// Holds a scheme, a host and an optional port.
///
/// Parsing with [`FromStr`] or serde allows plain HTTP only to loopback, so that credentials never
/// leave this machine unencrypted.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Origin {
    scheme: Scheme,
    authority: Authority,
}

impl Origin {
    /// Parses an origin, and allows plain HTTP to any host. Any path in `text` is ignored. Use this
    /// function only for calls that carry no credential.
    ///
    /// No error repeats `text`, because a mistaken URL may hold a password.
    pub fn parse_allowing_plain_http(text: &str) -> Result<Self, String> {
        const WRONG_FORM: &str =
            "it must be an origin such as https://api.massive.app or http://127.0.0.1:PORT";
        let uri: Uri = text.trim().parse().map_err(|_| WRONG_FORM)?;
        let scheme = uri.scheme().ok_or(WRONG_FORM)?;
        let authority = uri.authority().ok_or(WRONG_FORM)?;
        if ![Scheme::HTTP, Scheme::HTTPS].contains(scheme) || authority.host().is_empty() {
            return Err(WRONG_FORM.into());
        }
        if authority.as_str().contains('@') {
            return Err("it must not hold a user name or password".into());
        }
        // `port_u16` gives `None` both for a missing port and for an invalid port. A port is there
        // if the authority holds more than the host.
        let has_port = authority.as_str() != authority.host();
        if has_port && authority.port_u16().is_none() {
            return Err("its port must be a number up to 65535".into());
        }
        let lower_case = authority.as_str().to_ascii_lowercase();
        Ok(Self {
            scheme: scheme.clone(),
            authority: lower_case.parse().map_err(|_| WRONG_FORM)?,
        })
    }

    pub fn is_tls(&self) -> bool {
        self.scheme == Scheme::HTTPS
    }

    pub fn is_loopback(&self) -> bool {
        match self.host().parse::<IpAddr>() {
            // `to_canonical` makes `::ffff:127.0.0.1` count as `127.0.0.1`.
            Ok(address) => address.to_canonical().is_loopback(),
            Err(_) => self.host() == "localhost",
        }
    }

    /// Returns the host, without the brackets around an IPv6 address.
    pub fn host(&self) -> &str {
        self.authority.host().trim_matches(['[', ']'])
    }

    /// Returns the port, which is the scheme's default if the origin names none.
    fn port(&self) -> u16 {
        let default_port = if self.is_tls() { 443 } else { 80 };
        self.authority.port_u16().unwrap_or(default_port)
    }

    pub(super) fn scheme(&self) -> &str {
        self.scheme.as_str()
    }

    /// Returns the absolute URL on this origin that has the path and query `target`. `None` stands
    /// for `/`.
    pub(super) fn uri(&self, target: Option<PathAndQuery>) -> Uri {
        let mut parts = http::uri::Parts::default();
        parts.scheme = Some(self.scheme.clone());
        parts.authority = Some(self.authority.clone());
        parts.path_and_query = Some(target.unwrap_or_else(|| PathAndQuery::from_static("/")));
        Uri::from_parts(parts).expect("all three parts are there")
    }

    /// Returns the path and query of `url`, or `None` if `url` is not on this origin.
    ///
    /// `url` must have a path, and be absolute or start with `//`. For example,
    /// `https://api.massive.app/v1/teams?page=2` gives `/v1/teams?page=2`.
    pub fn strip_from<'a>(&self, url: &'a str) -> Option<&'a str> {
        let (scheme_and_colon, rest) = url.split_once("//")?;
        let (authority, target) = rest.split_at(rest.find('/')?);
        // The authority is parsed with this origin's scheme, because `url` may have none. The
        // scheme of `url` is compared separately.
        let url_origin =
            Self::parse_allowing_plain_http(&format!("{}://{authority}", self.scheme)).ok()?;
        let has_same_scheme = scheme_and_colon.is_empty()
            || scheme_and_colon.eq_ignore_ascii_case(&format!("{}:", self.scheme));
        if has_same_scheme && url_origin.host() == self.host() && url_origin.port() == self.port() {
            Some(target)
        } else {
            None
        }
    }
}

impl FromStr for Origin {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let origin = Self::parse_allowing_plain_http(text)?;
        // The path is what follows the third slash in `scheme://host/path`.
        let path = text.trim().splitn(4, '/').nth(3).unwrap_or_default();
        // A version such as `/v1` is accepted, because people paste the base URL from their
        // client's settings. The version is then ignored, because each request's path starts with a
        // version.
        let is_path_allowed = matches!(path.trim_end_matches('/'), "" | "v1" | "v1.1");
        if !is_path_allowed || text.contains(['?', '#']) {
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
