//! Typed settings: read from defaults, a file, variables and flags, checked, and with secrets loaded.

mod account;
mod client;
mod layers;
mod listen;
mod mistakes;
mod settings;
mod text;
mod tls;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::CertificateDer;
use secrecy::{ExposeSecret, SecretString};

use crate::masv::Table;
pub use account::{Account, DEFAULT_ACCOUNT, Login, setting_name};
pub use client::{Client, Network, Tokens};
pub use layers::{Inputs, is_own_variable};
pub use listen::Listen;
pub use settings::{BrokerSettings, LogFormat, LogLevel, Settings, Shutdown};
pub use text::Files;
pub use tls::{server_config, tls_remedy};

const MIN_STORE_KEY_CHARS: usize = 32;

/// Names the place and the cause, and never a secret.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(pub String);

pub struct Config {
    pub settings: Settings,
    pub accounts: BTreeMap<String, Account>,
    /// In order: the first match wins.
    pub clients: Vec<Client>,
    pub table: Arc<Table>,
    pub tls: Option<Arc<rustls::ServerConfig>>,
    pub upstream_roots: Vec<CertificateDer<'static>>,
    pub store: StoreSecrets,
    pub warnings: Vec<String>,
}

pub struct StoreSecrets {
    pub key: Option<SecretString>,
    pub password: Option<SecretString>,
    pub authority: Option<Vec<u8>>,
}

impl PartialEq for StoreSecrets {
    fn eq(&self, other: &Self) -> bool {
        let same = |own: &Option<SecretString>, other: &Option<SecretString>| {
            own.as_ref().map(ExposeSecret::expose_secret) == other.as_ref().map(ExposeSecret::expose_secret)
        };
        same(&self.key, &other.key) && same(&self.password, &other.password) && self.authority == other.authority
    }
}

/// The outcome of loading, and the files that a change to it could come from.
pub struct Loaded {
    pub config: Result<Config, ConfigError>,
    pub files: Files,
}

impl Config {
    /// `earlier` supplies what cannot be read twice, such as a secret given through a pipe.
    pub fn load(inputs: &Inputs, earlier: Option<&Files>) -> Loaded {
        let mut files = earlier.map(Files::pipes).unwrap_or_default();
        Loaded { config: Self::assemble(inputs, &mut files).map_err(ConfigError), files }
    }

    /// For commands that need no credential.
    pub fn settings_alone(inputs: &Inputs) -> Result<Settings, ConfigError> {
        layers::merge(inputs, &mut Files::default(), &mut Vec::new()).map_err(ConfigError)
    }

    fn assemble(inputs: &Inputs, files: &mut Files) -> Result<Self, String> {
        let mut warnings = Vec::new();
        let mut settings = layers::merge(inputs, files, &mut warnings)?;
        if inputs.is_private {
            (settings.listen, settings.admin_listen, settings.tls) =
                (vec![Listen::Tcp(([127, 0, 0, 1], 0).into())], None, None);
            settings.clients.retain(|client| client.cert_names.is_empty());
            let mut networks = settings.clients.iter().flat_map(|client| &client.from).chain(&settings.allow);
            // A list that leaves out loopback is meant for other machines, and would shut out the command.
            if !networks.any(|network| network.contains([127, 0, 0, 1].into())) {
                (settings.clients, settings.allow) = Default::default();
            }
            settings.shutdown.delay = Duration::ZERO;
        }
        settings.check()?;
        let clients = client::resolve(&settings)?;
        warnings.extend(client::shadowed(&clients));
        let accounts = match &inputs.stand_in {
            None => account::resolve(&settings.accounts, inputs, files)?,
            Some((origin, account)) => {
                settings.upstream = origin.clone();
                settings
                    .accounts
                    .keys()
                    .map(String::as_str)
                    .chain([DEFAULT_ACCOUNT])
                    .map(|name| (name.to_owned(), account.clone()))
                    .collect()
            }
        };
        if let Some(client) = clients.iter().find(|client| !accounts.contains_key(&client.account)) {
            return Err(format!(
                "client {:?} uses the account {:?}, which has no credential. Add [accounts.{}], or list the client \
                 in [[clients]] with one of: {}",
                client.name,
                client.account,
                client.account,
                accounts.keys().cloned().collect::<Vec<_>>().join(", ")
            ));
        }
        Ok(Self {
            table: Arc::new(Table::new(&settings.routes)?),
            tls: tls::resolve(&settings, files)?,
            upstream_roots: settings
                .upstream_ca
                .as_deref()
                .map(|path| tls::certificates("upstream_ca", path, files))
                .transpose()?
                .unwrap_or_default(),
            store: store_secrets(&settings, files)?,
            settings,
            accounts,
            clients,
            warnings,
        })
    }

    /// Every secret in the settings, so that `run` can keep them from its command.
    pub fn secrets(&self) -> impl Iterator<Item = &str> {
        let of_accounts = self
            .accounts
            .values()
            .flat_map(|account| [account.api_key.as_ref(), account.login.as_ref().map(|login| &login.password)]);
        of_accounts
            .chain([self.store.key.as_ref(), self.store.password.as_ref()])
            .flatten()
            .map(ExposeSecret::expose_secret)
    }
}

fn store_secrets(settings: &Settings, files: &mut Files) -> Result<StoreSecrets, String> {
    let key = files.secret("MASV_PROXY_STORE_KEY", &settings.store_key, &settings.store_key_file)?;
    if key.as_ref().is_some_and(|key| key.expose_secret().chars().count() < MIN_STORE_KEY_CHARS) {
        return Err(format!(
            "MASV_PROXY_STORE_KEY needs {MIN_STORE_KEY_CHARS} characters or more. Make one with: openssl rand \
             -base64 32"
        ));
    }
    if settings.store.is_some() && key.is_none() {
        return Err(
            "--store needs MASV_PROXY_STORE_KEY (or MASV_PROXY_STORE_KEY_FILE), the same on every replica, to seal \
             what it stores. Make one with: openssl rand -base64 32"
                .into(),
        );
    }
    let read_authority = |path: &PathBuf| files.text("store_ca", path).map(String::into_bytes);
    let authority = settings.store_ca.as_ref().map(read_authority).transpose()?;
    let password =
        files.secret("MASV_PROXY_STORE_PASSWORD", &settings.store_password, &settings.store_password_file)?;
    Ok(StoreSecrets { key, password, authority })
}
