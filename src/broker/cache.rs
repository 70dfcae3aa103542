//! Caches a bounded number of tokens in memory, and lets callers share the fetch of a token.
//!
//! The cache does not know where tokens come from. The caller supplies the work that fetches them,
//! and a *job* ([`FetchJob`]) that describes the wanted token.
//!
//! A token is *live* until it expires or is marked as dead. A token's `issued.asked` is the time at
//! which the proxy sent the request that brought the token.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use dashmap::{DashMap, Entry};
use futures_util::FutureExt;
use parking_lot::{Mutex, RwLock};
use tokio::time::Instant;

use super::key::{FetchJob, TokenKey};
use super::token::Token;
use crate::clock::Moment;
use crate::failure::Failure;
use crate::single_flight::{FailureEpoch, Pending, SingleFlight};

/// Sets how long an expired token stays cached, if MASV has ever accepted it. The `exp` claim is
/// only a hint, so the token may still work when no live token can be had.
const ACCEPTED_TOKEN_GRACE: Duration = Duration::from_secs(600);

struct CachedToken {
    token: Arc<Token>,
    /// Holds the value that `TokenCache::insertions` had when the token was last used.
    last_used: AtomicU64,
}

/// Orders tokens for eviction, lowest first. The fields are compared in order, so expired tokens go
/// before the least recently used tokens.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct EvictionRank {
    may_be_live: bool,
    last_used: u64,
}

type Tokens = DashMap<TokenKey, CachedToken, quick_cache::DefaultHashBuilder>;

/// Holds one account's tokens, each under its [`TokenKey`].
pub struct TokenCache {
    /// Holds the account's API key and user token, which are never evicted. Otherwise a flood of
    /// package tokens could cause a login.
    pinned: Tokens,
    /// Holds the package and transfer tokens, up to `capacity`.
    tokens: Tokens,
    capacity: usize,
    /// Counts insertions. The count serves as a logical clock that orders tokens by their last use.
    insertions: AtomicU64,
    /// Lets only one thread evict at a time.
    evicting: Mutex<()>,
    /// Holds the time of the last `clear`. An insertion keeps the read lock throughout, so that an
    /// old token cannot slip in during a `clear`.
    cleared_at: RwLock<Option<Instant>>,
    /// Lets callers with equal jobs share one fetch, and briefly remembers its failure.
    fetches: SingleFlight<FetchJob, Option<Arc<Token>>>,
}

impl TokenCache {
    /// Builds a cache for `capacity` package and transfer tokens. Advancing `epoch` makes the cache
    /// forget its failed fetches.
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

    /// Returns the cached token, even if it has expired.
    ///
    /// An expired token can serve as a last resort, and it shows that its package or transfer
    /// exists.
    pub fn get(&self, key: &TokenKey) -> Option<Arc<Token>> {
        let cached = self.map_for(key).get(key)?;
        cached
            .last_used
            .store(self.insertions.load(Relaxed), Relaxed);
        Some(cached.token.clone())
    }

    /// Returns the cached token if it is live and is not `stale`, which is a token that the caller
    /// wants to replace.
    pub fn live_token_other_than(
        &self,
        key: &TokenKey,
        stale: Option<&Arc<Token>>,
    ) -> Option<Arc<Token>> {
        let token = self.get(key)?;
        let is_stale = stale.is_some_and(|stale| Arc::ptr_eq(stale, &token));
        if is_stale || !token.is_live(&Moment::now()) {
            return None;
        }
        Some(token)
    }

    /// Runs `fetch` to obtain the job's token. `stale` is the token to replace, if there is one.
    /// The result is `Ok(None)` if `fetch` finds no token.
    ///
    /// `fetch` is skipped if another caller has cached a live token already, or is running the same
    /// job. That caller's result is then returned.
    ///
    /// The work starts at once, whether or not the result is awaited.
    pub fn fetch(
        self: &Arc<Self>,
        job: FetchJob,
        stale: Option<Arc<Token>>,
        fetch: impl Future<Output = Result<Option<Arc<Token>>, Failure>> + Send + 'static,
    ) -> Pending<Option<Arc<Token>>> {
        if let Some(newer) = self.live_token_other_than(&job.key, stale.as_ref()) {
            return std::future::ready(Ok(Some(newer))).boxed();
        }
        let cache = self.clone();
        let key = job.key.clone();
        // A remembered failure of this job is ignored if it is older than the stale token, because
        // that token shows that a later request succeeded.
        let ignore_failures_before = stale.as_ref().map(|token| token.issued.asked);
        self.fetches.run(job, ignore_failures_before, async move {
            // Another fetch may have ended between the check above and the start of this task.
            match cache.live_token_other_than(&key, stale.as_ref()) {
                Some(newer) => Ok(Some(newer)),
                None => fetch.await,
            }
        })
    }

    /// Caches a token, unless it is out of date.
    ///
    /// A slow reply can bring a token that was requested before the cached token, or before the
    /// last `clear`. Such a token is dropped.
    pub fn insert(&self, key: TokenKey, token: Arc<Token>) {
        let cleared_at = self.cleared_at.read();
        if cleared_at.is_some_and(|cleared_at| cleared_at > token.issued.asked) {
            return;
        }
        let insertions = self.insertions.fetch_add(1, Relaxed) + 1;
        let cached = CachedToken {
            token,
            last_used: AtomicU64::new(insertions),
        };
        match self.map_for(&key).entry(key.clone()) {
            Entry::Occupied(mut entry) => {
                let is_up_to_date = cached.token.issued.asked >= entry.get().token.issued.asked;
                if is_up_to_date {
                    entry.insert(cached);
                }
                // The steps below are only for a key that is new to the cache.
                return;
            }
            Entry::Vacant(entry) => {
                entry.insert(cached);
            }
        }
        // The token proves that its package or transfer exists, so forget any earlier "not found".
        // That failure would otherwise be served again once the token is evicted.
        self.fetches.forget_failure(&FetchJob::for_key(key));
        if self.tokens.len() > self.capacity {
            self.evict();
        }
    }

    pub fn remove(&self, key: &TokenKey) {
        self.map_for(key).remove(key);
    }

    /// Drops every token, because the account has a new secret.
    pub fn clear(&self) {
        *self.cleared_at.write() = Some(Instant::now());
        self.pinned.clear();
        self.tokens.clear();
        self.tokens.shrink_to_fit();
    }

    /// Returns whether `clear` was called after `time`, which means that the secret has changed
    /// since then.
    pub fn was_cleared_after(&self, time: Instant) -> bool {
        self.cleared_at
            .read()
            .is_some_and(|cleared_at| cleared_at > time)
    }

    /// Drops the expired tokens that can be renewed, and returns how many it dropped. A token that
    /// has worked stays for [`ACCEPTED_TOKEN_GRACE`] after its expiry.
    ///
    /// This method can be slow, because it decodes the claims of every token that has not been used
    /// yet.
    pub fn drop_expired(&self) -> usize {
        let now = Moment::now();
        let is_useless = |token: &Token| {
            let grace = match token.successes.load(Relaxed) {
                0 => Duration::ZERO,
                _ => ACCEPTED_TOKEN_GRACE,
            };
            // A token that cannot be renewed always stays, because nothing could replace it.
            token.grant.is_renewable() && token.time_past_expiry(&now) > grace
        };
        // The slow decoding happens while counting, under read locks that do not block `get`. Each
        // token keeps its decoded claims, so `retain` holds its write locks only briefly.
        let useless = self.tokens.iter().filter(|entry| is_useless(&entry.token));
        let count = useless.count();
        if count > 0 {
            self.tokens.retain(|_, cached| !is_useless(&cached.token));
            self.tokens.shrink_to_fit();
        }
        count
    }

    /// Calls `visit` for every cached token.
    pub fn visit_all(&self, mut visit: impl FnMut(&TokenKey, &Token)) {
        for entry in self.pinned.iter().chain(&self.tokens) {
            visit(entry.key(), &entry.token);
        }
    }

    /// Returns the map in which a key belongs. Only the API key and the user token have an empty
    /// id.
    fn map_for(&self, key: &TokenKey) -> &Tokens {
        if key.id.is_empty() {
            &self.pinned
        } else {
            &self.tokens
        }
    }

    /// Evicts expired tokens first, and then the least recently used tokens.
    ///
    /// An eviction has to look at every entry, so it frees an eighth of the capacity at a time.
    fn evict(&self) {
        let _one_at_a_time = self.evicting.lock();
        // Another thread may have made room while this thread waited for the lock.
        if self.tokens.len() <= self.capacity {
            return;
        }
        let now = Moment::now();
        let rank_of = |cached: &CachedToken| EvictionRank {
            may_be_live: !cached.token.is_known_expired(&now),
            last_used: cached.last_used.load(Relaxed),
        };
        let mut entries: Vec<_> = self
            .tokens
            .iter()
            .map(|entry| (rank_of(&entry), entry.key().clone()))
            .collect();
        entries.sort_unstable_by_key(|(rank, _)| *rank);
        let target_len = self.capacity - self.capacity / 8;
        let excess = entries.len().saturating_sub(target_len);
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

    fn key(id: &str) -> TokenKey {
        TokenKey::new(Grant::Management, id, &Arc::default())
    }

    fn token(secret: &str, asked_at_second: u64, max_age: Duration) -> Arc<Token> {
        let received = Moment::now();
        let asked = received.monotonic + Duration::from_secs(asked_at_second);
        Token::new(
            Grant::Management,
            secret,
            Issued {
                asked,
                received,
                masv_time: 0.0,
                default_lifetime: max_age,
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
            cache.live_token_other_than(&key("expired"), None).is_none()
                && cache.get(&key("used")).is_some()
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
