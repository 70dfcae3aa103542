//! One header block of a tar.

use std::time::SystemTime;

use tar::Header;

use super::source::Source;
use super::{damaged, invalid, is_zero, truncated};
use crate::failure::Failure;
use crate::files::dates;

pub const BLOCK: usize = 512;
const CHECKSUM: std::ops::Range<usize> = 148..156;

/// How the formats start that people send in place of a tar.
const OTHER_FORMATS: [(&[u8], &str); 13] = [
    (b"PK\x03\x04", "a zip archive"),
    (b"PK\x05\x06", "a zip archive"),
    (b"7z\xbc\xaf\x27\x1c", "a 7z archive"),
    (b"Rar!\x1a\x07", "a RAR archive"),
    (b"07070", "a cpio archive"),
    (b"BZh", "compressed with bzip2"),
    (b"\xfd7zXZ\0", "compressed with xz"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd"),
    (b"\x04\x22\x4d\x18", "compressed with lz4"),
    (b"\x5d\0\0", "compressed with lzma"),
    (b"LZIP", "compressed with lzip"),
    (b"\x89LZO", "compressed with lzop"),
    (b"\x1f\x9d", "compressed with compress"),
];

/// Its checksum is right.
pub struct Block(Header);

impl Block {
    /// Returns `None` for a block of zeros.
    pub async fn read(source: &mut Source) -> Result<Option<Self>, Failure> {
        let is_first = source.position() == 0;
        let bytes = source.read_up_to(BLOCK).await?;
        if bytes.len() == BLOCK && is_zero(&bytes) {
            return Ok(None);
        }
        if bytes.len() == BLOCK && has_right_checksum(&bytes) {
            return Ok(Some(Self(Header::from_byte_slice(&bytes).clone())));
        }
        Err(
            match OTHER_FORMATS
                .iter()
                .find(|(start, _)| is_first && bytes.starts_with(start))
            {
                Some((_, format)) => invalid(format!(
                    "must be plain or compressed with gzip, and this body is {format}. Send the folder with tar c or \
                 masv-proxy send, or leave out ?unpack to send the body as one file"
                )),
                None if bytes.len() < BLOCK => truncated(),
                None => damaged(),
            },
        )
    }

    pub fn header(&self) -> &Header {
        &self.0
    }

    pub fn kind(&self) -> u8 {
        self.0.as_old().linkflag[0]
    }

    pub fn name(&self) -> Vec<u8> {
        self.0.path_bytes().into_owned()
    }

    pub fn link(&self) -> Vec<u8> {
        self.0.link_name_bytes().unwrap_or_default().into_owned()
    }

    pub fn size(&self) -> Result<u64, Failure> {
        unsigned(&self.0.as_old().size)
    }

    pub fn modified(&self) -> Option<SystemTime> {
        dates::from_seconds(number(&self.0.as_old().mtime)?.try_into().ok()?)
    }

    pub fn hard_link_remedy(&self) -> &'static str {
        if self.is_from_bsdtar() {
            "bsdtar cannot store it as a file. Use masv-proxy send, or replace the link with a copy"
        } else {
            "Use masv-proxy send, or give GNU tar --hard-dereference, or Python's tarfile dereference=True"
        }
    }

    pub fn symbolic_link_remedy(&self) -> &'static str {
        if self.is_from_bsdtar() {
            "Use masv-proxy send, follow links with tar -L, or leave it out"
        } else {
            "Use masv-proxy send, give GNU tar -h --hard-dereference or Python's tarfile dereference=True, or leave it out"
        }
    }

    /// It ends its numbers with a space, and the other common programs do not.
    fn is_from_bsdtar(&self) -> bool {
        self.0.as_old().mode.ends_with(b" \0")
    }
}

/// Some old programs add the bytes up as signed numbers.
fn has_right_checksum(block: &[u8]) -> bool {
    let bytes = || {
        block[..CHECKSUM.start]
            .iter()
            .chain(b"        ")
            .chain(&block[CHECKSUM.end..])
    };
    let sums = [
        bytes().map(|byte| i128::from(*byte)).sum(),
        bytes().map(|byte| i128::from(*byte as i8)).sum(),
    ];
    number(&block[CHECKSUM]).is_some_and(|stated| sums.contains(&stated))
}

pub fn unsigned(field: &[u8]) -> Result<u64, Failure> {
    number(field)
        .and_then(|number| number.try_into().ok())
        .ok_or_else(damaged)
}

/// Octal, or two's complement after a set top bit. The crate reads neither a negative number nor a blank field.
fn number(field: &[u8]) -> Option<i128> {
    let (first, rest) = field.split_first()?;
    if first & 0x80 != 0 {
        let top = i128::from((first << 1) as i8 >> 1);
        return Some(
            rest.iter()
                .fold(top, |number, byte| number << 8 | i128::from(*byte)),
        );
    }
    let digits = field.split(|byte| *byte == 0).next()?.trim_ascii();
    digits.iter().try_fold(0, |number, digit| {
        Some(number * 8 + i128::from(char::from(*digit).to_digit(8)?))
    })
}
