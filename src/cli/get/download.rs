//! Fetching one file into its part, and giving it its name when it is whole.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use http::header::{CONTENT_RANGE, ETAG, RANGE};
use http::{Method, StatusCode};
use indicatif::ProgressBar;
use xxhash_rust::xxh64::Xxh64;

use super::Getter;
use super::origins::{Origin, Origins};
use super::work_folder::{create_folder, open_own};
use crate::cli::client::{ClientError, Retry};
use crate::files::{encode, path};

/// Tools that know no date write 1970 or 1980, so a date before 1981 may be that of many files.
const FIRST_TELLING_DATE: Duration = Duration::from_secs(347_155_200);

pub struct Download<'a> {
    pub package: &'a str,
    pub id: &'a str,
    /// In the package.
    pub path: &'a str,
    pub size: u64,
    /// In whole seconds. It is `None` if MASV gives no real date.
    pub modified: Option<SystemTime>,
    pub xxh64: Option<u64>,
    pub part: PathBuf,
    pub dir: &'a Path,
    /// Relative to `dir`.
    pub name: &'a str,
    pub folder_kind: &'a FolderKind,
}

/// What else the folder that a package is fetched into may hold.
pub enum FolderKind {
    /// The user has named it, so a file in it may have come from anywhere.
    Shared(Origins),
    /// `get --inbox` has made it for this package alone. Its files must be on the disk before it is moved into place.
    Staging,
}

#[derive(Debug, thiserror::Error)]
pub enum DownloadError {
    #[error(transparent)]
    Proxy(#[from] ClientError),
    #[error("It cannot be written: {0}.")]
    Disk(#[from] io::Error),
    #[error(
        "A different file has its name, and is not overwritten. Move that away, or choose another folder."
    )]
    Taken,
    #[error(
        "It does not match checksums.xxh64. Ask the sender to send it again. What arrived is in {0:?}."
    )]
    Mismatch(PathBuf),
}

impl Download<'_> {
    /// Whether an earlier run has fetched it. It is an error if another file has its name.
    pub fn is_there(&self) -> Result<bool, DownloadError> {
        for folder in path::ancestors(self.name).map(|folder| self.dir.join(folder)) {
            match fs::symlink_metadata(&folder) {
                Err(error) if error.kind() == ErrorKind::NotFound => return Ok(false),
                _ => create_folder(&folder)?,
            }
        }
        let place = self.dir.join(self.name);
        let metadata = match fs::symlink_metadata(&place) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(false),
            metadata => metadata?,
        };
        let is_same = metadata.is_file()
            && metadata.len() == self.size
            && match self.xxh64 {
                Some(expected) => hash_of(&mut File::open(&place)?)?.digest() == expected,
                None => self.is_known_by(metadata.modified()?),
            };
        if is_same {
            Ok(true)
        } else {
            Err(DownloadError::Taken)
        }
    }

    /// Whether a file that has this one's name and size, and this date on the disk, is this file.
    fn is_known_by(&self, date: SystemTime) -> bool {
        let FolderKind::Shared(origins) = self.folder_kind else {
            return true;
        };
        match origins.of(self.name) {
            Some(origin) => *origin == self.origin(),
            None => self.modified == Some(date),
        }
    }

    /// Whether the file that has this one's name looks as if a run had fetched it from another package. Such a file has
    /// another recorded origin, or another date in whole seconds.
    pub fn may_be_from_another_package(&self) -> bool {
        let Ok(date) =
            fs::symlink_metadata(self.dir.join(self.name)).and_then(|file| file.modified())
        else {
            return false;
        };
        let has_origin = matches!(self.folder_kind, FolderKind::Shared(origins) if origins.of(self.name).is_some());
        let since_epoch = date
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default();
        !self.is_known_by(date) && (has_origin || since_epoch.subsec_nanos() == 0)
    }

    /// Fetches the file once more, to make sure that the one which has its name is the same.
    pub fn confirm(&self, getter: &Getter) -> Result<(), DownloadError> {
        let mut copy = open_own(&self.part)?;
        self.fill(getter, &mut copy, &ProgressBar::hidden())?;
        copy.rewind()?;
        let mut existing = File::open(self.dir.join(self.name))?;
        if hash_of(&mut copy)?.digest() == hash_of(&mut existing)?.digest() {
            Ok(())
        } else {
            Err(DownloadError::Taken)
        }
    }

    fn origin(&self) -> Origin {
        Origin {
            package_id: self.package.to_owned(),
            file_id: self.id.to_owned(),
        }
    }

    /// Adds the whole part to the record, unless its date will tell the next run which file it is.
    fn record_origin(&self, origins: &Origins) -> io::Result<()> {
        let date = fs::metadata(&self.part)?.modified()?;
        let date_tells =
            self.modified == Some(date) && date >= SystemTime::UNIX_EPOCH + FIRST_TELLING_DATE;
        // A line about an earlier file of this name must not outlive that file.
        if date_tells && origins.of(self.name).is_none() {
            return Ok(());
        }
        origins.add(self.name, self.origin())
    }

    /// The bytes that an earlier run has left in the part.
    pub fn bytes_there(&self) -> u64 {
        fs::metadata(&self.part).map_or(0, |metadata| metadata.len().min(self.size))
    }

    pub fn run(&self, getter: &Getter, progress: &ProgressBar) -> Result<(), DownloadError> {
        let mut file = open_own(&self.part)?;
        // A mismatch is fetched once more and never again, since each byte is billed.
        while !self.fill(getter, &mut file, progress)? {
            if File::create_new(self.part.with_extension("retried")).is_err() {
                return Err(DownloadError::Mismatch(self.part.clone()));
            }
            file.set_len(0)?;
            progress.inc_length(self.size);
        }
        if let Some(date) = self.modified {
            file.set_modified(date)?;
        }
        if let FolderKind::Staging = self.folder_kind {
            file.sync_all()?;
        }
        drop(file);
        create_folders(self.dir, self.name)?;
        let place = self.dir.join(self.name);
        if fs::symlink_metadata(&place).is_ok() {
            return Err(DownloadError::Taken);
        }
        // The record comes first, so that no kill leaves a file that the next run cannot know.
        if let FolderKind::Shared(origins) = self.folder_kind {
            self.record_origin(origins)?;
        }
        Ok(fs::rename(&self.part, place)?)
    }

    /// Continues the part to its end. Returns whether it matches its checksum.
    fn fill(
        &self,
        getter: &Getter,
        file: &mut File,
        progress: &ProgressBar,
    ) -> Result<bool, DownloadError> {
        if file.metadata()?.len() > self.size {
            file.set_len(0)?;
        }
        file.rewind()?;
        let hash = self.xxh64.map(|_| hash_of(file)).transpose()?;
        let mut part = Part {
            length: file.seek(io::SeekFrom::End(0))?,
            file,
            hash,
        };
        let mut retry = Retry::default();
        while part.length < self.size {
            match getter
                .runtime
                .block_on(self.fetch_rest(getter, &mut part, progress))
            {
                Err(DownloadError::Proxy(error)) => {
                    // The proxy has listed the package, so it is worth waiting for.
                    retry.reached(part.length + 1);
                    getter.runtime.block_on(retry.wait(error))?;
                }
                outcome => outcome?,
            }
        }
        Ok(part.hash.map(|hash| hash.digest()) == self.xxh64)
    }

    async fn fetch_rest(
        &self,
        getter: &Getter,
        part: &mut Part<'_>,
        progress: &ProgressBar,
    ) -> Result<(), DownloadError> {
        let names: Vec<_> = self
            .path
            .split('/')
            .map(|name| encode(name).to_string())
            .collect();
        let target = format!(
            "/files/packages/{}/{}",
            encode(self.package),
            names.join("/")
        );
        let request = getter
            .client
            .request(Method::GET, &target)
            .header(RANGE, format!("bytes={}-", part.length));
        let mut reply = getter.client.send(request).await?;
        let range = format!("bytes {}-{}/{}", part.length, self.size - 1, self.size);
        let has = |name, expected: String| {
            reply
                .headers()
                .get(name)
                .is_some_and(|value| *value == expected)
        };
        let is_rest = reply.status() == StatusCode::PARTIAL_CONTENT && has(CONTENT_RANGE, range);
        if !is_rest || !has(ETAG, format!("\"{}\"", encode(self.id))) {
            return Err(ClientError::Fatal(
                "It has changed since the package was listed. Run the command again.".into(),
            )
            .into());
        }
        while let Some(piece) = reply.chunk().await.map_err(ClientError::from)? {
            if piece.len() as u64 > self.size - part.length {
                return Err(ClientError::unexpected().into());
            }
            part.file.write_all(&piece)?;
            part.hash.iter_mut().for_each(|hash| hash.update(&piece));
            part.length += piece.len() as u64;
            progress.inc(piece.len() as u64);
        }
        if part.length < self.size {
            Err(ClientError::Broken("the reply ended early".into()).into())
        } else {
            Ok(())
        }
    }
}

struct Part<'a> {
    file: &'a mut File,
    length: u64,
    /// Only if there is a checksum to compare it with.
    hash: Option<Xxh64>,
}

/// Creates the folders above `name`, and follows no symbolic link on the way.
pub fn create_folders(dir: &Path, name: &str) -> io::Result<()> {
    path::ancestors(name).try_for_each(|folder| create_folder(&dir.join(folder)))
}

fn hash_of(file: &mut File) -> io::Result<Xxh64> {
    let mut hash = Xxh64::new(0);
    let mut buffer = vec![0; 64 << 10];
    while let length @ 1.. = file.read(&mut buffer)? {
        hash.update(&buffer[..length]);
    }
    Ok(hash)
}
