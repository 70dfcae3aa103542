//! Writes to the disks that people receive onto, such as network shares and exFAT drives.
//!
//! Such a disk may report a failed write only when the file is synced or closed. It may also lack
//! syncs, exact dates, or a rename that refuses to overwrite.

use std::fs::{self, File, Metadata};
use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::path::Path;
use std::time::{Duration, SystemTime};

use tempfile::TempPath;
use xxhash_rust::xxh64::Xxh64;

use crate::cli::exit::Exit;
use crate::files::path;
use crate::platform;

/// Starts the name of every file and folder that `get` keeps for itself.
pub const RESERVED_PREFIX: &str = ".masv-proxy-";
/// Starts the name of each file that only tests what a disk can do.
pub const PROBE_PREFIX: &str = "probe-";

/// Holds a date that only a disk with fine times keeps. NTFS and SMB count in steps of 100 ns.
const PROBE_DATE: Duration = Duration::new(1_000_000_001, 123_456_700);
const HASH_BUFFER_BYTES: usize = 64 << 10;
const HASH_SEED: u64 = 0;

/// Waits until the file's contents have reached the disk, as far as the disk can promise that.
pub fn sync(file: &File) -> io::Result<()> {
    match file.sync_all() {
        Err(error) if platform::is_unsupported(&error) => platform::flush_to_disk(file),
        outcome => outcome,
    }
}

/// Creates or replaces a file, and returns once its contents have reached the disk.
pub fn write_file(path: &Path, contents: &[u8]) -> io::Result<()> {
    let mut file = open_plain_file(path)?;
    file.set_len(0)?;
    file.write_all(contents)?;
    sync(&file)?;
    platform::close_file(file)
}

/// Turns the error for a missing file into `None`.
pub fn if_exists<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// Describes what has the name `path`, without following a symbolic link.
pub fn look_at(path: &Path) -> io::Result<Option<Metadata>> {
    if_exists(fs::symlink_metadata(path))
}

/// Renames a file or a folder. Fails with [`ErrorKind::AlreadyExists`] if the new name is taken.
pub fn rename_without_replacing(from: &Path, to: &Path) -> io::Result<()> {
    // `TempPath` offers each system's rename that does not replace, and a hard link in its place.
    let mut source = TempPath::try_from_path(from)?;
    source.disable_cleanup(true);
    if source.persist_noclobber(to).is_ok() {
        return Ok(());
    }
    // Some disks have neither, and say so with all sorts of errors. Any real fault shows again.
    if look_at(to)?.is_some() {
        return Err(ErrorKind::AlreadyExists.into());
    }
    fs::rename(from, to)
}

/// Creates the user's folder and those above it, unless they exist.
pub fn create_user_folder(dir: &Path) -> io::Result<()> {
    match fs::create_dir_all(dir) {
        // That error also stands for a folder that exists and cannot be looked at.
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            require_folder(dir, &fs::metadata(dir)?)
        }
        created => created,
    }
}

/// Creates a folder unless it exists. Fails if `path` is a file or a symbolic link.
pub fn create_folder(path: &Path) -> io::Result<()> {
    match fs::create_dir(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            require_folder(path, &fs::symlink_metadata(path)?)
        }
        created => created,
    }
}

/// Fails unless `found` describes a folder. A symbolic link could lead out of the user's folder.
pub fn require_folder(path: &Path, found: &Metadata) -> io::Result<()> {
    if found.is_dir() {
        return Ok(());
    }
    let message = format!("{path:?} is a link or a file, and not a folder");
    Err(io::Error::other(message))
}

/// Creates the folders between `dir` and `relative_path`. Fails if any of them is a symbolic link.
pub fn create_parent_folders(dir: &Path, relative_path: &str) -> io::Result<()> {
    for folder in path::ancestors(relative_path) {
        create_folder(&dir.join(folder))?;
    }
    Ok(())
}

/// Opens or creates a file for reading and writing. Fails if `path` is a symbolic link, or anything
/// else that is not a regular file.
pub fn open_plain_file(path: &Path) -> io::Result<File> {
    if look_at(path)?.is_some_and(|found| !found.is_file()) {
        return Err(io::Error::other(format!("{path:?} is not a plain file")));
    }
    File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .open(path)
}

/// Holds what a test file has shown of a disk.
#[derive(Clone, Copy, Default)]
pub struct DiskAbilities {
    /// Is false for a disk that rounds dates. FAT and exFAT do, and may also keep local times, so a
    /// date that reads right today may read wrong once the disk is mounted again.
    pub keeps_dates: bool,
}

impl DiskAbilities {
    /// Takes a test file in `folder` through the steps of a download. Fails if the disk takes no
    /// data, which is better known before any byte is billed.
    pub fn probe(folder: &Path) -> io::Result<Self> {
        let path = folder.join(format!("{PROBE_PREFIX}write"));
        let date = SystemTime::UNIX_EPOCH + PROBE_DATE;
        let mut file = open_plain_file(&path)?;
        file.write_all(b"probe")?;
        sync(&file)?;
        // Reading the date back shows whether this has worked.
        let _ = file.set_modified(date);
        platform::close_file(file)?;
        let keeps_dates = fs::metadata(&path)?.modified()? == date;
        Ok(Self { keeps_dates })
    }
}

/// Hashes what `reader` has left, as `xxhsum` does.
pub fn hash_of(reader: impl Read) -> io::Result<Xxh64> {
    let mut hash = Xxh64::new(HASH_SEED);
    let mut reader = BufReader::with_capacity(HASH_BUFFER_BYTES, reader);
    io::copy(&mut reader, &mut hash)?;
    Ok(hash)
}

/// Returns a function for `map_err` that reports an I/O error in the folder `dir`.
pub fn cannot_use(dir: &Path) -> impl FnOnce(io::Error) -> Exit {
    move |error| {
        Exit::failed(format!(
            "Cannot use the folder {dir:?}: {error}. Check that its disk is mounted and has room, \
             and the folder's rights."
        ))
    }
}
