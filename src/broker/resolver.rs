//! Joins the cache to the sources of tokens.

use std::sync::Arc;

use async_trait::async_trait;

use super::cache::TokenCache;
use super::key::{Grant, Job, Key};
use super::need::Need;
use super::negative_cache::{CallId, NegativeCache};
use super::retry::Probe;
use super::single_flight::Pending;
use super::token::Token;
use crate::clock::Moment;
use crate::failure::Failure;
use crate::telemetry::BrokerCounters;

pub struct Fetch {
    pub job: Job,
    /// The client whose call caused it.
    pub client: Arc<str>,
    /// The token to replace. It shows that the id exists, and says where to look.
    pub stale: Option<Arc<Token>>,
}

/// Obtains one kind of token from MASV or from the store.
#[async_trait]
pub trait TokenSource: Send + Sync {
    fn grants(&self) -> &[Grant];

    /// False while the grant is not worth trying.
    fn is_available(&self, _grant: Grant) -> bool {
        true
    }

    /// Caches the tokens that it gets. `Ok(None)` means that it has none for this job.
    async fn fetch(&self, fetch: &Fetch) -> Result<Option<Arc<Token>>, Failure>;

    /// A recent result may be reused if it was for the same `call`.
    async fn probe(&self, key: &Key, token: &Arc<Token>, call: Option<CallId>) -> Probe;

    /// MASV has accepted one of its tokens for the first time.
    fn on_first_success(&self) {}
}

#[derive(Clone)]
pub struct Resolver {
    pub account: Arc<str>,
    pub cache: Arc<TokenCache>,
    pub negative_cache: Arc<NegativeCache>,
    pub counters: BrokerCounters,
    pub sources: Vec<Arc<dyn TokenSource>>,
}

impl Resolver {
    pub fn new(account: Arc<str>, cache: Arc<TokenCache>, counters: BrokerCounters) -> Self {
        Self { account, cache, negative_cache: NegativeCache::new().into(), counters, sources: Vec::new() }
    }

    pub fn source(&self, grant: Grant) -> &Arc<dyn TokenSource> {
        let source = self.sources.iter().find(|source| source.grants().contains(&grant));
        source.expect("a source needs only the tokens of sources that were added before it")
    }

    pub fn is_available(&self, grant: Grant) -> bool {
        grant == Grant::None || self.source(grant).is_available(grant)
    }

    /// Refreshes the token in the background if it nears its end.
    pub fn live_token(&self, key: &Key, need: &Need) -> Option<Arc<Token>> {
        let now = Moment::now();
        let token = self.cache.get(key).filter(|token| token.is_live(&now))?;
        if token.claim_refresh(&now) {
            drop(self.fetch(key, need, Some(token.clone())));
        }
        Some(token)
    }

    pub fn fetch(&self, key: &Key, need: &Need, stale: Option<Arc<Token>>) -> Pending<Option<Arc<Token>>> {
        let fetch = Fetch { job: need.job(key), client: need.client.clone(), stale: stale.clone() };
        let source = self.source(key.grant).clone();
        let (account, renewals) = (self.account.clone(), self.counters.renewals.clone());
        self.cache.fetch(fetch.job.clone(), stale, async move {
            let token = source.fetch(&fetch).await.inspect_err(|failure| {
                let reason = failure.reason.name();
                tracing::debug!(account = &*account, source = ?fetch.job.key.grant, reason, "no token obtained");
            })?;
            if token.is_some() && fetch.stale.is_some() {
                renewals.inc();
            }
            Ok(token)
        })
    }
}
