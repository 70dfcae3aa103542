//! Where the audit log goes.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::inputs::Mode;
use super::mistakes::{ConfigError, refuse};
use super::settings::Settings;
use super::sources::Sources;
use super::spelling::choose;
use crate::platform;

pub(super) const KEY: &str = "audit_log";
const OFF: [&str; 3] = ["off", "false", "no"];
const ON: [&str; 3] = ["on", "true", "yes"];

#[derive(Clone, PartialEq)]
pub enum AuditDestination {
    File(PathBuf),
    StandardOutput,
    /// This stands in for standard output where a command's own result goes there.
    StandardError,
}

/// Whether the setting's value is no file's name. People write a switch here because `access_log` takes one.
pub(super) fn is_word(value: &str) -> bool {
    value == "-" || choose(value, &OFF).or(choose(value, &ON)).is_some()
}

impl AuditDestination {
    pub(super) fn of(
        settings: &Settings,
        mode: Mode,
        sources: &Sources,
    ) -> Result<Option<Self>, ConfigError> {
        let Some(path) = settings.audit_log.as_deref() else {
            return Ok(None);
        };
        match &*path.to_string_lossy() {
            "-" if mode == Mode::Serve => Ok(Some(Self::StandardOutput)),
            "-" => Ok(Some(Self::StandardError)),
            word if choose(word, &OFF).is_some() => Ok(None),
            word if is_word(word) => {
                Err(sources.mistake(KEY, "give the name of a file, or \"-\" for standard output"))
            }
            _ => Ok(Some(Self::File(path.to_owned()))),
        }
    }

    /// Creates the file, so that a wrong path shows at once and not at the first event.
    pub fn create(&self) -> Result<(), ConfigError> {
        self.try_with(|path| platform::append_to_private_file(path).map(drop))
    }

    /// Tests the same, and leaves no file that might belong to another user than the service's.
    pub fn check(&self) -> Result<(), ConfigError> {
        self.try_with(|path| {
            if path.exists() {
                return platform::append_to_private_file(path).map(drop);
            }
            let path = std::path::absolute(path)?;
            tempfile::tempfile_in(path.parent().unwrap_or(&path)).map(drop)
        })
    }

    fn try_with(&self, open: impl FnOnce(&Path) -> std::io::Result<()>) -> Result<(), ConfigError> {
        let Self::File(path) = self else {
            return Ok(());
        };
        // Opening a pipe would wait for its reader.
        if path.exists() && !path.is_file() && !path.is_dir() {
            return Ok(());
        }
        match open(path) {
            // A full disk may pass, and must not keep the proxy from serving.
            Err(error)
                if !matches!(
                    error.kind(),
                    ErrorKind::StorageFull | ErrorKind::QuotaExceeded
                ) =>
            {
                refuse!(
                    "{KEY}: cannot write to {path:?}: {error}. Name a file in an existing directory that this user may \
                 write to, or \"-\" for standard output"
                )
            }
            _ => Ok(()),
        }
    }
}
