//! Reading the entries of a tar stream.
//!
//! The `tar` crate decodes the headers. Its reader is not used, because that blocks, buffers names of any length, and
//! takes an archive that is cut off between two entries for a whole one.

mod block;
mod names;
mod pax;
mod source;
mod sparse;

use std::time::SystemTime;

use bytes::Bytes;

use super::incoming::Incoming;
use crate::failure::{Failure, Reason};
use crate::files::path;
use block::{BLOCK, Block};
use names::Names;
use pax::Overrides;
use source::Source;
use sparse::Content;

/// In all files of one tar together. Holes cost the client nothing to send.
const MAX_HOLE_BYTES: u64 = 16 << 30;

#[derive(Debug, PartialEq)]
pub struct TarEntry {
    /// Safe. Empty for `./`.
    pub path: String,
    /// The name in the tar, if it had to be repaired.
    pub renamed_from: Option<String>,
    /// `None` for a folder. A sparse file's size includes its holes.
    pub size: Option<u64>,
    pub modified: SystemTime,
}

pub struct Tar {
    source: Source,
    names: Names,
    /// Of the current file.
    content: Content,
    /// The position in the tar at which the next header starts.
    next_header: u64,
    /// From a pax header that applies to all later entries.
    global_time: Option<SystemTime>,
    hole_bytes: u64,
}

impl Tar {
    pub fn new(body: Incoming) -> Self {
        Self {
            source: Source::new(body),
            names: Names::default(),
            content: Content::default(),
            next_header: 0,
            global_time: None,
            hole_bytes: 0,
        }
    }

    /// Skips what is left of the current file. Returns `None` only when a whole tar and the body have both ended.
    pub async fn next(&mut self) -> Result<Option<TarEntry>, Failure> {
        self.content = Content::default();
        let mut overrides = Overrides::default();
        loop {
            self.source.skip_to(self.next_header).await?;
            let Some(block) = Block::read(&mut self.source).await? else {
                return if overrides.is_empty() {
                    self.read_end().await.map(|()| None)
                } else {
                    Err(damaged())
                };
            };
            let size = block.size()?;
            self.expect_data(size)?;
            match block.kind() {
                b'L' => overrides.path = Some(pax::read_name(&mut self.source, size).await?),
                b'K' => overrides.link = Some(pax::read_name(&mut self.source, size).await?),
                b'x' | b'X' => overrides.read_pax(&mut self.source, size).await?,
                b'g' => {
                    let mut global = Overrides::default();
                    global.read_pax(&mut self.source, size).await?;
                    self.global_time = global.modified.or(self.global_time);
                }
                // Solaris puts an access control list before its file.
                b'A' => {}
                _ => {
                    if let Some(entry) = self.open(&block, std::mem::take(&mut overrides)).await? {
                        return Ok(Some(entry));
                    }
                }
            }
        }
    }

    /// At most `limit` bytes of the current file, or `None` at its end. Loses nothing if it is cancelled.
    pub async fn read(&mut self, limit: u64) -> Result<Option<Bytes>, Failure> {
        self.content.read(&mut self.source, limit).await
    }

    /// Returns `None` for an entry that holds nothing of the user's.
    async fn open(
        &mut self,
        block: &Block,
        mut overrides: Overrides,
    ) -> Result<Option<TarEntry>, Failure> {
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
        let stored = overrides.size.map_or_else(|| block.size(), Ok)?;
        if block.kind() == b'S' {
            overrides
                .sparse
                .read_old_map(block, &mut self.source)
                .await?;
        }
        self.expect_data(if block.kind() == b'5' { 0 } else { stored })?;
        let is_folder = match block.kind() {
            // A volume's label.
            b'V' => return Ok(None),
            // tar was given one file twice.
            b'1' if overrides.link.unwrap_or_else(|| block.link()) == name => return Ok(None),
            b'1' => return Err(refuse("is a hard link", block.hard_link_remedy())),
            b'2' => return Err(refuse("is a symbolic link", block.symbolic_link_remedy())),
            // In an incremental dump, a folder has the type D.
            b'5' | b'D' => true,
            // The oldest format marks a folder only by its slash.
            b'0' | b'\0' | b'7' | b'S' => stored == 0 && name.ends_with(b"/"),
            b'M' => {
                return Err(refuse(
                    "continues another volume",
                    "Make the tar in one volume",
                ));
            }
            _ => return Err(refuse("is neither a file nor a folder", "Leave it out")),
        };
        let text =
            str::from_utf8(&name).map_err(|_| refuse("is not named in UTF-8", "Rename it"))?;
        let (path, renamed_from) = self
            .names
            .assign(text, is_folder)
            .map_err(|fault| refuse(fault, names::remedy(text)))?;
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
            }));
        }
        self.content = overrides
            .sparse
            .into_content(&mut self.source, stored)
            .await?;
        self.hole_bytes = self.hole_bytes.saturating_add(self.content.hole_bytes());
        if self.hole_bytes > MAX_HOLE_BYTES {
            return Err(Reason::FileTooLarge.because(format!(
                "With the sparse file {}, the tar has over 16 GiB of holes. Use masv-proxy send, leave out GNU tar's \
                 --sparse, or give bsdtar --no-read-sparse.",
                path::quoted(text)
            )));
        }
        Ok(Some(TarEntry {
            path,
            renamed_from,
            size: Some(self.content.size()),
            modified,
        }))
    }

    /// Notes that `size` bytes and their padding come before the next header.
    fn expect_data(&mut self, size: u64) -> Result<(), Failure> {
        let end = self.source.position().checked_add(size);
        self.next_header = end
            .and_then(|end| end.checked_next_multiple_of(BLOCK as u64))
            .ok_or_else(damaged)?;
        self.source.expect(self.next_header)
    }

    /// A tar ends with two blocks of zeros. Anything but zeros after them would be files that are silently dropped.
    async fn read_end(&mut self) -> Result<(), Failure> {
        let mut rest = Some(Bytes::from(self.source.read_exact(BLOCK).await?));
        while let Some(piece) = rest {
            if !is_zero(&piece) {
                return Err(has_more_after_end());
            }
            rest = self.source.read(u64::MAX).await?;
        }
        Ok(())
    }
}

fn is_zero(bytes: &[u8]) -> bool {
    bytes
        .chunks(sparse::ZEROS.len())
        .all(|chunk| *chunk == sparse::ZEROS[..chunk.len()])
}

/// `fault` completes a sentence that starts with "The tar".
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

fn has_more_after_end() -> Failure {
    invalid("has data after its end. Send one tar in each call")
}

#[cfg(test)]
mod tests;
