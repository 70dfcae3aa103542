//! Reading the entries of a tar stream.
//!
//! The `tar` crate decodes the headers. Its reader is not used, because that blocks, buffers names of any length, and
//! takes an archive that is cut off between two entries for a whole one.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use tar::{EntryType, Header};

use super::incoming::Incoming;
use crate::failure::{Failure, Reason};
use crate::files::path;

const BLOCK: usize = 512;
/// For the long name and the attributes of one entry together.
const MAX_EXTENSION_BYTES: u64 = 1 << 20;
/// 9999-01-01. Later times have no form in RFC 3339.
const MAX_MTIME: u64 = 253_370_764_800;

#[derive(Debug, PartialEq)]
pub struct Entry {
    /// Safe. Empty for `./`.
    pub path: String,
    /// `None` for a folder.
    pub size: Option<u64>,
    pub modified: SystemTime,
}

/// What GNU and pax headers say about the entry after them.
#[derive(Default)]
struct Overrides {
    path: Option<Vec<u8>>,
    size: Option<u64>,
    is_sparse: bool,
}

#[derive(Default)]
pub struct Reader {
    padding: usize,
}

impl Reader {
    /// The caller must have read the previous file's bytes from `body`. Returns `None` only at the end of a whole tar.
    pub async fn next(&mut self, body: &mut Incoming) -> Result<Option<Entry>, Failure> {
        read(body, std::mem::take(&mut self.padding)).await?;
        let (mut overrides, mut extension_bytes) = (Overrides::default(), 0u64);
        loop {
            let block = read(body, BLOCK).await?;
            if is_zero(&block) && extension_bytes == 0 {
                return read_end(body).await.map(|()| None);
            }
            let header = Header::from_byte_slice(&block);
            let size = verified_size(header).ok_or_else(damaged)?;
            let kind = header.entry_type();
            if !matches!(
                kind,
                EntryType::GNULongName | EntryType::GNULongLink | EntryType::XHeader | EntryType::XGlobalHeader
            ) {
                let entry = entry(header, size, overrides)?;
                self.padding = entry.size.map_or(0, |size| (size.wrapping_neg() % BLOCK as u64) as usize);
                return Ok(Some(entry));
            }
            extension_bytes = extension_bytes.saturating_add(size).saturating_add(BLOCK as u64);
            if extension_bytes > MAX_EXTENSION_BYTES {
                return Err(invalid("has an entry with over 1 MiB of names and attributes. Leave out the attributes"));
            }
            let data = read(body, (size as usize).next_multiple_of(BLOCK)).await?;
            let data = &data[..size as usize];
            match kind {
                EntryType::GNULongName => overrides.path = Some(data.strip_suffix(b"\0").unwrap_or(data).to_vec()),
                EntryType::XHeader => overrides.read_pax(data).ok_or_else(damaged)?,
                _ => {}
            }
        }
    }
}

impl Overrides {
    /// Each record is `LENGTH KEY=VALUE\n`. The crate splits at newlines, which macOS's binary attributes hold.
    fn read_pax(&mut self, mut data: &[u8]) -> Option<()> {
        let number = |digits: &[u8]| str::from_utf8(digits).ok()?.parse::<u64>().ok();
        while !data.is_empty() {
            let space = data.iter().position(|byte| *byte == b' ')?;
            let (record, rest) = data.split_at_checked(number(&data[..space])?.try_into().ok()?)?;
            let field = record.get(space + 1..)?.strip_suffix(b"\n")?;
            let (key, value) = field.split_at(field.iter().position(|byte| *byte == b'=')?);
            match key {
                b"path" | b"GNU.sparse.name" => self.path = Some(value[1..].to_vec()),
                b"size" => self.size = Some(number(&value[1..])?),
                _ => {}
            }
            self.is_sparse |= key.starts_with(b"GNU.sparse.");
            data = rest;
        }
        Some(())
    }
}

fn entry(header: &Header, size: u64, overrides: Overrides) -> Result<Entry, Failure> {
    let name = overrides.path.unwrap_or_else(|| header.path_bytes().into_owned());
    let refuse = |fault: &str, remedy: &str| {
        invalid(format!("holds {}, which {fault}. {remedy}", path::quoted(&String::from_utf8_lossy(&name))))
    };
    let text = str::from_utf8(&name).map_err(|_| refuse("is not named in UTF-8", "Rename it"))?;
    let is_outside = text.starts_with('/') || text.starts_with("../");
    let remedy =
        if is_outside { "Make the tar with relative paths" } else { "Rename it, or leave it out with --exclude" };
    let path = path::check(text).map_err(|fault| refuse(fault, remedy))?;
    let size = overrides.size.unwrap_or(size);
    let kind = if overrides.is_sparse { EntryType::GNUSparse } else { header.entry_type() };
    let size = match kind {
        // The oldest format marks a folder only by its slash.
        EntryType::Directory | EntryType::Regular if size == 0 && text.ends_with('/') => None,
        EntryType::Directory if size == 0 => None,
        EntryType::Regular | EntryType::Continuous if !path.is_empty() => Some(size),
        EntryType::Symlink => return Err(refuse("is a symbolic link", "Leave it out, or follow links with tar -h")),
        EntryType::Link => return Err(refuse("is a hard link", "Make the tar with --hard-dereference")),
        EntryType::GNUSparse => {
            return Err(refuse("is stored as a sparse file", "Leave out --sparse, or give bsdtar --no-read-sparse"));
        }
        _ => return Err(refuse("is neither a named file nor a folder", "Leave it out")),
    };
    let seconds = header.mtime().ok().filter(|seconds| *seconds < MAX_MTIME);
    let modified =
        seconds.map_or_else(SystemTime::now, |seconds| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds));
    Ok(Entry { path, size, modified })
}

/// `None` unless the header's checksum is right.
fn verified_size(header: &Header) -> Option<u64> {
    let mut recomputed = header.clone();
    recomputed.set_cksum();
    header.entry_size().ok().filter(|_| header.cksum().ok() == recomputed.cksum().ok())
}

/// A tar ends with two blocks of zeros. Anything but zeros after them would be files that are silently dropped.
async fn read_end(body: &mut Incoming) -> Result<(), Failure> {
    let mut rest = Some(Bytes::from(read(body, BLOCK).await?));
    while let Some(piece) = rest {
        if !is_zero(&piece) {
            return Err(invalid("has data after its end. Send one tar in each call"));
        }
        rest = body.read(u64::MAX).await?;
    }
    Ok(())
}

async fn read(body: &mut Incoming, count: usize) -> Result<Vec<u8>, Failure> {
    Some(body.read_up_to(count).await?).filter(|bytes| bytes.len() == count).ok_or_else(truncated)
}

fn is_zero(bytes: &[u8]) -> bool {
    bytes.iter().all(|byte| *byte == 0)
}

/// `fault` completes a sentence that starts with "The tar".
pub fn invalid(fault: impl std::fmt::Display) -> Failure {
    Reason::InvalidTar.because(format!("The tar {fault}."))
}

pub fn truncated() -> Failure {
    invalid("is cut off, or is not a plain tar. Check that tar succeeded and does not compress")
}

fn damaged() -> Failure {
    invalid("is damaged, or is not a plain tar. Check that tar succeeded and does not compress")
}

#[cfg(test)]
mod tests;
