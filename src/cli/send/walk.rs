//! Finds the files under the sources that the flags choose. The walk opens no file, so that a run
//! with nothing to send stays cheap.
//!
//! Inside this module, an error is a text such as "is not named in UTF-8". The user sees that text
//! after the path of the file.

use std::collections::HashSet;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use walkdir::{DirEntry, WalkDir};

use super::list::{FileList, Separator};
use super::private::PrivatePaths;
use super::selection::{FoundFile, Selection};
use super::source::{SourcePath, resolve_link, unreadable};
use super::stamp::Stamp;
use crate::cli::args::SendArgs;
use crate::cli::exit::Exit;
use crate::cli::patterns::{Matcher, PathPattern, PatternUse, SourceNames, is_clutter};
use crate::config::Locations;
use crate::files::path;

/// Holds everything that decides which files are found.
pub struct FileChoice {
    pub sources: Vec<SourcePath>,
    /// Holds one sentence for each path on the command line that cannot be a source.
    pub source_problems: Vec<String>,
    exclude: Vec<PathPattern>,
    include: Vec<PathPattern>,
    list: Option<FileList>,
    follows_links: bool,
    /// Says where the proxy's secret files and state directories are, which are never sent.
    pub private: Locations,
    /// Lists the files of `--ledger`, which change during the run and so are passed over.
    ledger_files: Vec<PathBuf>,
}

/// Holds what a walk has found.
#[derive(Default)]
pub struct Findings {
    pub selection: Selection,
    /// Holds one sentence for each path that cannot be sent.
    pub problems: Vec<String>,
    pub omissions: Vec<Omission>,
    /// Counts the files that the flags choose, including those that the caller did not want.
    pub file_count: usize,
    /// Counts the files that were left out because Finder or Explorer made them.
    pub clutter: usize,
}

/// Describes a source or a listed folder that is left out whole, perhaps by mistake.
pub struct Omission {
    /// Holds the name of the source that it is, or that it lies in.
    pub source: String,
    pub sentence: String,
    /// Is true if it is left out only because of the files that it has at present.
    pub may_pass: bool,
}

impl FileChoice {
    /// Resolves the sources, and reads the list of `--files-from`.
    pub fn new(
        args: &SendArgs,
        private: Locations,
        ledger_files: Vec<PathBuf>,
    ) -> Result<Self, Exit> {
        let mut sources = Vec::new();
        let mut source_problems = Vec::new();
        let mut names = HashSet::new();
        for path in &args.paths {
            // A job can still be abandoned once its card or its folder has gone.
            let source = match SourcePath::new(path) {
                Err(fault) if args.abandon => SourcePath::gone(path).ok_or(fault),
                source => source,
            };
            match source {
                Ok(source) if names.insert(source.name.clone()) => sources.push(source),
                Ok(_) => source_problems.push(problem(
                    path,
                    "has the same name as an earlier path. Send their parent folder",
                )),
                Err(fault) => source_problems.push(problem(path, &fault)),
            }
        }
        let separator = if args.null {
            Separator::Nul
        } else {
            Separator::LineBreak
        };
        let list = match &args.files_from {
            Some(file) => Some(FileList::read(file, separator, &sources)?),
            None => None,
        };
        Ok(Self {
            sources,
            source_problems,
            exclude: args.exclude.clone(),
            include: args.include.clone(),
            list,
            follows_links: args.follow_links,
            private,
            ledger_files,
        })
    }

    /// Returns the package's default name, which is the name of the source that sorts first.
    pub fn title(&self) -> &str {
        let names = self.sources.iter().map(|source| source.name.as_str());
        names.min().unwrap_or_default()
    }

    /// Returns the path of a file as the user would type it. `name` is its path in the package.
    pub fn as_typed(&self, name: &str) -> PathBuf {
        let (source_name, below) = name.split_once('/').unwrap_or((name, ""));
        match self
            .sources
            .iter()
            .find(|source| source.name == source_name)
        {
            Some(source) if below.is_empty() => source.as_typed.clone(),
            Some(source) => source.as_typed.join(below),
            None => name.into(),
        }
    }

    /// Finds the files as they are now.
    pub fn walk(&self) -> Findings {
        self.walk_without(&|_| false)
    }

    /// Finds the files as they are now, except those for which `is_unwanted` returns true. Such a
    /// file is dropped at once, so that it takes no memory.
    pub fn walk_without(&self, is_unwanted: &dyn Fn(&FoundFile) -> bool) -> Findings {
        let mut walk = Walk {
            choice: self,
            is_unwanted,
            private: PrivatePaths::new(&self.private),
            unmet: self.list.clone(),
            found: Findings::default(),
        };
        walk.found.problems.clone_from(&self.source_problems);
        for source in &self.sources {
            walk.add_source(source);
        }
        let mut found = walk.found;
        if found.selection.files.len() < found.file_count {
            found.selection.note_incomplete();
        }
        if let Some(list) = walk.unmet {
            for path in &list.outside {
                let fault = "is listed, but lies in none of the paths to send. List it from the \
                             current folder on, or add its folder to the command";
                found.problems.push(problem(path, fault));
            }
            for path in list.into_remaining() {
                let fault = "is listed, but does not exist";
                found.problems.push(problem(&path, fault));
            }
        }
        let files = &mut found.selection.files;
        files.sort_unstable_by(|left, right| left.name.cmp(&right.name));
        found
    }
}

/// Holds the state of one walk.
struct Walk<'a> {
    choice: &'a FileChoice,
    is_unwanted: &'a dyn Fn(&FoundFile) -> bool,
    private: PrivatePaths,
    /// Holds the paths of `--files-from` that the walk has not come to yet.
    unmet: Option<FileList>,
    found: Findings,
}

/// Holds the patterns as they apply to one source.
struct Filters {
    exclude: Matcher,
    include: Matcher,
}

impl Filters {
    /// Returns whether `--include` matches the path `name` or a folder above it, or was not given.
    fn includes(&self, name: &str) -> bool {
        let mut folders_and_file = path::ancestors(name).chain([name]);
        self.include.is_empty() || folders_and_file.any(|path| self.include.matches(path))
    }
}

/// Says what the walk does with a file or a folder.
#[derive(PartialEq)]
enum Verdict {
    Add,
    /// The folder itself is not wanted, but something in it may be.
    OnlyEnter,
    /// A pattern leaves it out, with everything in it.
    Filtered,
    /// It is left out for another reason, with everything in it.
    Skip,
}

impl Walk<'_> {
    /// Adds everything under `source` that the flags choose, and records a problem for each path
    /// that cannot be sent.
    fn add_source(&mut self, source: &SourcePath) {
        let names = SourceNames {
            as_typed: &source.as_typed,
            name: &source.name,
            is_folder: source.is_folder,
        };
        let filters = Filters {
            exclude: Matcher::new(&self.choice.exclude, PatternUse::Exclude, &names),
            include: Matcher::new(&self.choice.include, PatternUse::Include, &names),
        };
        let files_before = self.found.file_count;
        let mut has_filtered = false;
        let mut walker = WalkDir::new(&source.as_typed)
            .follow_links(self.choice.follows_links)
            .into_iter();
        while let Some(entry) = walker.next() {
            let entry = match entry {
                Ok(entry) => entry,
                Err(error) => {
                    self.record_unreadable(&error, source, &filters);
                    continue;
                }
            };
            let is_source = entry.depth() == 0;
            // The walker enters a source that is a link to a folder even without `--follow-links`,
            // but it then reports the source as a link.
            let is_folder = entry.file_type().is_dir() || (is_source && source.is_folder);
            let name = source.name_of(source.below(entry.path()));
            let mut verdict = self.judge(&entry, &name, is_folder, &filters);
            if verdict == Verdict::Filtered && is_source {
                self.found.omissions.push(Omission {
                    source: name.clone(),
                    sentence: problem(entry.path(), "is left out whole by --exclude or --include"),
                    may_pass: false,
                });
            }
            has_filtered |= verdict == Verdict::Filtered && !is_source;
            if verdict == Verdict::Add
                && let Err(fault) = self.add(&entry, source, &name, is_folder)
            {
                self.found.problems.push(problem(entry.path(), &fault));
                verdict = Verdict::Skip;
            }
            if matches!(verdict, Verdict::Filtered | Verdict::Skip) {
                if let Some(list) = &mut self.unmet {
                    list.drop_paths_below(&name);
                }
                if is_folder {
                    walker.skip_current_dir();
                }
            }
        }
        if has_filtered && self.found.file_count == files_before {
            let fault =
                "is left out whole, because --exclude or --include leaves none of its files";
            self.note_passing_omission(&source.name, problem(&source.as_typed, fault));
        }
    }

    /// Notes that the path `name` in the package is left out for the files that it has at present.
    fn note_passing_omission(&mut self, name: &str, sentence: String) {
        let (source, _) = name.split_once('/').unwrap_or((name, ""));
        self.found.omissions.push(Omission {
            source: source.to_owned(),
            sentence,
            may_pass: true,
        });
    }

    /// Decides whether the flags choose `entry`, whose path in the package is `name`.
    fn judge(
        &mut self,
        entry: &DirEntry,
        name: &str,
        is_folder: bool,
        filters: &Filters,
    ) -> Verdict {
        // With no list, everything counts as listed.
        let is_listed = self.unmet.as_mut().is_none_or(|list| list.take(name));
        let list = self.unmet.as_ref();
        let leads_to_listed = list.is_some_and(|list| list.has_paths_below(name));
        if !is_listed && !leads_to_listed {
            return Verdict::Skip;
        }
        if filters.exclude.matches(name) {
            return Verdict::Filtered;
        }
        // A listed folder stands only for itself, because `find` lists each folder that it enters.
        if list.is_some() && is_folder && !leads_to_listed && !is_empty_folder(entry.path()) {
            let fault = "is listed, but none of its files is, so it is left out";
            self.note_passing_omission(name, problem(entry.path(), fault));
            return Verdict::Skip;
        }
        if !filters.includes(name) {
            return if is_folder {
                Verdict::OnlyEnter
            } else {
                Verdict::Filtered
            };
        }
        // A source is never left out as clutter, because the user has asked for it by name.
        if entry.depth() > 0 && !is_folder && is_clutter(path::split(name).1) {
            self.found.clutter += 1;
            return Verdict::Skip;
        }
        Verdict::Add
    }

    /// Records a problem for a path that the walk could not read, unless that path is not wanted.
    ///
    /// The flags are checked here too, because with `--follow-links` a broken link or a loop fails
    /// before the walk yields it.
    fn record_unreadable(
        &mut self,
        error: &walkdir::Error,
        source: &SourcePath,
        filters: &Filters,
    ) {
        let path = error.path().unwrap_or(&source.as_typed);
        let name = source.name_of(source.below(path));
        let is_wanted = match &mut self.unmet {
            Some(list) => list.take(&name) || list.has_paths_below(&name),
            None => true,
        };
        let has_vanished = error.depth() > 0 && has_vanished(path);
        if !is_wanted || has_vanished || filters.exclude.matches(&name) {
            return;
        }
        let fault = match error.io_error() {
            Some(cause) => unreadable(cause),
            // A loop of links is the only error of the walker that is not an I/O error.
            None => "is a link to a folder that it lies in".into(),
        };
        self.found.problems.push(problem(path, &fault));
    }

    /// Adds one file or folder, or says why it cannot be sent.
    ///
    /// `is_folder` is true if the walk enters the path. So it is false for a link to a folder that
    /// the walk does not follow.
    fn add(
        &mut self,
        entry: &DirEntry,
        source: &SourcePath,
        name: &str,
        is_folder: bool,
    ) -> Result<(), String> {
        let location = self.locate(entry, source)?;
        if self.choice.ledger_files.contains(&location) {
            return Ok(());
        }
        let metadata = match std::fs::metadata(&location) {
            // A program that copies files may have just renamed its temporary file.
            Err(_) if entry.depth() > 0 && has_vanished(entry.path()) => return Ok(()),
            metadata => metadata.map_err(unreadable)?,
        };
        if is_folder {
            self.private.check_folder(&location)?;
        } else if metadata.is_dir() {
            return Err(
                "is a link to a folder. To send that folder too, add --follow-links".into(),
            );
        } else if !metadata.is_file() {
            return Err("is neither a file nor a folder".into());
        }
        // The parent folder is not empty after all. The walk yields a folder's contents directly
        // after the folder, so the parent is the last folder unless an earlier child has removed
        // it.
        let selection = &mut self.found.selection;
        let parent = path::split(name).0.trim_end_matches('/');
        selection.empty_folders.pop_if(|last| last == parent);
        if is_folder {
            selection.empty_folders.push(name.to_owned());
            return Ok(());
        }
        let file = FoundFile {
            location,
            name: name.to_owned(),
            stamp: Stamp::of(&metadata),
        };
        self.found.file_count += 1;
        if !(self.is_unwanted)(&file) {
            selection.files.push(file);
        }
        Ok(())
    }

    /// Returns the real location of an entry, with symbolic links resolved.
    fn locate(&self, entry: &DirEntry, source: &SourcePath) -> Result<PathBuf, String> {
        if entry.depth() == 0 {
            return Ok(source.real.clone());
        }
        let below = source.below(entry.path());
        if below.to_str().is_none() {
            return Err("is not named in UTF-8".into());
        }
        // If the walk follows no links, no folder between the source and the entry is a link. So a
        // plain entry needs no resolving.
        if !entry.path_is_symlink() && !self.choice.follows_links {
            return Ok(source.real.join(below));
        }
        resolve_link(entry, &self.choice.sources, self.choice.follows_links)
    }
}

/// Returns the sentence that says `fault` of `path`.
pub fn problem(path: &Path, fault: &str) -> String {
    format!("{path:?} {fault}.")
}

/// Returns whether nothing is at `path` any more. A broken link is still there.
fn has_vanished(path: &Path) -> bool {
    path.symlink_metadata()
        .is_err_and(|error| error.kind() == ErrorKind::NotFound)
}

fn is_empty_folder(path: &Path) -> bool {
    path.read_dir()
        .is_ok_and(|mut entries| entries.next().is_none())
}
