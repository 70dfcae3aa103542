//! Decides where the audit log goes, and checks that its file can be written.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use super::inputs::Mode;
use super::mistakes::{ConfigError, refuse};
use super::settings::Settings;
use super::sources::Sources;
use super::spelling::choose;
use crate::platform;

/// Names the setting that says where the audit log goes.
pub(super) const KEY: &str = "audit_log";
const OFF_WORDS: [&str; 3] = ["off", "false", "no"];
const ON_WORDS: [&str; 3] = ["on", "true", "yes"];

/// Says where the audit log is written.
#[derive(Clone, PartialEq)]
pub enum AuditDestination {
    File(PathBuf),
    StandardOutput,
    /// Stands in for standard output under commands such as `run` and `send`, which print their own
    /// results to standard output.
    StandardError,
}

/// Returns whether the value of `audit_log` is `-` or a word such as `off`, and so is not the name
/// of a file. People write `on` or `off` here because `access_log` takes those words.
pub(super) fn is_keyword(value: &str) -> bool {
    value == "-" || is_one_of(value, &OFF_WORDS) || is_one_of(value, &ON_WORDS)
}

/// Returns whether `value` means one of `words`, ignoring letter case and separators.
fn is_one_of(value: &str, words: &[&'static str]) -> bool {
    choose(value, words).is_some()
}

impl AuditDestination {
    /// Returns the destination that `audit_log` names, or `None` if the audit log is off.
    pub(super) fn from_settings(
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
            word if is_one_of(word, &OFF_WORDS) => Ok(None),
            // A word such as `on` does not say where the log should go.
            word if is_one_of(word, &ON_WORDS) => {
                Err(sources.mistake(KEY, "give the name of a file, or \"-\" for standard output"))
            }
            _ => Ok(Some(Self::File(path.to_owned()))),
        }
    }

    /// Creates the file, so that a wrong path shows at once and not at the first event.
    pub fn create(&self) -> Result<(), ConfigError> {
        self.try_to_open(platform::append_to_private_file)
    }

    /// Checks that the file could be written, without creating it. The `check` command may run as a
    /// different user from the service. A file that `check` created would then have the wrong
    /// owner.
    pub fn check(&self) -> Result<(), ConfigError> {
        self.try_to_open(|path| {
            if path.exists() {
                return platform::append_to_private_file(path);
            }
            // A temporary file shows whether the directory is writable, and leaves nothing behind.
            let path = std::path::absolute(path)?;
            tempfile::tempfile_in(path.parent().unwrap_or(&path))
        })
    }

    /// Calls `open` if the destination is a file, and reports a failure as a mistake in the
    /// settings.
    fn try_to_open(&self, open: impl FnOnce(&Path) -> io::Result<File>) -> Result<(), ConfigError> {
        let Self::File(path) = self else {
            return Ok(());
        };
        // A pipe or a device is not tried, because opening a pipe would wait for its reader.
        let is_pipe_or_device = path.exists() && !path.is_file() && !path.is_dir();
        if is_pipe_or_device {
            return Ok(());
        }
        let Err(error) = open(path) else {
            return Ok(());
        };
        // A full disk is not reported. It may be temporary, and must not keep the proxy from
        // serving.
        if matches!(
            error.kind(),
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded
        ) {
            return Ok(());
        }
        refuse!(
            "{KEY}: cannot write to {path:?}: {error}. Name a file in an existing directory that \
             this user may write to, or \"-\" for standard output"
        )
    }
}
