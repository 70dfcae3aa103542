//! The records that `get` keeps in a folder. Each is a file that only grows, with one line of JSON for each entry.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};

use serde::Serialize;
use serde::de::DeserializeOwned;

/// A record that this process has locked. Dropping it releases the lock.
pub struct JsonLines(File);

impl JsonLines {
    /// Waits for other runs to release the file.
    pub fn lock(file: File) -> io::Result<Self> {
        file.lock()?;
        Ok(Self(file))
    }

    /// Skips what is no entry, because a power cut can leave half a line.
    pub fn read<T: DeserializeOwned>(&mut self) -> io::Result<Vec<T>> {
        let mut bytes = Vec::new();
        self.0.read_to_end(&mut bytes)?;
        let lines = bytes.split(|byte| *byte == b'\n');
        Ok(lines
            .filter_map(|line| serde_json::from_slice(line).ok())
            .collect())
    }

    pub fn append(&mut self, entry: &impl Serialize) -> io::Result<()> {
        let mut line = serde_json::to_string(entry)? + "\n";
        if !self.ends_with_whole_line()? {
            line.insert(0, '\n');
        }
        self.0.write_all(line.as_bytes())
    }

    pub fn sync(&self) -> io::Result<()> {
        self.0.sync_all()
    }

    /// Leaves the file's position at its end.
    fn ends_with_whole_line(&mut self) -> io::Result<bool> {
        if self.0.seek(SeekFrom::End(0))? == 0 {
            return Ok(true);
        }
        let mut last = [0];
        self.0.seek(SeekFrom::End(-1))?;
        self.0.read_exact(&mut last)?;
        Ok(last == *b"\n")
    }
}
