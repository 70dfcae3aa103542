//! What it takes to reach the store and to decrypt it.

use rustls::pki_types::PrivateKeyDer;
use rustls::sign::CertifiedKey;
use secrecy::{ExposeSecret, SecretString};

use super::mistakes::{ConfigError, refuse};
use super::reader::Reader;
use super::secret::{self, Forms, Secret};
use super::secret_origin::SecretOrigin;
use super::settings::Settings;
use super::sources::item_key;
use super::{pem, tls};

const MIN_KEY_CHARS: usize = 32;
const MAKE_A_KEY: &str = "Make one with: openssl rand -base64 32";
const SENTINEL_PORT: u16 = 26379;

/// Keys and passwords keep a variable's line ending. An existing store or Redis may have been set up
/// with it, so the store tries them both with and without.
#[derive(Default)]
pub struct StoreSecrets {
    pub key: Option<SecretString>,
    pub previous_key: Option<SecretString>,
    pub password: Option<StorePassword>,
    /// As PEM, which is all that the Redis client takes.
    pub ca: Option<String>,
    /// The chain and its private key, as PEM.
    pub client_certificate: Option<(String, SecretString)>,
    /// Each as a host and a port.
    pub sentinels: Vec<(String, u16)>,
    pub sentinel_user: Option<String>,
    pub sentinel_password: Option<StorePassword>,
}

/// A password for Redis, which is read again from its origin for each new connection.
#[derive(Clone)]
pub struct StorePassword {
    pub value: SecretString,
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
    pub(super) fn load(settings: &Settings, reader: &mut Reader) -> Result<Self, ConfigError> {
        let key = Forms(
            &settings.store_key,
            &settings.store_key_file,
            &settings.store_key_command,
        );
        let key = read("store_key", key, reader)?;
        if let Some(short) = key
            .as_ref()
            .filter(|key| key.as_given.expose_secret().chars().count() < MIN_KEY_CHARS)
        {
            let cause =
                format!("a store key needs {MIN_KEY_CHARS} characters or more. {MAKE_A_KEY}");
            return Err(reader.sources.mistake(&short.key, cause));
        }
        let password = Forms(
            &settings.store_password,
            &settings.store_password_file,
            &settings.store_password_command,
        );
        let mut secrets = Self {
            previous_key: previous_key(settings, key.as_ref(), reader)?,
            key: key.map(|secret| secret.as_given),
            password: read("store_password", password, reader)?.map(Into::into),
            ..Self::default()
        };
        if settings.store.is_some() {
            secrets.load_for_redis(settings, reader)?;
        } else if !settings.store_sentinels.is_empty() {
            let name = reader.sources.name("store_sentinels");
            refuse!(
                "{name} needs store too, with the primary's name as its host: redis://mymaster"
            );
        }
        Ok(secrets)
    }

    fn load_for_redis(
        &mut self,
        settings: &Settings,
        reader: &mut Reader,
    ) -> Result<(), ConfigError> {
        if self.key.is_none() && reader.skips_secrets {
            self.key = Some(secret::stand_in("store_key"));
        }
        if self.key.is_none() {
            refuse!(
                "{} needs MASV_PROXY_STORE_KEY (or MASV_PROXY_STORE_KEY_FILE), the same on every replica, to encrypt \
                 what it stores. {MAKE_A_KEY}",
                reader.sources.name("store")
            );
        }
        if let Some(path) = &settings.store_ca
            && !reader.skips_secrets
        {
            self.ca = Some(pem::encode(
                "CERTIFICATE",
                &pem::certificates("store_ca", path, reader)?,
            ));
        }
        self.client_certificate = client_certificate(settings, reader)?;
        for (index, address) in settings.store_sentinels.iter().enumerate() {
            self.sentinels.push(host_and_port(address).ok_or_else(|| {
                let cause =
                    "it must be HOST or HOST:PORT. A password goes in store_sentinel_password";
                reader
                    .sources
                    .mistake(&item_key("store_sentinels", index), cause)
            })?);
        }
        let password = Forms(
            &settings.store_sentinel_password,
            &settings.store_sentinel_password_file,
            &settings.store_sentinel_password_command,
        );
        self.sentinel_user = settings.store_sentinel_user.clone();
        self.sentinel_password = read("store_sentinel_password", password, reader)?.map(Into::into);
        Ok(())
    }

    pub(super) fn secrets(&self) -> impl Iterator<Item = &SecretString> {
        let passwords = self.passwords().map(|password| &password.value);
        self.keys().into_iter().flatten().chain(passwords)
    }

    fn keys(&self) -> [Option<&SecretString>; 3] {
        let client_key = self.client_certificate.as_ref().map(|(_, key)| key);
        [self.key.as_ref(), self.previous_key.as_ref(), client_key]
    }

    fn passwords(&self) -> impl Iterator<Item = &StorePassword> {
        self.password.iter().chain(&self.sentinel_password)
    }

    /// A password counts by its origin, since a new value in its file or from its command needs no restart.
    fn exposed(&self) -> impl PartialEq {
        let keys = self.keys().map(|key| key.map(ExposeSecret::expose_secret));
        let origins: Vec<_> = self.passwords().map(|password| &password.origin).collect();
        let chain = self.client_certificate.as_ref().map(|(chain, _)| chain);
        (
            keys,
            origins,
            &self.ca,
            chain,
            &self.sentinels,
            &self.sentinel_user,
        )
    }
}

impl PartialEq for StoreSecrets {
    fn eq(&self, other: &Self) -> bool {
        self.exposed() == other.exposed()
    }
}

fn read(key: &str, forms: Forms, reader: &mut Reader) -> Result<Option<Secret>, ConfigError> {
    // These may hold any character, and so are used as they are.
    Ok(secret::read(key, forms, reader)?.inspect(|secret| {
        secret::hint("the secret", secret.value.expose_secret())
            .inspect(|hint| reader.warn(&secret.key, hint));
    }))
}

fn previous_key(
    settings: &Settings,
    key: Option<&Secret>,
    reader: &mut Reader,
) -> Result<Option<SecretString>, ConfigError> {
    let forms = Forms(
        &settings.store_key_previous,
        &settings.store_key_previous_file,
        &settings.store_key_previous_command,
    );
    let Some(previous) = read("store_key_previous", forms, reader)? else {
        return Ok(None);
    };
    let Some(key) = key else {
        refuse!(
            "{} needs the new key in MASV_PROXY_STORE_KEY",
            reader.sources.name(&previous.key)
        );
    };
    let bare = |secret: &Secret| {
        secret
            .as_given
            .expose_secret()
            .trim_matches(['\r', '\n'])
            .to_owned()
    };
    if bare(key) == bare(&previous) {
        reader.warn(
            &previous.key,
            "it is the same as the store key, so there is nothing to rotate",
        );
        return Ok(None);
    }
    Ok(Some(previous.as_given))
}

fn client_certificate(
    settings: &Settings,
    reader: &mut Reader,
) -> Result<Option<(String, SecretString)>, ConfigError> {
    const CERT: &str = "store_client_cert_file";
    const KEY: &str = "store_client_key_file";
    let (chain, key) = match (
        &settings.store_client_cert_file,
        &settings.store_client_key_file,
    ) {
        (Some(_), Some(_)) if reader.skips_secrets => return Ok(None),
        (Some(chain), Some(key)) => (
            pem::own_chain(CERT, chain, reader)?,
            pem::private_key(KEY, key, reader)?,
        ),
        (Some(_), None) => refuse!("{} needs {KEY} too", reader.sources.name(CERT)),
        (None, Some(_)) => refuse!("{} needs {CERT} too", reader.sources.name(KEY)),
        (None, None) => return Ok(None),
    };
    let label = match key {
        PrivateKeyDer::Pkcs1(_) => "RSA PRIVATE KEY",
        PrivateKeyDer::Sec1(_) => "EC PRIVATE KEY",
        _ => "PRIVATE KEY",
    };
    let as_pem = (
        pem::encode("CERTIFICATE", &chain),
        pem::encode(label, &[key.secret_der()]).into(),
    );
    CertifiedKey::from_der(chain, key, &rustls::crypto::aws_lc_rs::default_provider()).map_err(
        |error| {
            ConfigError(format!(
                "{} and {KEY} are no usable pair. {}",
                reader.sources.name(CERT),
                tls::why_no_pair(&error)
            ))
        },
    )?;
    Ok(Some(as_pem))
}

fn host_and_port(address: &str) -> Option<(String, u16)> {
    let address: http::uri::Authority = address
        .trim()
        .parse()
        .ok()
        .filter(|_| !address.contains('@'))?;
    let port = if address.as_str() == address.host() {
        SENTINEL_PORT
    } else {
        address.port_u16()?
    };
    Some((address.host().trim_matches(['[', ']']).to_owned(), port))
}
