//! Reads and decodes one header block of a tar.

use std::time::SystemTime;

use tar::Header;

use super::source::TarSource;
use super::{damaged, invalid, is_zero, truncated};
use crate::failure::Failure;
use crate::files::dates;

/// Gives the size of a tar's blocks in bytes. A header is one block, and data is padded to whole
/// blocks.
pub const BLOCK: usize = 512;
/// Locates the checksum field in a header.
const CHECKSUM: std::ops::Range<usize> = 148..156;

/// Names the values of a header's type flag.
pub mod kind {
    pub const FILE: u8 = b'0';
    /// Marks a regular file in the oldest tar format.
    pub const OLD_FILE: u8 = b'\0';
    pub const HARD_LINK: u8 = b'1';
    pub const SYMBOLIC_LINK: u8 = b'2';
    pub const FOLDER: u8 = b'5';
    /// Marks a file that is read like a regular file.
    pub const CONTIGUOUS_FILE: u8 = b'7';
    pub const SOLARIS_ACL: u8 = b'A';
    /// Marks a folder in an incremental dump of GNU tar.
    pub const INCREMENTAL_FOLDER: u8 = b'D';
    /// Marks an entry whose data is the next entry's link target.
    pub const LONG_LINK: u8 = b'K';
    /// Marks an entry whose data is the next entry's name.
    pub const LONG_NAME: u8 = b'L';
    /// Marks a file that began in another volume.
    pub const CONTINUED_FILE: u8 = b'M';
    pub const OLD_SPARSE: u8 = b'S';
    pub const VOLUME_LABEL: u8 = b'V';
    pub const SOLARIS_PAX: u8 = b'X';
    /// Marks an entry whose data holds attributes of all later entries.
    pub const GLOBAL_PAX: u8 = b'g';
    /// Marks an entry whose data holds attributes of the next entry, such as its name or size.
    pub const PAX: u8 = b'x';
}

/// Lists the magic bytes of formats that people send by mistake. The text beside each completes the
/// error message "this body is …".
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

/// Holds a header whose checksum has been verified.
///
/// The methods read raw fields through `as_old()`. Every tar format has those fields in the same
/// place as the oldest format.
pub struct Block(Header);

impl Block {
    /// Reads the next header. Returns `None` for a block of zeros, which marks the end of a tar.
    pub async fn read(source: &mut TarSource) -> Result<Option<Self>, Failure> {
        let is_first = source.position() == 0;
        let bytes = source.read_up_to(BLOCK).await?;
        let is_whole = bytes.len() == BLOCK;
        if is_whole && is_zero(&bytes) {
            return Ok(None);
        }
        if is_whole && has_right_checksum(&bytes) {
            return Ok(Some(Self(Header::from_byte_slice(&bytes).clone())));
        }
        // The bytes are no header. The rest of this function only chooses the most helpful error.
        if is_first
            && let Some((_, format)) = OTHER_FORMATS
                .iter()
                .find(|(magic, _)| bytes.starts_with(magic))
        {
            // `invalid` starts the message with "The tar".
            return Err(invalid(format!(
                "must be plain or compressed with gzip, and this body is {format}. Send the \
                 folder with tar c or masv-proxy send, or leave out ?unpack to send the body as \
                 one file"
            )));
        }
        if !is_whole {
            return Err(truncated());
        }
        Err(damaged())
    }

    pub fn header(&self) -> &Header {
        &self.0
    }

    /// Returns the header's type flag. The module `kind` names its values.
    pub fn kind(&self) -> u8 {
        self.0.as_old().linkflag[0]
    }

    pub fn name(&self) -> Vec<u8> {
        self.0.path_bytes().into_owned()
    }

    /// Returns the name that a link points to, which is empty for other entries.
    pub fn link(&self) -> Vec<u8> {
        self.0.link_name_bytes().unwrap_or_default().into_owned()
    }

    /// Returns how many bytes of data follow the header, according to the header.
    pub fn size(&self) -> Result<u64, Failure> {
        parse_unsigned(&self.0.as_old().size)
    }

    /// Returns the modification time, or `None` if the field holds no valid time.
    pub fn modified(&self) -> Option<SystemTime> {
        let seconds = parse_number(&self.0.as_old().mtime)?;
        dates::from_seconds(seconds.try_into().ok()?)
    }

    /// Returns the advice for the error that refuses a hard link. The advice depends on the program
    /// that made the tar.
    pub fn hard_link_remedy(&self) -> &'static str {
        if self.is_from_bsdtar() {
            "bsdtar cannot store it as a file. Use masv-proxy send, or replace the link with a copy"
        } else {
            "Use masv-proxy send, or give GNU tar --hard-dereference, or Python's tarfile \
             dereference=True"
        }
    }

    /// Returns the advice for the error that refuses a symbolic link. The advice depends on the
    /// program that made the tar.
    pub fn symbolic_link_remedy(&self) -> &'static str {
        if self.is_from_bsdtar() {
            "Use masv-proxy send, follow links with tar -L, or leave it out"
        } else {
            "Use masv-proxy send, give GNU tar -h --hard-dereference or Python's tarfile \
             dereference=True, or leave it out"
        }
    }

    /// Returns whether bsdtar wrote the header. bsdtar puts a space before the final NUL of a
    /// numeric field such as `mode`. The other common programs do not.
    fn is_from_bsdtar(&self) -> bool {
        self.0.as_old().mode.ends_with(b" \0")
    }
}

/// Returns whether a header's checksum matches its bytes. A sum of signed bytes also counts,
/// because some old programs compute the checksum that way.
fn has_right_checksum(block: &[u8]) -> bool {
    // The checksum is computed as if the checksum field held spaces.
    let bytes = || {
        block[..CHECKSUM.start]
            .iter()
            .chain(b"        ")
            .chain(&block[CHECKSUM.end..])
    };
    let unsigned_sum: i128 = bytes().map(|byte| i128::from(*byte)).sum();
    let signed_sum: i128 = bytes().map(|byte| i128::from(*byte as i8)).sum();
    parse_number(&block[CHECKSUM])
        .is_some_and(|stated| stated == unsigned_sum || stated == signed_sum)
}

/// Parses a numeric header field that must not be negative.
pub fn parse_unsigned(field: &[u8]) -> Result<u64, Failure> {
    parse_number(field)
        .and_then(|number| number.try_into().ok())
        .ok_or_else(damaged)
}

/// Parses a numeric header field. The field holds octal digits, unless its top bit is set. The
/// other bits then hold a big-endian number in two's complement.
///
/// The `tar` crate's parser is not used, because it reads neither a negative number nor a blank
/// field.
fn parse_number(field: &[u8]) -> Option<i128> {
    let (first, rest) = field.split_first()?;
    let is_binary = first & 0x80 != 0;
    if is_binary {
        // The top bit only marks the field as binary, and the next bit is the sign. Shifting left
        // drops the top bit, and the signed shift right fills its place with the sign.
        let mut number = i128::from((first << 1) as i8 >> 1);
        for byte in rest {
            number = number << 8 | i128::from(*byte);
        }
        return Some(number);
    }
    // The digits end at a NUL, and may have spaces around them. A blank field means 0.
    let digits = field.split(|byte| *byte == 0).next()?.trim_ascii();
    let mut number = 0;
    for digit in digits {
        number = number * 8 + i128::from(char::from(*digit).to_digit(8)?);
    }
    Some(number)
}
