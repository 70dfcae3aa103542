//! The paths that are taken in a package, since MASV would accept the same one twice.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use crate::failure::{Failure, Reason};
use crate::files::path;
use crate::files::tree::{Node, Tree};
use crate::files::upload::request::UploadRequest;

pub const MANIFEST: &str = "checksums.xxh64";

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    File,
    EmptyFolder,
    Folder,
}

#[derive(Default)]
pub struct Paths {
    /// What an open package held before this request.
    existing: Option<Arc<Tree>>,
    /// The paths that earlier requests for this delivery have added. They are not in its way.
    own: HashSet<Arc<str>>,
    /// By the hash of the path, since one deep path implies hundreds of long ones.
    added: HashMap<u64, Kind>,
    hasher: RandomState,
    named_folders: Vec<Arc<str>>,
}

impl Paths {
    pub fn beside(existing: Arc<Tree>, own: HashSet<Arc<str>>) -> Self {
        Self {
            existing: Some(existing),
            own,
            ..Self::default()
        }
    }

    /// Takes the paths that are known before the body is read.
    pub fn reserve_for(&mut self, request: &UploadRequest) -> Result<(), Failure> {
        if request.wants_manifest {
            self.add_file(MANIFEST)?;
        }
        if request.is_tar {
            self.check_folder(&request.path)
        } else {
            self.add_file(&request.path)
        }
    }

    pub fn add_file(&mut self, path: &str) -> Result<(), Failure> {
        if self.kind(path).is_some() {
            return Err(taken(path));
        }
        self.add(path, Kind::File)
    }

    pub fn add_folder(&mut self, path: &str) -> Result<(), Failure> {
        match self.kind(path) {
            Some(Kind::File) => return Err(taken(path)),
            None if !path.is_empty() => self.named_folders.push(path.into()),
            _ => return Ok(()),
        }
        self.add(path, Kind::EmptyFolder)
    }

    /// Fails if `path` or a folder above it is a file.
    fn check_folder(&self, path: &str) -> Result<(), Failure> {
        let file = path::ancestors(path)
            .chain([path])
            .find(|folder| self.kind(folder) == Some(Kind::File));
        file.map_or(Ok(()), |file| Err(taken(file)))
    }

    /// Files and folders, with those that a path only implies.
    pub fn added_count(&self) -> usize {
        self.added.len()
    }

    /// MASV needs an entry only for a folder with nothing in it.
    pub fn empty_folders(&self) -> Vec<Arc<str>> {
        self.named_folders
            .iter()
            .filter(|path| self.kind(path) == Some(Kind::EmptyFolder))
            .cloned()
            .collect()
    }

    fn add(&mut self, path: &str, kind: Kind) -> Result<(), Failure> {
        self.check_folder(path::split(path).0.trim_end_matches('/'))?;
        let folders = path::ancestors(path).map(|folder| (folder, Kind::Folder));
        self.added.extend(
            folders
                .chain([(path, kind)])
                .map(|(path, kind)| (self.hasher.hash_one(path), kind)),
        );
        Ok(())
    }

    fn kind(&self, path: &str) -> Option<Kind> {
        if let Some(kind) = self.added.get(&self.hasher.hash_one(path)) {
            return Some(*kind);
        }
        if self.own.contains(path) {
            return None;
        }
        match self.existing.as_ref()?.get(path)? {
            Node::Folder => Some(Kind::Folder),
            Node::File(_) => Some(Kind::File),
        }
    }
}

pub fn taken(path: &str) -> Failure {
    Reason::FileExists.because(format!(
        "The package already has {}, and nothing in a package is overwritten. Choose another path.",
        path::quoted(path)
    ))
}
