//! Finds out which files another program has open for writing, where the system shows that.
//!
//! Linux shows the open files of this user's processes, and shows root those of all processes.
//! Windows refuses to open such a file unless the caller allows writers. Other systems show
//! nothing.

use std::path::Path;

/// Knows the files that were open for writing at one moment.
pub struct Writers {
    /// Holds the device and the inode of each file.
    #[cfg(target_os = "linux")]
    files: std::collections::HashSet<(u64, u64)>,
}

#[cfg(target_os = "linux")]
impl Writers {
    /// Looks through the open files of all other processes. A process that has ended, or that
    /// belongs to another user, is skipped.
    pub fn find() -> Self {
        use std::fs;
        use std::os::unix::fs::MetadataExt;

        const OWNER_MAY_WRITE: u32 = 0o200;
        let entries_of = |folder: &Path| fs::read_dir(folder).into_iter().flatten().flatten();
        let mut files = std::collections::HashSet::new();
        for process in entries_of(Path::new("/proc")) {
            let id = process.file_name().to_string_lossy().parse::<u32>();
            // This process is skipped, because its own output may go to a file that it sends.
            if !id.is_ok_and(|id| id != std::process::id()) {
                continue;
            }
            for descriptor in entries_of(&process.path().join("fd")) {
                // Each descriptor is a link to its file. The link's mode says how the file is open.
                if let Ok(link) = descriptor.metadata()
                    && link.mode() & OWNER_MAY_WRITE != 0
                    && let Ok(file) = fs::metadata(descriptor.path())
                    && file.is_file()
                {
                    files.insert((file.dev(), file.ino()));
                }
            }
        }
        Self { files }
    }

    /// Returns whether the file at `path` is open for writing.
    pub fn have_open(&self, path: &Path) -> bool {
        use std::os::unix::fs::MetadataExt;

        std::fs::metadata(path).is_ok_and(|file| self.files.contains(&(file.dev(), file.ino())))
    }
}

#[cfg(not(target_os = "linux"))]
impl Writers {
    pub fn find() -> Self {
        Self {}
    }

    #[cfg(windows)]
    pub fn have_open(&self, path: &Path) -> bool {
        use std::os::windows::fs::OpenOptionsExt;

        const SHARE_READ_AND_DELETE: u32 = 0x1 | 0x4;
        const SHARING_VIOLATION: i32 = 32;
        let mut options = std::fs::File::options();
        let opened = options
            .read(true)
            .share_mode(SHARE_READ_AND_DELETE)
            .open(path);
        opened.is_err_and(|error| error.raw_os_error() == Some(SHARING_VIOLATION))
    }

    #[cfg(not(windows))]
    pub fn have_open(&self, _: &Path) -> bool {
        false
    }
}
