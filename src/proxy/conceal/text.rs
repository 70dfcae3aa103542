//! Reading the text of JSON strings.

use std::borrow::Cow;

use simdutf8::basic::from_utf8;
use wide::u8x16;

/// Most strings are short, and end before a call to `memchr2` would have paid for itself.
#[inline(always)]
pub(super) fn quote_or_backslash(bytes: &[u8]) -> Option<usize> {
    let mut offset = 0;
    while let Some(block) = bytes[offset..].first_chunk() {
        let block = u8x16::from_array(*block);
        let found = (block.simd_eq(u8x16::splat(b'"')) | block.simd_eq(u8x16::splat(b'\\'))).to_bitmask();
        if found != 0 {
            return Some(offset + found.trailing_zeros() as usize);
        }
        offset += 16;
    }
    bytes[offset..].iter().position(|byte| matches!(byte, b'"' | b'\\')).map(|rest| offset + rest)
}

/// The text of a JSON string, given with its quotes.
pub(super) fn decode(quoted: &[u8]) -> Cow<'_, str> {
    let raw = &quoted[1..quoted.len() - 1];
    let unescaped = memchr::memchr(b'\\', raw).and_then(|_| serde_json::from_slice::<String>(quoted).ok());
    unescaped.map_or_else(|| from_utf8(raw).map_or_else(|_| String::from_utf8_lossy(raw), Cow::from), Cow::from)
}

/// A link's URL carries its secret in the query.
pub(super) fn without_link_secrets(text: &str) -> Option<String> {
    let mut pieces = text.split("secret=");
    let mut kept = pieces.next()?.to_owned();
    for piece in pieces {
        let is_query = kept.ends_with(['?', '&', ';', '_']);
        let value =
            piece.find(|letter: char| letter.is_whitespace() || "&#\"'<>".contains(letter)).unwrap_or(piece.len());
        kept.extend(["secret=", if is_query { &piece[value..] } else { piece }]);
    }
    (kept.len() != text.len()).then_some(kept)
}
