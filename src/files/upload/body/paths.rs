//! Tracks which paths are taken in a package, because MASV would accept the same path twice.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use crate::failure::{Failure, Reason};
use crate::files::path;
use crate::files::tree::{Node, Tree};
use crate::files::upload::request::UploadRequest;

/// Names the generated file that lists the checksums of an upload's files.
pub const MANIFEST: &str = "checksums.xxh64";

#[derive(Clone, Copy, PartialEq)]
enum PathKind {
    File,
    /// This request has added the folder, and the folder is still empty.
    EmptyFolder,
    /// The folder has contents, or the package already had the folder.
    Folder,
}

/// Detects a file or folder of an upload whose path conflicts with another path in the package.
#[derive(Default)]
pub struct Paths {
    /// Lists what the package held before this request. Is `None` if the delivery has created the
    /// package, or if the client may not list the package.
    existing: Option<Arc<Tree>>,
    /// Holds the paths that earlier requests for the same delivery have added. A repeat sends the
    /// same files again, so these paths count as free.
    reusable: HashSet<Arc<str>>,
    /// Holds the paths that this request has added, and all folders above them. Hashes stand in for
    /// the paths to save memory, because one deep path implies hundreds of folders with long paths.
    added: HashMap<u64, PathKind>,
    hasher: RandomState,
    /// Lists the folders that `add_folder` has added. A folder stays in the list even if it gets
    /// contents later.
    maybe_empty_folders: Vec<Arc<str>>,
}

impl Paths {
    /// Starts from the `existing` contents of a package. The paths in `reusable` count as free.
    pub fn with_existing(existing: Arc<Tree>, reusable: HashSet<Arc<str>>) -> Self {
        Self {
            existing: Some(existing),
            reusable,
            ..Self::default()
        }
    }

    /// Adds the paths that are known before the body is read, and fails if any is taken.
    ///
    /// The manifest's path is known if the request wants a manifest. The file's path is known if
    /// the body is a single file. A tar's paths are not known yet, so only its target folder is
    /// checked.
    pub fn add_known_in_advance(&mut self, request: &UploadRequest) -> Result<(), Failure> {
        if request.wants_manifest {
            self.add_file(MANIFEST)?;
        }
        if request.is_tar {
            self.check_can_be_folder(&request.path)
        } else {
            self.add_file(&request.path)
        }
    }

    /// Adds a file at `path`. Fails if the path is taken, or lies below a file.
    pub fn add_file(&mut self, path: &str) -> Result<(), Failure> {
        if self.kind_at(path).is_some() {
            return Err(path_taken(path));
        }
        self.add(path, PathKind::File)
    }

    /// Adds a folder at `path`, unless the folder exists already. Fails if the path is a file, or
    /// lies below a file.
    pub fn add_folder(&mut self, path: &str) -> Result<(), Failure> {
        match self.kind_at(path) {
            Some(PathKind::File) => Err(path_taken(path)),
            Some(PathKind::Folder | PathKind::EmptyFolder) => Ok(()),
            // The empty path is the top folder, which always exists and needs no entry.
            None if path.is_empty() => Ok(()),
            None => {
                self.maybe_empty_folders.push(path.into());
                self.add(path, PathKind::EmptyFolder)
            }
        }
    }

    /// Fails if `path` or a folder above it is a file.
    fn check_can_be_folder(&self, path: &str) -> Result<(), Failure> {
        let file = path::ancestors(path)
            .chain([path])
            .find(|folder| self.kind_at(folder) == Some(PathKind::File));
        match file {
            Some(file) => Err(path_taken(file)),
            None => Ok(()),
        }
    }

    /// Returns the number of files and folders that were added, including the folders that a path
    /// only implies.
    pub fn added_count(&self) -> usize {
        self.added.len()
    }

    /// Returns the added folders that have nothing in them. Only such a folder needs an entry at
    /// MASV, because the paths of the files imply all other folders.
    pub fn empty_folders(&self) -> Vec<Arc<str>> {
        self.maybe_empty_folders
            .iter()
            .filter(|path| self.kind_at(path) == Some(PathKind::EmptyFolder))
            .cloned()
            .collect()
    }

    /// Records `path`, and marks each folder above it as not empty. Fails if `path` lies below a
    /// file.
    fn add(&mut self, path: &str, kind: PathKind) -> Result<(), Failure> {
        let (parent, _name) = path::split(path);
        self.check_can_be_folder(parent.trim_end_matches('/'))?;
        for folder in path::ancestors(path) {
            self.added
                .insert(self.hasher.hash_one(folder), PathKind::Folder);
        }
        self.added.insert(self.hasher.hash_one(path), kind);
        Ok(())
    }

    /// Returns what is at `path`, or `None` if the path is free.
    fn kind_at(&self, path: &str) -> Option<PathKind> {
        if let Some(kind) = self.added.get(&self.hasher.hash_one(path)) {
            return Some(*kind);
        }
        if self.reusable.contains(path) {
            return None;
        }
        match self.existing.as_ref()?.get(path)? {
            Node::Folder => Some(PathKind::Folder),
            Node::File(_) => Some(PathKind::File),
        }
    }
}

/// Returns the failure for a path that the package already has.
pub fn path_taken(path: &str) -> Failure {
    Reason::FileExists.because(format!(
        "The package already has {}, and nothing in a package is overwritten. Choose another path.",
        path::quoted(path)
    ))
}
