//! Loads the keys, passwords and certificates that the proxy needs to reach the store and to
//! decrypt it.

use rustls::pki_types::PrivateKeyDer;
use rustls::sign::CertifiedKey;
use secrecy::{ExposeSecret, SecretString};

use super::mistakes::{ConfigError, refuse};
use super::reader::SettingsReader;
use super::secret::{self, Forms, Secret};
use super::secret_origin::SecretOrigin;
use super::settings::Settings;
use super::sources::item_key;
use super::{pem, tls};

/// Sets the shortest allowed length of `store_key`.
const MIN_KEY_CHARS: usize = 32;
const MAKE_A_KEY: &str = "Make one with: openssl rand -base64 32";
const DEFAULT_SENTINEL_PORT: u16 = 26379;

/// Holds the store's encryption keys, and what the proxy needs to connect to Redis.
///
/// A key or a password from an environment variable may have a line ending. The ending is kept
/// here, because an existing store or Redis server may have been set up with the ending. The store
/// tries each secret both with and without the ending.
#[derive(Default)]
pub struct StoreSecrets {
    /// Holds `store_key`, which encrypts the store's entries.
    pub key: Option<SecretString>,
    /// Holds the key that is being rotated out, so that older entries can still be decrypted.
    pub previous_key: Option<SecretString>,
    pub password: Option<StorePassword>,
    /// Holds the CA certificates that verify the Redis server. They are PEM, which is the only form
    /// that the Redis client takes.
    pub ca: Option<String>,
    /// Holds the certificate chain and its private key, both as PEM.
    pub client_certificate: Option<(String, SecretString)>,
    /// Holds the host and the port of each Redis Sentinel.
    pub sentinels: Vec<(String, u16)>,
    pub sentinel_user: Option<String>,
    pub sentinel_password: Option<StorePassword>,
}

/// Holds a password for Redis.
#[derive(Clone)]
pub struct StorePassword {
    /// Holds the password as it was when the settings were loaded.
    pub value: SecretString,
    /// Says where the password comes from, such as a file or a command. Each new connection reads
    /// the password from there again.
    pub origin: SecretOrigin,
}

impl From<Secret> for StorePassword {
    fn from(secret: Secret) -> Self {
        Self {
            value: secret.as_given,
            origin: secret.origin,
        }
    }
}

impl StoreSecrets {
    pub(super) fn load(
        settings: &Settings,
        reader: &mut SettingsReader,
    ) -> Result<Self, ConfigError> {
        // A secret can be given in three forms: directly, in a file, or by a command.
        let key_forms = Forms {
            direct: &settings.store_key,
            file: &settings.store_key_file,
            command: &settings.store_key_command,
        };
        let key = read_secret("store_key", key_forms, reader)?;
        if let Some(secret) = &key
            && secret.as_given.expose_secret().chars().count() < MIN_KEY_CHARS
        {
            let cause =
                format!("a store key needs {MIN_KEY_CHARS} characters or more. {MAKE_A_KEY}");
            return Err(reader.sources.mistake(&secret.setting_key, cause));
        }
        let previous_key = read_previous_key(settings, key.as_ref(), reader)?;
        let password_forms = Forms {
            direct: &settings.store_password,
            file: &settings.store_password_file,
            command: &settings.store_password_command,
        };
        let password = read_secret("store_password", password_forms, reader)?;
        let mut secrets = Self {
            previous_key,
            key: key.map(|secret| secret.as_given),
            password: password.map(StorePassword::from),
            ..Self::default()
        };
        let uses_redis = settings.store.is_some();
        if uses_redis {
            secrets.load_for_redis(settings, reader)?;
        } else if !settings.store_sentinels.is_empty() {
            let name = reader.sources.setting_name("store_sentinels");
            refuse!(
                "{name} needs store too, with the primary's name as its host: redis://mymaster"
            );
        }
        Ok(secrets)
    }

    /// Loads the settings that apply only to Redis. Fails if there is no store key, because all
    /// replicas must encrypt with the same key.
    fn load_for_redis(
        &mut self,
        settings: &Settings,
        reader: &mut SettingsReader,
    ) -> Result<(), ConfigError> {
        // `check --no-secrets` gets a dummy key, because that command is meant to run where the
        // real key is not available, such as in CI.
        if self.key.is_none() && reader.skips_secrets {
            self.key = Some(secret::stand_in("store_key"));
        }
        if self.key.is_none() {
            refuse!(
                "{} needs MASV_PROXY_STORE_KEY (or MASV_PROXY_STORE_KEY_FILE), the same on every \
                 replica, to encrypt what it stores. {MAKE_A_KEY}",
                reader.sources.setting_name("store")
            );
        }
        // `check --no-secrets` reads no certificates.
        if let Some(path) = &settings.store_ca
            && !reader.skips_secrets
        {
            let certificates = pem::certificates("store_ca", path, reader)?;
            self.ca = Some(pem::encode("CERTIFICATE", &certificates));
        }
        self.client_certificate = load_client_certificate(settings, reader)?;
        for (index, address) in settings.store_sentinels.iter().enumerate() {
            let Some(sentinel) = host_and_port(address) else {
                let cause =
                    "it must be HOST or HOST:PORT. A password goes in store_sentinel_password";
                let setting_key = item_key("store_sentinels", index);
                return Err(reader.sources.mistake(&setting_key, cause));
            };
            self.sentinels.push(sentinel);
        }
        let password_forms = Forms {
            direct: &settings.store_sentinel_password,
            file: &settings.store_sentinel_password_file,
            command: &settings.store_sentinel_password_command,
        };
        let password = read_secret("store_sentinel_password", password_forms, reader)?;
        self.sentinel_user = settings.store_sentinel_user.clone();
        self.sentinel_password = password.map(StorePassword::from);
        Ok(())
    }

    /// Returns every key and password that is set.
    pub(super) fn secrets(&self) -> impl Iterator<Item = &SecretString> {
        let passwords = self.passwords().map(|password| &password.value);
        self.keys().into_iter().flatten().chain(passwords)
    }

    /// Returns the store key, the previous store key and the private key of the client certificate.
    fn keys(&self) -> [Option<&SecretString>; 3] {
        let client_key = self.client_certificate.as_ref().map(|(_, key)| key);
        [self.key.as_ref(), self.previous_key.as_ref(), client_key]
    }

    fn exposed_keys(&self) -> [Option<&str>; 3] {
        self.keys().map(|key| key.map(ExposeSecret::expose_secret))
    }

    fn client_chain(&self) -> Option<&String> {
        self.client_certificate.as_ref().map(|(chain, _)| chain)
    }

    fn passwords(&self) -> impl Iterator<Item = &StorePassword> {
        self.password.iter().chain(&self.sentinel_password)
    }
}

/// A reload compares the old and the new secrets, and a difference calls for a restart. Passwords
/// are compared by their origins. A new password in the same file needs no restart, because each
/// new connection reads the file again.
impl PartialEq for StoreSecrets {
    fn eq(&self, other: &Self) -> bool {
        let origins = self.passwords().map(|password| &password.origin);
        let other_origins = other.passwords().map(|password| &password.origin);
        self.exposed_keys() == other.exposed_keys()
            && origins.eq(other_origins)
            && self.ca == other.ca
            && self.client_chain() == other.client_chain()
            && self.sentinels == other.sentinels
            && self.sentinel_user == other.sentinel_user
    }
}

/// Reads a store key or a password. Quotes or spaces around the secret cause a warning. Those
/// characters are not stripped, because they may be part of the key or the password.
fn read_secret(
    setting_key: &str,
    forms: Forms,
    reader: &mut SettingsReader,
) -> Result<Option<Secret>, ConfigError> {
    let Some(secret) = secret::read(setting_key, forms, reader)? else {
        return Ok(None);
    };
    if let Some(warning) = secret::wrapping_warning("the secret", secret.value.expose_secret()) {
        reader.warn(&secret.setting_key, &warning);
    }
    Ok(Some(secret))
}

/// Reads `store_key_previous`. Returns `None` if it is unset, or is the same as the current `key`.
fn read_previous_key(
    settings: &Settings,
    key: Option<&Secret>,
    reader: &mut SettingsReader,
) -> Result<Option<SecretString>, ConfigError> {
    let forms = Forms {
        direct: &settings.store_key_previous,
        file: &settings.store_key_previous_file,
        command: &settings.store_key_previous_command,
    };
    let Some(previous) = read_secret("store_key_previous", forms, reader)? else {
        return Ok(None);
    };
    let Some(key) = key else {
        refuse!(
            "{} needs the new key in MASV_PROXY_STORE_KEY",
            reader.sources.setting_name(&previous.setting_key)
        );
    };
    // Keys that differ only in a line ending count as the same, because the store tries both forms.
    let key_text = key.as_given.expose_secret().trim_matches(['\r', '\n']);
    let previous_text = previous.as_given.expose_secret().trim_matches(['\r', '\n']);
    if key_text == previous_text {
        reader.warn(
            &previous.setting_key,
            "it is the same as the store key, so there is nothing to rotate",
        );
        return Ok(None);
    }
    Ok(Some(previous.as_given))
}

/// Loads the certificate chain and the private key for mTLS with Redis, and checks that they belong
/// together. Returns both as PEM. Returns `None` if neither is set, or for `check --no-secrets`.
fn load_client_certificate(
    settings: &Settings,
    reader: &mut SettingsReader,
) -> Result<Option<(String, SecretString)>, ConfigError> {
    const CERT_SETTING: &str = "store_client_cert_file";
    const KEY_SETTING: &str = "store_client_key_file";
    let (chain_file, key_file) = match (
        &settings.store_client_cert_file,
        &settings.store_client_key_file,
    ) {
        (Some(_), Some(_)) if reader.skips_secrets => return Ok(None),
        (Some(chain_file), Some(key_file)) => (chain_file, key_file),
        (Some(_), None) => refuse!(
            "{} needs {KEY_SETTING} too",
            reader.sources.setting_name(CERT_SETTING)
        ),
        (None, Some(_)) => refuse!(
            "{} needs {CERT_SETTING} too",
            reader.sources.setting_name(KEY_SETTING)
        ),
        (None, None) => return Ok(None),
    };
    let chain = pem::own_chain(CERT_SETTING, chain_file, reader)?;
    let key = pem::private_key(KEY_SETTING, key_file, reader)?;
    let pem_label = match key {
        PrivateKeyDer::Pkcs1(_) => "RSA PRIVATE KEY",
        PrivateKeyDer::Sec1(_) => "EC PRIVATE KEY",
        _ => "PRIVATE KEY",
    };
    let chain_pem = pem::encode("CERTIFICATE", &chain);
    let key_pem = SecretString::from(pem::encode(pem_label, &[key.secret_der()]));
    let provider = rustls::crypto::aws_lc_rs::default_provider();
    if let Err(error) = CertifiedKey::from_der(chain, key, &provider) {
        refuse!(
            "{} and {KEY_SETTING} are no usable pair. {}",
            reader.sources.setting_name(CERT_SETTING),
            tls::explain_unusable_pair(&error)
        );
    }
    Ok(Some((chain_pem, key_pem)))
}

/// Parses a Sentinel's address. Returns `None` unless it is `HOST` or `HOST:PORT`.
fn host_and_port(address: &str) -> Option<(String, u16)> {
    // `Authority` would accept `user:password@host`, and the password would be silently ignored.
    if address.contains('@') {
        return None;
    }
    let address: http::uri::Authority = address.trim().parse().ok()?;
    let has_port = address.as_str() != address.host();
    let port = if has_port {
        address.port_u16()?
    } else {
        DEFAULT_SENTINEL_PORT
    };
    // An IPv6 address is written in brackets, which are not part of the host.
    let host = address.host().trim_matches(['[', ']']);
    Some((host.to_owned(), port))
}
