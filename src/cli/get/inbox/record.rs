//! The file in an inbox's folder that says which packages have been fetched into it, and which were only begun.

use std::collections::{BTreeMap, HashSet};
use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::cli::get::json_lines::JsonLines;
use crate::cli::get::work_folder::{RESERVED, open_own};

/// Other runs wait for as long as one of these exists.
pub struct InboxRecord {
    file: JsonLines,
    pub fetched: HashSet<String>,
    /// The packages that a run has begun, and that have been neither fetched nor reported as lost. The key is the id.
    pub begun: BTreeMap<String, Begun>,
}

#[derive(Deserialize, Serialize)]
pub struct Begun {
    pub id: String,
    pub name: String,
    /// The run's `--portal` and `--team`. A run with others cannot expect to find the package in its list.
    pub portal: Option<String>,
    pub team: Option<String>,
}

#[derive(Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Event {
    Begun(Begun),
    #[serde(rename = "package_id")]
    Fetched(String),
    Lost(String),
}

#[derive(Deserialize, Serialize)]
struct Line {
    format: u32,
    #[serde(flatten)]
    event: Event,
}

impl InboxRecord {
    pub fn path(dir: &Path) -> PathBuf {
        dir.join(format!("{RESERVED}inbox"))
    }

    /// Creates the folder and an empty record, unless they exist.
    pub fn create(dir: &Path) -> io::Result<()> {
        fs::create_dir_all(dir)?;
        open_own(&Self::path(dir)).map(drop)
    }

    /// Fails if the record has gone, as it does when a share is unmounted during a run.
    pub fn lock(dir: &Path) -> io::Result<Self> {
        let path = Self::path(dir);
        fs::symlink_metadata(&path)?;
        let mut record = Self {
            file: JsonLines::lock(open_own(&path)?)?,
            fetched: HashSet::new(),
            begun: BTreeMap::new(),
        };
        for Line { event, .. } in record.file.read()? {
            record.apply(event);
        }
        Ok(record)
    }

    /// Returns once the event is on the disk.
    pub fn add(&mut self, event: Event) -> io::Result<()> {
        let format = match event {
            Event::Fetched(_) => 1,
            Event::Begun(_) | Event::Lost(_) => 2,
        };
        let line = Line { format, event };
        self.file.append(&line)?;
        self.file.sync()?;
        self.apply(line.event);
        Ok(())
    }

    fn apply(&mut self, event: Event) {
        match event {
            Event::Begun(package) => {
                self.begun.insert(package.id.clone(), package);
            }
            Event::Fetched(id) => {
                self.begun.remove(&id);
                self.fetched.insert(id);
            }
            Event::Lost(id) => {
                self.begun.remove(&id);
            }
        }
    }
}
