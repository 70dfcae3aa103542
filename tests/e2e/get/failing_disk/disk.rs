//! Models the disk under a traced command: which calls fail, and which bytes a failure loses.

use std::collections::HashMap;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno::{self, EINTR, EINVAL, EOPNOTSUPP};

/// Names a call in a way that holds from one run to the next, however the threads take turns.
#[derive(Clone, Debug, PartialEq)]
pub struct Call {
    pub name: &'static str,
    /// Holds the path below the command's directory, without any random name.
    pub path: String,
    /// Counts the earlier calls that have this name and this path.
    pub earlier: usize,
    pub errors: Vec<Errno>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// Only this call fails.
    Once(Errno),
    /// This call and all later ones fail, as when a disk is unplugged.
    FromNowOn(Errno),
    Kill,
    /// The command is killed, and every byte that was not synced is lost.
    PowerCut,
}

/// Says what the tracer does with a call.
pub enum Verdict {
    Allow,
    Fail(Errno),
    Kill,
}

#[derive(Default)]
pub struct Disk {
    /// Lists the calls that this disk always refuses, by name.
    lacks: &'static [(&'static str, Errno)],
    planned: Option<(Call, Fault)>,
    pub has_struck: bool,
    /// Lists the calls that could have been made to fail.
    pub calls: Vec<Call>,
    /// Holds each file that has unsynced bytes, with the offset of the first, by its inode.
    unsynced: HashMap<u64, (File, u64)>,
    /// Counts the bytes that this run has written to each partial file.
    downloaded: HashMap<PathBuf, u64>,
    /// Counts the downloaded bytes whose file was synced and closed.
    pub closed_bytes: u64,
    /// Counts the downloaded bytes whose file has got its name.
    pub named_bytes: u64,
}

impl Disk {
    pub fn new(lacks: &'static [(&'static str, Errno)], planned: Option<(Call, Fault)>) -> Self {
        Self {
            lacks,
            planned,
            ..Self::default()
        }
    }

    /// Decides on a call that is about to be made on the file at `path`.
    pub fn before(&mut self, mut call: Call, path: &Path) -> Verdict {
        let is_lacking = |(name, _): &&(&str, Errno)| *name == call.name;
        if let Some((_, error)) = self.lacks.iter().find(is_lacking) {
            return Verdict::Fail(*error);
        }
        // `close` only reports failed writes, so it cannot fail for a folder.
        if call.name == "close" && path.is_dir() {
            return Verdict::Allow;
        }
        let is_like = |other: &&Call| other.name == call.name && other.path == call.path;
        call.earlier = self.calls.iter().filter(is_like).count();
        self.calls.push(call.clone());

        match self.fault_for(&call) {
            None => {
                if call.name == "write" {
                    self.note_write(path);
                }
                Verdict::Allow
            }
            Some(Fault::Once(error) | Fault::FromNowOn(error)) => {
                let is_late_write_error = matches!(call.name, "close" | "fsync")
                    && ![EINTR, EINVAL, EOPNOTSUPP].contains(&error);
                if is_late_write_error && let Some(unsynced) = self.take_unsynced(path) {
                    lose(&unsynced);
                    self.downloaded.remove(path);
                }
                Verdict::Fail(error)
            }
            Some(Fault::Kill | Fault::PowerCut) => Verdict::Kill,
        }
    }

    fn fault_for(&mut self, call: &Call) -> Option<Fault> {
        let (planned_call, fault) = self.planned.as_ref()?;
        let is_lasting = self.has_struck && !matches!(fault, Fault::Once(_));
        if call != planned_call && !is_lasting {
            return None;
        }
        self.has_struck = true;
        Some(*fault)
    }

    /// Learns from a call that has succeeded with `result`.
    pub fn after(&mut self, name: &str, path: &Path, result: u64) {
        let downloaded = self.downloaded.get(path).copied().unwrap_or(0);
        match name {
            "write" if path.extension().is_some_and(|ending| ending == "partial") => {
                self.downloaded.insert(path.into(), downloaded + result);
            }
            "fsync" => drop(self.take_unsynced(path)),
            "close" if !self.has_unsynced(path) => self.closed_bytes += downloaded,
            "rename" | "renameat2" | "link" => self.named_bytes += downloaded,
            _ => {}
        }
    }

    /// Applies a power cut, once the command has ended.
    pub fn finish(&mut self) {
        let unsynced = std::mem::take(&mut self.unsynced);
        if self.has_struck && matches!(self.planned, Some((_, Fault::PowerCut))) {
            for file in unsynced.values() {
                lose(file);
            }
        }
    }

    /// The command only appends, so the unsynced bytes start at the file's present end.
    fn note_write(&mut self, path: &Path) {
        let file = File::options().write(true).open(path).unwrap();
        let found = file.metadata().unwrap();
        let (_, first_byte) = self.unsynced.entry(found.ino()).or_insert((file, u64::MAX));
        *first_byte = found.len().min(*first_byte);
    }

    fn has_unsynced(&self, path: &Path) -> bool {
        fs::metadata(path).is_ok_and(|found| self.unsynced.contains_key(&found.ino()))
    }

    fn take_unsynced(&mut self, path: &Path) -> Option<(File, u64)> {
        self.unsynced.remove(&fs::metadata(path).ok()?.ino())
    }
}

/// Turns the unsynced bytes into zeros. The file keeps its length and its date, which hides the loss.
fn lose((file, first_byte): &(File, u64)) {
    let found = file.metadata().unwrap();
    let zeros = vec![0; found.len().saturating_sub(*first_byte) as usize];
    file.write_all_at(&zeros, *first_byte).unwrap();
    file.set_modified(found.modified().unwrap()).unwrap();
}
