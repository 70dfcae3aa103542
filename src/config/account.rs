//! Loads the MASV accounts and their credentials.
//!
//! An account has up to three secrets, whose *fields* are `api_key`, `email` and `password`. A
//! *login* is an email address with a password. A *credential* is an API key or a login.
//!
//! A secret's *wrapping* is any quotes, spaces or prefix such as `MASV_API_KEY=` around its value.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Instant;

use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;

use super::mistakes::{ConfigError, refuse};
use super::reader::SettingsReader;
use super::secret::{self, CommandLine, Forms, Secret};
use super::secret_origin::SecretOrigin;
use super::sources::Sources;

/// Names the account that variables such as `MASV_API_KEY` fill, and that a client uses unless it
/// names another account.
pub const DEFAULT_ACCOUNT: &str = "default";

/// Limits the length of the name of an account or a client.
const MAX_NAME_CHARS: usize = 64;

const NO_CREDENTIAL: &str = "no MASV credential is set. Set MASV_API_KEY (or MASV_API_KEY_FILE), \
    or MASV_EMAIL and MASV_PASSWORD. To try the proxy without an account, run: masv-proxy \
    --sandbox";

/// Holds one `[accounts.NAME]` section, before its secrets are read.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AccountSettings {
    api_key: Option<SecretString>,
    api_key_file: Option<PathBuf>,
    api_key_command: Option<CommandLine>,
    email: Option<SecretString>,
    email_file: Option<PathBuf>,
    email_command: Option<CommandLine>,
    password: Option<SecretString>,
    password_file: Option<PathBuf>,
    password_command: Option<CommandLine>,
    team_id: Option<String>,
}

impl AccountSettings {
    /// Returns the paths of the files that hold the API key, the email address and the password.
    pub(super) fn secret_files(&self) -> [Option<PathBuf>; 3] {
        [
            self.api_key_file.clone(),
            self.email_file.clone(),
            self.password_file.clone(),
        ]
    }

    /// Returns each setting that names a file, together with the setting's name inside the section.
    pub(super) fn paths_mut(&mut self) -> [(&'static str, Option<&mut PathBuf>); 3] {
        [
            ("api_key_file", self.api_key_file.as_mut()),
            ("email_file", self.email_file.as_mut()),
            ("password_file", self.password_file.as_mut()),
        ]
    }

    /// Reads the secrets of the account `name`. An empty secret counts as unset.
    fn read_secrets(
        &self,
        name: &str,
        reader: &mut SettingsReader,
    ) -> Result<AccountSecrets, ConfigError> {
        let mut read = |field: &str, forms| -> Result<Option<Secret>, ConfigError> {
            let secret = secret::read(&format!("accounts.{name}.{field}"), forms, reader)?;
            Ok(secret.filter(|secret| !secret.value.expose_secret().is_empty()))
        };
        // A secret can be given in three forms: as a value, in a file, or as a command's output.
        let api_key = Forms {
            direct: &self.api_key,
            file: &self.api_key_file,
            command: &self.api_key_command,
        };
        let email = Forms {
            direct: &self.email,
            file: &self.email_file,
            command: &self.email_command,
        };
        let password = Forms {
            direct: &self.password,
            file: &self.password_file,
            command: &self.password_command,
        };
        Ok(AccountSecrets {
            api_key: read("api_key", api_key)?,
            email: read("email", email)?,
            password: read("password", password)?,
        })
    }

    /// Reads and checks the credentials of the account `name`. Returns `None` if the account has no
    /// credential.
    fn load(
        &self,
        name: &str,
        reader: &mut SettingsReader,
    ) -> Result<Option<Account>, ConfigError> {
        let secrets = self.read_secrets(name, reader)?;
        let api_key = match &secrets.api_key {
            Some(secret) => {
                let setting = reader.sources.setting_name(&secret.setting_key);
                Some(checked_api_key(&secret.value, &setting)?)
            }
            None => None,
        };
        let login = secrets.login(name, &reader.sources)?;
        if api_key.is_none() && login.is_none() {
            return Ok(None);
        }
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
            secret_settings: secrets.settings_by_field(&reader.sources),
        };
        if let Some(password) = &secrets.password
            && let Some(hint) = account.password_hint()
        {
            reader.warn(&password.setting_key, &hint);
        }
        Ok(Some(account))
    }
}

/// Holds an account's secrets as they were read, before they are checked.
struct AccountSecrets {
    api_key: Option<Secret>,
    email: Option<Secret>,
    password: Option<Secret>,
}

impl AccountSecrets {
    /// Returns the login, or `None` if neither the email address nor the password is set. Fails if
    /// only one of the two is set.
    fn login(&self, account: &str, sources: &Sources) -> Result<Option<Login>, ConfigError> {
        let incomplete = |given: &Secret, missing_noun: &str, missing_field: &str| {
            let given_setting = sources.setting_name(&given.setting_key);
            let missing_setting = usual_setting_name(account, missing_field);
            ConfigError(format!(
                "{given_setting} is set without {missing_noun}. Set {missing_setting} too"
            ))
        };
        match (&self.email, &self.password) {
            (Some(email), Some(password)) => Ok(Some(Login {
                email: secret::without_wrapping(&email.value).to_owned(),
                password: password.value.clone(),
            })),
            (None, None) => Ok(None),
            (Some(email), None) => Err(incomplete(email, "a password", "password")),
            (None, Some(password)) => Err(incomplete(password, "an email address", "email")),
        }
    }

    /// Maps the field of each secret that is set, such as `email`, to the setting that gave it.
    fn settings_by_field(&self, sources: &Sources) -> BTreeMap<&'static str, SecretSetting> {
        let secrets = [
            ("api_key", &self.api_key),
            ("email", &self.email),
            ("password", &self.password),
        ];
        let mut settings = BTreeMap::new();
        for (field, secret) in secrets {
            if let Some(secret) = secret {
                let setting = SecretSetting {
                    name: sources.setting_name(&secret.setting_key),
                    origin: secret.origin.clone(),
                };
                settings.insert(field, setting);
            }
        }
        settings
    }
}

/// Returns the API key without its wrapping. Fails if the key is blank or is not printable ASCII.
/// The error message starts with `setting_name`.
fn checked_api_key(secret: &SecretString, setting_name: &str) -> Result<SecretString, ConfigError> {
    let key = secret::without_wrapping(secret);
    let is_printable = key
        .bytes()
        .all(|byte| byte.is_ascii_graphic() || byte == b' ');
    if key.is_empty() || !is_printable {
        refuse!(
            "{setting_name} is blank or holds a character that no API key has, such as a line \
             break or a typographic quote. Copy it again"
        );
    }
    Ok(key.into())
}

/// Holds the credentials of one MASV user: an API key, a login, or both.
#[derive(Clone, Debug)]
pub struct Account {
    pub api_key: Option<SecretString>,
    pub login: Option<Login>,
    /// Names the team that uploads go to by default, and that is searched first for a package.
    pub team_id: Option<String>,
    /// Maps each of `api_key`, `email` and `password` to the setting that gave it.
    pub secret_settings: BTreeMap<&'static str, SecretSetting>,
}

/// Describes the setting that gave a secret, so that the secret can be read again.
#[derive(Clone, Debug)]
pub struct SecretSetting {
    /// Names the variable or the setting as the user knows it.
    name: String,
    origin: SecretOrigin,
}

/// Holds the email address and the password with which the proxy signs in to MASV.
#[derive(Clone, Debug)]
pub struct Login {
    pub email: String,
    pub password: SecretString,
}

impl Account {
    /// Returns a stand-in account, which `check --no-secrets` uses where the settings give no
    /// credential. The real credential may come from a variable that is set only where the proxy
    /// runs.
    fn stand_in() -> Self {
        Self {
            api_key: Some(secret::stand_in("api_key")),
            login: None,
            team_id: None,
            secret_settings: BTreeMap::new(),
        }
    }

    /// Returns the API key and the password, where they are set.
    pub(super) fn secrets(&self) -> impl Iterator<Item = &SecretString> {
        let password = self.login.as_ref().map(|login| &login.password);
        self.api_key.iter().chain(password)
    }

    /// Returns a warning if MASV may reject the password because of quotes, a prefix or spaces
    /// around the password. The warning has no final full stop.
    ///
    /// An API key needs no such warning, because the proxy removes those characters from a key.
    pub fn password_hint(&self) -> Option<String> {
        let login = self.login.as_ref()?;
        secret::wrapping_warning("the password", login.password.expose_secret())
    }

    /// Returns the name of the setting that gave the secret in `field`, such as `MASV_API_KEY_FILE`
    /// for `api_key`. If the secret is not set, returns its [`usual_setting_name`].
    pub fn setting_name_of(&self, account_name: &str, field: &str) -> String {
        match self.secret_settings.get(field) {
            Some(setting) => setting.name.clone(),
            None => usual_setting_name(account_name, field),
        }
    }

    /// Reads the secrets again from their files and commands. This method blocks the thread while a
    /// command runs.
    ///
    /// A command's last output is reused if that run started at `reuse_since` or later.
    ///
    /// A secret that cannot be read keeps its value, and the other secrets are still read. The
    /// first error is returned.
    pub fn read_secrets_again(&mut self, reuse_since: Instant) -> Result<(), ConfigError> {
        let mut outcome = Ok(());
        for (field, setting) in self.secret_settings.clone() {
            // A secret from a variable, the settings file or a pipe cannot be read anew.
            if setting.origin.is_fixed() {
                continue;
            }
            let result = self.read_secret_again(field, &setting, reuse_since);
            if outcome.is_ok() {
                outcome = result;
            }
        }
        outcome
    }

    fn read_secret_again(
        &mut self,
        field: &str,
        setting: &SecretSetting,
        reuse_since: Instant,
    ) -> Result<(), ConfigError> {
        let value = setting.origin.read(reuse_since)?;
        match (field, &mut self.login) {
            ("email", Some(login)) => login.email = secret::without_wrapping(&value).to_owned(),
            ("password", Some(login)) => login.password = value,
            // Only `api_key` gets here. The fields `email` and `password` are set only in an
            // account that has a login, so the arms above always match them.
            _ => self.api_key = Some(checked_api_key(&value, &setting.name)?),
        }
        Ok(())
    }

    pub fn exposed_api_key(&self) -> Option<&str> {
        self.api_key.as_ref().map(ExposeSecret::expose_secret)
    }

    pub fn email(&self) -> Option<&str> {
        self.login.as_ref().map(|login| login.email.as_str())
    }

    /// Returns whether the two accounts are equal once the values of their API keys and passwords
    /// are ignored. So they have the same email address and the same team, and either both have an
    /// API key or neither has.
    pub fn is_same_apart_from_rotated_secrets(&self, other: &Self) -> bool {
        self.api_key.is_some() == other.api_key.is_some()
            && self.email() == other.email()
            && self.team_id == other.team_id
    }
}

/// Compares the credentials and the team, and ignores which settings gave them.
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

/// Returns the usual name of the setting for an account's secret, such as `MASV_API_KEY` or
/// `accounts.news.api_key`.
pub fn usual_setting_name(account: &str, field: &str) -> String {
    if account == DEFAULT_ACCOUNT {
        format!("MASV_{}", field.to_uppercase())
    } else {
        format!("accounts.{account}.{field}")
    }
}

/// Loads every account in the settings. Fails if no account has a credential, or if an account
/// other than the default account lacks a credential.
pub(super) fn load_all(
    settings: &BTreeMap<String, AccountSettings>,
    reader: &mut SettingsReader,
) -> Result<BTreeMap<String, Account>, ConfigError> {
    let mut accounts = BTreeMap::new();
    for (name, account) in settings {
        let place = reader.sources.place(&format!("accounts.{name}"));
        check_name("account", name, &place)?;
        let account = match account.load(name, reader)? {
            Some(account) => account,
            // `check --no-secrets` reads no secrets, so a missing credential is no error there.
            None if reader.skips_secrets => Account::stand_in(),
            // The default account is optional, because every client may name another account.
            None if name == DEFAULT_ACCOUNT => continue,
            None => refuse!(
                "{place}: [accounts.{name}] has no credential. Give it api_key_file, or email and \
                 password_file"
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

/// Checks the name of an account or a client. For the error, `kind` is the word "account" or
/// "client", and `place` says where the name was given.
///
/// Such a name appears unquoted in logs, metrics and the store's keys. So it may have letters of
/// any script, but nothing that could end a field or a line.
pub(super) fn check_name(kind: &str, name: &str, place: &str) -> Result<(), ConfigError> {
    // A letter such as `é` can be written as `e` followed by a combining accent.
    let is_combining_accent = |letter: char| ('\u{300}'..='\u{36f}').contains(&letter);
    let is_allowed = |letter: char| {
        letter.is_alphanumeric() || is_combining_accent(letter) || "-_.@+=".contains(letter)
    };
    let has_valid_start =
        name.starts_with(|letter: char| letter.is_alphanumeric() || "@+=".contains(letter));
    if !name.chars().all(is_allowed) || name.chars().count() > MAX_NAME_CHARS || !has_valid_start {
        refuse!(
            "{place}: the {kind} name {name:?} must be up to {MAX_NAME_CHARS} letters, digits, \
             '-', '_', '.', '@', '+' or '=', and must not start with '-', '_' or '.'"
        );
    }
    Ok(())
}
