//! Writes the headers of a tar in the ustar format, with pax records for the values that ustar
//! cannot hold.
//!
//! A pax record is a line of text such as `19 path=Räume.mov`, where 19 is the line's length in
//! bytes. An entry's records go into an extra entry that comes just before the real entry. The
//! records override the fields of the real entry's ustar header.

use std::time::SystemTime;

use bytes::Bytes;
use tar::{EntryType, Header};

use crate::files::dates;

/// Gives the size of a tar's block. Each header fills one block, and data is padded to whole
/// blocks.
const BLOCK: usize = 512;
/// Gives the size of ustar's name field.
const NAME_BYTES: usize = 100;
/// Gives the largest size or time that fits into ustar's eleven octal digits.
const MAX_NUMBER: u64 = (1 << 33) - 1;
/// Holds the two blocks of zeros that end a tar.
pub const END_OF_ARCHIVE: Bytes = Bytes::from_static(&[0; 2 * BLOCK]);

/// Describes one entry of a tar.
pub struct TarHeader<'a> {
    pub path: &'a str,
    /// Holds the file's size, or `None` for a folder.
    pub size: Option<u64>,
    pub modified: SystemTime,
    /// Describes the finished file that the entry stands for. The entry's `size` is then zero.
    pub kept: Option<KeptFile>,
}

/// Describes a file that a delivery has finished. In an upload with `?keep`, an entry with no data
/// can stand for such a file, so that the client need not read the file again.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct KeptFile {
    pub size: u64,
    pub xxh64: u64,
}

impl KeptFile {
    /// Names the pax record whose value is the size, a space, and the XXH64 in hexadecimal.
    pub const PAX_KEY: &str = "MASV.keep";

    /// Parses the value of the pax record.
    pub fn parse(value: &[u8]) -> Option<Self> {
        let (size, xxh64) = str::from_utf8(value).ok()?.split_once(' ')?;
        Some(Self {
            size: size.parse().ok()?,
            xxh64: u64::from_str_radix(xxh64, 16).ok()?,
        })
    }
}

impl TarHeader<'_> {
    /// Returns the length of the whole entry: the header, the file and its padding. Returns `None`
    /// if the length overflows.
    pub fn entry_length(&self) -> Option<u64> {
        let record_bytes = self.pax_records().len();
        let mut header_bytes = BLOCK;
        if record_bytes > 0 {
            // The pax records have a header block too, and are padded to whole blocks.
            header_bytes += BLOCK + record_bytes.next_multiple_of(BLOCK);
        }
        let padded_size = self
            .size
            .unwrap_or(0)
            .checked_next_multiple_of(BLOCK as u64)?;
        padded_size.checked_add(header_bytes as u64)
    }

    /// Returns the bytes that come before the file's bytes.
    pub fn to_bytes(&self) -> Bytes {
        let records = self.pax_records();
        let mut bytes = Vec::new();
        if !records.is_empty() {
            let pax_block = self.block("PaxHeader", EntryType::XHeader, records.len() as u64);
            bytes.extend_from_slice(pax_block.as_bytes());
            bytes.extend_from_slice(records.as_bytes());
            bytes.resize(bytes.len().next_multiple_of(BLOCK), 0);
        }
        let kind = if self.size.is_some() {
            EntryType::Regular
        } else {
            EntryType::Directory
        };
        let block = self.block(&self.name(), kind, self.size.unwrap_or(0));
        bytes.extend_from_slice(block.as_bytes());
        bytes.into()
    }

    /// Returns the zeros that fill the file's last block.
    pub fn padding(&self) -> Bytes {
        let in_last_block = (self.size.unwrap_or(0) % BLOCK as u64) as usize;
        let zeros = (BLOCK - in_last_block) % BLOCK;
        // `END_OF_ARCHIVE` serves here only as a supply of zeros that needs no allocation.
        END_OF_ARCHIVE.slice(..zeros)
    }

    /// Returns the entry's name, which ends with a slash for a folder.
    fn name(&self) -> String {
        let slash = if self.size.is_some() { "" } else { "/" };
        [self.path, slash].concat()
    }

    /// Builds one ustar header block. A name that is too long is cut, and a time that is out of
    /// range is clamped. [`Self::pax_records`] supplies the true values.
    fn block(&self, name: &str, kind: EntryType, size: u64) -> Header {
        let mut header = Header::new_ustar();
        let name = &name[..name.floor_char_boundary(NAME_BYTES)];
        // `as_old_mut` gives access to the raw bytes of the name field.
        header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
        header.set_entry_type(kind);
        header.set_mode(if kind.is_dir() { 0o755 } else { 0o644 });
        header.set_uid(0);
        header.set_gid(0);
        header.set_size(size);
        header.set_mtime(dates::seconds(self.modified).clamp(0, MAX_NUMBER as i64) as u64);
        header.set_cksum();
        header
    }

    /// Returns the pax records that the entry needs, which is usually none.
    fn pax_records(&self) -> String {
        let name = self.name();
        let seconds = dates::seconds(self.modified);
        let mut records = String::new();
        // A name that is not ASCII gets a record even if it is short. Windows' tar would otherwise
        // decode the name with the local code page instead of UTF-8.
        if !name.is_ascii() || name.len() > NAME_BYTES {
            records += &pax_record("path", name);
        }
        if let Some(size) = self.size.filter(|size| *size > MAX_NUMBER) {
            records += &pax_record("size", size);
        }
        if !(0..=MAX_NUMBER as i64).contains(&seconds) {
            records += &pax_record("mtime", seconds);
        }
        if let Some(KeptFile { size, xxh64 }) = self.kept {
            records += &pax_record(KeptFile::PAX_KEY, format_args!("{size} {xxh64:016x}"));
        }
        records
    }
}

/// Formats one pax record. A record starts with its total length, which includes the digits of that
/// length.
fn pax_record(key: &str, value: impl std::fmt::Display) -> String {
    let rest = format!(" {key}={value}\n");
    let digits = |number: usize| number.ilog10() as usize + 1;
    // The digits are counted twice, because adding them can make the length one digit longer. For
    // example, a `rest` of 99 bytes plus 2 digits is 101. The number 101 has 3 digits, so the
    // length is 102.
    let estimate = rest.len() + digits(rest.len());
    let length = rest.len() + digits(estimate);
    format!("{length}{rest}")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::files::path::make_safe;

    #[test]
    fn a_name_that_is_not_ascii_and_an_early_time_get_records() {
        let modified = dates::from_seconds(-5).unwrap();
        let header = TarHeader {
            path: "Räume.mov",
            size: Some(1),
            modified,
            kept: None,
        }
        .to_bytes();
        assert!(header[BLOCK..].starts_with("19 path=Räume.mov\n12 mtime=-5\n\0".as_bytes()));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn any_safe_path_and_size_can_be_read_back(
            raw in r"a(/|\.|\.\.|é|a| |x{48}|x{95}){0,16}",
            size in 0..1u64 << 35,
        ) {
            let path = make_safe(&raw);
            let modified = SystemTime::UNIX_EPOCH;
            let written = TarHeader { path: &path, size: Some(size), modified, kept: None };
            let bytes = written.to_bytes();
            let mut archive = tar::Archive::new(&bytes[..]);
            let entry = archive.entries().unwrap().next().unwrap().unwrap();
            prop_assert_eq!((&*entry.path_bytes(), entry.size()), (path.as_bytes(), size));
            prop_assert_eq!(entry.raw_file_position(), bytes.len() as u64);
            let overhead = (bytes.len() + written.padding().len()) as u64;
            prop_assert_eq!(written.entry_length(), Some(overhead + size));
        }
    }
}
