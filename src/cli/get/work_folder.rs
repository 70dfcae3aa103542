//! A hidden folder for one package's unfinished files. One run at a time holds it.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use same_file::Handle;
use xxhash_rust::xxh64::xxh64;

/// How the names start that `get` keeps for itself.
pub const RESERVED: &str = ".masv-proxy-";
const LOCK: &str = "lock";

pub struct WorkFolder {
    pub path: PathBuf,
    _lock: Handle,
}

impl WorkFolder {
    pub fn path_for(dir: &Path, package: &str) -> PathBuf {
        dir.join(format!("{RESERVED}{:016x}", xxh64(package.as_bytes(), 0)))
    }

    /// Calls `waiting` if it has to wait for another run.
    pub fn lock(dir: &Path, package: &str, waiting: impl FnOnce()) -> io::Result<Self> {
        if let Some(folder) = Self::try_lock(dir, package)? {
            return Ok(folder);
        }
        waiting();
        Self::take(dir, package, |file| file.lock().map(|()| true))?
            .ok_or_else(|| ErrorKind::WouldBlock.into())
    }

    /// Returns `None` if another run holds it.
    pub fn try_lock(dir: &Path, package: &str) -> io::Result<Option<Self>> {
        Self::take(dir, package, |file| match file.try_lock() {
            Ok(()) => Ok(true),
            Err(TryLockError::WouldBlock) => Ok(false),
            Err(TryLockError::Error(error)) => Err(error),
        })
    }

    /// Starts again whenever the run before it has just removed the folder.
    fn take(
        dir: &Path,
        package: &str,
        lock: impl Fn(&File) -> io::Result<bool>,
    ) -> io::Result<Option<Self>> {
        let path = Self::path_for(dir, package);
        loop {
            fs::create_dir_all(dir)?;
            let file = match create_folder(&path).and_then(|()| open_own(&path.join(LOCK))) {
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                file => file?,
            };
            if !lock(&file)? {
                return Ok(None);
            }
            let held = Handle::from_file(file)?;
            if Handle::from_path(path.join(LOCK)).is_ok_and(|current| current == held) {
                return Ok(Some(Self { path, _lock: held }));
            }
        }
    }

    /// Where a file lies until it is whole. A file with another id or size never continues it.
    pub fn part(&self, id: &str, size: u64) -> PathBuf {
        self.path
            .join(format!("{:016x}.part", xxh64(id.as_bytes(), size)))
    }

    /// Removes the parts that no file of the package needs any more.
    pub fn clear_parts(&self) {
        let entries = fs::read_dir(&self.path).into_iter().flatten().flatten();
        entries
            .filter(|entry| entry.file_name() != LOCK)
            .for_each(|entry| _ = fs::remove_file(entry.path()));
    }

    pub fn remove_if_empty(self) {
        if fs::read_dir(&self.path).is_ok_and(|entries| entries.count() == 1) {
            let _ = fs::remove_file(self.path.join(LOCK));
            drop(self._lock);
            let _ = fs::remove_dir(&self.path);
        }
    }
}

/// Fails if `path` is a file or a symbolic link.
pub fn create_folder(path: &Path) -> io::Result<()> {
    match fs::create_dir(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            match fs::symlink_metadata(path)?.is_dir() {
                true => Ok(()),
                false => Err(io::Error::other(format!(
                    "{path:?} is a link or a file, and not a folder"
                ))),
            }
        }
        created => created,
    }
}

/// Opens or creates one of the command's own files, and fails if it is a symbolic link.
pub fn open_own(path: &Path) -> io::Result<File> {
    if fs::symlink_metadata(path).is_ok_and(|metadata| !metadata.is_file()) {
        return Err(io::Error::other(format!("{path:?} is not a plain file")));
    }
    File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .open(path)
}
