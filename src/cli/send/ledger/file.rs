//! Reads, locks and writes a ledger's file, so that it survives a kill or a full disk at any point.
//!
//! The first line holds the whole ledger, and is only ever replaced by a rename. So a first line
//! that cannot be read is damage, and never the trace of a crash. Each further line holds the hash
//! of one file that was read since. Such a line only saves work, so a torn one is skipped.

use std::ffi::OsString;
use std::fs::{self, File, TryLockError};
use std::io::{self, BufRead, BufReader, BufWriter, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::{FORMAT, FileVersion, LedgerContents};
use crate::cli::send::source::with_resolved_folder;
use crate::platform;

const LOCK_POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Gives access to the file of one ledger.
pub struct LedgerFile {
    path: PathBuf,
    /// Holds the lock, which keeps other runs of the job away. It is on a file of its own, because
    /// the ledger's file is replaced with each change.
    lock: Option<File>,
    has_failed: bool,
}

/// Says why a ledger cannot be used. The message completes a sentence that starts with its path.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("is locked by another run")]
    Busy,
    #[error(
        "cannot be used: {0}. Check that its folder exists and that this user can write there, or \
         name another file with --ledger"
    )]
    Unusable(#[from] io::Error),
    #[error(
        "is damaged, or is no ledger: {0}. Restore it from a backup, or move it aside. To start \
         afresh without sending everything again, then run the command once with --mark-delivered"
    )]
    Damaged(String),
    #[error("was written by a newer release of masv-proxy. Use that release")]
    Newer,
    #[error(
        "was written for the upstream {found}, and the proxy forwards to {wanted}. Name another \
         file with --ledger"
    )]
    OtherUpstream { found: String, wanted: String },
}

/// Holds the one field that every format has.
#[derive(Deserialize)]
struct Version {
    format: u32,
}

impl LedgerFile {
    /// Returns access to the ledger at `path`, which need not exist. A symbolic link is followed,
    /// so that replacing the ledger leaves the link as it is.
    pub fn at(path: &Path) -> Self {
        let resolved = path
            .canonicalize()
            .ok()
            .or_else(|| with_resolved_folder(path));
        Self {
            path: resolved.unwrap_or_else(|| path.to_owned()),
            lock: None,
            has_failed: false,
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

    /// Returns the paths of all files that belong to the ledger.
    pub fn all_paths(&self) -> Vec<PathBuf> {
        vec![self.path.clone(), self.beside(".lock"), self.beside(".new")]
    }

    fn beside(&self, ending: &str) -> PathBuf {
        let mut path = OsString::from(&self.path);
        path.push(ending);
        path.into()
    }

    /// Takes the lock, and waits up to `patience` for another run to release it.
    pub fn lock(&mut self, patience: Duration) -> Result<(), OpenError> {
        if self.path.is_dir() {
            return Err(io::Error::other("it is a folder").into());
        }
        let lock = platform::append_to_private_file(&self.beside(".lock"))?;
        let started = Instant::now();
        loop {
            match lock.try_lock() {
                Ok(()) => break,
                Err(TryLockError::Error(error)) => return Err(error.into()),
                Err(TryLockError::WouldBlock) if started.elapsed() >= patience => {
                    return Err(OpenError::Busy);
                }
                Err(TryLockError::WouldBlock) => std::thread::sleep(LOCK_POLL_INTERVAL),
            }
        }
        self.lock = Some(lock);
        Ok(())
    }

    /// Reads the ledger, which must be for `upstream`. A missing file is an empty ledger.
    pub fn read(&self, upstream: &str) -> Result<LedgerContents, OpenError> {
        let mut reader = match File::open(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                return Ok(LedgerContents {
                    format: FORMAT,
                    upstream: upstream.to_owned(),
                    ..LedgerContents::default()
                });
            }
            file => BufReader::new(file?),
        };
        if reader.fill_buf()?.is_empty() {
            return Err(OpenError::Damaged("it is empty".into()));
        }
        let mut contents = match first_value::<LedgerContents>(&mut reader) {
            Ok(contents) if contents.format == FORMAT => contents,
            Err(error) if error.is_io() => return Err(io::Error::from(error).into()),
            _ if self.has_newer_format() => return Err(OpenError::Newer),
            Ok(_) => return Err(OpenError::Damaged("its format is unknown".into())),
            // serde's message is left out, because it could quote a file that is no ledger.
            Err(error) => {
                let place = format!("line {}, column {}", error.line(), error.column());
                return Err(OpenError::Damaged(format!("reading fails at {place}")));
            }
        };
        if contents.upstream != upstream {
            return Err(OpenError::OtherUpstream {
                found: contents.upstream,
                wanted: upstream.to_owned(),
            });
        }
        for line in reader.split(b'\n') {
            if let Ok((name, version)) = serde_json::from_slice(&line?) {
                contents.add_version(name, version);
            }
        }
        Ok(contents)
    }

    fn has_newer_format(&self) -> bool {
        let Ok(file) = File::open(&self.path) else {
            return false;
        };
        let version = first_value::<Version>(&mut BufReader::new(file));
        version.is_ok_and(|version| version.format > FORMAT)
    }

    /// Replaces the ledger with `contents`, and waits until the disk has them.
    pub fn replace(&mut self, contents: &LedgerContents) -> io::Result<()> {
        let new_path = self.beside(".new");
        // A run that was killed may have left this file.
        let _ = fs::remove_file(&new_path);
        let write = || {
            let mut writer = BufWriter::new(platform::create_private_file(&new_path)?);
            serde_json::to_writer(&mut writer, contents)?;
            writer.write_all(b"\n")?;
            writer.into_inner()?.sync_all()?;
            fs::rename(&new_path, &self.path)
        };
        if let Err(error) = write() {
            // On a full disk, half a ledger would take the last free space.
            let _ = fs::remove_file(&new_path);
            return Err(error);
        }
        platform::sync_folder(self.folder());
        Ok(())
    }

    /// Appends the hash of one file. If that fails, as it does before the ledger was first written,
    /// a later run at worst reads the file again.
    pub fn append(&mut self, name: &str, version: &FileVersion) {
        let json = serde_json::to_string(&(name, version)).expect("a version is plain data");
        if let Ok(mut file) = File::options().append(true).open(&self.path) {
            let _ = file.write_all(format!("{json}\n").as_bytes());
        }
    }

    /// Notes that a write has failed, and returns whether it is the first to fail.
    pub fn note_failure(&mut self) -> bool {
        !std::mem::replace(&mut self.has_failed, true)
    }
}

/// Reads one JSON value, and leaves the rest of the file unread. The value may be spread over
/// lines, as it is after an edit with jq.
fn first_value<T: DeserializeOwned>(reader: &mut BufReader<File>) -> serde_json::Result<T> {
    T::deserialize(&mut serde_json::Deserializer::from_reader(reader))
}
