//! Manages a package's *work folder*, which is the hidden folder that holds the files that are
//! still being downloaded. Only one run of `get` at a time can hold the lock on a work folder.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::Duration;

use xxhash_rust::xxh64::xxh64;

use super::disk::{PROBE_PREFIX, RESERVED_PREFIX, create_folder};
use super::lock::{LockCheck, LockedFile, claims_folder, wait_for_lock, with_restarts};

const LOCK_FILE: &str = "lock";
/// Sets how often the removal of an emptied folder is tried, and the pause between the tries. FUSE
/// and NFS keep a deleted file under a hidden name until they have seen it closed.
const REMOVAL_TRIES: usize = 20;
const REMOVAL_PAUSE: Duration = Duration::from_millis(10);

/// Holds the lock on a package's work folder. Dropping the value releases the lock.
pub struct WorkFolder {
    pub path: PathBuf,
    lock: LockedFile,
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
        wait_for_lock(|| Self::try_lock(dir, package_id))
    }

    /// Creates and locks the work folder. Returns `None` if another run holds the lock.
    ///
    /// The previous holder of the lock may remove the folder at any moment. A lock on a removed
    /// file would keep no other run out, so the function then starts again.
    pub fn try_lock(dir: &Path, package_id: &str) -> io::Result<Option<Self>> {
        let path = Self::path_in(dir, package_id);
        let lock_path = path.join(LOCK_FILE);
        let lock = with_restarts(|| {
            create_folder(&path)?;
            let lock = LockedFile::try_lock(&lock_path)?;
            if let Some(lock) = &lock {
                lock.require_at(&lock_path)?;
            }
            Ok(lock)
        })?;
        Ok(lock.map(|lock| Self { path, lock }))
    }

    pub fn lock_check(&self) -> LockCheck {
        self.lock.check()
    }

    /// Releases the lock, and removes the folder unless it holds something that a later run needs.
    /// Failures are ignored, because a later run removes what is left.
    pub fn remove_if_empty(self) {
        let lock_path = self.path.join(LOCK_FILE);
        let Ok(entries) = fs::read_dir(&self.path) else {
            return;
        };
        let mut is_needed = false;
        for entry in entries.flatten() {
            let path = entry.path();
            let name = entry.file_name().to_string_lossy().into_owned();
            if name.starts_with(PROBE_PREFIX) {
                let _ = fs::remove_file(path);
            } else if !name.starts_with('.') {
                is_needed |= path != lock_path && path != claims_folder(&lock_path);
            }
        }
        if is_needed || self.lock_check().require_held().is_err() {
            return;
        }
        // The lock file is removed while it is still locked, so that no other run can be using it.
        let _ = fs::remove_file(&lock_path);
        drop(self.lock);
        for _ in 0..REMOVAL_TRIES {
            let is_not_empty = fs::remove_dir(&self.path)
                .is_err_and(|error| error.kind() == ErrorKind::DirectoryNotEmpty);
            // A new lock file means that another run has taken over the folder.
            if !is_not_empty || lock_path.exists() {
                return;
            }
            std::thread::sleep(REMOVAL_PAUSE);
        }
    }
}
