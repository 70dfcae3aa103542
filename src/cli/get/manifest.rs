//! Reads a package's manifest, `checksums.xxh64`, in the forms that `xxhsum` writes.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use crate::files::path;

/// Limits how much of a manifest is read. Any further bytes are ignored.
const MAX_BYTES: u64 = 128 << 20;
/// Gives the number of hexadecimal digits in an XXH64 hash.
const HASH_DIGITS: usize = 16;

/// Returns the hash of each path that the manifest lists.
pub fn read(file: &Path) -> io::Result<HashMap<String, u64>> {
    let reader = BufReader::new(File::open(file)?.take(MAX_BYTES));
    let mut hashes = HashMap::new();
    for (index, line) in reader.lines().enumerate() {
        let line = line?;
        if line.trim().is_empty() || line.starts_with('#') {
            continue;
        }
        let Some((hash, name)) = parse(&line) else {
            return Err(io::Error::other(format!(
                "line {} is no checksum",
                index + 1
            )));
        };
        // The proxy repairs unsafe paths, such as `../a`, in its listings. The manifest's paths get
        // the same repair, so that they match the listed paths.
        hashes.insert(path::make_safe(name), hash);
    }
    Ok(hashes)
}

/// Returns the hash and the name from a line of the form `HASH  NAME`, `HASH *NAME` or
/// `XXH64 (NAME) = HASH`. Returns `None` for any other line.
fn parse(line: &str) -> Option<(u64, &str)> {
    if let Some(rest) = line.strip_prefix("XXH64 (") {
        let (name, digits) = rest.rsplit_once(") = ")?;
        return Some((parse_hash(digits)?, name));
    }
    let (digits, rest) = line.split_once(' ')?;
    let name = rest.strip_prefix([' ', '*'])?;
    Some((parse_hash(digits)?, name))
}

fn parse_hash(digits: &str) -> Option<u64> {
    if digits.len() != HASH_DIGITS {
        return None;
    }
    u64::from_str_radix(digits, 16).ok()
}
