//! The `[intercept]` section.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use serde::Deserialize;
use smart_default::SmartDefault;

use super::types::path;
use crate::upstream::{Endpoint, Host};

#[derive(Clone, Debug, PartialEq, Deserialize, SmartDefault)]
#[serde(default, deny_unknown_fields)]
pub struct InterceptSettings {
    pub enabled: bool,
    #[default(vec![InterceptedName("api.massive.app".into())])]
    hosts: Vec<InterceptedName>,
    pub tunnel: Vec<TunnelRule>,
    #[serde(deserialize_with = "path")]
    pub export_dir: Option<PathBuf>,
    nameservers: Vec<Nameserver>,
    #[default(1)]
    pub ca_generation: u32,
}

impl InterceptSettings {
    /// Sorted, so that replicas that list them in another order still share a CA.
    pub fn hosts(&self) -> Vec<String> {
        let unique: std::collections::BTreeSet<_> =
            self.hosts.iter().map(|name| name.0.clone()).collect();
        unique.into_iter().collect()
    }

    pub fn nameservers(&self) -> Vec<SocketAddr> {
        self.nameservers.iter().map(|server| server.0).collect()
    }

    pub(super) fn is_set_up_but_off(&self) -> bool {
        !self.enabled && *self != Self::default()
    }

    /// A reload applies `tunnel` alone.
    pub(super) fn needs_restart(&self, running: &Self) -> bool {
        *running
            != Self {
                tunnel: running.tunnel.clone(),
                ..self.clone()
            }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
struct InterceptedName(String);

impl TryFrom<String> for InterceptedName {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match text.trim().parse() {
            Ok(Host::Name(name)) if name.contains('.') => Ok(Self(name)),
            _ => Err(
                "it must be one full DNS name such as \"api.massive.app\", with no scheme, port or wildcard",
            ),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
struct Nameserver(SocketAddr);

impl TryFrom<String> for Nameserver {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let with_usual_port = |_| {
            text.trim()
                .trim_matches(['[', ']'])
                .parse()
                .map(|ip: IpAddr| (ip, 53).into())
        };
        let address = text.trim().parse().or_else(with_usual_port).ok();
        let address = address.filter(|address: &SocketAddr| address.port() > 0);
        address
            .map(Self)
            .ok_or("it must be an IP address such as \"10.0.0.2\" or \"10.0.0.2:53\"")
    }
}

/// An entry of `intercept.tunnel`.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct TunnelRule {
    endpoint: Endpoint,
    /// It then stands for the names below its host, at any depth.
    pub is_wildcard: bool,
}

impl TunnelRule {
    pub fn matches(&self, target: &Endpoint) -> bool {
        if !self.is_wildcard {
            return self.endpoint == *target;
        }
        let start = || target.host.name()?.strip_suffix(self.endpoint.host.name()?);
        target.port == self.endpoint.port && start().is_some_and(|start| start.ends_with('.'))
    }
}

impl TryFrom<String> for TunnelRule {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let domain = text.trim().strip_prefix("*.");
        let fault = match Endpoint::parse(domain.unwrap_or(text.trim()), Some(443)) {
            Ok(Endpoint {
                host: Host::Address(_),
                ..
            }) if domain.is_some() => "an address takes no wildcard",
            Ok(endpoint) => {
                return Ok(Self {
                    endpoint,
                    is_wildcard: domain.is_some(),
                });
            }
            Err(_) if text.contains('*') && domain.is_none() => {
                "a wildcard needs a domain after it"
            }
            Err(fault) => fault,
        };
        Err(format!(
            "{fault}. Write \"files.example.com:443\" or \"*.example.com:443\", with no scheme or path"
        ))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn matches(rule: &str, target: &str) -> bool {
        TunnelRule::try_from(rule.to_owned())
            .unwrap()
            .matches(&Endpoint::parse(target, None).unwrap())
    }

    #[test]
    fn no_rule_opens_the_proxy_to_everything() {
        for rule in [
            "*",
            "*:443",
            "*.",
            "*.*",
            "*.test:*",
            "a.*.test",
            "*a.test",
            "*.192.0.2.1",
            "",
            "0.0.0.0/0",
        ] {
            assert!(TunnelRule::try_from(rule.to_owned()).is_err(), "{rule}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_rule_covers_its_own_port_and_whole_labels(
            domain in r"[a-c]{1,3}\.test", label in "[a-c]{1,3}", port in 444..u16::MAX,
        ) {
            let exact = format!("{}:{port}", domain.to_uppercase());
            let wildcard = format!(" *.{domain}.:{port}");
            for (target, by_exact, by_wildcard) in [
                (format!("{domain}:{port}"), true, false),
                (format!("{label}.{domain}:{port}"), false, true),
                (format!("{label}.{label}.{domain}.:{port}"), false, true),
                (format!("{label}{domain}:{port}"), false, false),
                (format!("{label}.{domain}.{label}:{port}"), false, false),
                (format!("{label}.{domain}:443"), false, false),
                (format!("{domain}:443"), false, false),
            ] {
                prop_assert_eq!((matches(&exact, &target), matches(&wildcard, &target)), (by_exact, by_wildcard));
            }
            prop_assert!(matches(&domain, &format!("{domain}:443")), "the port is 443 unless it is given");
        }

        #[test]
        fn an_intercepted_name_fits_in_a_certificate(text in r"\PC{0,9}|[a-cA-C0-9*:/._-]{1,9}|[a-c]{1,3}\.[a-c0-9]{1,3}\.?") {
            if let Ok(InterceptedName(name)) = text.try_into() {
                prop_assert!(rcgen::string::Ia5String::try_from(name.as_str()).is_ok());
                prop_assert!(name.parse::<IpAddr>().is_err() && !name.contains(['*', ':', '/']) && !name.ends_with('.'));
            }
        }

        #[test]
        fn a_nameserver_is_an_address_with_or_without_a_port(ip: IpAddr, port in 1..=u16::MAX, name in "[g-z.]{0,9}") {
            let address = SocketAddr::new(ip, port);
            prop_assert_eq!(address.to_string().try_into(), Ok(Nameserver(address)));
            prop_assert_eq!(ip.to_string().try_into(), Ok(Nameserver((ip, 53).into())));
            prop_assert!(Nameserver::try_from(name).is_err());
        }
    }
}
