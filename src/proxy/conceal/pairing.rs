//! Bringing each token together with the id in its object, whichever comes first.

use std::ops::Range;

use super::edits::Edits;
use super::slot::{IdKey, TokenKey};
use super::text::{Input, Quoted};
use super::{Found, Place, TokenHandler};
use crate::masv::Site;

pub(super) struct Token {
    pub string: Quoted,
    pub key: TokenKey,
    /// Of its object.
    pub depth: usize,
}

#[derive(Default)]
pub(super) struct Pairing {
    /// The ids of the open objects: depth, key, and where in `id_text`.
    ids: Vec<(usize, IdKey, Range<usize>)>,
    id_text: String,
    /// Those whose id has not come yet, with the key that it will have.
    waiting: Vec<(Token, IdKey)>,
    pub edits: Edits,
}

/// All that it takes to replace a token.
pub(super) struct Replacing<'a, H> {
    pub input: Input<'a>,
    pub sites: &'a [Site],
    pub handler: &'a mut H,
}

impl Pairing {
    #[inline(always)]
    pub fn token(&mut self, token: Token, with: &mut Replacing<impl TokenHandler>) {
        let Some(key) = IdKey::of(token.key, with.sites) else {
            return self.replace(token, None, with);
        };
        match self.id_at(token.depth, key) {
            None => self.waiting.push((token, key)),
            id => self.replace(token, id, with),
        }
    }

    /// Only an object's first id under each key counts.
    #[inline(always)]
    pub fn id(&mut self, depth: usize, key: IdKey, text: &str, with: &mut Replacing<impl TokenHandler>) {
        if self.id_at(depth, key).is_some() {
            return;
        }
        let id = self.id_text.len()..self.id_text.len() + text.len();
        self.id_text.push_str(text);
        self.ids.push((depth, key, id.clone()));
        let mut index = self.waiting.len();
        while index > 0 && self.waiting[index - 1].0.depth == depth {
            index -= 1;
            if self.waiting[index].1 == key {
                let (token, _) = self.waiting.remove(index);
                self.replace(token, Some(id.clone()), with);
            }
        }
    }

    /// The containers at `depth` and deeper have ended, so their tokens will get no id.
    #[inline]
    pub fn close(&mut self, depth: usize, with: &mut Replacing<impl TokenHandler>) {
        while let Some((token, _)) = self.waiting.pop_if(|(token, _)| token.depth >= depth) {
            self.replace(token, None, with);
        }
        while let Some((.., text)) = self.ids.pop_if(|(own, ..)| *own >= depth) {
            self.id_text.truncate(text.start);
        }
    }

    /// Where the first token starts that has not been replaced.
    pub fn unsettled(&self) -> Option<usize> {
        self.waiting.first().map(|(token, _)| token.string.span.start)
    }

    /// Returns `settled` with its edits made, if it has any. Positions then count from its end.
    pub fn release(&mut self, settled: &[u8]) -> Option<Vec<u8>> {
        for (Token { string: Quoted { span, .. }, .. }, _) in &mut self.waiting {
            *span = span.start - settled.len()..span.end - settled.len();
        }
        self.edits.apply(settled)
    }

    /// `depth` is that of the innermost object.
    #[inline(always)]
    fn id_at(&self, depth: usize, key: IdKey) -> Option<Range<usize>> {
        let mut own = self.ids.iter().rev().take_while(|(own, ..)| *own == depth);
        own.find(|(_, own, _)| *own == key).map(|(.., text)| text.clone())
    }

    fn replace(&mut self, token: Token, id: Option<Range<usize>>, with: &mut Replacing<impl TokenHandler>) {
        let place = match token.key {
            TokenKey::Site(index) => Place::Site(&with.sites[usize::from(index)]),
            TokenKey::Access => Place::AccessToken,
            TokenKey::Package => Place::PackageToken,
            TokenKey::User => Place::UserToken,
        };
        let found = Found { place, secret: &with.input.decode(&token.string), id: id.map(|id| &self.id_text[id]) };
        self.edits.add(token.string.inside(), |handle| with.handler.replace(found, handle));
    }
}
