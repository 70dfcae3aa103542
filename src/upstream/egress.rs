//! Chooses the egress proxy, which is an HTTP proxy that outgoing connections tunnel through.
//!
//! The choice comes from the same environment variables that curl reads. Unlike curl, the proxy
//! never sends plain HTTP through an egress proxy.

use std::ffi::OsString;
use std::net::IpAddr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::uri::Authority;
use http::{HeaderValue, Uri};
use hyper_util::client::legacy::connect::proxy::Tunnel;
use ipnet::IpNet;
use percent_encoding::percent_decode_str;

use super::origin::Origin;

/// Lists the variables that can name the egress proxy. The first variable that is not empty counts.
const PROXY_VARIABLES: [&str; 4] = ["https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"];
/// Lists the variables that can name the hosts to reach directly. The first variable that is not
/// empty counts.
const NO_PROXY_VARIABLES: [&str; 2] = ["no_proxy", "NO_PROXY"];

/// Holds the address of an egress proxy and the credentials for it.
pub struct EgressProxy {
    /// Names the environment variable that the egress proxy was read from.
    pub variable: &'static str,
    /// Holds the egress proxy's URL without the user name and password.
    pub uri: Uri,
    /// Holds the value for the `Proxy-Authorization` header, if the URL had a user name.
    pub authorization: Option<HeaderValue>,
}

/// Says why a variable cannot be used. The error names only the variable, because the value may
/// hold a password.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum EgressError {
    /// The named variable has a scheme other than `http`.
    #[error("{0} must name an http:// proxy. Change it")]
    Scheme(&'static str),
    /// The named variable has an invalid host or port.
    #[error("{0} must have the form http://user:password@host:port. Correct it")]
    Form(&'static str),
}

/// Decides which hosts are reached through an egress proxy.
pub struct Egress {
    pub proxy: Option<EgressProxy>,
    /// Holds the value of `NO_PROXY` in lower case.
    no_proxy: String,
}

impl Egress {
    /// Reads the egress settings from the environment, which `read_variable` gives access to.
    ///
    /// An invalid egress proxy is an error only if `upstream` would be reached through it.
    /// Otherwise the invalid proxy is ignored.
    pub fn read(
        read_variable: impl Fn(&str) -> Option<OsString>,
        upstream: &Origin,
    ) -> Result<Self, EgressError> {
        let no_proxy = match first_set_variable(&NO_PROXY_VARIABLES, &read_variable) {
            Some((_, hosts)) => hosts.to_lowercase(),
            None => String::new(),
        };
        let mut egress = Self {
            proxy: None,
            no_proxy,
        };
        let Some((name, value)) = first_set_variable(&PROXY_VARIABLES, &read_variable) else {
            return Ok(egress);
        };
        match EgressProxy::parse(name, &value) {
            Ok(proxy) => egress.proxy = Some(proxy),
            // If the upstream is plain HTTP, calls to it never use an egress proxy, so the error
            // does not matter.
            Err(_) if !upstream.is_tls() => {}
            // If `no_proxy` covers the upstream, the invalid egress proxy only gets a warning.
            Err(error) if egress.is_in_no_proxy(upstream.host()) => {
                tracing::warn!("ignoring the egress proxy: {error}");
            }
            Err(error) => return Err(error),
        }
        Ok(egress)
    }

    /// Returns the egress proxy for a destination, or `None` if the destination is reached
    /// directly. Plain HTTP is always sent directly, to keep its unencrypted bytes from the egress
    /// proxy.
    pub fn proxy_for(&self, scheme: Option<&str>, host: Option<&str>) -> Option<&EgressProxy> {
        let proxy = self.proxy.as_ref()?;
        if scheme != Some("https") || self.is_in_no_proxy(host.unwrap_or_default()) {
            return None;
        }
        Some(proxy)
    }

    /// Returns whether an entry of `NO_PROXY` covers `host`.
    fn is_in_no_proxy(&self, host: &str) -> bool {
        let host = normalize_host(host);
        self.no_proxy
            .split([',', ' ', '\t'])
            .filter(|entry| !entry.is_empty())
            .any(|entry| entry_covers(&normalize_host(entry), &host))
    }
}

/// Returns the name and the trimmed value of the first of `names` that is set and not empty.
fn first_set_variable(
    names: &[&'static str],
    read_variable: impl Fn(&str) -> Option<OsString>,
) -> Option<(&'static str, String)> {
    for &name in names {
        let value = read_variable(name).unwrap_or_default();
        let value = value.to_string_lossy().trim().to_owned();
        if !value.is_empty() {
            return Some((name, value));
        }
    }
    None
}

/// Returns `host` in lower case, without brackets or dots at either end.
fn normalize_host(host: &str) -> String {
    host.trim_matches(['[', ']', '.']).to_lowercase()
}

/// Returns whether one entry of `NO_PROXY` covers `host`. Both must be normalized.
///
/// An entry is `*`, an IP address, a network, or a domain, which also covers its subdomains.
fn entry_covers(entry: &str, host: &str) -> bool {
    if entry == "*" {
        return true;
    }
    if let Ok(address) = host.parse::<IpAddr>() {
        let is_same_address = entry.parse::<IpAddr>() == Ok(address);
        let network = entry.parse::<IpNet>();
        return is_same_address || network.is_ok_and(|network| network.contains(&address));
    }
    // The entry `example.com` covers `example.com` and `api.example.com`, but not `myexample.com`.
    host.strip_suffix(entry)
        .is_some_and(|subdomain| subdomain.is_empty() || subdomain.ends_with('.'))
}

impl EgressProxy {
    /// Wraps the connector `tcp`, so that its connections tunnel through this proxy.
    pub fn tunnel<C>(&self, tcp: C) -> Tunnel<C> {
        let tunnel = Tunnel::new(self.uri.clone(), tcp);
        match &self.authorization {
            Some(authorization) => tunnel.with_auth(authorization.clone()),
            None => tunnel,
        }
    }

    /// Parses the value of `variable`, which has the form `[http://][user[:password]@]host[:port]`.
    fn parse(variable: &'static str, value: &str) -> Result<Self, EgressError> {
        let (scheme, rest) = value.split_once("://").unwrap_or(("http", value));
        if !scheme.eq_ignore_ascii_case("http") {
            return Err(EgressError::Scheme(variable));
        }
        // The text is split by hand at its last `@`. A URL parser would misread the text, because
        // people leave backslashes and `@` signs in their user names and passwords unescaped.
        let (user_info, address) = match rest.rsplit_once('@') {
            Some((user_info, address)) => (Some(user_info), address),
            None => (None, rest),
        };
        Ok(Self {
            variable,
            uri: proxy_uri(address).ok_or(EgressError::Form(variable))?,
            authorization: user_info.map(basic_authorization),
        })
    }
}

/// Turns `host[:port]` into an `http://` URL, and ignores any path after the host and port. Returns
/// `None` if the host or the port is invalid.
fn proxy_uri(address: &str) -> Option<Uri> {
    let without_path = address.split('/').next()?;
    let authority: Authority = without_path.parse().ok()?;
    // `port_u16` gives `None` both for a missing port and for an invalid port. A port is there if
    // the authority holds more than the host.
    let has_port = authority.as_str() != authority.host();
    if authority.host().is_empty() || (has_port && authority.port_u16().is_none()) {
        return None;
    }
    format!("http://{authority}").parse().ok()
}

/// Turns a percent-encoded `user[:password]` into a header value for Basic authentication.
fn basic_authorization(user_info: &str) -> HeaderValue {
    let mut credentials: Vec<u8> = percent_decode_str(user_info).collect();
    // Basic authentication needs the colon even if there is no password.
    if !user_info.contains(':') {
        credentials.push(b':');
    }
    let text = format!("Basic {}", STANDARD.encode(credentials));
    let mut value = HeaderValue::try_from(text).expect("it is ASCII");
    value.set_sensitive(true);
    value
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the URL of the proxy for `https://api.masv.test`, followed by its user and password.
    fn chosen(variables: &[(&str, &str)]) -> Result<Option<String>, EgressError> {
        let read_variable = |wanted: &str| {
            let (_, value) = variables.iter().find(|(name, _)| *name == wanted)?;
            Some(value.into())
        };
        let egress = Egress::read(read_variable, &"https://api.masv.test".parse().unwrap())?;
        let Some(proxy) = egress.proxy_for(Some("https"), Some("api.masv.test")) else {
            return Ok(None);
        };
        let encoded = match &proxy.authorization {
            Some(value) => &value.as_bytes()["Basic ".len()..],
            None => b"",
        };
        let credentials = String::from_utf8(STANDARD.decode(encoded).unwrap()).unwrap();
        Ok(Some(format!("{} {credentials}", proxy.uri)))
    }

    #[test]
    fn values_are_read_as_curl_reads_them() {
        for (value, expected) in [
            (
                r"http://CORP\ops:pw@host:3128",
                r"http://host:3128/ CORP\ops:pw",
            ),
            (
                "HTTP://me%40corp:p@ss@host:3128/",
                "http://host:3128/ me@corp:p@ss",
            ),
            ("me@[::1]:3128", "http://[::1]:3128/ me:"),
            (" host:3128\n", "http://host:3128/ "),
        ] {
            assert_eq!(chosen(&[("HTTPS_PROXY", value)]), Ok(Some(expected.into())));
        }
    }

    #[test]
    fn lower_case_wins_and_an_empty_variable_is_unset() {
        for variables in [
            [("https_proxy", "right:1"), ("HTTPS_PROXY", "wrong:1")],
            [("https_proxy", "right:1"), ("HTTPS_PROXY", "")],
            [("https_proxy", ""), ("HTTPS_PROXY", "right:1")],
            [("HTTPS_PROXY", ""), ("ALL_PROXY", "right:1")],
            [
                ("HTTPS_PROXY", "right:1"),
                ("all_proxy", "socks5://wrong:1"),
            ],
        ] {
            assert_eq!(
                chosen(&variables),
                Ok(Some("http://right:1/ ".into())),
                "{variables:?}"
            );
        }
    }

    #[test]
    fn no_proxy_takes_names_domains_and_networks() {
        for (list, host, is_exempt) in [
            ("a, .MASV.test", "api.masv.test", true),
            ("a masv.test.", "masv.test", true),
            ("asv.test", "api.masv.test", false),
            ("*", "api.masv.test", true),
            ("10.0.0.0/8", "10.1.2.3", true),
            ("2.3", "10.1.2.3", false),
            ("::1", "[::1]", true),
        ] {
            let egress = Egress {
                proxy: None,
                no_proxy: list.to_lowercase(),
            };
            assert_eq!(egress.is_in_no_proxy(host), is_exempt, "{list}");
        }
    }

    #[test]
    fn an_unusable_proxy_is_named_without_its_password() {
        for value in [
            "socks5://me:hunter2@host:1",
            "http://me:hunter2@host:port",
            "http://me:hunter2@",
        ] {
            let error = chosen(&[("all_proxy", value)]).unwrap_err().to_string();
            assert!(
                error.starts_with("all_proxy must") && !error.contains("hunter2"),
                "{error}"
            );
            assert_eq!(
                chosen(&[("all_proxy", value), ("NO_PROXY", "masv.test")]),
                Ok(None)
            );
        }
    }
}
