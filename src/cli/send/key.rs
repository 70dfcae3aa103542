//! The idempotency key of a delivery, which is the same each time that the command is run.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::PathBuf;

use aws_lc_rs::digest;
use http::HeaderMap;

use super::walk::{Selection, Source};
use crate::cli::exit::Exit;
use crate::masv::LINK_PASSWORD;
use crate::platform;

pub struct Key {
    pub text: String,
    /// The file that holds the random part which `--again` adds.
    note: Option<PathBuf>,
}

impl Key {
    /// A password counts only by being there, since a key is no secret.
    pub fn of(target: &str, headers: &HeaderMap, selection: &Selection) -> Self {
        let mut hash = digest::Context::new(&digest::SHA256);
        hash.update(format!("{target}\0{}\0", headers.contains_key(LINK_PASSWORD)).as_bytes());
        for Source {
            name,
            size,
            modified,
            ..
        } in &selection.sources
        {
            let nanoseconds = time::OffsetDateTime::from(*modified).unix_timestamp_nanos();
            hash.update(
                format!("{name}\0{}\0{nanoseconds}\0", size.map_or(-1, i128::from)).as_bytes(),
            );
        }
        let digits: String = hash.finish().as_ref()[..16]
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect();
        Self {
            text: format!("send-{digits}"),
            note: None,
        }
    }

    /// A key for one more delivery of the same files. It stays the same until `forget`, so that a rerun continues.
    pub fn again(self) -> Result<Self, Exit> {
        let note = || {
            let directory = platform::own_state_directory().ok_or(io::ErrorKind::NotFound)?;
            platform::create_private_directory(&directory)?;
            let path = directory.join(&self.text);
            let mut suffix = String::new();
            let mut file = File::options()
                .read(true)
                .append(true)
                .create(true)
                .open(&path)?;
            file.lock()?;
            if file.read_to_string(&mut suffix)? == 0 {
                suffix = format!("{:016x}", rand::random::<u64>());
                file.write_all(suffix.as_bytes())?;
            }
            io::Result::Ok(Self {
                text: format!("{}-{}", self.text, suffix.escape_default()),
                note: Some(path),
            })
        };
        note().map_err(|error| {
            Exit::failed(format!(
                "--again cannot write its note in the user's state directory: {error}. Set XDG_STATE_HOME to a \
                 directory that it can write in."
            ))
        })
    }

    /// For when the key has been used for a delivery.
    pub fn forget(self) {
        let _ = self.note.map(fs::remove_file);
    }
}
