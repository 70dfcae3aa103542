//! Replacing tokens in a JSON reply as it streams, leaving every other byte as it was.
//!
//! This is no parser: it follows only strings and brackets, so it needs no memory for what it
//! passes, and text that is not quite JSON goes through unchanged. A token's handle holds the id
//! that stands beside it, which may come later, so output is held back from the token to its id.

mod blocks;
mod edits;
mod frame;
mod lexer;
mod pairing;
mod scanner;
mod slot;
#[cfg(test)]
mod tests;
mod text;

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use memchr::memmem::Finder;

use crate::failure::{Failure, Reason};
use crate::masv::Site;
use scanner::Scanner;

const MAX_HELD_BYTES: usize = 4 << 20;

#[derive(Clone, Copy, Debug)]
pub(super) enum Place<'a> {
    /// One of the route table's.
    Site(&'a Site),
    /// Under a key `access_token`, anywhere.
    AccessToken,
    /// Under a key `package_token`, anywhere.
    PackageToken,
    /// Under the top-level key `token`.
    UserToken,
}

pub(super) struct Found<'a> {
    pub place: Place<'a>,
    pub secret: &'a str,
    pub id: Option<&'a str>,
}

pub(super) trait TokenHandler {
    /// Asked of text in places that the table does not list, where strangers write too.
    fn is_token(&self, text: &str) -> bool;
    /// Appends the text that is to stand for the token, or returns false to leave it.
    fn replace(&mut self, found: Found, handle: &mut Vec<u8>) -> bool;
}

pub(super) struct Concealer {
    scanner: Scanner,
    /// Input that cannot be let out yet.
    held: Vec<u8>,
    has_edited: bool,
}

impl Concealer {
    /// `redacts` also blanks link secrets and portal codes. Unless `is_declared_json`, a body
    /// that does not start like JSON passes unread.
    pub fn new(sites: Option<Arc<[Site]>>, redacts: bool, is_declared_json: bool) -> Self {
        Self { scanner: Scanner::new(sites, redacts, is_declared_json), held: Vec::new(), has_edited: false }
    }

    /// Returns what can be let out now, which is `input` itself where nothing is to change.
    pub fn push(&mut self, mut input: Bytes, handler: &mut impl TokenHandler) -> Result<Bytes, Failure> {
        let output = if self.held.is_empty() {
            let settled = self.scanner.scan(&input, handler)?;
            self.held.extend_from_slice(&input[settled..]);
            input.truncate(settled);
            self.edited(&input).unwrap_or(input)
        } else {
            let mut held = std::mem::take(&mut self.held);
            held.extend_from_slice(&input);
            let settled = self.scanner.scan(&held, handler)?;
            let output = self.edited(&held[..settled]).unwrap_or_else(|| Bytes::copy_from_slice(&held[..settled]));
            held.drain(..settled);
            self.held = held;
            output
        };
        if self.held.len() > MAX_HELD_BYTES {
            return Err(unconcealable(
                "has over 4 MiB in one value that must be checked, or between a token and its id",
            ));
        }
        Ok(output)
    }

    pub fn finish(&mut self, handler: &mut impl TokenHandler) -> Result<Bytes, Failure> {
        let held = std::mem::take(&mut self.held);
        self.scanner.finish(&held, handler)?;
        Ok(self.edited(&held).unwrap_or(held.into()))
    }

    fn edited(&mut self, settled: &[u8]) -> Option<Bytes> {
        let edited = self.scanner.release(settled)?;
        self.has_edited = true;
        Some(edited.into())
    }

    pub fn has_edited(&self) -> bool {
        self.has_edited
    }

    /// Whether the body has shown itself to be no JSON, so that it will pass as it is.
    pub fn is_passing(&self) -> bool {
        self.scanner.is_passing && !self.has_edited
    }

    pub fn is_inside_json(&self) -> bool {
        self.scanner.depth() > 0
    }
}

/// Whether a whole body lacks every key under which an unlisted token is concealed.
pub(super) fn has_no_token_key(body: &[u8]) -> bool {
    // The only other way to write a letter is `\u`.
    static SIGNS: LazyLock<[Finder; 2]> = LazyLock::new(|| ["token", "\\u"].map(Finder::new));
    SIGNS.iter().all(|sign| sign.find(body).is_none())
}

fn unconcealable(fault: &str) -> Failure {
    Reason::ReplyNotConcealable.because(format!(
        "MASV's reply {fault}, so the proxy cannot be sure to keep tokens out of it. Ask for less at a time; the \
         call itself may have taken effect."
    ))
}
