//! Refuses a list of clients whose order gives a caller other rights than were meant.
//!
//! A *caller* here is whoever connects to the proxy. The first client that matches a caller
//! applies, and is said to *take* that caller. So an earlier client can *hide* a later client,
//! whose callers then get the earlier client's rights.

use std::fmt;

use super::client::{Client, UnixUser};
use super::mistakes::{ConfigError, refuse};
use super::network::Network;

/// Describes the callers that match one combination of a client's settings, such as the certificate
/// name `news` from the network `10.0.0.0/8`.
enum CallerGroup<'a> {
    OnSocket(UnixUser),
    /// A `cert_name` of `None` stands for any certificate, and a `network` of `None` for any
    /// address.
    OnNetwork {
        cert_name: Option<&'a str>,
        network: Option<Network>,
    },
}

/// Checks `client` against the `earlier` clients, and fails in these cases:
///
/// - An earlier client has the same name.
/// - The earlier clients together take every caller of `client`.
/// - An earlier client with more rights takes a [`CallerGroup`] of `client`.
///
/// An error starts with `place`, which says where the settings list `client`.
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
    let groups = CallerGroup::listed_by(client);
    // Each entry pairs a group of callers with the earlier client that takes the group.
    let mut hidden = Vec::new();
    for callers in &groups {
        if let Some(earlier_client) = callers.taken_by(earlier) {
            hidden.push((callers, earlier_client));
        }
    }
    let is_every_group_hidden = hidden.len() == groups.len();
    if is_every_group_hidden && let Some((_, earlier_client)) = hidden.first() {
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

impl<'a> CallerGroup<'a> {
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
        let mut groups = Vec::new();
        for cert_name in each_or_any(&client.cert_names) {
            for network in each_or_any(&client.from) {
                groups.push(Self::OnNetwork {
                    cert_name: cert_name.map(String::as_str),
                    network: network.copied(),
                });
            }
        }
        groups
    }

    /// Checks whether `clients` together take every caller in this group. If they do, returns the
    /// first client that takes any of those callers. Returns `None` if some caller is left over.
    fn taken_by<'c>(&self, clients: &'c [Client]) -> Option<&'c Client> {
        let (cert_name, network) = match self {
            Self::OnSocket(user) => {
                return clients
                    .iter()
                    .find(|client| client.unix_users.contains(user));
            }
            Self::OnNetwork { cert_name, network } => (cert_name, network),
        };
        // A group for any address is checked for its IPv4 addresses only. An earlier client with
        // `from = "0.0.0.0/0"` thus counts as taking the whole group, although it leaves out IPv6.
        let network = network.unwrap_or_else(Network::every_ipv4_address);
        // This list is empty if the group stands for any certificate. Only a client that requires
        // no certificate name accepts the empty list.
        let presented_names = cert_name.as_slice();
        // A rival is a client that takes at least some callers of the group.
        let rivals: Vec<_> = clients
            .iter()
            .filter(|client| client.unix_users.is_empty())
            .filter(|client| client.accepts_cert_names(presented_names))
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

impl fmt::Display for CallerGroup<'_> {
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

/// Returns each item in `Some`. An empty list matches anything, so it gives a single `None`, which
/// stands for "any".
fn each_or_any<T>(items: &[T]) -> Vec<Option<&T>> {
    if items.is_empty() {
        vec![None]
    } else {
        items.iter().map(Some).collect()
    }
}
