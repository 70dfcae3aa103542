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
    /// For `run`: one free loopback port in place of every listener.
    pub is_private: bool,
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
