//! The bounded cache of tokens. It does not know where they come from.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use dashmap::{DashMap, Entry};
use futures_util::FutureExt;
use parking_lot::Mutex;

use super::key::{Job, Key};
use super::single_flight::{Pending, SingleFlight};
use super::token::Token;
use crate::clock::Moment;
use crate::failure::Failure;

struct Cached {
    token: Arc<Token>,
    /// A reading of `TokenCache::insertions`.
    last_used: AtomicU64,
}

type Tokens = DashMap<Key, Cached, quick_cache::DefaultHashBuilder>;

pub struct TokenCache {
    /// The account's own credentials. No flood of packages can evict them and cause a login.
    pinned: Tokens,
    tokens: Tokens,
    capacity: usize,
    /// A logical clock, which orders the tokens by their last use.
    insertions: AtomicU64,
    evicting: Mutex<()>,
    fetches: SingleFlight<Job, Option<Arc<Token>>>,
}

impl TokenCache {
    pub fn new(capacity: usize) -> Self {
        Self {
            pinned: DashMap::default(),
            tokens: DashMap::default(),
            capacity,
            insertions: 0.into(),
            evicting: Mutex::default(),
            fetches: SingleFlight::new(),
        }
    }

    /// Expired tokens are returned too: they are the last resort, and they say where to look.
    pub fn get(&self, key: &Key) -> Option<Arc<Token>> {
        let cached = self.map_for(key).get(key)?;
        cached
            .last_used
            .store(self.insertions.load(Relaxed), Relaxed);
        Some(cached.token.clone())
    }

    /// A live token other than `stale`.
    pub fn newer_than(&self, key: &Key, stale: Option<&Arc<Token>>) -> Option<Arc<Token>> {
        let token = self.get(key)?;
        let is_other = stale.is_none_or(|stale| !Arc::ptr_eq(stale, &token));
        (is_other && token.is_live(&Moment::now())).then_some(token)
    }

    /// Replaces `stale` by running `fetch`, unless another caller has done so or is doing so.
    /// The work starts at once, whether or not the result is awaited.
    pub fn fetch(
        self: &Arc<Self>,
        job: Job,
        stale: Option<Arc<Token>>,
        fetch: impl Future<Output = Result<Option<Arc<Token>>, Failure>> + Send + 'static,
    ) -> Pending<Option<Arc<Token>>> {
        if let Some(newer) = self.newer_than(&job.key, stale.as_ref()) {
            return std::future::ready(Ok(Some(newer))).boxed();
        }
        let (cache, key) = (self.clone(), job.key.clone());
        self.fetches.run(
            job,
            stale.as_ref().map(|token| token.issued.asked),
            async move {
                // Another fetch may have ended between the check above and the start of this one.
                match cache.newer_than(&key, stale.as_ref()) {
                    Some(newer) => Ok(Some(newer)),
                    None => fetch.await,
                }
            },
        )
    }

    /// The token of a slow reply does not replace one that was asked for later.
    pub fn insert(&self, key: Key, token: Arc<Token>) {
        let cached = Cached {
            token,
            last_used: (self.insertions.fetch_add(1, Relaxed) + 1).into(),
        };
        match self.map_for(&key).entry(key) {
            Entry::Occupied(mut entry) => {
                if entry.get().token.issued.asked <= cached.token.issued.asked {
                    entry.insert(cached);
                }
                return;
            }
            Entry::Vacant(entry) => drop(entry.insert(cached)),
        }
        if self.tokens.len() > self.capacity {
            self.evict();
        }
    }

    pub fn remove(&self, key: &Key) {
        self.map_for(key).remove(key);
    }

    pub fn forget_failures(&self) {
        self.fetches.forget_failures();
    }

    pub fn for_each(&self, mut visit: impl FnMut(&Key, &Token)) {
        self.pinned
            .iter()
            .chain(&self.tokens)
            .for_each(|entry| visit(entry.key(), &entry.token));
    }

    fn map_for(&self, key: &Key) -> &Tokens {
        if key.id.is_empty() {
            &self.pinned
        } else {
            &self.tokens
        }
    }

    /// Evicts expired tokens first, and then the least recently used. It frees an eighth of the
    /// capacity at a time, since it has to look at every entry.
    fn evict(&self) {
        let _one_at_a_time = self.evicting.lock();
        if self.tokens.len() <= self.capacity {
            return;
        }
        let now = Moment::now();
        let worth = |cached: &Cached| {
            (
                !cached.token.is_known_expired(&now),
                cached.last_used.load(Relaxed),
            )
        };
        let mut entries: Vec<_> = self
            .tokens
            .iter()
            .map(|entry| (worth(&entry), entry.key().clone()))
            .collect();
        entries.sort_unstable_by_key(|(worth, _)| *worth);
        let excess = entries
            .len()
            .saturating_sub(self.capacity - self.capacity / 8);
        for (_, key) in &entries[..excess] {
            self.tokens.remove(key);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::super::key::Grant;
    use super::super::token::Issued;
    use super::*;

    fn key(id: &str) -> Key {
        Key::new(Grant::Management, id, &Arc::default())
    }

    fn token(secret: &str, asked_at_second: u64, max_age: Duration) -> Arc<Token> {
        let received = Moment::now();
        let asked = received.steady + Duration::from_secs(asked_at_second);
        Token::new(
            Grant::Management,
            secret,
            Issued {
                asked,
                received,
                masv_time: 0.0,
                max_age,
                is_from_store: false,
            },
            None,
        )
        .unwrap()
    }

    #[test]
    fn the_token_that_was_asked_for_last_stays() {
        let cache = TokenCache::new(8);
        for (second, secret, kept) in [
            (100, "first", "first"),
            (300, "newest", "newest"),
            (200, "slow", "newest"),
        ] {
            cache.insert(key("P"), token(secret, second, Duration::MAX));
            assert_eq!(cache.get(&key("P")).unwrap().credential.value, kept);
        }
    }

    #[test]
    fn expired_and_then_unused_tokens_are_evicted_and_the_accounts_own_never() {
        let cache = TokenCache::new(3);
        for id in ["", "used", "unused"] {
            cache.insert(key(id), token("t", 0, Duration::MAX));
        }
        cache.insert(key("expired"), token("t", 0, Duration::ZERO));
        assert!(
            cache.newer_than(&key("expired"), None).is_none() && cache.get(&key("used")).is_some()
        );
        for (id, evicted) in [("new", "expired"), ("newer", "unused")] {
            cache.insert(key(id), token("t", 0, Duration::MAX));
            assert!(
                !cache.tokens.contains_key(&key(evicted)) && cache.tokens.len() == 3,
                "{evicted}"
            );
        }
        assert!(cache.get(&key("")).is_some());
    }
}
