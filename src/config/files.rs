//! The one place that reads files, as people and their editors save them.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use encoding_rs::UTF_8;

use super::secret_origin::SecretCommand;
use super::sources::line_at;

pub(super) const MAX_FILE_BYTES: u64 = 4 << 20;

/// What was read, so that a change can be noticed. Has no `Debug`: it holds secrets.
#[derive(Clone, Default)]
pub struct Files {
    /// `None` for a file that could not be read.
    regular: BTreeMap<PathBuf, Option<Vec<u8>>>,
    pipes: BTreeMap<PathBuf, Vec<u8>>,
    commands: Vec<Arc<SecretCommand>>,
}

impl Files {
    /// Returns what the next load must not read again: pipes, and the output of commands.
    pub(super) fn for_next_load(&self) -> Self {
        Self {
            regular: BTreeMap::new(),
            pipes: self.pipes.clone(),
            commands: self.commands.clone(),
        }
    }

    pub(super) fn is_pipe(&self, path: &Path) -> bool {
        self.pipes.contains_key(path)
    }

    /// Returns the same command as an earlier load met it, or else remembers this one.
    pub(super) fn known_command(&mut self, command: SecretCommand) -> Arc<SecretCommand> {
        match self.commands.iter().find(|known| known.is_same(&command)) {
            Some(known) => known.clone(),
            None => self.commands.push_mut(Arc::new(command)).clone(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.regular.is_empty()
    }

    /// Returns the files that both loads have read, and whose contents differ.
    pub fn changed_since(&self, earlier: &Self) -> Vec<String> {
        let differs =
            |path: &PathBuf, content| earlier.regular.get(path).is_some_and(|old| old != content);
        let changed = self
            .regular
            .iter()
            .filter(|(path, content)| differs(path, *content));
        changed
            .map(|(path, _)| path.display().to_string())
            .collect()
    }

    /// Compares contents, since a swapped symlink or a quick edit need not change a file's time.
    pub fn have_changed(&self) -> bool {
        self.regular
            .iter()
            .any(|(path, content)| read_file(path).ok() != *content)
    }

    pub(super) fn read(&mut self, path: &Path) -> io::Result<Vec<u8>> {
        if let Some(bytes) = self.pipes.get(path) {
            return Ok(bytes.clone());
        }
        let is_pipe = path
            .metadata()
            .is_ok_and(|metadata| !metadata.is_file() && !metadata.is_dir());
        let bytes = read_file(path);
        match &bytes {
            Ok(bytes) if is_pipe => drop(self.pipes.insert(path.into(), bytes.clone())),
            _ => drop(
                self.regular
                    .insert(path.into(), bytes.as_ref().ok().cloned()),
            ),
        }
        bytes
    }
}

pub(super) fn read_file(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?
        .take(MAX_FILE_BYTES + 1)
        .read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("it is over 4 MiB"));
    }
    Ok(bytes)
}

/// Why bytes are not text. The message goes after the name of their file.
#[derive(Debug, thiserror::Error)]
pub(super) enum NotText {
    #[error(
        "is neither UTF-8 nor UTF-16 with a byte order mark. Check that it is the right file, and save it as UTF-8"
    )]
    Binary,
    #[error("has a character on line {0} that is not UTF-8. Save it as UTF-8")]
    OtherEncoding(usize),
}

/// Reads UTF-8, or UTF-16 with a byte order mark. Every line ending becomes `\n`.
pub(super) fn decode(bytes: &[u8]) -> Result<String, NotText> {
    let (text, _, is_malformed) = UTF_8.decode(bytes);
    if text.contains('\0') {
        return Err(NotText::Binary);
    }
    if is_malformed {
        let offset = text.find(char::REPLACEMENT_CHARACTER).unwrap_or_default();
        return Err(NotText::OtherEncoding(line_at(text.as_bytes(), offset)));
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}
