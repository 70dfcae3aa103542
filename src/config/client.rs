//! Who may call, and with what rights.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use governor::Quota;
use ipnet::{IpNet, Ipv4Net};
use serde::{Deserialize, Deserializer};

use super::{DEFAULT_ACCOUNT, Settings};
use crate::masv::{CallPattern, Role};

/// The client that loopback and Unix socket callers are while no client is listed.
const LOCAL: &str = "local";
/// The client that `--allow` makes.
const ALLOWED: &str = "allowed";

/// A caller must meet every one of `from`, `unix_users` and `cert_names` that is given.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Client {
    pub name: Arc<str>,
    #[serde(default)]
    pub from: Vec<Network>,
    #[serde(default)]
    pub unix_users: Vec<UnixUser>,
    #[serde(default)]
    pub cert_names: Vec<String>,
    #[serde(default)]
    pub role: Role,
    #[serde(default = "default_account")]
    pub account: String,
    #[serde(default)]
    pub tokens: Tokens,
    #[serde(default)]
    pub allow: Vec<CallPattern>,
    #[serde(default)]
    pub deny: Vec<CallPattern>,
    pub rate_limit: Option<RateLimit>,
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

impl Client {
    fn built_in(name: &str, from: Vec<Network>) -> Self {
        Self {
            name: name.into(),
            from,
            unix_users: Vec::new(),
            cert_names: Vec::new(),
            role: Role::default(),
            account: default_account(),
            tokens: Tokens::default(),
            allow: Vec::new(),
            deny: Vec::new(),
            rate_limit: None,
        }
    }

    /// True only of the built-in client for callers on this machine.
    pub fn is_anyone_local(&self) -> bool {
        self.from.is_empty() && self.unix_users.is_empty() && self.cert_names.is_empty()
    }

    fn check(&self, settings: &Settings) -> Result<(), String> {
        check_name("client", &self.name)?;
        let fault = if self.is_anyone_local() {
            "says nothing of who it is. Give it from, unix_users or cert_names"
        } else if !self.unix_users.is_empty() && self.from.len() + self.cert_names.len() > 0 {
            "has unix_users beside from or cert_names, and no caller can meet both. Make it two clients"
        } else if !self.cert_names.is_empty() && settings.tls.as_ref().is_none_or(|tls| tls.client_ca_file.is_none()) {
            "has cert_names, but nothing checks certificates. Set tls.client_ca_file"
        } else {
            return Ok(());
        };
        Err(format!("client {:?} {fault}", self.name))
    }
}

pub(super) fn resolve(settings: &Settings) -> Result<Vec<Client>, String> {
    let mut clients = settings.clients.clone();
    clients.iter().try_for_each(|client| client.check(settings))?;
    if !settings.allow.is_empty() {
        clients.push(Client::built_in(ALLOWED, settings.allow.clone()));
    }
    if let Some((_, twin)) = clients
        .iter()
        .enumerate()
        .find(|(index, client)| clients[..*index].iter().any(|earlier| earlier.name == client.name))
    {
        return Err(format!(
            "two clients are named {:?}. Stored entries belong to a name, so give each its own",
            twin.name
        ));
    }
    if clients.is_empty() {
        if let Some(open) = settings.listen.iter().find(|listen| !listen.is_local()) {
            return Err(format!(
                "listening on {open} would lend the MASV account to everyone who can reach it. Say who may call: add \
                 --allow CIDR (such as --allow 192.168.1.0/24), or [[clients]] in the settings file"
            ));
        }
        clients.push(Client::built_in(LOCAL, Vec::new()));
    }
    Ok(clients)
}

/// A warning for each client that can never match, which may leave its callers with another's rights.
pub(super) fn shadowed(clients: &[Client]) -> impl Iterator<Item = String> {
    clients.iter().enumerate().filter_map(|(index, client)| {
        let covers = |earlier: &&Client| {
            let holds = |own: &Network| earlier.from.iter().any(|network| network.0.contains(&own.0));
            earlier.cert_names.is_empty() && !client.from.is_empty() && client.from.iter().all(holds)
        };
        let earlier = &clients[..index].iter().find(covers)?.name;
        Some(format!(
            "the client {:?} never matches, since {earlier:?} comes first. Put it before that one",
            client.name
        ))
    })
}

/// Names stand unquoted in logs, metrics and the store's keys.
pub(super) fn check_name(kind: &str, name: &str) -> Result<(), String> {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    if is_plain && name.len() <= 64 && name.starts_with(|first: char| first.is_ascii_alphanumeric()) {
        return Ok(());
    }
    Err(format!(
        "the {kind} name {name:?} must start with a letter or digit and be up to 64 letters, digits, '-', '_' or '.'"
    ))
}

/// A CIDR block or a single address. IPv4-mapped IPv6 counts as the IPv4 that it maps.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Network(IpNet);

impl Network {
    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.contains(&address.to_canonical())
    }
}

impl TryFrom<String> for Network {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let network = text.trim().parse().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
        let network = network.map_err(|_| {
            format!("{text:?} is no address or CIDR block: write it as 192.168.1.0/24, 10.0.0.7 or fd00::/8")
        })?;
        let unmapped = || match network {
            IpNet::V6(block) => Ipv4Net::new(block.addr().to_ipv4_mapped()?, block.prefix_len().checked_sub(96)?).ok(),
            IpNet::V4(_) => None,
        };
        Ok(Self(unmapped().map_or(network, IpNet::V4)))
    }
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
        let name = match Written::deserialize(deserializer)? {
            Written::Id(id) => return Ok(Self(id)),
            Written::Name(name) => name,
        };
        let id = name.parse().ok().or_else(|| Some(nix::unistd::User::from_name(&name).ok()??.uid.as_raw()));
        id.map(Self)
            .ok_or_else(|| serde::de::Error::custom(format!("this machine has no user {name:?}: give the numeric id")))
    }
}

/// So many calls a second, minute or hour, which may all come at once.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "toml::Value")]
pub struct RateLimit(pub Quota);

impl TryFrom<toml::Value> for RateLimit {
    type Error = &'static str;

    fn try_from(value: toml::Value) -> Result<Self, Self::Error> {
        let quota = || {
            let (calls, period) = value.as_str()?.split_once('/')?;
            let calls: NonZeroU32 = calls.trim().parse().ok()?;
            let seconds = match period.trim() {
                "s" => 1,
                "m" | "min" => 60,
                "h" => 3600,
                _ => return None,
            };
            Some(Quota::with_period(Duration::from_secs(seconds) / calls.get())?.allow_burst(calls))
        };
        quota()
            .map(Self)
            .ok_or("it must be calls per second, minute or hour, such as \"50/s\", \"600/m\" or \"1000/h\"")
    }
}
