//! The files in an upload's body, one after the other: the body itself or a tar's entries, and then the manifest.

use std::fmt::Write;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use xxhash_rust::xxh64::Xxh64;

use super::incoming::Incoming;
use super::paths::{MANIFEST, Paths};
use super::untar::{self, Tar};
use crate::failure::{Failure, Reason};
use crate::files::path;
use crate::files::upload::request::UploadRequest;

const MAX_TAR_ENTRIES: usize = 100_000;
/// An upload keeps its paths in memory.
const MAX_PATH_BYTES: usize = 16 << 20;

/// What is known of a file before its bytes.
#[derive(Clone)]
pub struct NewFile {
    pub path: Arc<str>,
    pub renamed_from: Option<String>,
    pub length: Option<u64>,
    pub modified: Option<SystemTime>,
}

/// A file that has been read to its end.
pub struct ReadFile {
    pub new: NewFile,
    pub size: u64,
    pub xxh64: u64,
}

enum Reading {
    /// With the file, until it has been handed out.
    File(Incoming, Option<NewFile>),
    Tar(Box<Tar>),
    Manifest(Bytes),
}

pub struct Contents {
    source: Reading,
    /// What a tar's files go under.
    folder: String,
    pub paths: Paths,
    pub is_resumable: bool,
    wants_manifest: bool,
    folders: usize,
    path_bytes: usize,
    /// The hash and the size of the current file so far.
    current: (Xxh64, u64),
    pub files: Vec<ReadFile>,
}

impl Contents {
    /// Reads nothing yet.
    pub fn new(request: &UploadRequest, body: Incoming) -> Result<Self, Failure> {
        let source = if request.is_tar {
            Reading::Tar(Tar::new(body).into())
        } else {
            let file = NewFile {
                path: request.path.as_str().into(),
                renamed_from: request.renamed_from.clone(),
                length: body.length(),
                modified: request.modified,
            };
            Reading::File(body, Some(file))
        };
        let mut paths = Paths::default();
        paths.reserve_for(request)?;
        Ok(Self {
            source,
            folder: request.path.clone(),
            paths,
            is_resumable: request.key.is_some(),
            wants_manifest: request.wants_manifest,
            folders: 0,
            path_bytes: 0,
            current: (Xxh64::new(0), 0),
            files: Vec::new(),
        })
    }

    /// The file before it must have been read and ended.
    pub async fn next(&mut self) -> Result<Option<NewFile>, Failure> {
        let file = match &mut self.source {
            Reading::File(body, file @ Some(_)) => {
                refuse_empty_pipe(body).await?;
                file.take()
            }
            Reading::Tar(_) => self.next_in_tar().await?,
            _ => None,
        };
        if file.is_some() || !std::mem::take(&mut self.wants_manifest) {
            return Ok(file);
        }
        let manifest = self.manifest();
        let length = Some(manifest.len() as u64);
        self.source = Reading::Manifest(manifest);
        Ok(Some(NewFile {
            path: MANIFEST.into(),
            renamed_from: None,
            length,
            modified: None,
        }))
    }

    /// At most `limit` bytes of the current file, or `None` at its end. Loses nothing if it is cancelled.
    pub async fn read(&mut self, limit: u64) -> Result<Option<Bytes>, Failure> {
        let piece = match &mut self.source {
            Reading::File(body, _) => body.read(limit).await?,
            Reading::Tar(tar) => tar.read(limit).await?,
            Reading::Manifest(rest) => {
                (!rest.is_empty()).then(|| rest.split_to(limit.min(rest.len() as u64) as usize))
            }
        };
        if let Some(piece) = &piece {
            self.current.0.update(piece);
            self.current.1 += piece.len() as u64;
        }
        Ok(piece)
    }

    pub fn end_file(&mut self, new: NewFile) -> &ReadFile {
        let (hasher, size) = std::mem::replace(&mut self.current, (Xxh64::new(0), 0));
        self.files.push_mut(ReadFile {
            new,
            size,
            xxh64: hasher.digest(),
        })
    }

    async fn next_in_tar(&mut self) -> Result<Option<NewFile>, Failure> {
        while let Reading::Tar(tar) = &mut self.source
            && let Some(entry) = tar.next().await?
        {
            let path =
                path::check(&format!("./{}/{}", self.folder, entry.path)).map_err(|fault| {
                    untar::invalid(format!(
                        "holds {}, whose full path {fault}. Shorten it",
                        path::quoted(&entry.path)
                    ))
                })?;
            match entry.size {
                Some(_) => self.paths.add_file(&path)?,
                None => self.paths.add_folder(&path)?,
            }
            self.folders += usize::from(entry.size.is_none());
            self.path_bytes += path.len();
            let files = self.files.len() + usize::from(entry.size.is_some());
            if files
                .max(self.folders)
                .max(self.paths.added_count().saturating_sub(files))
                > MAX_TAR_ENTRIES
            {
                return Err(untar::invalid(
                    "has over 100,000 files, or as many folders. Send it as several packages",
                ));
            }
            if self.path_bytes > MAX_PATH_BYTES {
                return Err(untar::invalid(
                    "has over 16 MiB of paths. Send it as several packages",
                ));
            }
            if entry.size.is_some() {
                let renamed_from = entry.renamed_from;
                let modified = Some(entry.modified);
                return Ok(Some(NewFile {
                    path: path.into(),
                    renamed_from,
                    length: entry.size,
                    modified,
                }));
            }
        }
        if self.files.is_empty() {
            return Err(untar::invalid(
                "holds no file. Check the names that tar was given",
            ));
        }
        Ok(None)
    }

    /// As `xxhsum` writes it. A safe path holds nothing that it would escape.
    fn manifest(&mut self) -> Bytes {
        self.files
            .sort_by(|one, other| one.new.path.cmp(&other.new.path));
        let mut text = String::new();
        for ReadFile { new, xxh64, .. } in &self.files {
            // For `xxhsum -c`, this name means standard input.
            let prefix = if &*new.path == "stdin" { "./" } else { "" };
            let _ = writeln!(text, "{xxh64:016x}  {prefix}{}", new.path);
        }
        text.into()
    }
}

/// curl sends this for a folder, and so does a pipe from a program that has failed.
async fn refuse_empty_pipe(body: &mut Incoming) -> Result<(), Failure> {
    if body.length().is_some() || body.has_more().await? {
        return Ok(());
    }
    Err(Reason::InvalidBody.because(
        "The upload has no length and no bytes. Check the program that feeds the pipe. To send a folder, pipe a tar \
         of it and add ?unpack. To send an empty file, give Content-Length: 0.",
    ))
}
