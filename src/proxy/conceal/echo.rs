//! Replaces the call's own credential wherever MASV quotes it, in any header and any kind of body.

use std::fmt::Display;
use std::ops::Range;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue};
use memchr::memmem;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

/// A credential that is shorter than this is not searched for, because it could be an ordinary word
/// in the reply.
const MIN_SECRET_BYTES: usize = 12;
const ESCAPED_IN_URLS: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~');

/// Replaces one credential with its handle, even where the credential is split between two pieces
/// of a body.
pub struct EchoFilter<Handle> {
    /// Holds the credential, or `None` if there is nothing to look for.
    secret: Option<HeaderValue>,
    /// Holds the credential as a URL or JSON would escape it. Most credentials have nothing to
    /// escape.
    escaped: Vec<Vec<u8>>,
    /// The handle is formatted only if the credential occurs.
    handle: Handle,
    /// Holds back the end of the previous piece, which could be the start of the credential.
    held: Vec<u8>,
}

impl<Handle: Display> EchoFilter<Handle> {
    pub fn new(secret: Option<&HeaderValue>, handle: Handle) -> Self {
        let secret = secret.filter(|secret| secret.len() >= MIN_SECRET_BYTES);
        let mut escaped = Vec::new();
        if let Some(secret) = secret.map(HeaderValue::as_bytes)
            && memchr::memchr3(b'/', b'+', b'=', secret).is_some()
        {
            escaped.push(percent_encode(secret, ESCAPED_IN_URLS).to_string().into());
            escaped.push(String::from_utf8_lossy(secret).replace('/', "\\/").into());
        }
        Self {
            secret: secret.cloned(),
            escaped,
            handle,
            held: Vec::new(),
        }
    }

    /// Returns the credential in its plain form and in each escaped form.
    fn spellings(&self) -> impl Iterator<Item = &[u8]> {
        let plain = self.secret.iter().map(HeaderValue::as_bytes);
        plain.chain(self.escaped.iter().map(Vec::as_slice))
    }

    /// Replaces the credential in the value of every header.
    pub fn clean_headers(&self, headers: &mut HeaderMap) {
        let Some(secret) = &self.secret else {
            return;
        };
        // No escaped spelling is shorter than the credential itself.
        for value in headers
            .values_mut()
            .filter(|value| value.len() >= secret.len())
        {
            if let Some(cleaned) = self.replace_all(value.as_bytes()) {
                *value = HeaderValue::from_bytes(&cleaned).expect("a handle is plain ASCII");
            }
        }
    }

    /// Takes the next piece of the body, and returns the bytes that can go to the client now.
    pub fn push(&mut self, piece: Bytes, is_last: bool) -> Bytes {
        let input = if self.held.is_empty() {
            piece
        } else {
            let held = std::mem::take(&mut self.held);
            [&held[..], &piece[..]].concat().into()
        };
        let mut output = self.replace_all(&input).map_or(input, Bytes::from);
        if !is_last && let Some(start) = self.start_of_partial_match(&output) {
            self.held = output.split_off(start).into();
        }
        output
    }

    /// Returns where the end of `text` begins to look like the credential, which the next piece
    /// could complete.
    fn start_of_partial_match(&self, text: &[u8]) -> Option<usize> {
        let longest = self.spellings().map(<[u8]>::len).max().unwrap_or(0);
        let mut candidates = text.len().saturating_sub(longest)..text.len();
        candidates.find(|&start| {
            let tail = &text[start..];
            self.spellings().any(|spelling| spelling.starts_with(tail))
        })
    }

    /// Returns `text` with the handle in place of the credential, or `None` if the credential does
    /// not occur.
    fn replace_all(&self, text: &[u8]) -> Option<Vec<u8>> {
        let mut cleaned = Vec::new();
        let mut rest = text;
        while let Some(found) = self.first_match(rest) {
            cleaned.extend_from_slice(&rest[..found.start]);
            cleaned.extend_from_slice(self.handle.to_string().as_bytes());
            rest = &rest[found.end..];
        }
        if rest.len() == text.len() {
            return None;
        }
        cleaned.extend_from_slice(rest);
        Some(cleaned)
    }

    /// Returns where the credential first occurs in `text`, in any spelling.
    fn first_match(&self, text: &[u8]) -> Option<Range<usize>> {
        self.spellings()
            .filter_map(|spelling| find(text, spelling))
            .min_by_key(|found| (found.start, found.end))
    }
}

/// Returns where `secret` first occurs in `text`.
fn find(text: &[u8], secret: &[u8]) -> Option<Range<usize>> {
    // A search for a whole token is slow to set up. A search for its last bytes is quick, and
    // nearly always shows that the token is absent.
    let last_bytes = &secret[secret.len() - MIN_SECRET_BYTES..];
    if secret.len() > text.len() || memmem::find(text, last_bytes).is_none() {
        return None;
    }
    let start = memmem::find(text, secret)?;
    Some(start..start + secret.len())
}
