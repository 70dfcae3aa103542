//! Derives the idempotency key of a delivery. The same command on the same files always gets the
//! same key, so the proxy finds the delivery even if there is no ledger.

use std::path::PathBuf;

use aws_lc_rs::digest;

use super::options::Options;
use super::selection::Selection;
use crate::platform;

/// Sets how many bytes of the SHA-256 digest go into the key.
const DIGEST_BYTES: usize = 16;

/// Derives a key from the options, and from the name, size and date of each file or folder.
///
/// The key depends on whether there is a link password, but not on the password's value. The key is
/// not kept secret, so a key made from the password would let anyone test guesses at the password.
pub fn derive(options: &Options, selection: &Selection) -> String {
    const FOLDER_SIZE: i128 = -1;
    let files = selection.files.iter();
    let files = files.map(|file| (&file.name, file.stamp.size.into(), file.stamp.modified));
    let folder_date = selection.folder_date();
    let folders = selection.empty_folders.iter();
    let folders = folders.map(|name| (name, FOLDER_SIZE, folder_date));
    let mut entries = Vec::from_iter(files.chain(folders));
    entries.sort();

    let mut hash = digest::Context::new(&digest::SHA256);
    hash.update(format!("{}\0{}\0", options.target(), options.has_password).as_bytes());
    for (name, size, modified) in entries {
        hash.update(format!("{name}\0{size}\0{}\0", modified.0).as_bytes());
    }
    let digits: String = hash.finish().as_ref()[..DIGEST_BYTES]
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect();
    format!("send-{digits}")
}

/// Returns a key that no delivery has used, for files that may have been delivered under `derived`.
pub fn unused(derived: &str) -> String {
    format!("{derived}-{:016x}", rand::random::<u64>())
}

/// Holds the key of an unfinished `send --again` of release 0.2.0, which kept the key's random
/// ending in a file named after the derived key. The ledger takes that key over.
pub struct AgainNote {
    pub key: String,
    file: PathBuf,
}

impl AgainNote {
    /// Reads the note for the `derived` key, if there is one.
    pub fn read(derived: &str) -> Option<Self> {
        let file = platform::default_state_directory()?.join(derived);
        let ending = std::fs::read_to_string(&file).ok()?;
        // The ending is escaped, because the key must be a valid header whatever the file held.
        let key = format!("{derived}-{}", ending.escape_default());
        (!ending.is_empty()).then_some(Self { key, file })
    }

    /// Removes the note, once the ledger has its key.
    pub fn remove(self) {
        // If the note stays, the next `--again` finds its key delivered and says so.
        let _ = std::fs::remove_file(self.file);
    }
}
