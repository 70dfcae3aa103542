//! Names the folder of each package after the package.

use std::collections::HashMap;
use std::io;
use std::path::Path;

use super::record::{InboxHistory, PendingPackage};
use crate::cli::get::disk::look_at;
use crate::cli::get::names::NamingRules;
use crate::files::path;
use crate::platform;

/// Remembers the last number that each name has got in this run. Many packages may have one name,
/// and each would otherwise try every number again.
#[derive(Default)]
pub struct FolderNames {
    last_numbers: HashMap<String, usize>,
}

impl FolderNames {
    /// Returns a name that is free in `dir`. If the package's name is taken, the folder is called
    /// `name (2)`, `name (3)` and so on. The caller must hold the lock on the record.
    pub fn choose(
        &mut self,
        package: &PendingPackage,
        rules: NamingRules,
        dir: &Path,
        history: &InboxHistory,
    ) -> io::Result<String> {
        // Leading dots are dropped, because they would hide the folder.
        let title = package.name.trim().trim_start_matches('.');
        let title = title.replace(platform::SHELL_SYNTAX, "_");
        let name = rules.fit(&path::to_safe_name(&title));
        let is_free = |candidate: &str| {
            let is_on_disk = look_at(&dir.join(candidate))?.is_some();
            io::Result::Ok(!is_on_disk && !history.is_reserved(candidate, &package.id))
        };
        if is_free(&name)? {
            return Ok(name);
        }
        let number = self.last_numbers.entry(name.clone()).or_insert(1);
        loop {
            *number += 1;
            let candidate = path::numbered(&name, *number);
            if is_free(&candidate)? {
                return Ok(candidate);
            }
        }
    }
}
