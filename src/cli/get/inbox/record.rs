//! Keeps the record of `get --inbox`, which is a file in the user's folder. It says which packages
//! are *done*, and how far each *pending* package has come.
//!
//! The record is a log of events. A run reads all of it once, and after that only what is new.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::filter::InboxFilter;
use crate::cli::get::disk::{self, RESERVED_PREFIX, open_plain_file};
use crate::cli::get::json_lines::{self, Entry};
use crate::cli::get::lock::LockedFile;
use crate::files::Details;

/// Describes a package that later runs must come back to.
#[derive(Clone, Deserialize, Serialize)]
pub struct PendingPackage {
    pub id: String,
    pub name: String,
    pub created_at: Option<String>,
    /// Holds the flags of the run that saw the package. A run with other flags may not see it in
    /// the inbox, and must not take it for lost.
    #[serde(flatten)]
    pub filter: InboxFilter,
    pub step: Step,
    /// Says who must take the package, so that a run by hand does not take it from a pipeline.
    pub needs: Receiver,
}

/// Says how far a pending package has come.
#[derive(Clone, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    /// The sender has not finalized the package yet.
    Open,
    /// A run has started to fetch the package.
    Begun,
    /// The files have arrived, but MASV has failed to give what else the hand-off needs.
    Delayed,
    /// The package waits to be handed on. Its files are in `folder`, or are about to be moved
    /// there.
    Arrived { folder: String },
}

/// Says who takes a package from `get`.
#[derive(Clone, Copy, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Receiver {
    Nobody,
    /// A program reads the line of `--json`.
    Json,
    /// The command of `--exec` takes the package.
    Exec,
}

impl Receiver {
    /// Returns whether a run with this receiver may hand on a package that is meant for `other`.
    pub fn can_stand_in_for(self, other: Self) -> bool {
        self == other || self == Self::Exec || other == Self::Nobody
    }
}

impl PendingPackage {
    pub fn open(details: &Details, filter: &InboxFilter) -> Self {
        Self {
            id: details.id.clone(),
            name: details.title().to_owned(),
            created_at: details.created_at.clone(),
            filter: filter.clone(),
            step: Step::Open,
            needs: Receiver::Nobody,
        }
    }

    /// Returns the package as a run with `receiver` takes it to `step`.
    pub fn advanced_to(&self, step: Step, receiver: Receiver) -> Self {
        let needs = if receiver.can_stand_in_for(self.needs) {
            receiver
        } else {
            self.needs
        };
        Self {
            step,
            needs,
            ..self.clone()
        }
    }

    pub fn has_arrived(&self) -> bool {
        matches!(self.step, Step::Arrived { .. })
    }
}

/// Says what has happened to a package.
#[derive(Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Event {
    Pending(PendingPackage),
    /// The package with this id has been fetched and handed on. The line's key is `package_id`, as
    /// in format 1.
    #[serde(rename = "package_id")]
    Done(String),
    /// The package with this id can no longer be fetched.
    Lost(String),
}

impl Entry for Event {
    const FORMAT: u32 = 2;

    fn format(&self) -> u32 {
        match self {
            Self::Done(_) => 1,
            Self::Pending(_) | Self::Lost(_) => 2,
        }
    }
}

/// Sums up the events in the record.
#[derive(Default)]
pub struct InboxHistory {
    /// Holds the ids of the packages that are done.
    pub done: HashSet<String>,
    /// Holds the pending packages by their ids.
    pub pending: BTreeMap<String, PendingPackage>,
    /// Maps the folder of each package that has arrived, in lower case, to the package's id.
    folders: HashMap<String, String>,
}

impl InboxHistory {
    /// Reads the record in `dir`, and changes nothing. A missing record has no events.
    pub fn read(dir: &Path) -> io::Result<Self> {
        let mut history = Self::default();
        for event in json_lines::read(&InboxRecord::path(dir))? {
            history.apply(event);
        }
        Ok(history)
    }

    /// Returns whether the record says nothing of the package.
    pub fn is_new(&self, id: &str) -> bool {
        !self.done.contains(id) && !self.pending.contains_key(id)
    }

    /// Returns whether a package other than `id` has yet to be handed on under the name `folder`.
    /// That holds even if the folder has been moved away, as by a command that then failed.
    pub fn is_reserved(&self, folder: &str, id: &str) -> bool {
        let owner = self.folders.get(&folder.to_lowercase());
        owner.is_some_and(|owner| owner != id)
    }

    fn apply(&mut self, event: Event) {
        match event {
            Event::Pending(package) => {
                self.forget(&package.id);
                if let Step::Arrived { folder } = &package.step {
                    self.folders
                        .insert(folder.to_lowercase(), package.id.clone());
                }
                self.pending.insert(package.id.clone(), package);
            }
            Event::Done(id) => {
                self.forget(&id);
                self.done.insert(id);
            }
            Event::Lost(id) => self.forget(&id),
        }
    }

    fn forget(&mut self, id: &str) {
        self.done.remove(id);
        let step = self.pending.remove(id).map(|package| package.step);
        if let Some(Step::Arrived { folder }) = step {
            self.folders.remove(&folder.to_lowercase());
        }
    }
}

/// Follows the record of one folder.
pub struct InboxRecord {
    path: PathBuf,
    /// Holds what the record said when it was last locked.
    pub history: InboxHistory,
    /// Counts the bytes of the whole lines that have been read.
    read_bytes: u64,
}

/// Holds the lock on the record. Other runs wait for the lock until this value is dropped.
pub struct LockedRecord<'a> {
    record: &'a mut InboxRecord,
    file: LockedFile,
}

impl InboxRecord {
    /// Returns the path of the record in `dir`.
    pub fn path(dir: &Path) -> PathBuf {
        dir.join(format!("{RESERVED_PREFIX}inbox"))
    }

    /// Creates the folder and an empty record, unless they exist.
    pub fn create(dir: &Path) -> io::Result<()> {
        disk::create_user_folder(dir)?;
        open_plain_file(&Self::path(dir))?;
        Ok(())
    }

    /// Reads the record in `dir`, which must exist.
    pub fn open(dir: &Path) -> io::Result<Self> {
        let mut record = Self {
            path: Self::path(dir),
            history: InboxHistory::default(),
            read_bytes: 0,
        };
        record.lock()?;
        Ok(record)
    }

    /// Locks the record, and reads what other runs have added. Fails if the record has gone, as
    /// happens when a network share is unmounted during a run.
    pub fn lock(&mut self) -> io::Result<LockedRecord<'_>> {
        // `symlink_metadata` fails if the record is missing. Locking would create an empty record.
        fs::symlink_metadata(&self.path)?;
        let file = LockedFile::lock(&self.path)?;
        let mut locked = LockedRecord { record: self, file };
        locked.read_new_events()?;
        Ok(locked)
    }

    /// Appends one event, as [`LockedRecord::add`] does.
    pub fn add(&mut self, event: Event) -> io::Result<()> {
        self.lock()?.add(&[event])
    }
}

impl LockedRecord<'_> {
    pub fn history(&self) -> &InboxHistory {
        &self.record.history
    }

    /// Appends events, and returns once they have been synced to the disk.
    pub fn add(&mut self, events: &[Event]) -> io::Result<()> {
        if events.is_empty() {
            return Ok(());
        }
        json_lines::append(self.file.file(), events)?;
        disk::sync(self.file.file())?;
        self.read_new_events()
    }

    fn read_new_events(&mut self) -> io::Result<()> {
        let file = self.file.file();
        let record = &mut *self.record;
        if file.seek(SeekFrom::End(0))? < record.read_bytes {
            let message = format!("{:?} was cut short during this run", record.path);
            return Err(io::Error::other(message));
        }
        file.seek(SeekFrom::Start(record.read_bytes))?;
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes)?;
        for event in json_lines::parse(&bytes)? {
            record.history.apply(event);
        }
        // A last line that has no ending is read again next time, which does no harm.
        if let Some(last_break) = bytes.iter().rposition(|byte| *byte == b'\n') {
            record.read_bytes += last_break as u64 + 1;
        }
        Ok(())
    }
}
