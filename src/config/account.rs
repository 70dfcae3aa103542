//! MASV accounts and their credentials.

use std::collections::BTreeMap;
use std::path::PathBuf;

use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;

use super::{Files, Inputs};

pub const DEFAULT_ACCOUNT: &str = "default";

const NO_CREDENTIAL: &str = "no MASV credential is set. Set MASV_API_KEY (or MASV_API_KEY_FILE), or MASV_EMAIL and \
    MASV_PASSWORD. To try the proxy without an account, run: masv-proxy --sandbox";

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AccountSettings {
    api_key: Option<SecretString>,
    api_key_file: Option<PathBuf>,
    email: Option<SecretString>,
    email_file: Option<PathBuf>,
    password: Option<SecretString>,
    password_file: Option<PathBuf>,
    team_id: Option<String>,
}

/// Has an API key, a login, or both.
#[derive(Clone, Debug)]
pub struct Account {
    pub api_key: Option<SecretString>,
    pub login: Option<Login>,
    /// The team to look in first.
    pub team_id: Option<String>,
}

#[derive(Clone, Debug)]
pub struct Login {
    pub email: String,
    pub password: SecretString,
}

impl Account {
    fn exposed(&self) -> impl PartialEq {
        let login = self.login.as_ref().map(|login| (&login.email, login.password.expose_secret()));
        (self.api_key.as_ref().map(ExposeSecret::expose_secret), login, &self.team_id)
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
    inputs: &Inputs,
    files: &mut Files,
) -> Result<BTreeMap<String, Account>, String> {
    let mut all = settings.clone();
    all.entry(DEFAULT_ACCOUNT.into()).or_default();
    let mut accounts = BTreeMap::new();
    for (name, account) in &all {
        super::client::check_name("account", name)?;
        match load(name, account, inputs, files)? {
            Some(account) => drop(accounts.insert(name.clone(), account)),
            None if name == DEFAULT_ACCOUNT => {}
            None => {
                return Err(format!(
                    "[accounts.{name}] has no credential. Give it api_key_file, or email and password_file"
                ));
            }
        }
    }
    if accounts.is_empty() {
        return Err(NO_CREDENTIAL.into());
    }
    Ok(accounts)
}

fn load(name: &str, settings: &AccountSettings, inputs: &Inputs, files: &mut Files) -> Result<Option<Account>, String> {
    let variable = |variable: &str| inputs.variable(variable).map(|value| value.filter(|_| name == DEFAULT_ACCOUNT));
    // A variable replaces both of the file's forms of the same secret.
    let mut secret = |key: &str, direct, file| -> Result<(String, Option<SecretString>), String> {
        let variable_name = format!("MASV_{}", key.to_uppercase());
        let from_variables = (
            variable(&variable_name)?.map(SecretString::from),
            variable(&format!("{variable_name}_FILE"))?.map(PathBuf::from),
        );
        let (place, direct, file) = match &from_variables {
            (None, None) => (format!("accounts.{name}.{key}"), direct, file),
            (direct, file) => (variable_name, direct, file),
        };
        let secret = files.secret(&place, direct, file)?.filter(|secret| !secret.expose_secret().is_empty());
        Ok((place, secret))
    };
    let (key_place, api_key) = secret("api_key", &settings.api_key, &settings.api_key_file)?;
    let (email_place, email) = secret("email", &settings.email, &settings.email_file)?;
    let (password_place, password) = secret("password", &settings.password, &settings.password_file)?;

    // A header cannot carry the space around a key, so it cannot be part of it.
    let api_key = api_key.map(|key| SecretString::from(key.expose_secret().trim()));
    let is_sendable = |key: &str| !key.is_empty() && key.bytes().all(|byte| byte.is_ascii_graphic() || byte == b' ');
    if api_key.as_ref().is_some_and(|key| !is_sendable(key.expose_secret())) {
        return Err(format!(
            "{key_place} is blank or holds a character that no API key has, such as a line break or a typographic \
             quote. Copy it again"
        ));
    }
    let login = match (email, password) {
        (Some(email), Some(password)) => Some(Login { email: email.expose_secret().trim().to_owned(), password }),
        (None, None) => None,
        (Some(_), None) => {
            return Err(format!(
                "{email_place} is set without a password. Set MASV_PASSWORD (or accounts.{name}.password_file) too"
            ));
        }
        (None, Some(_)) => {
            return Err(format!(
                "{password_place} is set without an email address. Set MASV_EMAIL (or accounts.{name}.email) too"
            ));
        }
    };
    let team_id = variable("MASV_TEAM_ID")?
        .or(settings.team_id.as_deref())
        .map(str::trim)
        .filter(|id| !id.is_empty())
        .map(str::to_owned);
    Ok((api_key.is_some() || login.is_some()).then_some(Account { api_key, login, team_id }))
}
