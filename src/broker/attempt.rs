//! Chooses the token for one call, and replays the call when MASV refuses that token.
//!
//! A *grant* is a way to obtain a token, such as logging in. A [`Need`] lists the grants that a
//! call accepts, in order of preference. An [`Attempt`] starts with the first grant that yields a
//! token. After each refusal, [`retry::decide`] tells the attempt to renew the token, to move on to
//! the next grant, or to pass MASV's reply on.
//!
//! - A *refusal* is a reply of 401, 403 or 404.
//! - A *source* ([`TokenSource`]) obtains tokens from MASV or from the store.
//! - A *probe* is a cheap call that tests whether MASV still accepts a token.
//! - A *live* token has neither expired nor been marked as dead.
//! - A *private* token may be used only by the client whose call obtained it.
//! - The *negative cache* ([`NegativeCache`]) remembers the calls that a renewal did not help, so
//!   that polling a forbidden call does not renew a token each time.

use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http::StatusCode;
use tokio::time::Instant;

use super::key::{Grant, TokenKey};
use super::need::Need;
use super::negative_cache::{CallId, NegativeCache};
use super::resolver::TokenSource;
use super::retry::{self, Action, Refusable, RefusalFacts};
use super::token::Token;
use crate::clock::Moment;
use crate::failure::{Failure, Reason};
use crate::masv::{Credential, TokenKind};
use crate::telemetry::BrokerCounters;

/// Stands for the excluded grants before the first refusal, when there are none.
const NONE_EXCLUDED: &[Grant] = &[];

type Resolver = super::resolver::Resolver<dyn TokenSource>;

/// Describes one sending of a call, which is either the first try or a replay.
pub struct Sending {
    /// Holds the credential to send, or `None` if the call goes without one.
    pub credential: Option<Credential>,
    pub cache: CacheUse,
}

/// Says how the credential was obtained, for the metrics and the access log.
#[derive(Clone, Copy)]
pub enum CacheUse {
    /// The call goes without a credential.
    None,
    /// The token was in the cache.
    Hit,
    /// The call had to wait for its token.
    Miss,
    /// MASV has refused an earlier sending of the call.
    Replayed,
}

impl CacheUse {
    /// Counts this use in the metrics, and returns its name for the access log.
    pub fn count_and_name(self, counters: &BrokerCounters) -> Option<&'static str> {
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

/// Holds the token that was chosen for a call, and the token's key in the cache.
#[derive(Clone)]
struct Choice {
    key: TokenKey,
    /// Is `None` for a call that goes without a credential.
    token: Option<Arc<Token>>,
}

impl Choice {
    /// Returns the id of the link that gave the token, if the proxy created that link.
    fn own_link(&self) -> Option<&Arc<str>> {
        match &self.token {
            Some(token) if token.grant == Grant::OwnLink => token.parent.as_ref(),
            _ => None,
        }
    }
}

/// Says how a call goes on after MASV has refused it.
#[derive(PartialEq)]
enum Recovery {
    /// The attempt has a new credential, with which the call is sent again.
    Replay,
    /// No other credential is worth a try, so the refusal goes to the caller.
    PassOn,
}

/// Tracks the credential of one call, from the first choice through every replay.
#[derive(Clone)]
pub struct Attempt {
    /// Holds the token cache and the source.
    resolver: Resolver,
    need: Need,
    choice: Choice,
    /// Lists the grants that the attempt has given up on, and will not choose again.
    excluded: Vec<Grant>,
    /// Is true if the first token could not be taken straight from the cache.
    was_cache_miss: bool,
    /// Counts the replays so far, which the retry policy limits.
    replays: u8,
    /// Holds when MASV first refused the call. A token that was requested after this time was
    /// renewed for this call.
    first_refusal: Option<Instant>,
    /// Holds a refused token that cannot be renewed. If another token then works for the same call,
    /// the refused token was to blame, and it is marked as dead.
    suspected_dead: Option<Arc<Token>>,
}

impl Attempt {
    /// Chooses the first credential. Fails if no source has a token that meets the need.
    pub(super) async fn start(resolver: Resolver, need: Need) -> Result<Self, Failure> {
        let cached = choose_cached(&resolver, &need, NONE_EXCLUDED);
        let was_cache_miss = cached.is_none();
        let choice = match cached {
            Some(choice) => choice,
            // Boxing keeps this large, rarely used future out of every call's future.
            None => Box::pin(choose_first(&resolver, &need)).await?,
        };
        Ok(Self {
            resolver,
            need,
            choice,
            excluded: Vec::new(),
            was_cache_miss,
            replays: 0,
            first_refusal: None,
            suspected_dead: None,
        })
    }

    /// Returns the current credential, or `None` if the call goes without one.
    pub fn credential(&self) -> Option<&Credential> {
        self.choice.token.as_ref().map(|token| &token.credential)
    }

    pub(super) fn grant(&self) -> Grant {
        self.choice.key.grant
    }

    /// Returns the id of the transfer's package, if the current token is a transfer token and its
    /// package is known.
    pub fn transfer_parent(&self) -> Option<&Arc<str>> {
        match &self.choice.token {
            Some(token) if token.credential.kind == TokenKind::Transfer => token.parent.as_ref(),
            _ => None,
        }
    }

    /// Sends the call until MASV accepts its credential or no other credential is worth a try, and
    /// returns the last reply.
    ///
    /// - `call` identifies the call in the negative cache, for example by its method and path.
    /// - `is_replayable` is false if the call's body can be sent only once.
    /// - `send_once` makes one request to MASV.
    pub async fn send<R: Refusable, F: Future<Output = Result<R, Failure>>>(
        &mut self,
        call: impl Hash + Copy,
        is_replayable: bool,
        mut send_once: impl FnMut(Sending) -> F,
    ) -> Result<R, Failure> {
        loop {
            let reply = send_once(self.next_sending()).await?;
            let status = reply.status();
            if status.is_success() {
                self.on_success(call);
            }
            if !reply.may_blame_credential() {
                return Ok(reply);
            }
            // Below, boxing keeps the large, rarely used future of `recover` out of every call's
            // future.
            if !is_replayable {
                // A streamed body cannot be sent again, but a renewed token will serve the client's
                // next try. A clone of the attempt does the renewal, so that `self.credential()`
                // still returns the credential that was sent.
                Box::pin(self.clone().recover(status, call)).await?;
                return Ok(reply);
            }
            if Box::pin(self.recover(status, call)).await? == Recovery::PassOn {
                return Ok(reply);
            }
            reply.discard();
        }
    }

    fn next_sending(&self) -> Sending {
        let cache = if self.replays > 0 {
            CacheUse::Replayed
        } else if self.was_cache_miss {
            CacheUse::Miss
        } else if self.credential().is_some() {
            CacheUse::Hit
        } else {
            CacheUse::None
        };
        Sending {
            credential: self.credential().cloned(),
            cache,
        }
    }

    fn negative_cache(&self) -> &NegativeCache {
        &self.resolver.pool.negative_cache
    }

    /// Tells the negative cache, the token and its source that MASV has accepted the call.
    fn on_success(&self, call: impl Hash) {
        self.negative_cache().remove((&self.need.client, call));
        if let Some(refused_token) = &self.suspected_dead {
            refused_token.mark_dead();
        }
        let Choice { key, token } = &self.choice;
        let Some(token) = token else {
            return;
        };
        let earlier_successes = token.successes.fetch_add(1, Relaxed);
        if earlier_successes == 0 {
            self.resolver.source.on_first_success(key, token);
        }
        // Tell the store that the token's entry is in use, so that the entry is restored if the
        // store loses its data. `claim_touch` returns true at most once a second.
        if key.grant.is_stored() && token.claim_touch() {
            self.resolver.source.on_stored_token_used(key);
        }
    }

    /// Looks for a credential with which to replay a call that MASV has refused with `status`.
    ///
    /// Without such a credential, the refusal normally goes to the client. But if the renewal or
    /// the store has failed, this method fails with that error, which tells the client more.
    async fn recover(&mut self, status: StatusCode, call: impl Hash) -> Result<Recovery, Failure> {
        let call_id = self.negative_cache().id_of((&self.need.client, call));
        let mut renewal_failure = None;
        match self.decide(status, call_id).await {
            Action::PassOn => return Ok(Recovery::PassOn),
            Action::Renew => match self.renew().await {
                Ok(Some(choice)) => {
                    self.prepare_replay(choice);
                    return Ok(Recovery::Replay);
                }
                // In both of these cases the renewal gave no token, so the next grant gets its
                // turn.
                Ok(None) => {}
                Err(failure) => renewal_failure = Some(failure),
            },
            // `Probe` comes back only if there was no token to probe.
            Action::TryNext | Action::Probe => {}
        }

        self.give_up_on_grant(status);
        match self.choose_next_grant().await {
            Ok(Some(choice)) => {
                self.prepare_replay(choice);
                return Ok(Recovery::Replay);
            }
            // A failed renewal or a store outage tells the client more than MASV's refusal does.
            Err(failure)
                if renewal_failure.is_some() || failure.reason == Reason::StoreUnavailable =>
            {
                return Err(most_informative(renewal_failure, failure));
            }
            // Any other error is dropped, because the next grant was only a fallback.
            Ok(None) | Err(_) => {}
        }

        if let Some(failure) = renewal_failure {
            return Err(failure);
        }
        // The replays did not help, so the same call should not renew a package or transfer token
        // again soon. Logins that do not help are recorded by `record_refusal` instead.
        if self.replays > 0 && self.grant().is_for_package_or_transfer() {
            self.negative_cache().insert(call_id, status);
        }
        Ok(Recovery::PassOn)
    }

    /// Obtains a new token of the current grant. Returns `Ok(None)` if the source has none.
    async fn renew(&self) -> Result<Option<Choice>, Failure> {
        let Choice { key, token } = &self.choice;
        let renewed = fetch(&self.resolver, key, &self.need, token.clone()).await?;
        Ok(renewed.map(|token| Choice {
            key: key.clone(),
            token: Some(token),
        }))
    }

    /// Excludes the current grant from later choices, after MASV has refused it with `status`.
    fn give_up_on_grant(&mut self, status: StatusCode) {
        let grant = self.grant();
        self.excluded.push(grant);
        match grant {
            // MASV gives these tokens only once, so a token that is wrongly marked as dead cannot
            // be replaced. `on_success` marks the token once another token has worked for the call.
            Grant::Portal | Grant::ClientTransfer => {
                self.suspected_dead = self.choice.token.clone()
            }
            // A 404 most likely means a wrong file id, which no token can fix. `OwnLink` is
            // excluded too, because trying that grant could create a link for nothing.
            Grant::ClientLink if status == StatusCode::NOT_FOUND => {
                self.excluded.push(Grant::OwnLink)
            }
            _ => {}
        }
    }

    /// Chooses a token of a grant that is not excluded. Returns `Ok(None)` if there is none.
    async fn choose_next_grant(&self) -> Result<Option<Choice>, Failure> {
        match choose_cached(&self.resolver, &self.need, &self.excluded) {
            Some(choice) => Ok(Some(choice)),
            None => choose_from_sources(&self.resolver, &self.need, &self.excluded).await,
        }
    }

    /// Asks the retry policy what to do about a refusal. If the policy wants a probe, this method
    /// probes the token and asks again.
    async fn decide(&mut self, status: StatusCode, call: CallId) -> Action {
        let mut facts = self.record_refusal(status, call);
        let action = retry::decide(&facts);
        let Choice { key, token } = &self.choice;
        if action == Action::Probe
            && let Some(token) = token
        {
            // The source may reuse a recent probe of the same call if it is given the call's id.
            // A 401 needs a new probe, because the token has probably just died. An API key is
            // exempt, because the policy wants a probe after each of its 401s. A client that polls
            // a forbidden call would otherwise cause a new probe each time.
            let needs_new_probe = status == StatusCode::UNAUTHORIZED && key.grant != Grant::ApiKey;
            let reusable_for = if needs_new_probe { None } else { Some(call) };
            facts.probe = Some(self.resolver.source.probe(key, token, reusable_for).await);
            return retry::decide(&facts);
        }
        action
    }

    /// Records a refusal, and returns what the retry policy needs to know about it.
    ///
    /// The attempt keeps the time of its first refusal. If a user token that was renewed for this
    /// call is refused too, the negative cache learns that logging in again did not help.
    fn record_refusal(&mut self, status: StatusCode, call: CallId) -> RefusalFacts {
        let grant = self.grant();
        let now = Moment::now();
        let first_refusal = *self.first_refusal.get_or_insert(now.monotonic);
        let token = self.choice.token.as_ref();
        let age = match token {
            // A token from the store may be of any age. Count it as old, because the policy assumes
            // that a very young token has not expired.
            Some(token) if token.issued.is_from_store => Duration::MAX,
            Some(token) => token.age(&now),
            None => Duration::ZERO,
        };

        let was_renewed_for_this_call = token.is_some_and(|token| {
            !token.issued.is_from_store && token.issued.asked >= first_refusal
        });

        let negative_cache = self.negative_cache();
        if grant == Grant::Login && was_renewed_for_this_call {
            negative_cache.mark_login_useless();
        }
        RefusalFacts {
            status,
            grant,
            age,
            is_expired: token.is_some_and(|token| !token.is_live(&now)),
            was_renewed_for_this_call,
            replays: self.replays,
            renewal_was_useless: match grant {
                Grant::Login => negative_cache.login_was_useless(),
                _ => negative_cache.is_in_backoff(call, status),
            },
            probe: None,
        }
    }

    /// Switches to the credential of `choice`, and counts the replay.
    fn prepare_replay(&mut self, choice: Choice) {
        // The count of replays starts again with each new link that the proxy has created. A link
        // allows only a few download sessions, so concurrent calls may use up several links before
        // this call gets through. The replays still end, because the creation of links is limited.
        if let Some(old_link) = self.choice.own_link()
            && let Some(new_link) = choice.own_link()
            && old_link != new_link
        {
            self.replays = 0;
            self.first_refusal = None;
        }
        self.choice = choice;
        self.replays += 1;
    }
}

/// Returns the cache keys of the tokens that are still worth trying, in order of preference.
fn candidates(
    resolver: &Resolver,
    need: &Need,
    excluded: &[Grant],
) -> impl Iterator<Item = TokenKey> {
    need.keys()
        .filter(|key| !excluded.contains(&key.grant) && resolver.source.is_available(key.grant))
}

/// Chooses a live token from the cache without waiting. Returns `None` if a source must be asked.
///
/// If the chosen token is close to its expiry, its renewal starts in the background.
fn choose_cached(resolver: &Resolver, need: &Need, excluded: &[Grant]) -> Option<Choice> {
    for key in candidates(resolver, need, excluded) {
        if let Some(token) = resolver.pool.cache.get(&key) {
            let now = Moment::now();
            if token.is_live(&now) {
                // When a renewal is due, `claim_refresh` returns true for only one call.
                if token.claim_refresh(&now) {
                    resolver.refresh_in_background(&key, need, token.clone());
                }
                return Some(Choice {
                    key,
                    token: Some(token),
                });
            }
        }
        if key.grant == Grant::None {
            return Some(Choice { key, token: None });
        }
        // The cache has no live token of this grant. Normally its source must be asked, but in two
        // cases a cached token of a later grant will do:
        // - The grant is private. The client may never have obtained such a token.
        // - The call only reads, and so works with any of its grants. `Login` is an exception: the
        //   API key is always cached, so a route that prefers a user token would never get one.
        let any_grant_will_do = need.is_read_only && key.grant != Grant::Login;
        let may_skip = key.grant.is_private() || any_grant_will_do;
        if !may_skip {
            break;
        }
    }
    None
}

/// Makes the first choice for a call whose token is not cached. Fails if no source has a token.
async fn choose_first(resolver: &Resolver, need: &Need) -> Result<Choice, Failure> {
    match choose_from_sources(resolver, need, NONE_EXCLUDED).await {
        Ok(Some(choice)) => Ok(choice),
        Ok(None) => Err(need.unmet(resolver.pool.account_name())),
        Err(failure) => Err(resolver.source.explain(need, failure).await),
    }
}

/// Asks the source of each remaining grant in turn, and chooses the first usable token.
///
/// If there is no usable token, the first expired token is chosen as a last resort. If there is no
/// token at all, the result is the most informative failure, or `Ok(None)` if no source has failed.
async fn choose_from_sources(
    resolver: &Resolver,
    need: &Need,
    excluded: &[Grant],
) -> Result<Option<Choice>, Failure> {
    let mut keys: Vec<TokenKey> = candidates(resolver, need, excluded).collect();
    if need.is_read_only {
        // Any grant will do, so private tokens go first: the store can supply them without a call
        // to MASV. The sort is stable, and `false` comes before `true`.
        keys.sort_by_key(|key| !key.grant.is_private());
    }
    let is_live = |token: &Arc<Token>| token.is_live(&Moment::now());
    let mut best_failure = None;
    let mut last_resort = None;
    for key in keys {
        let mut token = resolver.pool.cache.get(&key);
        if key.grant == Grant::None || token.as_ref().is_some_and(is_live) {
            return Ok(Some(Choice { key, token }));
        }
        match fetch(resolver, &key, need, token.clone()).await {
            // A renewable token is used as its source gives it. A token that MASV gives only once
            // comes from the store, and may have expired there.
            Ok(Some(fetched)) if key.grant.is_renewable() || is_live(&fetched) => {
                return Ok(Some(Choice {
                    key,
                    token: Some(fetched),
                }));
            }
            Ok(Some(expired)) => token = Some(expired),
            Ok(None) => {}
            Err(failure) => best_failure = Some(most_informative(best_failure, failure)),
        }
        // A token's `exp` claim is only a hint, so an expired token is still better than none.
        if last_resort.is_none() && token.is_some() {
            last_resort = Some(Choice { key, token });
        }
    }
    if last_resort.is_none()
        && let Some(failure) = best_failure
    {
        return Err(failure);
    }
    Ok(last_resort)
}

/// Fetches the token for `key` from its source, in place of `stale` if that is given.
async fn fetch(
    resolver: &Resolver,
    key: &TokenKey,
    need: &Need,
    stale: Option<Arc<Token>>,
) -> Result<Option<Arc<Token>>, Failure> {
    match resolver.fetch(key, need, stale.clone()).await {
        // Try once more. Each client has a limit on look-ups, and clients share fetches. So this
        // call may have joined the fetch of another client that was over its limit. That failure is
        // not cached, so the second try can run under this client's limit.
        Err(failure) if failure.reason == Reason::LookupsBusy => {
            resolver.fetch(key, need, stale).await
        }
        outcome => outcome,
    }
}

/// Returns the failure that tells the client more, or `earlier` if both tell as much.
///
/// "Not found" tells the least, because a source that failed in another way might have had the
/// token. A store that is down and a token that cannot be renewed rank next, and every other
/// failure ranks highest.
fn most_informative(earlier: Option<Failure>, later: Failure) -> Failure {
    let rank = |failure: &Failure| match failure.reason {
        Reason::PackageNotFound | Reason::TransferNotFound => 0,
        Reason::StoreUnavailable | Reason::TokenNotRenewable => 1,
        _ => 2,
    };
    match earlier {
        Some(earlier) if rank(&earlier) >= rank(&later) => earlier,
        _ => later,
    }
}

#[cfg(test)]
mod tests;
