//! Remembers that a folder has an inbox record, by a marker file in the user's state directory.
//!
//! A network share that is not mounted looks like a new folder. Without the marker, a run would
//! fetch every package again, pay for the download, and put the files on the wrong disk.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use serde_json::json;

use super::record::InboxRecord;
use crate::cli::exit::Exit;
use crate::cli::get::cannot_write;
use crate::cli::terminal::Terminal;
use crate::{platform, store};

/// Gives the version of the marker file's format.
const FORMAT: u32 = 1;

/// Makes sure that `dir` has an inbox record. It creates the record in a new folder, and fails if a
/// folder has lost its record.
pub fn ensure_record(dir: &Path, state_dir: Option<&Path>, terminal: Terminal) -> Result<(), Exit> {
    // The markers are read before the record, because a run writes them after the record. In the
    // other order, a concurrent first run could make the record seem lost.
    let is_known = state_dir.is_some_and(|state_dir| has_marker(dir, state_dir));
    let record = InboxRecord::path(dir);
    let has_record = record.try_exists().map_err(cannot_write(dir))?;
    if is_known && !has_record {
        return Err(Exit::failed(format!(
            "The record {record:?} is missing, although an earlier run had it, so nothing was \
             fetched. If the folder is on a share, mount that. To start afresh on purpose, \
             create an empty file of that name. Every package is then fetched and billed again."
        )));
    }
    InboxRecord::create(dir).map_err(cannot_write(dir))?;
    // Only the first run reports this failure, because cron mails whatever is printed.
    if let Err(error) = remember(dir, state_dir)
        && !has_record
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

/// Writes a marker for each spelling of `dir`.
fn remember(dir: &Path, state_dir: Option<&Path>) -> io::Result<()> {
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

/// Returns the folder's absolute path both as it was typed and with symbolic links resolved. Both
/// are needed, because a link cannot be resolved while its share is not mounted.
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
