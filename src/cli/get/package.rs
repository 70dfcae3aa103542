//! Fetching all files of one package.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use bytesize::ByteSize;
use indicatif::ProgressBar;
use serde::{Deserialize, Serialize};

use super::download::{Download, DownloadError, FolderKind, create_folders};
use super::names::{self, Disk};
use super::work_folder::WorkFolder;
use super::{Getter, cannot_write, manifest};
use crate::cli::client::ClientError;
use crate::cli::exit::Exit;
use crate::cli::terminal::{count, warn};
use crate::files::path::quoted;
use crate::files::{Details, MANIFEST, dates, encode};

/// Small files wait on round trips, so many go at once. The proxy itself splits a large one.
const SMALL_FILE_BYTES: u64 = 8 << 20;
const SMALL_AT_ONCE: usize = 32;
const LARGE_AT_ONCE: usize = 2;
/// After this many in a row, the fault is not that of one file.
const MAX_FAILURES_IN_A_ROW: usize = 10;

#[derive(Deserialize)]
pub struct Package {
    package: Details,
    folders: Vec<ListedFolder>,
    files: Vec<ListedFile>,
    #[serde(default)]
    unfinished: Vec<String>,
}

#[derive(Deserialize)]
struct ListedFolder {
    path: String,
}

#[derive(Deserialize, Serialize)]
struct ListedFile {
    id: String,
    path: String,
    size: u64,
    last_modified: Option<String>,
    #[serde(skip_serializing)]
    virus_detected: bool,
    /// Where it differs from `path`.
    #[serde(skip_deserializing, skip_serializing_if = "Option::is_none")]
    saved_as: Option<String>,
}

#[derive(Serialize)]
pub struct Receipt {
    package_id: String,
    pub folder: String,
    /// Whether the package has checksums, which every file in them has matched.
    verified: bool,
    files: Vec<ListedFile>,
    /// The paths of the files that the sender never finished uploading. No later run can fetch them.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    unfinished: Vec<String>,
}

impl Receipt {
    /// Fails if the package itself lacks a file.
    pub fn check_complete(&self) -> Result<(), Exit> {
        if self.unfinished.is_empty() {
            return Ok(());
        }
        Err(Exit::failed(format!(
            "The package lacks the {} above, and the rest is in {:?}. Ask the sender to send what is missing.",
            count(self.unfinished.len(), "unfinished file"),
            self.folder
        )))
    }

    pub fn describe(&self) -> String {
        let files = count(self.files.len(), "file");
        let bytes = self.files.iter().map(|file| file.size).sum();
        let verified = if self.verified {
            " The checksums match."
        } else {
            ""
        };
        format!(
            "{} has the package's {files} of {}.{verified}",
            self.folder,
            ByteSize(bytes)
        )
    }
}

pub fn list(getter: &Getter, id: &str) -> Result<Package, ClientError> {
    let target = format!("/files/packages/{}/?recursive", encode(id));
    let listed: Package = getter.runtime.block_on(getter.client.fetch(&target))?;
    match listed.package.obstacle() {
        Some((state, remedy)) => Err(ClientError::Fatal(format!(
            "The package is {state}. {remedy}"
        ))),
        None => Ok(listed),
    }
}

impl Package {
    /// Fetches all that it can, and fails unless every finished file is then in `dir`.
    pub fn fetch(
        mut self,
        getter: &Getter,
        work: &WorkFolder,
        dir: &Path,
        folder_kind: &FolderKind,
    ) -> Result<Receipt, Exit> {
        self.assign_names(getter, Disk::probe(&work.path).map_err(cannot_write(dir))?);
        let run = Run {
            getter,
            package: &self,
            work,
            dir,
            folder_kind,
            problems: 0.into(),
            in_a_row: 0.into(),
            is_stopped: false.into(),
        };
        for file in self.files.iter().filter(|file| file.virus_detected) {
            run.problem(
                &file.path,
                "MASV found a virus in it, so it is not fetched.",
            );
        }
        for path in &self.unfinished {
            warn(&format!(
                "{}: The sender never finished uploading it, so it cannot be fetched.",
                quoted(path)
            ));
        }
        let mut hashes = run.fetch_manifest()?;
        let verified = hashes.is_some();
        let wanted = self.files.iter().filter(|file| file.path != MANIFEST);
        let downloads: Vec<_> = wanted
            .map(|file| {
                (
                    file,
                    hashes.as_mut().and_then(|hashes| hashes.remove(&file.path)),
                )
            })
            .collect();
        for missing in hashes
            .iter()
            .flat_map(HashMap::keys)
            .filter(|path| *path != MANIFEST && !self.unfinished.contains(path))
        {
            run.problem(
                missing,
                "checksums.xxh64 lists it, and the package does not have it.",
            );
        }
        run.fetch_all(downloads.into_iter())?;
        for ListedFolder { path } in &self.folders {
            create_folders(dir, path)
                .unwrap_or_else(|error| run.problem(path, DownloadError::Disk(error)));
        }
        if let problems @ 1.. = run.problems.into_inner() {
            let problems = count(problems, "problem");
            return Err(Exit::failed(format!(
                "The package is not whole, because of the {problems} above. The same command continues it."
            )));
        }
        work.clear_parts();
        Ok(Receipt {
            package_id: self.package.id,
            folder: dir.display().to_string(),
            verified,
            files: self.files,
            unfinished: self.unfinished,
        })
    }

    fn assign_names(&mut self, getter: &Getter, disk: Disk) {
        let listed = self
            .files
            .iter()
            .map(|file| &*file.path)
            .chain(self.folders.iter().map(|folder| &*folder.path));
        let mut names = disk.assign(listed).into_iter();
        let report = |listed: &str, own: &str| {
            getter.terminal.note(&format!(
                "{} cannot have its name here, and is saved as {}.",
                quoted(listed),
                quoted(own)
            ));
        };
        for (file, own) in self.files.iter_mut().zip(names.by_ref()) {
            file.saved_as = Some(own)
                .filter(|own| *own != file.path)
                .inspect(|own| report(&file.path, own));
        }
        for (folder, own) in self
            .folders
            .iter_mut()
            .zip(names)
            .filter(|(folder, own)| folder.path != *own)
        {
            report(&folder.path, &own);
            folder.path = own;
        }
        for path in names::alike(self.files.iter().map(ListedFile::name)) {
            let path = quoted(path);
            getter.terminal.note(&format!(
                "{path} differs from another name only in case or Unicode form. Both are kept."
            ));
        }
    }
}

impl ListedFile {
    fn name(&self) -> &str {
        self.saved_as.as_ref().unwrap_or(&self.path)
    }
}

struct Run<'a> {
    getter: &'a Getter,
    package: &'a Package,
    work: &'a WorkFolder,
    dir: &'a Path,
    folder_kind: &'a FolderKind,
    problems: AtomicUsize,
    in_a_row: AtomicUsize,
    is_stopped: AtomicBool,
}

impl<'a> Run<'a> {
    /// It comes first, so that each file is checked before it gets its name.
    fn fetch_manifest(&self) -> Result<Option<HashMap<String, u64>>, Exit> {
        let Some(file) = self.package.files.iter().find(|file| file.path == MANIFEST) else {
            return Ok(None);
        };
        let manifest = self.download(file, None);
        let was_there = manifest.is_there().unwrap_or(false);
        self.fetch_all([(file, None)].into_iter())?;
        if !manifest.is_there().unwrap_or(false) {
            return Ok(None);
        }
        // Two packages that were sent together can have manifests of one size and date. The other package's manifest
        // would then vouch for the other package's files.
        let mut downloads = self
            .package
            .files
            .iter()
            .map(|file| self.download(file, None));
        if was_there
            && downloads.any(|download| download.may_be_from_another_package())
            && let Err(error) = manifest.confirm(self.getter)
        {
            self.problem(&file.path, error);
            return Ok(None);
        }
        let unreadable = |error| {
            self.problem(
                &file.path,
                format!("It cannot be read: {error}. No file is checked."),
            )
        };
        Ok(manifest::read(&self.dir.join(file.name()))
            .map_err(unreadable)
            .ok())
    }

    /// Each file comes with its checksum.
    fn fetch_all(
        &self,
        files: impl Iterator<Item = (&'a ListedFile, Option<u64>)>,
    ) -> Result<(), Exit> {
        let is_missing = |download: &Download| {
            !download
                .is_there()
                .inspect_err(|error| self.problem(download.path, error))
                .unwrap_or(true)
        };
        let downloads = files
            .filter(|(file, _)| !file.virus_detected)
            .map(|(file, hash)| self.download(file, hash));
        let (small, large): (Vec<_>, Vec<_>) = downloads
            .filter(is_missing)
            .partition(|download| download.size <= SMALL_FILE_BYTES);
        let missing = small
            .iter()
            .chain(&large)
            .map(|download| download.size - download.bytes_there());
        let missing = missing.fold(0, u64::saturating_add);
        self.check_space(missing)?;
        let progress = self.getter.terminal.progress(missing);
        let next = [AtomicUsize::new(0), AtomicUsize::new(0)];
        std::thread::scope(|scope| {
            for (downloads, at_once, next) in [
                (&small, SMALL_AT_ONCE, &next[0]),
                (&large, LARGE_AT_ONCE, &next[1]),
            ] {
                for _ in 0..at_once.min(downloads.len()) {
                    scope.spawn(|| {
                        let queue =
                            std::iter::from_fn(|| downloads.get(next.fetch_add(1, Relaxed)));
                        queue
                            .take_while(|_| !self.is_stopped.load(Relaxed))
                            .for_each(|download| self.fetch_one(download, &progress));
                    });
                }
            }
        });
        Ok(())
    }

    fn fetch_one(&self, download: &Download, progress: &ProgressBar) {
        let Err(error) = download.run(self.getter, progress) else {
            return self.in_a_row.store(0, Relaxed);
        };
        let stops_all = match &error {
            DownloadError::Proxy(ClientError::Unreachable(_)) => true,
            DownloadError::Proxy(_) => {
                self.in_a_row.fetch_add(1, Relaxed) + 1 >= MAX_FAILURES_IN_A_ROW
            }
            DownloadError::Disk(error) => matches!(
                error.kind(),
                ErrorKind::StorageFull | ErrorKind::QuotaExceeded
            ),
            DownloadError::Taken | DownloadError::Mismatch(_) => false,
        };
        if download.bytes_there() == 0 {
            let _ = std::fs::remove_file(&download.part);
        }
        if !self.is_stopped.fetch_or(stops_all, Relaxed) {
            progress.suspend(|| self.problem(download.path, error));
        }
    }

    fn check_space(&self, needed: u64) -> Result<(), Exit> {
        // Some network drives report no size at all.
        let space = fs4::statvfs(&self.work.path)
            .ok()
            .filter(|space| space.total_space() > 0);
        match space
            .map(|space| space.available_space())
            .filter(|free| *free < needed)
        {
            None => Ok(()),
            Some(free) => Err(Exit::failed(format!(
                "The files need {}, and the disk has {} free. Free some space, or choose another folder.",
                ByteSize(needed),
                ByteSize(free)
            ))),
        }
    }

    fn download(&self, file: &'a ListedFile, xxh64: Option<u64>) -> Download<'a> {
        Download {
            package: &self.package.package.id,
            id: &file.id,
            path: &file.path,
            size: file.size,
            modified: file.last_modified.as_deref().and_then(dates::parse),
            xxh64,
            part: self.work.part(&file.id, file.size),
            dir: self.dir,
            name: file.name(),
            folder_kind: self.folder_kind,
        }
    }

    fn problem(&self, path: &str, sentence: impl std::fmt::Display) {
        self.problems.fetch_add(1, Relaxed);
        warn(&format!("{}: {sentence}", quoted(path)));
    }
}
