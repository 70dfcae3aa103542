//! Decides which addresses the proxy may connect to for a tunnel or for storage. A *tunnel* relays
//! a client's `CONNECT` to another host, unread.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::upstream::Origin;

/// Lists the cloud metadata services whose addresses are not link-local. They belong to AWS and
/// Alibaba Cloud.
const METADATA_SERVICES: [IpAddr; 2] = [
    IpAddr::V6(Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x254)),
    IpAddr::V4(Ipv4Addr::new(100, 100, 100, 200)),
];

/// Limits the addresses that a connection may lead to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reach {
    Anywhere,
    /// Excludes loopback, link-local and cloud metadata addresses. Services at those addresses
    /// trust whatever comes from this machine, so a client must not reach them through the proxy.
    OtherMachines,
}

impl Reach {
    /// Returns the reach for connections to storage. `upstream` is the address of MASV's API. An
    /// upstream on this machine is a sandbox. Its storage is on this machine too, so every address
    /// is allowed.
    pub fn of_storage(upstream: &Origin) -> Self {
        if upstream.is_loopback() {
            Self::Anywhere
        } else {
            Self::OtherMachines
        }
    }

    /// Returns whether a connection may lead to `address`.
    pub fn includes(self, address: IpAddr) -> bool {
        // An IPv4 address may come in IPv6 form, such as `::ffff:127.0.0.1`.
        let address = address.to_canonical();
        let is_local = match address {
            IpAddr::V4(address) => {
                // The network `0.0.0.0/8` stands for this host, and `0.0.0.0` can reach loopback.
                let is_this_host = address.octets()[0] == 0;
                address.is_loopback() || address.is_link_local() || is_this_host
            }
            IpAddr::V6(address) => {
                address.is_loopback() || address.is_unicast_link_local() || address.is_unspecified()
            }
        };
        let is_metadata_service = METADATA_SERVICES.contains(&address);
        self == Self::Anywhere || (!is_local && !is_metadata_service)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_spelling_of_loopback_or_link_local_is_another_machine() {
        let local = [
            "127.0.0.1",
            "127.9.9.9",
            "0.0.0.0",
            "::",
            "::1",
            "::ffff:127.0.0.1",
            "169.254.0.7",
            "fe80::7",
        ];
        for address in local
            .into_iter()
            .chain(["::ffff:169.254.0.7", "fd00:ec2::254", "100.100.100.200"])
            .map(|text| text.parse().unwrap())
        {
            assert!(
                !Reach::OtherMachines.includes(address) && Reach::Anywhere.includes(address),
                "{address}"
            );
        }
        for address in ["192.0.2.1", "10.0.0.1", "2001:db8::1"] {
            assert!(
                Reach::OtherMachines.includes(address.parse().unwrap()),
                "{address}"
            );
        }
    }
}
