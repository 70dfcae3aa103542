//! Joins the cache to a source of tokens.

use std::sync::Arc;

use async_trait::async_trait;

use super::attempt::{Attempt, Sending};
use super::key::{Grant, Job, Key};
use super::need::Need;
use super::negative_cache::CallId;
use super::paced_api::Answer;
use super::retry::Probe;
use super::token::Token;
use super::token_pool::TokenPool;
use crate::failure::Failure;
use crate::masv::AnyCall;
use crate::single_flight::Pending;

pub struct Fetch {
    pub job: Job,
    /// The client whose call caused it.
    pub client: Arc<str>,
    /// The token to replace. It shows that the id exists.
    pub stale: Option<Arc<Token>>,
}

/// Obtains tokens from MASV or from the store.
#[async_trait]
pub trait TokenSource: Send + Sync + 'static {
    /// False while the grant is not worth trying.
    fn is_available(&self, _grant: Grant) -> bool {
        true
    }

    /// Caches the tokens that it gets. `Ok(None)` means that it has none for this job.
    async fn fetch(&self, fetch: &Fetch) -> Result<Option<Arc<Token>>, Failure>;

    /// A recent result may be reused if it was for the same `call`.
    async fn probe(&self, key: &Key, token: &Arc<Token>, call: Option<CallId>) -> Probe;

    /// Returns the error for a need that no source has met, if this source knows its cause better than `failure` does.
    async fn explain(&self, _need: &Need, failure: Failure) -> Failure {
        failure
    }

    /// MASV has accepted this token for the first time.
    fn on_first_success(&self, _key: &Key, _token: &Token) {}

    /// MASV has accepted a token that depends on an entry in the store. It is said once a second at most.
    fn on_stored_token_used(&self, _key: &Key) {}
}

/// One level. Each source holds the resolver of the level below it, so none can come to wait for itself.
pub struct Resolver<S: ?Sized> {
    pub pool: Arc<TokenPool>,
    pub source: Arc<S>,
}

impl<S: ?Sized> Clone for Resolver<S> {
    fn clone(&self) -> Self {
        Self {
            pool: self.pool.clone(),
            source: self.source.clone(),
        }
    }
}

impl Resolver<dyn TokenSource> {
    pub fn fetch(
        &self,
        key: &Key,
        need: &Need,
        stale: Option<Arc<Token>>,
    ) -> Pending<Option<Arc<Token>>> {
        let fetch = Fetch {
            job: need.job(key),
            client: need.client.clone(),
            stale: stale.clone(),
        };
        let Self { pool, source } = self.clone();
        self.pool.cache.fetch(fetch.job.clone(), stale, async move {
            let token = source.fetch(&fetch).await.inspect_err(|failure| {
                let account = pool.account();
                let reason = failure.reason.name();
                tracing::debug!(account, source = ?fetch.job.key.grant, reason, "no token obtained");
            })?;
            if token.is_some() && fetch.stale.is_some() {
                pool.counters.renewals.inc();
            }
            Ok(token)
        })
    }
}

impl<S: TokenSource> Resolver<S> {
    pub fn new(pool: &Arc<TokenPool>, source: Arc<S>) -> Self {
        Self {
            pool: pool.clone(),
            source,
        }
    }

    /// Chooses the credential for a call.
    pub fn attempt(&self, need: Need) -> impl Future<Output = Result<Attempt, Failure>> {
        let resolver = Resolver {
            pool: self.pool.clone(),
            source: self.source.clone() as Arc<dyn TokenSource>,
        };
        Attempt::start(resolver, need)
    }

    /// Makes a call of the broker's own. It is renewed and replayed like a client's.
    pub async fn send(&self, need: Need, call: &AnyCall) -> Result<Answer, Failure> {
        let send = |Sending { credential, .. }| async move {
            self.pool.api.send(call, credential.as_ref()).await
        };
        self.attempt(need)
            .await?
            .send(call.path(), true, send)
            .await
    }
}
