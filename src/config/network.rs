//! Addresses that callers come from.

use std::fmt;
use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Net};
use serde::Deserialize;

/// A CIDR block or a single address. IPv4-mapped IPv6 counts as the IPv4 that it maps.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "NetworkText")]
pub struct Network(IpNet);

/// The deserializer knows it by its name, and passes its text to `warning`.
#[derive(Deserialize)]
struct NetworkText(String);

impl Network {
    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.contains(&address.to_canonical())
    }

    pub(super) fn every_ipv4_address() -> Self {
        Self(Ipv4Net::default().into())
    }

    pub(super) fn overlaps(&self, other: &Self) -> bool {
        self.0.contains(&other.0) || other.0.contains(&self.0)
    }

    /// Whether each of its addresses lies in one of `others`.
    pub(super) fn is_covered_by<'a>(&self, others: impl Iterator<Item = &'a Self>) -> bool {
        let blocks = others.map(|other| other.0).collect();
        IpNet::aggregate(&blocks)
            .iter()
            .any(|block| block.contains(&self.0))
    }
}

impl TryFrom<NetworkText> for Network {
    type Error = String;

    fn try_from(NetworkText(text): NetworkText) -> Result<Self, String> {
        let Some(network) = parse(&text) else {
            return Err(format!(
                "{text:?} is no address or CIDR block: write it as 192.168.1.0/24, 10.0.0.7 or fd00::/8"
            ));
        };
        // `ip addr` shows one machine's address in this form, so its writer may not mean the whole network.
        if network != network.trunc() {
            return Err(format!(
                "{text:?} could mean one address or a whole network. For the one address, write \"{}\". For the \
                 network, write \"{}\"",
                network.addr(),
                network.trunc()
            ));
        }
        Ok(Self(network))
    }
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.prefix_len() == self.0.max_prefix_len() {
            self.0.addr().fmt(f)
        } else {
            self.0.fmt(f)
        }
    }
}

fn parse(text: &str) -> Option<IpNet> {
    let text = text.trim().replace(['[', ']'], "");
    let network = text
        .parse()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
        .ok()?;
    let unmapped = || match network {
        IpNet::V6(block) => Ipv4Net::new(
            block.addr().to_ipv4_mapped()?,
            block.prefix_len().checked_sub(96)?,
        )
        .ok(),
        IpNet::V4(_) => None,
    };
    Some(unmapped().map_or(network, IpNet::V4))
}

/// How the text was read, if its writer may have meant something else.
pub(super) fn warning(text: &str) -> Option<String> {
    let network = parse(text)?;
    let address = network.addr();
    if !address.is_unspecified() || network.prefix_len() != network.max_prefix_len() {
        return None;
    }
    Some(format!(
        "{text:?} is read as one address, which no caller has. For all, write \"{address}/0\""
    ))
}
