//! Addresses that callers come from.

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

    pub(super) fn includes(&self, other: &Self) -> bool {
        self.0.contains(&other.0)
    }
}

impl TryFrom<NetworkText> for Network {
    type Error = String;

    fn try_from(NetworkText(text): NetworkText) -> Result<Self, String> {
        parse(&text).map(Self).ok_or_else(|| {
            format!("{text:?} is no address or CIDR block: write it as 192.168.1.0/24, 10.0.0.7 or fd00::/8")
        })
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
    let (address, block) = (network.addr(), network.trunc());
    if network != block {
        Some(format!(
            "{text:?} is read as the whole network {block}. For the one address, write \"{address}\""
        ))
    } else if address.is_unspecified() && network.prefix_len() == network.max_prefix_len() {
        Some(format!(
            "{text:?} is read as one address, which no caller has. For all, write \"{address}/0\""
        ))
    } else {
        None
    }
}
