//! Reads the list of `--files-from`, which narrows the walk to the paths that it names.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::ops::Bound;
use std::path::{Component, Path, PathBuf};

use encoding_rs::UTF_8;

use super::source::{SourcePath, with_resolved_folder};
use crate::cli::exit::Exit;

/// Says what separates the paths of a list.
#[derive(Clone, Copy, PartialEq)]
pub enum Separator {
    LineBreak,
    Nul,
}

/// Holds the paths of a list.
#[derive(Clone, Default)]
pub struct FileList {
    /// Maps each path in the package to the path as the list spells it.
    paths: BTreeMap<String, PathBuf>,
    /// Holds the listed paths that lie in no source.
    pub outside: Vec<PathBuf>,
}

impl FileList {
    /// Reads the list in `file`, or from standard input if `file` is `-`.
    pub fn read(file: &Path, separator: Separator, sources: &[SourcePath]) -> Result<Self, Exit> {
        let refuse = |fault: &str| Exit::usage(format!("--files-from {file:?} {fault}"));
        let bytes =
            read_bytes(file).map_err(|error| refuse(&format!("cannot be read: {error}")))?;
        // This call also reads UTF-16 with a byte order mark, as PowerShell writes it.
        let (text, _encoding, is_malformed) = UTF_8.decode(&bytes);
        if is_malformed {
            return Err(refuse("is not UTF-8. Save it as UTF-8"));
        }
        let separators: &[char] = match separator {
            Separator::Nul if !text.contains('\0') && text.contains('\n') => {
                return Err(refuse("has lines, and no NUL character. Leave out --null"));
            }
            Separator::Nul => &['\0'],
            Separator::LineBreak if text.contains('\0') => {
                return Err(refuse(
                    "holds NUL characters. Add --null for a list from find -print0, and otherwise \
                     save it as UTF-8",
                ));
            }
            Separator::LineBreak => &['\n', '\r'],
        };
        let mut list = Self::default();
        for line in text.split(separators) {
            if line.trim().is_empty() {
                continue;
            }
            let listed = PathBuf::from(line);
            match path_in_package(&listed, sources) {
                Some(name) => {
                    list.paths.insert(name, listed);
                }
                None => list.outside.push(listed),
            }
        }
        Ok(list)
    }

    /// Removes the path `name` from the list, and returns whether it was listed.
    pub fn take(&mut self, name: &str) -> bool {
        self.paths.remove(name).is_some()
    }

    /// Returns whether the list names anything below the folder `name`.
    pub fn has_paths_below(&self, name: &str) -> bool {
        self.names_below(name).next().is_some()
    }

    /// Removes everything below the folder `name` from the list.
    pub fn drop_paths_below(&mut self, name: &str) {
        for below in Vec::from_iter(self.names_below(name).cloned()) {
            self.paths.remove(&below);
        }
    }

    fn names_below(&self, folder: &str) -> impl Iterator<Item = &String> {
        let prefix = format!("{folder}/");
        let from_prefix_on = (Bound::Included(prefix.clone()), Bound::Unbounded);
        let names = self.paths.range(from_prefix_on).map(|(name, _)| name);
        names.take_while(move |name| name.starts_with(&prefix))
    }

    /// Returns the paths that have not been taken or dropped, as the list spells them.
    pub fn into_remaining(self) -> impl Iterator<Item = PathBuf> {
        self.paths.into_values()
    }
}

fn read_bytes(file: &Path) -> io::Result<Vec<u8>> {
    if file != Path::new("-") {
        return std::fs::read(file);
    }
    let mut bytes = Vec::new();
    io::stdin().read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Returns the path that `listed` gets in the package, or `None` if it lies in no source. If it
/// lies in several, the first decides.
fn path_in_package(listed: &Path, sources: &[SourcePath]) -> Option<String> {
    // The spelling is compared first, so that a path through a link in a source keeps its name.
    let by_spelling = sources.iter().find_map(|source| {
        let below = listed.strip_prefix(&source.as_typed).ok()?;
        let stays_inside = !below.components().any(|part| part == Component::ParentDir);
        stays_inside.then(|| source.name_of(below))
    });
    by_spelling.or_else(|| {
        // Only the folder is resolved, because a listed link goes into the package under its own
        // name.
        let real = with_resolved_folder(listed).or_else(|| listed.canonicalize().ok())?;
        sources.iter().find_map(|source| {
            let below = real.strip_prefix(&source.real).ok()?;
            Some(source.name_of(below))
        })
    })
}
