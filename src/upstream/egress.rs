//! The egress proxy, read from the same variables as curl reads, and in the same way.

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

/// The first that is set and not empty counts.
const PROXY_VARIABLES: [&str; 4] = ["https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"];
const NO_PROXY_VARIABLES: [&str; 2] = ["no_proxy", "NO_PROXY"];

pub struct EgressProxy {
    pub variable: &'static str,
    /// Without user name and password.
    pub uri: Uri,
    pub authorization: Option<HeaderValue>,
}

/// It names the variable. Its value may hold a password.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum EgressError {
    #[error("{0} must name an http:// proxy. Change it")]
    Scheme(&'static str),
    #[error("{0} must have the form http://user:password@host:port. Correct it")]
    Form(&'static str),
}

pub struct Egress {
    pub proxy: Option<EgressProxy>,
    no_proxy: String,
}

impl Egress {
    /// A proxy that cannot be used is an error only if `upstream` would be reached through it.
    pub fn read(
        variable: impl Fn(&str) -> Option<OsString>,
        upstream: &Origin,
    ) -> Result<Self, EgressError> {
        let first_set = |names: &[&'static str]| {
            let values = names.iter().filter_map(|&name| {
                Some((name, variable(name)?.to_string_lossy().trim().to_owned()))
            });
            values.into_iter().find(|(_, value)| !value.is_empty())
        };
        let no_proxy = first_set(&NO_PROXY_VARIABLES)
            .map(|(_, list)| list.to_lowercase())
            .unwrap_or_default();
        let mut egress = Self {
            proxy: None,
            no_proxy,
        };
        match first_set(&PROXY_VARIABLES)
            .map(|(name, value)| EgressProxy::parse(name, &value))
            .transpose()
        {
            Ok(proxy) => egress.proxy = proxy,
            Err(_) if !upstream.is_tls() => {}
            Err(fault) if egress.is_exempt(upstream.host()) => {
                tracing::warn!("ignoring the egress proxy: {fault}")
            }
            Err(fault) => return Err(fault),
        }
        Ok(egress)
    }

    /// Plain HTTP never goes through the proxy, which could read it.
    pub fn proxy_for(&self, scheme: Option<&str>, host: Option<&str>) -> Option<&EgressProxy> {
        self.proxy
            .as_ref()
            .filter(|_| scheme == Some("https") && !self.is_exempt(host.unwrap_or_default()))
    }

    fn is_exempt(&self, host: &str) -> bool {
        let bare = |name: &str| name.trim_matches(['[', ']', '.']).to_lowercase();
        let host = bare(host);
        self.no_proxy
            .split([',', ' ', '\t'])
            .filter(|entry| !entry.is_empty())
            .any(|entry| {
                let entry = bare(entry);
                match host.parse::<IpAddr>() {
                    _ if entry == "*" => true,
                    Ok(address) => {
                        entry.parse() == Ok(address)
                            || entry.parse().is_ok_and(|net: IpNet| net.contains(&address))
                    }
                    Err(_) => host
                        .strip_suffix(&entry)
                        .is_some_and(|rest| rest.is_empty() || rest.ends_with('.')),
                }
            })
    }
}

impl EgressProxy {
    pub fn tunnel<C>(&self, tcp: C) -> Tunnel<C> {
        self.authorization
            .iter()
            .cloned()
            .fold(Tunnel::new(self.uri.clone(), tcp), Tunnel::with_auth)
    }

    fn parse(variable: &'static str, value: &str) -> Result<Self, EgressError> {
        let (scheme, rest) = value.split_once("://").unwrap_or(("http", value));
        if !scheme.eq_ignore_ascii_case("http") {
            return Err(EgressError::Scheme(variable));
        }
        // People write user names and passwords as they are, with backslashes and @ signs.
        let (user, address) = rest
            .rsplit_once('@')
            .map_or((None, rest), |(user, address)| (Some(user), address));
        let authority = address
            .split('/')
            .next()
            .and_then(|address| address.parse::<Authority>().ok());
        let has_valid_port = |authority: &Authority| {
            authority.port_u16().is_some() || authority.as_str() == authority.host()
        };
        let uri = authority
            .filter(|authority| !authority.host().is_empty() && has_valid_port(authority))
            .and_then(|authority| format!("http://{authority}").parse().ok())
            .ok_or(EgressError::Form(variable))?;
        let authorization = user.map(|user| {
            let mut credentials: Vec<u8> = percent_decode_str(user).collect();
            credentials.extend((!user.contains(':')).then_some(b':'));
            let mut value =
                HeaderValue::try_from(format!("Basic {}", STANDARD.encode(credentials)))
                    .expect("it is ASCII");
            value.set_sensitive(true);
            value
        });
        Ok(Self {
            variable,
            uri,
            authorization,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The proxy for `https://api.masv.test`, with the user and password that it gets.
    fn chosen(variables: &[(&str, &str)]) -> Result<Option<String>, EgressError> {
        let variable = |name: &str| {
            variables
                .iter()
                .find(|(own, _)| *own == name)
                .map(|(_, value)| value.into())
        };
        let egress = Egress::read(variable, &"https://api.masv.test".parse().unwrap())?;
        Ok(egress
            .proxy_for(Some("https"), Some("api.masv.test"))
            .map(|proxy| {
                let encoded = proxy
                    .authorization
                    .as_ref()
                    .map_or(&b""[..], |value| &value.as_bytes()["Basic ".len()..]);
                format!(
                    "{} {}",
                    proxy.uri,
                    String::from_utf8(STANDARD.decode(encoded).unwrap()).unwrap()
                )
            }))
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
            assert_eq!(
                Egress {
                    proxy: None,
                    no_proxy: list.to_lowercase()
                }
                .is_exempt(host),
                is_exempt,
                "{list}"
            );
        }
    }

    #[test]
    fn an_unusable_proxy_is_named_without_its_password() {
        for value in [
            "socks5://me:hunter2@host:1",
            "http://me:hunter2@host:port",
            "http://me:hunter2@",
        ] {
            let fault = chosen(&[("all_proxy", value)]).unwrap_err().to_string();
            assert!(
                fault.starts_with("all_proxy must") && !fault.contains("hunter2"),
                "{fault}"
            );
            assert_eq!(
                chosen(&[("all_proxy", value), ("NO_PROXY", "masv.test")]),
                Ok(None)
            );
        }
    }
}
