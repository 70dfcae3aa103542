//! Refusing a list of clients whose order gives a caller other rights than were meant.
//!
//! The first client that matches a caller applies. So an earlier client can hide a later one, whose callers then get
//! the earlier one's rights.

use std::fmt;

use super::client::{Client, UnixUser};
use super::mistakes::{ConfigError, refuse};
use super::network::Network;

/// One group of the callers that a client lists.
enum Callers<'a> {
    OnSocket(UnixUser),
    /// A part that is `None` stands for any certificate or any address.
    OnNetwork {
        cert_name: Option<&'a str>,
        network: Option<Network>,
    },
}

/// Checks `client` against the clients before it. `place` says where the settings list it.
pub(super) fn check(client: &Client, earlier: &[Client], place: &str) -> Result<(), ConfigError> {
    let name = &client.name;
    if earlier.iter().any(|other| other.name == *name) {
        refuse!(
            "{place}: two clients are named {name:?}. Stored entries belong to a name, so give each its own"
        );
    }
    let listed = Callers::listed_by(client);
    let hidden: Vec<_> = listed
        .iter()
        .filter_map(|callers| Some((callers, callers.taken_by(earlier)?)))
        .collect();
    if let Some((_, other)) = hidden.first()
        && hidden.len() == listed.len()
    {
        refuse!(
            "{place}: the client {name:?} never matches, since {:?} comes first and takes its callers. Put it \
             before that one in [[clients]], or remove it",
            other.name
        );
    }
    if let Some((callers, other)) = hidden
        .iter()
        .find(|(_, other)| client.is_narrower_than(other))
    {
        refuse!(
            "{place}: the client {name:?} never matches {callers}, since {:?} comes first and has more rights. Put \
             it before that one in [[clients]], or take that caller out of it",
            other.name
        );
    }
    Ok(())
}

impl<'a> Callers<'a> {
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

    /// If `clients` together match all of these callers, returns the first that matches some of them.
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
                client.from.is_empty() || client.from.iter().any(|own| own.overlaps(&network))
            })
            .collect();
        let are_all_taken = rivals.iter().any(|client| client.from.is_empty())
            || network.is_covered_by(rivals.iter().flat_map(|client| &client.from));
        rivals.first().copied().filter(|_| are_all_taken)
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
