//! The secrets and certificates of the store.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use secrecy::{ExposeSecret, SecretString};

use super::pem;
use super::reader::Reader;
use super::secret::{self, Forms, Secret};
use super::settings::Settings;

const MIN_KEY_CHARS: usize = 32;
const MAKE_A_KEY: &str = "Make one with: openssl rand -base64 32";

/// Secrets keep a variable's line ending. An existing store or Redis may have been set up with it,
/// so the store tries them both with and without.
pub struct StoreSecrets {
    pub key: Option<SecretString>,
    pub password: Option<SecretString>,
    /// As PEM.
    pub authority: Option<Vec<u8>>,
}

impl StoreSecrets {
    pub(super) fn load(settings: &Settings, reader: &mut Reader) -> Result<Self, String> {
        let key = Forms(&settings.store_key, &settings.store_key_file, &settings.store_key_command);
        let key = read_key("store_key", key, reader)?;
        if settings.store.is_some() && key.is_none() {
            return Err(format!(
                "{} needs MASV_PROXY_STORE_KEY (or MASV_PROXY_STORE_KEY_FILE), the same on every replica, to encrypt \
                 what it stores. {MAKE_A_KEY}",
                reader.sources.name("store")
            ));
        }
        let password = Forms(&settings.store_password, &settings.store_password_file, &settings.store_password_command);
        let password = read("store_password", password, reader)?.map(|secret| secret.as_given);
        // Without Redis it has no use, and whatever it holds does no harm.
        let ca_file = settings.store_ca.as_deref().filter(|_| settings.store.is_some());
        let ca = ca_file.map(|path| pem::certificates("store_ca", path, reader)).transpose()?;
        Ok(Self { key, password, authority: ca.map(|ca| to_pem("CERTIFICATE", &ca)) })
    }

    pub(super) fn secrets(&self) -> [Option<&SecretString>; 2] {
        [self.key.as_ref(), self.password.as_ref()]
    }

    fn exposed(&self) -> impl PartialEq {
        (self.secrets().map(|secret| secret.map(ExposeSecret::expose_secret)), &self.authority)
    }
}

impl PartialEq for StoreSecrets {
    fn eq(&self, other: &Self) -> bool {
        self.exposed() == other.exposed()
    }
}

fn read(key: &str, forms: Forms, reader: &mut Reader) -> Result<Option<Secret>, String> {
    Ok(secret::read(key, forms, reader)?.inspect(|secret| secret.warn_if_wrapped(reader)))
}

fn read_key(key: &str, forms: Forms, reader: &mut Reader) -> Result<Option<SecretString>, String> {
    match read(key, forms, reader)? {
        Some(secret) if secret.as_given.expose_secret().chars().count() < MIN_KEY_CHARS => Err(format!(
            "{}: the key needs {MIN_KEY_CHARS} characters or more. {MAKE_A_KEY}",
            reader.sources.name(&secret.key)
        )),
        secret => Ok(secret.map(|secret| secret.as_given)),
    }
}

/// The Redis client takes only PEM, while the file may be DER or UTF-16.
fn to_pem(label: &str, items: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let block = |item| format!("-----BEGIN {label}-----\n{}\n-----END {label}-----\n", BASE64_STANDARD.encode(item));
    items.iter().map(block).collect::<String>().into_bytes()
}
