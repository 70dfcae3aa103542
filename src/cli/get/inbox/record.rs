//! Keeps the record of `get --inbox`. The record is a file in the user's folder that says which
//! packages have been fetched into that folder, and which were only begun. A begun package is
//! *lost* once it can no longer be fetched.

use std::collections::{BTreeMap, HashSet};
use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::cli::get::json_lines::JsonLines;
use crate::cli::get::work_folder::{RESERVED_PREFIX, open_plain_file};

/// Holds the lock on the record, and what the record says. Other runs wait for the lock until this
/// value is dropped.
pub struct InboxRecord {
    file: JsonLines,
    pub history: InboxHistory,
}

/// Sums up the events in the record.
#[derive(Default)]
pub struct InboxHistory {
    /// Holds the ids of the packages that have been fetched.
    pub fetched: HashSet<String>,
    /// Holds, by id, the packages that a run has begun and that are neither fetched nor lost.
    pub begun: BTreeMap<String, BegunPackage>,
}

/// Describes a package that a run has started to fetch.
#[derive(Deserialize, Serialize)]
pub struct BegunPackage {
    pub id: String,
    pub name: String,
    /// Holds the `--portal` of the run that began the package. A later run with another `--portal`
    /// may not see the package in the inbox, and must not report it as lost.
    pub portal: Option<String>,
    /// Holds the `--team` of the run that began the package, for the same reason as `portal`.
    pub team: Option<String>,
}

/// Says what has happened to a package.
#[derive(Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Event {
    Begun(BegunPackage),
    /// All files of the package with this id have arrived. The line's key is `package_id`, as in
    /// version 1 of the format.
    #[serde(rename = "package_id")]
    Fetched(String),
    /// The package with this id can no longer be fetched, and the user has been told.
    Lost(String),
}

#[derive(Deserialize, Serialize)]
struct EventLine {
    /// Gives the version of the record's format that introduced this kind of event.
    format: u32,
    #[serde(flatten)]
    event: Event,
}

impl InboxRecord {
    /// Returns the path of the record in `dir`.
    pub fn path(dir: &Path) -> PathBuf {
        dir.join(format!("{RESERVED_PREFIX}inbox"))
    }

    /// Creates the folder and an empty record, unless they exist.
    pub fn create(dir: &Path) -> io::Result<()> {
        fs::create_dir_all(dir)?;
        open_plain_file(&Self::path(dir))?;
        Ok(())
    }

    /// Locks and reads the record. Fails if the record has gone, as happens when a network share is
    /// unmounted during a run.
    pub fn lock(dir: &Path) -> io::Result<Self> {
        let path = Self::path(dir);
        // `symlink_metadata` fails if the record is missing. Without that check, `open_plain_file`
        // would create an empty record.
        fs::symlink_metadata(&path)?;
        let mut file = JsonLines::lock(open_plain_file(&path)?)?;
        let mut history = InboxHistory::default();
        for EventLine { event, .. } in file.read()? {
            history.apply(event);
        }
        Ok(Self { file, history })
    }

    /// Releases the lock, and returns what the record said.
    pub fn into_history(self) -> InboxHistory {
        self.history
    }

    /// Appends an event, and returns once the event has been synced to the disk.
    pub fn add(&mut self, event: Event) -> io::Result<()> {
        // Version 1 of the format had only `Fetched`, and version 2 added the other events.
        let format = match event {
            Event::Fetched(_) => 1,
            Event::Begun(_) | Event::Lost(_) => 2,
        };
        let line = EventLine { format, event };
        self.file.append(&line)?;
        self.file.sync()?;
        self.history.apply(line.event);
        Ok(())
    }
}

impl InboxHistory {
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
