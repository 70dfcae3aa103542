//! The paths that are taken in a package, since MASV would accept the same one twice.

use std::collections::HashMap;
use std::sync::Arc;

use crate::failure::{Failure, Reason};
use crate::files::api::{CallError, ClientApi};
use crate::files::context::{Context, FileEngine};
use crate::files::tree::{Node, Tree};
use crate::files::{catalog, path};

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    File,
    EmptyFolder,
    Folder,
}

#[derive(Default)]
pub struct Paths {
    existing: Option<Arc<Tree>>,
    added: HashMap<String, Kind>,
}

impl Paths {
    pub async fn in_package(api: &ClientApi, package: &str) -> Result<Self, Failure> {
        let existing = match catalog::Catalog::new().try_tree(api, package, catalog::MAX_AGE).await {
            Ok(tree) => Some(tree),
            // The client may be able to add files that it cannot list, as on another account's portal.
            Err(CallError::Refused(_)) => None,
            Err(error) => return Err(error.into()),
        };
        Ok(Self { existing, added: HashMap::new() })
    }

    pub fn add_file(&mut self, path: &str) -> Result<(), Failure> {
        if self.kind(path).is_some() {
            return Err(taken(path));
        }
        self.add_ancestors(path)?;
        self.added.insert(path.to_owned(), Kind::File);
        Ok(())
    }

    pub fn add_folder(&mut self, path: &str) -> Result<(), Failure> {
        self.check_folder(path)?;
        self.add_ancestors(path)?;
        if !path.is_empty() && self.kind(path).is_none() {
            self.added.insert(path.to_owned(), Kind::EmptyFolder);
        }
        Ok(())
    }

    /// Fails if `path` or a folder above it is a file.
    pub fn check_folder(&self, path: &str) -> Result<(), Failure> {
        let file = path::ancestors(path).chain([path]).find(|folder| self.kind(folder) == Some(Kind::File));
        file.map_or(Ok(()), |file| Err(taken(file)))
    }

    /// Files and folders, with those that a path only implies.
    pub fn added_count(&self) -> usize {
        self.added.len()
    }

    /// MASV needs an entry only for a folder with nothing in it.
    pub fn into_empty_folders(self) -> impl Iterator<Item = String> {
        self.added.into_iter().filter(|(_, kind)| *kind == Kind::EmptyFolder).map(|(path, _)| path)
    }

    fn add_ancestors(&mut self, path: &str) -> Result<(), Failure> {
        self.check_folder(path::split(path).0.trim_end_matches('/'))?;
        self.added.extend(path::ancestors(path).map(|folder| (folder.to_owned(), Kind::Folder)));
        Ok(())
    }

    fn kind(&self, path: &str) -> Option<Kind> {
        match self.existing.as_ref().and_then(|tree| tree.get(path)) {
            Some(Node::Folder) => Some(Kind::Folder),
            Some(Node::File(_)) => Some(Kind::File),
            None => self.added.get(path).copied(),
        }
    }
}

/// Keeps a second upload off a path that the file list does not show as taken yet.
pub struct Claim {
    files: Arc<FileEngine>,
    key: (String, String),
}

impl Claim {
    pub fn take(context: &Context, package: &str, path: &str) -> Result<Self, Failure> {
        let key = (package.to_owned(), path.to_owned());
        match context.files.claims.insert(key.clone()) {
            true => Ok(Self { files: context.files.clone(), key }),
            false => Err(taken(path)),
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.files.claims.remove(&self.key);
    }
}

fn taken(path: &str) -> Failure {
    Reason::FileExists.because(format!(
        "The package already has {}, and nothing in a package is overwritten. Choose another path.",
        path::quoted(path)
    ))
}
