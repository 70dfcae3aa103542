//! Holds the flags and the environment variables from which the settings are loaded.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::PathBuf;

use toml::Table;

use super::account::Account;
use super::mistakes::ConfigError;
use crate::upstream::Origin;

/// Holds everything that the settings are made from. The type has no `Debug`, because variables
/// hold secrets.
#[derive(Clone, Default)]
pub struct Inputs {
    /// Holds the path from `--config`.
    pub file: Option<PathBuf>,
    /// Holds the environment variables by name.
    pub variables: BTreeMap<String, OsString>,
    /// Holds the value of each flag, under the name of its setting.
    pub flags: Table,
    /// Holds the address and the account of the embedded sandbox, if it is used. The address
    /// replaces MASV's address, and the account replaces every configured credential.
    pub sandbox: Option<(Origin, Account)>,
    pub mode: Mode,
    /// Is true on a reload if the settings have listed clients, under `clients` or `allow`, at any
    /// time since the proxy started.
    ///
    /// Settings that list no clients normally get the built-in client `local`, which admits every
    /// caller on this machine. This flag keeps a reload that removes the last client from adding
    /// `local`.
    pub had_listed_clients: bool,
    /// Is true for `check --no-secrets`. The load then reads no file but the settings file, and
    /// runs no command. The result can be checked, but no proxy can run with it.
    pub skips_secrets: bool,
}

/// Says whether the proxy runs as a service, or serves just one command.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Mode {
    /// The proxy serves the configured listeners.
    #[default]
    Serve,
    /// The proxy serves the command that `run` starts, on one free loopback port.
    Run,
    /// The proxy serves a command in the same process, such as `send`, and listens nowhere.
    InProcess,
}

impl Inputs {
    /// Returns the text of a variable, or `None` if the variable is unset or empty.
    pub(super) fn variable(&self, name: &str) -> Result<Option<&str>, ConfigError> {
        let Some(value) = self.variables.get(name) else {
            return Ok(None);
        };
        match value.to_str() {
            Some("") => Ok(None),
            Some(text) => Ok(Some(text)),
            None => Err(ConfigError(format!("{name} is not valid UTF-8"))),
        }
    }
}
