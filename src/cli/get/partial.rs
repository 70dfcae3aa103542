//! Writes the *partial files* of a package, which hold its files until they are whole.
//!
//! The partial files lie in the package's work folder, and a later run continues them. A second
//! thread syncs a file while it grows, and notes each good sync in the [`Journal`].

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread::{self, ScopedJoinHandle};
use std::time::Duration;

use indicatif::ProgressBar;
use parking_lot::Mutex;
use xxhash_rust::xxh64::{Xxh64, xxh64};

use super::disk::{self, hash_of, if_exists, open_plain_file};
use super::journal::{Journal, Progress};
use super::listing::ListedFile;
use super::lock::LockCheck;
use super::remote::{RemoteFile, Sink, TransferError};
use super::work_folder::WorkFolder;
use crate::platform;

const EXTENSION: &str = "partial";
/// Marks the partial files of version 0.2.0, which kept no journal.
const UNJOURNALED_EXTENSION: &str = "part";
/// Marks the empty files with which version 0.2.0 noted a second try.
const SECOND_TRY_EXTENSION: &str = "retried";
/// Sets the pause between the syncs of a growing file. A killed run loses what has arrived since.
const SYNC_INTERVAL: Duration = Duration::from_millis(500);

/// Says whether a download must hash the file.
#[derive(Clone, Copy, PartialEq)]
pub enum Hashing {
    On,
    Off,
}

/// Gives access to the partial files in one work folder.
pub struct PartialFiles {
    folder: PathBuf,
    journal: Mutex<Journal>,
    /// Counts the safe bytes that each partial file had when this run began, by name.
    kept_bytes: HashMap<String, u64>,
}

/// Returns the name of a file's partial file, without the extension. The name depends on the file's
/// id and size, so a download never resumes from the bytes of a different file.
fn name_for(file: &ListedFile) -> String {
    // The size enters the hash as its seed.
    format!("{:016x}", xxh64(file.id.as_bytes(), file.size))
}

/// Holds the lengths of the files in a work folder, by their names without the extension.
#[derive(Default)]
struct FolderContents {
    partials: HashMap<String, u64>,
    unjournaled: HashMap<String, u64>,
    second_tries: HashMap<String, u64>,
}

impl FolderContents {
    fn list(folder: &Path) -> io::Result<Self> {
        let mut contents = Self::default();
        for entry in if_exists(fs::read_dir(folder))?.into_iter().flatten() {
            let entry = entry?;
            let file_name = entry.file_name().to_string_lossy().into_owned();
            let Some((name, extension)) = file_name.split_once('.') else {
                continue;
            };
            let lengths = match extension {
                EXTENSION => &mut contents.partials,
                UNJOURNALED_EXTENSION => &mut contents.unjournaled,
                SECOND_TRY_EXTENSION => &mut contents.second_tries,
                _ => continue,
            };
            lengths.insert(name.to_owned(), entry.metadata()?.len());
        }
        Ok(contents)
    }
}

impl PartialFiles {
    /// Looks at the partial files, and changes nothing. The folder may be missing.
    pub fn read(work_folder: &Path) -> io::Result<Self> {
        let contents = FolderContents::list(work_folder)?;
        Self::new(work_folder, &contents, LockCheck::default())
    }

    /// Prepares to continue the partial files.
    pub fn open(work_folder: &WorkFolder) -> io::Result<Self> {
        let contents = FolderContents::list(&work_folder.path)?;
        let files = Self::new(&work_folder.path, &contents, work_folder.lock_check())?;
        files.migrate(contents)?;
        Ok(files)
    }

    fn new(folder: &Path, contents: &FolderContents, lock_check: LockCheck) -> io::Result<Self> {
        let journal = Journal::read(folder, lock_check)?;
        let mut kept_bytes = contents.unjournaled.clone();
        for (name, length) in &contents.partials {
            let synced_bytes = journal.progress(name).synced_bytes;
            kept_bytes.insert(name.clone(), synced_bytes.min(*length));
        }
        Ok(Self {
            folder: folder.to_owned(),
            journal: Mutex::new(journal),
            kept_bytes,
        })
    }

    /// Takes over the partial files of version 0.2.0.
    fn migrate(&self, contents: FolderContents) -> io::Result<()> {
        let mut journal = self.journal.lock();
        for name in contents.second_tries.keys() {
            let progress = Progress {
                is_second_try: true,
                ..journal.progress(name)
            };
            journal.replace(name, progress)?;
            fs::remove_file(self.path_of(name).with_extension(SECOND_TRY_EXTENSION))?;
        }
        for (name, length) in contents.unjournaled {
            let progress = Progress {
                synced_bytes: length,
                ..journal.progress(&name)
            };
            journal.replace(&name, progress)?;
            let path = self.path_of(&name);
            fs::rename(path.with_extension(UNJOURNALED_EXTENSION), path)?;
        }
        Ok(())
    }

    fn path_of(&self, name: &str) -> PathBuf {
        self.folder.join(name).with_extension(EXTENSION)
    }

    /// Returns the path where `file` is kept until it is whole.
    pub fn path_for(&self, file: &ListedFile) -> PathBuf {
        self.path_of(&name_for(file))
    }

    /// Returns how many bytes of `file` earlier runs have left safely on the disk.
    pub fn kept_bytes(&self, file: &ListedFile) -> u64 {
        let kept_bytes = self.kept_bytes.get(&name_for(file));
        kept_bytes.map_or(0, |bytes| file.size.min(*bytes))
    }

    /// Returns whether earlier runs have left any bytes.
    pub fn has_kept_bytes(&self) -> bool {
        self.kept_bytes.values().any(|bytes| *bytes > 0)
    }

    /// Discards a file that does not match its checksum, so that it is fetched again. Returns
    /// `false` and keeps the file if it was already the second try, because MASV bills each one.
    pub fn start_second_try(&self, file: &ListedFile) -> io::Result<bool> {
        let name = name_for(file);
        let mut journal = self.journal.lock();
        if journal.progress(&name).is_second_try {
            return Ok(false);
        }
        let progress = Progress {
            synced_bytes: 0,
            is_second_try: true,
        };
        journal.replace(&name, progress)?;
        Ok(true)
    }

    /// Downloads what the partial file lacks, and gives it the file's date. After `Ok`, the whole
    /// file is safely on the disk. Returns its XXH64 if `hashing` is on.
    pub fn complete(
        &self,
        remote: RemoteFile,
        hashing: Hashing,
        progress: &ProgressBar,
    ) -> Result<Option<u64>, TransferError> {
        let mut partial = self.reopen(remote.file)?;
        // The hash must also cover the bytes that an earlier run has downloaded.
        let mut hash = match hashing {
            Hashing::On => Some(hash_of(&partial.file)?),
            Hashing::Off => None,
        };
        partial
            .file
            .seek(SeekFrom::Start(*partial.length.get_mut()))?;
        let Filling { download, syncs } = partial.fill(remote, &mut hash, progress);
        // A disk reports a lost write only once, so a further sync would seem to succeed.
        syncs?;
        // What has arrived is synced even if the download has failed, so that it is not billed again.
        disk::sync(&partial.file)?;
        if download.is_ok() {
            set_date(&partial.file, remote, progress);
        }
        platform::close_file(partial.file)?;
        let mut journal = self.journal.lock();
        journal.lock_check.require_held()?;
        journal.advance(&partial.name, partial.length.into_inner());
        download.map(|()| hash.map(|hash| hash.digest()))
    }

    /// Opens or creates a partial file, and cuts off the bytes that are not known to be safe.
    fn reopen(&self, listed: &ListedFile) -> io::Result<OpenPartial<'_>> {
        let name = name_for(listed);
        let file = open_plain_file(&self.path_of(&name))?;
        let found_bytes = file.metadata()?.len();
        let noted = self.journal.lock().progress(&name);
        let safe_bytes = noted.synced_bytes.min(found_bytes).min(listed.size);
        if safe_bytes < noted.synced_bytes {
            let progress = Progress {
                synced_bytes: safe_bytes,
                ..noted
            };
            self.journal.lock().replace(&name, progress)?;
        }
        if safe_bytes < found_bytes {
            file.set_len(safe_bytes)?;
        }
        Ok(OpenPartial {
            journal: &self.journal,
            name,
            file,
            length: AtomicU64::new(safe_bytes),
        })
    }

    /// Removes the partial files, except those of `unfetched` that hold safe bytes. Failures are
    /// ignored, because a later run removes what is left.
    pub fn keep_only<'a>(self, unfetched: impl Iterator<Item = &'a ListedFile>) {
        if self.journal.lock().lock_check.require_held().is_err() {
            return;
        }
        let Ok(contents) = FolderContents::list(&self.folder) else {
            return;
        };
        let wanted: HashSet<_> = unfetched.map(name_for).collect();
        let mut is_journal_needed = false;
        for (name, length) in contents.partials {
            let progress = self.journal.lock().progress(&name);
            let has_safe_bytes = length.min(progress.synced_bytes) > 0;
            if wanted.contains(&name) && (has_safe_bytes || progress.is_second_try) {
                is_journal_needed = true;
            } else {
                let _ = fs::remove_file(self.path_of(&name));
            }
        }
        if !is_journal_needed {
            // The journal is closed first, because some disks cannot remove an open file.
            let path = self.journal.into_inner().path.clone();
            let _ = fs::remove_file(path);
        }
    }
}

/// Gives a file the sender's date. A disk that refuses gets one warning for the whole run.
fn set_date(file: &File, remote: RemoteFile, progress: &ProgressBar) {
    if let Some(date) = remote.file.modified()
        && let Err(error) = file.set_modified(date)
    {
        remote.getter.date_warning.call_once(|| {
            let warning = format!(
                "The files do not get the sender's dates, because the disk refuses: {error}."
            );
            progress.suspend(|| remote.getter.terminal.note(&warning));
        });
    }
}

/// Holds the outcomes of the two threads that have filled a partial file.
struct Filling {
    download: Result<(), TransferError>,
    syncs: io::Result<()>,
}

/// Holds a partial file while it is written.
struct OpenPartial<'a> {
    journal: &'a Mutex<Journal>,
    name: String,
    file: File,
    /// Counts the bytes that have been written, whether or not they are synced.
    length: AtomicU64,
}

impl OpenPartial<'_> {
    /// Appends the rest of the file, while a second thread syncs it.
    fn fill(
        &self,
        remote: RemoteFile,
        hash: &mut Option<Xxh64>,
        progress: &ProgressBar,
    ) -> Filling {
        thread::scope(|scope| {
            let (stop, stopped) = mpsc::channel();
            let first_length = self.length.load(SeqCst);
            let syncer = scope.spawn(move || self.sync_regularly(first_length, &stopped));
            let mut writer = PartialWriter {
                partial: self,
                hash,
                syncer: &syncer,
            };
            let download = remote.complete(&mut writer, progress);
            drop(stop);
            let syncs = syncer.join().expect("the thread does not panic");
            Filling { download, syncs }
        })
    }

    /// Syncs the file whenever it has grown, until the sender of `stopped` is dropped.
    fn sync_regularly(&self, mut synced_bytes: u64, stopped: &Receiver<()>) -> io::Result<()> {
        while stopped.recv_timeout(SYNC_INTERVAL) == Err(RecvTimeoutError::Timeout) {
            // The length is read first, because a sync may miss what is written while it runs.
            let length = self.length.load(SeqCst);
            if length > synced_bytes {
                disk::sync(&self.file)?;
                self.journal.lock().advance(&self.name, length);
                synced_bytes = length;
            }
        }
        Ok(())
    }
}

/// Appends to a partial file, until the thread that syncs the file fails.
struct PartialWriter<'a, 'scope> {
    partial: &'a OpenPartial<'a>,
    hash: &'a mut Option<Xxh64>,
    syncer: &'a ScopedJoinHandle<'scope, io::Result<()>>,
}

impl Sink for PartialWriter<'_, '_> {
    fn length(&self) -> u64 {
        self.partial.length.load(SeqCst)
    }

    fn append(&mut self, piece: &[u8]) -> io::Result<()> {
        if self.syncer.is_finished() {
            // This error only ends the download. The user is shown the error of the sync.
            return Err(io::Error::other("the file could not be synced"));
        }
        (&self.partial.file).write_all(piece)?;
        if let Some(hash) = self.hash {
            hash.update(piece);
        }
        self.partial.length.fetch_add(piece.len() as u64, SeqCst);
        Ok(())
    }
}
