//! Holds what the command line and the environment hand to the loader.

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
    pub variables: BTreeMap<String, OsString>,
    /// Holds the value of each flag, under the name of its setting.
    pub flags: Table,
    /// Holds the address and the account of the embedded sandbox, which replace the upstream and
    /// every credential.
    pub sandbox: Option<(Origin, Account)>,
    pub mode: Mode,
    /// Is true once a running proxy has been told who may call. After that, no reload brings back
    /// the built-in client `local`.
    pub had_listed_clients: bool,
    /// Is true if the load must read no file but the settings file, and run no command. The result
    /// can be checked, but cannot serve.
    pub skips_secrets: bool,
}

/// Says whom a proxy is started for.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Mode {
    /// The proxy serves the configured listeners.
    #[default]
    Serve,
    /// The proxy serves the command of `run`, on one free loopback port.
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
