//! Remembers the files and commands that one load of the settings has read. A *load* happens at
//! start-up and at each reload.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::command::SecretCommand;
use super::text_file::read_file;

/// Holds what a load has read, so that the proxy can notice a change. A pipe gives its contents
/// only once, so a reload takes them from here.
///
/// The type has no `Debug`, because it holds secrets.
#[derive(Clone, Default)]
pub struct LoadedFiles {
    /// Holds the contents of each regular file. A path that could not be read has `None`, so that
    /// the proxy notices when it becomes readable.
    regular: BTreeMap<PathBuf, Option<Vec<u8>>>,
    /// Holds what was read from each pipe or device, such as `/dev/stdin`.
    pipes: BTreeMap<PathBuf, Vec<u8>>,
    /// Holds each command that prints a secret. A command remembers its last output.
    commands: Vec<Arc<SecretCommand>>,
}

impl LoadedFiles {
    /// Returns what the next load must not read again: pipes, and the output of commands.
    pub(super) fn for_next_load(&self) -> Self {
        Self {
            regular: BTreeMap::new(),
            pipes: self.pipes.clone(),
            commands: self.commands.clone(),
        }
    }

    /// Returns whether `path` has been read, and turned out to be a pipe or a device.
    pub(super) fn is_pipe(&self, path: &Path) -> bool {
        self.pipes.contains_key(path)
    }

    /// Remembers `command` and returns it. If the same command is already remembered, returns the
    /// remembered command instead, so that its last output can be reused.
    pub(super) fn remember_command(&mut self, command: SecretCommand) -> Arc<SecretCommand> {
        match self.commands.iter().find(|known| known.is_same(&command)) {
            Some(known) => known.clone(),
            None => self.commands.push_mut(Arc::new(command)).clone(),
        }
    }

    /// Returns whether there is no regular file to watch for changes.
    pub fn has_nothing_to_watch(&self) -> bool {
        self.regular.is_empty()
    }

    /// Returns the names of the files that both loads have read, and whose contents differ.
    pub fn changed_since(&self, earlier: &Self) -> Vec<String> {
        let mut changed = Vec::new();
        for (path, content) in &self.regular {
            if let Some(earlier_content) = earlier.regular.get(path)
                && earlier_content != content
            {
                changed.push(path.display().to_string());
            }
        }
        changed
    }

    /// Reads the regular files again, and returns whether any has changed.
    ///
    /// The contents are compared, because a swapped symlink or a quick edit need not change a
    /// file's modification time.
    pub fn have_changed(&self) -> bool {
        self.regular
            .iter()
            .any(|(path, content)| read_file(path).ok() != *content)
    }

    /// Reads a file and remembers its contents. A pipe is read only the first time.
    pub(super) fn read(&mut self, path: &Path) -> io::Result<Vec<u8>> {
        if let Some(bytes) = self.pipes.get(path) {
            return Ok(bytes.clone());
        }
        let is_pipe = path
            .metadata()
            .is_ok_and(|metadata| !metadata.is_file() && !metadata.is_dir());
        let result = read_file(path);
        if is_pipe && let Ok(bytes) = &result {
            self.pipes.insert(path.into(), bytes.clone());
        } else {
            // A pipe that could not be read gets here too, and is remembered as `None`.
            let content = result.as_ref().ok().cloned();
            self.regular.insert(path.into(), content);
        }
        result
    }
}
