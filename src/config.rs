//! Typed settings: read from defaults, a file, variables and flags, checked, and with secrets loaded.

mod account;
mod audit;
mod client;
mod client_order;
mod client_verifier;
mod command;
mod expiry;
mod files;
mod inputs;
mod intercept;
mod layers;
mod lenient;
mod listen;
mod locations;
mod mistakes;
mod network;
mod outline;
mod paths;
pub mod pem;
mod quantities;
mod reader;
mod secret;
mod secret_origin;
mod settings;
mod sources;
mod spelling;
mod store;
mod tls;
mod transfers;
mod types;
mod variables;
mod volumes;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::CertificateDer;
use secrecy::ExposeSecret;

use crate::masv::Table;
pub use account::{Account, DEFAULT_ACCOUNT, Login, setting_name};
pub use audit::AuditDestination;
pub use client::{Client, Tokens};
pub use client_verifier::with_presented_certificate;
pub use command::stop_secret_commands;
pub use expiry::{CertificateExpiry, Expiries, system_time};
pub use files::Files;
pub use inputs::{Inputs, Mode};
pub use intercept::{InterceptSettings, TunnelRule};
pub use listen::Listen;
pub use locations::Locations;
pub use mistakes::ConfigError;
pub use network::Network;
pub use outline::{Difference, Outline};
pub use reader::Reader;
pub use secret_origin::SecretOrigin;
pub use settings::{BrokerSettings, LogFormat, LogLevel, Settings, Shutdown};
pub use spelling::letters;
pub use store::{StorePassword, StoreSecrets};
pub use tls::{alpn_protocols, server_config, tls_remedy, tls_server};
pub use transfers::FileSettings;
pub use variables::{
    PREFIX as VARIABLE_PREFIX, is_client_variable, is_own_variable, is_setting_variable,
};
pub use volumes::{Bandwidth, DownloadQuota, Period};

const NO_CLIENT_IS_LEFT: &str = "the last client was removed, so nobody is admitted. Write clients = [] to keep it \
    so after a restart, which would otherwise admit every caller on this machine";

pub struct Config {
    pub settings: Settings,
    pub accounts: BTreeMap<String, Account>,
    /// In order: the first match wins.
    pub clients: Vec<Client>,
    pub table: Arc<Table>,
    pub tls: Option<Arc<rustls::ServerConfig>>,
    pub upstream_roots: Vec<CertificateDer<'static>>,
    pub store: StoreSecrets,
    pub audit_log: Option<AuditDestination>,
    /// Of the certificates that the operator must renew.
    pub certificates: Expiries,
    pub outline: Outline,
    pub warnings: Vec<String>,
    /// Those of the warnings that fail `check`, such as an expired certificate.
    pub serious_warnings: Vec<String>,
    pub mode: Mode,
    /// The proxy of `check --write` stores nothing.
    pub is_trial: bool,
}

impl Config {
    /// Also returns the files that a change could come from.
    /// `earlier` supplies what is not read twice: a secret given through a pipe, and the output of a command.
    pub fn load(inputs: &Inputs, earlier: Option<&Files>) -> (Result<Self, ConfigError>, Files) {
        let mut reader = Reader {
            files: earlier.map(Files::for_next_load).unwrap_or_default(),
            skips_secrets: inputs.skips_secrets,
            ..Reader::default()
        };
        (Self::assemble(inputs, &mut reader), reader.files)
    }

    /// For commands that need no credential.
    pub fn settings_alone(inputs: &Inputs) -> Result<Settings, ConfigError> {
        layers::merge(inputs, &mut Reader::default())
    }

    /// Finds the format in which to report settings that do not load. `earlier` holds what was read from pipes.
    pub fn log_format_alone(inputs: &Inputs, earlier: Option<&Files>) -> LogFormat {
        let mut reader = Reader {
            files: earlier.map(Files::for_next_load).unwrap_or_default(),
            ..Reader::default()
        };
        match layers::text_despite_errors("log_format", inputs, &mut reader) {
            Some(word) if spelling::choose(&word, &["json"]).is_some() => LogFormat::Json,
            _ => LogFormat::Text,
        }
    }

    /// Compares the accounts' secrets and teams. A command's new output is not known yet when the settings load.
    pub fn accounts_since(&self, earlier: &Self) -> Difference {
        fn by_name(config: &Config) -> BTreeMap<&str, &Account> {
            config
                .accounts
                .iter()
                .map(|(name, account)| (name.as_str(), account))
                .collect()
        }
        Difference::between(&by_name(earlier), &by_name(self))
    }

    /// For commands that open the store, and need no credential for MASV.
    pub fn store_alone(inputs: &Inputs) -> Result<(Settings, StoreSecrets), ConfigError> {
        let reader = &mut Reader::default();
        let mut settings = layers::merge(inputs, reader)?;
        settings.check(&reader.sources)?;
        let secrets = StoreSecrets::load(&settings, reader)?;
        Ok((settings, secrets))
    }

    fn assemble(inputs: &Inputs, reader: &mut Reader) -> Result<Self, ConfigError> {
        let mut settings = layers::merge(inputs, reader)?;
        let table = Table::new(&settings.routes).map_err(|fault| {
            ConfigError(format!(
                "{}: {fault}",
                reader.sources.place(&format!("routes[{}]", fault.number))
            ))
        })?;
        // Before `run` drops any, so that each still has its place in the file.
        for (index, client) in settings.clients.iter().enumerate() {
            client.check_patterns(index, &table, reader)?;
        }
        if settings.intercept.is_set_up_but_off() {
            let warning = "the intercept settings have no effect, because interception is off. Add --intercept";
            reader.warnings.push(warning.into());
        }
        settings.check(&reader.sources)?;
        if inputs.mode != Mode::Serve {
            make_private(&mut settings, inputs.mode);
        } else if settings.listen.is_empty() {
            let cause = "it is empty. Give an address such as \"127.0.0.1:8787\"";
            return Err(ConfigError(format!(
                "{}: {cause}",
                reader.sources.locate("listen")
            )));
        }
        settings.check_proxy_protocol(&reader.sources)?;
        if inputs.had_listed_clients && settings.has_local_client {
            settings.has_local_client = false;
            reader.warnings.push(NO_CLIENT_IS_LEFT.into());
        }
        let mut clients = resolve_clients(&settings, reader)?;
        if inputs.mode == Mode::Serve {
            let listeners = Vec::from_iter(settings.listen.iter().chain(&settings.admin_listen));
            for (index, client) in settings.clients.iter().enumerate() {
                client.check_listeners(index, &listeners, reader);
            }
        }
        let accounts = match &inputs.sandbox {
            None => account::resolve(&settings.accounts, reader)?,
            Some((origin, account)) => {
                settings.upstream = origin.clone();
                let names = settings
                    .accounts
                    .keys()
                    .map(String::as_str)
                    .chain([DEFAULT_ACCOUNT]);
                names
                    .map(|name| (name.to_owned(), account.clone()))
                    .collect()
            }
        };
        for (index, client) in clients.iter_mut().enumerate() {
            client.bind_account(index, &accounts, &reader.sources)?;
        }
        let listeners = settings.listen.iter().chain(&settings.admin_listen);
        let upstream_roots = settings
            .upstream_ca
            .as_deref()
            .filter(|_| !inputs.skips_secrets)
            .map(|path| pem::certificates("upstream_ca", path, reader));
        Ok(Self {
            table: Arc::new(table),
            upstream_roots: upstream_roots.transpose()?.unwrap_or_default(),
            tls: tls::resolve(
                settings.tls.as_ref(),
                listeners,
                settings.intercept.enabled,
                reader,
            )?,
            store: StoreSecrets::load(&settings, reader)?,
            audit_log: AuditDestination::of(&settings, inputs.mode, &reader.sources)?,
            outline: std::mem::take(&mut reader.outline).with_clients(&clients),
            settings,
            accounts,
            clients,
            certificates: std::mem::take(&mut reader.certificates),
            warnings: std::mem::take(&mut reader.warnings),
            serious_warnings: std::mem::take(&mut reader.serious_warnings),
            mode: inputs.mode,
            is_trial: false,
        })
    }

    /// For `check --write`: a private proxy on one account, which does not wait out an outage.
    pub fn make_trial(&mut self, account: &str) {
        let settings = &mut self.settings;
        make_private(settings, Mode::InProcess);
        (settings.store, settings.state_dir, settings.access_log) = (None, None, None);
        (settings.intercept, settings.trusted_proxies) = Default::default();
        settings.files.outage = settings.files.outage.min(Duration::from_secs(15));
        self.accounts.retain(|name, _| name == account);
        self.clients = vec![Client {
            account: account.to_owned(),
            ..Client::local()
        }];
        self.tls = None;
        self.audit_log = None;
        self.mode = Mode::InProcess;
        self.is_trial = true;
    }

    /// Every secret in the settings, so that `run` can keep them from its command.
    pub fn secrets(&self) -> impl Iterator<Item = &str> {
        let of_accounts = self.accounts.values().flat_map(|account| {
            [
                account.api_key.as_ref(),
                account.login.as_ref().map(|login| &login.password),
            ]
        });
        let all = of_accounts.flatten().chain(self.store.secrets());
        all.map(|secret| secret.expose_secret().trim_matches(['\r', '\n']))
            .filter(|secret| !secret.is_empty())
    }
}

/// Adapts the settings to a proxy that serves one command, which calls it from loopback.
fn make_private(settings: &mut Settings, mode: Mode) {
    settings.listen.clear();
    if mode == Mode::Run {
        settings
            .listen
            .push(Listen::Tcp(([127, 0, 0, 1], 0).into()));
    }
    settings.admin_listen = None;
    settings.tls = None;
    // No balancer stands before the command, which sends no PROXY header.
    if settings.proxy_protocol.take() == Some(true) {
        settings.trusted_proxies.clear();
    }
    // The files there are those of a proxy that serves.
    settings.intercept.export_dir = None;
    settings
        .clients
        .retain(|client| client.cert_names.is_empty());
    let mut networks = settings
        .clients
        .iter()
        .flat_map(|client| &client.from)
        .chain(&settings.allow);
    // A list that leaves out loopback is meant for other machines, and would shut out the command.
    if !networks.any(|network| network.contains([127, 0, 0, 1].into())) {
        settings.clients.clear();
        settings.allow.clear();
        settings.has_local_client = true;
    }
    settings.shutdown.delay = Duration::ZERO;
}

fn resolve_clients(settings: &Settings, reader: &mut Reader) -> Result<Vec<Client>, ConfigError> {
    let verifies_certificates = settings
        .tls
        .as_ref()
        .is_some_and(|tls| tls.client_ca_file.is_some());
    for (index, client) in settings.clients.iter().enumerate() {
        client.check(index, verifies_certificates, &reader.sources)?;
    }
    let clients = settings.all_clients();
    for (index, client) in clients.iter().enumerate() {
        let place = if index < settings.clients.len() {
            client::place(index, "name", &reader.sources)
        } else {
            reader.sources.name("allow")
        };
        client_order::check(client, &clients[..index], &place)?;
        client.check_cert_names(index, &clients[index + 1..], reader)?;
    }
    if settings.has_local_client
        && let Some(open) = settings.listen.iter().find(|listen| !listen.is_local())
    {
        let cause = format!(
            "listening on {open} would lend the MASV account to everyone who can reach it. Say who may call: add \
             --allow CIDR (such as --allow 192.168.1.0/24), or [[clients]] in the settings file"
        );
        return Err(reader.sources.mistake("listen", cause));
    }
    Ok(clients)
}
