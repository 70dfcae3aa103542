//! Reads the files that the settings name, and collects the warnings and other findings of one load
//! of the settings.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::expiry::Expiries;
use super::files::LoadedFiles;
use super::mistakes::ConfigError;
use super::sources::Sources;
use super::text_file::decode;

/// Holds the state of one load of the settings, at the start or in a reload. In its methods, `key`
/// is the full name of a setting, such as `tls.cert_file`, and is used in warnings and errors.
#[derive(Default)]
pub struct SettingsReader {
    /// Remembers the files that were read and the commands that print secrets.
    pub files: LoadedFiles,
    /// Records the line, variable or flag that gave each setting, so that warnings and errors can
    /// name the setting's source.
    pub(super) sources: Sources,
    /// Records when each loaded certificate expires.
    pub certificates: Expiries,
    pub warnings: Vec<String>,
    /// Holds a copy of each entry in `warnings` that makes `masv-proxy check` fail.
    pub serious_warnings: Vec<String>,
    /// Holds the path of the settings file if a secret is written in that file, so that `send` can
    /// leave the file out of a package.
    pub(super) file_with_secrets: Option<PathBuf>,
    /// Limits how long a command that prints a secret may run.
    pub command_timeout: Duration,
    /// Is true for `check --no-secrets`, which reads no secret files or certificates, and runs no
    /// commands.
    pub(super) skips_secrets: bool,
}

impl SettingsReader {
    /// Creates a reader that reuses what an earlier load has read from pipes and commands. A
    /// setting may name a pipe instead of a file, and a pipe can be read only once. `earlier` is
    /// `None` for the first load.
    pub(super) fn reusing(earlier: Option<&LoadedFiles>) -> Self {
        Self {
            files: earlier.map(LoadedFiles::for_next_load).unwrap_or_default(),
            ..Self::default()
        }
    }

    pub fn warn(&mut self, key: &str, warning: &str) {
        let setting = self.sources.setting_name(key);
        self.warnings.push(format!("{setting}: {warning}"));
    }

    /// Adds a warning that also makes `masv-proxy check` fail. Use it for a setting that loads but
    /// cannot work.
    pub fn warn_seriously(&mut self, key: &str, warning: &str) {
        self.warn(key, warning);
        self.serious_warnings.extend(self.warnings.last().cloned());
    }

    /// Reads the file that the setting `key` names, and remembers its contents so that a change can
    /// be noticed.
    pub fn bytes(&mut self, key: &str, path: &Path) -> Result<Vec<u8>, ConfigError> {
        self.files.read(path).map_err(|error| {
            let cause = format!("cannot read {}: {error}", path.display());
            self.sources.mistake(key, cause)
        })
    }

    /// Reads the file as [`Self::bytes`] does, and decodes it as text.
    pub fn text(&mut self, key: &str, path: &Path) -> Result<String, ConfigError> {
        let bytes = self.bytes(key, path)?;
        decode(&bytes).map_err(|fault| {
            let cause = format!("{} {fault}", path.display());
            self.sources.mistake(key, cause)
        })
    }
}
