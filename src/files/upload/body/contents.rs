//! Reads the files in an upload's body, one after the other.
//!
//! The files are either the body itself or the entries of a tar. If the client asks for a
//! *manifest*, which is a generated file that lists the checksums, the manifest comes last.

use std::fmt::Write;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use xxhash_rust::xxh64::Xxh64;

use super::incoming::{Incoming, take_up_to};
use super::paths::{MANIFEST, Paths};
use super::untar::{self, Tar};
use crate::failure::{Failure, Reason};
use crate::files::download::tar_header::KeptFile;
use crate::files::path;
use crate::files::upload::request::UploadRequest;

/// Limits the number of files in a tar. The same limit applies to the number of folders.
pub const MAX_TAR_ENTRIES: usize = 100_000;
/// Limits the total length of a tar's paths, because an upload keeps them in memory.
pub const MAX_TAR_PATH_BYTES: usize = 16 << 20;
/// Seeds the checksums as `xxhsum` does, so that `xxhsum -c` can check the manifest.
const XXH64_SEED: u64 = 0;

/// Holds what is known of a file before its bytes are read.
#[derive(Clone)]
pub struct NewFile {
    pub path: Arc<str>,
    /// Holds the path as the client gave it, if an unsafe name in the path had to be replaced.
    pub renamed_from: Option<String>,
    /// Holds the file's size, or `None` for a body whose length the client has not given.
    pub length: Option<u64>,
    pub modified: Option<SystemTime>,
    /// Describes the finished file that this one stands for, if the body has no bytes for it.
    pub kept: Option<KeptFile>,
}

/// Describes a file that has been read to its end.
pub struct ReadFile {
    /// Holds what was known of the file before its bytes were read.
    pub header: NewFile,
    pub size: u64,
    pub xxh64: u64,
}

impl ReadFile {
    /// Returns the failure for a file that was to be kept, but that the delivery does not have.
    pub fn cannot_be_kept(&self) -> Failure {
        let detail = format!(
            "The delivery has no finished file {} with that size, date and XXH64, so the file has \
             to be sent with its data.",
            path::quoted(&self.header.path)
        );
        Reason::SendAgain
            .because(detail)
            .retry_after(Duration::from_secs(1))
    }
}

/// Says where the bytes of the current file come from.
enum Reading {
    /// The body is a single file.
    File {
        body: Incoming,
        /// Describes the file, and is `None` once `Contents::next` has returned the file.
        unopened: Option<Box<NewFile>>,
    },
    Tar(Box<Tar>),
    /// Holds the bytes of the manifest that have not been read yet.
    Manifest(Bytes),
}

/// Yields the files of a body.
///
/// For each file, the caller calls `next`, then `read` until the file ends, and then `end_file`.
pub struct Contents {
    reading: Reading,
    /// Names the folder that a tar's files go under.
    tar_folder: String,
    /// Tracks the paths that are taken, so that no file of the body takes a path twice.
    pub paths: Paths,
    /// Is true if the upload has an `Idempotency-Key`, so that a later request can continue it.
    pub is_resumable: bool,
    /// Is true if `?keep` lets a tar's entry stand for a finished file.
    may_keep: bool,
    /// Is true if the client wants a manifest, until `next` has returned the manifest.
    is_manifest_pending: bool,
    /// Counts the tar's entries for folders.
    folder_entries: usize,
    /// Counts the bytes in the paths of the tar's entries.
    path_bytes: usize,
    /// Hashes the bytes of the current file that have been read so far.
    current_hasher: Xxh64,
    /// Counts the bytes of the current file that have been read so far.
    current_size: u64,
    /// Lists the files that have been read to their end.
    pub files: Vec<ReadFile>,
}

impl Contents {
    /// Prepares to read the files of `body`, but reads nothing yet. Fails if the request's path
    /// conflicts with the manifest's path.
    pub fn new(request: &UploadRequest, body: Incoming) -> Result<Self, Failure> {
        let reading = if request.is_tar {
            Reading::Tar(Tar::new(body).into())
        } else {
            let file = NewFile {
                path: request.path.as_str().into(),
                renamed_from: request.renamed_from.clone(),
                length: body.length(),
                modified: request.modified,
                kept: None,
            };
            Reading::File {
                body,
                unopened: Some(file.into()),
            }
        };
        let mut paths = Paths::default();
        // The paths of the manifest and of a single file are known before the body is read.
        paths.add_known_in_advance(request)?;
        Ok(Self {
            reading,
            tar_folder: request.path.clone(),
            paths,
            is_resumable: request.idempotency_key_hash.is_some(),
            may_keep: request.may_keep,
            is_manifest_pending: request.wants_manifest,
            folder_entries: 0,
            path_bytes: 0,
            current_hasher: Xxh64::new(XXH64_SEED),
            current_size: 0,
            files: Vec::new(),
        })
    }

    /// Returns the next file, or `None` after the last file.
    ///
    /// The caller must have read the previous file and passed it to `end_file`.
    pub async fn next(&mut self) -> Result<Option<NewFile>, Failure> {
        let file = match &mut self.reading {
            Reading::File { body, unopened } if unopened.is_some() => {
                refuse_empty_pipe(body).await?;
                unopened.take().map(|file| *file)
            }
            Reading::Tar(_) => self.next_in_tar().await?,
            // The single file or the manifest has been returned already.
            Reading::File { .. } | Reading::Manifest(_) => None,
        };
        if file.is_some() {
            return Ok(file);
        }
        if !self.is_manifest_pending {
            return Ok(None);
        }
        // The body has no more files, so the manifest follows.
        self.is_manifest_pending = false;
        let manifest = self.build_manifest();
        let length = Some(manifest.len() as u64);
        self.reading = Reading::Manifest(manifest);
        Ok(Some(NewFile {
            path: MANIFEST.into(),
            renamed_from: None,
            length,
            modified: None,
            kept: None,
        }))
    }

    /// Returns at most `limit` bytes of the current file, or `None` at its end. No bytes are lost
    /// if the call is cancelled.
    pub async fn read(&mut self, limit: u64) -> Result<Option<Bytes>, Failure> {
        let piece = match &mut self.reading {
            Reading::File { body, .. } => body.read(limit).await?,
            Reading::Tar(tar) => tar.read(limit).await?,
            Reading::Manifest(rest) if rest.is_empty() => None,
            Reading::Manifest(rest) => Some(take_up_to(rest, limit)),
        };
        if let Some(piece) = &piece {
            self.current_hasher.update(piece);
            self.current_size += piece.len() as u64;
        }
        Ok(piece)
    }

    /// Adds the current file to `files`, and returns it with its size and checksum.
    pub fn end_file(&mut self, new: NewFile) -> &ReadFile {
        let hasher = std::mem::replace(&mut self.current_hasher, Xxh64::new(XXH64_SEED));
        let size = std::mem::take(&mut self.current_size);
        let (size, xxh64) = match new.kept {
            Some(kept) => (kept.size, kept.xxh64),
            None => (size, hasher.digest()),
        };
        self.files.push_mut(ReadFile {
            header: new,
            size,
            xxh64,
        })
    }

    /// Returns the tar's next file, and records the folders that come before that file. Returns
    /// `None` at the end of the tar, and fails if the tar held no file at all.
    async fn next_in_tar(&mut self) -> Result<Option<NewFile>, Failure> {
        while let Reading::Tar(tar) = &mut self.reading
            && let Some(entry) = tar.next().await?
        {
            // If `tar_folder` is empty, the leading `./` keeps the path from starting with a slash,
            // which `path::check` refuses. The check removes the `./` again.
            let full_path = format!("./{}/{}", self.tar_folder, entry.path);
            let path = path::check(&full_path).map_err(|fault| {
                untar::invalid(format!(
                    "holds {}, whose full path {fault}. Shorten it",
                    path::quoted(&entry.path)
                ))
            })?;
            self.path_bytes += path.len();
            let Some(size) = entry.size else {
                // An entry with no size is a folder.
                self.paths.add_folder(&path)?;
                self.folder_entries += 1;
                self.check_tar_limits(self.files.len())?;
                continue;
            };
            if entry.kept.is_some() && (!self.may_keep || size > 0) {
                return Err(untar::invalid(format!(
                    "has a {} record for {}. Such an entry must have no data, and needs ?keep",
                    KeptFile::PAX_KEY,
                    path::quoted(&path)
                )));
            }
            self.paths.add_file(&path)?;
            // The new file counts too, although it joins `files` only once it has been read.
            self.check_tar_limits(self.files.len() + 1)?;
            return Ok(Some(NewFile {
                path: path.into(),
                renamed_from: entry.renamed_from,
                length: Some(size),
                modified: Some(entry.modified),
                kept: entry.kept,
            }));
        }
        if self.files.is_empty() {
            return Err(untar::invalid(
                "holds no file. Check the names that tar was given",
            ));
        }
        Ok(None)
    }

    /// Fails if the tar has too many files or folders so far, or if its paths take too much memory.
    fn check_tar_limits(&self, file_count: usize) -> Result<(), Failure> {
        // The limit applies to two counts of folders. `distinct_folders` includes implied folders,
        // such as `a` for the file `a/b`. `folder_entries` includes entries that repeat a folder.
        let files_and_folders = self.paths.added_count();
        let distinct_folders = files_and_folders.saturating_sub(file_count);
        let folder_count = self.folder_entries.max(distinct_folders);
        if file_count > MAX_TAR_ENTRIES || folder_count > MAX_TAR_ENTRIES {
            return Err(untar::invalid(
                "has over 100,000 files, or as many folders. Send it as several packages",
            ));
        }
        if self.path_bytes > MAX_TAR_PATH_BYTES {
            return Err(untar::invalid(
                "has over 16 MiB of paths. Send it as several packages",
            ));
        }
        Ok(())
    }

    /// Sorts `files` by path, and returns the manifest in the format of `xxhsum`. The paths need no
    /// escaping, because a checked path has no character that `xxhsum` escapes.
    fn build_manifest(&mut self) -> Bytes {
        self.files
            .sort_by(|left, right| left.header.path.cmp(&right.header.path));
        let mut text = String::new();
        for ReadFile {
            header: new, xxh64, ..
        } in &self.files
        {
            // `xxhsum -c` would take the bare name `stdin` to mean standard input.
            let prefix = if &*new.path == "stdin" { "./" } else { "" };
            // Writing to a `String` cannot fail.
            let _ = writeln!(text, "{xxh64:016x}  {prefix}{}", new.path);
        }
        text.into()
    }
}

/// Fails if the body has neither a length nor any bytes. curl sends such a body if it is told to
/// upload a folder, or if it reads a pipe from a program that has failed.
async fn refuse_empty_pipe(body: &mut Incoming) -> Result<(), Failure> {
    if body.length().is_some() || body.has_more().await? {
        return Ok(());
    }
    Err(Reason::InvalidBody.because(
        "The upload has no length and no bytes. Check the program that feeds the pipe. To send a \
         folder, pipe a tar of it and add ?unpack. To send an empty file, give Content-Length: 0.",
    ))
}
