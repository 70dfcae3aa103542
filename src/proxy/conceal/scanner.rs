//! Following strings and brackets through a stream, and noting the edits to make.
//!
//! Positions count from the first byte that has not been released.

use std::ops::Range;
use std::sync::Arc;

use super::edits::Edits;
use super::frame::Frame;
use super::slot::{IdKey, KeyFilter, Slot, TokenKey};
use super::text::{decode, quote_or_backslash, without_link_secrets};
use super::{Found, Place, TokenHandler, unconcealable};
use crate::failure::Failure;
use crate::masv::{Site, is_usable_id};

const MAX_DEPTH: usize = 256;

/// A string that the input ended in.
#[derive(Clone, Copy)]
struct OpenString {
    /// Of its opening quote. `None` if its text does not matter.
    start: Option<usize>,
    has_escape: bool,
}

/// A token whose id has not come yet.
struct Waiting {
    /// With its quotes, as all spans of strings here.
    span: Range<usize>,
    key: TokenKey,
    depth: usize,
}

pub(super) struct Scanner {
    sites: Option<Arc<[Site]>>,
    keys: KeyFilter,
    redacts: bool,
    is_declared_json: bool,
    pub is_passing: bool,
    position: usize,
    frames: Vec<Frame>,
    open_string: Option<OpenString>,
    /// The ids of the open objects: depth, key, and where in `id_text`.
    ids: Vec<(usize, IdKey, Range<usize>)>,
    id_text: String,
    waiting: Vec<Waiting>,
    edits: Edits,
}

impl Scanner {
    pub fn new(sites: Option<Arc<[Site]>>, redacts: bool, is_declared_json: bool) -> Self {
        Self {
            keys: KeyFilter::new(sites.as_deref().unwrap_or_default()),
            sites,
            redacts,
            is_declared_json,
            is_passing: false,
            position: 0,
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
        let mut at = self.position;
        if let Some(open) = self.open_string.take() {
            at = self.string(data, at, open, handler);
        }
        while at < data.len() && !self.is_passing {
            if let Some(frame) = self.frames.last_mut().filter(|_| !self.redacts) {
                at = frame.skim(data, at, self.keys);
            }
            let Some(&byte) = data.get(at) else { break };
            at += 1;
            match (byte, self.frames.last_mut()) {
                (b'"', Some(frame)) => {
                    let matters = frame.expects_key || self.redacts || frame.next.matters();
                    at = self.string(
                        data,
                        at,
                        OpenString { start: matters.then_some(at - 1), has_escape: false },
                        handler,
                    );
                }
                (b',', Some(frame)) => frame.expects_key = frame.is_object,
                (b'{' | b'[', _) => self.open(byte == b'{')?,
                (b'}' | b']', Some(_)) => self.close(data, handler),
                // White space, or a byte order mark.
                (_, Some(_)) | (b' ' | b'\t' | b'\r' | b'\n' | 0xEF | 0xBB | 0xBF, None) => {}
                (b'"', None) if self.is_declared_json => {
                    at = self.string(data, at, OpenString { start: None, has_escape: false }, handler)
                }
                (_, None) => self.is_passing = !self.is_declared_json,
            }
        }
        self.position = at.max(data.len());
        let unsettled =
            self.waiting.first().map(|token| token.span.start).or(self.open_string.and_then(|open| open.start));
        Ok(unsettled.unwrap_or(data.len()))
    }

    fn open(&mut self, is_object: bool) -> Result<(), Failure> {
        if self.depth() == MAX_DEPTH {
            return Err(unconcealable("is JSON nested more than 256 deep"));
        }
        let sites = self.sites.as_deref().unwrap_or_default();
        let own = self.frames.last().map_or_else(|| Slot::root(sites), |parent| parent.next);
        let next = if is_object { Slot::default() } else { own.item(self.depth(), sites) };
        self.frames.push(Frame { own, next, is_object, expects_key: is_object });
        Ok(())
    }

    fn close(&mut self, data: &[u8], handler: &mut impl TokenHandler) {
        let depth = self.depth();
        while let Some(token) = self.waiting.pop_if(|token| token.depth == depth) {
            self.replace(data, token, None, handler);
        }
        while let Some((.., text)) = self.ids.pop_if(|(own, ..)| *own == depth) {
            self.id_text.truncate(text.start);
        }
        self.frames.pop();
    }

    /// Reads on from `at` inside a string, and returns the position after it.
    #[inline]
    fn string(&mut self, data: &[u8], mut at: usize, mut open: OpenString, handler: &mut impl TokenHandler) -> usize {
        while let Some(offset) = data.get(at..).and_then(quote_or_backslash) {
            at += offset + 1;
            if data[at - 1] == b'"' {
                if let Some(start) = open.start {
                    self.take(data, start..at, open.has_escape, handler);
                }
                return at;
            }
            // May step past the end, into the input that is yet to come.
            at += 1;
            open.has_escape = true;
        }
        self.open_string = Some(open);
        at.max(data.len())
    }

    #[inline]
    fn take(&mut self, data: &[u8], span: Range<usize>, has_escape: bool, handler: &mut impl TokenHandler) {
        let depth = self.depth();
        let Some(frame) = self.frames.last_mut() else { return };
        if !frame.expects_key {
            let slot = frame.next;
            return self.value(data, span, slot, handler);
        }
        let sites = self.sites.as_deref().unwrap_or_default();
        frame.expects_key = false;
        frame.next = if has_escape {
            frame.own.member(decode(&data[span]).as_bytes(), depth - 1, sites, self.redacts)
        } else {
            frame.own.member(&data[span.start + 1..span.end - 1], depth - 1, sites, self.redacts)
        };
    }

    fn value(&mut self, data: &[u8], span: Range<usize>, slot: Slot, handler: &mut impl TokenHandler) {
        let (quoted, depth) = (&data[span.clone()], self.depth());
        let is_token = |key: &TokenKey| match key {
            TokenKey::Site(_) => quoted != b"\"\"",
            _ => handler.is_token(&decode(quoted)),
        };
        if let Some(key) = slot.token().filter(is_token) {
            let token = Waiting { span, key, depth };
            match IdKey::of(key, self.sites.as_deref().unwrap_or_default()).map(|key| self.id(key)) {
                Some(None) => self.waiting.push(token),
                id => self.replace(data, token, id.flatten(), handler),
            }
            return;
        }
        let text = decode(quoted);
        if let Some(key) = slot.id.filter(|key| is_usable_id(&text) && self.id(*key).is_none()) {
            let id = self.id_text.len()..self.id_text.len() + text.len();
            self.id_text.push_str(&text);
            self.ids.push((depth, key, id.clone()));
            let mut index = self.waiting.len();
            while index > 0 && self.waiting[index - 1].depth == depth {
                index -= 1;
                if IdKey::of(self.waiting[index].key, self.sites.as_deref().unwrap_or_default()) == Some(key) {
                    let token = self.waiting.remove(index);
                    self.replace(data, token, Some(id.clone()), handler);
                }
            }
        }
        if self.redacts
            && let Some(kept) = if slot.is_secret { Some(String::new()) } else { without_link_secrets(&text) }
        {
            self.edits.add(span, |text| serde_json::to_writer(text, &kept).is_ok());
        }
    }

    /// The id under `key` in the innermost object.
    fn id(&self, key: IdKey) -> Option<Range<usize>> {
        let mut own = self.ids.iter().rev().take_while(|(depth, ..)| *depth == self.depth());
        own.find(|(_, own_key, _)| *own_key == key).map(|(.., text)| text.clone())
    }

    fn replace(&mut self, data: &[u8], token: Waiting, id: Option<Range<usize>>, handler: &mut impl TokenHandler) {
        let place = match token.key {
            TokenKey::Site(index) => Place::Site(&self.sites.as_deref().unwrap_or_default()[usize::from(index)]),
            TokenKey::Access => Place::AccessToken,
            TokenKey::Package => Place::PackageToken,
            TokenKey::User => Place::UserToken,
        };
        let found = Found { place, secret: &decode(&data[token.span.clone()]), id: id.map(|id| &self.id_text[id]) };
        self.edits.add(token.span.start + 1..token.span.end - 1, |handle| handler.replace(found, handle));
    }

    /// The input has ended, perhaps in the middle.
    pub fn finish(&mut self, data: &[u8], handler: &mut impl TokenHandler) -> Result<(), Failure> {
        let ends_in_value = self.open_string.is_some_and(|open| open.start.is_some());
        let may_be_secret =
            |frame: &Frame| !frame.expects_key && (frame.next.token().is_some() || frame.next.is_secret);
        if ends_in_value && self.frames.last().is_some_and(may_be_secret) {
            return Err(unconcealable("ends in the middle of a token"));
        }
        self.open_string = None;
        while let Some(token) = self.waiting.pop() {
            self.replace(data, token, None, handler);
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
        for Waiting { span, .. } in &mut self.waiting {
            *span = span.start - length..span.end - length;
        }
        if let Some(OpenString { start: Some(start), .. }) = &mut self.open_string {
            *start -= length;
        }
        edited
    }
}
