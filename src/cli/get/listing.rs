//! Lists a package, chooses among its files, and gives each file its path on the disk.

use std::path::Path;
use std::time::SystemTime;

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};

use super::getter::Getter;
use super::names::{self, NamingRules};
use crate::cli::client::ClientError;
use crate::cli::exit::Exit;
use crate::cli::terminal::{Terminal, count};
use crate::files::path::quoted;
use crate::files::{Details, MANIFEST, dates, encode};

/// Holds the proxy's recursive listing of a package.
#[derive(Deserialize)]
pub struct PackageListing {
    #[serde(rename = "package")]
    details: Details,
    folders: Vec<ListedFolder>,
    files: Vec<ListedFile>,
    /// Lists the paths of the files that the sender never finished uploading.
    #[serde(default)]
    unfinished: Vec<String>,
}

#[derive(Deserialize)]
pub struct ListedFolder {
    /// Holds the folder's path in the package, which ends with a slash.
    pub path: String,
    /// Holds the path on the disk, which ends with a slash too.
    #[serde(skip)]
    pub saved_path: String,
}

/// Describes one file. The description is read from the listing, and printed again by `--json`.
#[derive(Clone, Deserialize, Serialize)]
pub struct ListedFile {
    pub id: String,
    /// Holds the file's path in the package.
    pub path: String,
    pub size: u64,
    last_modified: Option<String>,
    #[serde(default, skip_serializing)]
    pub virus_detected: bool,
    /// Holds the path on the disk, if that differs from `path`.
    #[serde(skip_serializing_if = "Option::is_none")]
    saved_as: Option<String>,
}

impl ListedFile {
    /// Returns the file's path on the disk, relative to the folder that the package goes into.
    pub fn saved_path(&self) -> &str {
        self.saved_as.as_ref().unwrap_or(&self.path)
    }

    /// Returns the file's date in whole seconds, or `None` if MASV's is missing or implausible.
    pub fn modified(&self) -> Option<SystemTime> {
        self.last_modified.as_deref().and_then(dates::parse)
    }

    pub fn is_manifest(&self) -> bool {
        self.path == MANIFEST
    }
}

impl PackageListing {
    /// Lists the package `id`. Fails if its files cannot be downloaded, because the package is
    /// still open, has expired or is deleted.
    pub fn fetch(getter: &Getter, id: &str) -> Result<Self, ClientError> {
        let target = format!("/files/packages/{}/?recursive", encode(id));
        let listing: Self = getter.read_json(&target)?;
        match listing.details.obstacle() {
            Some(obstacle) => Err(ClientError::Fatal(format!(
                "The package is {}. {}",
                obstacle.state, obstacle.remedy
            ))),
            None => Ok(listing),
        }
    }

    pub fn package_id(&self) -> &str {
        &self.details.id
    }

    /// Returns the paths of the files, and then those of the folders.
    fn paths(&self) -> impl Iterator<Item = &str> {
        let files = self.files.iter().map(|file| file.path.as_str());
        files.chain(self.folders.iter().map(|folder| folder.path.as_str()))
    }

    /// Chooses as [`Self::choose`] does, for a command that only looks at `dir`.
    pub fn choose_as_found_in(self, getter: &Getter, dir: &Path) -> ChosenFiles {
        let rules = NamingRules::infer(dir, &Vec::from_iter(self.paths()));
        self.choose(getter, rules)
    }

    /// Applies the user's patterns, and chooses a path on the disk for each file and folder.
    pub fn choose(mut self, getter: &Getter, rules: NamingRules) -> ChosenFiles {
        // Every file gets its name first, so that a name does not depend on the patterns.
        let mut assigned_paths = rules.assign(self.paths()).into_iter();
        for (file, assigned) in self.files.iter_mut().zip(assigned_paths.by_ref()) {
            file.saved_as = (assigned != file.path).then_some(assigned);
        }
        for (folder, assigned) in self.folders.iter_mut().zip(assigned_paths) {
            folder.saved_path = assigned;
        }

        let filter = &getter.filter;
        let manifest = self.files.iter().find(|file| file.is_manifest());
        let manifest = manifest.filter(|file| !file.virus_detected && !filter.excludes(MANIFEST));
        let manifest = manifest.cloned();
        let is_chosen = |file: &ListedFile| filter.chooses(&file.path);
        let (files, left_out) = self.files.into_iter().partition(is_chosen);
        self.folders.retain(|folder| filter.chooses(&folder.path));
        self.unfinished.retain(|path| filter.chooses(path));
        ChosenFiles {
            package_id: self.details.id,
            files,
            folders: self.folders,
            unfinished: self.unfinished,
            left_out,
            manifest,
        }
    }
}

/// Holds the part of a package that the user wants.
pub struct ChosenFiles {
    pub package_id: String,
    pub files: Vec<ListedFile>,
    pub folders: Vec<ListedFolder>,
    /// Lists the paths of the wanted files that the sender never finished uploading.
    pub unfinished: Vec<String>,
    /// Lists the files that `--include` or `--exclude` leaves out.
    pub left_out: Vec<ListedFile>,
    /// Holds the manifest that the files are checked against. It is used even if `--include` leaves
    /// it out of `files`, but not if `--exclude` does.
    pub manifest: Option<ListedFile>,
}

impl ChosenFiles {
    /// Returns the manifest if it is only read, and not saved among the files.
    pub fn unsaved_manifest(&self) -> Option<&ListedFile> {
        let is_saved = self.files.iter().any(ListedFile::is_manifest);
        self.manifest.as_ref().filter(|_| !is_saved)
    }

    /// Returns a sentence for the user if the patterns leave none of the package's files.
    pub fn why_empty(&self) -> Option<String> {
        if !self.files.is_empty() || !self.unfinished.is_empty() || self.left_out.is_empty() {
            return None;
        }
        Some(format!(
            "--include or --exclude leaves none of the package's {}.",
            count(self.left_out.len(), "file")
        ))
    }

    /// Tells the user about each path that had to change.
    pub fn report_changed_names(&self, terminal: Terminal) {
        let files = self.files.iter();
        let file_paths = files.map(|file| (file.path.as_str(), file.saved_path()));
        let folders = self.folders.iter();
        let folder_paths = folders.map(|folder| (&*folder.path, &*folder.saved_path));
        for (listed, saved) in file_paths.chain(folder_paths) {
            if listed != saved {
                terminal.note(&format!(
                    "{} cannot have its name here, and is saved as {}.",
                    quoted(listed),
                    quoted(saved)
                ));
            }
        }
        // The user is also told about paths that differ on this disk, but would name the same file
        // on a Mac.
        for path in names::colliding_on_a_mac(self.files.iter().map(ListedFile::saved_path)) {
            let path = quoted(path);
            terminal.note(&format!(
                "{path} differs from another name only in case or Unicode form. Both are kept."
            ));
        }
    }

    /// Describes the files, once all of them are in `dir`.
    pub fn into_receipt(self, dir: &Path) -> PackageReceipt {
        PackageReceipt {
            package_id: self.package_id,
            folder: dir.display().to_string(),
            verified: self.manifest.is_some(),
            files: self.files,
            unfinished: self.unfinished,
        }
    }
}

/// Describes a package that is on the disk. `--json` prints it.
#[derive(Default, Deserialize, Serialize)]
pub struct PackageReceipt {
    pub package_id: String,
    pub folder: String,
    /// Is true if the package has a manifest, and every file in the manifest has matched its
    /// checksum.
    pub verified: bool,
    pub files: Vec<ListedFile>,
    /// Lists the files that the sender never finished uploading. No later run can fetch them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unfinished: Vec<String>,
}

impl PackageReceipt {
    /// Fails if the sender never finished uploading some file of the package.
    pub fn refuse_unfinished_files(&self) -> Result<(), Exit> {
        let Some(first) = self.unfinished.first() else {
            return Ok(());
        };
        Err(Exit::failed(format!(
            "The package lacks {}, such as {}, and the rest is in {:?}. Ask the sender to send \
             what is missing.",
            count(self.unfinished.len(), "unfinished file"),
            quoted(first),
            self.folder
        )))
    }

    /// Returns a summary for the user.
    pub fn describe(&self) -> String {
        let files = count(self.files.len(), "file");
        let bytes = self.files.iter().map(|file| file.size).sum();
        let verified = if self.verified {
            " The checksums match."
        } else {
            ""
        };
        format!(
            "{} has the package's {files} of {}.{verified}",
            self.folder,
            ByteSize(bytes)
        )
    }
}
