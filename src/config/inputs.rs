//! What the command line and the environment hand to the loader.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::PathBuf;

use toml::Table;

use super::account::Account;
use super::mistakes::ConfigError;
use crate::upstream::Origin;

/// All that settings are made from. Has no `Debug`: variables hold secrets.
#[derive(Clone, Default)]
pub struct Inputs {
    pub file: Option<PathBuf>,
    pub variables: BTreeMap<String, OsString>,
    /// By the name of the setting.
    pub flags: Table,
    /// The embedded sandbox, which replaces the upstream and every credential.
    pub sandbox: Option<(Origin, Account)>,
    pub mode: Mode,
    /// True once a running proxy has been told who may call. No reload then brings back the client `local`.
    pub had_listed_clients: bool,
    /// If this is set, no file but the settings is read and no command is run. The result is fit only to be checked.
    pub skips_secrets: bool,
}

/// Whom a proxy is started for.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Mode {
    /// It serves the configured listeners.
    #[default]
    Serve,
    /// It serves the command of `run`, on one free loopback port.
    Run,
    /// It serves a command of its own process, such as `send`, and listens nowhere.
    InProcess,
}

impl Inputs {
    /// An empty variable counts as unset.
    pub(super) fn variable(&self, name: &str) -> Result<Option<&str>, ConfigError> {
        let value = self.variables.get(name).filter(|value| !value.is_empty());
        value
            .map(|value| {
                value
                    .to_str()
                    .ok_or_else(|| ConfigError(format!("{name} is not valid UTF-8")))
            })
            .transpose()
    }
}
