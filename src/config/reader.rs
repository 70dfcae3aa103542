//! What one load of the settings gathers on its way.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::expiry::Expiries;
use super::files::{Files, decode};
use super::mistakes::ConfigError;
use super::outline::Outline;
use super::sources::Sources;

#[derive(Default)]
pub struct Reader {
    pub files: Files,
    pub(super) sources: Sources,
    pub certificates: Expiries,
    pub warnings: Vec<String>,
    pub serious_warnings: Vec<String>,
    /// Whether the settings say who may call. Until they do, only loopback may be listened on.
    pub names_callers: bool,
    /// The settings file, if a secret is written in it.
    pub(super) file_with_secrets: Option<PathBuf>,
    pub command_timeout: Duration,
    /// See `Inputs::skips_secrets`.
    pub(super) skips_secrets: bool,
    pub(super) outline: Outline,
}

impl Reader {
    pub fn warn(&mut self, key: &str, warning: &str) {
        self.warnings
            .push(format!("{}: {warning}", self.sources.name(key)));
    }

    /// For what loads, but cannot work.
    pub fn warn_seriously(&mut self, key: &str, warning: &str) {
        self.warn(key, warning);
        self.serious_warnings.extend(self.warnings.last().cloned());
    }

    /// `key` is the setting that named the file.
    pub fn bytes(&mut self, key: &str, path: &Path) -> Result<Vec<u8>, ConfigError> {
        let bytes = self.files.read(path);
        bytes.map_err(|error| {
            self.sources
                .mistake(key, format!("cannot read {}: {error}", path.display()))
        })
    }

    pub fn text(&mut self, key: &str, path: &Path) -> Result<String, ConfigError> {
        let bytes = self.bytes(key, path)?;
        decode(&bytes).map_err(|fault| {
            self.sources
                .mistake(key, format!("{} {fault}", path.display()))
        })
    }
}
