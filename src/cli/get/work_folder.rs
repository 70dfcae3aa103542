//! Manages the hidden folder that holds one package's unfinished files. Only one run at a time can
//! hold the lock on such a folder.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use same_file::Handle;
use xxhash_rust::xxh64::xxh64;

/// Starts the name of every file and folder that `get` keeps for itself.
pub const RESERVED_PREFIX: &str = ".masv-proxy-";
const LOCK_FILE: &str = "lock";

/// Holds the lock on a package's work folder. Dropping the value releases the lock.
pub struct WorkFolder {
    pub path: PathBuf,
    _lock: Handle,
}

impl WorkFolder {
    /// Returns the path of the work folder for `package` inside `dir`.
    pub fn path_for(dir: &Path, package: &str) -> PathBuf {
        dir.join(format!(
            "{RESERVED_PREFIX}{:016x}",
            xxh64(package.as_bytes(), 0)
        ))
    }

    /// Creates and locks the work folder. If another run holds the lock, this calls `on_wait` and
    /// then waits for that run.
    pub fn lock(dir: &Path, package: &str, on_wait: impl FnOnce()) -> io::Result<Self> {
        if let Some(folder) = Self::try_lock(dir, package)? {
            return Ok(folder);
        }
        on_wait();
        let wait_for_lock = |file: &File| file.lock().map(|()| true);
        let folder = Self::take(dir, package, wait_for_lock)?;
        folder.ok_or_else(|| ErrorKind::WouldBlock.into())
    }

    /// Creates and locks the work folder. Returns `None` if another run holds the lock.
    pub fn try_lock(dir: &Path, package: &str) -> io::Result<Option<Self>> {
        Self::take(dir, package, |file| match file.try_lock() {
            Ok(()) => Ok(true),
            Err(TryLockError::WouldBlock) => Ok(false),
            Err(TryLockError::Error(error)) => Err(error),
        })
    }

    /// Creates the work folder, and calls `lock` on its lock file. Returns `None` if `lock` returns
    /// `false`, which means that another run holds the lock.
    ///
    /// The previous holder may remove the folder at any point during this, so the function starts
    /// again until the file that it has locked is still the folder's lock file.
    fn take(
        dir: &Path,
        package: &str,
        lock: impl Fn(&File) -> io::Result<bool>,
    ) -> io::Result<Option<Self>> {
        let path = Self::path_for(dir, package);
        loop {
            fs::create_dir_all(dir)?;
            let opened = create_folder(&path).and_then(|()| open_plain_file(&path.join(LOCK_FILE)));
            let file = match opened {
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                file => file?,
            };
            if !lock(&file)? {
                return Ok(None);
            }
            let held = Handle::from_file(file)?;
            if Handle::from_path(path.join(LOCK_FILE)).is_ok_and(|current| current == held) {
                return Ok(Some(Self { path, _lock: held }));
            }
        }
    }

    /// Returns the path where a file is kept until it is whole. The path depends on the file's id
    /// and size, so a different file never continues the same partial file.
    pub fn partial_path(&self, id: &str, size: u64) -> PathBuf {
        self.path
            .join(format!("{:016x}.part", xxh64(id.as_bytes(), size)))
    }

    /// Removes all partial files. The caller makes sure that the package needs none of them.
    pub fn remove_partial_files(&self) {
        let Ok(entries) = fs::read_dir(&self.path) else {
            return;
        };
        for entry in entries.flatten() {
            if entry.file_name() != LOCK_FILE {
                let _ = fs::remove_file(entry.path());
            }
        }
    }

    /// Releases the lock, and removes the folder if it holds nothing but the lock file.
    pub fn remove_if_empty(self) {
        if fs::read_dir(&self.path).is_ok_and(|entries| entries.count() == 1) {
            let _ = fs::remove_file(self.path.join(LOCK_FILE));
            drop(self._lock);
            let _ = fs::remove_dir(&self.path);
        }
    }
}

/// Creates a folder unless it exists. Fails if `path` is a file or a symbolic link.
pub fn create_folder(path: &Path) -> io::Result<()> {
    match fs::create_dir(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            if fs::symlink_metadata(path)?.is_dir() {
                Ok(())
            } else {
                Err(io::Error::other(format!(
                    "{path:?} is a link or a file, and not a folder"
                )))
            }
        }
        created => created,
    }
}

/// Opens or creates a file for reading and writing. Fails if `path` is a symbolic link, or anything
/// else that is not a regular file.
pub fn open_plain_file(path: &Path) -> io::Result<File> {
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
