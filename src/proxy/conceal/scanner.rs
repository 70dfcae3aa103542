//! Following strings and brackets through a stream, and noting the edits to make.
//!
//! Positions count from the first byte that has not been released.

use std::ops::Range;
use std::sync::Arc;

use super::blocks::Carry;
use super::edits::Edits;
use super::frame::{Frame, searched_depth};
use super::lexer::{Lexer, Mark};
use super::slot::{IdKey, Slot, TokenKey};
use super::text::{Input, Quoted, without_link_secrets};
use super::{Found, Place, TokenHandler, unconcealable};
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

/// A token whose id has not come yet.
struct Waiting {
    string: Quoted,
    key: TokenKey,
    depth: usize,
}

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
    /// The ids of the open objects: depth, key, and where in `id_text`.
    ids: Vec<(usize, IdKey, Range<usize>)>,
    id_text: String,
    waiting: Vec<Waiting>,
    edits: Edits,
}

impl Scanner {
    pub fn new(sites: Option<Arc<[Site]>>, redacts: bool, is_declared_json: bool) -> Self {
        let for_sites = sites.as_deref().unwrap_or_default().iter().map(searched_depth).max().unwrap_or(0);
        Self {
            searched_depth: if redacts { MAX_DEPTH } else { for_sites },
            sites,
            redacts,
            is_declared_json,
            is_passing: false,
            position: 0,
            carry: Carry::default(),
            expects_key: false,
            frames: Vec::new(),
            open_string: None,
            ids: Vec::new(),
            id_text: String::new(),
            waiting: Vec::new(),
            edits: Edits::default(),
        }
    }

    pub fn depth(&self) -> usize {
        self.frames.len()
    }

    /// `data` is all that has not been released. Returns how much of it is settled.
    pub fn scan(&mut self, data: &[u8], handler: &mut impl TokenHandler) -> Result<usize, Failure> {
        let seen = std::mem::replace(&mut self.position, data.len());
        if !self.passes_from(data, seen) {
            self.follow(&Input::new(data, seen), handler)?;
        }
        let unsettled =
            self.waiting.first().map(|token| token.string.span.start).or(self.open_string.map(|open| open.start));
        Ok(unsettled.unwrap_or(data.len()))
    }

    fn follow(&mut self, input: &Input, handler: &mut impl TokenHandler) -> Result<(), Failure> {
        let blocks = self.carry.blocks_of(&input.bytes[input.seen..]);
        let mut lexer = Lexer::new(&blocks, input.seen);
        while let Some(mark) =
            lexer.next(self.open_string.is_some() || self.frames.last().is_some_and(Frame::wants_all))
        {
            match mark {
                Mark::Bracket(at) if matches!(input.bytes[at], b'{' | b'[') => self.open(input.bytes[at] == b'{')?,
                Mark::Bracket(at) => {
                    self.close(input, handler);
                    if self.passes_from(input.bytes, at + 1) {
                        return Ok(());
                    }
                }
                Mark::String { start, end, has_escape } => {
                    let open = match start {
                        Some(start) => self.opened(input, start),
                        None => self.open_string.take(),
                    };
                    let Some(OpenString { start, is_key }) = open else { continue };
                    let string = Quoted { span: start..end, has_escape };
                    if is_key { self.key(input, string) } else { self.value(input, string, handler) }
                }
            }
        }
        if !self.carry.is_in_string {
            self.expects_key = self.is_after_separator(input, input.bytes.len());
        } else if let Some(start) = lexer.last_quote {
            self.open_string = self.opened(input, start);
        }
        Ok(())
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

    fn open(&mut self, is_object: bool) -> Result<(), Failure> {
        if self.depth() == MAX_DEPTH {
            return Err(unconcealable("is JSON nested more than 256 deep"));
        }
        let sites = self.sites.as_deref().unwrap_or_default();
        let own = self.frames.last().map_or_else(|| Slot::root(sites), |parent| parent.next);
        let next = if is_object { Slot::default() } else { own.item(self.depth(), sites) };
        self.frames.push(Frame::new(own, next, is_object, self.depth() < self.searched_depth));
        Ok(())
    }

    fn close(&mut self, input: &Input, handler: &mut impl TokenHandler) {
        let depth = self.depth();
        while let Some(token) = self.waiting.pop_if(|token| token.depth == depth) {
            self.replace(input, token, None, handler);
        }
        while let Some((.., text)) = self.ids.pop_if(|(own, ..)| *own == depth) {
            self.id_text.truncate(text.start);
        }
        self.frames.pop();
    }

    #[inline]
    fn key(&mut self, input: &Input, string: Quoted) {
        let (depth, sites) = (self.depth(), self.sites.as_deref().unwrap_or_default());
        let Some(frame) = self.frames.last_mut() else { return };
        let decoded = string.has_escape.then(|| input.decode(&string));
        let key = decoded.as_deref().map_or(&input.bytes[string.inside()], str::as_bytes);
        frame.next = frame.own.member(key, depth - 1, sites, self.redacts);
    }

    fn value(&mut self, input: &Input, string: Quoted, handler: &mut impl TokenHandler) {
        let Some(slot) = self.frames.last_mut().map(Frame::take_next) else { return };
        let (text, depth) = (input.decode(&string), self.depth());
        let is_token = |key: &TokenKey| match key {
            TokenKey::Site(_) => !text.is_empty(),
            _ => handler.is_token(&text),
        };
        if let Some(key) = slot.token().filter(is_token) {
            let token = Waiting { string, key, depth };
            match IdKey::of(key, self.sites.as_deref().unwrap_or_default()).map(|key| self.id(key)) {
                Some(None) => self.waiting.push(token),
                id => self.replace(input, token, id.flatten(), handler),
            }
            return;
        }
        if let Some(key) = slot.id().filter(|key| is_usable_id(&text) && self.id(*key).is_none()) {
            let id = self.id_text.len()..self.id_text.len() + text.len();
            self.id_text.push_str(&text);
            self.ids.push((depth, key, id.clone()));
            let mut index = self.waiting.len();
            while index > 0 && self.waiting[index - 1].depth == depth {
                index -= 1;
                if IdKey::of(self.waiting[index].key, self.sites.as_deref().unwrap_or_default()) == Some(key) {
                    let token = self.waiting.remove(index);
                    self.replace(input, token, Some(id.clone()), handler);
                }
            }
        }
        if self.redacts
            && let Some(kept) = if slot.is_secret() { Some(String::new()) } else { without_link_secrets(&text) }
        {
            self.edits.add(string.span, |text| serde_json::to_writer(text, &kept).is_ok());
        }
    }

    /// The id under `key` in the innermost object.
    fn id(&self, key: IdKey) -> Option<Range<usize>> {
        let mut own = self.ids.iter().rev().take_while(|(depth, ..)| *depth == self.depth());
        own.find(|(_, own_key, _)| *own_key == key).map(|(.., text)| text.clone())
    }

    fn replace(&mut self, input: &Input, token: Waiting, id: Option<Range<usize>>, handler: &mut impl TokenHandler) {
        let place = match token.key {
            TokenKey::Site(index) => Place::Site(&self.sites.as_deref().unwrap_or_default()[usize::from(index)]),
            TokenKey::Access => Place::AccessToken,
            TokenKey::Package => Place::PackageToken,
            TokenKey::User => Place::UserToken,
        };
        let found = Found { place, secret: &input.decode(&token.string), id: id.map(|id| &self.id_text[id]) };
        self.edits.add(token.string.inside(), |handle| handler.replace(found, handle));
    }

    /// The input has ended, perhaps in the middle.
    pub fn finish(&mut self, data: &[u8], handler: &mut impl TokenHandler) -> Result<(), Failure> {
        let ends_in_value = self.open_string.is_some_and(|open| !open.is_key);
        let may_be_secret = |frame: &Frame| frame.next.may_be_token() || frame.next.is_secret();
        if ends_in_value && self.frames.last().is_some_and(may_be_secret) {
            return Err(unconcealable("ends in the middle of a token"));
        }
        self.open_string = None;
        let input = &Input::new(data, data.len());
        while let Some(token) = self.waiting.pop() {
            self.replace(input, token, None, handler);
        }
        Ok(())
    }

    /// Forgets the settled input, and returns it with its edits made, if it has any.
    pub fn release(&mut self, settled: &[u8]) -> Option<Vec<u8>> {
        let length = settled.len();
        if length == 0 {
            return None;
        }
        let edited = self.edits.apply(settled);
        self.position -= length;
        for Waiting { string: Quoted { span, .. }, .. } in &mut self.waiting {
            *span = span.start - length..span.end - length;
        }
        if let Some(OpenString { start, .. }) = &mut self.open_string {
            *start -= length;
        }
        edited
    }
}
