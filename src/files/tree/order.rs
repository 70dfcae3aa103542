//! The order of paths: as people sort names, so `reel 2` comes before `Reel 10`.

use std::cmp::Ordering;

/// Compares name by name, so that a folder's contents follow it directly.
pub fn paths(one: &str, other: &str) -> Ordering {
    let one = one.as_bytes();
    let other = other.as_bytes();
    let start = one[..common_bytes(one, other)]
        .iter()
        .rposition(|byte| *byte == b'/')
        .map_or(0, |slash| slash + 1);
    let one = &one[start..];
    let other = &other[start..];
    let name = first_name(one);
    let other_name = first_name(other);
    words(name)
        .cmp(words(other_name))
        .then_with(|| name.cmp(other_name))
        .then(one.len().cmp(&other.len()))
}

/// In chunks first, since paths in deep folders have long beginnings in common.
fn common_bytes(one: &[u8], other: &[u8]) -> usize {
    let whole = 32
        * one
            .chunks_exact(32)
            .zip(other.chunks_exact(32))
            .take_while(|(one, other)| one == other)
            .count();
    whole
        + one[whole..]
            .iter()
            .zip(&other[whole..])
            .take_while(|(one, other)| one == other)
            .count()
}

fn first_name(path: &[u8]) -> &[u8] {
    &path[..memchr::memchr(b'/', path).unwrap_or(path.len())]
}

/// Each letter in lower case, and each run of digits as its number: first by length, and then by digits.
fn words(name: &[u8]) -> impl Iterator<Item = (u8, usize, &[u8])> {
    name.chunk_by(|one, other| one.is_ascii_digit() && other.is_ascii_digit())
        .map(|word| {
            if !word[0].is_ascii_digit() {
                return (word[0].to_ascii_lowercase(), 0, &word[..0]);
            }
            let digits = &word[word.iter().take_while(|digit| **digit == b'0').count()..];
            (b'0', digits.len(), digits)
        })
}
