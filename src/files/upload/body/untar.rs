//! Reads the entries of a tar stream.
//!
//! A tar is a row of 512-byte blocks. Each entry has a header block and then its data, and two
//! blocks of zeros end the tar. *Extension headers* (GNU's or pax) may come before an entry, and
//! hold values that do not fit in the entry's header, such as a long name. Those values are the
//! entry's *overrides*.
//!
//! A *sparse file* is stored without its *holes*, which are runs of zeros. The file's *map* says
//! where the stored bytes belong.
//!
//! The `tar` crate decodes the headers. The crate's reader is not used, because it blocks, buffers
//! names of any length, and does not notice that an archive is cut off between two entries.

mod block;
mod names;
mod pax;
mod source;
mod sparse;

use std::time::SystemTime;

use bytes::Bytes;

use super::incoming::Incoming;
use crate::failure::{Failure, Reason};
use crate::files::download::tar_header::KeptFile;
use crate::files::path;
use block::{BLOCK, Block, kind};
use names::{AssignedPath, AssignedPaths};
use pax::Overrides;
use source::TarSource;
use sparse::EntryReader;

/// Limits the holes in all sparse files of one tar together. Holes need a limit, because they cost
/// the client nothing to send.
const MAX_HOLE_BYTES: u64 = 16 << 30;

/// Describes one file or folder of a tar.
#[derive(Debug, PartialEq)]
pub struct TarEntry {
    /// Holds the entry's name in the tar, repaired to a safe path. The path is empty for the entry
    /// `./`.
    pub path: String,
    /// Holds the name in the tar, if the name had to be repaired.
    pub renamed_from: Option<String>,
    /// Holds a file's size, including any holes, and is `None` for a folder.
    pub size: Option<u64>,
    pub modified: SystemTime,
    /// Describes the finished file that the entry stands for, if it has no data of its own.
    pub kept: Option<KeptFile>,
}

/// Reads a tar entry by entry, as its bytes arrive.
pub struct Tar {
    source: TarSource,
    assigned_paths: AssignedPaths,
    /// Tracks what is left to read of the current file.
    current_file: EntryReader,
    /// Holds the position in the tar at which the next header starts.
    next_header: u64,
    /// Holds the modification time from a global pax header, which applies to all later entries.
    global_time: Option<SystemTime>,
    /// Counts the bytes of the holes in all files so far.
    hole_bytes: u64,
}

impl Tar {
    pub fn new(body: Incoming) -> Self {
        Self {
            source: TarSource::new(body),
            assigned_paths: AssignedPaths::default(),
            current_file: EntryReader::default(),
            next_header: 0,
            global_time: None,
            hole_bytes: 0,
        }
    }

    /// Skips what is left of the current file, and returns the next entry. Returns `None` only when
    /// a complete tar and the body have both ended.
    pub async fn next(&mut self) -> Result<Option<TarEntry>, Failure> {
        self.current_file = EntryReader::default();
        let mut overrides = Overrides::default();
        loop {
            self.source.skip_to(self.next_header).await?;
            let Some(block) = Block::read(&mut self.source).await? else {
                // The block was all zeros, so the tar ends here.
                if !overrides.is_empty() {
                    // An extension header has announced an entry that does not follow.
                    return Err(damaged());
                }
                self.read_end().await?;
                return Ok(None);
            };
            let size = block.size()?;
            self.locate_next_header(size)?;
            match block.kind() {
                kind::LONG_NAME => {
                    overrides.path = Some(pax::read_name(&mut self.source, size).await?)
                }
                kind::LONG_LINK => {
                    overrides.link = Some(pax::read_name(&mut self.source, size).await?)
                }
                kind::PAX | kind::SOLARIS_PAX => overrides.read_pax(&mut self.source, size).await?,
                kind::GLOBAL_PAX => {
                    let mut global = Overrides::default();
                    global.read_pax(&mut self.source, size).await?;
                    self.global_time = global.modified.or(self.global_time);
                }
                // Solaris puts a file's access control list before the file. The list is skipped.
                kind::SOLARIS_ACL => {}
                _ => {
                    // The overrides apply to this entry only, even if the entry is skipped.
                    let entry_overrides = std::mem::take(&mut overrides);
                    if let Some(entry) = self.start_entry(&block, entry_overrides).await? {
                        return Ok(Some(entry));
                    }
                }
            }
        }
    }

    /// Returns at most `limit` bytes of the current file, or `None` at its end. No bytes are lost
    /// if the call is cancelled.
    pub async fn read(&mut self, limit: u64) -> Result<Option<Bytes>, Failure> {
        self.current_file.read(&mut self.source, limit).await
    }

    /// Starts the entry whose header is `block`. Returns `None` for an entry that is to be skipped,
    /// and fails for an entry that a package cannot hold.
    async fn start_entry(
        &mut self,
        block: &Block,
        mut overrides: Overrides,
    ) -> Result<Option<TarEntry>, Failure> {
        // GNU tar may give a sparse file a made-up path, and put the true name in `sparse.name`.
        let name = overrides
            .sparse
            .name
            .take()
            .or(overrides.path)
            .unwrap_or_else(|| block.name());
        let refuse = |fault: &str, remedy: &str| {
            invalid(format!(
                "holds {}, which {fault}. {remedy}",
                path::quoted(&String::from_utf8_lossy(&name))
            ))
        };
        // For a sparse file, the stored bytes do not include the holes.
        let stored_bytes = match overrides.size {
            Some(size) => size,
            None => block.size()?,
        };
        if block.kind() == kind::OLD_SPARSE {
            overrides
                .sparse
                .read_old_map(block, &mut self.source)
                .await?;
        }
        // No data follows a folder's header, whatever size the header states.
        let data_bytes = if block.kind() == kind::FOLDER {
            0
        } else {
            stored_bytes
        };
        // `next` has located the next header by the size in this header, which may need correcting.
        // `data_bytes` can differ from that size, and `read_old_map` can read extra blocks.
        self.locate_next_header(data_bytes)?;
        let is_folder = match block.kind() {
            // A volume label only names the archive, so it is skipped.
            kind::VOLUME_LABEL => return Ok(None),
            kind::HARD_LINK => {
                let target = overrides.link.unwrap_or_else(|| block.link());
                // If tar is given a file twice, it stores the second copy as a link to the same
                // name. That link is skipped, because the file has been read already.
                if target == name {
                    return Ok(None);
                }
                return Err(refuse("is a hard link", block.hard_link_remedy()));
            }
            kind::SYMBOLIC_LINK => {
                return Err(refuse("is a symbolic link", block.symbolic_link_remedy()));
            }
            kind::FOLDER | kind::INCREMENTAL_FOLDER => true,
            // The oldest format has no type for folders. It writes a folder as an empty file whose
            // name ends with a slash.
            kind::FILE | kind::OLD_FILE | kind::CONTIGUOUS_FILE | kind::OLD_SPARSE => {
                stored_bytes == 0 && name.ends_with(b"/")
            }
            kind::CONTINUED_FILE => {
                return Err(refuse(
                    "continues another volume",
                    "Make the tar in one volume",
                ));
            }
            _ => return Err(refuse("is neither a file nor a folder", "Leave it out")),
        };
        let utf8_name =
            str::from_utf8(&name).map_err(|_| refuse("is not named in UTF-8", "Rename it"))?;
        let AssignedPath { path, renamed_from } = self
            .assigned_paths
            .assign(utf8_name, is_folder)
            .map_err(|fault| refuse(fault, names::remedy(utf8_name)))?;
        let modified = overrides
            .modified
            .or(self.global_time)
            .or(block.modified())
            .unwrap_or_else(SystemTime::now);
        if is_folder {
            return Ok(Some(TarEntry {
                path,
                renamed_from,
                size: None,
                modified,
                kept: None,
            }));
        }
        self.current_file = overrides
            .sparse
            .into_reader(&mut self.source, stored_bytes)
            .await?;
        self.count_holes(utf8_name)?;
        Ok(Some(TarEntry {
            path,
            renamed_from,
            size: Some(self.current_file.size()),
            modified,
            kept: overrides.kept,
        }))
    }

    /// Adds the holes of the current file to those of the whole tar, and fails if there are too
    /// many. `name` is the file's name, for the error message.
    fn count_holes(&mut self, name: &str) -> Result<(), Failure> {
        self.hole_bytes = self
            .hole_bytes
            .saturating_add(self.current_file.hole_bytes());
        if self.hole_bytes > MAX_HOLE_BYTES {
            return Err(Reason::FileTooLarge.because(format!(
                "With the sparse file {}, the tar has over 16 GiB of holes. Use masv-proxy send, \
                 leave out GNU tar's --sparse, or give bsdtar --no-read-sparse.",
                path::quoted(name)
            )));
        }
        Ok(())
    }

    /// Sets `next_header` to the position after the next `size` bytes and their padding. Fails if
    /// the body is compressed, and that position exceeds the limit on its expansion.
    fn locate_next_header(&mut self, size: u64) -> Result<(), Failure> {
        let end = self.source.position().checked_add(size);
        self.next_header = end
            .and_then(|end| end.checked_next_multiple_of(BLOCK as u64))
            .ok_or_else(damaged)?;
        self.source.check_can_reach(self.next_header)
    }

    /// Reads the rest of the body after the first of the two zero blocks that end a tar. Fails if
    /// anything but zeros follows, because that data could be files that would be silently dropped.
    async fn read_end(&mut self) -> Result<(), Failure> {
        let second_block = self.source.read_exact(BLOCK).await?;
        if !is_zero(&second_block) {
            return Err(data_after_end());
        }
        // Most programs pad a tar with more zeros.
        while let Some(padding) = self.source.read(u64::MAX).await? {
            if !is_zero(&padding) {
                return Err(data_after_end());
            }
        }
        Ok(())
    }
}

/// Returns whether all bytes are zero. Comparing whole slices is faster than testing each byte.
fn is_zero(bytes: &[u8]) -> bool {
    bytes
        .chunks(sparse::ZEROS.len())
        .all(|chunk| *chunk == sparse::ZEROS[..chunk.len()])
}

/// Returns the failure for a tar that cannot be unpacked. `fault` completes a sentence that starts
/// with "The tar".
pub fn invalid(fault: impl std::fmt::Display) -> Failure {
    Reason::InvalidTar.because(format!("The tar {fault}."))
}

pub fn truncated() -> Failure {
    invalid("is cut off. Check that tar succeeded")
}

fn damaged() -> Failure {
    invalid(
        "is damaged, or is not a plain tar or one compressed with gzip. Check that tar succeeded",
    )
}

fn data_after_end() -> Failure {
    invalid("has data after its end. Send one tar in each call")
}

#[cfg(test)]
mod tests;
