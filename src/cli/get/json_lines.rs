//! Reads and appends to the record files in which `get` notes what it has fetched into a folder.
//! Such a file only grows, and has one line of JSON for each entry.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};

use serde::Serialize;
use serde::de::DeserializeOwned;

/// Holds the lock on a record file. Dropping the value releases the lock.
pub struct JsonLines {
    file: File,
}

impl JsonLines {
    /// Locks the file, and waits if another run of `get` holds the lock.
    pub fn lock(file: File) -> io::Result<Self> {
        file.lock()?;
        Ok(Self { file })
    }

    /// Reads all entries. A line that does not parse is skipped, because a power cut can leave half
    /// a line.
    pub fn read<T: DeserializeOwned>(&mut self) -> io::Result<Vec<T>> {
        let mut bytes = Vec::new();
        self.file.read_to_end(&mut bytes)?;
        let lines = bytes.split(|byte| *byte == b'\n');
        Ok(lines
            .filter_map(|line| serde_json::from_slice(line).ok())
            .collect())
    }

    /// Appends an entry on a new line, even if the file ends with half a line.
    pub fn append(&mut self, entry: &impl Serialize) -> io::Result<()> {
        let mut line = serde_json::to_string(entry)? + "\n";
        // This check also moves to the end of the file, where the entry must be written.
        if !self.ends_with_whole_line()? {
            line.insert(0, '\n');
        }
        self.file.write_all(line.as_bytes())
    }

    /// Waits until the appended entries have reached the disk.
    pub fn sync(&self) -> io::Result<()> {
        self.file.sync_all()
    }

    /// Returns whether the file is empty or ends with a line break. The file's position is left at
    /// its end.
    fn ends_with_whole_line(&mut self) -> io::Result<bool> {
        if self.file.seek(SeekFrom::End(0))? == 0 {
            return Ok(true);
        }
        let mut last = [0];
        self.file.seek(SeekFrom::End(-1))?;
        self.file.read_exact(&mut last)?;
        Ok(last == *b"\n")
    }
}
