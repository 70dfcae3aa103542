//! Declares every setting and its default. `docs/settings.md` describes the settings.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use clap::ValueEnum;
use figment::error::Kind;
use figment::value::{Dict, Value};
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Deserializer, Serialize};
use smart_default::SmartDefault;

use super::account::AccountSettings;
use super::client::Client;
use super::intercept::InterceptSettings;
use super::lenient::Lenient;
use super::listen::{Listen, SocketMode};
use super::mistakes::ConfigError;
use super::network::Network;
use super::quantities::{duration, duration_or_zero};
use super::secret::CommandLine;
use super::sources::{Sources, item_key};
use super::tls::TlsSettings;
use super::transfers::FileSettings;
use crate::masv::RowSettings;
use crate::upstream::Origin;

const MAX_WORKERS: usize = 1024;

/// Lists the settings that are durations. After deserializing, the module `second_pass` warns of a
/// unit that is easily mistaken, such as `5M`, which means months.
pub(super) const DURATION_KEYS: [&str; 11] = [
    "broker.max_token_age",
    "files.keep_keys",
    "files.outage",
    "secret_command_timeout",
    "shutdown.deadline",
    "shutdown.delay",
    "timeouts.client_idle",
    "timeouts.connect",
    "timeouts.connection_age",
    "timeouts.reply",
    "timeouts.stall",
];

/// Holds all settings, under the names that the settings file uses.
///
/// A new setting that is a path must be listed in `paths_mut`, and a new duration in
/// `DURATION_KEYS`.
#[derive(Debug, Deserialize, SmartDefault)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    #[default(vec![Listen::Localhost { port: 8787, is_tls: false }])]
    pub listen: Vec<Listen>,
    pub admin_listen: Option<Listen>,
    pub socket_mode: SocketMode,
    #[default("https://api.massive.app".parse().expect("it is an origin"))]
    pub upstream: Origin,
    pub upstream_ca: Option<PathBuf>,
    pub state_dir: Option<PathBuf>,
    /// Holds the URL of Redis, which may contain a password. Without a URL, the store is SQLite.
    pub store: Option<SecretString>,
    pub store_ca: Option<PathBuf>,
    /// Holds the encryption key of the stored values.
    pub store_key: Option<SecretString>,
    pub store_key_file: Option<PathBuf>,
    pub store_key_command: Option<CommandLine>,
    /// Holds the old encryption key while `store_key` is being changed.
    pub store_key_previous: Option<SecretString>,
    pub store_key_previous_file: Option<PathBuf>,
    pub store_key_previous_command: Option<CommandLine>,
    pub store_password: Option<SecretString>,
    pub store_password_file: Option<PathBuf>,
    pub store_password_command: Option<CommandLine>,
    pub store_client_cert_file: Option<PathBuf>,
    pub store_client_key_file: Option<PathBuf>,
    pub store_sentinels: Vec<String>,
    pub store_sentinel_user: Option<String>,
    pub store_sentinel_password: Option<SecretString>,
    pub store_sentinel_password_file: Option<PathBuf>,
    pub store_sentinel_password_command: Option<CommandLine>,
    #[serde(deserialize_with = "duration")]
    #[default(Duration::from_secs(30))]
    pub secret_command_timeout: Duration,
    pub workers: Option<NonZeroUsize>,
    #[default(NonZeroUsize::new(16_384).unwrap())]
    pub max_connections: NonZeroUsize,
    /// Defaults to on for `serve`, and to off for `run`.
    pub access_log: Option<Switch>,
    pub(super) audit_log: Option<PathBuf>,
    pub log_format: LogFormat,
    /// Defaults to `warn` for `run`, and to `info` otherwise.
    pub log_level: Option<LogLevel>,
    /// Lists networks whose callers are admitted as the built-in client that is named `allowed`.
    pub allow: Vec<Network>,
    pub allowed_hosts: Vec<String>,
    pub allowed_origins: Vec<String>,
    /// Lists the networks of the load balancers that may report a caller's address.
    pub trusted_proxies: Vec<Network>,
    /// Says where load balancers report the caller's address: in a PROXY header if true, and in
    /// `X-Forwarded-For` if false or unset. A proxy with both a TLS listener and `trusted_proxies`
    /// must set the field, as `check_proxy_protocol` explains.
    pub proxy_protocol: Option<bool>,
    pub tls: Option<TlsSettings>,
    pub intercept: InterceptSettings,
    pub broker: BrokerSettings,
    pub files: FileSettings,
    pub timeouts: Timeouts,
    pub shutdown: Shutdown,
    pub accounts: BTreeMap<String, AccountSettings>,
    pub clients: Vec<Client>,
    pub routes: Vec<RowSettings>,
    /// Is true if neither `clients` nor `allow` is set. Callers on this machine are then admitted
    /// as the built-in client `local`.
    #[serde(skip)]
    pub has_local_client: bool,
}

impl Settings {
    /// Maps the name of each path setting that is set, such as `tls.cert_file`, to its path. The
    /// module `second_pass` resolves the paths in place.
    pub(super) fn paths_mut(&mut self) -> BTreeMap<String, &mut PathBuf> {
        let mut paths = BTreeMap::new();
        let mut add = |key: &str, path| {
            if let Some(path) = path {
                paths.insert(key.to_owned(), path);
            }
        };
        add("audit_log", self.audit_log.as_mut());
        add("files.temp_dir", self.files.temp_dir.as_mut());
        add("intercept.export_dir", self.intercept.export_dir.as_mut());
        add("state_dir", self.state_dir.as_mut());
        add("store_ca", self.store_ca.as_mut());
        add(
            "store_client_cert_file",
            self.store_client_cert_file.as_mut(),
        );
        add("store_client_key_file", self.store_client_key_file.as_mut());
        add("store_key_file", self.store_key_file.as_mut());
        add(
            "store_key_previous_file",
            self.store_key_previous_file.as_mut(),
        );
        add("store_password_file", self.store_password_file.as_mut());
        add(
            "store_sentinel_password_file",
            self.store_sentinel_password_file.as_mut(),
        );
        add("upstream_ca", self.upstream_ca.as_mut());
        if let Some(tls) = &mut self.tls {
            add("tls.cert_file", Some(&mut tls.cert_file));
            add("tls.client_ca_file", tls.client_ca_file.as_mut());
            add("tls.key_file", Some(&mut tls.key_file));
        }
        for (name, account) in &mut self.accounts {
            for (key, path) in account.paths_mut() {
                add(&format!("accounts.{name}.{key}"), path);
            }
        }
        paths
    }

    /// Returns the main listeners, followed by the admin listener.
    pub(super) fn all_listeners(&self) -> impl Iterator<Item = &Listen> {
        self.listen.iter().chain(&self.admin_listen)
    }

    /// Refuses invalid values of `intercept.hosts`, `workers`, `allowed_hosts` and
    /// `allowed_origins`. Also rewrites the last two lists in a normal form, so that a request's
    /// `Host` and `Origin` can be compared with them.
    pub(super) fn check_and_normalize(&mut self, sources: &Sources) -> Result<(), ConfigError> {
        if self.intercept.hosts().is_empty() {
            let cause = "it is empty. Leave it out, or give the name in the app's URL";
            return Err(sources.mistake_with_key("intercept.hosts", cause));
        }
        if self
            .workers
            .is_some_and(|workers| workers.get() > MAX_WORKERS)
        {
            let cause = format!(
                "it must be {MAX_WORKERS} or less. More than the machine has cores gains nothing"
            );
            return Err(sources.mistake_with_key("workers", cause));
        }

        let wrong_item = |list: &str, index: usize, text: &str, expected: &str| {
            let cause = format!("{text:?} must be {expected}");
            sources.mistake_with_key(&item_key(list, index), cause)
        };
        for (index, text) in self.allowed_hosts.iter_mut().enumerate() {
            let Some(host) = host_name(text) else {
                let expected = "one host name such as \"masv.lan\", with no scheme or wildcard";
                return Err(wrong_item("allowed_hosts", index, text, expected));
            };
            *text = host;
        }
        for (index, text) in self.allowed_origins.iter_mut().enumerate() {
            let Some(origin) = web_origin(text) else {
                let expected =
                    "one origin such as \"https://app.example.com\", with no path or wildcard";
                return Err(wrong_item("allowed_origins", index, text, expected));
            };
            *text = origin;
        }
        Ok(())
    }

    /// Refuses `proxy_protocol = true` if no load balancer is trusted to send the PROXY header.
    ///
    /// Also requires `proxy_protocol` to be set if a TLS listener is behind a load balancer. A
    /// balancer that passes TLS through cannot change `X-Forwarded-For`, so with the default a
    /// caller could forge its address.
    pub(super) fn check_proxy_protocol(&self, sources: &Sources) -> Result<(), ConfigError> {
        let has_balancer = !self.trusted_proxies.is_empty();
        match self.proxy_protocol {
            Some(true) if !has_balancer => Err(sources.mistake(
                "proxy_protocol",
                "no peer may send a PROXY header yet. List the balancer's addresses in \
                 trusted_proxies",
            )),
            None if has_balancer && self.listen.iter().any(Listen::is_tls) => Err(sources.mistake(
                "trusted_proxies",
                "a TLS listener needs proxy_protocol beside it. If the balancer passes TLS \
                 through, set proxy_protocol = true and make it send a PROXY header, because a \
                 caller could otherwise choose its address with X-Forwarded-For. If the balancer \
                 speaks HTTP itself, set proxy_protocol = false",
            )),
            _ => Ok(()),
        }
    }

    /// Returns the listed clients, followed by the built-in client `allowed` or `local` if either
    /// applies.
    pub fn all_clients(&self) -> Vec<Client> {
        let mut clients = self.clients.clone();
        if !self.allow.is_empty() {
            clients.push(Client::allowed(self.allow.clone()));
        } else if self.has_local_client {
            clients.push(Client::local());
        }
        clients
    }

    /// Returns the names of the settings that differ from `running` and that a reload cannot apply.
    pub fn needing_restart(&self, running: &Self) -> Vec<&'static str> {
        let changes = [
            ("listen", self.listen != running.listen),
            ("admin_listen", self.admin_listen != running.admin_listen),
            ("socket_mode", self.socket_mode != running.socket_mode),
            ("state_dir", self.state_dir != running.state_dir),
            ("store", self.store_url() != running.store_url()),
            ("workers", self.workers != running.workers),
            (
                "max_connections",
                self.max_connections != running.max_connections,
            ),
            ("log_format", self.log_format != running.log_format),
            ("log_level", self.log_level != running.log_level),
            ("files", self.files.needs_restart(&running.files)),
            (
                "intercept",
                self.intercept.needs_restart(&running.intercept),
            ),
            ("timeouts", self.timeouts != running.timeouts),
        ];
        changes
            .into_iter()
            .filter(|(_, has_changed)| *has_changed)
            .map(|(name, _)| name)
            .collect()
    }

    fn store_url(&self) -> Option<&str> {
        self.store.as_ref().map(ExposeSecret::expose_secret)
    }
}

/// Returns the keys that a section takes, or an empty list if `section` is not a section with fixed
/// keys. `section` is a path such as `["timeouts"]`, and is empty for the top level.
///
/// serde offers no list of a struct's fields, but names them all in its error about an unknown
/// field. So this function deserializes an unknown key in the section, and reads the error.
pub(super) fn keys_under(section: &[&str]) -> &'static [&'static str] {
    const UNKNOWN_KEY: &str = "?";
    // For the section `["tls"]`, the probe becomes `{"tls": {"?": 0}}`, built from the inside out.
    let mut probe = Value::from(0);
    for name in section.iter().chain(&[UNKNOWN_KEY]).rev() {
        probe = Dict::from([(name.to_string(), probe)]).into();
    }
    let top_level = "";
    let Err(error) = Settings::deserialize(Lenient::new(top_level, probe, &Sources::default()))
    else {
        return &[];
    };
    match error.kind {
        Kind::UnknownField(name, known_keys) if name == UNKNOWN_KEY => known_keys,
        _ => &[],
    }
}

/// Returns the host name without a port or a final dot. Returns `None` if `text` has a wildcard or
/// is not a valid host.
fn host_name(text: &str) -> Option<String> {
    if text.contains('*') {
        return None;
    }
    let authority: http::uri::Authority = text.trim().parse().ok()?;
    Some(authority.host().trim_end_matches('.').to_owned())
}

/// Returns the origin as a browser sends it, which is without the default port. Returns `None` if
/// `text` has a wildcard or a path, or is not a valid origin.
fn web_origin(text: &str) -> Option<String> {
    // An origin has exactly two slashes, those in `://`. A further slash starts a path.
    let slashes = text.trim_end_matches('/').matches('/').count();
    if text.contains('*') || slashes != 2 {
        return None;
    }
    let origin = Origin::parse_allowing_plain_http(text).ok()?;
    let default_port = if origin.is_tls() { ":443" } else { ":80" };
    Some(origin.to_string().trim_end_matches(default_port).to_owned())
}

/// Holds the `[broker]` section, which limits how tokens are obtained and cached.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, SmartDefault)]
#[serde(default, deny_unknown_fields)]
pub struct BrokerSettings {
    /// Lets the proxy create a link in order to download the account's own package.
    #[default(true)]
    pub create_links: bool,
    /// Limits how many tokens are cached for each account.
    #[default(NonZeroUsize::new(150_000).unwrap())]
    pub max_tokens: NonZeroUsize,
    /// Sets how long a token that states no expiry is assumed to last.
    #[serde(deserialize_with = "duration")]
    #[default(Duration::from_secs(900))]
    pub max_token_age: Duration,
    /// Limits how many pages a search for a package reads from each of a team's two lists: the sent
    /// packages and the inbox.
    #[default(NonZeroUsize::new(20).unwrap())]
    pub max_pages: NonZeroUsize,
    /// Limits the search for the package that a transfer to cloud storage belongs to. The search
    /// covers this many of the newest packages.
    #[default(NonZeroUsize::new(25).unwrap())]
    pub max_transfer_packages: NonZeroUsize,
}

/// Holds the `[timeouts]` section.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, SmartDefault)]
#[serde(default, deny_unknown_fields)]
pub struct Timeouts {
    /// Limits the time to connect to MASV, including the TLS handshake.
    #[serde(deserialize_with = "duration")]
    #[default(Duration::from_secs(10))]
    pub connect: Duration,
    /// Limits the wait for the start of MASV's reply, after the last byte was sent.
    #[serde(deserialize_with = "duration")]
    #[default(Duration::from_secs(60))]
    pub reply: Duration,
    /// Limits the wait for the next piece of a body, in either direction.
    #[serde(deserialize_with = "duration")]
    #[default(Duration::from_secs(60))]
    pub stall: Duration,
    /// Limits how long a client's connection may be idle.
    #[serde(deserialize_with = "duration")]
    #[default(Duration::from_secs(75))]
    pub client_idle: Duration,
    /// Limits how long a connection to MASV takes new calls, so that the proxy follows DNS changes.
    #[serde(deserialize_with = "duration")]
    #[default(Duration::from_secs(300))]
    pub connection_age: Duration,
}

/// Holds the `[shutdown]` section.
#[derive(Clone, Copy, Debug, Deserialize, SmartDefault)]
#[serde(default, deny_unknown_fields)]
pub struct Shutdown {
    /// Sets how long the proxy still serves new calls after SIGTERM.
    #[serde(deserialize_with = "duration_or_zero")]
    pub delay: Duration,
    /// Limits how long the calls under way may take to finish after `delay`.
    #[serde(deserialize_with = "duration_or_zero")]
    #[default(Duration::from_secs(25))]
    pub deadline: Duration,
}

/// Holds a boolean that is documented as `on` or `off`. Every boolean setting accepts those words,
/// so this type only changes the error message.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Switch(pub bool);

impl<'de> Deserialize<'de> for Switch {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        bool::deserialize(deserializer)
            .map(Self)
            .map_err(|_| serde::de::Error::custom("it must be \"on\" or \"off\""))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
    Trace,
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    /// Returns the settings in the first column of the tables under one heading of the manual.
    fn documented(heading: &str) -> BTreeSet<&'static str> {
        let manual = include_str!("../../docs/settings.md");
        let (_, rest) = manual
            .split_once(&format!("\n## {heading}\n"))
            .expect(heading);
        let section = rest.split("\n## ").next().unwrap();
        let rows = section.lines().filter(|line| line.starts_with("| `"));
        let first_cells = rows.map(|row| row.split('|').nth(1).unwrap());
        // Every second piece of a cell lies between backticks.
        first_cells
            .flat_map(|cell| cell.split('`').skip(1).step_by(2))
            .collect()
    }

    #[test]
    fn the_manual_lists_exactly_the_settings_that_exist() {
        let mut plain = BTreeSet::new();
        for key in keys_under(&[]) {
            let (heading, keys) = match *key {
                "accounts" => ("`[accounts.NAME]`".into(), keys_under(&[key, "name"])),
                "clients" | "routes" => (format!("`[[{key}]]`"), keys_under(&[key])),
                _ => (format!("`[{key}]`"), keys_under(&[key])),
            };
            if keys.is_empty() {
                plain.insert(*key);
            } else {
                assert_eq!(
                    documented(&heading),
                    keys.iter().copied().collect(),
                    "{heading}"
                );
            }
        }
        assert_eq!(documented("Top level"), plain);
    }

    /// Returns the full key of every setting, with one account that is called `name`.
    fn all_keys() -> Vec<String> {
        let mut keys = Vec::new();
        for &top_level_key in keys_under(&[]) {
            let section = match top_level_key {
                "accounts" => vec!["accounts", "name"],
                _ => vec![top_level_key],
            };
            keys.push(top_level_key.to_owned());
            for key in keys_under(&section) {
                keys.push(format!("{}.{key}", section.join(".")));
            }
        }
        keys
    }

    /// Deserializes settings in which each of `keys` is set to a question mark.
    fn with_question_marks(keys: &[String]) -> Result<Settings, String> {
        let mut figment = figment::Figment::new();
        for key in keys {
            figment = figment.merge(figment::providers::Serialized::default(key, "?"));
        }
        let merged = figment.find_value("").unwrap();
        Settings::deserialize(Lenient::new("", merged, &Sources::default()))
            .map_err(|error| error.kind.to_string())
    }

    #[test]
    fn the_second_pass_knows_every_duration() {
        let mut durations = all_keys();
        durations.retain(|key| {
            let result = with_question_marks(std::slice::from_ref(key));
            result.is_err_and(|message| message.starts_with("it must be a time"))
        });
        durations.sort();
        assert_eq!(durations, DURATION_KEYS);
    }

    #[test]
    fn the_second_pass_knows_every_path() {
        let endings = ["_file", "_dir", "_ca", "audit_log"];
        let mut paths = all_keys();
        paths.retain(|key| endings.iter().any(|ending| key.ends_with(ending)));
        paths.sort();
        let mut settings = with_question_marks(&paths).unwrap();
        assert_eq!(Vec::from_iter(settings.paths_mut().into_keys()), paths);
    }
}
