//! Where a secret comes from, so that it can be read again while the proxy runs.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use secrecy::{ExposeSecret, SecretString};

use super::command;
use super::files::{decode, read_file};
use super::mistakes::ConfigError;

#[derive(Clone)]
pub struct SecretOrigin {
    /// The setting and its place, with which each error starts.
    pub(super) setting: String,
    pub(super) kind: OriginKind,
}

#[derive(Clone)]
pub(super) enum OriginKind {
    /// A variable, a line of the settings or a pipe gave the secret, so it cannot change.
    Fixed(SecretString),
    File(PathBuf),
    Command {
        command: Arc<SecretCommand>,
        timeout: Duration,
    },
}

impl SecretOrigin {
    /// Returns the secret as it was at `since` or later. This blocks while a command runs.
    pub fn read(&self, since: Instant) -> Result<SecretString, ConfigError> {
        let secret = match &self.kind {
            OriginKind::Fixed(secret) => Ok(secret.clone()),
            OriginKind::File(path) => read_secret_file(path),
            OriginKind::Command { command, timeout } => match command.last_output() {
                Some(output) if output.started >= since => Ok(output.secret),
                _ => command.run(*timeout),
            },
        };
        secret.map_err(|fault| ConfigError(format!("{}: {fault}", self.setting)))
    }

    pub fn is_fixed(&self) -> bool {
        matches!(self.kind, OriginKind::Fixed(_))
    }
}

/// Two origins are equal if they give the same secret now and later.
impl PartialEq for SecretOrigin {
    fn eq(&self, other: &Self) -> bool {
        use OriginKind::{Command, File, Fixed};
        match (&self.kind, &other.kind) {
            (Fixed(own), Fixed(other)) => own.expose_secret() == other.expose_secret(),
            (File(own), File(other)) => own == other,
            (Command { command: own, .. }, Command { command: other, .. }) => own.is_same(other),
            _ => false,
        }
    }
}

impl fmt::Debug for SecretOrigin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.setting)
    }
}

/// A command that prints a secret, with what it printed last.
pub(super) struct SecretCommand {
    key: String,
    words: Vec<SecretString>,
    directory: Option<PathBuf>,
    last_output: Mutex<Option<CommandOutput>>,
}

#[derive(Clone)]
pub(super) struct CommandOutput {
    pub secret: SecretString,
    started: Instant,
}

impl SecretCommand {
    /// `key` is the setting that names the command.
    pub fn new(key: &str, words: &[SecretString], directory: Option<PathBuf>) -> Self {
        Self {
            key: key.to_owned(),
            words: words.to_vec(),
            directory,
            last_output: Mutex::default(),
        }
    }

    pub fn is_same(&self, other: &Self) -> bool {
        let own_words = self.words.iter().map(ExposeSecret::expose_secret);
        let other_words = other.words.iter().map(ExposeSecret::expose_secret);
        self.key == other.key && self.directory == other.directory && own_words.eq(other_words)
    }

    pub fn last_output(&self) -> Option<CommandOutput> {
        self.last_output.lock().clone()
    }

    /// Runs the command, and returns the secret or else what went wrong.
    pub fn run(&self, timeout: Duration) -> Result<SecretString, String> {
        let started = Instant::now();
        let output = command::run(&self.words, self.directory.as_deref(), timeout)
            .map_err(|fault| fault.to_string())?;
        let text = decode(&output).map_err(
            |_| "the command printed something that is not text. It must print the secret alone",
        )?;
        let line = only_line(&text).map_err(|lines| match lines {
            0 => "the command printed nothing. It must print the secret to standard output",
            _ => "the command printed several lines. It must print the secret alone",
        })?;
        let secret = SecretString::from(line);
        *self.last_output.lock() = Some(CommandOutput {
            secret: secret.clone(),
            started,
        });
        Ok(secret)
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
        Err(0) => Err(format!(
            "{name} is empty. Put the secret in it, on one line"
        )),
        Err(_) => Err(format!(
            "{name} has several lines. It must hold the secret alone"
        )),
    }
}

/// Returns the one line that is not blank, or else how many there are.
pub(super) fn only_line(text: &str) -> Result<&str, usize> {
    let lines: Vec<_> = text
        .lines()
        .filter(|line| !line.trim().is_empty())
        .collect();
    match lines[..] {
        [line] => Ok(line),
        _ => Err(lines.len()),
    }
}
