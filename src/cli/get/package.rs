//! Fetches all files of one package, several at a time.
//!
//! A problem with one file is printed at once, and the other files are still fetched. If the
//! package has a manifest (`checksums.xxh64`), each file is verified against it.
//!
//! A download is written to a *partial file* in the hidden [`WorkFolder`], and is moved to its
//! final path when it is complete. A later run continues the partial files.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use bytesize::ByteSize;
use indicatif::ProgressBar;
use serde::{Deserialize, Serialize};

use super::download::{Download, DownloadError, FolderKind, create_parent_folders};
use super::names::{self, NamingRules};
use super::work_folder::WorkFolder;
use super::{Getter, cannot_write, manifest};
use crate::cli::client::ClientError;
use crate::cli::exit::Exit;
use crate::cli::terminal::{Terminal, count, warn};
use crate::files::path::quoted;
use crate::files::{Details, MANIFEST, dates, encode};

/// Sets the size up to which a file counts as small.
const SMALL_FILE_BYTES: u64 = 8 << 20;
/// Limits the parallel downloads of small files, which spend most of their time on round trips.
const SMALL_AT_ONCE: usize = 32;
/// Limits the parallel downloads of large files. A few are enough, because the proxy itself splits
/// each large file into parallel ranges.
const LARGE_AT_ONCE: usize = 2;
/// Limits how many downloads in a row may fail with an error from the proxy before the run stops.
/// That many failures most likely have a common cause, which would fail the remaining files too.
const MAX_FAILURES_IN_A_ROW: usize = 10;

/// Holds the proxy's recursive listing of a package.
#[derive(Deserialize)]
pub struct PackageListing {
    #[serde(rename = "package")]
    details: Details,
    folders: Vec<ListedFolder>,
    files: Vec<ListedFile>,
    /// Lists the paths of the files that the sender never finished uploading.
    #[serde(default)]
    unfinished: Vec<String>,
}

#[derive(Deserialize)]
struct ListedFolder {
    /// Holds the listed path, which ends with a slash. `assign_names` replaces it with the path on
    /// the disk.
    path: String,
}

/// Describes one file. The description is read from the listing, and printed again by `--json`.
#[derive(Deserialize, Serialize)]
struct ListedFile {
    id: String,
    path: String,
    size: u64,
    last_modified: Option<String>,
    #[serde(skip_serializing)]
    virus_detected: bool,
    /// Holds the path on the disk, if that differs from `path`.
    #[serde(skip_deserializing, skip_serializing_if = "Option::is_none")]
    saved_as: Option<String>,
}

/// Describes a package that has been fetched. `--json` prints it.
#[derive(Serialize)]
pub struct FetchedPackage {
    package_id: String,
    pub folder: String,
    /// Is true if the package has a manifest, and every file in the manifest has matched its
    /// checksum.
    verified: bool,
    files: Vec<ListedFile>,
    /// Lists the files that the sender never finished uploading. No later run can fetch them.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    unfinished: Vec<String>,
}

impl FetchedPackage {
    /// Fails if the sender never finished uploading some file of the package.
    pub fn refuse_unfinished_files(&self) -> Result<(), Exit> {
        if self.unfinished.is_empty() {
            return Ok(());
        }
        Err(Exit::failed(format!(
            "The package lacks the {} above, and the rest is in {:?}. Ask the sender to send \
             what is missing.",
            count(self.unfinished.len(), "unfinished file"),
            self.folder
        )))
    }

    /// Returns a summary for the user.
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

/// Lists the package `id`. Fails if its files cannot be downloaded, because the package is still
/// open, has expired or is deleted.
pub fn list(getter: &Getter, id: &str) -> Result<PackageListing, ClientError> {
    let target = format!("/files/packages/{}/?recursive", encode(id));
    let listed: PackageListing = getter.read_json(&target)?;
    match listed.details.obstacle() {
        Some(obstacle) => Err(ClientError::Fatal(format!(
            "The package is {}. {}",
            obstacle.state, obstacle.remedy
        ))),
        None => Ok(listed),
    }
}

impl PackageListing {
    /// Fetches as many files as possible into `dir`, and fails if any problem was reported.
    /// `folder_kind` says whether `dir` may hold other files too.
    ///
    /// A file that the sender never finished uploading does not count as a problem here. Call
    /// [`FetchedPackage::refuse_unfinished_files`] to check for such files.
    pub fn fetch(
        mut self,
        getter: &Getter,
        work_folder: &WorkFolder,
        dir: &Path,
        folder_kind: &FolderKind,
    ) -> Result<FetchedPackage, Exit> {
        // Test files in the work folder show which names this disk allows and tells apart.
        let rules = NamingRules::probe(&work_folder.path).map_err(cannot_write(dir))?;
        self.assign_names(rules, getter.terminal);
        let fetch = PackageFetch {
            getter,
            listing: &self,
            package_id: &self.details.id,
            work_folder,
            dir,
            folder_kind,
            problems: AtomicUsize::new(0),
            failures_in_a_row: AtomicUsize::new(0),
            is_stopped: AtomicBool::new(false),
        };
        fetch.report_unavailable_files();
        let checksums = fetch.fetch_manifest()?;
        let has_manifest = checksums.is_some();
        fetch.fetch_contents(checksums.unwrap_or_default())?;
        fetch.create_listed_folders();
        let problems = fetch.problems.into_inner();
        if problems > 0 {
            let problems = count(problems, "problem");
            return Err(Exit::failed(format!(
                "The package is not whole, because of the {problems} above. The same command \
                 continues it."
            )));
        }
        work_folder.remove_partial_files();
        Ok(FetchedPackage {
            package_id: self.details.id,
            folder: dir.display().to_string(),
            // A checksum that did not match would have counted as a problem above.
            verified: has_manifest,
            files: self.files,
            unfinished: self.unfinished,
        })
    }

    /// Chooses a path on the disk for each file and folder, and tells the user about each path that
    /// had to change.
    fn assign_names(&mut self, rules: NamingRules, terminal: Terminal) {
        let file_paths = self.files.iter().map(|file| file.path.as_str());
        let folder_paths = self.folders.iter().map(|folder| folder.path.as_str());
        let mut assigned_paths = rules.assign(file_paths.chain(folder_paths)).into_iter();
        let report_change = |listed: &str, assigned: &str| {
            terminal.note(&format!(
                "{} cannot have its name here, and is saved as {}.",
                quoted(listed),
                quoted(assigned)
            ));
        };
        for (file, assigned) in self.files.iter_mut().zip(assigned_paths.by_ref()) {
            if assigned != file.path {
                report_change(&file.path, &assigned);
                file.saved_as = Some(assigned);
            }
        }
        for (folder, assigned) in self.folders.iter_mut().zip(assigned_paths) {
            if assigned != folder.path {
                report_change(&folder.path, &assigned);
                folder.path = assigned;
            }
        }
        // The user is also told about paths that differ on this disk, but would name the same file
        // on a Mac.
        for path in names::colliding_on_a_mac(self.files.iter().map(ListedFile::saved_path)) {
            let path = quoted(path);
            terminal.note(&format!(
                "{path} differs from another name only in case or Unicode form. Both are kept."
            ));
        }
    }
}

impl ListedFile {
    /// Returns the file's path on the disk, relative to the folder that the package goes into.
    fn saved_path(&self) -> &str {
        self.saved_as.as_ref().unwrap_or(&self.path)
    }
}

/// Holds what the threads share while they fetch one package.
struct PackageFetch<'a> {
    getter: &'a Getter,
    listing: &'a PackageListing,
    package_id: &'a str,
    work_folder: &'a WorkFolder,
    dir: &'a Path,
    folder_kind: &'a FolderKind,
    /// Counts the problems that have been printed.
    problems: AtomicUsize,
    /// Counts the downloads that have failed with an error from the proxy since the last success.
    failures_in_a_row: AtomicUsize,
    /// Is true once a failure has shown that further downloads would fail too.
    is_stopped: AtomicBool,
}

/// Hands out each of its downloads once, to whichever thread asks first.
#[derive(Default)]
struct DownloadQueue<'a> {
    downloads: Vec<Download<'a>>,
    next_index: AtomicUsize,
}

impl<'a> DownloadQueue<'a> {
    fn take_next(&self) -> Option<&Download<'a>> {
        self.downloads.get(self.next_index.fetch_add(1, Relaxed))
    }
}

impl<'a> PackageFetch<'a> {
    /// Tells the user about the files that cannot be fetched: infected files and unfinished files.
    fn report_unavailable_files(&self) {
        for file in &self.listing.files {
            if file.virus_detected {
                self.report_problem(
                    &file.path,
                    "MASV found a virus in it, so it is not fetched.",
                );
            }
        }
        // An unfinished file is not counted as a problem, because no rerun could fetch it.
        for path in &self.listing.unfinished {
            warn(&format!(
                "{}: The sender never finished uploading it, so it cannot be fetched.",
                quoted(path)
            ));
        }
    }

    /// Fetches the manifest, and returns its checksums by path. Returns `None` if the package has
    /// no manifest, or if a problem with the manifest has been reported.
    ///
    /// The manifest is fetched first, so that each other file can be verified before it is moved to
    /// its final path.
    fn fetch_manifest(&self) -> Result<Option<HashMap<String, u64>>, Exit> {
        let Some(file) = self.listing.files.iter().find(|file| file.path == MANIFEST) else {
            return Ok(None);
        };
        let no_checksum = None;
        let manifest = self.plan_download(file, no_checksum);
        // An error is ignored here, because `fetch_all` makes the same check and reports the error.
        let is_on_disk = || manifest.is_already_fetched().unwrap_or(false);
        let was_already_on_disk = is_on_disk();
        self.fetch_all(&[(file, no_checksum)])?;
        if !is_on_disk() {
            // The reason has already been reported as a problem.
            return Ok(None);
        }
        // A manifest that was already on the disk was recognized only by its size and date. Two
        // packages that were sent together can have manifests that agree in both. The manifest on
        // the disk may thus belong to another package, whose files would then pass as verified. So
        // if the folder seems to hold another package, the manifest is downloaded again and
        // compared.
        if was_already_on_disk
            && self.folder_may_hold_another_package()
            && let Err(error) = manifest.compare_with_new_download(self.getter)
        {
            self.report_problem(&file.path, error);
            return Ok(None);
        }
        match manifest::read(&self.dir.join(file.saved_path())) {
            Ok(checksums) => Ok(Some(checksums)),
            Err(error) => {
                let sentence = format!("It cannot be read: {error}. No file is checked.");
                self.report_problem(&file.path, sentence);
                Ok(None)
            }
        }
    }

    /// Returns whether the path of any listed file seems to be taken by a file of another package.
    fn folder_may_hold_another_package(&self) -> bool {
        let mut files = self.listing.files.iter();
        let no_checksum = None;
        files.any(|file| {
            self.plan_download(file, no_checksum)
                .may_be_from_another_package()
        })
    }

    /// Fetches every file but the manifest, and verifies each file that has an entry in
    /// `checksums`.
    fn fetch_contents(&self, mut checksums: HashMap<String, u64>) -> Result<(), Exit> {
        let mut files = Vec::new();
        for file in &self.listing.files {
            if file.path != MANIFEST {
                files.push((file, checksums.remove(&file.path)));
            }
        }
        // A checksum that is left over means that the package lacks a file. Two kinds of path are
        // exempt: the manifest was skipped above, and unfinished files are reported already.
        for path in checksums.keys() {
            if path != MANIFEST && !self.listing.unfinished.contains(path) {
                self.report_problem(
                    path,
                    "checksums.xxh64 lists it, and the package does not have it.",
                );
            }
        }
        self.fetch_all(&files)
    }

    /// Creates the listed folders, so that empty folders arrive too.
    fn create_listed_folders(&self) {
        for folder in &self.listing.folders {
            // A folder's path ends with a slash, so the folder itself counts as a parent.
            if let Err(error) = create_parent_folders(self.dir, &folder.path) {
                self.report_problem(&folder.path, DownloadError::Disk(error));
            }
        }
    }

    /// Downloads, in parallel, each of `files` that is not on the disk yet. Each file is paired
    /// with its checksum from the manifest, or with `None`.
    ///
    /// Fails only if the disk is too small. Any other failure is reported as a problem.
    fn fetch_all(&self, files: &[(&'a ListedFile, Option<u64>)]) -> Result<(), Exit> {
        let mut small = DownloadQueue::default();
        let mut large = DownloadQueue::default();
        for &(file, checksum) in files {
            // `report_unavailable_files` has reported the infected files.
            if file.virus_detected {
                continue;
            }
            let download = self.plan_download(file, checksum);
            match download.is_already_fetched() {
                Ok(true) => {}
                Ok(false) if download.size <= SMALL_FILE_BYTES => small.downloads.push(download),
                Ok(false) => large.downloads.push(download),
                Err(error) => self.report_problem(download.listed_path, error),
            }
        }
        let mut missing_bytes: u64 = 0;
        for download in small.downloads.iter().chain(&large.downloads) {
            missing_bytes = missing_bytes.saturating_add(download.size - download.partial_bytes());
        }
        self.check_space(missing_bytes)?;

        let progress = self.getter.terminal.progress(missing_bytes);
        std::thread::scope(|scope| {
            for (queue, max_threads) in [(&small, SMALL_AT_ONCE), (&large, LARGE_AT_ONCE)] {
                for _ in 0..max_threads.min(queue.downloads.len()) {
                    scope.spawn(|| self.work_through(queue, &progress));
                }
            }
        });
        Ok(())
    }

    /// Takes downloads from `queue` and runs them, until the queue is empty or the run is stopped.
    fn work_through(&self, queue: &DownloadQueue, progress: &ProgressBar) {
        while let Some(download) = queue.take_next()
            && !self.is_stopped.load(Relaxed)
        {
            self.fetch_one(download, progress);
        }
    }

    /// Runs one download and reports its failure. Stops the whole run if further downloads would
    /// fail in the same way.
    fn fetch_one(&self, download: &Download, progress: &ProgressBar) {
        let Err(error) = download.run(self.getter, progress) else {
            self.failures_in_a_row.store(0, Relaxed);
            return;
        };
        let stops_all = match &error {
            // The download has used up its retries, and the proxy still cannot be reached.
            DownloadError::Proxy(ClientError::Unreachable(_)) => true,
            DownloadError::Proxy(_) => {
                let failures = self.failures_in_a_row.fetch_add(1, Relaxed) + 1;
                failures >= MAX_FAILURES_IN_A_ROW
            }
            DownloadError::Disk(error) => matches!(
                error.kind(),
                ErrorKind::StorageFull | ErrorKind::QuotaExceeded
            ),
            // These errors concern only this file.
            DownloadError::NameTaken | DownloadError::Mismatch(_) => false,
        };
        // An empty partial file is removed, because it would keep the work folder from being
        // removed later. The error is ignored, because the file may not exist.
        if download.partial_bytes() == 0 {
            let _ = std::fs::remove_file(&download.partial_path);
        }
        // Failures after the stop are not printed, since they most likely have the same cause.
        let was_already_stopped = self.is_stopped.fetch_or(stops_all, Relaxed);
        if !was_already_stopped {
            progress.suspend(|| self.report_problem(download.listed_path, error));
        }
    }

    /// Fails if the disk is known to have fewer than `needed` bytes free.
    fn check_space(&self, needed: u64) -> Result<(), Exit> {
        let Ok(space) = fs4::statvfs(&self.work_folder.path) else {
            return Ok(());
        };
        let free = space.available_space();
        // Some network drives report a total size of 0, and then their free space is unknown.
        if space.total_space() == 0 || free >= needed {
            return Ok(());
        }
        Err(Exit::failed(format!(
            "The files need {}, and the disk has {} free. Free some space, or choose another \
             folder.",
            ByteSize(needed),
            ByteSize(free)
        )))
    }

    /// Describes the download of `file`, without starting it.
    fn plan_download(&self, file: &'a ListedFile, checksum: Option<u64>) -> Download<'a> {
        Download {
            package_id: self.package_id,
            file_id: &file.id,
            listed_path: &file.path,
            size: file.size,
            modified: file.last_modified.as_deref().and_then(dates::parse),
            xxh64: checksum,
            partial_path: self.work_folder.partial_path(&file.id, file.size),
            dir: self.dir,
            saved_path: file.saved_path(),
            folder_kind: self.folder_kind,
        }
    }

    /// Prints a problem with the file at `path`, and counts it so that the run fails at the end.
    fn report_problem(&self, path: &str, sentence: impl std::fmt::Display) {
        self.problems.fetch_add(1, Relaxed);
        warn(&format!("{}: {sentence}", quoted(path)));
    }
}
