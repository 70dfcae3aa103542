//! Finding the files to send, and all that would keep them from being sent.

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

const MAX_TAR_FILES: usize = 100_000;

/// A file, or a folder with nothing to send in it.
pub struct Source {
    /// An absolute path with no symbolic link in it.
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

/// What decides whether a file that is found may be sent.
pub struct Rules<'a> {
    pub exclude: &'a [Pattern],
    pub follows_links: bool,
    pub private: PrivatePaths,
}

impl Rules<'_> {
    /// A pattern may match the path as it was typed, its `name` in the package, the part below the root, or the last name.
    fn excludes(&self, path: &Path, name: &str) -> bool {
        let as_typed = path.strip_prefix(".").unwrap_or(path);
        let (_, below) = name.split_once('/').unwrap_or_default();
        let (_, last_name) = path::split(name);
        self.exclude.iter().any(|pattern| {
            pattern.matches_path(as_typed)
                || [last_name, below, name]
                    .iter()
                    .any(|text| pattern.matches(text))
        })
    }
}

/// One of the paths on the command line.
struct Root<'a> {
    as_typed: &'a Path,
    /// Where it leads once every link in it is followed.
    real: PathBuf,
    /// Its name in the package.
    name: String,
}

pub fn pattern(text: &str) -> Result<Pattern, glob::PatternError> {
    Pattern::new(text.trim_start_matches("./").trim_end_matches('/'))
}

impl Selection {
    pub fn walk(paths: &[PathBuf], rules: &Rules) -> Result<Self, Exit> {
        let mut selection = Self::default();
        let mut names = HashSet::new();
        let mut roots = Vec::new();
        for path in paths {
            match Root::new(path) {
                Ok(root) if names.insert(root.name.clone()) => roots.push(root),
                Ok(_) => selection.refuse(
                    path,
                    "has the same name as an earlier path. Send their parent folder",
                ),
                Err(fault) => selection.refuse(path, &fault),
            }
        }
        for root in &roots {
            selection.add_tree(root, &roots, rules);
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

    fn add_tree(&mut self, root: &Root, all_roots: &[Root], rules: &Rules) {
        let mut entries = WalkDir::new(root.as_typed)
            .follow_links(rules.follows_links)
            .into_iter();
        while let Some(entry) = entries.next() {
            let entry = match entry {
                Ok(entry) => entry,
                Err(error) => {
                    self.refuse_unreadable(&error, root, rules);
                    continue;
                }
            };
            let is_folder =
                entry.file_type().is_dir() || (entry.depth() == 0 && root.real.is_dir());
            let name = root.name_of(entry.path());
            if rules.excludes(entry.path(), &name) {
                if is_folder {
                    entries.skip_current_dir();
                }
                continue;
            }
            if entry.depth() > 0 && !is_folder && is_clutter(&entry.file_name().to_string_lossy()) {
                self.clutter += 1;
                continue;
            }
            let added = root
                .locate(&entry, all_roots, rules)
                .and_then(|location| self.add(location, name, is_folder, rules));
            if let Err(fault) = added {
                self.refuse(entry.path(), &fault);
                if is_folder {
                    entries.skip_current_dir();
                }
            }
        }
    }

    /// With `--follow-links`, a broken link or a loop fails before it can be matched against the patterns.
    fn refuse_unreadable(&mut self, error: &walkdir::Error, root: &Root, rules: &Rules) {
        let path = error.path().unwrap_or(root.as_typed);
        if rules.excludes(path, &root.name_of(path)) {
            return;
        }
        match error.io_error() {
            Some(cause) => self.refuse(path, &unreadable(cause)),
            None => self.refuse(path, "is a link to a folder that it lies in"),
        }
    }

    fn add(
        &mut self,
        location: PathBuf,
        name: String,
        is_folder: bool,
        rules: &Rules,
    ) -> Result<(), String> {
        path::repair(&name)?;
        let metadata = std::fs::metadata(&location).map_err(unreadable)?;
        rules.private.check(&location, &metadata)?;
        if metadata.is_file() {
            File::open(&location).map_err(unreadable)?;
        } else if metadata.is_dir() && !is_folder {
            return Err(
                "is a link to a folder. To send that folder too, add --follow-links".into(),
            );
        } else if !is_folder {
            return Err("is neither a file nor a folder".into());
        }
        // A folder's contents come directly after it, and imply it.
        self.sources.pop_if(|last| {
            last.size.is_none() && path::split(&name).0.strip_suffix('/') == Some(&last.name)
        });
        let size = (!is_folder).then_some(metadata.len());
        let modified = metadata.modified().map_err(unreadable)?;
        self.sources.push(Source {
            location,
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

impl<'a> Root<'a> {
    /// `.` and `..` have the name of the folder that they mean.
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

    /// Returns the part of `path` below this root. It is empty for the root itself.
    fn below<'p>(&self, path: &'p Path) -> &'p Path {
        path.strip_prefix(self.as_typed).unwrap_or(Path::new(""))
    }

    /// Returns the path that `path` has in the package.
    fn name_of(&self, path: &Path) -> String {
        let below = self.below(path).iter().map(|name| name.to_string_lossy());
        let names: Vec<_> = std::iter::once(self.name.as_str().into())
            .chain(below)
            .collect();
        names.join("/")
    }

    /// Returns where an entry really is. Whoever can write in a folder must not be able to send other files by a link.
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
        if !entry.path_is_symlink() && !rules.follows_links {
            return Ok(self.real.join(self.below(entry.path())));
        }
        let target = entry.path().canonicalize().map_err(unreadable)?;
        let is_inside = all_roots.iter().any(|root| target.starts_with(&root.real));
        if rules.follows_links || is_inside || !target.is_file() {
            return Ok(target);
        }
        Err(format!(
            "is a link to {target:?}, which is outside the paths to send. To send that file too, add --follow-links"
        ))
    }
}

fn unreadable(error: impl std::fmt::Display) -> String {
    format!("cannot be read: {error}")
}

fn is_clutter(name: &str) -> bool {
    matches!(name, ".DS_Store" | "Icon\r")
        || name.starts_with("._")
        || name.eq_ignore_ascii_case("Thumbs.db")
}
