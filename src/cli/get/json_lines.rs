//! Reads and appends to the files in which `get` notes what it has done. Such a file only grows,
//! and has one line of JSON for each entry. Each line states the version of its `format`.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::disk::if_exists;

/// Is implemented by what a line holds.
pub trait Entry: Serialize + DeserializeOwned {
    /// Gives the newest format that this release can read.
    const FORMAT: u32;

    /// Returns the format that the entry is written in.
    fn format(&self) -> u32 {
        Self::FORMAT
    }
}

#[derive(Deserialize)]
struct Version {
    format: u32,
}

#[derive(Deserialize, Serialize)]
struct Line<T> {
    format: u32,
    #[serde(flatten)]
    entry: T,
}

/// Reads the entries of the file at `path`, and changes nothing. A missing file has no entries.
pub fn read<T: Entry>(path: &Path) -> io::Result<Vec<T>> {
    let Some(mut file) = if_exists(File::open(path))? else {
        return Ok(Vec::new());
    };
    // On SMB and on Windows, a read fails while a writer has the file locked. Other disks need no
    // lock for reading, and may have none.
    let _ = file.lock_shared();
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)?;
    parse(&bytes)
}

/// Parses entries. A line that does not parse is skipped, because a power cut can leave half a
/// line. Fails if a line has a newer format, because skipping that could lose what it says.
pub fn parse<T: Entry>(bytes: &[u8]) -> io::Result<Vec<T>> {
    let mut entries = Vec::new();
    for line in bytes.split(|byte| *byte == b'\n') {
        if let Ok(Version { format }) = serde_json::from_slice(line)
            && format > T::FORMAT
        {
            return Err(io::Error::other(format!(
                "a newer masv-proxy has left a record of format {format} in it, so upgrade this one"
            )));
        }
        if let Ok(Line { entry, .. }) = serde_json::from_slice(line) {
            entries.push(entry);
        }
    }
    Ok(entries)
}

/// Returns the line for an entry, with its line ending.
pub fn line_for(entry: &impl Entry) -> String {
    let format = entry.format();
    serde_json::to_string(&Line { format, entry }).expect("an entry is plain data") + "\n"
}

/// Appends entries, each on a new line, even if the file ends with half a line.
pub fn append(file: &mut File, entries: &[impl Entry]) -> io::Result<()> {
    let mut text: String = entries.iter().map(line_for).collect();
    // This check also moves to the end of the file, where the entries must be written.
    if !ends_with_whole_line(file)? {
        text.insert(0, '\n');
    }
    file.write_all(text.as_bytes())
}

/// Returns whether the file is empty or ends with a line break. The file's position is left at its
/// end.
fn ends_with_whole_line(file: &mut File) -> io::Result<bool> {
    if file.seek(SeekFrom::End(0))? == 0 {
        return Ok(true);
    }
    let mut last = [0];
    file.seek(SeekFrom::End(-1))?;
    file.read_exact(&mut last)?;
    Ok(last == *b"\n")
}
