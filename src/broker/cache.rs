//! The bounded cache of tokens. It does not know where they come from.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use dashmap::{DashMap, Entry};
use futures_util::FutureExt;
use parking_lot::{Mutex, RwLock};
use tokio::time::Instant;

use super::key::{Job, Key};
use super::token::Token;
use crate::clock::Moment;
use crate::failure::Failure;
use crate::single_flight::{FailureEpoch, Pending, SingleFlight};

/// `exp` is only a hint, so a token that has been used stays this long after it, as the last resort.
const USED_TOKEN_GRACE: Duration = Duration::from_secs(600);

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
    /// An insertion holds this for reading, so that it cannot slip past a `clear`.
    cleared_at: RwLock<Option<Instant>>,
    fetches: SingleFlight<Job, Option<Arc<Token>>>,
}

impl TokenCache {
    pub fn new(capacity: usize, epoch: &FailureEpoch) -> Self {
        Self {
            pinned: DashMap::default(),
            tokens: DashMap::default(),
            capacity,
            insertions: 0.into(),
            evicting: Mutex::default(),
            cleared_at: RwLock::default(),
            fetches: SingleFlight::new(epoch),
        }
    }

    /// Expired tokens are returned too: they are the last resort, and they show that their id exists.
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
        let cache = self.clone();
        let key = job.key.clone();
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
    /// Nor is a token kept that was asked for before the last `clear`.
    pub fn insert(&self, key: Key, token: Arc<Token>) {
        let cleared_at = self.cleared_at.read();
        if *cleared_at > Some(token.issued.asked) {
            return;
        }
        let cached = Cached {
            token,
            last_used: (self.insertions.fetch_add(1, Relaxed) + 1).into(),
        };
        match self.map_for(&key).entry(key.clone()) {
            Entry::Occupied(mut entry) => {
                if entry.get().token.issued.asked <= cached.token.issued.asked {
                    entry.insert(cached);
                }
                return;
            }
            Entry::Vacant(entry) => drop(entry.insert(cached)),
        }
        // The id exists, so an earlier miss must not come back to life when this token is evicted.
        self.fetches.forget_failure(&Job::for_key(key));
        if self.tokens.len() > self.capacity {
            self.evict();
        }
    }

    pub fn remove(&self, key: &Key) {
        self.map_for(key).remove(key);
    }

    /// Drops every token, because the account has a new secret.
    pub fn clear(&self) {
        *self.cleared_at.write() = Some(Instant::now());
        self.pinned.clear();
        self.tokens.clear();
        self.tokens.shrink_to_fit();
    }

    pub fn was_cleared_after(&self, time: Instant) -> bool {
        *self.cleared_at.read() > Some(time)
    }

    /// Drops expired tokens, and returns how many. It reads the claims of each token that has not been used yet.
    pub fn drop_expired(&self) -> usize {
        let now = Moment::now();
        let is_useless = |token: &Token| {
            let grace = match token.successes.load(Relaxed) {
                0 => Duration::ZERO,
                _ => USED_TOKEN_GRACE,
            };
            // A token that MASV gives only once must stay as the last resort, used or not.
            token.grant.is_renewable() && token.time_past_expiry(&now) > grace
        };
        // Reading the claims takes a while, and a lock for reading holds up no warm call.
        let useless = self.tokens.iter().filter(|entry| is_useless(&entry.token));
        let count = useless.count();
        if count > 0 {
            self.tokens.retain(|_, cached| !is_useless(&cached.token));
            self.tokens.shrink_to_fit();
        }
        count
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
        let cache = TokenCache::new(8, &FailureEpoch::default());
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
        let cache = TokenCache::new(3, &FailureEpoch::default());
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

    #[tokio::test(start_paused = true)]
    async fn expired_tokens_are_dropped_and_used_ones_only_after_a_grace() {
        let cache = TokenCache::new(8, &FailureEpoch::default());
        let minute = Duration::from_secs(60);
        for (id, life) in [("listed", minute), ("used", minute), ("live", 60 * minute)] {
            cache.insert(key(id), token("t", 0, life));
        }
        cache.get(&key("used")).unwrap().successes.store(1, Relaxed);
        for (minutes, kept) in [(2, 2), (10, 1)] {
            tokio::time::advance(minutes * minute).await;
            cache.drop_expired();
            assert_eq!(cache.tokens.len(), kept);
        }
        assert!(cache.get(&key("live")).is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_reply_to_an_earlier_secret_is_not_kept() {
        let cache = TokenCache::new(8, &FailureEpoch::default());
        let slow = token("t", 0, Duration::MAX);
        tokio::time::advance(Duration::from_secs(1)).await;
        cache.clear();
        cache.insert(key("slow"), slow);
        cache.insert(key("new"), token("t", 0, Duration::MAX));
        assert!(cache.get(&key("slow")).is_none() && cache.get(&key("new")).is_some());
    }
}
