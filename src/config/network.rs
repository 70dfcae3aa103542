//! Parses and compares the networks that peers connect from.

use std::fmt;
use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Net};
use serde::Deserialize;

/// Counts the bits that come before the IPv4 address in an IPv4-mapped IPv6 address, such as
/// `::ffff:10.0.0.7`.
const MAPPED_PREFIX_BITS: u8 = 96;

/// Holds a CIDR block or a single address. An IPv4-mapped IPv6 address counts as the IPv4 address
/// that it maps.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Network(IpNet);

impl Network {
    pub fn contains(&self, address: IpAddr) -> bool {
        // `to_canonical` turns an IPv4-mapped address into its IPv4 address.
        self.0.contains(&address.to_canonical())
    }

    /// Returns `0.0.0.0/0`.
    pub(super) fn every_ipv4_address() -> Self {
        Self(Ipv4Net::default().into())
    }

    pub(super) fn overlaps(&self, other: &Self) -> bool {
        // Two CIDR blocks never overlap in part: they are apart, or one contains the other.
        self.0.contains(&other.0) || other.0.contains(&self.0)
    }

    /// Returns whether every address of this network lies in at least one of `others`.
    pub(super) fn is_covered_by<'a>(&self, others: impl Iterator<Item = &'a Self>) -> bool {
        let blocks = others.map(|other| other.0).collect();
        // Neighbouring blocks are merged first, because two `/25` blocks can cover a `/24`
        // together.
        IpNet::aggregate(&blocks)
            .iter()
            .any(|block| block.contains(&self.0))
    }
}

impl TryFrom<String> for Network {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let Some(network) = parse(&text) else {
            return Err(format!(
                "{text:?} is no address or CIDR block: write it as 192.168.1.0/24, 10.0.0.7 or \
                 fd00::/8"
            ));
        };
        // A block whose address has bits set beyond the prefix, such as `10.0.0.5/24`, is refused.
        // `ip addr` shows one machine's address in that form, so the user may not mean the whole
        // network.
        let without_host_bits = network.trunc();
        if network != without_host_bits {
            return Err(format!(
                "{text:?} could mean one address or a whole network. For the one address, write \
                 \"{}\". For the network, write \"{}\"",
                network.addr(),
                without_host_bits
            ));
        }
        Ok(Self(network))
    }
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if is_single_address(self.0) {
            self.0.addr().fmt(f)
        } else {
            self.0.fmt(f)
        }
    }
}

fn is_single_address(network: IpNet) -> bool {
    network.prefix_len() == network.max_prefix_len()
}

/// Parses a CIDR block or a single address, and ignores square brackets, as in `[::1]`.
fn parse(text: &str) -> Option<IpNet> {
    let text = text.trim().replace(['[', ']'], "");
    let network = match text.parse::<IpNet>() {
        Ok(block) => block,
        Err(_) => IpNet::from(text.parse::<IpAddr>().ok()?),
    };
    match mapped_ipv4_block(network) {
        Some(ipv4_block) => Some(IpNet::V4(ipv4_block)),
        None => Some(network),
    }
}

/// Returns the IPv4 block that an IPv4-mapped IPv6 block stands for, or `None` for any other block.
fn mapped_ipv4_block(network: IpNet) -> Option<Ipv4Net> {
    let IpNet::V6(block) = network else {
        return None;
    };
    let address = block.addr().to_ipv4_mapped()?;
    let prefix_len = block.prefix_len().checked_sub(MAPPED_PREFIX_BITS)?;
    Ipv4Net::new(address, prefix_len).ok()
}

/// Returns a warning if `text` is the single address `0.0.0.0` or `::`, whose writer probably meant
/// every address.
pub(super) fn unspecified_address_warning(text: &str) -> Option<String> {
    let network = parse(text)?;
    let address = network.addr();
    if !address.is_unspecified() || !is_single_address(network) {
        return None;
    }
    Some(format!(
        "{text:?} is read as one address, which no caller has. For all, write \"{address}/0\""
    ))
}
