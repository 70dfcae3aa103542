//! Holds the files and folders that are to go into a package, and reads those files.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::PathBuf;

use bytesize::ByteSize;
use xxhash_rust::xxh64::Xxh64;

use super::error::SendError;
use super::stamp::{FileTime, Stamp};
use crate::cli::terminal::count;

/// Sets how many bytes are read from a file at once.
pub const PIECE_BYTES: usize = 256 << 10;

/// Names the reason of an error about a file that is still being written.
pub const FILE_CHANGED: &str = "file_changed";

/// Lists what is to go into a package.
#[derive(Default)]
pub struct Selection {
    /// Lists the files sorted by name, so that the order of the arguments does not matter.
    pub files: Vec<FoundFile>,
    /// Lists the folders that have nothing to send in them, by their paths in the package.
    pub empty_folders: Vec<String>,
}

/// Describes a file as the walk has found it.
pub struct FoundFile {
    /// Holds the absolute path on the disk, with no symbolic link in it.
    pub location: PathBuf,
    /// Holds the path in the package.
    pub name: String,
    pub stamp: Stamp,
}

impl Selection {
    pub fn total_bytes(&self) -> u64 {
        self.files.iter().map(|file| file.stamp.size).sum()
    }

    /// Removes the files for which `is_wanted` returns false.
    pub fn retain(&mut self, is_wanted: impl FnMut(&FoundFile) -> bool) {
        let count_before = self.files.len();
        self.files.retain(is_wanted);
        if self.files.len() < count_before {
            self.note_incomplete();
        }
    }

    /// Notes that the selection lacks some of the sources' files. Empty folders go only into a
    /// package that has all files, or else a job with `--new` would send them again each time.
    pub fn note_incomplete(&mut self) {
        self.empty_folders.clear();
    }

    /// Returns the date that every empty folder gets, which is that of the newest file. A folder's
    /// real date changes whenever Finder looks into it, and would change the idempotency key.
    pub fn folder_date(&self) -> FileTime {
        let dates = self.files.iter().map(|file| file.stamp.modified);
        dates.max().unwrap_or(FileTime(0))
    }
}

/// Returns a number of files and their size, such as `2 files of 1.5 MiB`.
pub fn describe_files(file_count: usize, bytes: u64) -> String {
    format!("{} of {}", count(file_count, "file"), ByteSize(bytes))
}

/// Holds the hash of a whole file.
#[derive(Clone, Copy)]
pub struct FileHash {
    pub xxh64: u64,
    /// Is true if the file's stamp is sure to change with any later write, so that the hash holds
    /// for as long as the stamp does.
    pub lasts_with_stamp: bool,
}

impl FoundFile {
    /// Opens the file for reading.
    pub fn open(&self) -> Result<FileReader<'_>, SendError> {
        let opened_at = FileTime::now();
        let handle = File::open(&self.location).map_err(|error| self.unreadable(&error))?;
        // `location` had no symbolic link in it when the file was found. If a link has since
        // replaced the file or a folder above it, any other file could have been opened.
        let real = self.location.canonicalize();
        if real.map_err(|error| self.unreadable(&error))? != self.location {
            return Err(self.changed());
        }
        // A file that has changed already is not worth reading.
        self.require_same_stamp(&handle)?;
        Ok(FileReader {
            file: self,
            rest: handle.take(self.stamp.size),
            hasher: Xxh64::new(0),
            opened_at,
        })
    }

    /// Reads the whole file, and returns its hash.
    pub fn hash(&self) -> Result<FileHash, SendError> {
        let mut reader = self.open()?;
        let mut buffer = Vec::new();
        while reader.read_into(&mut buffer, PIECE_BYTES)? > 0 {
            buffer.clear();
        }
        reader.finish()
    }

    /// Fails unless the file still has the stamp with which it was found.
    pub fn require_unchanged(&self) -> Result<(), SendError> {
        // The file is opened, because an NFS client would otherwise answer from its cache.
        let handle = File::open(&self.location).map_err(|error| self.unreadable(&error))?;
        self.require_same_stamp(&handle)
    }

    fn require_same_stamp(&self, handle: &File) -> Result<(), SendError> {
        let metadata = handle.metadata().map_err(|error| self.unreadable(&error))?;
        if Stamp::of(&metadata) != self.stamp {
            return Err(self.changed());
        }
        Ok(())
    }

    /// Returns the error for a file that has changed or gone since it was found.
    fn changed(&self) -> SendError {
        self.not_finished("changed while it was sent")
    }

    /// Returns the error for a file that is still being written. `symptom` follows the file's path.
    pub fn not_finished(&self, symptom: &str) -> SendError {
        let message = format!(
            "{:?} {symptom}, so nothing was delivered. Run the same command again when it is \
             finished.",
            self.location
        );
        SendError::failed(FILE_CHANGED, message)
    }

    fn unreadable(&self, error: &io::Error) -> SendError {
        if error.kind() == ErrorKind::NotFound {
            return self.changed();
        }
        let message = format!(
            "{:?} cannot be read: {error}. Run the same command again to continue.",
            self.location
        );
        SendError::failed("file_unreadable", message)
    }
}

/// Reads and hashes one file, and makes sure that it is still the file that was found.
pub struct FileReader<'a> {
    file: &'a FoundFile,
    /// Yields the bytes that have not been read, up to the size that the file was found with.
    rest: io::Take<File>,
    hasher: Xxh64,
    opened_at: FileTime,
}

impl FileReader<'_> {
    /// Returns whether as many bytes have been read as the file was found with.
    pub fn is_at_end(&self) -> bool {
        self.rest.limit() == 0
    }

    /// Appends at most `limit` bytes to `buffer`, and returns how many. Zero means the end.
    pub fn read_into(&mut self, buffer: &mut Vec<u8>, limit: usize) -> Result<usize, SendError> {
        let start = buffer.len();
        let read = self.rest.by_ref().take(limit as u64).read_to_end(buffer);
        let length = read.map_err(|error| self.file.unreadable(&error))?;
        self.hasher.update(&buffer[start..]);
        Ok(length)
    }

    /// Returns the hash of the file, which must have been read to its end. Fails if the file has
    /// changed since it was found.
    pub fn finish(self) -> Result<FileHash, SendError> {
        self.file.require_same_stamp(self.rest.get_ref())?;
        if !self.is_at_end() {
            return Err(self.file.changed());
        }
        Ok(FileHash {
            xxh64: self.hasher.digest(),
            lasts_with_stamp: self.file.stamp.shows_writes_after(self.opened_at),
        })
    }
}
