//! Finds every reason why a selection cannot become a package, before any call is made.

use std::collections::HashSet;
use std::fs::File;
use std::path::Path;

use bytesize::ByteSize;

use super::options::Options;
use super::private::PrivatePaths;
use super::selection::{FoundFile, Selection};
use super::source::unreadable;
use super::walk::{FileChoice, problem};
use crate::cli::exit::Exit;
use crate::cli::terminal::{count, warn};
use crate::files::{MANIFEST, MAX_FILE_BYTES, MAX_TAR_ENTRIES, MAX_TAR_PATH_BYTES, path};

/// Fails if the selection cannot be sent as one package. `problems` holds what the walk has already
/// found wrong. All problems are printed, so that the user can correct them in one go.
pub fn check_sendable(
    selection: &Selection,
    mut problems: Vec<String>,
    choice: &FileChoice,
    options: &Options,
) -> Result<(), Exit> {
    // The limits come first, because they are known without opening every file.
    check_limits(selection)?;
    let private = PrivatePaths::new(&choice.private);
    for file in &selection.files {
        if let Err(fault) = check_file(file, &private) {
            problems.push(problem(&choice.as_typed(&file.name), &fault));
        }
    }
    for folder in &selection.empty_folders {
        if let Err(fault) = path::repair(folder) {
            problems.push(problem(Path::new(folder), fault));
        }
    }
    refuse_problems(&problems)?;

    let is_manifest = |name: &str| name.split('/').next() == Some(MANIFEST);
    if options.manifest && names(selection).any(is_manifest) {
        return Err(Exit::usage(format!(
            "--manifest adds {MANIFEST}, and a path has that name. Leave out --manifest, or add \
             --exclude {MANIFEST}"
        )));
    }
    Ok(())
}

/// Prints the problems, and fails if there are any.
pub fn refuse_problems(problems: &[String]) -> Result<(), Exit> {
    if problems.is_empty() {
        return Ok(());
    }
    for problem in problems {
        warn(problem);
    }
    Err(Exit::usage(format!(
        "Nothing was sent, because of the {} above. Correct each, or leave it out with --exclude",
        count(problems.len(), "problem")
    )))
}

/// Says why `file` cannot be sent, in words that follow its path.
fn check_file(file: &FoundFile, private: &PrivatePaths) -> Result<(), String> {
    // The proxy repairs unsafe names during the upload, and refuses a name that it cannot repair,
    // such as an overlong name. This call only finds such a name early.
    path::repair(&file.name)?;
    private.check_file(&file.location, file.stamp.size)?;
    if file.stamp.size > MAX_FILE_BYTES {
        return Err(format!(
            "has {}, and MASV takes files of up to 15 TB. Split it",
            ByteSize(file.stamp.size).display().si()
        ));
    }
    // The file is opened only to find out whether it can be read.
    File::open(&file.location).map_err(unreadable)?;
    Ok(())
}

/// Fails if the selection is over one of the limits that the proxy sets for a tar.
fn check_limits(selection: &Selection) -> Result<(), Exit> {
    const REMEDY: &str = "Send them as several packages, by their folders or with --include";
    let mut folders = HashSet::<&str>::from_iter(names(selection).flat_map(path::ancestors));
    folders.extend(selection.empty_folders.iter().map(String::as_str));
    for (number, noun) in [(selection.files.len(), "files"), (folders.len(), "folders")] {
        if number > MAX_TAR_ENTRIES {
            return Err(Exit::usage(format!(
                "There are {number} {noun}, and a package takes 100,000. {REMEDY}"
            )));
        }
    }
    let path_bytes: usize = names(selection).map(str::len).sum();
    if path_bytes > MAX_TAR_PATH_BYTES {
        return Err(Exit::usage(format!(
            "The files' paths take {} together, and a package takes 16 MiB of paths. {REMEDY}",
            ByteSize(path_bytes as u64)
        )));
    }
    Ok(())
}

/// Returns the path of each file and each empty folder.
fn names(selection: &Selection) -> impl Iterator<Item = &str> {
    let files = selection.files.iter().map(|file| &file.name);
    files.chain(&selection.empty_folders).map(String::as_str)
}
