//! Replaces the credential that the proxy sent with a call, wherever MASV quotes it in the reply.
//! Every header and every kind of body is searched, for the plain credential and for its usual
//! escaped forms.

use std::fmt::Display;
use std::ops::Range;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue};
use memchr::memmem;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

/// A credential that is shorter than this is not searched for, because it could be an ordinary word
/// in the reply.
const MIN_CREDENTIAL_BYTES: usize = 12;
/// Lists the characters that percent-encoding escapes, which are all but the unreserved characters
/// of RFC 3986.
const ESCAPED_IN_URLS: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~');

/// Replaces one credential with its *handle*, which is a harmless text that names the credential.
/// The credential is found even if it is split between two pieces of a body.
pub struct EchoFilter<H> {
    /// Holds the credential, or `None` if there is nothing to look for.
    credential: Option<HeaderValue>,
    /// Holds the credential as a URL would escape it, and as JSON may escape it. The list is empty
    /// unless the credential has a `/`, `+` or `=`, and most credentials have none.
    escaped: Vec<Vec<u8>>,
    /// Replaces the credential. The handle is turned into text only when a match is found, so other
    /// replies cost no allocation.
    handle: H,
    /// Holds the end of the previous piece if that end could be the start of the credential.
    held: Vec<u8>,
}

impl<H: Display> EchoFilter<H> {
    /// Creates a filter for `credential`. The filter changes nothing if `credential` is `None` or
    /// is too short to search for.
    pub fn new(credential: Option<&HeaderValue>, handle: H) -> Self {
        let credential = credential.filter(|credential| credential.len() >= MIN_CREDENTIAL_BYTES);
        let mut escaped = Vec::new();
        if let Some(credential) = credential.map(HeaderValue::as_bytes)
            && memchr::memchr3(b'/', b'+', b'=', credential).is_some()
        {
            let as_in_url = percent_encode(credential, ESCAPED_IN_URLS).to_string();
            let as_in_json = String::from_utf8_lossy(credential).replace('/', "\\/");
            escaped.push(as_in_url.into());
            escaped.push(as_in_json.into());
        }
        Self {
            credential: credential.cloned(),
            escaped,
            handle,
            held: Vec::new(),
        }
    }

    /// Returns the credential in its plain form and in each escaped form.
    fn spellings(&self) -> impl Iterator<Item = &[u8]> {
        let plain = self.credential.iter().map(HeaderValue::as_bytes);
        plain.chain(self.escaped.iter().map(Vec::as_slice))
    }

    /// Replaces the credential in the value of every header.
    pub fn clean_headers(&self, headers: &mut HeaderMap) {
        let Some(credential) = &self.credential else {
            return;
        };
        // A value that is shorter than the credential is skipped. Escaping only adds bytes, so such
        // a value cannot hold any spelling.
        for value in headers
            .values_mut()
            .filter(|value| value.len() >= credential.len())
        {
            if let Some(cleaned) = self.replace_all(value.as_bytes()) {
                *value = HeaderValue::from_bytes(&cleaned).expect("a handle is plain ASCII");
            }
        }
    }

    /// Takes the next piece of the body, and returns the bytes that can go to the client now.
    /// Bytes that could start the credential wait for the next piece, unless this piece is the
    /// last.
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

    /// If `text` ends with the first bytes of any spelling of the credential, returns where those
    /// bytes begin. The next piece could complete that match.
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
        let has_no_match = rest.len() == text.len();
        if has_no_match {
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

/// Returns where `credential` first occurs in `text`.
fn find(text: &[u8], credential: &[u8]) -> Option<Range<usize>> {
    // A search for the whole credential is slow to set up. So a quick search for a few bytes comes
    // first, and nearly always shows that the credential is absent. The quick search uses the last
    // bytes, because all JWTs start alike. `EchoFilter::new` ignores a credential that is too short
    // to supply `last_bytes`.
    let last_bytes = &credential[credential.len() - MIN_CREDENTIAL_BYTES..];
    if credential.len() > text.len() || memmem::find(text, last_bytes).is_none() {
        return None;
    }
    let start = memmem::find(text, credential)?;
    Some(start..start + credential.len())
}
