//! Defines what a source of tokens must do, and pairs a source with the token cache.
//!
//! A [`Need`] says which tokens a call accepts. A [`Grant`] is a way to obtain a token, such as
//! logging in or opening a link.

use std::sync::Arc;

use async_trait::async_trait;

use super::attempt::{Attempt, Sending};
use super::key::{FetchJob, Grant, TokenKey};
use super::need::Need;
use super::negative_cache::CallId;
use super::paced_api::Answer;
use super::retry::Probe;
use super::token::Token;
use super::token_pool::TokenPool;
use crate::failure::Failure;
use crate::masv::AnyCall;
use crate::single_flight::Pending;

/// Asks a source for one token.
pub struct FetchRequest {
    /// Says which token is wanted. Requests with equal jobs share one fetch.
    pub job: FetchJob,
    /// Names the client whose call caused the fetch, and whose limits apply.
    pub client: Arc<str>,
    /// Holds the token to replace, because it has expired, was refused or is due for a refresh.
    /// Such a token also shows that its package or transfer exists.
    pub stale: Option<Arc<Token>>,
}

/// Obtains tokens from MASV or from the store.
#[async_trait]
pub trait TokenSource: Send + Sync + 'static {
    /// Returns whether the grant is worth trying at the moment. For example, a login is not worth
    /// trying if the account has no password.
    fn is_available(&self, _grant: Grant) -> bool {
        true
    }

    /// Obtains the requested token, and caches every token that it comes across.
    ///
    /// Returns `Ok(None)` if the source has no token for the request.
    async fn fetch(&self, request: &FetchRequest) -> Result<Option<Arc<Token>>, Failure>;

    /// Tests whether MASV still accepts `token`, to tell a dead token from a forbidden call.
    ///
    /// `call` identifies the refused call. If it is given, the source may reuse the result of a
    /// recent probe for the same call.
    async fn probe(&self, key: &TokenKey, token: &Arc<Token>, call: Option<CallId>) -> Probe;

    /// Returns the error that a client gets if no token was found for its call. By default that is
    /// `failure`, the error of the fetch. A source that knows the cause better may return another
    /// error.
    async fn explain(&self, _need: &Need, failure: Failure) -> Failure {
        failure
    }

    /// Tells the source that MASV has accepted this token for the first time.
    fn on_first_success(&self, _key: &TokenKey, _token: &Token) {}

    /// Tells the source that MASV has accepted a token that relies on an entry in the store. The
    /// entry holds the token itself, its link or the id of its package. For each token, this method
    /// is called at most once a second.
    fn on_stored_token_used(&self, _key: &TokenKey) {}
}

/// Supplies tokens from the cache, or from its source if the cache has none.
///
/// A source may need a token for its own calls. For example, creating a link takes a management
/// token. Such a source holds the resolver of another source. `sources.rs` sorts the sources into
/// levels, and a source uses only earlier levels. No source can therefore end up waiting for
/// itself.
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
    /// Starts to fetch the token for `key`, or joins a fetch that is running. `stale` is the token
    /// to replace.
    pub fn fetch(
        &self,
        key: &TokenKey,
        need: &Need,
        stale: Option<Arc<Token>>,
    ) -> Pending<Option<Arc<Token>>> {
        let request = FetchRequest {
            job: need.job(key),
            client: need.client.clone(),
            stale: stale.clone(),
        };
        let job = request.job.clone();
        let work = self.clone().ask_source(request);
        self.pool.cache.fetch(job, stale, work)
    }

    /// Starts to replace a token that still works, and does not wait for the result.
    pub fn refresh_in_background(&self, key: &TokenKey, need: &Need, token: Arc<Token>) {
        let need = Need {
            is_background: true,
            ..need.clone()
        };
        // The fetch runs as a task, so it goes on although nobody awaits it.
        let _detached = self.fetch(key, &need, Some(token));
    }

    /// Runs the source's fetch. Logs a failure, and counts a renewal in the metrics.
    async fn ask_source(self, request: FetchRequest) -> Result<Option<Arc<Token>>, Failure> {
        let outcome = self.source.fetch(&request).await;
        match &outcome {
            Ok(token) => {
                let is_renewal = token.is_some() && request.stale.is_some();
                if is_renewal {
                    self.pool.counters.renewals.inc();
                }
            }
            Err(failure) => {
                let account = self.pool.account_name();
                let grant = request.job.key.grant;
                let reason = failure.reason.name();
                tracing::debug!(account, source = ?grant, reason, "no token obtained");
            }
        }
        outcome
    }
}

impl<S: TokenSource> Resolver<S> {
    pub fn new(pool: &Arc<TokenPool>, source: Arc<S>) -> Self {
        Self {
            pool: pool.clone(),
            source,
        }
    }

    /// Chooses the first credential for a call, and returns the [`Attempt`] that can send the call
    /// with it. Fails if no token meets the need.
    pub fn attempt(&self, need: Need) -> impl Future<Output = Result<Attempt, Failure>> {
        // `Attempt` is not generic over the source, so it gets the source as a trait object.
        let resolver = Resolver {
            pool: self.pool.clone(),
            source: self.source.clone() as Arc<dyn TokenSource>,
        };
        Attempt::start(resolver, need)
    }

    /// Sends one of the broker's own calls, with the same renewals and replays as a client's call.
    pub async fn send(&self, need: Need, call: &AnyCall) -> Result<Answer, Failure> {
        let send_once = |Sending { credential, .. }| async move {
            self.pool.api.send(call, credential.as_ref()).await
        };
        let is_replayable = true;
        let mut attempt = self.attempt(need).await?;
        attempt.send(call.path(), is_replayable, send_once).await
    }
}
