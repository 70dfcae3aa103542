//! Keeps the *origins file* of a download folder, which is a hidden file that says which package a
//! downloaded file came from.
//!
//! A later run of `get` usually recognizes a downloaded file by its date. The origins file is needed
//! only if MASV gives no real date, or if the disk does not keep dates exactly. So most folders
//! have none.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::disk::{self, RESERVED_PREFIX};
use super::json_lines::{self, Entry};
use super::lock::LockedFile;

/// Identifies the file at MASV that a file on the disk is a copy of.
#[derive(Deserialize, PartialEq, Serialize)]
pub struct FileOrigin {
    pub package_id: String,
    pub file_id: String,
}

#[derive(Deserialize, Serialize)]
struct OriginEntry {
    path: String,
    #[serde(flatten)]
    origin: FileOrigin,
}

impl Entry for OriginEntry {
    const FORMAT: u32 = 1;
}

/// Reads and extends the origins file of one folder, which holds a [`FileOrigin`] for each path.
pub struct Origins {
    /// Holds the file's path. The threads of this run queue here, and not for the file's lock.
    origins_file: Mutex<PathBuf>,
    /// Holds what the file said when this run began. A later line for a path overrides an earlier
    /// line.
    by_path: HashMap<String, FileOrigin>,
}

impl Origins {
    /// Reads the origins file in `dir`. A folder without one gives an empty result.
    pub fn read(dir: &Path) -> io::Result<Self> {
        let origins_file = dir.join(format!("{RESERVED_PREFIX}files"));
        let entries = json_lines::read::<OriginEntry>(&origins_file)?.into_iter();
        Ok(Self {
            origins_file: Mutex::new(origins_file),
            by_path: entries.map(|entry| (entry.path, entry.origin)).collect(),
        })
    }

    /// Returns the origin that an earlier run has recorded for `path`.
    pub fn recorded_for(&self, path: &str) -> Option<&FileOrigin> {
        self.by_path.get(path)
    }

    /// Appends a line to the origins file. Only later runs see that line.
    pub fn add(&self, path: &str, origin: FileOrigin) -> io::Result<()> {
        let path = path.to_owned();
        let origins_file = self.origins_file.lock();
        let mut locked = LockedFile::lock(&origins_file)?;
        json_lines::append(locked.file(), &[OriginEntry { path, origin }])?;
        disk::sync(locked.file())
    }
}
