//! Following strings and brackets through a stream, to tell which strings are tokens and ids.
//!
//! Positions count from the first byte that has not been released.

use std::sync::Arc;

use super::blocks::Carry;
use super::frame::{Frame, searched_depth};
use super::lexer::Lexer;
use super::pairing::{Pairing, Replacing, Token};
use super::slot::{Slot, TokenKey};
use super::text::{Input, Quoted, without_link_secrets};
use super::{TokenHandler, unconcealable};
use crate::failure::Failure;
use crate::masv::{Site, is_usable_id};

const MAX_DEPTH: usize = 256;

/// A string whose text matters.
#[derive(Clone, Copy)]
struct OpenString {
    /// Of its opening quote.
    start: usize,
    is_key: bool,
}

#[derive(Default)]
pub(super) struct Scanner {
    sites: Option<Arc<[Site]>>,
    /// In this many outer containers, every string needs a look.
    searched_depth: usize,
    redacts: bool,
    is_declared_json: bool,
    pub is_passing: bool,
    position: usize,
    carry: Carry,
    /// Whether a string that opened at `position` would be a key, in an object.
    expects_key: bool,
    frames: Vec<Frame>,
    /// The one that the input ended in.
    open_string: Option<OpenString>,
    pairing: Pairing,
}

impl Scanner {
    pub fn new(sites: Option<Arc<[Site]>>, redacts: bool, is_declared_json: bool) -> Self {
        let for_sites = sites.as_deref().unwrap_or_default().iter().map(searched_depth).max().unwrap_or(0);
        let searched_depth = if redacts { MAX_DEPTH } else { for_sites };
        Self { sites, searched_depth, redacts, is_declared_json, ..Self::default() }
    }

    pub fn depth(&self) -> usize {
        self.frames.len()
    }

    /// `data` is all that has not been released. Returns how much of it is settled.
    pub fn scan(&mut self, data: &[u8], handler: &mut impl TokenHandler) -> Result<usize, Failure> {
        let (seen, sites) = (std::mem::replace(&mut self.position, data.len()), self.sites.clone());
        if !self.passes_from(data, seen) {
            let sites = sites.as_deref().unwrap_or_default();
            self.follow(&mut Replacing { input: Input::new(data, seen), sites, handler })?;
        }
        Ok(self.pairing.unsettled().or(self.open_string.map(|open| open.start)).unwrap_or(data.len()))
    }

    fn follow(&mut self, with: &mut Replacing<impl TokenHandler>) -> Result<(), Failure> {
        let (bytes, mut from) = (with.input.bytes, with.input.seen);
        let blocks = self.carry.blocks_of(&bytes[from..]);
        let lexer = Lexer::new(&blocks, from);
        if let Some(open) = self.open_string {
            let Some(at) = lexer.mark(from, true) else { return Ok(()) };
            self.open_string = None;
            from = self.string(&lexer, open, at, with);
        }
        // Two calls, so that each is compiled for its own case.
        while let Some(at) = if self.wants_all() { lexer.mark(from, true) } else { lexer.mark(from, false) } {
            from = at + 1;
            match bytes[at] {
                b'"' => {
                    if let Some(open) = lexer.quote_before(at).and_then(|start| self.opened(&with.input, start)) {
                        from = self.string(&lexer, open, at, with);
                    }
                }
                b'{' | b'[' => match self.is_off_paths().then(|| lexer.end_of_harmless(bytes, from)).flatten() {
                    Some(end) => from = end,
                    None => self.open(bytes[at] == b'{', with.sites)?,
                },
                _ => {
                    self.pairing.close(self.depth(), with);
                    self.frames.pop();
                    if self.passes_from(bytes, from) {
                        return Ok(());
                    }
                }
            }
        }
        if !self.carry.is_in_string {
            self.expects_key = self.is_after_separator(&with.input, bytes.len());
        } else if let Some(start) = lexer.quote_before(bytes.len()) {
            self.open_string = self.opened(&with.input, start);
        }
        Ok(())
    }

    #[inline(always)]
    fn wants_all(&self) -> bool {
        self.frames.last().is_some_and(Frame::wants_all)
    }

    /// Outside all brackets, a body that is not declared JSON must go on like JSON to be read.
    #[inline]
    fn passes_from(&mut self, data: &[u8], at: usize) -> bool {
        if self.frames.is_empty() && !self.is_declared_json && !self.is_passing {
            // White space, or a byte order mark.
            let first = data[at..].iter().find(|byte| !b" \t\r\n\xEF\xBB\xBF".contains(byte));
            self.is_passing = !matches!(first, None | Some(b'{' | b'['));
        }
        self.is_passing
    }

    /// `None` if the text of the string that opens at `start` does not matter.
    #[inline(always)]
    fn opened(&self, input: &Input, start: usize) -> Option<OpenString> {
        let frame = self.frames.last()?;
        let is_key = frame.is_object && self.is_after_separator(input, start);
        (is_key || self.redacts || frame.next.matters()).then_some(OpenString { start, is_key })
    }

    #[inline(always)]
    fn is_after_separator(&self, input: &Input, at: usize) -> bool {
        let mut before = input.bytes[input.seen..at].iter();
        before.rfind(|byte| matches!(byte, b',' | b'{' | b'"')).map_or(self.expects_key, |byte| *byte != b'"')
    }

    /// Whether only an unlisted token could matter in a container that opens here.
    #[inline(always)]
    fn is_off_paths(&self) -> bool {
        (self.searched_depth..MAX_DEPTH).contains(&self.depth())
            && self.frames.last().is_some_and(|parent| parent.next == Slot::default())
    }

    fn open(&mut self, is_object: bool, sites: &[Site]) -> Result<(), Failure> {
        if self.depth() == MAX_DEPTH {
            return Err(unconcealable("is JSON nested more than 256 deep"));
        }
        let own = self.frames.last().map_or_else(|| Slot::root(sites), |parent| parent.next);
        let next = if is_object { Slot::default() } else { own.item(self.depth(), sites) };
        self.frames.push(Frame::new(own, next, is_object, self.depth() < self.searched_depth));
        Ok(())
    }

    /// Reads the string whose closing quote is `at`, and returns where to go on.
    #[inline(always)]
    fn string(&mut self, lexer: &Lexer, open: OpenString, at: usize, with: &mut Replacing<impl TokenHandler>) -> usize {
        let (mut string, depth, bytes) = (lexer.quoted(open.start, at), self.depth(), with.input.bytes);
        let Some(frame) = self.frames.last_mut() else { return at + 1 };
        if open.is_key {
            let decoded = string.has_escape.then(|| with.input.decode(&string));
            let key = decoded.as_deref().map_or(&bytes[string.inside()], str::as_bytes);
            frame.next = frame.own.member(key, depth - 1, with.sites, self.redacts);
            // In compact JSON, it is plain where the value starts.
            let is_at_hand = frame.next.matters() && bytes[at + 1..].starts_with(b":\"");
            let Some(end) = is_at_hand.then(|| lexer.mark(at + 3, true)).flatten() else { return at + 1 };
            string = lexer.quoted(at + 2, end);
        }
        let (slot, end) = (frame.next, string.span.end);
        // A key is sure to come next, so it needs no look unless it stands out.
        if frame.is_object && bytes[end..].starts_with(b",\"") {
            frame.next = Slot::default();
        }
        self.value(slot, string, with);
        end
    }

    #[inline(always)]
    fn value(&mut self, slot: Slot, string: Quoted, with: &mut Replacing<impl TokenHandler>) {
        let (text, depth) = (with.input.decode(&string), self.depth());
        let is_token = |key: &TokenKey| match key {
            TokenKey::Site(_) => !text.is_empty(),
            _ => with.handler.is_token(&text),
        };
        if let Some(key) = slot.token().filter(is_token) {
            return self.pairing.token(Token { string, key, depth }, with);
        }
        if let Some(key) = slot.id().filter(|_| is_usable_id(&text)) {
            self.pairing.id(depth, key, &text, with);
        }
        if self.redacts
            && let Some(kept) = if slot.is_secret() { Some(String::new()) } else { without_link_secrets(&text) }
        {
            self.pairing.edits.add(string.span, |text| serde_json::to_writer(text, &kept).is_ok());
        }
    }

    /// The input has ended, perhaps in the middle.
    pub fn finish(&mut self, data: &[u8], handler: &mut impl TokenHandler) -> Result<(), Failure> {
        let ends_in_value = self.open_string.take().is_some_and(|open| !open.is_key);
        let may_be_secret = |frame: &Frame| frame.next.may_be_token() || frame.next.is_secret();
        if ends_in_value && self.frames.last().is_some_and(may_be_secret) {
            return Err(unconcealable("ends in the middle of a token"));
        }
        let sites = self.sites.as_deref().unwrap_or_default();
        self.pairing.close(0, &mut Replacing { input: Input::new(data, data.len()), sites, handler });
        Ok(())
    }

    /// Forgets the settled input, and returns it with its edits made, if it has any.
    pub fn release(&mut self, settled: &[u8]) -> Option<Vec<u8>> {
        if settled.is_empty() {
            return None;
        }
        self.position -= settled.len();
        if let Some(OpenString { start, .. }) = &mut self.open_string {
            *start -= settled.len();
        }
        self.pairing.release(settled)
    }
}
