//! Builds the *receipt*, which is the response to an upload. Also checks that a *repeat*, which is
//! a later request with the same `Idempotency-Key`, has the same files as the package.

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
    /// Holds the URL of a download link. The proxy creates a link only for a team's package that
    /// has no recipients.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) link: Option<String>,
    /// Is true if an earlier request had already delivered the package.
    #[serde(skip)]
    pub is_replayed: bool,
}

/// Describes a file that is whole in the package.
#[derive(Serialize)]
pub(super) struct ReceiptFile {
    id: String,
    path: Arc<str>,
    size: u64,
    xxh64: String,
    /// Holds the path as the client gave it, if the path had to be repaired.
    #[serde(skip_serializing_if = "Option::is_none")]
    renamed_from: Option<String>,
    /// Holds the modification time, which a receipt does not show.
    #[serde(skip)]
    pub modified: Option<SystemTime>,
}

impl ReceiptFile {
    /// Returns the finalized files of a journal that was read from the store, sorted by path.
    pub fn all_in(journal: &Journal) -> Vec<Self> {
        let mut files = journal.select(|path, file| {
            let checksum = file.finalized?;
            let seconds = file.upload.as_ref()?.shape.modified;
            Some(Self {
                id: file.id.clone()?,
                path: path.clone(),
                size: checksum.size,
                xxh64: format!("{:016x}", checksum.xxh64),
                renamed_from: file.renamed_from.as_deref().map(str::to_owned),
                modified: seconds.and_then(dates::from_seconds),
            })
        });
        files.sort_by(|left, right| left.path.cmp(&right.path));
        files
    }
}

/// Says what counts as proof that a file of a repeat is the same as the file in the package.
#[derive(Clone, Copy, PartialEq)]
pub enum SamenessProof {
    /// Only a matching checksum in the journal counts.
    Journal,
    /// If the store has lost the file's checksum, a matching size in MASV's file list counts too.
    JournalOrList,
}

impl Receipt {
    /// Returns the receipt for `files`. Each file must be finalized, which means that MASV has been
    /// told that its upload is complete. The files' ids come from the journal.
    pub(super) fn new(package: &OpenPackage, files: Vec<ReadFile>) -> Self {
        let id_of = |path: &str| package.journal.get(path)?.id;
        Self::build(package, files, id_of)
    }

    /// Returns the receipt of an earlier request, from a journal that was read from the store.
    pub(super) fn recorded(package_id: String, link: Option<String>, journal: &Journal) -> Self {
        Self {
            package_id,
            files: ReceiptFile::all_in(journal),
            link,
            is_replayed: true,
        }
    }

    /// Reads the body, and returns the receipt if the body holds exactly the files of the package.
    /// Returns `None` if the files differ.
    pub(super) async fn of_same_body(
        package: &OpenPackage,
        contents: &mut Contents,
        proof: SamenessProof,
    ) -> Result<Option<Self>, Failure> {
        let journal = &package.journal;
        // MASV's file list is proof only for a package that this delivery created. An existing
        // package that the client named may also hold files of other uploads.
        let may_use_list = proof == SamenessProof::JournalOrList && package.is_created_by_delivery;
        // MASV's file list is fetched only once the journal lacks a file's checksum.
        let mut list: Option<Arc<Tree>> = None;
        while let Some(new_file) = contents.next().await? {
            // Reading the file to its end computes its size and checksum.
            while contents.read(u64::MAX).await?.is_some() {}
            let file = contents.end_file(new_file);
            // `file.new` holds what was known before the bytes were read, such as the path.
            let path = &file.header.path;
            let is_same = match journal.has_same_file(file) {
                Some(is_same) => is_same,
                None if may_use_list => {
                    if list.is_none() {
                        list = fetch_file_list(package).await?;
                    }
                    file_in_list(&list, path).is_some_and(|listed| listed.size == file.size)
                }
                None => false,
            };
            // The client may be wrong about a file that it has not sent, so its data must decide.
            if !is_same && file.header.kept.is_some() {
                return Err(file.cannot_be_kept());
            }
            if !is_same {
                return Ok(None);
            }
        }
        // Every file of the body is in the package, so equal counts mean that the package has no
        // other file.
        let has_no_other_files = match &list {
            // The list was fetched because the journal is incomplete. So the list's files are
            // counted, and the journal's empty folders are not compared.
            Some(list) => {
                let root = Folder::new(list.clone(), "");
                root.totals().files == contents.files.len()
            }
            None => {
                let finalized_count = journal.select(|_, file| file.finalized).len();
                finalized_count == contents.files.len() && has_same_folders(journal, contents)
            }
        };
        if !has_no_other_files {
            return Ok(None);
        }
        let id_of = |path: &str| match file_in_list(&list, path) {
            Some(listed) => Some(listed.id),
            None => journal.get(path)?.id,
        };
        let files = std::mem::take(&mut contents.files);
        Ok(Some(Self::build(package, files, id_of)))
    }

    /// Builds a receipt whose files are sorted by path. `id_of` gives MASV's id for a path. If it
    /// gives `None`, the file's id is left empty.
    fn build(
        package: &OpenPackage,
        files: Vec<ReadFile>,
        id_of: impl Fn(&str) -> Option<String>,
    ) -> Self {
        let describe = |ReadFile {
                            header: new,
                            size,
                            xxh64,
                        }| ReceiptFile {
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

    /// Returns each file with its path, in the form in which the proxy caches MASV's file list.
    pub(super) fn as_listed(&self) -> Vec<(String, File)> {
        let listed = |file: &ReceiptFile| File {
            id: file.id.clone(),
            size: file.size,
            // A file with no date was added to the package with the time of the upload.
            modified: Some(file.modified.unwrap_or_else(SystemTime::now)),
            is_infected: false,
        };
        self.files
            .iter()
            .map(|file| (file.path.to_string(), listed(file)))
            .collect()
    }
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
fn file_in_list(list: &Option<Arc<Tree>>, path: &str) -> Option<File> {
    match list.as_ref()?.get(path)? {
        Node::File(file) => Some(file),
        Node::Folder => None,
    }
}

/// Fetches the package's file list, bypassing the cache. Returns `None` if the list is refused, as
/// when the client is not allowed to list the package.
async fn fetch_file_list(package: &OpenPackage) -> Result<Option<Arc<Tree>>, Failure> {
    let context = &package.context;
    let max_age = Duration::ZERO;
    match context
        .catalog
        .tree(&context.api, &package.id, max_age)
        .await
    {
        Err(CallError::Refused(_)) => Ok(None),
        tree => Ok(Some(tree?)),
    }
}
