//! Replaces the request's own credential wherever MASV quotes it, in any header and any kind of body.

use std::fmt::Display;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue};
use memchr::memmem;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

/// A shorter credential could be a word of the reply.
const MIN_SECRET_BYTES: usize = 12;
const ESCAPED_IN_URLS: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~');

pub struct EchoFilter<Handle> {
    /// `None` if there is nothing to look for.
    secret: Option<HeaderValue>,
    /// The credential as a URL or JSON may escape it. Most have nothing to escape.
    escaped: Vec<Vec<u8>>,
    /// It is written out only if the credential occurs.
    handle: Handle,
    /// The end of the last piece, which could be the start of the credential.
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

    fn spellings(&self) -> impl Iterator<Item = &[u8]> {
        let plain = self.secret.iter().map(HeaderValue::as_bytes);
        plain.chain(self.escaped.iter().map(Vec::as_slice))
    }

    pub fn clean_headers(&self, headers: &mut HeaderMap) {
        let shortest = self.secret.as_ref().map_or(usize::MAX, HeaderValue::len);
        for value in headers.values_mut().filter(|value| value.len() >= shortest) {
            if let Some(cleaned) = self.replace_all(value.as_bytes()) {
                *value = HeaderValue::from_bytes(&cleaned).expect("a handle is plain ASCII");
            }
        }
    }

    /// Returns what can go out now.
    pub fn push(&mut self, piece: Bytes, is_last: bool) -> Bytes {
        let piece = if self.held.is_empty() {
            piece
        } else {
            [&std::mem::take(&mut self.held), &*piece].concat().into()
        };
        let mut output = self.replace_all(&piece).map_or(piece, Bytes::from);
        if !is_last {
            let longest = self.spellings().map(<[u8]>::len).max().unwrap_or(0);
            let could_go_on = |start: &usize| {
                self.spellings()
                    .any(|secret| secret.starts_with(&output[*start..]))
            };
            if let Some(start) =
                (output.len().saturating_sub(longest)..output.len()).find(could_go_on)
            {
                self.held = output.split_off(start).into();
            }
        }
        output
    }

    /// `None` if the text does not hold the credential.
    fn replace_all(&self, text: &[u8]) -> Option<Vec<u8>> {
        let first_in = |text: &[u8]| {
            // A search for a whole token is slow to set up, and its last bytes nearly always rule it out.
            let may_occur = |secret: &&[u8]| {
                secret.len() <= text.len()
                    && memmem::find(text, &secret[secret.len() - MIN_SECRET_BYTES..]).is_some()
            };
            let fitting = self.spellings().filter(may_occur);
            fitting
                .filter_map(|secret| {
                    memmem::find(text, secret).map(|start| (start, start + secret.len()))
                })
                .min()
        };
        let mut cleaned = Vec::new();
        let mut rest = text;
        while let Some((start, end)) = first_in(rest) {
            cleaned.extend([&rest[..start], self.handle.to_string().as_bytes()].concat());
            rest = &rest[end..];
        }
        (rest.len() < text.len()).then(|| [&cleaned, rest].concat())
    }
}
