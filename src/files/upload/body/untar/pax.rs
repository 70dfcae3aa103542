//! Reads the GNU and pax extension headers, which describe the entry that follows them.

use std::time::{Duration, SystemTime};

use super::source::TarSource;
use super::sparse::SparseInfo;
use super::{damaged, invalid};
use crate::failure::Failure;
use crate::files::dates;
use crate::files::download::tar_header::KeptFile;

/// Limits a field of an extension header. The limit is far above the longest valid path. A path
/// that is too long is thus usually still read, and the error can quote the path.
const MAX_FIELD_BYTES: usize = 64 << 10;

/// Holds the values from extension headers that replace the values in the next entry's header.
#[derive(Default, PartialEq)]
pub struct Overrides {
    pub path: Option<Vec<u8>>,
    /// Holds the path that a link points to.
    pub link: Option<Vec<u8>>,
    pub size: Option<u64>,
    pub modified: Option<SystemTime>,
    pub sparse: SparseInfo,
    pub kept: Option<KeptFile>,
}

impl Overrides {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Reads a pax header of `size` bytes. Each record in the header has the form `LENGTH
    /// KEY=VALUE\n`, where `LENGTH` counts the bytes of the whole record.
    ///
    /// The header is not buffered, because the extended attributes of a file from a Mac can be
    /// large.
    pub async fn read_pax(&mut self, source: &mut TarSource, size: u64) -> Result<(), Failure> {
        let header_end = source.position() + size;
        while source.position() < header_end {
            let record_start = source.position();
            let record_length = source.read_decimal(b" ").await?;
            let record_end = record_start.saturating_add(record_length);
            let key = source.read_until(b"=", MAX_FIELD_BYTES).await?;
            let value_start = source.position();
            if record_end <= value_start || record_end > header_end {
                return Err(damaged());
            }
            let newline_position = record_end - 1;
            self.read_value(&key, source, newline_position - value_start)
                .await?;
            if source.position() < record_end {
                // `read_value` has stopped before the newline. Skip any rest of the value, and then
                // consume the newline. The limit of 0 makes any other byte there an error.
                source.skip_to(newline_position).await?;
                source.read_until(b"\n", 0).await?;
            }
            if source.position() != record_end {
                return Err(damaged());
            }
        }
        Ok(())
    }

    /// Reads the value of the record `key`. The value has `length` bytes, and an empty value is
    /// ignored.
    ///
    /// Reading a number or a time also consumes the newline after the value, but reading a name
    /// does not. The value of an unknown key is left unread.
    async fn read_value(
        &mut self,
        key: &[u8],
        source: &mut TarSource,
        length: u64,
    ) -> Result<(), Failure> {
        if length == 0 {
            return Ok(());
        }
        let sparse = &mut self.sparse;
        match key {
            b"path" => self.path = Some(read_name(source, length).await?),
            b"linkpath" => self.link = Some(read_name(source, length).await?),
            b"size" => self.size = Some(source.read_decimal(b"\n").await?),
            b"mtime" => {
                self.modified = parse_time(&source.read_until(b"\n", MAX_FIELD_BYTES).await?)
            }
            _ if key == KeptFile::PAX_KEY.as_bytes() => {
                let text = source.read_until(b"\n", MAX_FIELD_BYTES).await?;
                self.kept = Some(KeptFile::parse(&text).ok_or_else(unreadable_keep_record)?);
            }
            b"GNU.sparse.name" => sparse.name = Some(read_name(source, length).await?),
            b"GNU.sparse.size" | b"GNU.sparse.realsize" => {
                sparse.size = Some(source.read_decimal(b"\n").await?)
            }
            b"GNU.sparse.major" => sparse.version = source.read_decimal(b"\n").await?,
            // A sparse file's map is a list of offsets and lengths. Format 0.0 has a record for
            // each number. Format 0.1 has one record with all the numbers, separated by commas.
            b"GNU.sparse.offset" | b"GNU.sparse.numbytes" | b"GNU.sparse.map" => {
                let end = source.position() + length;
                while source.position() < end {
                    sparse.push_to_map(source.read_decimal(b",\n").await?)?;
                }
            }
            _ => {}
        }
        Ok(())
    }
}

fn unreadable_keep_record() -> Failure {
    invalid(format!(
        "has a {} record that cannot be read. Write the size, a space, and the XXH64 in \
         hexadecimal",
        KeptFile::PAX_KEY
    ))
}

/// Reads a name of `length` bytes, and removes a NUL at its end.
pub async fn read_name(source: &mut TarSource, length: u64) -> Result<Vec<u8>, Failure> {
    if length > MAX_FIELD_BYTES as u64 {
        // The message names the limit for paths, which is the limit that the client has to meet.
        return Err(invalid(
            "holds a path that is over 1,024 bytes long. Shorten it",
        ));
    }
    let mut name = source.read_exact(length as usize).await?;
    name.pop_if(|last| *last == 0);
    Ok(name)
}

/// Parses a Unix time in seconds, which may be negative and may have a fraction. Returns `None` for
/// an invalid time.
fn parse_time(text: &[u8]) -> Option<SystemTime> {
    let text = str::from_utf8(text).ok()?;
    let (seconds, fraction) = text.split_once('.').unwrap_or((text, ""));
    let whole = dates::from_seconds(seconds.parse().ok()?)?;
    // Padding or cutting the fraction to nine digits gives nanoseconds.
    let nanoseconds = format!("{fraction:0<9.9}").parse().ok()?;
    let fraction = Duration::from_nanos(nanoseconds);
    // The sign applies to the fraction too, so `-1.5` lies half a second before `-1`.
    if text.starts_with('-') {
        whole.checked_sub(fraction)
    } else {
        whole.checked_add(fraction)
    }
}
