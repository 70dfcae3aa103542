//! Every setting and its default. `docs/settings.md` describes them.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::time::Duration;

use clap::ValueEnum;
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Deserializer, Serialize};
use smart_default::SmartDefault;

use super::account::AccountSettings;
use super::client::Client;
use super::intercept::InterceptSettings;
use super::listen::{Listen, SocketMode};
use super::mistakes::ConfigError;
use super::network::Network;
use super::quantities::{span, span_or_zero};
use super::sources::{Sources, item_key};
use super::tls::TlsSettings;
use super::transfers::FileSettings;
use super::types::{CommandLine, SecretText, UserPath};
use crate::masv::RowSettings;
use crate::upstream::Origin;

#[derive(Debug, Deserialize, SmartDefault)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    #[default(vec![Listen::Localhost { port: 8787, is_tls: false }])]
    pub listen: Vec<Listen>,
    pub admin_listen: Option<Listen>,
    pub socket_mode: SocketMode,
    #[default("https://api.massive.app".parse().expect("it is an origin"))]
    pub upstream: Origin,
    pub upstream_ca: Option<UserPath>,
    pub state_dir: Option<UserPath>,
    pub store: Option<SecretString>,
    pub store_ca: Option<UserPath>,
    pub store_key: Option<SecretText>,
    pub store_key_file: Option<UserPath>,
    pub store_key_command: Option<CommandLine>,
    pub store_key_previous: Option<SecretText>,
    pub store_key_previous_file: Option<UserPath>,
    pub store_key_previous_command: Option<CommandLine>,
    pub store_password: Option<SecretText>,
    pub store_password_file: Option<UserPath>,
    pub store_password_command: Option<CommandLine>,
    pub store_client_cert_file: Option<UserPath>,
    pub store_client_key_file: Option<UserPath>,
    pub store_sentinels: Vec<String>,
    pub store_sentinel_user: Option<String>,
    pub store_sentinel_password: Option<SecretText>,
    pub store_sentinel_password_file: Option<UserPath>,
    pub store_sentinel_password_command: Option<CommandLine>,
    #[serde(deserialize_with = "span")]
    #[default(Duration::from_secs(30))]
    pub secret_command_timeout: Duration,
    pub workers: Option<NonZeroUsize>,
    #[default(NonZeroUsize::new(16_384).unwrap())]
    pub max_connections: NonZeroUsize,
    /// Unset, it is on for `serve` and off for `run`.
    pub access_log: Option<Switch>,
    pub(super) audit_log: Option<UserPath>,
    pub log_format: LogFormat,
    /// Unset, it is `warn` for `run` and otherwise `info`.
    pub log_level: Option<LogLevel>,
    pub allow: Vec<Network>,
    pub allowed_hosts: Vec<String>,
    pub allowed_origins: Vec<String>,
    pub trusted_proxies: Vec<Network>,
    /// Unset, it is false, but a TLS listener with `trusted_proxies` does not start.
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
    /// Whether callers on this machine are the client `local`, because neither `clients` nor `allow` is set.
    #[serde(skip)]
    pub has_local_client: bool,
}

impl Settings {
    pub(super) fn check(&mut self, sources: &Sources) -> Result<(), ConfigError> {
        let mistake =
            |key: &str, cause: &str| ConfigError(format!("{}: {cause}", sources.locate(key)));
        if self.intercept.hosts().is_empty() {
            return Err(mistake(
                "intercept.hosts",
                "it is empty. Leave it out, or give the name in the app's URL",
            ));
        }
        if self.workers.is_some_and(|workers| workers.get() > 1024) {
            return Err(mistake(
                "workers",
                "it must be 1024 or less. More than the machine has cores gains nothing",
            ));
        }
        let host = "host name such as \"masv.lan\", with no scheme or wildcard";
        let origin = "origin such as \"https://app.example.com\", with no path or wildcard";
        for (key, list, parse, form) in [
            (
                "allowed_hosts",
                &mut self.allowed_hosts,
                host_name as fn(&str) -> _,
                host,
            ),
            (
                "allowed_origins",
                &mut self.allowed_origins,
                web_origin,
                origin,
            ),
        ] {
            for (index, text) in list.iter_mut().enumerate() {
                *text = parse(text).ok_or_else(|| {
                    mistake(
                        &item_key(key, index),
                        &format!("{text:?} must be one {form}"),
                    )
                })?;
            }
        }
        Ok(())
    }

    /// Refuses settings under which a caller behind a balancer could name its own address.
    pub(super) fn check_proxy_protocol(&self, sources: &Sources) -> Result<(), ConfigError> {
        let has_balancer = !self.trusted_proxies.is_empty();
        match self.proxy_protocol {
            Some(true) if !has_balancer => Err(sources.mistake(
                "proxy_protocol",
                "no peer may send a PROXY header yet. List the balancer's addresses in trusted_proxies",
            )),
            None if has_balancer && self.listen.iter().any(Listen::is_tls) => Err(sources.mistake(
                "trusted_proxies",
                "a TLS listener needs proxy_protocol beside it. If the balancer passes TLS through, set \
                 proxy_protocol = true and make it send a PROXY header, because a caller could otherwise choose its \
                 address with X-Forwarded-For. If the balancer speaks HTTP itself, set proxy_protocol = false",
            )),
            _ => Ok(()),
        }
    }

    /// The listed clients, followed by the built-in one that applies.
    pub fn all_clients(&self) -> Vec<Client> {
        let mut clients = self.clients.clone();
        if !self.allow.is_empty() {
            clients.push(Client::allowed(self.allow.clone()));
        } else if self.has_local_client {
            clients.push(Client::local());
        }
        clients
    }

    /// The settings that differ from `running` and that a reload cannot apply.
    pub fn needing_restart(&self, running: &Self) -> Vec<&'static str> {
        let store = |settings: &Self| {
            settings
                .store
                .as_ref()
                .map(|url| url.expose_secret().to_owned())
        };
        let changes = [
            ("listen", self.listen != running.listen),
            ("admin_listen", self.admin_listen != running.admin_listen),
            ("socket_mode", self.socket_mode != running.socket_mode),
            ("state_dir", self.state_dir != running.state_dir),
            ("store", store(self) != store(running)),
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
            .filter_map(|(name, changed)| changed.then_some(name))
            .collect()
    }
}

fn host_name(text: &str) -> Option<String> {
    let authority: http::uri::Authority =
        text.trim().parse().ok().filter(|_| !text.contains('*'))?;
    Some(authority.host().trim_end_matches('.').to_owned())
}

/// As a browser sends it, which is without the default port.
fn web_origin(text: &str) -> Option<String> {
    let is_bare = !text.contains('*') && text.trim_end_matches('/').matches('/').count() == 2;
    let origin = Origin::unguarded(text).ok().filter(|_| is_bare)?;
    Some(
        origin
            .to_string()
            .trim_end_matches(if origin.is_tls() { ":443" } else { ":80" })
            .to_owned(),
    )
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, SmartDefault)]
#[serde(default, deny_unknown_fields)]
pub struct BrokerSettings {
    #[default(true)]
    pub create_links: bool,
    #[default(NonZeroUsize::new(150_000).unwrap())]
    pub max_tokens: NonZeroUsize,
    #[serde(deserialize_with = "span")]
    #[default(Duration::from_secs(900))]
    pub max_token_age: Duration,
    #[default(NonZeroUsize::new(20).unwrap())]
    pub max_pages: NonZeroUsize,
    #[default(NonZeroUsize::new(25).unwrap())]
    pub max_transfer_packages: NonZeroUsize,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, SmartDefault)]
#[serde(default, deny_unknown_fields)]
pub struct Timeouts {
    #[serde(deserialize_with = "span")]
    #[default(Duration::from_secs(10))]
    pub connect: Duration,
    #[serde(deserialize_with = "span")]
    #[default(Duration::from_secs(60))]
    pub reply: Duration,
    #[serde(deserialize_with = "span")]
    #[default(Duration::from_secs(60))]
    pub stall: Duration,
    #[serde(deserialize_with = "span")]
    #[default(Duration::from_secs(75))]
    pub client_idle: Duration,
    #[serde(deserialize_with = "span")]
    #[default(Duration::from_secs(300))]
    pub connection_age: Duration,
}

#[derive(Clone, Copy, Debug, Deserialize, SmartDefault)]
#[serde(default, deny_unknown_fields)]
pub struct Shutdown {
    #[serde(deserialize_with = "span_or_zero")]
    pub delay: Duration,
    #[serde(deserialize_with = "span_or_zero")]
    #[default(Duration::from_secs(25))]
    pub deadline: Duration,
}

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
