//! Gives each entry of a tar a safe and unique path.
//!
//! An entry's *name* is what the tar says, and its *path* is what the package gets. To *repair* a
//! name means to make each of its parts a safe file name.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

use crate::files::path;

/// Remembers which paths have been assigned. Only hashes are kept, so that memory use does not
/// depend on the length of the names.
#[derive(Default)]
pub struct AssignedPaths {
    hasher: RandomState,
    /// Maps the hash of each assigned path to the hash of the name that got the path.
    taken: HashMap<u64, u64>,
    /// Holds, for each path with a conflict, the last number that was appended to make it unique.
    last_number: HashMap<u64, usize>,
}

/// Holds the path that an entry gets in the package.
pub struct AssignedPath {
    pub path: String,
    /// Holds the entry's name, if the name had to be repaired or numbered.
    pub renamed_from: Option<String>,
}

impl AssignedPaths {
    /// Returns the path for the entry `name`. An error says what is wrong with the name.
    ///
    /// If two different file names are repaired to the same path, the second file gets a number, as
    /// in `a (2).mov`. A name that occurs twice gets the same path again, which the upload then
    /// refuses.
    pub fn assign(&mut self, name: &str, is_folder: bool) -> Result<AssignedPath, &'static str> {
        // Python's tarfile writes the name `/` for a folder that is added with an empty `arcname`.
        // That name is taken as the top folder, instead of being refused as an absolute path.
        let name = if is_folder && name == "/" { "" } else { name };
        let repaired = path::repair(name)?;
        // Normalizing only turns `./a//b` into `a/b`, which does not count as renaming.
        let normalized_name = path::normalize(name);
        if repaired.is_empty() && !is_folder {
            return Err("is a file with no name");
        }
        let name_hash = self.hasher.hash_one(&normalized_name);
        let mut candidate = repaired.clone();
        loop {
            let path_hash = self.hasher.hash_one(&candidate);
            // This name takes the path if the path is free.
            let owner_name_hash = *self.taken.entry(path_hash).or_insert(name_hash);
            // Folders with the same path are merged, so only a file needs a number.
            if owner_name_hash == name_hash || is_folder {
                break;
            }
            // Another name has the path, so try the next number, starting at 2. A long name is
            // shortened to make room for the number, so two names can give the same numbered paths.
            // Such names share a counter, because its key is the path as numbered with a 0.
            let counter_key = self.hasher.hash_one(path::numbered(&repaired, 0));
            let number = self.last_number.entry(counter_key).or_insert(1);
            *number += 1;
            candidate = path::check(&path::numbered(&repaired, *number))?;
        }
        let renamed_from = (candidate != normalized_name).then_some(normalized_name);
        Ok(AssignedPath {
            path: candidate,
            renamed_from,
        })
    }
}

/// Returns advice for a name that cannot be repaired.
pub fn remedy(name: &str) -> &'static str {
    match path::refuse_leaving_folder(name) {
        // The name stays inside the package, but is too long or empty.
        Ok(()) => "Rename it, or leave it out with --exclude",
        // The name is absolute, or has `..` in it.
        Err(_) => "Make the tar with relative paths",
    }
}
