//! Orders paths as people sort names, so that `reel 2` comes before `Reel 10`.

use std::cmp::Ordering;

/// Sets how many bytes are compared at once in the search for a common prefix.
const CHUNK_BYTES: usize = 32;

/// Compares two paths name by name, so that a folder's contents follow the folder directly.
pub fn compare_paths(left: &str, right: &str) -> Ordering {
    let left = left.as_bytes();
    let right = right.as_bytes();
    // The folders that both paths share are skipped, so the next name of each path decides.
    let common = &left[..common_prefix_bytes(left, right)];
    let start = common
        .iter()
        .rposition(|byte| *byte == b'/')
        .map_or(0, |slash| slash + 1);
    let left = &left[start..];
    let right = &right[start..];
    let left_name = first_name(left);
    let right_name = first_name(right);
    sort_keys(left_name)
        .cmp(sort_keys(right_name))
        // The bytes decide between names that differ only in case or in leading zeros.
        .then_with(|| left_name.cmp(right_name))
        // The names can be equal only if at least one path ends here. A path that goes on lies
        // below the shorter path, which comes first.
        .then(left.len().cmp(&right.len()))
}

/// Returns the length of the common prefix. Whole chunks are compared first for speed, because
/// paths in deep folders have long prefixes in common.
fn common_prefix_bytes(left: &[u8], right: &[u8]) -> usize {
    let chunk_pairs = left
        .chunks_exact(CHUNK_BYTES)
        .zip(right.chunks_exact(CHUNK_BYTES));
    let equal_chunks = chunk_pairs
        .take_while(|(left, right)| left == right)
        .count();
    let start = equal_chunks * CHUNK_BYTES;
    let byte_pairs = left[start..].iter().zip(&right[start..]);
    start + byte_pairs.take_while(|(left, right)| left == right).count()
}

fn first_name(path: &[u8]) -> &[u8] {
    &path[..memchr::memchr(b'/', path).unwrap_or(path.len())]
}

/// Stands for one number in a name, or for one byte that is not a digit. The fields are compared in
/// their order.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct SortKey<'a> {
    /// Holds the byte in lower case. Every number has the character `0` here, so numbers sort where
    /// digits do, and the next two fields order the numbers among themselves.
    byte: u8,
    /// Counts the bytes in `digits`, so that 10 sorts after 9.
    digit_count: usize,
    /// Holds a number's digits without leading zeros.
    digits: &'a [u8],
}

/// Splits a name into a key for each run of digits and for each other byte.
fn sort_keys(name: &[u8]) -> impl Iterator<Item = SortKey<'_>> {
    let runs = name.chunk_by(|left, right| left.is_ascii_digit() && right.is_ascii_digit());
    runs.map(|run| {
        if !run[0].is_ascii_digit() {
            return SortKey {
                byte: run[0].to_ascii_lowercase(),
                digit_count: 0,
                digits: &[],
            };
        }
        let leading_zeros = run.iter().take_while(|digit| **digit == b'0').count();
        let digits = &run[leading_zeros..];
        SortKey {
            byte: b'0',
            digit_count: digits.len(),
            digits,
        }
    })
}
