//! Manages a package's *work folder*, which is the hidden folder that holds the files that are
//! still being downloaded. Only one run of `get` at a time can hold the lock on a work folder.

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
    /// Keeps the lock file open, and thereby locked.
    _lock: Handle,
}

/// Returns a hidden path inside `dir` that is named after a hash of `text`.
pub fn hidden_path_for(dir: &Path, text: &str) -> PathBuf {
    let hash = xxh64(text.as_bytes(), 0);
    dir.join(format!("{RESERVED_PREFIX}{hash:016x}"))
}

impl WorkFolder {
    /// Returns the path of the package's work folder inside `dir`.
    pub fn path_in(dir: &Path, package_id: &str) -> PathBuf {
        hidden_path_for(dir, package_id)
    }

    /// Creates and locks the work folder. If another run holds the lock, this calls `on_wait` and
    /// then waits for that run.
    pub fn lock(dir: &Path, package_id: &str, on_wait: impl FnOnce()) -> io::Result<Self> {
        if let Some(folder) = Self::try_lock(dir, package_id)? {
            return Ok(folder);
        }
        on_wait();
        let wait_for_lock = |file: &File| file.lock().map(|()| true);
        let folder = Self::create_and_lock(dir, package_id, wait_for_lock)?;
        // `wait_for_lock` never returns `false`, so `folder` is never `None`.
        folder.ok_or_else(|| ErrorKind::WouldBlock.into())
    }

    /// Creates and locks the work folder. Returns `None` if another run holds the lock.
    pub fn try_lock(dir: &Path, package_id: &str) -> io::Result<Option<Self>> {
        Self::create_and_lock(dir, package_id, |file| match file.try_lock() {
            Ok(()) => Ok(true),
            Err(TryLockError::WouldBlock) => Ok(false),
            Err(TryLockError::Error(error)) => Err(error),
        })
    }

    /// Creates the work folder, and calls `lock_file` on its lock file. Returns `None` if that call
    /// returns `false`, which means that another run holds the lock.
    ///
    /// The previous holder of the lock may remove the folder at any moment. A lock on a removed
    /// file would keep no other run out, so the function then starts again.
    fn create_and_lock(
        dir: &Path,
        package_id: &str,
        lock_file: impl Fn(&File) -> io::Result<bool>,
    ) -> io::Result<Option<Self>> {
        let path = Self::path_in(dir, package_id);
        loop {
            fs::create_dir_all(dir)?;
            let opened = create_folder(&path).and_then(|()| open_plain_file(&path.join(LOCK_FILE)));
            let file = match opened {
                // The previous holder has just removed the folder.
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                file => file?,
            };
            if !lock_file(&file)? {
                return Ok(None);
            }
            // Two `Handle`s are equal if they refer to the same file on disk.
            let held = Handle::from_file(file)?;
            let is_still_the_lock_file =
                Handle::from_path(path.join(LOCK_FILE)).is_ok_and(|current| current == held);
            if is_still_the_lock_file {
                return Ok(Some(Self { path, _lock: held }));
            }
        }
    }

    /// Returns the path where a file is kept until it is whole. The path depends on the file's id
    /// and size, so a download never resumes from the bytes of a different file.
    pub fn partial_path(&self, file_id: &str, size: u64) -> PathBuf {
        // The size enters the hash as its seed.
        let hash = xxh64(file_id.as_bytes(), size);
        self.path.join(format!("{hash:016x}.part"))
    }

    /// Removes every file in the folder except the lock file. The caller must make sure that the
    /// package needs none of the partial files.
    ///
    /// Failures are ignored. `get --inbox` collects finished files in a subfolder, which stays
    /// because `remove_file` fails on a folder.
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
        let has_only_lock_file = fs::read_dir(&self.path).is_ok_and(|entries| entries.count() == 1);
        if has_only_lock_file {
            // The lock file is removed while it is still locked, so that no other run can be using
            // it. `remove_dir` fails harmlessly if another run has created a new lock file by then.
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
