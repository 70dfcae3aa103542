//! Finds the files to send, and reports every problem that would keep any of them from being sent.
//!
//! A *root* is a path on the command line. Inside this module, an error is a string such as "is not
//! named in UTF-8". The user sees that string after the path of the file.

use std::collections::HashSet;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use bytesize::ByteSize;
use glob::Pattern;
use walkdir::{DirEntry, WalkDir};

use super::private::PrivatePaths;
use crate::cli::exit::Exit;
use crate::cli::terminal::{count, warn};
use crate::files::path;

/// Limits the number of files in one package.
const MAX_PACKAGE_FILES: usize = 100_000;

/// Describes one entry of the tar that `send` uploads: a file, or a folder that has nothing to send
/// in it.
pub struct TarEntry {
    /// Holds the absolute path on the disk, with no symbolic link in it.
    pub location: PathBuf,
    /// Holds the path in the tar, which is also the path in the package.
    pub name: String,
    /// Holds the size of a file, or `None` for a folder.
    pub size: Option<u64>,
    pub modified: SystemTime,
}

impl TarEntry {
    pub fn is_file(&self) -> bool {
        self.size.is_some()
    }
}

/// Holds what a walk over the command's paths has found.
#[derive(Default)]
pub struct Selection {
    /// Lists the entries sorted by name, so that the order of the arguments does not matter.
    pub entries: Vec<TarEntry>,
    /// Holds the package's default name, which is the name of the root that sorts first.
    pub title: String,
    /// Counts the files that were left out because Finder or Explorer made them, such as
    /// `.DS_Store`.
    pub clutter: usize,
    /// Holds one sentence for each path that cannot be sent.
    problems: Vec<String>,
}

/// Decides which of the files that the walk finds may be sent.
pub struct Rules<'a> {
    pub exclude: &'a [Pattern],
    pub follows_links: bool,
    /// Lists the proxy's secret files and state directories, which are never sent.
    pub private: PrivatePaths,
}

impl Rules<'_> {
    /// Returns whether an `--exclude` pattern matches a file. The file lies at `path` on the disk,
    /// and at `name` in the package.
    ///
    /// A pattern may match any of four spellings. Under the root `./work/shoot`, those could be
    /// `work/shoot/day1/a.mov` (as typed), `shoot/day1/a.mov` (in the package), `day1/a.mov` (below
    /// the root) and `a.mov`.
    fn excludes(&self, path: &Path, name: &str) -> bool {
        let as_typed = path.strip_prefix(".").unwrap_or(path);
        // The root's own name has no slash, so its `below_root` is empty.
        let (_, below_root) = name.split_once('/').unwrap_or_default();
        let (_, file_name) = path::split(name);
        self.exclude.iter().any(|pattern| {
            pattern.matches_path(as_typed)
                || [file_name, below_root, name]
                    .iter()
                    .any(|text| pattern.matches(text))
        })
    }
}

/// Represents one of the paths on the command line.
struct Root<'a> {
    as_typed: &'a Path,
    /// Holds the absolute path with every symbolic link resolved.
    real: PathBuf,
    /// Holds the name that the root has in the package.
    name: String,
}

impl Selection {
    /// Finds everything to send under `paths`. Prints all the problems and fails if any path cannot
    /// be sent.
    pub fn walk(paths: &[PathBuf], rules: &Rules) -> Result<Self, Exit> {
        let mut selection = Self::default();
        let mut root_names = HashSet::new();
        let mut roots = Vec::new();
        for path in paths {
            match Root::new(path) {
                Ok(root) if root_names.contains(&root.name) => selection.record_problem(
                    path,
                    "has the same name as an earlier path. Send their parent folder",
                ),
                Ok(root) => {
                    root_names.insert(root.name.clone());
                    roots.push(root);
                }
                Err(problem) => selection.record_problem(path, &problem),
            }
        }
        for root in &roots {
            selection.add_tree(root, &roots, rules);
        }
        selection.title = root_names.into_iter().min().unwrap_or_default();
        selection
            .entries
            .sort_by(|left, right| left.name.cmp(&right.name));
        selection.set_folder_dates();
        selection.check_sendable()?;
        Ok(selection)
    }

    /// Prints the problems, and fails if there are any, or if there are no files or too many.
    fn check_sendable(&self) -> Result<(), Exit> {
        for problem in &self.problems {
            warn(problem);
        }
        if !self.problems.is_empty() {
            return Err(Exit::usage(format!(
                "Nothing was sent, because of the {} above. Correct each, or leave it out with \
                 --exclude",
                count(self.problems.len(), "problem")
            )));
        }
        let files = self.files().count();
        if files == 0 {
            return Err(Exit::usage(
                "There is no file to send. Check the paths and --exclude",
            ));
        }
        if files > MAX_PACKAGE_FILES {
            return Err(Exit::usage(format!(
                "There are {files} files, and a package takes 100,000. Send them as several"
            )));
        }
        Ok(())
    }

    /// Returns the number and total size of the files, such as `2 files of 1.5 MiB`.
    pub fn describe(&self) -> String {
        let bytes = self.entries.iter().filter_map(|entry| entry.size).sum();
        format!(
            "{} of {}",
            count(self.files().count(), "file"),
            ByteSize(bytes)
        )
    }

    fn files(&self) -> impl Iterator<Item = &TarEntry> {
        self.entries.iter().filter(|entry| entry.is_file())
    }

    /// Adds everything under `root` that the rules allow, and records a problem for each path that
    /// cannot be sent.
    fn add_tree(&mut self, root: &Root, all_roots: &[Root], rules: &Rules) {
        let mut walker = WalkDir::new(root.as_typed)
            .follow_links(rules.follows_links)
            .into_iter();
        while let Some(entry) = walker.next() {
            let entry = match entry {
                Ok(entry) => entry,
                Err(error) => {
                    self.record_unreadable(&error, root, rules);
                    continue;
                }
            };
            let is_root = entry.depth() == 0;
            // The walker enters a root that is a link to a folder even without `--follow-links`,
            // but it then reports the root as a link.
            let is_folder = entry.file_type().is_dir() || (is_root && root.real.is_dir());
            let name = root.name_of(entry.path());
            if rules.excludes(entry.path(), &name) {
                if is_folder {
                    walker.skip_current_dir();
                }
                continue;
            }
            // A root is never left out as clutter, because the user has asked for it by name.
            if !is_root && !is_folder && is_clutter(&entry.file_name().to_string_lossy()) {
                self.clutter += 1;
                continue;
            }
            let added = root
                .locate(&entry, all_roots, rules)
                .and_then(|location| self.add(location, name, is_folder, rules));
            if let Err(problem) = added {
                self.record_problem(entry.path(), &problem);
                if is_folder {
                    walker.skip_current_dir();
                }
            }
        }
    }

    /// Records a problem for a path that the walk could not read, unless that path is excluded.
    ///
    /// The exclusion is checked here too, because with `--follow-links` a broken link or a loop
    /// fails before the walk yields it.
    fn record_unreadable(&mut self, error: &walkdir::Error, root: &Root, rules: &Rules) {
        let path = error.path().unwrap_or(root.as_typed);
        if rules.excludes(path, &root.name_of(path)) {
            return;
        }
        match error.io_error() {
            Some(cause) => self.record_problem(path, &unreadable(cause)),
            // A loop of links is the only error of the walker that is not an I/O error.
            None => self.record_problem(path, "is a link to a folder that it lies in"),
        }
    }

    /// Adds one file or folder, after checking that it can be read and may be sent.
    ///
    /// `is_folder` is true if the walk enters the path. So it is false for a link to a folder that
    /// the walk does not follow.
    fn add(
        &mut self,
        location: PathBuf,
        name: String,
        is_folder: bool,
        rules: &Rules,
    ) -> Result<(), String> {
        // The proxy repairs unsafe names during the upload, and refuses a name that it cannot
        // repair, such as an overlong name. This call only finds such a name early.
        path::repair(&name)?;
        let metadata = std::fs::metadata(&location).map_err(unreadable)?;
        rules.private.check(&location, &metadata)?;
        if metadata.is_file() {
            // The file is opened only to find out whether it can be read.
            File::open(&location).map_err(unreadable)?;
        } else if metadata.is_dir() && !is_folder {
            return Err(
                "is a link to a folder. To send that folder too, add --follow-links".into(),
            );
        } else if !is_folder {
            return Err("is neither a file nor a folder".into());
        }
        // The parent's entry is removed, because the tar needs an entry for a folder only if the
        // folder is empty. The walk yields a folder's contents directly after the folder. So the
        // parent's entry is the last entry, unless an earlier child has removed that entry.
        let (parent_with_slash, _) = path::split(&name);
        let parent = parent_with_slash.strip_suffix('/');
        self.entries
            .pop_if(|last| !last.is_file() && parent == Some(&last.name));
        let size = if is_folder {
            None
        } else {
            Some(metadata.len())
        };
        let modified = metadata.modified().map_err(unreadable)?;
        self.entries.push(TarEntry {
            location,
            name,
            size,
            modified,
        });
        Ok(())
    }

    /// Gives every folder the date of the newest file in the whole selection.
    ///
    /// A rerun continues a delivery only if all dates are unchanged, because the idempotency key is
    /// derived from them. A folder's real date changes whenever Finder looks into the folder.
    fn set_folder_dates(&mut self) {
        let newest = self
            .files()
            .map(|file| file.modified)
            .max()
            .unwrap_or(SystemTime::UNIX_EPOCH);
        for entry in &mut self.entries {
            if !entry.is_file() {
                entry.modified = newest;
            }
        }
    }

    /// Records that `path` cannot be sent because of `problem`. The walk goes on.
    fn record_problem(&mut self, path: &Path, problem: &str) {
        self.problems.push(format!("{path:?} {problem}."));
    }
}

impl<'a> Root<'a> {
    /// Resolves a path from the command line. `.` and `..` get the name of the folder that they
    /// stand for.
    fn new(as_typed: &'a Path) -> Result<Self, String> {
        let real = as_typed.canonicalize().map_err(unreadable)?;
        let name = as_typed
            .file_name()
            .or(real.file_name())
            .ok_or("has no name. Name the folders in it")?;
        let name = name.to_str().ok_or("is not named in UTF-8")?.to_owned();
        Ok(Self {
            as_typed,
            real,
            name,
        })
    }

    /// Returns the part of `path` below this root. The result is empty for the root itself.
    fn below<'p>(&self, path: &'p Path) -> &'p Path {
        path.strip_prefix(self.as_typed).unwrap_or(Path::new(""))
    }

    /// Returns the path that `path` has in the package.
    fn name_of(&self, path: &Path) -> String {
        let mut name = self.name.clone();
        for component in self.below(path) {
            name.push('/');
            name.push_str(&component.to_string_lossy());
        }
        name
    }

    /// Returns the real location of an entry, with symbolic links resolved.
    ///
    /// Without `--follow-links`, a link to a file outside all roots is refused. Otherwise anyone
    /// who can write in a folder could put a link there, and so have the user's other files sent.
    fn locate(
        &self,
        entry: &DirEntry,
        all_roots: &[Root],
        rules: &Rules,
    ) -> Result<PathBuf, String> {
        if entry.depth() == 0 {
            return Ok(self.real.clone());
        }
        if entry.file_name().to_str().is_none() {
            return Err("is not named in UTF-8".into());
        }
        // If the walk follows no links, no folder between the root and the entry is a link. So a
        // plain entry needs no resolving.
        if !entry.path_is_symlink() && !rules.follows_links {
            return Ok(self.real.join(self.below(entry.path())));
        }
        let target = entry.path().canonicalize().map_err(unreadable)?;
        let is_inside_a_root = all_roots.iter().any(|root| target.starts_with(&root.real));
        // A link to anything but a file passes here, because `Selection::add` refuses it with a
        // message that fits better.
        if rules.follows_links || is_inside_a_root || !target.is_file() {
            return Ok(target);
        }
        Err(format!(
            "is a link to {target:?}, which is outside the paths to send. To send that file too, \
             add --follow-links"
        ))
    }
}

/// Words an I/O error so that it can follow a path.
fn unreadable(error: impl std::fmt::Display) -> String {
    format!("cannot be read: {error}")
}

/// Returns whether `name` is that of a file which Finder or Explorer leaves in folders.
fn is_clutter(name: &str) -> bool {
    matches!(name, ".DS_Store" | "Icon\r")
        || name.starts_with("._")
        || name.eq_ignore_ascii_case("Thumbs.db")
}
