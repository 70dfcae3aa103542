//! Reading `checksums.xxh64`, in the forms that `xxhsum` writes.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use crate::files::path;

const MAX_BYTES: u64 = 128 << 20;

/// By path.
pub fn read(file: &Path) -> io::Result<HashMap<String, u64>> {
    let mut hashes = HashMap::new();
    for (index, line) in BufReader::new(File::open(file)?.take(MAX_BYTES))
        .lines()
        .enumerate()
    {
        let line = line?;
        if !line.trim().is_empty() && !line.starts_with('#') {
            let (hash, name) = parse(&line)
                .ok_or_else(|| io::Error::other(format!("line {} is no checksum", index + 1)))?;
            hashes.insert(path::make_safe(name), hash);
        }
    }
    Ok(hashes)
}

/// `HASH  NAME`, `HASH *NAME` or `XXH64 (NAME) = HASH`.
fn parse(line: &str) -> Option<(u64, &str)> {
    let (hash, name) = match line.strip_prefix("XXH64 (") {
        Some(rest) => rest.rsplit_once(") = ").map(|(name, hash)| (hash, name))?,
        None => line
            .split_once(' ')
            .and_then(|(hash, rest)| Some((hash, rest.strip_prefix([' ', '*'])?)))?,
    };
    Some((
        u64::from_str_radix(hash, 16)
            .ok()
            .filter(|_| hash.len() == 16)?,
        name,
    ))
}
