//! Resolves the *sources*, which are the files and folders that the command line names.
//!
//! An error here is a text such as "is not named in UTF-8". The user sees it after the path.

use std::path::{Path, PathBuf};

use walkdir::DirEntry;

/// Represents one of the paths on the command line.
pub struct SourcePath {
    pub as_typed: PathBuf,
    /// Holds the absolute path with every symbolic link resolved.
    pub real: PathBuf,
    /// Holds the name that the source has in the package.
    pub name: String,
    pub is_folder: bool,
}

impl SourcePath {
    /// Resolves a path from the command line. `.` and `..` get the name of the folder that they
    /// stand for.
    pub fn new(as_typed: &Path) -> Result<Self, String> {
        const STREAM: &str = "is a pipe or a device. A package needs a file's size first, and a \
                              rerun reads the file again, so write it to a file and send that";
        let metadata = match std::fs::metadata(as_typed) {
            Err(_) if as_typed == Path::new("-") => return Err(STREAM.into()),
            Err(_) if looks_like_address(as_typed) => {
                return Err("does not exist. For several recipients, repeat --to".into());
            }
            metadata => metadata.map_err(unreadable)?,
        };
        if !metadata.is_file() && !metadata.is_dir() {
            return Err(STREAM.into());
        }
        let real = as_typed.canonicalize().map_err(unreadable)?;
        let name = as_typed
            .file_name()
            .or(real.file_name())
            .ok_or("has no name. Name the folders in it")?;
        let name = name.to_str().ok_or("is not named in UTF-8")?.to_owned();
        Ok(Self {
            as_typed: as_typed.to_owned(),
            real,
            name,
            is_folder: metadata.is_dir(),
        })
    }

    /// Describes a source that no longer exists as it was described while it did. Returns `None` if
    /// the folder that it lay in has gone too.
    pub fn gone(as_typed: &Path) -> Option<Self> {
        let real = with_resolved_folder(as_typed)?;
        Some(Self {
            as_typed: as_typed.to_owned(),
            name: real.file_name()?.to_str()?.to_owned(),
            real,
            is_folder: false,
        })
    }

    /// Returns the part of `path` below this source. The result is empty for the source itself.
    pub fn below<'p>(&self, path: &'p Path) -> &'p Path {
        path.strip_prefix(&self.as_typed).unwrap_or(Path::new(""))
    }

    /// Returns the path in the package of what lies at `below`, relative to this source.
    pub fn name_of(&self, below: &Path) -> String {
        let mut name = self.name.clone();
        for component in below {
            name.push('/');
            name.push_str(&component.to_string_lossy());
        }
        name
    }
}

/// Returns the real location of the symbolic link `entry`, or of an entry behind such a link.
///
/// Without `--follow-links`, a link to a file outside all sources is refused. Otherwise anyone who
/// can write in a folder could put a link there, and so have the user's other files sent.
pub fn resolve_link(
    entry: &DirEntry,
    sources: &[SourcePath],
    follows_links: bool,
) -> Result<PathBuf, String> {
    let target = entry.path().canonicalize().map_err(unreadable)?;
    let is_inside_a_source = sources
        .iter()
        .any(|source| target.starts_with(&source.real));
    // A link to anything but a file passes here, because the walk refuses it with a message that
    // fits better.
    if follows_links || is_inside_a_source || !target.is_file() {
        return Ok(target);
    }
    Err(format!(
        "is a link to {target:?}, which is outside the paths to send. To send that file too, add \
         --follow-links"
    ))
}

/// Returns the absolute path with the links in its folder resolved. Its last name stays as it is,
/// and need not exist. Returns `None` if the folder does not exist, or if the path ends with `..`.
pub fn with_resolved_folder(path: &Path) -> Option<PathBuf> {
    let absolute = std::path::absolute(path).ok()?;
    let folder = absolute.parent()?.canonicalize().ok()?;
    Some(folder.join(absolute.file_name()?))
}

fn looks_like_address(path: &Path) -> bool {
    let text = path.to_string_lossy();
    text.contains('@') && !text.contains(std::path::MAIN_SEPARATOR)
}

/// Words an I/O error so that it can follow a path.
pub fn unreadable(error: impl std::fmt::Display) -> String {
    format!("cannot be read: {error}")
}
