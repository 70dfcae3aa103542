//! Reading the text of JSON strings.

use std::borrow::Cow;
use std::ops::Range;

use simdutf8::basic::from_utf8;

/// The input that has not been released.
pub(super) struct Input<'a> {
    pub bytes: &'a [u8],
    /// How much of it has been scanned before.
    pub seen: usize,
    /// The rest as text, if it is valid. One check of it all costs less than one for each string.
    text: &'a str,
    text_start: usize,
}

impl<'a> Input<'a> {
    pub fn new(bytes: &'a [u8], seen: usize) -> Self {
        // Either end may be cut inside a character.
        let start = bytes[seen..].iter().position(u8::is_ascii).map_or(bytes.len(), |offset| seen + offset);
        let length = bytes[start..].iter().rposition(u8::is_ascii).map_or(0, |last| last + 1);
        Self { bytes, seen, text: from_utf8(&bytes[start..][..length]).unwrap_or_default(), text_start: start }
    }

    #[inline(always)]
    pub fn decode(&self, string: &Quoted) -> Cow<'a, str> {
        let inside = string.inside();
        let start = inside.start.checked_sub(self.text_start).filter(|_| !string.has_escape);
        let plain = start.and_then(|start| self.text.get(start..start + inside.len()));
        plain.map_or_else(|| self.unescape(string), Cow::from)
    }

    #[cold]
    fn unescape(&self, string: &Quoted) -> Cow<'a, str> {
        serde_json::from_slice::<String>(&self.bytes[string.span.clone()])
            .map_or_else(|_| String::from_utf8_lossy(&self.bytes[string.inside()]), Cow::from)
    }
}

/// A string of the input.
pub(super) struct Quoted {
    /// With its quotes.
    pub span: Range<usize>,
    pub has_escape: bool,
}

impl Quoted {
    pub fn inside(&self) -> Range<usize> {
        self.span.start + 1..self.span.end - 1
    }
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
