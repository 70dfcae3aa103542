//! Knows the files in the folder that a package goes into, and gives whole files their names.
//!
//! A rerun must recognize the files that it has fetched before. It goes by a file's checksum, or
//! else by the file's recorded origin, or else by the file's date. An *origin* is a package's id
//! together with a file's id, and [`Origins`] records the origins on the disk.

use std::fs::{self, File, Metadata};
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use super::disk::{self, DiskAbilities, hash_of, look_at};
use super::listing::ListedFile;
use super::origins::{FileOrigin, Origins};
use crate::files::path;

/// Marks the start of 1981, as a time since the epoch. A tool that does not know a file's date
/// writes 1970 or 1980. Many files can share such a date, so it does not identify a file.
const FIRST_IDENTIFYING_DATE: Duration = Duration::from_secs(347_155_200);

/// Describes the folder that one package is fetched into.
pub struct Destination {
    pub dir: PathBuf,
    package_id: String,
    origins: Origins,
    /// Is true for a folder that holds only this package's files.
    is_exclusive: bool,
}

/// Says what has a file's name on the disk.
#[derive(Clone, Copy, PartialEq)]
pub enum Found {
    Nothing,
    Same,
    Different(Difference),
}

/// Says how a file on the disk differs from the package's file.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Difference {
    #[error("it is not a plain file")]
    Kind,
    #[error("it has {found} bytes, and not {listed}")]
    Size { found: u64, listed: u64 },
    #[error("its checksum differs")]
    Checksum,
    #[error("it was fetched from another package")]
    Origin,
    #[error("its date differs, and the package has no checksum for it")]
    Date,
}

impl Destination {
    /// Describes a folder that the user has named, so a file in it may have come from anywhere.
    pub fn shared(dir: &Path, package_id: &str) -> io::Result<Self> {
        Ok(Self {
            dir: dir.to_owned(),
            package_id: package_id.to_owned(),
            origins: Origins::read(dir)?,
            is_exclusive: false,
        })
    }

    /// Describes a folder that `get --inbox` has made for this package alone.
    pub fn exclusive(dir: &Path, package_id: &str) -> io::Result<Self> {
        Ok(Self {
            is_exclusive: true,
            ..Self::shared(dir, package_id)?
        })
    }

    /// Returns the file's final path on the disk.
    pub fn path_for(&self, file: &ListedFile) -> PathBuf {
        self.dir.join(file.saved_path())
    }

    /// Describes what has the file's name. Fails if a folder above it is a file or a symbolic link.
    pub fn look_for(&self, file: &ListedFile) -> io::Result<Option<Metadata>> {
        for folder in path::ancestors(file.saved_path()) {
            let folder = self.dir.join(folder);
            let Some(found) = look_at(&folder)? else {
                return Ok(None);
            };
            disk::require_folder(&folder, &found)?;
        }
        look_at(&self.path_for(file))
    }

    /// Compares the file with what has its name. Reads the contents only if there is a `checksum`.
    pub fn compare(&self, file: &ListedFile, checksum: Option<u64>) -> io::Result<Found> {
        let Some(found) = self.look_for(file)? else {
            return Ok(Found::Nothing);
        };
        let difference = if !found.is_file() {
            Some(Difference::Kind)
        } else if found.len() != file.size {
            Some(Difference::Size {
                found: found.len(),
                listed: file.size,
            })
        } else if let Some(expected) = checksum {
            let actual = hash_of(File::open(self.path_for(file))?)?.digest();
            (actual != expected).then_some(Difference::Checksum)
        } else {
            self.compare_origin_or_date(file, found.modified()?)
        };
        Ok(difference.map_or(Found::Same, Found::Different))
    }

    /// Judges the file on the disk, which was modified at `date`, without reading it.
    fn compare_origin_or_date(&self, file: &ListedFile, date: SystemTime) -> Option<Difference> {
        if self.is_exclusive {
            return None;
        }
        match self.origins.recorded_for(file.saved_path()) {
            Some(origin) => (*origin != self.origin_of(file)).then_some(Difference::Origin),
            None => (file.modified() != Some(date)).then_some(Difference::Date),
        }
    }

    /// Returns whether the file's name is taken by what `get` seems to have fetched from another
    /// package. A recorded origin points to `get`. So does a date in whole seconds, because `get`
    /// sets such dates.
    pub fn may_be_from_another_package(&self, file: &ListedFile) -> io::Result<bool> {
        let Some(found) = self.look_for(file)? else {
            return Ok(false);
        };
        let date = found.modified()?;
        let since_epoch = date.duration_since(SystemTime::UNIX_EPOCH);
        let has_whole_seconds = since_epoch.unwrap_or_default().subsec_nanos() == 0;
        Ok(match self.compare_origin_or_date(file, date) {
            Some(Difference::Date) => has_whole_seconds,
            difference => difference.is_some(),
        })
    }

    /// Moves a whole file from `partial` to its final path. Returns `false`, and moves nothing, if
    /// something has taken that path during the download.
    pub fn place(
        &self,
        file: &ListedFile,
        partial: &Path,
        disk: DiskAbilities,
    ) -> io::Result<bool> {
        disk::create_parent_folders(&self.dir, file.saved_path())?;
        let path = self.path_for(file);
        // The origin is recorded before the rename. Otherwise a crash between the two could leave a
        // file that the next run does not recognize.
        if self.needs_origin(file, partial, disk)? {
            if look_at(&path)?.is_some() {
                return Ok(false);
            }
            self.origins.add(file.saved_path(), self.origin_of(file))?;
        }
        match disk::rename_without_replacing(partial, &path) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }

    fn origin_of(&self, file: &ListedFile) -> FileOrigin {
        FileOrigin {
            package_id: self.package_id.clone(),
            file_id: file.id.clone(),
        }
    }

    /// Returns whether a later run could not recognize the file at `partial` by its date.
    fn needs_origin(
        &self,
        file: &ListedFile,
        partial: &Path,
        disk: DiskAbilities,
    ) -> io::Result<bool> {
        if !disk.keeps_dates {
            return Ok(true);
        }
        // In a package's own folder, only `--verify` goes by dates, and it ignores a missing one.
        if self.is_exclusive {
            return Ok(false);
        }
        // An earlier file of this name may have left an origin. The next run would trust that origin
        // more than the date, so a new origin must override it.
        if self.origins.recorded_for(file.saved_path()).is_some() {
            return Ok(true);
        }
        // The date is read back, because even a good disk has a limited range of dates.
        let date = fs::metadata(partial)?.modified()?;
        Ok(file.modified() != Some(date) || date < SystemTime::UNIX_EPOCH + FIRST_IDENTIFYING_DATE)
    }
}
