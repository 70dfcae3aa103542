//! Refuses a list of clients whose order gives a caller other rights than were meant.
//!
//! The first client that matches a caller applies. So an earlier client can hide a later client,
//! whose callers then get the earlier client's rights.

use std::fmt;

use super::client::{Client, UnixUser};
use super::mistakes::{ConfigError, refuse};
use super::network::Network;

/// Describes one group of the callers that a client lists.
enum Callers<'a> {
    OnSocket(UnixUser),
    /// A `cert_name` of `None` stands for any certificate, and a `network` of `None` for any
    /// address.
    OnNetwork {
        cert_name: Option<&'a str>,
        network: Option<Network>,
    },
}

/// Checks `client` against the clients before it. `place` says where the settings list it.
pub(super) fn check(client: &Client, earlier: &[Client], place: &str) -> Result<(), ConfigError> {
    let name = &client.name;
    if earlier
        .iter()
        .any(|earlier_client| earlier_client.name == *name)
    {
        refuse!(
            "{place}: two clients are named {name:?}. Stored entries belong to a name, so give \
             each its own"
        );
    }
    let listed = Callers::listed_by(client);
    // Each entry pairs a group of callers with the earlier client that takes the group.
    let mut hidden = Vec::new();
    for callers in &listed {
        if let Some(earlier_client) = callers.taken_by(earlier) {
            hidden.push((callers, earlier_client));
        }
    }
    if let Some((_, earlier_client)) = hidden.first()
        && hidden.len() == listed.len()
    {
        refuse!(
            "{place}: the client {name:?} never matches, since {:?} comes first and takes its \
             callers. Put it before that one in [[clients]], or remove it",
            earlier_client.name
        );
    }
    let hidden_by_wider_client = hidden
        .iter()
        .find(|(_, earlier_client)| client.is_narrower_than(earlier_client));
    if let Some((callers, earlier_client)) = hidden_by_wider_client {
        refuse!(
            "{place}: the client {name:?} never matches {callers}, since {:?} comes first and has \
             more rights. Put it before that one in [[clients]], or take that caller out of it",
            earlier_client.name
        );
    }
    Ok(())
}

impl<'a> Callers<'a> {
    /// Splits a client's callers into groups: a group for each Unix user, or for each pair of
    /// certificate name and network.
    fn listed_by(client: &'a Client) -> Vec<Self> {
        if !client.unix_users.is_empty() {
            return client
                .unix_users
                .iter()
                .copied()
                .map(Self::OnSocket)
                .collect();
        }
        let mut listed = Vec::new();
        for cert_name in each_or_any(&client.cert_names) {
            for network in each_or_any(&client.from) {
                listed.push(Self::OnNetwork {
                    cert_name: cert_name.map(String::as_str),
                    network: network.copied(),
                });
            }
        }
        listed
    }

    /// Returns the first of `clients` that matches some of these callers, if `clients` together
    /// match all of them. Returns `None` if any of the callers is left over.
    fn taken_by<'c>(&self, clients: &'c [Client]) -> Option<&'c Client> {
        let (cert_name, network) = match self {
            Self::OnSocket(user) => {
                return clients
                    .iter()
                    .find(|client| client.unix_users.contains(user));
            }
            Self::OnNetwork { cert_name, network } => (cert_name, network),
        };
        let network = network.unwrap_or_else(Network::every_ipv4_address);
        let rivals: Vec<_> = clients
            .iter()
            .filter(|client| client.unix_users.is_empty())
            .filter(|client| client.accepts_cert_names(cert_name.as_slice()))
            .filter(|client| {
                client.from.is_empty() || client.from.iter().any(|listed| listed.overlaps(&network))
            })
            .collect();
        let are_all_taken = rivals.iter().any(|client| client.from.is_empty())
            || network.is_covered_by(rivals.iter().flat_map(|client| &client.from));
        if are_all_taken {
            rivals.first().copied()
        } else {
            None
        }
    }
}

impl fmt::Display for Callers<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OnSocket(UnixUser(id)) => write!(f, "the Unix user {id}"),
            Self::OnNetwork { cert_name, network } => {
                f.write_str("a caller")?;
                if let Some(name) = cert_name {
                    write!(f, " with the certificate {name:?}")?;
                }
                if let Some(network) = network {
                    write!(f, " from {network}")?;
                }
                Ok(())
            }
        }
    }
}

/// Returns each item, or a single `None` for an empty list, which matches anything.
fn each_or_any<T>(items: &[T]) -> Vec<Option<&T>> {
    if items.is_empty() {
        vec![None]
    } else {
        items.iter().map(Some).collect()
    }
}
