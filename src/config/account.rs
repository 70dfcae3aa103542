//! MASV accounts and their credentials.

use std::collections::BTreeMap;

use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;

use super::mistakes::{ConfigError, refuse};
use super::reader::Reader;
use super::secret::{self, Forms, Secret};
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
    pub fn has_command(&self) -> bool {
        self.api_key_command.is_some()
            || self.email_command.is_some()
            || self.password_command.is_some()
    }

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
        ]
        .into_iter();
        let sources = given
            .filter_map(|(key, secret)| Some((key, reader.sources.name(&secret.as_ref()?.key))))
            .collect();
        let api_key = api_key
            .map(|key| checked_api_key(&key, reader))
            .transpose()?;
        let half_a_login = |given: &Secret, missing: &str, key: &str| {
            let (given, key) = (reader.sources.name(&given.key), setting_name(name, key));
            ConfigError(format!("{given} is set without {missing}. Set {key} too"))
        };
        let login = match (&email, &password) {
            (Some(email), Some(password)) => Some(Login {
                email: email.unwrapped().to_owned(),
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

fn checked_api_key(secret: &Secret, reader: &Reader) -> Result<SecretString, ConfigError> {
    let key = secret.unwrapped();
    if key.is_empty()
        || !key
            .bytes()
            .all(|byte| byte.is_ascii_graphic() || byte == b' ')
    {
        refuse!(
            "{} is blank or holds a character that no API key has, such as a line break or a typographic quote. \
             Copy it again",
            reader.sources.name(&secret.key)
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
    /// The variable or setting that gave each secret.
    pub sources: BTreeMap<&'static str, String>,
}

#[derive(Clone, Debug)]
pub struct Login {
    pub email: String,
    pub password: SecretString,
}

impl Account {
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
            .cloned()
            .unwrap_or_else(|| setting_name(name, key))
    }

    fn exposed(&self) -> impl PartialEq {
        let login = self
            .login
            .as_ref()
            .map(|login| (&login.email, login.password.expose_secret()));
        (
            self.api_key.as_ref().map(ExposeSecret::expose_secret),
            login,
            &self.team_id,
        )
    }
}

impl PartialEq for Account {
    fn eq(&self, other: &Self) -> bool {
        self.exposed() == other.exposed()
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
        match account.load(name, reader)? {
            Some(account) => drop(accounts.insert(name.clone(), account)),
            None if name == DEFAULT_ACCOUNT => {}
            None => refuse!(
                "{place}: [accounts.{name}] has no credential. Give it api_key_file, or email and password_file"
            ),
        }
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
