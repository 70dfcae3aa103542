//! Choosing a credential for one call.

mod recovery;

use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::time::Instant;

use super::need::{Key, Source};
use super::{Broker, Need, Token};
use crate::clock::Moment;
use crate::failure::{Failure, Reason};
use crate::masv::{Credential, TokenKind};
pub use recovery::is_refusal;

/// `None` is the absence of a credential, for a route that takes none.
type Grant = Option<Arc<Token>>;

#[derive(Clone)]
pub struct Attempt<'a> {
    broker: &'a Arc<Broker>,
    need: Need<'a>,
    grant: Grant,
    waited: bool,
    replays: u8,
    /// Sources that have had their chance, one bit each.
    spent: u16,
    first_refused: Option<Instant>,
    /// A refused token that cannot be renewed.
    doubted: Grant,
}

impl Broker {
    pub async fn attempt<'a>(self: &'a Arc<Self>, need: Need<'a>) -> Result<Attempt<'a>, Failure> {
        let mut attempt = Attempt {
            broker: self,
            need,
            grant: None,
            waited: false,
            replays: 0,
            spent: 0,
            first_refused: None,
            doubted: None,
        };
        attempt.grant = match attempt.at_hand() {
            Some(grant) => grant,
            None => {
                attempt.waited = true;
                Box::pin(attempt.obtain_any()).await?.ok_or_else(|| self.nothing_fits(&need))?
            }
        };
        Ok(attempt)
    }
}

impl<'a> Attempt<'a> {
    pub fn credential(&self) -> Option<&Credential> {
        self.grant.as_ref().map(|token| &token.credential)
    }

    pub(super) fn source(&self) -> Source {
        self.grant.as_ref().map_or(Source::Nothing, |token| token.source)
    }

    /// The package that the transfer token in use belongs to.
    pub fn transfer_parent(&self) -> Option<&str> {
        self.grant.as_ref().filter(|token| token.credential.kind == TokenKind::Transfer)?.parent.as_deref()
    }

    /// For the access log.
    pub fn cache_outcome(&self) -> &'static str {
        match (self.replays, self.waited, &self.grant) {
            (1.., ..) => "replayed",
            (_, true, _) => "miss",
            (_, _, Some(_)) => "hit",
            (_, _, None) => "-",
        }
    }

    /// The metrics count clients' requests, not the broker's own calls.
    pub fn count_first(&self) {
        if self.waited {
            self.broker.counters.misses.inc();
        } else if self.grant.is_some() {
            self.broker.counters.hits.inc();
        }
    }

    pub fn count_replay(&self) {
        self.broker.counters.replays.inc();
    }

    fn keys(&self) -> impl Iterator<Item = Key<'a>> + Clone + use<'a> {
        let (need, spent, broker) = (self.need, self.spent, self.broker);
        need.sources()
            .filter(move |source| spent >> *source as u16 & 1 == 0 && broker.offers(*source))
            .filter_map(move |source| need.key(source))
    }

    /// The warm path: no waiting, and no allocation unless a renewal starts.
    fn at_hand(&self) -> Option<Grant> {
        for key in self.keys() {
            match key.source {
                Source::Nothing => return Some(None),
                Source::ApiKey => return Some(self.broker.user.api_key.clone()),
                _ => {}
            }
            let now = Moment::now();
            if let Some(token) = self.broker.cache.get(key).filter(|token| token.is_live(&now)) {
                if token.claim_renewal(&now) {
                    drop(self.broker.obtain(self.need.job(key), self.need.client, Some(token.clone())));
                }
                return Some(Some(token));
            }
            if key.source == Source::Login || !(key.source.is_private() || self.need.only_reads) {
                break;
            }
        }
        None
    }

    /// `Ok(None)` if no source applies.
    async fn obtain_any(&self) -> Result<Option<Grant>, Failure> {
        let mut keys: Vec<Key> = self.keys().collect();
        if self.need.only_reads {
            // The store answers without a call to MASV.
            keys.sort_by_key(|key| !key.source.is_private());
        }
        let (mut failure, mut stale) = (None::<Failure>, None);
        for key in keys {
            let held = match key.source {
                Source::Nothing => return Ok(Some(None)),
                Source::ApiKey => return Ok(Some(self.broker.user.api_key.clone())),
                _ => self.broker.cache.get(key),
            };
            if held.as_ref().is_some_and(|token| token.is_live(&Moment::now())) {
                return Ok(Some(held));
            }
            match self.obtain(key, held.clone()).await {
                Ok(Some(token)) if key.source.is_renewable() || token.is_live(&Moment::now()) => {
                    return Ok(Some(Some(token)));
                }
                Ok(token) => stale = stale.or(token),
                Err(new) => failure = more_telling(failure, new),
            }
            stale = stale.or(held);
        }
        // `exp` is only a hint, so a token past it is still better than none.
        match (stale, failure) {
            (Some(token), _) => Ok(Some(Some(token))),
            (None, failure) => failure.map_or(Ok(None), Err),
        }
    }

    async fn obtain(&self, key: Key<'_>, held: Option<Arc<Token>>) -> Result<Option<Arc<Token>>, Failure> {
        let obtain = || self.broker.obtain(self.need.job(key), self.need.client, held.clone());
        match obtain().await {
            // The flight that we joined may have been another client's, and over that one's limit.
            Err(failure) if failure.reason == Reason::LookupsBusy => obtain().await,
            outcome => outcome,
        }
    }

    /// MASV took the credential. `call` tells this call from others.
    pub fn accepted(&self, call: impl Hash) {
        self.broker.refusals.clear((self.need.client, call));
        self.doubted.iter().for_each(|token| token.supersede());
        if let Some(token) = &self.grant
            && !token.has_worked.load(Relaxed)
        {
            token.has_worked.store(true, Relaxed);
            if matches!(token.source, Source::ApiKey | Source::Login) {
                self.broker.note_credential_works();
            }
        }
    }
}

/// "Not found" from one source says the least: another may have had the token but for its trouble.
fn more_telling(earlier: Option<Failure>, later: Failure) -> Option<Failure> {
    let rank = |failure: &Failure| match failure.reason {
        Reason::PackageNotFound | Reason::TransferNotFound => 0,
        Reason::StoreUnavailable | Reason::TokenNotRenewable => 1,
        _ => 2,
    };
    earlier.filter(|earlier| rank(earlier) >= rank(&later)).or(Some(later))
}
