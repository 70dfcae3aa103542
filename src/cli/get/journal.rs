//! Notes how much of each partial file is safely on the disk.
//!
//! A file's length does not show that. After a power cut, or after a write that a share has refused
//! late, the end of a file may hold zeros. So a later run trusts only the bytes that the *journal*
//! lists as synced. A line that gets lost costs some bytes, and does no other harm.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::disk::{self, open_plain_file};
use super::json_lines::{self, Entry};
use super::lock::LockCheck;

const FILE_NAME: &str = "journal";

/// Says how far the download of one file has come.
#[derive(Clone, Copy, Default, Deserialize, Serialize)]
pub struct Progress {
    pub synced_bytes: u64,
    /// Is true if an earlier download of the file did not match its checksum.
    pub is_second_try: bool,
}

#[derive(Deserialize, Serialize)]
struct ProgressEntry {
    /// Holds the partial file's name, without its extension.
    file: String,
    #[serde(flatten)]
    progress: Progress,
}

impl Entry for ProgressEntry {
    const FORMAT: u32 = 1;
}

/// Reads and extends the journal of one work folder, whose lock the writer must hold.
pub struct Journal {
    pub path: PathBuf,
    /// A run that has lost its lock must vouch for nothing, because another run may have cut its
    /// files short.
    pub lock_check: LockCheck,
    /// Holds the journal's file, from the first write on.
    file: Option<File>,
    latest: HashMap<String, Progress>,
}

impl Journal {
    pub fn read(work_folder: &Path, lock_check: LockCheck) -> io::Result<Self> {
        let path = work_folder.join(FILE_NAME);
        let entries = json_lines::read::<ProgressEntry>(&path)?.into_iter();
        Ok(Self {
            path,
            lock_check,
            file: None,
            latest: entries.map(|entry| (entry.file, entry.progress)).collect(),
        })
    }

    pub fn progress(&self, name: &str) -> Progress {
        self.latest.get(name).copied().unwrap_or_default()
    }

    /// Notes that more of a file has been synced. A failure is ignored, because the download can
    /// go on without the line.
    pub fn advance(&mut self, name: &str, synced_bytes: u64) {
        let progress = Progress {
            synced_bytes,
            ..self.progress(name)
        };
        let _ = self.append(name, progress);
    }

    /// Replaces a file's progress, and returns once the line has reached the disk. If a line that
    /// lowers the count were lost, the earlier line would vouch for bytes that were never synced.
    pub fn replace(&mut self, name: &str, progress: Progress) -> io::Result<()> {
        disk::sync(self.append(name, progress)?)
    }

    fn append(&mut self, name: &str, progress: Progress) -> io::Result<&File> {
        self.lock_check.require_held()?;
        let file = match self.file.take() {
            Some(file) => file,
            None => open_plain_file(&self.path)?,
        };
        let file = self.file.insert(file);
        let entry = ProgressEntry {
            file: name.to_owned(),
            progress,
        };
        json_lines::append(file, &[entry])?;
        self.latest.insert(name.to_owned(), progress);
        Ok(file)
    }
}
