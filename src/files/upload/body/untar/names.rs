//! Giving each entry of a tar a safe path of its own.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

use crate::files::path;

/// Holds hashes and not names, so that its size does not depend on their length.
#[derive(Default)]
pub struct Names {
    hasher: RandomState,
    /// For each path that is taken, the name that took it.
    taken: HashMap<u64, u64>,
    last_number: HashMap<u64, usize>,
}

impl Names {
    /// Returns the path, and the name if the path differs from it. Two names whose repairs are alike get two paths.
    /// The same name twice gets the same path, which the upload then refuses.
    pub fn assign(
        &mut self,
        name: &str,
        is_folder: bool,
    ) -> Result<(String, Option<String>), &'static str> {
        // Python writes this for a folder that is added with an empty `arcname`.
        let name = if is_folder && name == "/" { "" } else { name };
        let repaired = path::repair(name)?;
        let given = path::normalize(name);
        if repaired.is_empty() && !is_folder {
            return Err("is a file with no name");
        }
        let owner = self.hasher.hash_one(&given);
        let mut free = repaired.clone();
        while *self
            .taken
            .entry(self.hasher.hash_one(&free))
            .or_insert(owner)
            != owner
            && !is_folder
        {
            let number = self
                .last_number
                .entry(self.hasher.hash_one(path::numbered(&repaired, 0)))
                .or_insert(1);
            *number += 1;
            free = path::check(&path::numbered(&repaired, *number))?;
        }
        let renamed_from = (free != given).then_some(given);
        Ok((free, renamed_from))
    }
}

/// What to do about a name that cannot be repaired.
pub fn remedy(name: &str) -> &'static str {
    match path::refuse_climbing(name) {
        Ok(()) => "Rename it, or leave it out with --exclude",
        Err(_) => "Make the tar with relative paths",
    }
}
