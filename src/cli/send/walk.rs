//! Finding the files to send, and all that would keep them from being sent.

use std::collections::HashSet;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use bytesize::ByteSize;
use glob::Pattern;
use walkdir::{DirEntry, WalkDir};

use crate::cli::exit::Exit;
use crate::cli::terminal::{count, warn};
use crate::files::path;

const MAX_TAR_FILES: usize = 100_000;

/// A file, or a folder with nothing to send in it.
pub struct Source {
    pub location: PathBuf,
    /// The path in the tar.
    pub name: String,
    /// `None` for a folder.
    pub size: Option<u64>,
    pub modified: SystemTime,
}

#[derive(Default)]
pub struct Selection {
    /// In an order that does not depend on that of the arguments.
    pub sources: Vec<Source>,
    /// A name for the package.
    pub title: String,
    /// How many of the files that Finder and Explorer leave in folders were left out.
    pub clutter: usize,
    problems: Vec<String>,
}

pub fn pattern(text: &str) -> Result<Pattern, glob::PatternError> {
    Pattern::new(text.trim_start_matches("./").trim_end_matches('/'))
}

impl Selection {
    pub fn walk(paths: &[PathBuf], exclude: &[Pattern]) -> Result<Self, Exit> {
        let (mut selection, mut names) = (Self::default(), HashSet::new());
        for root in paths {
            match top_name(root) {
                Ok(name) if names.insert(name.clone()) => selection.add_tree(root, &name, exclude),
                Ok(_) => selection.refuse(
                    root,
                    "has the same name as an earlier path. Send their parent folder",
                ),
                Err(fault) => selection.refuse(root, &fault),
            }
        }
        selection.title = names.into_iter().min().unwrap_or_default();
        selection
            .sources
            .sort_by(|one, other| one.name.cmp(&other.name));
        selection.date_folders();
        selection.problems.iter().for_each(|problem| warn(problem));
        match (selection.problems.len(), selection.files().count()) {
            (0, 0) => Err(Exit::usage(
                "There is no file to send. Check the paths and --exclude",
            )),
            (0, files) if files <= MAX_TAR_FILES => Ok(selection),
            (0, files) => Err(Exit::usage(format!(
                "There are {files} files, and a package takes 100,000. Send them as several"
            ))),
            (problems, _) => Err(Exit::usage(format!(
                "Nothing was sent, because of the {} above. Correct each, or leave it out with --exclude",
                count(problems, "problem")
            ))),
        }
    }

    pub fn describe(&self) -> String {
        let bytes = self.sources.iter().filter_map(|source| source.size).sum();
        format!(
            "{} of {}",
            count(self.files().count(), "file"),
            ByteSize(bytes)
        )
    }

    fn files(&self) -> impl Iterator<Item = &Source> {
        self.sources.iter().filter(|source| source.size.is_some())
    }

    fn add_tree(&mut self, root: &Path, top: &str, exclude: &[Pattern]) {
        let mut entries = WalkDir::new(root).into_iter();
        while let Some(entry) = entries.next() {
            let entry = match entry {
                Ok(entry) => entry,
                Err(error) => {
                    let cause = error
                        .io_error()
                        .map(ToString::to_string)
                        .unwrap_or_default();
                    self.refuse(
                        error.path().unwrap_or(root),
                        &format!("cannot be read: {cause}"),
                    );
                    continue;
                }
            };
            let below: Vec<_> = entry
                .path()
                .strip_prefix(root)
                .unwrap_or(root)
                .iter()
                .map(|name| name.to_string_lossy())
                .collect();
            let (below, own) = (
                below.join("/"),
                below.last().map_or(top, |name| name).to_owned(),
            );
            let name = [top, &below].join("/").trim_end_matches('/').to_owned();
            let is_folder = entry.file_type().is_dir() || (entry.depth() == 0 && root.is_dir());
            let as_typed = entry.path().strip_prefix(".").unwrap_or(entry.path());
            let excludes = |pattern: &Pattern| {
                pattern.matches_path(as_typed)
                    || [&own, &below, &name]
                        .iter()
                        .any(|text| pattern.matches(text))
            };
            if exclude.iter().any(excludes) {
                is_folder.then(|| entries.skip_current_dir());
            } else if entry.depth() > 0 && !is_folder && is_clutter(&own) {
                self.clutter += 1;
            } else if let Err(fault) = self.add(&entry, name, is_folder) {
                self.refuse(entry.path(), &fault);
                is_folder.then(|| entries.skip_current_dir());
            }
        }
    }

    fn add(&mut self, entry: &DirEntry, name: String, is_folder: bool) -> Result<(), String> {
        let (location, unreadable) = (entry.path(), |error| format!("cannot be read: {error}"));
        if entry.depth() > 0 && entry.file_name().to_str().is_none() {
            return Err("is not named in UTF-8".into());
        }
        path::repair(&name)?;
        let metadata = std::fs::metadata(location).map_err(unreadable)?;
        if metadata.is_file() {
            File::open(location).map_err(unreadable)?;
        } else if !is_folder {
            return Err(if metadata.is_dir() {
                "is a link to a folder"
            } else {
                "is neither a file nor a folder"
            }
            .into());
        }
        // A folder's contents come directly after it, and imply it.
        self.sources.pop_if(|last| {
            last.size.is_none() && path::split(&name).0.strip_suffix('/') == Some(&last.name)
        });
        let (size, modified) = (
            (!is_folder).then_some(metadata.len()),
            metadata.modified().map_err(unreadable)?,
        );
        self.sources.push(Source {
            location: location.to_owned(),
            name,
            size,
            modified,
        });
        Ok(())
    }

    /// A folder's own date changes whenever Finder looks into it, and the next run must send the same tar.
    fn date_folders(&mut self) {
        let newest = self
            .files()
            .map(|file| file.modified)
            .max()
            .unwrap_or(SystemTime::UNIX_EPOCH);
        self.sources
            .iter_mut()
            .filter(|source| source.size.is_none())
            .for_each(|folder| folder.modified = newest);
    }

    fn refuse(&mut self, location: &Path, fault: &str) {
        self.problems.push(format!("{location:?} {fault}."));
    }
}

/// `.` and `..` have the name of the folder that they mean.
fn top_name(root: &Path) -> Result<String, String> {
    let real = root
        .canonicalize()
        .map_err(|error| format!("cannot be read: {error}"))?;
    let name = root
        .file_name()
        .or(real.file_name())
        .ok_or("has no name. Name the folders in it")?;
    Ok(name.to_str().ok_or("is not named in UTF-8")?.to_owned())
}

fn is_clutter(name: &str) -> bool {
    matches!(name, ".DS_Store" | "Icon\r")
        || name.starts_with("._")
        || name.eq_ignore_ascii_case("Thumbs.db")
}
