//! Remembers where a secret comes from, so that it can be read again while the proxy runs.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use secrecy::{ExposeSecret, SecretString};

use super::command::SecretCommand;
use super::mistakes::ConfigError;
use super::text_file::{NotOneLine, decode, only_line, read_file};

/// Names the value, the file or the command that gives a secret.
#[derive(Clone)]
pub struct SecretOrigin {
    /// Names the setting at the start of each error message. Examples are `MASV_API_KEY_FILE` and
    /// `proxy.toml, line 3: store_key_file`.
    pub(super) setting: String,
    pub(super) kind: OriginKind,
}

#[derive(Clone)]
pub(super) enum OriginKind {
    /// Holds a secret that cannot change, because it came from an environment variable, a line of
    /// the settings or a pipe.
    Fixed(SecretString),
    File(PathBuf),
    Command {
        command: Arc<SecretCommand>,
        timeout: Duration,
    },
}

impl SecretOrigin {
    /// Returns the secret's current value. A file is read again each time.
    ///
    /// A command's last output is reused if that run started at `fresh_since` or later. Otherwise
    /// the command runs again, and this call blocks until it ends.
    pub fn read(&self, fresh_since: Instant) -> Result<SecretString, ConfigError> {
        let secret = match &self.kind {
            OriginKind::Fixed(secret) => Ok(secret.clone()),
            OriginKind::File(path) => read_secret_file(path),
            OriginKind::Command { command, timeout } => match command.last_output() {
                Some(output) if output.started >= fresh_since => Ok(output.secret),
                _ => command.run(*timeout),
            },
        };
        secret.map_err(|fault| ConfigError(format!("{}: {fault}", self.setting)))
    }

    /// Returns true if the secret can never change, so that reading it again is pointless.
    pub fn is_fixed(&self) -> bool {
        matches!(self.kind, OriginKind::Fixed(_))
    }
}

/// Two origins are equal if they are the same fixed value, the same file or the same command.
impl PartialEq for SecretOrigin {
    fn eq(&self, other: &Self) -> bool {
        use OriginKind::{Command, File, Fixed};
        match (&self.kind, &other.kind) {
            (Fixed(left), Fixed(right)) => left.expose_secret() == right.expose_secret(),
            (File(left), File(right)) => left == right,
            (Command { command: left, .. }, Command { command: right, .. }) => left.is_same(right),
            _ => false,
        }
    }
}

impl fmt::Debug for SecretOrigin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.setting)
    }
}

fn read_secret_file(path: &Path) -> Result<SecretString, String> {
    let name = path.display();
    let bytes = read_file(path).map_err(|error| format!("cannot read {name}: {error}"))?;
    let text = decode(&bytes).map_err(|fault| format!("{name} {fault}"))?;
    secret_in_file(&text, path)
}

/// Returns the secret in the text of the file at `path`, or else what is wrong with the file.
pub(super) fn secret_in_file(text: &str, path: &Path) -> Result<SecretString, String> {
    let name = path.display();
    match only_line(text) {
        Ok(line) => Ok(line.into()),
        Err(NotOneLine::Blank) => Err(format!(
            "{name} is empty. Put the secret in it, on one line"
        )),
        Err(NotOneLine::SeveralLines) => Err(format!(
            "{name} has several lines. It must hold the secret alone"
        )),
    }
}
