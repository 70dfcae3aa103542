//! The answer to an upload, and checking that a repeat of a delivered one has the same files.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use super::contents::{Contents, ReadFile};
use super::package::Package;
use super::record::reused;
use crate::failure::Failure;
use crate::files::api::CallError;
use crate::files::dates;
use crate::files::tree::{File, Folder, Node, Tree};

#[derive(Serialize)]
pub struct Receipt {
    package_id: String,
    files: Vec<ReceiptFile>,
    #[serde(skip_serializing_if = "Option::is_none")]
    link: Option<String>,
    /// Whether an earlier request had delivered it.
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
}

impl Receipt {
    /// For files that this call has seen finalized.
    pub fn new(package: &Package, files: Vec<ReadFile>) -> Self {
        let id_of = |file: &ReadFile| {
            package
                .entries
                .journal
                .get(&file.new.path)
                .and_then(|known| known.id)
        };
        let files: Vec<_> = files
            .into_iter()
            .map(|file| (id_of(&file).unwrap_or_default(), file))
            .collect();
        // The next upload into an open package then needs no new list.
        let listed = |(id, ReadFile { new, size, .. }): &(String, ReadFile)| {
            let modified = new.modified.or_else(|| Some(std::time::SystemTime::now()));
            (
                new.path.to_string(),
                File {
                    id: id.clone(),
                    size: *size,
                    modified,
                    is_infected: false,
                },
            )
        };
        if !package.is_own {
            package
                .context
                .catalog
                .note_upload(&package.id, &Vec::from_iter(files.iter().map(listed)));
        }
        Self::of(package, files, false)
    }

    /// Reads the whole body, and fails unless it holds exactly what was delivered.
    pub async fn replay(package: &Package, mut contents: Contents) -> Result<Self, Failure> {
        let (journal, another_body) = (&package.entries.journal, || {
            reused("other files, which were delivered")
        });
        let (mut ids, mut list) = (Vec::new(), None::<Arc<Tree>>);
        while let Some(new) = contents.next().await? {
            while contents.read(u64::MAX).await?.is_some() {}
            let ReadFile { new, size, xxh64 } = contents.end_file(new);
            let known = journal.get(&new.path).unwrap_or_default();
            let id = if let (Some(finalized), Some((_, shape))) = (known.finalized, known.upload) {
                known.id.filter(|_| {
                    (finalized, shape.modified)
                        == ((*size, *xxh64), new.modified.map(dates::seconds))
                })
            } else {
                // The store failed while it was sent, so only MASV's list is left to compare it with.
                if list.is_none() && package.is_own {
                    list = listed_files(package).await?;
                }
                match list.as_ref().and_then(|list| list.get(&new.path)) {
                    Some(Node::File(file)) if file.size == *size => Some(file.id),
                    _ => None,
                }
            };
            ids.push((new.path.clone(), id.ok_or_else(another_body)?));
        }
        let (mut folders, mut delivered) = (
            contents.paths.empty_folders(),
            journal.select(|path, known| known.is_folder.then(|| path.clone())),
        );
        [&mut folders, &mut delivered]
            .into_iter()
            .for_each(|paths| paths.sort());
        let is_same = match list {
            Some(list) => Folder::new(list, "").totals().files == ids.len(),
            None => {
                journal.select(|_, known| known.finalized).len() == ids.len()
                    && folders == delivered
            }
        };
        if !is_same {
            return Err(another_body());
        }
        ids.sort();
        contents
            .files
            .sort_by(|one, other| one.new.path.cmp(&other.new.path));
        Ok(Self::of(
            package,
            ids.into_iter()
                .map(|(_, id)| id)
                .zip(contents.files)
                .collect(),
            true,
        ))
    }

    fn of(package: &Package, files: Vec<(String, ReadFile)>, is_replayed: bool) -> Self {
        let describe = |(id, ReadFile { new, size, xxh64 })| ReceiptFile {
            id,
            path: new.path,
            size,
            xxh64: format!("{xxh64:016x}"),
            renamed_from: new.renamed_from,
        };
        let mut files: Vec<_> = files.into_iter().map(describe).collect();
        files.sort_by(|one, other| one.path.cmp(&other.path));
        Self {
            package_id: package.id.clone(),
            files,
            link: package.record.head().link,
            is_replayed,
        }
    }
}

async fn listed_files(package: &Package) -> Result<Option<Arc<Tree>>, Failure> {
    match package
        .context
        .catalog
        .tree(&package.context.api, &package.id, Duration::ZERO)
        .await
    {
        Err(CallError::Refused(_)) => Ok(None),
        tree => Ok(Some(tree?)),
    }
}
