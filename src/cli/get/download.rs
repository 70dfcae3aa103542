//! Downloads one file of a package.
//!
//! The bytes go into a *partial file*, which a later run can continue. That file lies in the
//! package's hidden *work folder*. The file is moved to its final path, the *destination*, only
//! when it is whole and matches its checksum. Checksums come from the *manifest*, which is the file
//! `checksums.xxh64` that a package may contain.
//!
//! A rerun must recognize the files that it has fetched before. It goes by a file's checksum, or
//! else by the file's recorded origin, or else by the file's date. An *origin* is a package's id
//! together with a file's id, and [`Origins`] records the origins on the disk.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use http::header::{CONTENT_RANGE, ETAG, RANGE};
use http::{Method, StatusCode};
use indicatif::ProgressBar;
use xxhash_rust::xxh64::Xxh64;

use super::Getter;
use super::origins::{FileOrigin, Origins};
use super::work_folder::{create_folder, open_plain_file};
use crate::cli::client::{AttemptError, ClientError, ProxyClient, with_retries};
use crate::files::{encode, path};

/// Marks the start of 1981, as a time since the epoch. A tool that does not know a file's date
/// writes 1970 or 1980. Many files can share such a date, so it does not identify a file.
const FIRST_IDENTIFYING_DATE: Duration = Duration::from_secs(347_155_200);

const HASH_BUFFER_BYTES: usize = 64 << 10;
const HASH_SEED: u64 = 0;

/// Describes one file to download, and where it goes.
pub struct Download<'a> {
    pub package_id: &'a str,
    pub file_id: &'a str,
    /// Holds the file's path in the package.
    pub listed_path: &'a str,
    pub size: u64,
    /// Holds the file's date in whole seconds, or `None` if MASV's date is missing or implausible.
    pub modified: Option<SystemTime>,
    /// Holds the checksum from the manifest, if the manifest lists this file.
    pub xxh64: Option<u64>,
    pub partial_path: PathBuf,
    /// Names the folder that the package is fetched into.
    pub dir: &'a Path,
    /// Holds the file's final path on the disk, relative to `dir`.
    pub saved_path: &'a str,
    pub folder_kind: &'a FolderKind,
}

/// Says whether the folder that a package is fetched into may also hold other files.
pub enum FolderKind {
    /// The user has named the folder, so a file in it may have come from anywhere.
    UserChosen(Origins),
    /// `get --inbox` has made the folder for this package alone, and moves the folder into place
    /// once it is complete.
    Staging,
}

/// Says why a file was not downloaded. The message is printed after the file's path.
#[derive(Debug, thiserror::Error)]
pub enum DownloadError {
    #[error(transparent)]
    Proxy(#[from] ClientError),
    #[error("It cannot be written: {0}.")]
    Disk(#[from] io::Error),
    #[error(
        "A different file has its name, and is not overwritten. Move that away, or choose \
         another folder."
    )]
    NameTaken,
    #[error(
        "It does not match checksums.xxh64. Ask the sender to send it again. What arrived is in \
         {0:?}."
    )]
    Mismatch(PathBuf),
}

impl Download<'_> {
    /// Returns whether an earlier run has fetched this file. Fails if a different file has its
    /// name.
    pub fn is_already_fetched(&self) -> Result<bool, DownloadError> {
        for folder in path::ancestors(self.saved_path).map(|folder| self.dir.join(folder)) {
            match fs::symlink_metadata(&folder) {
                Err(error) if error.kind() == ErrorKind::NotFound => return Ok(false),
                // The path exists, so `create_folder` only checks it. The check fails if the path
                // is a file, or a symbolic link that could lead out of `dir`.
                _ => create_folder(&folder)?,
            }
        }
        let destination = self.destination();
        let metadata = match fs::symlink_metadata(&destination) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(false),
            metadata => metadata?,
        };
        if !metadata.is_file() || metadata.len() != self.size {
            return Err(DownloadError::NameTaken);
        }
        let is_same = match self.xxh64 {
            Some(expected) => hash_of(&mut File::open(&destination)?)?.digest() == expected,
            None => self.looks_like_this_file(metadata.modified()?),
        };
        if is_same {
            Ok(true)
        } else {
            Err(DownloadError::NameTaken)
        }
    }

    /// Returns whether the file at the destination, which was modified at `date`, seems to be a
    /// copy of this file. This method judges by the recorded origin or else by the date, and reads
    /// no content.
    fn looks_like_this_file(&self, date: SystemTime) -> bool {
        let FolderKind::UserChosen(origins) = self.folder_kind else {
            // A staging folder holds only this package's files.
            return true;
        };
        match origins.recorded_for(self.saved_path) {
            Some(origin) => *origin == self.origin(),
            None => self.modified == Some(date),
        }
    }

    /// Returns whether the file at the destination looks as if `get` had fetched it from another
    /// package.
    ///
    /// The existing file must differ from the file to download, and must seem to have been written
    /// by `get`. A recorded origin points to `get`. So does a date in whole seconds, because `get`
    /// sets such dates.
    pub fn may_be_from_another_package(&self) -> bool {
        let metadata = fs::symlink_metadata(self.destination());
        let Ok(date) = metadata.and_then(|metadata| metadata.modified()) else {
            return false;
        };
        let has_origin = match self.folder_kind {
            FolderKind::UserChosen(origins) => origins.recorded_for(self.saved_path).is_some(),
            FolderKind::Staging => false,
        };
        let since_epoch = date
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default();
        let has_whole_seconds = since_epoch.subsec_nanos() == 0;
        let seems_written_by_get = has_origin || has_whole_seconds;
        !self.looks_like_this_file(date) && seems_written_by_get
    }

    /// Downloads the file once more, and fails unless the file at the destination has the same
    /// content.
    pub fn compare_with_new_download(&self, getter: &Getter) -> Result<(), DownloadError> {
        let mut copy = open_plain_file(&self.partial_path)?;
        // The returned `Checksum` is ignored, because the two files are compared directly.
        self.complete_partial_file(getter, &mut copy, &ProgressBar::hidden())?;
        copy.rewind()?;
        let mut existing = File::open(self.destination())?;
        if hash_of(&mut copy)?.digest() == hash_of(&mut existing)?.digest() {
            Ok(())
        } else {
            Err(DownloadError::NameTaken)
        }
    }

    /// Returns the file's final path on the disk.
    fn destination(&self) -> PathBuf {
        self.dir.join(self.saved_path)
    }

    fn origin(&self) -> FileOrigin {
        FileOrigin {
            package_id: self.package_id.to_owned(),
            file_id: self.file_id.to_owned(),
        }
    }

    /// Records where the completed partial file came from, unless the next run can recognize the
    /// file by its date.
    fn record_origin(&self, origins: &Origins) -> io::Result<()> {
        // The date is read back, because a disk may not keep exactly the date that was set.
        let date = fs::metadata(&self.partial_path)?.modified()?;
        let date_identifies_file =
            self.modified == Some(date) && date >= SystemTime::UNIX_EPOCH + FIRST_IDENTIFYING_DATE;
        // An earlier file of this name may have left an origin. The next run would trust that
        // origin more than the date, so a new origin must override it.
        let has_old_origin = origins.recorded_for(self.saved_path).is_some();
        if date_identifies_file && !has_old_origin {
            return Ok(());
        }
        origins.add(self.saved_path, self.origin())
    }

    /// Returns how many bytes of the file are already in the partial file.
    pub fn partial_bytes(&self) -> u64 {
        fs::metadata(&self.partial_path).map_or(0, |metadata| metadata.len().min(self.size))
    }

    /// Downloads what is missing of the file, and then verifies the whole file and moves it to its
    /// final name.
    pub fn run(&self, getter: &Getter, progress: &ProgressBar) -> Result<(), DownloadError> {
        let mut file = open_plain_file(&self.partial_path)?;
        // After a mismatch, the file is fetched only once more, because MASV bills each download.
        // The first mismatch creates a marker file, so the limit also holds across runs.
        while self.complete_partial_file(getter, &mut file, progress)? == Checksum::Mismatch {
            let marker = self.partial_path.with_extension("retried");
            let is_first_mismatch = File::create_new(marker).is_ok();
            if !is_first_mismatch {
                return Err(DownloadError::Mismatch(self.partial_path.clone()));
            }
            file.set_len(0)?;
            // The bar's total grows, because the whole file is downloaded a second time.
            progress.inc_length(self.size);
        }
        if let Some(date) = self.modified {
            file.set_modified(date)?;
        }
        // `get --inbox` records the package as fetched, and never fetches it again. So the file is
        // synced first, or else a power cut could lose it for good.
        if let FolderKind::Staging = self.folder_kind {
            file.sync_all()?;
        }
        drop(file);
        create_parent_folders(self.dir, self.saved_path)?;
        let destination = self.destination();
        // A file may have appeared at the destination during the download, and the rename would
        // overwrite that file.
        if fs::symlink_metadata(&destination).is_ok() {
            return Err(DownloadError::NameTaken);
        }
        // The origin is recorded before the rename. Otherwise a crash between the two could leave a
        // file that the next run does not recognize.
        if let FolderKind::UserChosen(origins) = self.folder_kind {
            self.record_origin(origins)?;
        }
        Ok(fs::rename(&self.partial_path, destination)?)
    }

    /// Downloads the rest of the partial file, with retries, and compares it with its checksum.
    fn complete_partial_file(
        &self,
        getter: &Getter,
        file: &mut File,
        progress: &ProgressBar,
    ) -> Result<Checksum, DownloadError> {
        // A partial file that is too long cannot be the start of this file, so it is emptied.
        if file.metadata()?.len() > self.size {
            file.set_len(0)?;
        }
        file.rewind()?;
        // The hash must also cover the bytes that an earlier run has downloaded.
        let hash = if self.xxh64.is_some() {
            Some(hash_of(file)?)
        } else {
            None
        };
        let length = file.seek(io::SeekFrom::End(0))?;
        let mut partial = PartialFile { file, length, hash };
        getter.runtime.block_on(with_retries(async || {
            match self
                .fetch_rest(&getter.client, &mut partial, progress)
                .await
            {
                Ok(()) => Ok(()),
                // `with_retries` waits for an outage to end only if the proxy has worked before,
                // which it infers from a `progress` above 0. The proxy has already listed the
                // package, so 1 is added to make this hold even before the first byte.
                Err(DownloadError::Proxy(error)) => Err(AttemptError::Proxy {
                    error,
                    progress: partial.length + 1,
                }),
                Err(error) => Err(AttemptError::Permanent(error)),
            }
        }))?;
        let digest = partial.hash.map(|hash| hash.digest());
        // If the file has no checksum, both sides are `None`.
        if digest == self.xxh64 {
            Ok(Checksum::MatchOrNone)
        } else {
            Ok(Checksum::Mismatch)
        }
    }

    /// Makes one request for the bytes that `partial` lacks, if it lacks any, and appends them.
    async fn fetch_rest(
        &self,
        client: &ProxyClient,
        partial: &mut PartialFile<'_>,
        progress: &ProgressBar,
    ) -> Result<(), DownloadError> {
        if partial.length >= self.size {
            return Ok(());
        }
        let request = client
            .request(Method::GET, &self.url_path())
            .header(RANGE, format!("bytes={}-", partial.length));
        let mut reply = client.send(request).await?;
        if !self.is_rest_of_file(&reply, partial.length) {
            let message = "It has changed since the package was listed. Run the command again.";
            return Err(ClientError::Fatal(message.into()).into());
        }
        while let Some(piece) = reply.chunk().await.map_err(ClientError::from)? {
            let piece_bytes = piece.len() as u64;
            let missing_bytes = self.size - partial.length;
            if piece_bytes > missing_bytes {
                return Err(ClientError::unexpected().into());
            }
            partial.append(&piece)?;
            progress.inc(piece_bytes);
        }
        if partial.length < self.size {
            return Err(ClientError::Broken("the reply ended early".into()).into());
        }
        Ok(())
    }

    /// Returns the path at which the proxy serves this file.
    fn url_path(&self) -> String {
        let names: Vec<_> = self
            .listed_path
            .split('/')
            .map(|name| encode(name).to_string())
            .collect();
        format!(
            "/files/packages/{}/{}",
            encode(self.package_id),
            names.join("/")
        )
    }

    /// Returns whether `reply` holds the very file that was listed, from `offset` to its end.
    fn is_rest_of_file(&self, reply: &reqwest::Response, offset: u64) -> bool {
        let has_header = |name, expected: String| {
            reply
                .headers()
                .get(name)
                .is_some_and(|value| *value == expected)
        };
        let last_byte = self.size - 1;
        let range = format!("bytes {offset}-{last_byte}/{}", self.size);
        // The proxy uses a file's id as its ETag.
        let etag = format!("\"{}\"", encode(self.file_id));
        reply.status() == StatusCode::PARTIAL_CONTENT
            && has_header(CONTENT_RANGE, range)
            && has_header(ETAG, etag)
    }
}

/// Says how a complete file compares with the manifest.
#[derive(PartialEq)]
enum Checksum {
    /// The file matches its checksum, or has no checksum to match.
    MatchOrNone,
    Mismatch,
}

/// Holds an open partial file, with its length and hash so far.
struct PartialFile<'a> {
    file: &'a mut File,
    length: u64,
    /// Hashes the content, but only if there is a checksum to compare the result with.
    hash: Option<Xxh64>,
}

impl PartialFile<'_> {
    fn append(&mut self, piece: &[u8]) -> io::Result<()> {
        self.file.write_all(piece)?;
        if let Some(hash) = &mut self.hash {
            hash.update(piece);
        }
        self.length += piece.len() as u64;
        Ok(())
    }
}

/// Creates the folders between `dir` and `relative_path`. Fails if any of them is a symbolic link.
pub fn create_parent_folders(dir: &Path, relative_path: &str) -> io::Result<()> {
    for folder in path::ancestors(relative_path) {
        create_folder(&dir.join(folder))?;
    }
    Ok(())
}

/// Hashes `file` from its current position to its end.
fn hash_of(file: &mut File) -> io::Result<Xxh64> {
    let mut hash = Xxh64::new(HASH_SEED);
    let mut buffer = vec![0; HASH_BUFFER_BYTES];
    loop {
        let length = file.read(&mut buffer)?;
        if length == 0 {
            return Ok(hash);
        }
        hash.update(&buffer[..length]);
    }
}
