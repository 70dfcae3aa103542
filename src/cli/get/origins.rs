//! Keeps the *record* of a download folder, which is a hidden file that says which package a
//! downloaded file came from.
//!
//! A later run of `get` usually recognizes a downloaded file by its date. The record is needed only
//! if MASV gives no real date, or if the disk did not store the date exactly. So most folders have
//! no record.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::json_lines::JsonLines;
use super::work_folder::{RESERVED_PREFIX, open_plain_file};

/// Gives the version of the format in which lines are written.
const FORMAT: u32 = 1;

/// Identifies the file at MASV that a file on the disk is a copy of.
#[derive(Deserialize, PartialEq, Serialize)]
pub struct FileOrigin {
    pub package_id: String,
    pub file_id: String,
}

#[derive(Deserialize, Serialize)]
struct OriginLine {
    /// Holds [`FORMAT`]. The reader does not check the value.
    format: u32,
    path: String,
    #[serde(flatten)]
    origin: FileOrigin,
}

/// Reads and extends the record of one folder, which holds a [`FileOrigin`] for each recorded path.
pub struct Origins {
    record_file: PathBuf,
    /// Holds what the record said when this run began. A later line for a path overrides an earlier
    /// line.
    by_path: HashMap<String, FileOrigin>,
}

impl Origins {
    /// Locks and reads the record in `dir`. A folder with no record gives an empty result.
    pub fn open(dir: &Path) -> io::Result<Self> {
        let record_file = dir.join(format!("{RESERVED_PREFIX}files"));
        let mut by_path = HashMap::new();
        if record_file.try_exists()? {
            let lines: Vec<OriginLine> = JsonLines::lock(open_plain_file(&record_file)?)?.read()?;
            by_path.extend(lines.into_iter().map(|line| (line.path, line.origin)));
        }
        Ok(Self {
            record_file,
            by_path,
        })
    }

    /// Returns the origin that an earlier run has recorded for `path`.
    pub fn recorded_for(&self, path: &str) -> Option<&FileOrigin> {
        self.by_path.get(path)
    }

    /// Appends a line to the record file. Only later runs see that line.
    pub fn add(&self, path: &str, origin: FileOrigin) -> io::Result<()> {
        let line = OriginLine {
            format: FORMAT,
            path: path.to_owned(),
            origin,
        };
        JsonLines::lock(open_plain_file(&self.record_file)?)?.append(&line)
    }
}
