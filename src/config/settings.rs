//! Every setting and its default. `docs/settings.md` describes them.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Deserializer};

use super::account::AccountSettings;
use super::listen::SocketMode;
use super::tls::TlsSettings;
use super::{Client, Listen, Network};
use crate::masv::RowSettings;
use crate::upstream::Origin;

/// Longer spans mean nothing here, and would overflow the clock.
const MAX_SPAN: Duration = Duration::from_secs(365 * 86_400);

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    #[serde(default = "default_listen")]
    pub listen: Vec<Listen>,
    pub admin_listen: Option<Listen>,
    #[serde(default)]
    pub socket_mode: SocketMode,
    #[serde(default = "default_upstream")]
    pub upstream: Origin,
    pub upstream_ca: Option<PathBuf>,
    pub state_dir: Option<PathBuf>,
    pub store: Option<SecretString>,
    pub store_ca: Option<PathBuf>,
    pub store_key: Option<SecretString>,
    pub store_key_file: Option<PathBuf>,
    pub store_password: Option<SecretString>,
    pub store_password_file: Option<PathBuf>,
    pub workers: Option<NonZeroUsize>,
    #[serde(default = "default_max_connections")]
    pub max_connections: NonZeroUsize,
    /// Unset, it is on for `serve` and off for `run`.
    pub access_log: Option<Switch>,
    #[serde(default)]
    pub log_format: LogFormat,
    #[serde(default)]
    pub log_level: LogLevel,
    #[serde(default)]
    pub allow: Vec<Network>,
    #[serde(default)]
    pub allowed_hosts: Vec<String>,
    #[serde(default)]
    pub allowed_origins: Vec<String>,
    #[serde(default)]
    pub trusted_proxies: Vec<Network>,
    pub tls: Option<TlsSettings>,
    #[serde(default)]
    pub broker: BrokerSettings,
    #[serde(default)]
    pub timeouts: Timeouts,
    #[serde(default)]
    pub shutdown: Shutdown,
    #[serde(default)]
    pub accounts: BTreeMap<String, AccountSettings>,
    #[serde(default)]
    pub clients: Vec<Client>,
    #[serde(default)]
    pub routes: Vec<RowSettings>,
}

fn default_listen() -> Vec<Listen> {
    vec![Listen::Tcp(([127, 0, 0, 1], 8787).into())]
}

fn default_upstream() -> Origin {
    "https://api.massive.app".parse().expect("the default is an origin")
}

fn default_max_connections() -> NonZeroUsize {
    const { NonZeroUsize::new(16_384).unwrap() }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BrokerSettings {
    pub create_links: bool,
    pub max_tokens: NonZeroUsize,
    #[serde(deserialize_with = "span")]
    pub max_token_age: Duration,
    pub max_pages: NonZeroUsize,
    pub max_transfer_packages: NonZeroUsize,
}

impl Default for BrokerSettings {
    fn default() -> Self {
        Self {
            create_links: true,
            max_tokens: const { NonZeroUsize::new(150_000).unwrap() },
            max_token_age: Duration::from_secs(900),
            max_pages: const { NonZeroUsize::new(20).unwrap() },
            max_transfer_packages: const { NonZeroUsize::new(25).unwrap() },
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Timeouts {
    #[serde(deserialize_with = "span")]
    pub connect: Duration,
    #[serde(deserialize_with = "span")]
    pub reply: Duration,
    #[serde(deserialize_with = "span")]
    pub stall: Duration,
    #[serde(deserialize_with = "span")]
    pub client_idle: Duration,
    #[serde(deserialize_with = "span")]
    pub connection_age: Duration,
}

impl Default for Timeouts {
    fn default() -> Self {
        let [connect, reply, stall, client_idle, connection_age] = [10, 60, 60, 75, 300].map(Duration::from_secs);
        Self { connect, reply, stall, client_idle, connection_age }
    }
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Shutdown {
    #[serde(deserialize_with = "span_or_zero")]
    pub delay: Duration,
    #[serde(deserialize_with = "span_or_zero")]
    pub deadline: Duration,
}

impl Default for Shutdown {
    fn default() -> Self {
        Self { delay: Duration::ZERO, deadline: Duration::from_secs(25) }
    }
}

fn span_or_zero<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    let span = String::deserialize(deserializer).ok().and_then(|text| humantime::parse_duration(&text).ok());
    span.filter(|span| *span <= MAX_SPAN).ok_or_else(|| {
        serde::de::Error::custom(
            "it must be a time of up to a year with its unit, such as \"30s\", \"500ms\" or \"5m\"",
        )
    })
}

fn span<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    Some(span_or_zero(deserializer)?)
        .filter(|span| !span.is_zero())
        .ok_or_else(|| serde::de::Error::custom("it must be more than zero"))
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Switch(pub bool);

impl<'de> Deserialize<'de> for Switch {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        bool::deserialize(deserializer).map(Self).map_err(|_| serde::de::Error::custom("it must be \"on\" or \"off\""))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
    Trace,
}

impl Settings {
    pub(super) fn check(&mut self) -> Result<(), String> {
        if self.listen.is_empty() {
            return Err("listen is empty. Give an address such as \"127.0.0.1:8787\"".into());
        }
        if self.workers.is_some_and(|workers| workers.get() > 1024) {
            return Err("workers must be 1024 or less. More than the machine has cores gains nothing".into());
        }
        for host in &mut self.allowed_hosts {
            let authority = host.parse::<http::uri::Authority>().ok().filter(|_| !host.contains('*'));
            let authority = authority.ok_or_else(|| {
                format!(
                    "allowed_hosts: {host:?} must be one host name such as \"masv.lan\", with no scheme or wildcard"
                )
            })?;
            *host = authority.host().trim_end_matches('.').to_owned();
        }
        for origin in &mut self.allowed_origins {
            let parsed = Origin::unguarded(origin)
                .ok()
                .filter(|_| !origin.contains('*') && origin.trim_end_matches('/').matches('/').count() == 2);
            let parsed = parsed.ok_or_else(|| {
                format!(
                    "allowed_origins: {origin:?} must be one origin such as \"https://app.example.com\", with no \
                     path or wildcard"
                )
            })?;
            // Browsers leave out the default port.
            *origin = parsed.to_string().trim_end_matches(if parsed.is_tls() { ":443" } else { ":80" }).to_owned();
        }
        Ok(())
    }

    /// The settings that differ from `running` and that a reload cannot apply.
    pub fn needing_restart(&self, running: &Self) -> Vec<&'static str> {
        let store = |settings: &Self| settings.store.as_ref().map(|url| url.expose_secret().to_owned());
        let changes = [
            ("listen", self.listen != running.listen),
            ("admin_listen", self.admin_listen != running.admin_listen),
            ("socket_mode", self.socket_mode != running.socket_mode),
            ("state_dir", self.state_dir != running.state_dir),
            ("store", store(self) != store(running)),
            ("workers", self.workers != running.workers),
            ("max_connections", self.max_connections != running.max_connections),
            ("log_format", self.log_format != running.log_format),
            ("log_level", self.log_level != running.log_level),
            ("timeouts", self.timeouts != running.timeouts),
        ];
        changes.into_iter().filter_map(|(name, changed)| changed.then_some(name)).collect()
    }
}
