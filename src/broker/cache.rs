//! The bounded cache of tokens. All of them can be obtained again, from MASV or from the store.

use std::cell::RefCell;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use quick_cache::Equivalent;
use quick_cache::sync::{Cache, EntryAction, EntryResult};
use smallvec::SmallVec;

use super::Token;
use super::need::{Key, Source};
use crate::masv::TokenKind;

#[derive(Clone, Eq)]
struct OwnedKey {
    source: Source,
    /// Inline, which spares a look-up in a large cache one trip to memory.
    id: SmallVec<[u8; 32]>,
    holder: Box<str>,
}

struct BorrowedKey<'a> {
    source: Source,
    id: &'a [u8],
    holder: &'a str,
}

fn borrowed(key: Key<'_>) -> BorrowedKey<'_> {
    BorrowedKey { source: key.source, id: key.id.as_bytes(), holder: key.holder }
}

impl OwnedKey {
    fn borrowed(&self) -> BorrowedKey<'_> {
        BorrowedKey { source: self.source, id: &self.id, holder: &self.holder }
    }
}

impl PartialEq for OwnedKey {
    fn eq(&self, other: &Self) -> bool {
        self.borrowed().equivalent(other)
    }
}

impl Hash for OwnedKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.borrowed().hash(state);
    }
}

impl Hash for BorrowedKey<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u8(self.source as u8);
        state.write(self.id);
        if self.source.is_private() {
            self.holder.hash(state);
        }
    }
}

impl Equivalent<OwnedKey> for BorrowedKey<'_> {
    fn equivalent(&self, key: &OwnedKey) -> bool {
        // Comparing empty strings calls memcmp on a dangling pointer, which is slow with AVX-512.
        self.source == key.source && self.id == &*key.id && (!self.source.is_private() || self.holder == &*key.holder)
    }
}

pub(super) struct TokenCache {
    /// Apart from the rest, so that no flood can evict it and cause a login.
    user: ArcSwapOption<Token>,
    tokens: Cache<OwnedKey, Arc<Token>>,
}

impl TokenCache {
    pub fn new(capacity: usize) -> Self {
        Self { user: ArcSwapOption::empty(), tokens: Cache::new(capacity) }
    }

    pub fn user_token(&self) -> Option<Arc<Token>> {
        self.user.load_full()
    }

    /// Expired tokens are returned too: they are the last resort, and say where to look.
    pub fn get(&self, key: Key) -> Option<Arc<Token>> {
        if key.source == Source::Login { self.user_token() } else { self.tokens.get(&borrowed(key)) }
    }

    /// A slow reply's token does not replace one that was asked for later.
    pub fn put(&self, key: Key, mut token: Arc<Token>) {
        if key.source == Source::Login {
            return self.user.store(Some(token));
        }
        let id = SmallVec::from_slice(key.id.as_bytes());
        let key = OwnedKey { source: key.source, id, holder: key.holder.into() };
        let entry = self.tokens.entry(&key, None, |_, held| {
            if held.issue.asked <= token.issue.asked {
                std::mem::swap(held, &mut token);
            }
            EntryAction::Retain(())
        });
        if let EntryResult::Vacant(place) = entry {
            // This fails only if the key has just been removed.
            let _ = place.insert(token);
        }
    }

    pub fn remove(&self, key: Key) {
        self.tokens.remove(&borrowed(key));
    }

    pub fn census(&self, client: Option<&str>) -> [(TokenKind, usize); 5] {
        use TokenKind::{Management, Read, Transfer, User, Write};
        let users = usize::from(self.user.load().is_some());
        let counts = RefCell::new([(User, users), (Write, 0), (Read, 0), (Management, 0), (Transfer, 0)]);
        // Unlike `iter`, `retain` visits entries without cloning them.
        self.tokens.retain(|key, token| {
            if key.holder.is_empty() || client.is_none_or(|client| *key.holder == *client) {
                counts
                    .borrow_mut()
                    .iter_mut()
                    .filter(|(kind, _)| *kind == token.credential.kind)
                    .for_each(|(_, count)| *count += 1);
            }
            true
        });
        counts.into_inner()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::super::token::Issue;
    use super::*;
    use crate::clock::Moment;

    #[test]
    fn the_token_that_was_asked_for_last_stays() {
        let (cache, received, key) = (TokenCache::new(8), Moment::now(), Key::new(Source::Management, "P", "app"));
        for (second, secret, kept) in [(1, "first", "first"), (3, "newest", "newest"), (2, "slow", "newest")] {
            let asked = received.steady + Duration::from_secs(second);
            let issue = Issue { asked, received, masv_time: 0.0, max_age: Duration::MAX };
            cache.put(key, Token::new(key.source, secret, issue, None).unwrap());
            assert_eq!(cache.get(key).unwrap().credential.value, kept);
        }
    }
}
