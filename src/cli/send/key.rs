//! Derives the idempotency key of a delivery. The same command on the same files always gets the
//! same key, so the proxy delivers the files only once. `--again` adds a random suffix to the key,
//! so that the files are delivered once more.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::PathBuf;

use aws_lc_rs::digest;
use http::HeaderMap;

use super::walk::Selection;
use crate::cli::exit::Exit;
use crate::masv::LINK_PASSWORD;
use crate::platform;

/// Sets how many bytes of the SHA-256 digest go into the key.
const DIGEST_BYTES: usize = 16;

/// Identifies one delivery to the proxy, so that a rerun continues that delivery.
pub struct IdempotencyKey {
    pub text: String,
    /// Names the file that holds the random suffix. A key made without `--again` has `None`.
    suffix_file: Option<PathBuf>,
}

impl IdempotencyKey {
    /// Derives the key from `target`, which is the upload's path and query, and from the name, size
    /// and date of each selected file or folder.
    ///
    /// The key depends on whether there is a link password, but not on the password's value. The
    /// key is not kept secret, so a key made from the password would let anyone test guesses at the
    /// password.
    pub fn of(target: &str, headers: &HeaderMap, selection: &Selection) -> Self {
        let mut hash = digest::Context::new(&digest::SHA256);
        let has_password = headers.contains_key(LINK_PASSWORD);
        hash.update(format!("{target}\0{has_password}\0").as_bytes());
        for entry in &selection.entries {
            let name = &entry.name;
            // A folder has no size, and is hashed with -1.
            let size = entry.size.map_or(-1, i128::from);
            let nanoseconds = time::OffsetDateTime::from(entry.modified).unix_timestamp_nanos();
            hash.update(format!("{name}\0{size}\0{nanoseconds}\0").as_bytes());
        }
        let digits: String = hash.finish().as_ref()[..DIGEST_BYTES]
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect();
        Self {
            text: format!("send-{digits}"),
            suffix_file: None,
        }
    }

    /// Returns a key for one more delivery of the same files, by adding a random suffix.
    ///
    /// The suffix is kept in a file until [`Self::remove_stored_suffix`] is called, so that a rerun
    /// with `--again` continues an interrupted delivery.
    pub fn for_another_delivery(self) -> Result<Self, Exit> {
        self.with_stored_suffix().map_err(|error| {
            Exit::failed(format!(
                "--again cannot write its note in the user's state directory: {error}. Set \
                 XDG_STATE_HOME to a directory that it can write in."
            ))
        })
    }

    /// Adds the suffix that an earlier run has stored, or else stores and adds a new suffix.
    fn with_stored_suffix(&self) -> io::Result<Self> {
        let directory = platform::default_state_directory().ok_or(io::ErrorKind::NotFound)?;
        platform::create_private_directory(&directory)?;
        let path = directory.join(&self.text);
        let mut file = File::options()
            .read(true)
            .append(true)
            .create(true)
            .open(&path)?;
        // The lock makes two concurrent runs agree on one suffix.
        file.lock()?;
        let mut suffix = String::new();
        file.read_to_string(&mut suffix)?;
        if suffix.is_empty() {
            suffix = format!("{:016x}", rand::random::<u64>());
            file.write_all(suffix.as_bytes())?;
        }
        Ok(Self {
            // The suffix is escaped, because the key must be a valid header whatever the file held.
            text: format!("{}-{}", self.text, suffix.escape_default()),
            suffix_file: Some(path),
        })
    }

    /// Removes the file with the suffix of `--again`, if the key has a suffix. Call it once the
    /// key's delivery is over, so that the next `--again` gets a new key.
    pub fn remove_stored_suffix(self) {
        if let Some(file) = self.suffix_file {
            // An error is ignored, because the delivery is over either way. If the file stays, the
            // next `--again` reuses its suffix.
            let _ = fs::remove_file(file);
        }
    }
}
