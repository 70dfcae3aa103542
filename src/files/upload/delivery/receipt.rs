//! Builds the response to an upload, and checks that a repeat has the same files as the package.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde::Serialize;

use crate::failure::Failure;
use crate::files::api::CallError;
use crate::files::dates;
use crate::files::tree::{File, Folder, Node, Tree};
use crate::files::upload::body::{Contents, ReadFile};
use crate::files::upload::parts::{Journal, OpenPackage};

/// Lists the files that an upload has put in its package, and is the body of the response.
#[derive(Serialize)]
pub struct Receipt {
    package_id: String,
    files: Vec<ReceiptFile>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) link: Option<String>,
    /// Is true if an earlier request had already delivered the package.
    #[serde(skip)]
    pub is_replayed: bool,
}

#[derive(Serialize)]
struct ReceiptFile {
    id: String,
    path: Arc<str>,
    size: u64,
    xxh64: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    renamed_from: Option<String>,
    #[serde(skip)]
    modified: Option<SystemTime>,
}

/// Says what counts as proof that a file of a repeat is the same as the file in the package.
#[derive(Clone, Copy, PartialEq)]
pub enum Evidence {
    /// Only a matching checksum in the journal counts.
    Journal,
    /// If the store has lost the file's checksum, a matching size in MASV's file list counts too.
    JournalOrList,
}

impl Receipt {
    /// Returns the receipt for files that this request has seen finalized.
    pub(super) fn new(package: &OpenPackage, files: Vec<ReadFile>) -> Self {
        let id_of = |path: &str| package.journal.get(path)?.id;
        Self::of(package, files, id_of)
    }

    /// Reads the body, and returns the receipt if the body holds exactly the files of the package.
    /// Returns `None` if the files differ.
    pub(super) async fn of_same_body(
        package: &OpenPackage,
        contents: &mut Contents,
        evidence: Evidence,
    ) -> Result<Option<Self>, Failure> {
        let journal = &package.journal;
        let may_use_list = evidence == Evidence::JournalOrList && package.is_own;
        let mut list: Option<Arc<Tree>> = None;
        while let Some(new) = contents.next().await? {
            // Reading the file to its end computes its size and checksum.
            while contents.read(u64::MAX).await?.is_some() {}
            let file = contents.end_file(new);
            let is_same = match is_as_in_journal(journal, file) {
                Some(is_same) => is_same,
                None if may_use_list => {
                    if list.is_none() {
                        list = listed_files(package).await?;
                    }
                    listed(&list, &file.new.path).is_some_and(|listed| listed.size == file.size)
                }
                None => false,
            };
            if !is_same {
                return Ok(None);
            }
        }
        let has_no_other_files = match &list {
            Some(list) => Folder::new(list.clone(), "").totals().files == contents.files.len(),
            None => {
                let files = journal.select(|_, file| file.finalized).len();
                files == contents.files.len() && has_same_folders(journal, contents)
            }
        };
        let id_of = |path: &str| match listed(&list, path) {
            Some(listed) => Some(listed.id),
            None => journal.get(path)?.id,
        };
        if !has_no_other_files {
            return Ok(None);
        }
        let files = std::mem::take(&mut contents.files);
        Ok(Some(Self::of(package, files, id_of)))
    }

    /// Builds a receipt whose files are sorted by path. `id_of` gives MASV's id for a path.
    fn of(
        package: &OpenPackage,
        files: Vec<ReadFile>,
        id_of: impl Fn(&str) -> Option<String>,
    ) -> Self {
        let describe = |ReadFile { new, size, xxh64 }| ReceiptFile {
            id: id_of(&new.path).unwrap_or_default(),
            path: new.path,
            size,
            xxh64: format!("{xxh64:016x}"),
            renamed_from: new.renamed_from,
            modified: new.modified,
        };
        let mut files: Vec<_> = files.into_iter().map(describe).collect();
        files.sort_by(|left, right| left.path.cmp(&right.path));
        Self {
            package_id: package.id.clone(),
            files,
            link: None,
            is_replayed: false,
        }
    }

    /// Returns the files by their paths, as MASV will list them.
    pub(super) fn as_listed(&self) -> Vec<(String, File)> {
        let listed = |file: &ReceiptFile| File {
            id: file.id.clone(),
            size: file.size,
            modified: Some(file.modified.unwrap_or_else(SystemTime::now)),
            is_infected: false,
        };
        self.files
            .iter()
            .map(|file| (file.path.to_string(), listed(file)))
            .collect()
    }
}

/// Returns whether the file has the size, checksum and date that the journal has for its path, or
/// `None` if the journal lacks them.
fn is_as_in_journal(journal: &Journal, file: &ReadFile) -> Option<bool> {
    let stored = journal.get(&file.new.path)?;
    let checksum = stored.finalized?;
    let has_same_date = stored.upload?.shape.modified == file.new.modified.map(dates::seconds);
    Some(checksum.size == file.size && checksum.xxh64 == file.xxh64 && has_same_date)
}

/// Returns whether the body and the journal have the same empty folders.
fn has_same_folders(journal: &Journal, contents: &Contents) -> bool {
    let mut sent = contents.paths.empty_folders();
    let mut stored = journal.select(|path, file| file.is_folder.then(|| path.clone()));
    sent.sort();
    stored.sort();
    sent == stored
}

/// Returns the file at `path` in `list`, or `None` if there is no list or no such file.
fn listed(list: &Option<Arc<Tree>>, path: &str) -> Option<File> {
    match list.as_ref()?.get(path)? {
        Node::File(file) => Some(file),
        Node::Folder => None,
    }
}

/// Fetches the package's file list. Returns `None` if the client may not list the package.
async fn listed_files(package: &OpenPackage) -> Result<Option<Arc<Tree>>, Failure> {
    let context = &package.context;
    match context
        .catalog
        .tree(&context.api, &package.id, Duration::ZERO)
        .await
    {
        Err(CallError::Refused(_)) => Ok(None),
        tree => Ok(Some(tree?)),
    }
}
