//! Reads small files, and decodes their text, which may be UTF-8 or UTF-16 with any line ending.

use std::io::{self, Read};
use std::path::Path;

use encoding_rs::UTF_8;

/// Limits the size of a file that the settings name, and of a command's output.
pub(super) const MAX_FILE_BYTES: u64 = 4 << 20;

/// Reads a whole file, and fails if the file is larger than [`MAX_FILE_BYTES`].
pub(super) fn read_file(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    // Reading one byte past the limit shows whether the file is too large.
    std::fs::File::open(path)?
        .take(MAX_FILE_BYTES + 1)
        .read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("it is over 4 MiB"));
    }
    Ok(bytes)
}

/// Says why a file's bytes are not text. The message is written to follow the file's name.
#[derive(Debug, thiserror::Error)]
pub(super) enum NotText {
    #[error(
        "is neither UTF-8 nor UTF-16 with a byte order mark. Check that it is the right file, and \
         save it as UTF-8"
    )]
    Binary,
    #[error("has a character on line {line} that is not UTF-8. Save it as UTF-8")]
    OtherEncoding { line: usize },
}

/// Decodes UTF-8, or UTF-16 with a byte order mark. Every line ending becomes `\n`.
pub(super) fn decode(bytes: &[u8]) -> Result<String, NotText> {
    // Despite its name, `encoding_rs::UTF_8` also reads UTF-16 if the bytes start with a UTF-16
    // byte order mark. It removes the mark, and puts U+FFFD in place of any invalid bytes.
    let (text, _encoding_used, is_malformed) = UTF_8.decode(bytes);
    // Text holds no NUL characters, but binary files and UTF-16 without a byte order mark do.
    if text.contains('\0') {
        return Err(NotText::Binary);
    }
    if is_malformed {
        let first_invalid = text.find(char::REPLACEMENT_CHARACTER).unwrap_or_default();
        let line = line_at(text.as_bytes(), first_invalid);
        return Err(NotText::OtherEncoding { line });
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// Returns the number of the line that holds the byte at `offset`. Lines count from 1.
pub(super) fn line_at(text: &[u8], offset: usize) -> usize {
    let bytes_before = text.iter().take(offset);
    let line_breaks = bytes_before.filter(|byte| **byte == b'\n').count();
    line_breaks + 1
}

/// Says why a text does not consist of exactly one line.
pub(super) enum NotOneLine {
    Blank,
    SeveralLines,
}

/// Returns the one line of `text` that has content. Blank lines are ignored.
pub(super) fn only_line(text: &str) -> Result<&str, NotOneLine> {
    let lines: Vec<_> = text
        .lines()
        .filter(|line| !line.trim().is_empty())
        .collect();
    match lines[..] {
        [] => Err(NotOneLine::Blank),
        [line] => Ok(line),
        _ => Err(NotOneLine::SeveralLines),
    }
}
