//! Joins the cache to a source of tokens.

use std::sync::Arc;

use async_trait::async_trait;
use http::StatusCode;

use super::attempt::{Attempt, Sending};
use super::cache::TokenCache;
use super::key::{Grant, Job, Key};
use super::lookup_limiter::Search;
use super::need::Need;
use super::negative_cache::{CallId, NegativeCache};
use super::paced_api::{Answer, PacedApi};
use super::retry::Probe;
use super::single_flight::Pending;
use super::token::Token;
use crate::failure::Failure;
use crate::masv::Call;
use crate::telemetry::BrokerCounters;

pub struct Fetch {
    pub job: Job,
    /// The client whose call caused it.
    pub client: Arc<str>,
    /// The token to replace. It shows that the id exists, and says where to look.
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

    /// MASV has accepted a token of this grant for the first time.
    fn on_first_success(&self, _grant: Grant) {}
}

/// What all levels of one account share.
pub struct Common {
    pub api: PacedApi,
    pub cache: Arc<TokenCache>,
    pub negative_cache: NegativeCache,
    pub counters: BrokerCounters,
}

/// One level. Each source holds the resolver of the level below it, so none can come to wait for itself.
pub struct Resolver<S: ?Sized> {
    pub common: Arc<Common>,
    pub source: Arc<S>,
}

impl<S: ?Sized> Clone for Resolver<S> {
    fn clone(&self) -> Self {
        Self {
            common: self.common.clone(),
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
        let Self { common, source } = self.clone();
        self.common.cache.fetch(fetch.job.clone(), stale, async move {
            let token = source.fetch(&fetch).await.inspect_err(|failure| {
                let (account, reason) = (&*common.api.account, failure.reason.name());
                tracing::debug!(account, source = ?fetch.job.key.grant, reason, "no token obtained");
            })?;
            if token.is_some() && fetch.stale.is_some() {
                common.counters.renewals.inc();
            }
            Ok(token)
        })
    }
}

impl<S: TokenSource> Resolver<S> {
    /// Chooses the credential for a call.
    pub async fn attempt(&self, need: Need) -> Result<Attempt, Failure> {
        Attempt::start(
            Resolver {
                common: self.common.clone(),
                source: self.source.clone(),
            },
            need,
        )
        .await
    }

    /// Makes a call of the broker's own. It is renewed and replayed like a client's.
    pub async fn send(&self, need: Need, call: &Call) -> Result<Answer, Failure> {
        let send = |Sending { credential, .. }| async move {
            self.common.api.send(call, credential.as_ref()).await
        };
        self.attempt(need)
            .await?
            .send(call.path(), true, send)
            .await
    }

    /// A call that counts against `search`. An error status is noted there, and the search goes on.
    pub async fn search(
        &self,
        search: &mut Search,
        need: Need,
        call: &Call,
    ) -> Result<Answer, Failure> {
        search.calls += 1;
        self.common.counters.lookups.inc();
        let answer = self.send(need, call).await?;
        let reply = &answer.reply;
        let is_denial = reply.is_denial() && reply.status != StatusCode::UNAUTHORIZED;
        if !(reply.status.is_success() || answer.is_absent || is_denial) {
            search.trouble.get_or_insert_with(|| reply.unexpected());
        }
        Ok(answer)
    }
}
