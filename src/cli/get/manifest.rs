//! Reads a package's manifest, `checksums.xxh64`, in the forms that `xxhsum` writes, and matches
//! its lines with the package's files.

use std::collections::{HashMap, HashSet};

use bytesize::ByteSize;
use unicode_normalization::UnicodeNormalization;

use super::getter::Getter;
use super::listing::{ChosenFiles, ListedFile};
use super::problems::Problems;
use crate::cli::patterns::is_clutter;
use crate::cli::terminal::{count, warn};
use crate::files::{MANIFEST, path};

/// Limits the size of a manifest, which is read into memory.
const MAX_BYTES: u64 = 128 << 20;
/// Gives the number of hexadecimal digits in an XXH64 hash.
const HASH_DIGITS: usize = 16;
const HOW_TO_GO_ON: &str = "To fetch the files unchecked, add --exclude /checksums.xxh64.";

/// Holds the checksums of a package's files, by their paths in the package.
#[derive(Default)]
pub struct Checksums(HashMap<String, u64>);

/// Holds one line of a manifest.
#[derive(Debug, PartialEq)]
struct ManifestLine {
    hash: u64,
    name: String,
}

/// Fails, with a sentence for the user, if the manifest is too large to be read.
pub fn check_size(manifest: &ListedFile) -> Result<(), String> {
    if manifest.size <= MAX_BYTES {
        return Ok(());
    }
    let limit = ByteSize(MAX_BYTES);
    Err(format!("It is over the limit of {limit}. {HOW_TO_GO_ON}"))
}

impl Checksums {
    /// Reads a manifest. Reports a problem if it cannot be parsed, and for each wanted file that it
    /// lists and the package lacks.
    pub fn read(bytes: &[u8], getter: &Getter, chosen: &ChosenFiles, problems: &Problems) -> Self {
        let mut checksums = Self::default();
        let lines = match parse(bytes) {
            Ok(lines) => lines,
            Err(number) => {
                let sentence = format!("Its line {number} is no XXH64 checksum. {HOW_TO_GO_ON}");
                problems.report(MANIFEST, sentence);
                return checksums;
            }
        };
        let files = chosen.files.iter().chain(&chosen.left_out);
        let paths = files.map(|file| &file.path).chain(&chosen.unfinished);
        let in_package: HashSet<&str> = paths.map(String::as_str).collect();
        let mut absent_clutter = Vec::new();
        for ManifestLine { hash, name } in lines {
            // The proxy repairs unsafe paths, such as `../a`, in its listings. The manifest's paths
            // get the same repair, so that they match the listed paths.
            let path = path::make_safe(&name);
            // A Mac may spell an accent in one way in the manifest, and in another in the upload.
            let spellings = [path.clone(), path.nfc().collect(), path.nfd().collect()];
            let mut spellings = spellings.into_iter();
            if let Some(listed) = spellings.find(|path| in_package.contains(path.as_str())) {
                checksums.0.insert(listed, hash);
            } else if !getter.filter.chooses(&path) {
                continue;
            } else if is_left_out_by_uploaders(&name) {
                absent_clutter.push(path);
            } else {
                problems.report(
                    &path,
                    "checksums.xxh64 lists it, and the package does not have it.",
                );
            }
        }
        // A manifest cannot hold its own checksum, although `xxhsum * > FILE` lists the file.
        checksums.0.remove(MANIFEST);
        if let Some(first) = absent_clutter.first() {
            warn(&format!(
                "The package lacks {} that checksums.xxh64 lists, such as {}. Uploads leave out \
                 such files.",
                count(absent_clutter.len(), "system file"),
                path::quoted(first)
            ));
        }
        checksums
    }

    pub fn of(&self, file: &ListedFile) -> Option<u64> {
        self.0.get(&file.path).copied()
    }
}

/// Returns whether `send` or MASV's own Agent would not upload the file at `path`.
fn is_left_out_by_uploaders(path: &str) -> bool {
    path.split(['/', '\\']).any(|name| {
        is_clutter(name) || name.eq_ignore_ascii_case("desktop.ini") || name == ".fcpcache"
    })
}

/// Parses a manifest. The error is the number of the first line that is no checksum.
fn parse(bytes: &[u8]) -> Result<Vec<ManifestLine>, usize> {
    // This follows a byte order mark, with which PowerShell writes UTF-16.
    let (text, _, _) = encoding_rs::UTF_8.decode(bytes);
    let mut lines = Vec::new();
    for (index, line) in text.lines().enumerate() {
        if !line.trim().is_empty() && !line.starts_with('#') {
            lines.push(parse_line(line).ok_or(index + 1)?);
        }
    }
    Ok(lines)
}

/// Parses a line of the form `HASH  NAME`, `HASH *NAME` or `XXH64 (NAME) = HASH`. A backslash
/// before the line says that the name is escaped.
fn parse_line(line: &str) -> Option<ManifestLine> {
    let after_backslash = line.strip_prefix('\\');
    let (digits, name) = split_line(after_backslash.unwrap_or(line))?;
    let name = match after_backslash {
        Some(_) => unescape(name)?,
        None => name.to_owned(),
    };
    if digits.len() != HASH_DIGITS {
        return None;
    }
    Some(ManifestLine {
        hash: u64::from_str_radix(digits, 16).ok()?,
        name,
    })
}

/// Returns the digits and the name in a line.
fn split_line(line: &str) -> Option<(&str, &str)> {
    if let Some(rest) = line.strip_prefix("XXH64 (") {
        let (name, digits) = rest.rsplit_once(") = ")?;
        return Some((digits, name));
    }
    let (digits, rest) = line.split_once(' ')?;
    Some((digits, rest.strip_prefix([' ', '*'])?))
}

/// Undoes the three escapes of `xxhsum`. Returns `None` if the name has another.
fn unescape(name: &str) -> Option<String> {
    let mut plain = String::new();
    let mut characters = name.chars();
    while let Some(character) = characters.next() {
        if character != '\\' {
            plain.push(character);
            continue;
        }
        plain.push(match characters.next()? {
            '\\' => '\\',
            'n' => '\n',
            'r' => '\r',
            _ => return None,
        });
    }
    Some(plain)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_of_a_line_gives_its_name() {
        for (line, expected) in [
            ("00000000000000ff  a b", Some("a b")),
            ("00000000000000FF *a\\nb", Some("a\\nb")),
            ("XXH64 (a (2)) = 00000000000000ff", Some("a (2)")),
            ("\\00000000000000ff  a\\nb\\\\n\\r", Some("a\nb\\n\r")),
            ("\\XXH64 (a\\\\b) = 00000000000000ff", Some("a\\b")),
            ("\\00000000000000ff  a\\", None),
            ("000000ff  a", None),
        ] {
            let expected = expected.map(|name| ManifestLine {
                hash: 255,
                name: name.into(),
            });
            assert_eq!(parse_line(line), expected, "{line}");
        }
    }

    #[test]
    fn a_manifest_from_windows_reads_like_any_other() {
        let text = "\u{feff}00000000000000ff  \u{e9}\r\n\r\n";
        let utf16 = Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
        for bytes in [text.as_bytes(), &utf16] {
            assert_eq!(parse(bytes).unwrap()[0].name, "\u{e9}");
        }
    }
}
