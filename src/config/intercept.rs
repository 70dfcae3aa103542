//! Declares the `[intercept]` section, which lets the proxy pose as MASV to apps that call MASV's
//! own host name. To pose as MASV, the proxy uses a certificate authority (CA) that the apps must
//! trust.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use serde::Deserialize;
use smart_default::SmartDefault;

use crate::upstream::{Endpoint, Host};

const DNS_PORT: u16 = 53;
const HTTPS_PORT: u16 = 443;

/// Holds the `[intercept]` section.
#[derive(Clone, Debug, PartialEq, Deserialize, SmartDefault)]
#[serde(default, deny_unknown_fields)]
pub struct InterceptSettings {
    pub enabled: bool,
    /// Lists the host names that the proxy poses as.
    #[default(vec![InterceptedName("api.massive.app".into())])]
    hosts: Vec<InterceptedName>,
    /// Lists the other hosts that an app may reach through the proxy with `CONNECT`.
    pub tunnel: Vec<TunnelRule>,
    /// Names the directory to which the proxy writes the files that make an app trust its CA.
    pub export_dir: Option<PathBuf>,
    /// Lists the DNS servers at which the proxy looks up MASV's real address. If the list is empty,
    /// the proxy asks the system's DNS servers.
    nameservers: Vec<Nameserver>,
    /// Holds the version number of the CA that signs the certificates for `hosts`. An operator
    /// raises the number to get a new CA.
    #[default(1)]
    pub ca_generation: u32,
}

impl InterceptSettings {
    /// Returns the intercepted host names, sorted and without duplicates. The names identify the CA
    /// in the store, so sorting lets replicas share a CA even if they list the names in different
    /// orders.
    pub fn hosts(&self) -> Vec<String> {
        let unique: BTreeSet<_> = self.hosts.iter().map(|name| name.0.clone()).collect();
        unique.into_iter().collect()
    }

    pub fn nameservers(&self) -> Vec<SocketAddr> {
        self.nameservers.iter().map(|server| server.0).collect()
    }

    /// Returns whether interception is off although another setting of the section differs from its
    /// default.
    pub(super) fn is_set_up_but_off(&self) -> bool {
        !self.enabled && *self != Self::default()
    }

    /// Returns whether any setting but `tunnel` differs from the section of the `running` proxy. A
    /// reload can change `tunnel`, but nothing else in this section.
    pub(super) fn needs_restart(&self, running: &Self) -> bool {
        let with_running_tunnel = Self {
            tunnel: running.tunnel.clone(),
            ..self.clone()
        };
        with_running_tunnel != *running
    }
}

/// Holds one entry of `intercept.hosts`, which is a full DNS name.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
struct InterceptedName(String);

impl TryFrom<String> for InterceptedName {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match text.trim().parse() {
            Ok(Host::Name(name)) if name.contains('.') => Ok(Self(name)),
            _ => Err(
                "it must be one full DNS name such as \"api.massive.app\", with no scheme, port or \
                 wildcard",
            ),
        }
    }
}

/// Holds one entry of `intercept.nameservers`.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
struct Nameserver(SocketAddr);

impl TryFrom<String> for Nameserver {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let text = text.trim();
        if let Ok(address) = text.parse::<SocketAddr>()
            && address.port() > 0
        {
            return Ok(Self(address));
        }
        // The text has no usable port, so it must be a bare IP address. IPv6 may be in brackets.
        match text.trim_matches(['[', ']']).parse::<IpAddr>() {
            Ok(ip) => Ok(Self(SocketAddr::new(ip, DNS_PORT))),
            Err(_) => Err("it must be an IP address such as \"10.0.0.2\" or \"10.0.0.2:53\""),
        }
    }
}

/// Holds one entry of `intercept.tunnel`, which names a host and a port that a `CONNECT` may be
/// tunnelled to.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct TunnelRule {
    /// Holds the host and the port of the rule, without any leading `*.`.
    endpoint: Endpoint,
    /// Is true for a rule such as `*.example.com`, which matches the names below its host at any
    /// depth, but not the host itself.
    pub is_wildcard: bool,
}

impl TunnelRule {
    pub fn matches(&self, target: &Endpoint) -> bool {
        if !self.is_wildcard {
            return self.endpoint == *target;
        }
        if let Some(name) = target.host.name()
            && let Some(domain) = self.endpoint.host.name()
            && let Some(before_domain) = name.strip_suffix(domain)
        {
            // Without the dot, `*.example.com` would match `badexample.com`.
            return before_domain.ends_with('.') && target.port == self.endpoint.port;
        }
        false
    }
}

impl TryFrom<String> for TunnelRule {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let mistake = |fault: &str| {
            format!(
                "{fault}. Write \"files.example.com:443\" or \"*.example.com:443\", with no scheme \
                 or path"
            )
        };
        let text = text.trim();
        let is_wildcard = text.starts_with("*.");
        let host_and_port = text.strip_prefix("*.").unwrap_or(text);
        match Endpoint::parse(host_and_port, Some(HTTPS_PORT)) {
            Ok(endpoint) if is_wildcard && matches!(endpoint.host, Host::Address(_)) => {
                Err(mistake("an address takes no wildcard"))
            }
            Ok(endpoint) => Ok(Self {
                endpoint,
                is_wildcard,
            }),
            Err(_) if text.contains('*') && !is_wildcard => {
                Err(mistake("a wildcard needs a domain after it"))
            }
            Err(fault) => Err(mistake(fault)),
        }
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
                prop_assert_eq!(matches(&exact, &target), by_exact);
                prop_assert_eq!(matches(&wildcard, &target), by_wildcard);
            }
            prop_assert!(
                matches(&domain, &format!("{domain}:443")),
                "the port is 443 unless it is given"
            );
        }

        #[test]
        fn an_intercepted_name_fits_in_a_certificate(
            text in r"\PC{0,9}|[a-cA-C0-9*:/._-]{1,9}|[a-c]{1,3}\.[a-c0-9]{1,3}\.?",
        ) {
            if let Ok(InterceptedName(name)) = text.try_into() {
                prop_assert!(rcgen::string::Ia5String::try_from(name.as_str()).is_ok());
                prop_assert!(name.parse::<IpAddr>().is_err());
                prop_assert!(!name.contains(['*', ':', '/']) && !name.ends_with('.'));
            }
        }

        #[test]
        fn a_nameserver_is_an_address_with_or_without_a_port(
            ip: IpAddr, port in 1..=u16::MAX, name in "[g-z.]{0,9}",
        ) {
            let address = SocketAddr::new(ip, port);
            prop_assert_eq!(address.to_string().try_into(), Ok(Nameserver(address)));
            prop_assert_eq!(ip.to_string().try_into(), Ok(Nameserver((ip, 53).into())));
            prop_assert!(Nameserver::try_from(name).is_err());
        }
    }
}
