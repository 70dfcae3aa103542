//! The credential of one call, from its first choice through each replay.

use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http::StatusCode;
use tokio::time::Instant;

use super::key::{Grant, Key};
use super::need::Need;
use super::negative_cache::CallId;
use super::resolver::TokenSource;
use super::retry::{self, Action, Facts, Refusable};
use super::token::Token;
use crate::clock::Moment;
use crate::failure::{Failure, Reason};
use crate::masv::{Credential, TokenKind};
use crate::telemetry::BrokerCounters;

type Resolver = super::resolver::Resolver<dyn TokenSource>;

/// One sending of a call.
pub struct Sending {
    pub credential: Option<Credential>,
    pub cache: CacheUse,
}

#[derive(Clone, Copy)]
pub enum CacheUse {
    /// The call goes without a credential.
    None,
    Hit,
    Miss,
    Replayed,
}

impl CacheUse {
    /// Counts it, and returns its name in the access log.
    pub fn record(self, counters: &BrokerCounters) -> Option<&'static str> {
        let (name, counter) = match self {
            Self::None => return None,
            Self::Hit => ("hit", &counters.hits),
            Self::Miss => ("miss", &counters.misses),
            Self::Replayed => ("replayed", &counters.replays),
        };
        counter.inc();
        Some(name)
    }
}

#[derive(Clone)]
struct Choice {
    key: Key,
    /// `None` for a call that goes without a credential.
    token: Option<Arc<Token>>,
}

#[derive(Clone)]
pub struct Attempt {
    resolver: Resolver,
    need: Need,
    choice: Choice,
    /// The kinds of token that have had their turn.
    tried: Vec<Grant>,
    has_waited: bool,
    replays: u8,
    first_refusal: Option<Instant>,
    /// A refused token that cannot be renewed. It is dead if another token works in its place.
    suspect: Option<Arc<Token>>,
}

impl Attempt {
    pub(super) async fn start(resolver: Resolver, need: Need) -> Result<Self, Failure> {
        let cached = choose_cached(&resolver, &need, &[]);
        let has_waited = cached.is_none();
        let choice = match cached {
            Some(choice) => choice,
            None => Box::pin(choose_first(&resolver, &need)).await?,
        };
        Ok(Self {
            resolver,
            need,
            choice,
            tried: Vec::new(),
            has_waited,
            replays: 0,
            first_refusal: None,
            suspect: None,
        })
    }

    pub fn credential(&self) -> Option<&Credential> {
        self.choice.token.as_ref().map(|token| &token.credential)
    }

    pub(super) fn grant(&self) -> Grant {
        self.choice.key.grant
    }

    /// The package that the transfer token in use belongs to.
    pub fn transfer_parent(&self) -> Option<&Arc<str>> {
        self.choice
            .token
            .as_ref()
            .filter(|token| token.credential.kind == TokenKind::Transfer)?
            .parent
            .as_ref()
    }

    /// Sends the call until MASV takes its credential, or no other is worth a try. `call` tells it from other calls.
    pub async fn send<R: Refusable, F: Future<Output = Result<R, Failure>>>(
        &mut self,
        call: impl Hash + Copy,
        is_replayable: bool,
        mut send: impl FnMut(Sending) -> F,
    ) -> Result<R, Failure> {
        loop {
            let cache = match (self.replays, self.has_waited, self.credential()) {
                (1.., ..) => CacheUse::Replayed,
                (_, true, _) => CacheUse::Miss,
                (_, _, Some(_)) => CacheUse::Hit,
                (_, _, None) => CacheUse::None,
            };
            let reply = send(Sending {
                credential: self.credential().cloned(),
                cache,
            })
            .await?;
            let status = reply.status();
            if status.is_success() {
                self.accepted(call);
            }
            if !reply.may_blame_credential() {
                return Ok(reply);
            }
            // A streamed body is gone, but a renewal still serves the client's next try.
            if !is_replayable {
                Box::pin(self.clone().recover(status, call)).await?;
                return Ok(reply);
            }
            if !Box::pin(self.recover(status, call)).await? {
                return Ok(reply);
            }
            reply.discard();
        }
    }

    fn accepted(&self, call: impl Hash) {
        self.resolver
            .pool
            .negative_cache
            .remove((&self.need.client, call));
        if let Some(suspect) = &self.suspect {
            suspect.mark_dead();
        }
        let Choice { key, token } = &self.choice;
        let Some(token) = token else {
            return;
        };
        if token.successes.fetch_add(1, Relaxed) == 0 {
            self.resolver.source.on_first_success(key, token);
        }
        if key.grant.is_stored() && token.claim_touch() {
            self.resolver.source.on_stored_token_used(key);
        }
    }

    /// MASV answered with a status that `is_refusal`. Returns true if the call is to be sent again
    /// with the new credential, and false if MASV's answer stands.
    async fn recover(&mut self, status: StatusCode, call: impl Hash) -> Result<bool, Failure> {
        let call = self
            .resolver
            .pool
            .negative_cache
            .id_of((&self.need.client, call));
        let grant = self.grant();
        let mut failure = None;
        match self.decide(status, call).await {
            Action::PassOn => return Ok(false),
            Action::Renew => {
                match fetch(
                    &self.resolver,
                    &self.choice.key,
                    &self.need,
                    self.choice.token.clone(),
                )
                .await
                {
                    Ok(token @ Some(_)) => {
                        return Ok(self.replay_with(Choice {
                            key: self.choice.key.clone(),
                            token,
                        }));
                    }
                    outcome => failure = outcome.err(),
                }
            }
            Action::TryNext | Action::Probe => {}
        }

        self.tried.push(grant);
        match grant {
            Grant::Portal | Grant::ClientTransfer => self.suspect = self.choice.token.clone(),
            // A 404 is most likely a wrong file id, which is no reason to create a link.
            Grant::ClientLink if status == StatusCode::NOT_FOUND => self.tried.push(Grant::OwnLink),
            _ => {}
        }
        let next = match choose_cached(&self.resolver, &self.need, &self.tried) {
            Some(choice) => Ok(Some(choice)),
            None => choose(&self.resolver, &self.need, &self.tried).await,
        };
        match next {
            Ok(Some(choice)) => return Ok(self.replay_with(choice)),
            Err(later) if failure.is_some() || later.reason == Reason::StoreUnavailable => {
                failure = Some(most_informative(failure, later));
            }
            _ => {}
        }
        if failure.is_none() && self.replays > 0 && grant.needs_id() {
            self.resolver.pool.negative_cache.insert(call, status);
        }
        failure.map_or(Ok(false), Err)
    }

    /// Gathers the facts for the retry policy, and probes the token if the policy asks for that.
    async fn decide(&mut self, status: StatusCode, call: CallId) -> Action {
        let negative_cache = &self.resolver.pool.negative_cache;
        let grant = self.grant();
        let now = Moment::now();
        let first_refusal = *self.first_refusal.get_or_insert(now.steady);
        let token = self.choice.token.as_ref();
        let is_from_store = token.is_some_and(|token| token.issued.is_from_store);
        let is_fresh =
            !is_from_store && token.is_some_and(|token| token.issued.asked >= first_refusal);
        if grant == Grant::Login && is_fresh {
            negative_cache.note_useless_login();
        }
        let facts = Facts {
            status,
            grant,
            age: match token {
                Some(_) if is_from_store => Duration::MAX,
                Some(token) => token.age(&now),
                None => Duration::ZERO,
            },
            is_expired: token.is_some_and(|token| !token.is_live(&now)),
            is_fresh,
            replays: self.replays,
            renewal_was_useless: match grant {
                Grant::Login => negative_cache.login_was_useless(),
                _ => negative_cache.contains(call, status),
            },
            probe: None,
        };
        match (retry::decide(&facts), token) {
            (Action::Probe, Some(token)) => {
                // A 401 says so plainly that the token has died that no earlier probe can answer it.
                let call =
                    (status != StatusCode::UNAUTHORIZED || grant == Grant::ApiKey).then_some(call);
                let probe = self
                    .resolver
                    .source
                    .probe(&self.choice.key, token, call)
                    .await;
                retry::decide(&Facts {
                    probe: Some(probe),
                    ..facts
                })
            }
            (action, _) => action,
        }
    }

    fn replay_with(&mut self, choice: Choice) -> bool {
        let link = |choice: &Choice| {
            choice
                .token
                .as_ref()
                .filter(|token| token.grant == Grant::OwnLink)?
                .parent
                .clone()
        };
        // Other calls may use up one link after another before this one has its turn. Creating links has its own limit.
        if link(&self.choice)
            .zip(link(&choice))
            .is_some_and(|(old, new)| old != new)
        {
            (self.replays, self.first_refusal) = (0, None);
        }
        self.choice = choice;
        self.replays += 1;
        true
    }
}

fn candidates(resolver: &Resolver, need: &Need, tried: &[Grant]) -> impl Iterator<Item = Key> {
    need.keys()
        .filter(|key| !tried.contains(&key.grant) && resolver.source.is_available(key.grant))
}

/// The warm path, which never waits. A token that nears its end is refreshed in the background.
fn choose_cached(resolver: &Resolver, need: &Need, tried: &[Grant]) -> Option<Choice> {
    for key in candidates(resolver, need, tried) {
        let token = resolver
            .pool
            .cache
            .get(&key)
            .map(|token| (token, Moment::now()));
        let token = token
            .filter(|(token, now)| token.is_live(now))
            .map(|(token, now)| {
                if token.claim_refresh(&now) {
                    let need = Need {
                        is_background: true,
                        ..need.clone()
                    };
                    drop(resolver.fetch(&key, &need, Some(token.clone())));
                }
                token
            });
        if token.is_some() || key.grant == Grant::None {
            return Some(Choice { key, token });
        }
        let may_skip = key.grant.is_private() || (need.only_reads && key.grant != Grant::Login);
        if !may_skip {
            break;
        }
    }
    None
}

/// Makes the first choice for a call whose token is not cached.
async fn choose_first(resolver: &Resolver, need: &Need) -> Result<Choice, Failure> {
    match choose(resolver, need, &[]).await {
        Ok(Some(choice)) => Ok(choice),
        Ok(None) => Err(need.unmet(resolver.pool.account())),
        Err(failure) => Err(resolver.source.explain(need, failure).await),
    }
}

/// Asks each source in turn. `Ok(None)` means that none has a token.
async fn choose(
    resolver: &Resolver,
    need: &Need,
    tried: &[Grant],
) -> Result<Option<Choice>, Failure> {
    let mut keys: Vec<Key> = candidates(resolver, need, tried).collect();
    if need.only_reads {
        // The store answers without a call to MASV.
        keys.sort_by_key(|key| !key.grant.is_private());
    }
    let mut failure = None;
    let mut last_resort = None;
    for key in keys {
        let mut token = resolver.pool.cache.get(&key);
        let is_live = |token: &Option<Arc<Token>>| {
            token
                .as_ref()
                .is_some_and(|token| token.is_live(&Moment::now()))
        };
        if key.grant == Grant::None || is_live(&token) {
            return Ok(Some(Choice { key, token }));
        }
        match fetch(resolver, &key, need, token.clone()).await {
            Ok(new @ Some(_)) if key.grant.is_renewable() || is_live(&new) => {
                return Ok(Some(Choice { key, token: new }));
            }
            Ok(new) => token = new.or(token),
            Err(later) => failure = Some(most_informative(failure, later)),
        }
        // `exp` is only a hint, so a token past it is still better than none.
        if last_resort.is_none() && token.is_some() {
            last_resort = Some(Choice { key, token });
        }
    }
    match (last_resort, failure) {
        (None, Some(failure)) => Err(failure),
        (choice, _) => Ok(choice),
    }
}

async fn fetch(
    resolver: &Resolver,
    key: &Key,
    need: &Need,
    stale: Option<Arc<Token>>,
) -> Result<Option<Arc<Token>>, Failure> {
    match resolver.fetch(key, need, stale.clone()).await {
        // The fetch that we joined may have been another client's, and over that client's limit.
        Err(failure) if failure.reason == Reason::LookupsBusy => {
            resolver.fetch(key, need, stale).await
        }
        outcome => outcome,
    }
}

/// "Not found" says the least, since another source might have had the token but for its trouble.
fn most_informative(earlier: Option<Failure>, later: Failure) -> Failure {
    let rank = |failure: &Failure| match failure.reason {
        Reason::PackageNotFound | Reason::TransferNotFound => 0,
        Reason::StoreUnavailable | Reason::TokenNotRenewable => 1,
        _ => 2,
    };
    earlier
        .filter(|earlier| rank(earlier) >= rank(&later))
        .unwrap_or(later)
}

#[cfg(test)]
mod tests;
