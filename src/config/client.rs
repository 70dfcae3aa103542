//! Describes who may call and with what rights, and checks each entry of `[[clients]]`.
//!
//! A *client* is a named group of callers. Its *scope* is the teams and portals that it may reach,
//! and a client with a scope is *confined*. A client without a scope reaches the whole account.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Deserializer};

use super::account::{Account, DEFAULT_ACCOUNT, check_name};
use super::lenient::unsplit;
use super::listen::Listen;
use super::mistakes::{ConfigError, refuse};
use super::network::Network;
use super::quantities::RateLimit;
use super::reader::SettingsReader;
use super::sources::{Sources, item_key};
use super::volumes::{Bandwidth, DownloadQuota};
use crate::masv::{CallPattern, Roles, Table, is_usable_id};
use crate::platform;

/// Lists the prefixes with which OpenSSL prints a certificate's names. People copy them by mistake.
const OPENSSL_PREFIXES: [&str; 6] = ["CN=", "CN = ", "/CN=", "DNS:", "URI:", "email:"];

/// Holds one entry of `[[clients]]`. The lists `from`, `unix_users` and `cert_names` say who the
/// callers are. A caller must match one item of each list. An empty list is ignored.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Client {
    pub name: Arc<str>,
    #[serde(default)]
    pub from: Vec<Network>,
    #[serde(default)]
    pub unix_users: Vec<UnixUser>,
    /// Lists the names that a caller's certificate may have. A name may contain commas, so
    /// `unsplit` keeps a string from being split into several names.
    #[serde(default, deserialize_with = "unsplit")]
    pub cert_names: Vec<String>,
    #[serde(default, rename = "role")]
    pub roles: Roles,
    #[serde(default = "default_account")]
    pub account: String,
    #[serde(default)]
    pub tokens: TokenVisibility,
    /// Lists the calls that the client may make whatever its roles, such as `GET /packages/*`.
    #[serde(default)]
    pub allow: Vec<CallPattern>,
    /// Lists the calls that the client may not make. The list overrides `allow` and the roles.
    #[serde(default)]
    pub deny: Vec<CallPattern>,
    pub rate_limit: Option<RateLimit>,
    /// Lists the ids of the teams in the client's scope.
    #[serde(default, deserialize_with = "scope_list")]
    pub teams: Vec<Arc<str>>,
    /// Lists the portals in the client's scope, each by its id or its subdomain.
    #[serde(default, deserialize_with = "scope_list")]
    pub portals: Vec<Arc<str>>,
    pub download_quota: Option<DownloadQuota>,
    #[serde(default)]
    pub bandwidth: Bandwidth,
}

/// Deserializes `teams` or `portals`, and checks that each item is a single id.
///
/// An empty list is refused. A user may write it to grant nothing, but a client with no teams and
/// no portals reaches the whole account.
fn scope_list<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Arc<str>>, D::Error> {
    let items: Vec<Arc<str>> = Vec::<String>::deserialize(deserializer)?
        .iter()
        .map(|id| id.trim().into())
        .collect();
    // A space or any of `/.*,;` shows that the text is a URL, a host name, a wildcard or several
    // ids.
    let is_plain_id = |id: &Arc<str>| {
        is_usable_id(id)
            && !id.contains(|letter: char| "/.*,;".contains(letter) || letter.is_whitespace())
    };
    if items.is_empty() || !items.iter().all(is_plain_id) {
        return Err(serde::de::Error::custom(
            "it must list one or more ids, as GET /v1/teams shows them. A portal may also be given \
             by its subdomain alone, such as \"acme\". Leave out teams and portals for a client \
             that reaches the whole account",
        ));
    }
    Ok(items)
}

fn default_account() -> String {
    DEFAULT_ACCOUNT.into()
}

/// Says whether a client sees MASV's tokens in replies, or gets a handle for each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum TokenVisibility {
    #[default]
    Conceal,
    Reveal,
}

/// In these methods, `index` is the client's position in `[[clients]]`. A message uses that
/// position to name the client's line in the settings file.
impl Client {
    /// Returns the built-in client for callers on loopback and on Unix sockets, which applies while
    /// no client is listed.
    pub(super) fn local() -> Self {
        Self {
            name: "local".into(),
            account: default_account(),
            ..Self::default()
        }
    }

    /// Returns the built-in client for the networks in `--allow`.
    pub(super) fn allowed(from: Vec<Network>) -> Self {
        Self {
            name: "allowed".into(),
            from,
            ..Self::local()
        }
    }

    /// Returns whether this is the built-in client for callers on this machine. No other client may
    /// leave out all of `from`, `unix_users` and `cert_names`.
    pub fn is_builtin_local(&self) -> bool {
        self.from.is_empty() && self.unix_users.is_empty() && self.cert_names.is_empty()
    }

    /// Returns whether the client may reach only the teams and portals that it lists.
    pub fn is_confined(&self) -> bool {
        !self.teams.is_empty() || !self.portals.is_empty()
    }

    /// Describes the client's scope, as in `the team A and the portals B, C`.
    pub fn describe_scope(&self) -> String {
        let mut phrases = Vec::new();
        for (noun, ids) in [("team", &self.teams), ("portal", &self.portals)] {
            if !ids.is_empty() {
                let plural = if ids.len() > 1 { "s" } else { "" };
                phrases.push(format!("the {noun}{plural} {}", ids.join(", ")));
            }
        }
        phrases.join(" and ")
    }

    /// Returns all of the client's settings but its name, on one line.
    pub fn describe(&self) -> String {
        let scope = if self.is_confined() {
            self.describe_scope()
        } else {
            "the whole account".into()
        };
        let mut parts = vec![
            format!("role: {}", self.roles),
            format!("scope: {scope}"),
            format!("account: {}", self.account),
        ];

        let user_ids = self.unix_users.iter().map(|UnixUser(id)| id);
        let quoted_names = self.cert_names.iter().map(|name| format!("{name:?}"));
        parts.extend(describe_list("from", &self.from));
        parts.extend(describe_list("unix_users", user_ids));
        parts.extend(describe_list("cert_names", quoted_names));
        parts.extend(describe_list("allow", &self.allow));
        parts.extend(describe_list("deny", &self.deny));

        if self.tokens == TokenVisibility::Reveal {
            parts.push("tokens: reveal".into());
        }
        if let Some(limit) = self.rate_limit {
            parts.push(format!("rate_limit: {limit}"));
        }
        if let Some(quota) = self.download_quota {
            parts.push(format!("download_quota: {quota}"));
        }
        if let Some(bytes) = self.bandwidth.bytes_per_second() {
            parts.push(format!("bandwidth: {bytes}B/s"));
        }
        parts.join("; ")
    }

    /// Warns if no listener can accept the client's callers. The warning makes the `check` command
    /// fail. The proxy still starts, because the mistake harms no other client.
    pub(super) fn check_listeners(
        &self,
        index: usize,
        listeners: &[&Listen],
        reader: &mut SettingsReader,
    ) {
        let mut warn = |key: &str, rest_of_message: &str| {
            let cause = format!(
                "the client {:?} never matches, since no listener {rest_of_message}",
                self.name
            );
            reader.warn_seriously(&key_of(index, key), &cause);
        };
        let is_socket = |listen: &&Listen| matches!(listen, Listen::Unix(_));
        let needs_socket = !self.unix_users.is_empty();
        if needs_socket && !listeners.iter().any(is_socket) {
            warn(
                "unix_users",
                "is a Unix socket. Add \"unix:PATH\" to listen",
            );
        } else if !needs_socket && listeners.iter().all(is_socket) {
            warn(
                "name",
                "is on the network. Add an address to listen, or give the client unix_users",
            );
        }
    }

    /// Checks the client's name, and that `from`, `unix_users` and `cert_names` describe a caller
    /// that can exist. `verifies_certificates` says whether the proxy verifies callers'
    /// certificates.
    pub(super) fn check(
        &self,
        index: usize,
        verifies_certificates: bool,
        sources: &Sources,
    ) -> Result<(), ConfigError> {
        let place_of_name = place(index, "name", sources);
        check_name("client", &self.name, &place_of_name)?;
        let mistake = |key: &str, fault: &str| {
            let place_of_key = place(index, key, sources);
            ConfigError(format!("{place_of_key}: client {:?} {fault}", self.name))
        };
        // A listed client looks like the built-in client only if it names no callers.
        let names_no_callers = self.is_builtin_local();
        if names_no_callers {
            let fault = "says nothing of who it is. Give it from, unix_users or cert_names";
            return Err(mistake("name", fault));
        }
        let is_on_network = !self.from.is_empty() || !self.cert_names.is_empty();
        if !self.unix_users.is_empty() && is_on_network {
            let fault = "has unix_users beside from or cert_names, and no caller can meet both. \
                Make it two clients";
            return Err(mistake("unix_users", fault));
        }
        if !self.cert_names.is_empty() && !verifies_certificates {
            let fault = "has cert_names, but nothing checks certificates. Set tls.client_ca_file";
            return Err(mistake("cert_names", fault));
        }
        Ok(())
    }

    /// Returns whether a certificate with the `presented` names meets `cert_names`. An empty
    /// `cert_names` accepts every caller.
    pub fn accepts_cert_names(&self, presented: &[impl AsRef<str>]) -> bool {
        let is_presented = |listed: &String| {
            presented
                .iter()
                .any(|name| cert_name_matches(listed, name.as_ref()))
        };
        self.cert_names.is_empty() || self.cert_names.iter().any(is_presented)
    }

    /// Returns whether `other` has some right that this client lacks. `other` has such a right if
    /// it has a role that this client's roles do not cover, or if only this client has `deny`
    /// patterns, a scope or a download quota.
    ///
    /// If both clients have a limit of the same kind, its two values are not compared.
    pub(super) fn is_narrower_than(&self, other: &Self) -> bool {
        !self.roles.cover(&other.roles)
            || (!self.deny.is_empty() && other.deny.is_empty())
            || (self.is_confined() && !other.is_confined())
            || (self.download_quota.is_some() && other.download_quota.is_none())
    }

    /// Checks that each `deny` and `allow` pattern matches a route in `table`. An unmatched `deny`
    /// pattern is an error, because a mistyped pattern would let through the calls that it was
    /// meant to stop.
    pub(super) fn check_patterns(
        &self,
        index: usize,
        table: &Table,
        reader: &mut SettingsReader,
    ) -> Result<(), ConfigError> {
        let pattern_key = |list_name, position| item_key(&key_of(index, list_name), position);
        for (position, pattern) in self.deny.iter().enumerate() {
            if !table.has_route_matching(pattern) {
                let cause = format!(
                    "{} To deny a route that the proxy does not know, add a [[routes]] row for it",
                    unknown_route_message(pattern, table)
                );
                let key = pattern_key("deny", position);
                return Err(reader.sources.mistake(&key, cause));
            }
        }
        // An unknown `allow` pattern gets only a warning, because it does no harm. Either it is
        // mistyped and grants nothing, or it is meant for a route that the table lacks.
        for (position, pattern) in self.allow.iter().enumerate() {
            if !table.has_route_matching(pattern) {
                reader.warn(
                    &pattern_key("allow", position),
                    &unknown_route_message(pattern, table),
                );
            }
        }
        Ok(())
    }

    /// Warns of each name in `cert_names` that no certificate can match. If the client has no
    /// usable name, the warning makes the `check` command fail.
    ///
    /// A name with an OpenSSL prefix, such as `CN=news`, is an error if other clients follow this
    /// client. The caller that the name was meant for could match one of those clients, and get its
    /// rights.
    pub(super) fn check_cert_names(
        &self,
        index: usize,
        later_clients: &[Self],
        reader: &mut SettingsReader,
    ) -> Result<(), ConfigError> {
        let has_no_usable_name = self
            .cert_names
            .iter()
            .all(|name| why_no_certificate_has(name).is_some());
        for (position, name) in self.cert_names.iter().enumerate() {
            let Some(cause) = why_no_certificate_has(name) else {
                continue;
            };
            let key = item_key(&key_of(index, "cert_names"), position);
            if !later_clients.is_empty() && without_openssl_prefix(name).is_some() {
                return Err(reader.sources.mistake(&key, cause));
            }
            if has_no_usable_name {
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

    /// Checks that the client's account exists, and corrects the letter case of `self.account`.
    ///
    /// A variable such as `MASV_PROXY_ACCOUNTS__NEWS__API_KEY` defines the account `news`, in lower
    /// case. So a client may write `NEWS` too, as long as that fits exactly one account.
    pub(super) fn bind_account(
        &mut self,
        index: usize,
        accounts: &BTreeMap<String, Account>,
        sources: &Sources,
    ) -> Result<(), ConfigError> {
        let same_but_for_case: Vec<_> = accounts
            .keys()
            .filter(|name| name.to_lowercase() == self.account.to_lowercase())
            .collect();
        if let [name] = same_but_for_case[..] {
            self.account.clone_from(name);
        }
        if accounts.contains_key(&self.account) {
            return Ok(());
        }
        let Self { name, account, .. } = self;
        let known_accounts = Vec::from_iter(accounts.keys().cloned()).join(", ");
        refuse!(
            "{}: client {name:?} uses the account {account:?}, which has no credential. Add \
             [accounts.{account}], or list the client in [[clients]] with one of: \
             {known_accounts}",
            place(index, "account", sources)
        )
    }
}

/// Returns text such as `deny: a, b`, or `None` if the list is empty.
fn describe_list(key: &str, items: impl IntoIterator<Item = impl ToString>) -> Option<String> {
    let texts: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    if texts.is_empty() {
        return None;
    }
    Some(format!("{key}: {}", texts.join(", ")))
}

/// Returns whether a name from `cert_names` equals a name in a certificate. A URI, such as a SPIFFE
/// id, must match exactly. Other names are compared without regard to letter case.
fn cert_name_matches(listed: &str, presented: &str) -> bool {
    let is_uri = listed.contains(':');
    if is_uri {
        presented == listed
    } else {
        presented.eq_ignore_ascii_case(listed)
    }
}

/// Returns the name without its OpenSSL prefix, or `None` if it has no such prefix.
fn without_openssl_prefix(name: &str) -> Option<&str> {
    OPENSSL_PREFIXES
        .iter()
        .find_map(|prefix| name.strip_prefix(prefix))
}

/// Explains why no certificate can match `name`, or returns `None` if the name is usable.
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

/// Returns the message for a pattern that matches no route in the table.
fn unknown_route_message(pattern: &CallPattern, table: &Table) -> String {
    let guess = match table.likely_intent(pattern) {
        Some(meant) => format!(" Did you mean \"{meant}\"?"),
        None => String::new(),
    };
    format!(
        "\"{pattern}\" matches no known route.{guess} A pattern must match the whole path: write * \
         for an id, and end it with /** to cover all below it."
    )
}

/// Returns where a setting of the client at `index` was given, such as `proxy.toml, line 3`.
pub(super) fn place(index: usize, key: &str, sources: &Sources) -> String {
    sources.place(&key_of(index, key))
}

/// Returns the full key of a client's setting. Keys count from 1, so the index 0 gives a key such
/// as `clients[1].deny`.
fn key_of(index: usize, key: &str) -> String {
    format!("{}.{key}", item_key("clients", index))
}

/// Holds a user id. The settings give it as a number, or as the name of a user on this machine.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct UnixUser(pub u32);

impl<'de> Deserialize<'de> for UnixUser {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged, expecting = "it must be a user name or a numeric user id")]
        enum IdOrName {
            Id(u32),
            Name(String),
        }
        // Windows has no Unix users, so `unix_users` is refused there, with the advice below.
        platform::require_unix("Identify the client with from or cert_names")
            .map_err(serde::de::Error::custom)?;
        let name = match IdOrName::deserialize(deserializer)? {
            IdOrName::Id(id) => return Ok(Self(id)),
            IdOrName::Name(name) => name,
        };
        // A number in quotes counts as an id too.
        let id = name.parse().ok().or_else(|| platform::user_id(&name));
        id.map(Self).ok_or_else(|| {
            serde::de::Error::custom(format!(
                "this machine has no user {name:?}: give the numeric id"
            ))
        })
    }
}
