//! MASV accounts and their credentials.

use std::collections::BTreeMap;
use std::time::Instant;

use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;

use super::mistakes::{ConfigError, refuse};
use super::reader::Reader;
use super::secret::{self, Forms, Secret};
use super::secret_origin::SecretOrigin;
use super::types::{CommandLine, SecretText, UserPath};

pub const DEFAULT_ACCOUNT: &str = "default";

const NO_CREDENTIAL: &str = "no MASV credential is set. Set MASV_API_KEY (or MASV_API_KEY_FILE), or MASV_EMAIL and \
    MASV_PASSWORD. To try the proxy without an account, run: masv-proxy --sandbox";

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AccountSettings {
    api_key: Option<SecretText>,
    api_key_file: Option<UserPath>,
    api_key_command: Option<CommandLine>,
    email: Option<SecretText>,
    email_file: Option<UserPath>,
    email_command: Option<CommandLine>,
    password: Option<SecretText>,
    password_file: Option<UserPath>,
    password_command: Option<CommandLine>,
    team_id: Option<String>,
}

impl AccountSettings {
    pub(super) fn secret_files(&self) -> [Option<UserPath>; 3] {
        [
            self.api_key_file.clone(),
            self.email_file.clone(),
            self.password_file.clone(),
        ]
    }

    /// `None` if it has no credential.
    fn load(&self, name: &str, reader: &mut Reader) -> Result<Option<Account>, ConfigError> {
        let mut read = |key: &str, forms| -> Result<Option<Secret>, ConfigError> {
            let secret = secret::read(&format!("accounts.{name}.{key}"), forms, reader)?;
            Ok(secret.filter(|secret| !secret.value.expose_secret().is_empty()))
        };
        let api_key = read(
            "api_key",
            Forms(&self.api_key, &self.api_key_file, &self.api_key_command),
        )?;
        let email = read(
            "email",
            Forms(&self.email, &self.email_file, &self.email_command),
        )?;
        let password = read(
            "password",
            Forms(&self.password, &self.password_file, &self.password_command),
        )?;

        let given = [
            ("api_key", &api_key),
            ("email", &email),
            ("password", &password),
        ];
        let mut sources = BTreeMap::new();
        for (key, secret) in given {
            if let Some(secret) = secret {
                let source = SecretSetting {
                    name: reader.sources.name(&secret.key),
                    origin: secret.origin.clone(),
                };
                sources.insert(key, source);
            }
        }
        let api_key = api_key
            .map(|key| checked_api_key(&key.value, &reader.sources.name(&key.key)))
            .transpose()?;
        let half_a_login = |given: &Secret, missing: &str, key: &str| {
            let given = reader.sources.name(&given.key);
            let key = setting_name(name, key);
            ConfigError(format!("{given} is set without {missing}. Set {key} too"))
        };
        let login = match (&email, &password) {
            (Some(email), Some(password)) => Some(Login {
                email: secret::unwrapped(&email.value).to_owned(),
                password: password.value.clone(),
            }),
            (None, None) => None,
            (Some(email), None) => return Err(half_a_login(email, "a password", "password")),
            (None, Some(password)) => {
                return Err(half_a_login(password, "an email address", "email"));
            }
        };
        let team_id = self
            .team_id
            .as_deref()
            .map(str::trim)
            .filter(|id| !id.is_empty())
            .map(str::to_owned);
        let account = Account {
            api_key,
            login,
            team_id,
            sources,
        };
        if let Some((password, hint)) = password.zip(account.hint()) {
            reader.warn(&password.key, &hint);
        }
        Ok(Some(account).filter(|account| account.api_key.is_some() || account.login.is_some()))
    }
}

fn checked_api_key(secret: &SecretString, setting: &str) -> Result<SecretString, ConfigError> {
    let key = secret::unwrapped(secret);
    if key.is_empty()
        || !key
            .bytes()
            .all(|byte| byte.is_ascii_graphic() || byte == b' ')
    {
        refuse!(
            "{setting} is blank or holds a character that no API key has, such as a line break or a typographic \
             quote. Copy it again"
        );
    }
    Ok(key.into())
}

/// Has an API key, a login, or both.
#[derive(Clone, Debug)]
pub struct Account {
    pub api_key: Option<SecretString>,
    pub login: Option<Login>,
    /// The team to look in first.
    pub team_id: Option<String>,
    /// What gave each of the secrets `api_key`, `email` and `password`.
    pub sources: BTreeMap<&'static str, SecretSetting>,
}

#[derive(Clone, Debug)]
pub struct SecretSetting {
    /// The variable or setting, as people know it.
    name: String,
    origin: SecretOrigin,
}

#[derive(Clone, Debug)]
pub struct Login {
    pub email: String,
    pub password: SecretString,
}

impl Account {
    /// Takes the place of an account whose credential may come from a variable that `check --no-secrets` lacks.
    fn stand_in() -> Self {
        Self {
            api_key: Some(secret::stand_in("api_key")),
            login: None,
            team_id: None,
            sources: BTreeMap::new(),
        }
    }

    /// Why MASV may reject the password: the quotes, prefix or space around it. It is a clause with no full stop.
    /// An API key needs no hint, since those are taken off it.
    pub fn hint(&self) -> Option<String> {
        secret::hint(
            "the password",
            self.login.as_ref()?.password.expose_secret(),
        )
    }

    /// Where one of the secrets of the account `name` comes from, or else where it would go.
    pub fn source_of(&self, name: &str, key: &str) -> String {
        self.sources
            .get(key)
            .map_or_else(|| setting_name(name, key), |source| source.name.clone())
    }

    /// Reads the secrets again from their files and commands, as they were at `since` or later.
    ///
    /// A secret that cannot be read keeps its value, and the others are still read. This blocks while a command runs.
    pub fn read_secrets_again(&mut self, since: Instant) -> Result<(), ConfigError> {
        let mut outcome = Ok(());
        for (key, source) in self.sources.clone() {
            if !source.origin.is_fixed() {
                outcome = outcome.and(self.read_secret_again(key, &source, since));
            }
        }
        outcome
    }

    fn read_secret_again(
        &mut self,
        key: &str,
        source: &SecretSetting,
        since: Instant,
    ) -> Result<(), ConfigError> {
        let value = source.origin.read(since)?;
        match (key, &mut self.login) {
            ("email", Some(login)) => login.email = secret::unwrapped(&value).to_owned(),
            ("password", Some(login)) => login.password = value,
            _ => self.api_key = Some(checked_api_key(&value, &source.name)?),
        }
        Ok(())
    }

    pub fn exposed_api_key(&self) -> Option<&str> {
        self.api_key.as_ref().map(ExposeSecret::expose_secret)
    }

    pub fn email(&self) -> Option<&str> {
        self.login.as_ref().map(|login| login.email.as_str())
    }

    /// Whether the two differ at most in the values of their API key and password.
    pub fn is_same_user(&self, other: &Self) -> bool {
        self.api_key.is_some() == other.api_key.is_some()
            && self.email() == other.email()
            && self.team_id == other.team_id
    }
}

impl PartialEq for Account {
    fn eq(&self, other: &Self) -> bool {
        self.exposed_api_key() == other.exposed_api_key()
            && self.login == other.login
            && self.team_id == other.team_id
    }
}

impl PartialEq for Login {
    fn eq(&self, other: &Self) -> bool {
        self.email == other.email && self.password.expose_secret() == other.password.expose_secret()
    }
}

/// What people know one of an account's secrets as.
pub fn setting_name(account: &str, key: &str) -> String {
    if account == DEFAULT_ACCOUNT {
        format!("MASV_{}", key.to_uppercase())
    } else {
        format!("accounts.{account}.{key}")
    }
}

pub(super) fn resolve(
    settings: &BTreeMap<String, AccountSettings>,
    reader: &mut Reader,
) -> Result<BTreeMap<String, Account>, ConfigError> {
    let mut accounts = BTreeMap::new();
    for (name, account) in settings {
        let place = reader.sources.place(&format!("accounts.{name}"));
        check_name("account", name, &place)?;
        let account = match account.load(name, reader)? {
            Some(account) => account,
            None if reader.skips_secrets => Account::stand_in(),
            None if name == DEFAULT_ACCOUNT => continue,
            None => refuse!(
                "{place}: [accounts.{name}] has no credential. Give it api_key_file, or email and password_file"
            ),
        };
        accounts.insert(name.clone(), account);
    }
    if accounts.is_empty() && reader.skips_secrets {
        accounts.insert(DEFAULT_ACCOUNT.into(), Account::stand_in());
    }
    if accounts.is_empty() {
        return Err(ConfigError(NO_CREDENTIAL.into()));
    }
    Ok(accounts)
}

/// Names of accounts and clients stand unquoted in logs, metrics and the store's keys. So they
/// take letters of any script, and nothing that could end a field or a line.
pub(super) fn check_name(kind: &str, name: &str, place: &str) -> Result<(), ConfigError> {
    let is_accent = |letter: char| ('\u{300}'..='\u{36f}').contains(&letter);
    let is_plain =
        |letter: char| letter.is_alphanumeric() || is_accent(letter) || "-_.@+=".contains(letter);
    let starts_well =
        name.starts_with(|letter: char| letter.is_alphanumeric() || "@+=".contains(letter));
    if !name.chars().all(is_plain) || name.chars().count() > 64 || !starts_well {
        refuse!(
            "{place}: the {kind} name {name:?} must be up to 64 letters, digits, '-', '_', '.', '@', '+' or '=', and \
             must not start with '-', '_' or '.'"
        );
    }
    Ok(())
}
