//! Gives each entry of a tar a safe and unique path.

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

impl AssignedPaths {
    /// Returns the path for the entry `name`, and also the name if the path differs from it. An
    /// error says what is wrong with the name.
    ///
    /// If two different file names are repaired to the same path, the second file gets a number, as
    /// in `a (2).mov`. A name that occurs twice gets the same path again, which the upload then
    /// refuses.
    pub fn assign(
        &mut self,
        name: &str,
        is_folder: bool,
    ) -> Result<(String, Option<String>), &'static str> {
        // Python's tarfile writes the name `/` for a folder that is added with an empty `arcname`.
        let name = if is_folder && name == "/" { "" } else { name };
        let repaired = path::repair(name)?;
        let given = path::normalize(name);
        if repaired.is_empty() && !is_folder {
            return Err("is a file with no name");
        }
        let name_hash = self.hasher.hash_one(&given);
        let mut candidate = repaired.clone();
        loop {
            let path_hash = self.hasher.hash_one(&candidate);
            let holder = *self.taken.entry(path_hash).or_insert(name_hash);
            // Folders with the same path are merged, so only a file needs a number.
            if holder == name_hash || is_folder {
                break;
            }
            // Numbering may shorten a long name, so names that are shortened alike share a counter.
            let counter_key = self.hasher.hash_one(path::numbered(&repaired, 0));
            let number = self.last_number.entry(counter_key).or_insert(1);
            *number += 1;
            candidate = path::check(&path::numbered(&repaired, *number))?;
        }
        let renamed_from = (candidate != given).then_some(given);
        Ok((candidate, renamed_from))
    }
}

/// Returns advice for a name that cannot be repaired.
pub fn remedy(name: &str) -> &'static str {
    match path::refuse_climbing(name) {
        Ok(()) => "Rename it, or leave it out with --exclude",
        Err(_) => "Make the tar with relative paths",
    }
}
