//! Loads the typed settings from defaults, a file, variables and flags, checks them, and reads the
//! secrets that they name.
//!
//! A load has three steps. `layers` merges the sources, and `lenient` deserializes the result into
//! [`Settings`]. `second_pass` then resolves the paths and warns of doubtful values. Last,
//! [`Config::load`] checks the settings against each other, and reads secrets and certificates.
//!
//! Two clients are built in. `allowed` matches the networks in the setting `allow`. `local` matches
//! every caller on this machine, and applies if neither `allow` nor `clients` is set.
//!
//! A *private* proxy serves only one command, such as `run` or `send`. Every [`Mode`] but `Serve`
//! gives a private proxy.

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
mod second_pass;
mod secret;
mod secret_origin;
mod settings;
mod settings_file;
mod sources;
mod spelling;
mod store;
mod text_file;
mod tls;
mod transfers;
mod variable_names;
mod variables;
mod volumes;

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::CertificateDer;
use secrecy::ExposeSecret;

use self::layers::MergedSettings;
use self::sources::Sources;
use crate::masv::Table;
pub use account::{Account, DEFAULT_ACCOUNT, Login, usual_setting_name};
pub use audit::AuditDestination;
pub use client::{Client, TokenVisibility};
pub use client_verifier::with_presented_certificate;
pub use command::stop_secret_commands;
pub use expiry::{CertificateExpiry, Expiries, system_time};
pub use files::LoadedFiles;
pub use inputs::{Inputs, Mode};
pub use intercept::{InterceptSettings, TunnelRule};
pub use listen::Listen;
pub use locations::Locations;
pub use mistakes::ConfigError;
pub use network::Network;
pub use outline::{Difference, Outline};
pub use reader::SettingsReader;
pub use secret_origin::SecretOrigin;
pub use settings::{BrokerSettings, LogFormat, LogLevel, Settings, Shutdown};
pub use spelling::normalize_word;
pub use store::{StorePassword, StoreSecrets};
pub use tls::{alpn_protocols, sandbox_tls_config, tls_remedy, tls_server_builder};
pub use transfers::FileSettings;
pub use variable_names::{PREFIX as VARIABLE_PREFIX, is_connection_variable, is_proxy_variable};
pub use variables::is_setting_variable;
pub use volumes::{Bandwidth, DownloadQuota, Period};

const NO_CLIENT_IS_LEFT: &str = "the last client was removed, so nobody is admitted. \
    Write clients = [] to keep it so after a restart, which would otherwise admit every caller on \
    this machine";

const INTERCEPTION_IS_OFF: &str =
    "the intercept settings have no effect, because interception is off. Add --intercept";

/// Limits how long `check --write` retries a transfer that fails.
const MAX_WRITE_CHECK_OUTAGE: Duration = Duration::from_secs(15);

/// Holds the result of one load: the checked settings, and the secrets, certificates and routes
/// that they name.
pub struct Config {
    pub settings: Settings,
    pub accounts: BTreeMap<String, Account>,
    /// Lists the clients in the order in which they are matched. The first match wins.
    pub clients: Vec<Client>,
    /// Holds the built-in routes together with the routes from the settings.
    pub table: Arc<Table>,
    /// Holds the TLS configuration that the proxy's own listeners use.
    pub tls: Option<Arc<rustls::ServerConfig>>,
    /// Holds the CA certificates from `upstream_ca`.
    pub upstream_roots: Vec<CertificateDer<'static>>,
    pub store: StoreSecrets,
    pub audit_log: Option<AuditDestination>,
    /// Holds the expiry time of each certificate that the operator must renew.
    pub certificates: Expiries,
    /// Holds the settings as text without secrets, so that two loads can be compared.
    pub outline: Outline,
    pub warnings: Vec<String>,
    /// Repeats the entries of `warnings` that make the `check` command fail, such as the warning
    /// about an expired certificate.
    pub serious_warnings: Vec<String>,
    pub mode: Mode,
    /// Is true for the private proxy of `check --write`, which stores nothing.
    pub is_write_check: bool,
}

impl Config {
    /// Loads and checks the settings. Also returns the files that were read, even if the load
    /// fails, so that the caller can watch them for a change.
    ///
    /// `earlier` comes from the previous load. It supplies what must not be read twice: a secret
    /// given through a pipe, and the output of a command.
    pub fn load(
        inputs: &Inputs,
        earlier: Option<&LoadedFiles>,
    ) -> (Result<Self, ConfigError>, LoadedFiles) {
        let mut reader = SettingsReader::reusing(earlier);
        reader.skips_secrets = inputs.skips_secrets;
        let config = Self::assemble(inputs, &mut reader);
        (config, reader.files)
    }

    /// Returns the settings without reading any secret, for commands that need no credential.
    pub fn settings_alone(inputs: &Inputs) -> Result<Settings, ConfigError> {
        let merged = layers::merge(inputs, &mut SettingsReader::default())?;
        Ok(merged.settings)
    }

    /// Returns the configured log format even if the settings do not load, so that the failure can
    /// be logged in that format. `earlier` holds what was already read from pipes.
    pub fn log_format_despite_errors(inputs: &Inputs, earlier: Option<&LoadedFiles>) -> LogFormat {
        let mut reader = SettingsReader::reusing(earlier);
        match layers::text_despite_errors("log_format", inputs, &mut reader) {
            Some(word) if spelling::choose(&word, &["json"]).is_some() => LogFormat::Json,
            _ => LogFormat::Text,
        }
    }

    /// Returns the accounts that were added or removed since `earlier`, or whose secrets or team
    /// have changed.
    ///
    /// A secret can be the output of a command. Such a secret counts as unchanged while the command
    /// is the same, because a load does not run that command again.
    pub fn accounts_since(&self, earlier: &Self) -> Difference {
        Difference::between(&earlier.accounts_by_name(), &self.accounts_by_name())
    }

    fn accounts_by_name(&self) -> BTreeMap<&str, &Account> {
        self.accounts
            .iter()
            .map(|(name, account)| (name.as_str(), account))
            .collect()
    }

    /// Returns the settings and the store's secrets, for commands that open the store but need no
    /// credential for MASV.
    pub fn store_alone(inputs: &Inputs) -> Result<(Settings, StoreSecrets), ConfigError> {
        let reader = &mut SettingsReader::default();
        let mut settings = layers::merge(inputs, reader)?.settings;
        settings.check_and_normalize(&reader.sources)?;
        let secrets = StoreSecrets::load(&settings, reader)?;
        Ok((settings, secrets))
    }

    /// Runs the steps of a load, and stops at the first mistake.
    fn assemble(inputs: &Inputs, reader: &mut SettingsReader) -> Result<Self, ConfigError> {
        let MergedSettings {
            mut settings,
            outline,
        } = layers::merge(inputs, reader)?;
        let table = route_table(&settings, &reader.sources)?;
        // The patterns in each client's `allow` and `deny` lists, which name API calls, are checked
        // before `adapt_to_mode` drops any client. An error message finds the client's line in the
        // file by the client's index, and dropping a client shifts the later indexes.
        for (index, client) in settings.clients.iter().enumerate() {
            client.check_patterns(index, &table, reader)?;
        }
        if settings.intercept.is_set_up_but_off() {
            reader.warnings.push(INTERCEPTION_IS_OFF.into());
        }
        settings.check_and_normalize(&reader.sources)?;
        adapt_to_mode(&mut settings, inputs.mode, &reader.sources)?;
        settings.check_proxy_protocol(&reader.sources)?;
        // A reload that removes the last client must not bring back the built-in client `local`,
        // which would admit every caller on this machine.
        if inputs.had_listed_clients && settings.has_local_client {
            settings.has_local_client = false;
            reader.warnings.push(NO_CLIENT_IS_LEFT.into());
        }

        let mut clients = resolve_clients(&settings, reader)?;
        // Only `serve` uses the configured listeners. In any other mode, `adapt_to_mode` has
        // replaced them.
        if inputs.mode == Mode::Serve {
            let listeners = settings.all_listeners().collect::<Vec<_>>();
            for (index, client) in settings.clients.iter().enumerate() {
                client.check_listeners(index, &listeners, reader);
            }
        }
        let accounts = match &inputs.sandbox {
            None => account::load_all(&settings.accounts, reader)?,
            Some((sandbox_origin, sandbox_account)) => {
                settings.upstream = sandbox_origin.clone();
                sandbox_accounts(&settings, sandbox_account)
            }
        };
        for (index, client) in clients.iter_mut().enumerate() {
            client.bind_account(index, &accounts, &reader.sources)?;
        }

        // `check --no-secrets` reads no file but the settings file, so it skips certificates too.
        let upstream_roots = match &settings.upstream_ca {
            Some(path) if !inputs.skips_secrets => pem::certificates("upstream_ca", path, reader)?,
            _ => Vec::new(),
        };
        let tls = tls::resolve(
            settings.tls.as_ref(),
            settings.all_listeners(),
            settings.intercept.enabled,
            reader,
        )?;
        let store = StoreSecrets::load(&settings, reader)?;
        let audit_log = AuditDestination::from_settings(&settings, inputs.mode, &reader.sources)?;
        Ok(Self {
            table: Arc::new(table),
            upstream_roots,
            tls,
            store,
            audit_log,
            outline: outline.with_clients(&clients),
            settings,
            accounts,
            clients,
            certificates: std::mem::take(&mut reader.certificates),
            warnings: std::mem::take(&mut reader.warnings),
            serious_warnings: std::mem::take(&mut reader.serious_warnings),
            mode: inputs.mode,
            is_write_check: false,
        })
    }

    /// Turns the configuration into that of the private proxy through which `check --write` sends
    /// its test upload. That proxy listens nowhere, uses only `account`, stores nothing, and gives
    /// up soon during an outage.
    pub fn make_write_check(&mut self, account: &str) {
        let settings = &mut self.settings;
        make_private(settings, Mode::InProcess);
        settings.store = None;
        settings.state_dir = None;
        settings.access_log = None;
        settings.intercept = InterceptSettings::default();
        settings.trusted_proxies = Vec::new();
        settings.files.outage = settings.files.outage.min(MAX_WRITE_CHECK_OUTAGE);
        self.accounts.retain(|name, _| name == account);
        self.clients = vec![Client {
            account: account.to_owned(),
            ..Client::local()
        }];
        self.tls = None;
        self.audit_log = None;
        self.mode = Mode::InProcess;
        self.is_write_check = true;
    }

    /// Returns the API keys, the passwords and the store's secrets, without line breaks at their
    /// ends. `run` hides them from the command that it starts, and `check --write` from its report.
    pub fn secrets(&self) -> impl Iterator<Item = &str> {
        let account_secrets = self.accounts.values().flat_map(Account::secrets);
        account_secrets
            .chain(self.store.secrets())
            .map(|secret| secret.expose_secret().trim_matches(['\r', '\n']))
            .filter(|secret| !secret.is_empty())
    }
}

/// Builds the route table from the built-in rows and the `[[routes]]` of the settings.
fn route_table(settings: &Settings, sources: &Sources) -> Result<Table, ConfigError> {
    Table::new(&settings.routes).map_err(|fault| {
        let place = sources.place(&format!("routes[{}]", fault.number));
        ConfigError(format!("{place}: {fault}"))
    })
}

/// Gives the sandbox's credential to the default account and to each account in the settings.
fn sandbox_accounts(settings: &Settings, sandbox_account: &Account) -> BTreeMap<String, Account> {
    let listed_names = settings.accounts.keys().map(String::as_str);
    listed_names
        .chain([DEFAULT_ACCOUNT])
        .map(|name| (name.to_owned(), sandbox_account.clone()))
        .collect()
}

/// Adapts the settings to a private proxy if `mode` asks for one. In the mode `Serve`, changes
/// nothing, but fails if there is no address to listen on.
fn adapt_to_mode(
    settings: &mut Settings,
    mode: Mode,
    sources: &Sources,
) -> Result<(), ConfigError> {
    if mode != Mode::Serve {
        make_private(settings, mode);
    } else if settings.listen.is_empty() {
        let cause = "it is empty. Give an address such as \"127.0.0.1:8787\"";
        return Err(sources.mistake_with_key("listen", cause));
    }
    Ok(())
}

/// Adapts the settings to a private proxy, whose one command calls from loopback.
fn make_private(settings: &mut Settings, mode: Mode) {
    settings.listen.clear();
    // `run` starts another process, which needs a port. The other commands call in memory.
    if mode == Mode::Run {
        let any_free_port = (Ipv4Addr::LOCALHOST, 0).into();
        settings.listen.push(Listen::Tcp(any_free_port));
    }
    settings.admin_listen = None;
    settings.tls = None;
    // The PROXY protocol is turned off, because the command connects directly and sends no PROXY
    // header. The load balancers that used the protocol are no longer trusted either, or they could
    // name a caller in `X-Forwarded-For` instead.
    if settings.proxy_protocol == Some(true) {
        settings.trusted_proxies.clear();
    }
    settings.proxy_protocol = None;
    // The files that make an app trust the proxy's CA are not written to `export_dir`, because that
    // would overwrite the files of the long-running proxy.
    settings.intercept.export_dir = None;
    // The clients that need a certificate are dropped. Without TLS, no caller can present one.
    settings
        .clients
        .retain(|client| client.cert_names.is_empty());

    let client_networks = settings.clients.iter().flat_map(|client| &client.from);
    let admits_loopback = client_networks
        .chain(&settings.allow)
        .any(|network| network.contains(Ipv4Addr::LOCALHOST.into()));
    // If no client admits loopback, the clients are meant for other machines, and would shut out
    // the command. The built-in client `local` then replaces them all.
    if !admits_loopback {
        settings.clients.clear();
        settings.allow.clear();
        settings.has_local_client = true;
    }
    // A private proxy has no other callers to serve after its command, so it stops without delay.
    settings.shutdown.delay = Duration::ZERO;
}

/// Returns the listed clients, followed by a built-in client if one applies.
///
/// Fails if a client or the order of the clients has a mistake. Also fails if the proxy listens
/// beyond this machine and the settings do not say who may call.
fn resolve_clients(
    settings: &Settings,
    reader: &mut SettingsReader,
) -> Result<Vec<Client>, ConfigError> {
    let verifies_certificates = settings
        .tls
        .as_ref()
        .is_some_and(|tls| tls.client_ca_file.is_some());
    for (index, client) in settings.clients.iter().enumerate() {
        client.check(index, verifies_certificates, &reader.sources)?;
    }
    let clients = settings.all_clients();
    for (index, client) in clients.iter().enumerate() {
        let place_in_settings = if index < settings.clients.len() {
            client::place(index, "name", &reader.sources)
        } else {
            // A built-in client has no entry in `[[clients]]`, so a message points to the setting
            // `allow`, which gives the client `allowed`. The client `local` is always alone, so it
            // never clashes with another client.
            reader.sources.setting_name("allow")
        };
        let earlier_clients = &clients[..index];
        let later_clients = &clients[index + 1..];
        client_order::check(client, earlier_clients, &place_in_settings)?;
        client.check_cert_names(index, later_clients, reader)?;
    }
    if settings.has_local_client
        && let Some(public_listener) = settings.listen.iter().find(|listen| !listen.is_local())
    {
        let cause = format!(
            "listening on {public_listener} would lend the MASV account to everyone who can reach \
             it. Say who may call: add --allow CIDR (such as --allow 192.168.1.0/24), or \
             [[clients]] in the settings file"
        );
        return Err(reader.sources.mistake("listen", cause));
    }
    Ok(clients)
}
