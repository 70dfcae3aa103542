//! Remembering in the user's state directory that a folder has an inbox record.
//!
//! A share that is not mounted looks like a new folder. Without this, a run would fetch every package again, pay for
//! it, and put it on the wrong disk.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use serde_json::json;

use super::record::InboxRecord;
use crate::cli::exit::Exit;
use crate::cli::get::cannot_write;
use crate::cli::terminal::Terminal;
use crate::{platform, store};

const FORMAT: u32 = 1;

/// Makes sure that `dir` has a record. It creates one only in a folder that never had one.
pub fn ensure_record(dir: &Path, state_dir: Option<&Path>, terminal: Terminal) -> Result<(), Exit> {
    // The marks are read first, since another run makes them only after it has made the record.
    let is_known = state_dir.is_some_and(|state| {
        spellings(dir)
            .iter()
            .any(|folder| mark(state, folder).exists())
    });
    let record = InboxRecord::path(dir);
    let has_record = record.try_exists().map_err(cannot_write(dir))?;
    if is_known && !has_record {
        return Err(Exit::failed(format!(
            "The record {record:?} is missing, although an earlier run had it, so nothing was fetched. If the folder is \
             on a share, mount that. To start afresh on purpose, create an empty file of that name. Every package is \
             then fetched and billed again."
        )));
    }
    InboxRecord::create(dir).map_err(cannot_write(dir))?;
    // Only the first run says so, because cron mails whatever is printed.
    if let Err(error) = remember(dir, state_dir)
        && !has_record
    {
        terminal.note(&format!(
            "A later run cannot notice if this folder goes missing, because the state directory cannot be written \
             ({error}). Set MASV_PROXY_STATE_DIR to one that can."
        ));
    }
    Ok(())
}

fn remember(dir: &Path, state_dir: Option<&Path>) -> io::Result<()> {
    let state_dir = state_dir.ok_or(ErrorKind::NotFound)?;
    platform::create_private_directory(state_dir)?;
    for folder in spellings(dir) {
        let mark = mark(state_dir, &folder);
        if !mark.exists() {
            fs::write(
                mark,
                json!({ "format": FORMAT, "folder": folder.to_string_lossy() }).to_string(),
            )?;
        }
    }
    Ok(())
}

/// Returns the folder's absolute path with and without its symbolic links, which lead nowhere while a share is away.
fn spellings(dir: &Path) -> Vec<PathBuf> {
    let paths = [std::path::absolute(dir), dir.canonicalize()]
        .into_iter()
        .flatten();
    paths.map(|path| path.components().collect()).collect()
}

fn mark(state_dir: &Path, folder: &Path) -> PathBuf {
    state_dir.join(format!(
        "inbox-{}",
        store::hash(folder.as_os_str().as_encoded_bytes())
    ))
}
