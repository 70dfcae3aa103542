//! Remembers that a folder has an [`InboxRecord`], by a marker file in the user's state directory.
//! The record is a file in the folder that lists the packages which `get --inbox` has fetched.
//!
//! A network share that is not mounted looks like a new folder. Without the marker, a run would
//! fetch every package again, pay for the download, and put the files on the wrong disk.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use serde_json::json;

use super::record::InboxRecord;
use crate::cli::exit::Exit;
use crate::cli::get::disk::cannot_use;
use crate::cli::terminal::Terminal;
use crate::{platform, store};

/// Gives the version of the marker file's format.
const FORMAT: u32 = 1;

/// Returns whether `dir` has an inbox record. Fails if the folder has lost its record. Without a
/// `state_dir`, such a loss goes unnoticed.
pub fn has_record(dir: &Path, state_dir: Option<&Path>) -> Result<bool, Exit> {
    // A run creates the record first and the markers second, so they are checked in the opposite
    // order. Otherwise a concurrent first run could create both between the two checks, and this
    // run would see a marker with no record.
    let had_record_before = state_dir.is_some_and(|state_dir| has_marker(dir, state_dir));
    let record = InboxRecord::path(dir);
    let has_record = record.try_exists().map_err(cannot_use(dir))?;
    if had_record_before && !has_record {
        return Err(Exit::failed(format!(
            "The record {record:?} is missing, although an earlier run had it, so nothing was \
             fetched. If the folder is on a share, mount that. To start afresh on purpose, \
             create an empty file of that name. Every package is then fetched and billed again."
        )));
    }
    Ok(has_record)
}

/// Gives a new folder an empty record, and remembers that `dir` has one.
pub fn ensure_record(dir: &Path, state_dir: Option<&Path>, terminal: Terminal) -> Result<(), Exit> {
    let is_first_run = !has_record(dir, state_dir)?;
    if is_first_run {
        InboxRecord::create(dir).map_err(cannot_use(dir))?;
    }
    // Only the first run reports a failure to write the markers. Cron mails whatever is printed, so
    // the user would otherwise get a mail for every run.
    if let Err(error) = write_markers(dir, state_dir)
        && is_first_run
    {
        terminal.note(&format!(
            "A later run cannot notice if this folder goes missing, because the state directory \
             cannot be written ({error}). Set MASV_PROXY_STATE_DIR to one that can."
        ));
    }
    Ok(())
}

fn has_marker(dir: &Path, state_dir: &Path) -> bool {
    spellings(dir)
        .iter()
        .any(|folder| marker_path(state_dir, folder).exists())
}

/// Writes a marker for each of the [`spellings`] of `dir`. Later runs check only that a marker
/// exists, and never read its content.
fn write_markers(dir: &Path, state_dir: Option<&Path>) -> io::Result<()> {
    let state_dir = state_dir.ok_or(ErrorKind::NotFound)?;
    platform::create_private_directory(state_dir)?;
    for folder in spellings(dir) {
        let marker = marker_path(state_dir, &folder);
        if !marker.exists() {
            let content = json!({ "format": FORMAT, "folder": folder.to_string_lossy() });
            fs::write(marker, content.to_string())?;
        }
    }
    Ok(())
}

/// Returns the folder's absolute path both as it was typed and with symbolic links resolved. A form
/// that cannot be worked out is left out.
///
/// The resolved path recognizes the folder under any name. The typed path is needed too, because a
/// link cannot be resolved while its share is not mounted.
fn spellings(dir: &Path) -> Vec<PathBuf> {
    let paths = [std::path::absolute(dir), dir.canonicalize()]
        .into_iter()
        .flatten();
    // Collecting the components removes a trailing slash.
    paths.map(|path| path.components().collect()).collect()
}

fn marker_path(state_dir: &Path, folder: &Path) -> PathBuf {
    let hash = store::hash(folder.as_os_str().as_encoded_bytes());
    state_dir.join(format!("inbox-{hash}"))
}
