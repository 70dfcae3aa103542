//! Recognizes the files and folders that hold the proxy's secrets and state, which must never go
//! into a package.

use std::fs;
use std::path::{Path, PathBuf};

use same_file::is_same_file;

use crate::config::Locations;
use crate::platform;
use crate::store::STATE_FILE;

/// Lists the private files and folders that exist on this machine.
pub struct PrivatePaths {
    files: Vec<PrivateFile>,
    state_folders: Vec<PathBuf>,
}

struct PrivateFile {
    path: PathBuf,
    /// Holds the file's size, which rules out most other files without opening them.
    size: u64,
}

impl PrivatePaths {
    /// Finds the files that hold secrets, the state directories, and the SQLite store in each state
    /// directory. There can be two state directories: the default directory, and the directory that
    /// the settings name.
    pub fn new(locations: &Locations) -> Self {
        let default_state_folder = platform::default_state_directory();
        let mut state_folders = Vec::from_iter(default_state_folder);
        state_folders.extend(locations.state_dir.clone());
        let stores = state_folders.iter().map(|folder| folder.join(STATE_FILE));
        let mut files = Vec::new();
        for path in stores.chain(locations.secret_files.iter().cloned()) {
            // Only regular files are listed. A secret may come through a named pipe, and
            // `is_same_file` opens the paths that it compares, which can block on a pipe.
            if let Ok(metadata) = fs::metadata(&path)
                && metadata.is_file()
            {
                let size = metadata.len();
                files.push(PrivateFile { path, size });
            }
        }
        state_folders.retain(|folder| folder.is_dir());
        Self {
            files,
            state_folders,
        }
    }

    /// Fails if the folder is private. The error completes a sentence that starts with the path.
    pub fn check_folder(&self, path: &Path) -> Result<(), &'static str> {
        if self
            .state_folders
            .iter()
            .any(|folder| are_same(folder, path))
        {
            return Err("is the proxy's state directory, which holds the secrets of links");
        }
        Ok(())
    }

    /// Fails if the file of `size` bytes is private. The error completes a sentence that starts
    /// with the path.
    pub fn check_file(&self, path: &Path, size: u64) -> Result<(), &'static str> {
        let is_this_file = |file: &PrivateFile| file.size == size && are_same(&file.path, path);
        if self.files.iter().any(is_this_file) {
            return Err("holds one of the proxy's secrets");
        }
        Ok(())
    }
}

/// Compares the identity of two files and not their names, so that neither a symbolic link nor a
/// hard link can hide a private file. A path that cannot be opened counts as different.
fn are_same(private: &Path, path: &Path) -> bool {
    is_same_file(private, path).unwrap_or(false)
}
