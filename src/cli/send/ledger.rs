//! Keeps the *ledger*, in which a job remembers what it has delivered and what it has begun.
//!
//! Like git's index, the ledger pairs each file's hash with the [`Stamp`] that the file had when it
//! was read. While the stamp is the same, the file need not be read again. `docs/state.md` gives
//! the format.

mod file;
mod place;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::error::SendError;
use super::options::Options;
use super::receipt::{HexHash, Receipt, SentFile};
use super::selection::{FileHash, FoundFile};
use super::stamp::{FileTime, Stamp};
use crate::cli::terminal::warn;
pub use file::LedgerFile;
use file::OpenError;
pub use place::{LedgerPlace, OVERLAP_PATIENCE};

/// Names the reason of every error about a ledger.
pub const LEDGER_FAILED: &str = "ledger_failed";
/// Numbers the format of the ledgers that this release writes.
const FORMAT: u32 = 1;

/// Holds a job's ledger in memory, and writes it to its file.
pub struct Ledger {
    contents: LedgerContents,
    /// Is `None` if the ledger lasts only for this run.
    file: Option<LedgerFile>,
    need: LedgerNeed,
    /// Is true if the file lacks a change, or has lines that belong in its first line.
    has_unsaved_changes: bool,
}

/// Says what happens if the ledger cannot be written.
#[derive(Clone, Copy, PartialEq)]
pub enum LedgerNeed {
    /// The run fails, because a later run would deliver files twice.
    Required,
    /// The run goes on. A later run derives the same key, and so finds the delivery at the proxy.
    Optional,
}

/// Holds what the first line of a ledger's file stores.
#[derive(Default, Serialize, Deserialize)]
pub struct LedgerContents {
    format: u32,
    upstream: String,
    unfinished: Option<Unfinished>,
    /// Lists the deliveries that no run has reported yet, and the last delivery in any case.
    deliveries: Vec<Delivered>,
    /// Names the package that `--finalize` has finalized.
    finalized_package: Option<String>,
    /// Holds the last delivered version of each file, by its path in the package. A file that has
    /// gone from the disk stays, so that a share that was not mounted is not sent again.
    delivered: BTreeMap<String, FileVersion>,
    /// Holds the versions that have been read but not delivered.
    read: BTreeMap<String, FileVersion>,
}

/// Identifies the contents of a file.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct FileVersion {
    size: u64,
    xxh64: HexHash,
    /// Holds the times of the file's stamp. Both are `None` if no stamp vouches for the hash.
    modified: Option<FileTime>,
    changed: Option<FileTime>,
}

impl FileVersion {
    fn has_stamp(&self, stamp: Stamp) -> bool {
        self.size == stamp.size
            && self.modified == Some(stamp.modified)
            && self.changed == Some(stamp.changed)
    }

    fn has_same_contents(&self, other: &Self) -> bool {
        self.size == other.size && self.xxh64 == other.xxh64
    }
}

/// Describes the delivery that the job has begun, and whose end no run has seen.
#[derive(Clone, Serialize, Deserialize)]
pub struct Unfinished {
    pub key: String,
    pub options: Options,
    /// Holds the key that is derived from the options and the files of the last upload. A later
    /// command with the same derived key is a repeat.
    pub derived_key: String,
    /// Is true if `--again` began the delivery.
    pub is_again: bool,
    /// Holds the number that the proxy gives the job's last upload among the delivery's requests. A
    /// higher count at the proxy shows that somebody else has taken over.
    pub request: u64,
    /// Names the package, once the proxy has shown that the job's last upload is filling it.
    pub package_id: Option<String>,
    /// Lists the files of an upload whose end was sent, and which may therefore be delivered.
    pub maybe_delivered: Option<Vec<SentFile>>,
    /// Is true once a run has found that only the recipient can say whether it was delivered.
    pub awaits_answer: bool,
}

impl Unfinished {
    /// Returns the receipt that the delivery has if it was delivered. Only the proxy knew the
    /// files' ids, so they are empty.
    pub fn presumed_receipt(&self) -> Option<Receipt> {
        Some(Receipt {
            package_id: self.package_id.clone().unwrap_or_default(),
            files: self.maybe_delivered.clone()?,
            link: None,
        })
    }
}

/// Describes a delivery that has ended.
#[derive(Clone, Serialize, Deserialize)]
pub struct Delivered {
    pub key: String,
    pub options: Options,
    pub derived_key: String,
    pub is_again: bool,
    pub receipt: Receipt,
    /// Holds the id of the receipt's link, which opens nothing without the link's secret.
    pub link_id: Option<String>,
    /// Is true once a run has printed the receipt.
    pub is_reported: bool,
}

impl Ledger {
    /// Returns an empty ledger that lasts only for this run.
    fn in_memory() -> Self {
        Self::read_only(LedgerContents::default())
    }

    /// Returns a ledger that starts with `contents`, and is never written.
    fn read_only(contents: LedgerContents) -> Self {
        Self {
            contents,
            file: None,
            need: LedgerNeed::Optional,
            has_unsaved_changes: false,
        }
    }

    /// Returns the ledger in `file`, which this run has locked.
    fn open(file: LedgerFile, upstream: &str, need: LedgerNeed) -> Result<Self, OpenError> {
        Ok(Self {
            contents: file.read(upstream)?,
            file: Some(file),
            need,
            has_unsaved_changes: false,
        })
    }

    /// Saves the ledger, and only warns if that fails. Use it where the next run can learn again
    /// whatever is not saved.
    pub fn save_or_warn(&mut self) {
        if let Err(error) = self.save() {
            warn(&error.exit.message);
        }
    }

    /// Writes the ledger to its file, even if it is empty.
    pub fn create(&mut self) -> Result<(), SendError> {
        self.has_unsaved_changes = true;
        self.save()
    }

    /// Writes the ledger to its file, if anything has changed.
    pub fn save(&mut self) -> Result<(), SendError> {
        let Some(file) = &mut self.file else {
            return Ok(());
        };
        if !self.has_unsaved_changes {
            return Ok(());
        }
        let Err(error) = file.replace(&self.contents) else {
            self.has_unsaved_changes = false;
            return Ok(());
        };
        let fault = format!("The ledger {:?} cannot be written: {error}.", file.path());
        // A delivery whose files have changed cannot be found by the key that they now give.
        let unfinished = self.contents.unfinished.as_ref();
        let has_other_key = unfinished.is_some_and(|delivery| delivery.key != delivery.derived_key);
        if self.need == LedgerNeed::Required || has_other_key {
            let message = format!("{fault} Mend that, and run the same command again.");
            return Err(SendError::failed(LEDGER_FAILED, message));
        }
        if file.note_failure() {
            warn(&format!("{fault} This run goes on without it."));
        }
        Ok(())
    }

    /// Returns the hash of `file`, if the file has the stamp that it had when it was read.
    fn known_hash(&self, file: &FoundFile) -> Option<u64> {
        let contents = &self.contents;
        [&contents.delivered, &contents.read]
            .into_iter()
            .filter_map(|versions| versions.get(&file.name))
            .find(|version| version.has_stamp(file.stamp))
            .map(|version| version.xxh64.0)
    }

    /// Returns the hash of `file`, and reads the file only if the hash is not known.
    pub fn hash_of(&mut self, file: &FoundFile) -> Result<u64, SendError> {
        if let Some(hash) = self.known_hash(file) {
            return Ok(hash);
        }
        let hash = file.hash()?;
        self.note_hash(file, hash);
        Ok(hash.xxh64)
    }

    /// Remembers the hash of a file that has just been read.
    pub fn note_hash(&mut self, file: &FoundFile, hash: FileHash) {
        if !hash.lasts_with_stamp {
            return;
        }
        let version = version_of(file, hash);
        // The line is appended at once, so that a run that is killed has not read in vain.
        if let Some(ledger_file) = &mut self.file {
            ledger_file.append(&file.name, &version);
        }
        self.contents.add_version(file.name.clone(), version);
        self.has_unsaved_changes = true;
    }

    /// Returns whether the job has delivered any version of the file `name`.
    pub fn has_delivered_any(&self, name: &str) -> bool {
        self.contents.delivered.contains_key(name)
    }

    /// Returns whether the job has delivered any file of the source `name`.
    pub fn has_delivered_from(&self, source: &str) -> bool {
        let prefix = format!("{source}/");
        let mut from_prefix_on = self.contents.delivered.range(prefix.clone()..);
        from_prefix_on
            .next()
            .is_some_and(|(name, _)| name.starts_with(&prefix))
    }

    /// Returns whether the job has never delivered a file.
    pub fn has_delivered_nothing(&self) -> bool {
        self.contents.delivered.is_empty()
    }

    /// Returns whether `file` was delivered, and has kept its stamp since. The file is not opened.
    pub fn is_delivered_by_stamp(&self, file: &FoundFile) -> bool {
        let version = self.contents.delivered.get(&file.name);
        version.is_some_and(|version| version.has_stamp(file.stamp))
    }

    /// Returns whether the job has delivered the present contents of `file`. The file is read if
    /// only its contents can tell.
    pub fn compare_with_delivered(&mut self, file: &FoundFile) -> Result<bool, SendError> {
        match self.contents.delivered.get(&file.name).copied() {
            Some(version) if version.size == file.stamp.size => {
                Ok(self.hash_of(file)? == version.xxh64.0)
            }
            _ => Ok(false),
        }
    }

    /// Notes the present contents of `file` as delivered, although nothing was sent.
    pub fn mark_delivered(&mut self, file: &FoundFile) -> Result<(), SendError> {
        let xxh64 = HexHash(self.hash_of(file)?);
        self.note_file_delivered(&file.name, file.stamp.size, xxh64);
        Ok(())
    }

    fn note_file_delivered(&mut self, name: &str, size: u64, xxh64: HexHash) {
        let contents = &mut self.contents;
        let without_stamp = FileVersion {
            size,
            xxh64,
            modified: None,
            changed: None,
        };
        // Only a reading of the same contents can supply a stamp.
        let version = [contents.read.get(name), contents.delivered.get(name)]
            .into_iter()
            .flatten()
            .find(|version| version.has_same_contents(&without_stamp))
            .map_or(without_stamp, |version| *version);
        if contents.read.get(name) == Some(&version) {
            contents.read.remove(name);
        }
        contents.delivered.insert(name.to_owned(), version);
        self.has_unsaved_changes = true;
    }

    pub fn unfinished(&self) -> Option<&Unfinished> {
        self.contents.unfinished.as_ref()
    }

    pub fn set_unfinished(&mut self, unfinished: Option<Unfinished>) {
        self.has_unsaved_changes |= unfinished.is_some() || self.contents.unfinished.is_some();
        self.contents.unfinished = unfinished;
    }

    /// Changes the unfinished delivery, if there is one.
    pub fn update_unfinished(&mut self, change: impl FnOnce(&mut Unfinished)) {
        if let Some(unfinished) = &mut self.contents.unfinished {
            change(unfinished);
            self.has_unsaved_changes = true;
        }
    }

    /// Notes that the unfinished delivery has ended with `receipt`.
    pub fn note_delivered(&mut self, receipt: Receipt) {
        let Some(unfinished) = self.contents.unfinished.take() else {
            return;
        };
        for file in &receipt.files {
            if !unfinished.options.is_manifest(&file.path) {
                self.note_file_delivered(file.name(), file.size, file.xxh64);
            }
        }
        let deliveries = &mut self.contents.deliveries;
        deliveries.retain(|delivery| !delivery.is_reported);
        deliveries.push(Delivered {
            key: unfinished.key,
            options: unfinished.options,
            derived_key: unfinished.derived_key,
            is_again: unfinished.is_again,
            link_id: receipt.link.as_deref().and_then(link_id),
            receipt,
            is_reported: false,
        });
        self.has_unsaved_changes = true;
    }

    /// Returns the deliveries that are not reported yet and the last one, oldest first.
    pub fn deliveries(&self) -> &[Delivered] {
        &self.contents.deliveries
    }

    /// Returns whether a delivery has ended whose receipt no run has printed.
    pub fn has_unreported(&self) -> bool {
        let mut deliveries = self.contents.deliveries.iter();
        deliveries.any(|delivery| !delivery.is_reported)
    }

    /// Gives the delivery at `index` the link that has been found for it.
    pub fn set_link(&mut self, index: usize, link: Option<String>) {
        let delivery = &mut self.contents.deliveries[index];
        if let Some(id) = link.as_deref().and_then(link_id) {
            self.has_unsaved_changes |= delivery.link_id.as_ref() != Some(&id);
            delivery.link_id = Some(id);
        }
        delivery.receipt.link = link;
    }

    /// Notes that every delivery has been reported, and drops what no later run needs.
    pub fn note_reported(&mut self) {
        self.has_unsaved_changes |= self.has_unreported() || !self.contents.read.is_empty();
        let contents = &mut self.contents;
        contents.deliveries = Vec::from_iter(contents.deliveries.pop());
        for delivery in &mut contents.deliveries {
            delivery.is_reported = true;
        }
        if contents.unfinished.is_none() {
            contents.read.clear();
        }
    }

    /// Returns whether this job has finalized the package `id`.
    pub fn has_finalized(&self, id: &str) -> bool {
        self.contents.finalized_package.as_deref() == Some(id)
    }

    pub fn note_finalized(&mut self, id: &str) {
        self.contents.finalized_package = Some(id.to_owned());
        self.has_unsaved_changes = true;
    }
}

impl LedgerContents {
    /// Records a reading of the file `name`. If its contents are the delivered ones, the delivered
    /// version gets the new stamp.
    fn add_version(&mut self, name: String, version: FileVersion) {
        match self.delivered.get_mut(&name) {
            Some(delivered) if delivered.has_same_contents(&version) => *delivered = version,
            _ => {
                self.read.insert(name, version);
            }
        }
    }
}

fn version_of(file: &FoundFile, hash: FileHash) -> FileVersion {
    FileVersion {
        size: file.stamp.size,
        xxh64: HexHash(hash.xxh64),
        modified: Some(file.stamp.modified),
        changed: Some(file.stamp.changed),
    }
}

/// Returns the id in a link such as `https://get.massive.io/ID?secret=SECRET`.
fn link_id(link: &str) -> Option<String> {
    let (before_query, _) = link.split_once('?')?;
    Some(before_query.rsplit('/').next()?.to_owned())
}
