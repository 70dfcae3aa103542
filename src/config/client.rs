//! Who may call, and with what rights.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Deserializer};

use super::account::{Account, DEFAULT_ACCOUNT, check_name};
use super::listen::Listen;
use super::mistakes::{ConfigError, refuse};
use super::network::Network;
use super::quantities::RateLimit;
use super::reader::Reader;
use super::sources::{Sources, item_key};
use super::types::unsplit;
use super::volumes::{Bandwidth, DownloadQuota};
use crate::masv::{CallPattern, Roles, Table, is_usable_id};
use crate::platform;

/// OpenSSL prints a certificate's names with these prefixes.
const OPENSSL_PREFIXES: [&str; 6] = ["CN=", "CN = ", "/CN=", "DNS:", "URI:", "email:"];

/// A caller must meet every one of `from`, `unix_users` and `cert_names` that is given.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Client {
    pub name: Arc<str>,
    #[serde(default)]
    pub from: Vec<Network>,
    #[serde(default)]
    pub unix_users: Vec<UnixUser>,
    #[serde(default, deserialize_with = "unsplit")]
    pub cert_names: Vec<String>,
    #[serde(default, rename = "role")]
    pub roles: Roles,
    #[serde(default = "default_account")]
    pub account: String,
    #[serde(default)]
    pub tokens: Tokens,
    #[serde(default)]
    pub allow: Vec<CallPattern>,
    #[serde(default)]
    pub deny: Vec<CallPattern>,
    pub rate_limit: Option<RateLimit>,
    #[serde(default, deserialize_with = "scope_list")]
    pub teams: Vec<Arc<str>>,
    /// Each is an id or a subdomain.
    #[serde(default, deserialize_with = "scope_list")]
    pub portals: Vec<Arc<str>>,
    pub download_quota: Option<DownloadQuota>,
    #[serde(default)]
    pub bandwidth: Bandwidth,
}

/// An empty list is refused, since it would look like the narrowest scope and be the widest.
fn scope_list<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Arc<str>>, D::Error> {
    let items: Vec<Arc<str>> = Vec::<String>::deserialize(deserializer)?
        .iter()
        .map(|id| id.trim().into())
        .collect();
    let is_bare = |id: &Arc<str>| {
        is_usable_id(id)
            && !id.contains(|letter: char| "/.*,;".contains(letter) || letter.is_whitespace())
    };
    if items.is_empty() || !items.iter().all(is_bare) {
        return Err(serde::de::Error::custom(
            "it must list one or more ids, as GET /v1/teams shows them. A portal may also be given by its subdomain \
             alone, such as \"acme\". Leave out teams and portals for a client that reaches the whole account",
        ));
    }
    Ok(items)
}

fn default_account() -> String {
    DEFAULT_ACCOUNT.into()
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Tokens {
    #[default]
    Conceal,
    Reveal,
}

/// In these methods, `index` is the client's place in the list of clients.
impl Client {
    /// What loopback and Unix socket callers are while no client is listed.
    pub(super) fn local() -> Self {
        Self {
            name: "local".into(),
            account: default_account(),
            ..Self::default()
        }
    }

    /// The client that `--allow` makes.
    pub(super) fn allowed(from: Vec<Network>) -> Self {
        Self {
            name: "allowed".into(),
            from,
            ..Self::local()
        }
    }

    /// True only of the built-in client for callers on this machine.
    pub fn is_anyone_local(&self) -> bool {
        self.from.is_empty() && self.unix_users.is_empty() && self.cert_names.is_empty()
    }

    pub fn is_confined(&self) -> bool {
        !self.teams.is_empty() || !self.portals.is_empty()
    }

    /// Such as `the team A and the portals B, C`.
    pub fn describe_scope(&self) -> String {
        let lists = [("team", &self.teams), ("portal", &self.portals)]
            .into_iter()
            .filter(|(_, ids)| !ids.is_empty());
        let words = lists.map(|(noun, ids)| {
            format!(
                "the {noun}{} {}",
                if ids.len() > 1 { "s" } else { "" },
                ids.join(", ")
            )
        });
        words.collect::<Vec<_>>().join(" and ")
    }

    /// Returns all of the client's settings but its name, on one line.
    pub fn describe(&self) -> String {
        fn list(items: &[impl ToString]) -> Option<String> {
            let items = Vec::from_iter(items.iter().map(ToString::to_string));
            (!items.is_empty()).then(|| items.join(", "))
        }
        let scope = if self.is_confined() {
            self.describe_scope()
        } else {
            "the whole account".into()
        };
        let quoted_names = Vec::from_iter(self.cert_names.iter().map(|name| format!("{name:?}")));
        let settings = [
            ("role", Some(self.roles.to_string())),
            ("scope", Some(scope)),
            ("account", Some(self.account.clone())),
            ("from", list(&self.from)),
            (
                "unix_users",
                list(&Vec::from_iter(self.unix_users.iter().map(|user| user.0))),
            ),
            ("cert_names", list(&quoted_names)),
            ("allow", list(&self.allow)),
            ("deny", list(&self.deny)),
            (
                "tokens",
                (self.tokens == Tokens::Reveal).then(|| "reveal".into()),
            ),
            ("rate_limit", self.rate_limit.map(|limit| limit.to_string())),
            (
                "download_quota",
                self.download_quota.map(|quota| quota.to_string()),
            ),
            (
                "bandwidth",
                self.bandwidth
                    .bytes_per_second()
                    .map(|bytes| format!("{bytes}B/s")),
            ),
        ];
        let given = settings
            .into_iter()
            .filter_map(|(key, value)| Some(format!("{key}: {}", value?)));
        Vec::from_iter(given).join("; ")
    }

    /// Fails `check` for a client whose callers no listener can take. It harms no other client, so the proxy starts.
    pub(super) fn check_listeners(&self, index: usize, listeners: &[&Listen], reader: &mut Reader) {
        let is_socket = |listen: &&Listen| matches!(listen, Listen::Unix(_));
        let (key, lack) = if !self.unix_users.is_empty() && !listeners.iter().any(is_socket) {
            (
                "unix_users",
                "is a Unix socket. Add \"unix:PATH\" to listen",
            )
        } else if self.unix_users.is_empty() && listeners.iter().all(is_socket) {
            (
                "name",
                "is on the network. Add an address to listen, or give the client unix_users",
            )
        } else {
            return;
        };
        let cause = format!(
            "the client {:?} never matches, since no listener {lack}",
            self.name
        );
        reader.warn_seriously(&key_of(index, key), &cause);
    }

    pub(super) fn check(
        &self,
        index: usize,
        verifies_certificates: bool,
        sources: &Sources,
    ) -> Result<(), ConfigError> {
        check_name("client", &self.name, &place(index, "name", sources))?;
        let (key, fault) = if self.is_anyone_local() {
            (
                "name",
                "says nothing of who it is. Give it from, unix_users or cert_names",
            )
        } else if !self.unix_users.is_empty() && self.from.len() + self.cert_names.len() > 0 {
            (
                "unix_users",
                "has unix_users beside from or cert_names, and no caller can meet both. Make it two clients",
            )
        } else if !self.cert_names.is_empty() && !verifies_certificates {
            (
                "cert_names",
                "has cert_names, but nothing checks certificates. Set tls.client_ca_file",
            )
        } else {
            return Ok(());
        };
        refuse!(
            "{}: client {:?} {fault}",
            place(index, key, sources),
            self.name
        )
    }

    /// Whether a certificate with these names meets `cert_names`.
    pub fn accepts_cert_names(&self, presented: &[impl AsRef<str>]) -> bool {
        // Letter case matters in a URI, such as a SPIFFE id.
        let is_presented = |name: &String| {
            presented.iter().map(AsRef::as_ref).any(|own| {
                if name.contains(':') {
                    own == name
                } else {
                    own.eq_ignore_ascii_case(name)
                }
            })
        };
        self.cert_names.is_empty() || self.cert_names.iter().any(is_presented)
    }

    /// Whether `other` has a role that this client lacks, or is free of a kind of limit that this client has.
    pub(super) fn is_narrower_than(&self, other: &Self) -> bool {
        !self.roles.cover(&other.roles)
            || (!self.deny.is_empty() && other.deny.is_empty())
            || (self.is_confined() && !other.is_confined())
            || (self.download_quota.is_some() && other.download_quota.is_none())
    }

    /// Refuses a `deny` pattern that would deny nothing, and warns of an `allow` pattern that may allow nothing.
    pub(super) fn check_patterns(
        &self,
        index: usize,
        table: &Table,
        reader: &mut Reader,
    ) -> Result<(), ConfigError> {
        let item = |list, number| item_key(&key_of(index, list), number);
        for (number, pattern) in self.deny.iter().enumerate() {
            if !table.knows(pattern) {
                let cause = format!(
                    "{} To deny a route that the proxy does not know, add a [[routes]] row for it",
                    unknown_route(pattern, table)
                );
                return Err(reader.sources.mistake(&item("deny", number), cause));
            }
        }
        // A mistyped `allow` pattern grants nothing, and a correct one may name a route that the table lacks.
        for (number, pattern) in self.allow.iter().enumerate() {
            if !table.knows(pattern) {
                reader.warn(&item("allow", number), &unknown_route(pattern, table));
            }
        }
        Ok(())
    }

    /// Reports each name that matches no certificate. That is an error if its caller could match one of `later`
    /// instead, and fails `check` if the client has no other name.
    pub(super) fn check_cert_names(
        &self,
        index: usize,
        later: &[Self],
        reader: &mut Reader,
    ) -> Result<(), ConfigError> {
        let never_matches = self
            .cert_names
            .iter()
            .all(|name| why_no_certificate_has(name).is_some());
        for (number, name) in self.cert_names.iter().enumerate() {
            let Some(cause) = why_no_certificate_has(name) else {
                continue;
            };
            let key = item_key(&key_of(index, "cert_names"), number);
            if !later.is_empty() && without_openssl_prefix(name).is_some() {
                return Err(reader.sources.mistake(&key, cause));
            }
            if never_matches {
                reader.warn_seriously(
                    &key,
                    &format!("the client {:?} never matches. {cause}", self.name),
                );
            } else {
                reader.warn(&key, &cause);
            }
        }
        Ok(())
    }

    /// Variables give accounts their names in lower case, so another letter case will do.
    pub(super) fn bind_account(
        &mut self,
        index: usize,
        accounts: &BTreeMap<String, Account>,
        sources: &Sources,
    ) -> Result<(), ConfigError> {
        let alike: Vec<_> = accounts
            .keys()
            .filter(|name| name.to_lowercase() == self.account.to_lowercase())
            .collect();
        if let [name] = alike[..] {
            self.account.clone_from(name);
        }
        if accounts.contains_key(&self.account) {
            return Ok(());
        }
        let Self { name, account, .. } = self;
        refuse!(
            "{}: client {name:?} uses the account {account:?}, which has no credential. Add [accounts.{account}], or \
             list the client in [[clients]] with one of: {}",
            place(index, "account", sources),
            accounts.keys().cloned().collect::<Vec<_>>().join(", ")
        )
    }
}

fn without_openssl_prefix(name: &str) -> Option<&str> {
    OPENSSL_PREFIXES
        .iter()
        .find_map(|prefix| name.strip_prefix(prefix))
}

fn why_no_certificate_has(name: &str) -> Option<String> {
    if let Some(bare) = without_openssl_prefix(name) {
        Some(format!(
            "{name:?} is compared whole, with its prefix. Write {bare:?}"
        ))
    } else if name.trim().is_empty() {
        Some("The name is blank. Give the certificate's DNS name or common name".into())
    } else if name.trim() != name {
        Some(format!(
            "{name:?} is compared whole, with its spaces. Write {:?}",
            name.trim()
        ))
    } else if name == "*" {
        Some("Names have no wildcards. List each one, or identify the client with from".into())
    } else {
        None
    }
}

fn unknown_route(pattern: &CallPattern, table: &Table) -> String {
    let guess = match table.likely_intent(pattern) {
        Some(meant) => format!(" Did you mean \"{meant}\"?"),
        None => String::new(),
    };
    format!(
        "\"{pattern}\" matches no known route.{guess} A pattern must match the whole path: write * for an id, and end \
         it with /** to cover all below it."
    )
}

pub(super) fn place(index: usize, key: &str, sources: &Sources) -> String {
    sources.place(&key_of(index, key))
}

/// Such as `clients[1].deny`.
fn key_of(index: usize, key: &str) -> String {
    format!("{}.{key}", item_key("clients", index))
}

/// A user id, given as a number or as a name on this machine.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct UnixUser(pub u32);

impl<'de> Deserialize<'de> for UnixUser {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged, expecting = "it must be a user name or a numeric user id")]
        enum Written {
            Id(u32),
            Name(String),
        }
        platform::require_unix("Identify the client with from or cert_names")
            .map_err(serde::de::Error::custom)?;
        let name = match Written::deserialize(deserializer)? {
            Written::Id(id) => return Ok(Self(id)),
            Written::Name(name) => name,
        };
        let id = name.parse().ok().or_else(|| platform::user_id(&name));
        id.map(Self).ok_or_else(|| {
            serde::de::Error::custom(format!(
                "this machine has no user {name:?}: give the numeric id"
            ))
        })
    }
}
