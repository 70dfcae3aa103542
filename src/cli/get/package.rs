//! Fetches the files of one package, several at a time.
//!
//! A problem with one file is printed at once, and the other files are still fetched. If the
//! package has a *manifest* (`checksums.xxh64`), each file is verified against it.
//!
//! A download is written to a partial file in the hidden [`WorkFolder`]. The file gets its name
//! only when it is whole, safely on the disk, and matches its checksum.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use indicatif::ProgressBar;

use super::cost;
use super::destination::{Destination, Difference, Found};
use super::disk::{DiskAbilities, cannot_use, create_parent_folders, hash_of};
use super::getter::Getter;
use super::listing::{ChosenFiles, ListedFile, PackageReceipt};
use super::manifest::{self, Checksums};
use super::partial::{Hashing, PartialFiles};
use super::problems::Problems;
use super::remote::{RemoteFile, TransferError};
use super::work_folder::WorkFolder;
use crate::cli::exit::Exit;
use crate::cli::terminal::warn;
use crate::files::path::{self, quoted};
use crate::platform;

/// Sets the size up to which a file counts as small.
const SMALL_FILE_BYTES: u64 = 8 << 20;
/// Limits the parallel downloads of small files, which spend most of their time on round trips.
const SMALL_AT_ONCE: usize = 32;
/// Limits the parallel downloads of large files. A few are enough, because the proxy itself splits
/// each large file into parallel ranges.
const LARGE_AT_ONCE: usize = 2;
/// Limits how many downloads in a row may fail at the proxy or the disk before the run stops. That
/// many failures most likely have a common cause, which would fail the remaining files too.
const MAX_FAILURES_IN_A_ROW: usize = 10;

/// Says why a file was not fetched. The message is printed after the file's path.
#[derive(Debug, thiserror::Error)]
enum FileError {
    #[error(transparent)]
    Transfer(#[from] TransferError),
    #[error("It cannot be compared with what is on the disk: {0}.")]
    Unreadable(io::Error),
    #[error(
        "A different file has its name ({0}), and is not overwritten. Move that away, or choose \
         another folder."
    )]
    NameTaken(Difference),
    #[error(
        "Another file has taken its name during the download, and is not overwritten. Move that \
         away, or choose another folder."
    )]
    NameJustTaken,
    #[error(
        "It does not match checksums.xxh64. Ask the sender to send it again. What arrived is in \
         {0:?}."
    )]
    Mismatch(PathBuf),
}

impl From<io::Error> for FileError {
    fn from(error: io::Error) -> Self {
        Self::Transfer(error.into())
    }
}

/// Fetches as many of the chosen files as possible, and fails if any problem was reported.
///
/// A file that the sender never finished uploading does not count as a problem here. Call
/// [`PackageReceipt::refuse_unfinished_files`] to check for such files.
pub fn fetch(
    getter: &Getter,
    chosen: ChosenFiles,
    work_folder: &WorkFolder,
    destination: &Destination,
) -> Result<PackageReceipt, Exit> {
    let dir = &destination.dir;
    chosen.report_changed_names(getter.terminal);
    let partials = PartialFiles::open(work_folder).map_err(cannot_use(dir))?;
    let billed = cost::billed_files(&chosen, destination, &partials);
    cost::check_room(getter, dir, cost::total_bytes(&billed))?;
    // A run that has nothing to write must succeed even if the disk is full.
    let disk = if billed.is_empty() {
        DiskAbilities::default()
    } else {
        DiskAbilities::probe(&work_folder.path).map_err(cannot_use(dir))?
    };

    let problems = Problems::default();
    PackageFetch {
        getter,
        chosen: &chosen,
        destination,
        partials: &partials,
        disk,
        problems: &problems,
        failures_in_a_row: AtomicUsize::new(0),
        is_stopped: AtomicBool::new(false),
    }
    .run();

    if let Some(problems) = problems.in_words() {
        partials.keep_only(chosen.files.iter().chain(&chosen.left_out));
        return Err(Exit::failed(format!(
            "The package is not whole, because of the {problems} above. The same command \
             continues it."
        )));
    }
    partials.keep_only(chosen.left_out.iter());
    Ok(chosen.into_receipt(dir))
}

/// Holds what the threads share while they fetch one package.
struct PackageFetch<'a> {
    getter: &'a Getter,
    chosen: &'a ChosenFiles,
    destination: &'a Destination,
    partials: &'a PartialFiles,
    disk: DiskAbilities,
    problems: &'a Problems,
    /// Counts the downloads that have failed at the proxy or the disk since the last success.
    failures_in_a_row: AtomicUsize,
    /// Is true once a failure has shown that further downloads would fail too.
    is_stopped: AtomicBool,
}

/// Hands out each of its files once, to whichever thread asks first.
#[derive(Default)]
struct DownloadQueue<'a> {
    files: Vec<&'a ListedFile>,
    next_index: AtomicUsize,
}

impl DownloadQueue<'_> {
    fn take_next(&self) -> Option<&ListedFile> {
        let index = self.next_index.fetch_add(1, Relaxed);
        self.files.get(index).copied()
    }
}

impl PackageFetch<'_> {
    fn run(&self) {
        self.report_unavailable_files();
        // The manifest comes first, so that each other file is verified before it gets its name.
        let Some(checksums) = self.fetch_checksums() else {
            return;
        };
        self.fetch_contents(&checksums);
        self.create_listed_folders();
        self.sync_folders();
    }

    /// Tells the user about the files that cannot be fetched: infected files and unfinished files.
    fn report_unavailable_files(&self) {
        for file in &self.chosen.files {
            if file.virus_detected {
                let sentence = "MASV found a virus in it, so it is not fetched.";
                self.problems.report(&file.path, sentence);
            }
        }
        // An unfinished file is not counted as a problem, because no rerun could fetch it.
        for path in &self.chosen.unfinished {
            warn(&format!(
                "{}: The sender never finished uploading it, so it cannot be fetched.",
                quoted(path)
            ));
        }
    }

    /// Fetches and reads the manifest, if there is one. Returns `None` if the other files must wait
    /// for a run that has the checksums.
    fn fetch_checksums(&self) -> Option<Checksums> {
        let Some(file) = &self.chosen.manifest else {
            return Some(Checksums::default());
        };
        if let Err(sentence) = manifest::check_size(file) {
            self.problems.report(&file.path, sentence);
            return None;
        }
        match self.fetch_manifest(file) {
            Ok(bytes) => {
                let checksums = Checksums::read(&bytes, self.getter, self.chosen, self.problems);
                Some(checksums)
            }
            // No rerun would mend this, so the other files are fetched without their checksums.
            Err(error @ FileError::NameTaken(_)) => {
                self.problems.report(&file.path, error);
                Some(Checksums::default())
            }
            Err(error) => {
                self.problems.report(&file.path, error);
                None
            }
        }
    }

    /// Returns the manifest's contents, and saves it unless `--include` leaves it out.
    fn fetch_manifest(&self, file: &ListedFile) -> Result<Vec<u8>, FileError> {
        if self.chosen.unsaved_manifest().is_some() {
            return Ok(self.remote(file).read()?);
        }
        let no_checksum = None;
        let is_in_doubt = match self.is_already_fetched(file, no_checksum) {
            Ok(false) => {
                self.download(file, no_checksum, &ProgressBar::hidden())?;
                false
            }
            // It was recognized only by its size and date. Two packages that were sent together can
            // have manifests that agree in both, and the other package's files would then pass as
            // verified.
            Ok(true) => self.may_hold_another_package(),
            // A folder that has lost its dates can still be recognized by its checksums.
            Err(FileError::NameTaken(Difference::Date)) => true,
            Err(error) => return Err(error),
        };
        let bytes = fs::read(self.destination.path_for(file)).map_err(FileError::Unreadable)?;
        if is_in_doubt && self.remote(file).read()? != bytes {
            return Err(FileError::NameTaken(Difference::Checksum));
        }
        Ok(bytes)
    }

    /// Returns whether the path of any file seems to be taken by a file of another package. A file
    /// that cannot be looked at counts as such.
    fn may_hold_another_package(&self) -> bool {
        let is_suspect = |file| {
            let outcome = self.destination.may_be_from_another_package(file);
            outcome.unwrap_or(true)
        };
        self.chosen.files.iter().any(is_suspect)
    }

    /// Downloads, in parallel, each file that is not on the disk yet.
    fn fetch_contents(&self, checksums: &Checksums) {
        let mut small = DownloadQueue::default();
        let mut large = DownloadQueue::default();
        for file in &self.chosen.files {
            if file.virus_detected || file.is_manifest() {
                continue;
            }
            match self.is_already_fetched(file, checksums.of(file)) {
                Ok(true) => {}
                Ok(false) if file.size <= SMALL_FILE_BYTES => small.files.push(file),
                Ok(false) => large.files.push(file),
                Err(error) => self.problems.report(&file.path, error),
            }
        }
        let files = small.files.iter().chain(&large.files);
        let missing = files.map(|file| file.size - self.partials.kept_bytes(file));
        let missing_bytes = missing.fold(0, u64::saturating_add);
        let progress = self.getter.terminal.progress(missing_bytes);
        std::thread::scope(|scope| {
            for (queue, max_threads) in [(&small, SMALL_AT_ONCE), (&large, LARGE_AT_ONCE)] {
                for _ in 0..max_threads.min(queue.files.len()) {
                    scope.spawn(|| self.work_through(queue, checksums, &progress));
                }
            }
        });
    }

    /// Returns whether an earlier run has fetched the file. Fails if a different file has its name.
    fn is_already_fetched(
        &self,
        file: &ListedFile,
        checksum: Option<u64>,
    ) -> Result<bool, FileError> {
        let compare = || {
            let checksum = match checksum {
                Some(checksum) => Some(checksum),
                None => self.hash_of_unplaced_copy(file)?,
            };
            self.destination.compare(file, checksum)
        };
        match compare().map_err(FileError::Unreadable)? {
            Found::Nothing => Ok(false),
            Found::Same => Ok(true),
            Found::Different(difference) => Err(FileError::NameTaken(difference)),
        }
    }

    /// Returns the hash of the partial file if it is whole, and something else has the file's name.
    ///
    /// An earlier run may have recorded the file's origin and then lost a race for the name. That
    /// origin must not vouch for the winner.
    fn hash_of_unplaced_copy(&self, file: &ListedFile) -> io::Result<Option<u64>> {
        let is_whole = file.size > 0 && self.partials.kept_bytes(file) == file.size;
        if !is_whole || self.destination.look_for(file)?.is_none() {
            return Ok(None);
        }
        let copy = File::open(self.partials.path_for(file))?;
        Ok(Some(hash_of(copy)?.digest()))
    }

    /// Downloads files from `queue`, until the queue is empty or the run is stopped.
    fn work_through(&self, queue: &DownloadQueue, checksums: &Checksums, progress: &ProgressBar) {
        while let Some(file) = queue.take_next()
            && !self.is_stopped.load(Relaxed)
        {
            let Err(error) = self.download(file, checksums.of(file), progress) else {
                self.failures_in_a_row.store(0, Relaxed);
                continue;
            };
            // Failures after the stop are not printed, since they most likely have the same cause.
            let was_stopped = self.is_stopped.fetch_or(self.stops_all(&error), Relaxed);
            if !was_stopped {
                progress.suspend(|| self.problems.report(&file.path, error));
            }
        }
    }

    /// Counts a failure, and returns whether further downloads would fail in the same way.
    fn stops_all(&self, error: &FileError) -> bool {
        // The other errors concern only one file.
        let FileError::Transfer(error) = error else {
            return false;
        };
        let is_disk_full = matches!(error, TransferError::Disk(error)
            if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded));
        let failures = self.failures_in_a_row.fetch_add(1, Relaxed) + 1;
        is_disk_full || self.getter.has_lost_proxy() || failures >= MAX_FAILURES_IN_A_ROW
    }

    /// Downloads what is missing of a file, verifies the whole file, and gives it its name.
    fn download(
        &self,
        file: &ListedFile,
        checksum: Option<u64>,
        progress: &ProgressBar,
    ) -> Result<(), FileError> {
        let partial_path = self.partials.path_for(file);
        let hashing = match checksum {
            Some(_) => Hashing::On,
            None => Hashing::Off,
        };
        loop {
            let hash = self
                .partials
                .complete(self.remote(file), hashing, progress)?;
            if checksum.is_none() || hash == checksum {
                break;
            }
            if !self.partials.start_second_try(file)? {
                return Err(FileError::Mismatch(partial_path));
            }
            progress.inc_length(file.size);
        }
        if self.destination.place(file, &partial_path, self.disk)? {
            Ok(())
        } else {
            Err(FileError::NameJustTaken)
        }
    }

    fn remote<'a>(&'a self, file: &'a ListedFile) -> RemoteFile<'a> {
        RemoteFile {
            getter: self.getter,
            package_id: &self.chosen.package_id,
            file,
        }
    }

    /// Creates the listed folders, so that empty folders arrive too.
    fn create_listed_folders(&self) {
        for folder in &self.chosen.folders {
            // A folder's path ends with a slash, so the folder itself counts as a parent.
            if let Err(error) = create_parent_folders(&self.destination.dir, &folder.saved_path) {
                self.problems.report(&folder.path, FileError::from(error));
            }
        }
    }

    /// Makes the names of the files survive a power cut.
    fn sync_folders(&self) {
        let paths = self.chosen.files.iter().map(ListedFile::saved_path);
        let folders: BTreeSet<_> = paths.flat_map(path::ancestors).collect();
        for folder in folders {
            platform::sync_folder(&self.destination.dir.join(folder));
        }
        platform::sync_folder(&self.destination.dir);
    }
}
