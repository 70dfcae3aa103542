//! The paths that are taken in a package, since MASV would accept the same one twice.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use super::journal::Journal;
use crate::failure::{Failure, Reason};
use crate::files::path;
use crate::files::tree::{Node, Tree};

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    File,
    EmptyFolder,
    Folder,
}

#[derive(Default)]
pub struct Paths {
    /// What an open package held, and the journal of this upload, whose own earlier files are not in its way.
    existing: Option<(Arc<Tree>, Arc<Journal>)>,
    /// By the hash of the path, since one deep path implies hundreds of long ones.
    added: HashMap<u64, Kind>,
    hasher: RandomState,
    named_folders: Vec<Arc<str>>,
}

impl Paths {
    pub fn beside(existing: Arc<Tree>, own: Arc<Journal>) -> Self {
        Self {
            existing: Some((existing, own)),
            ..Self::default()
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
    pub fn check_folder(&self, path: &str) -> Result<(), Failure> {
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
        let existing = || match self
            .existing
            .as_ref()
            .filter(|(_, own)| !own.knows(path))?
            .0
            .get(path)?
        {
            Node::Folder => Some(Kind::Folder),
            Node::File(_) => Some(Kind::File),
        };
        self.added
            .get(&self.hasher.hash_one(path))
            .copied()
            .or_else(existing)
    }
}

pub fn taken(path: &str) -> Failure {
    Reason::FileExists.because(format!(
        "The package already has {}, and nothing in a package is overwritten. Choose another path.",
        path::quoted(path)
    ))
}
