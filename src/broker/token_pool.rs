//! Holds the state that all parts of one broker share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use secrecy::ExposeSecret;
use serde_json::{Value, json};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::account::SignedIn;
use super::cache::TokenCache;
use super::key::{Grant, TokenKey};
use super::negative_cache::NegativeCache;
use super::paced_api::PacedApi;
use super::token::{Issued, Token};
use crate::config::Account;
use crate::masv::Team;
use crate::single_flight::FailureEpoch;
use crate::telemetry::BrokerCounters;

/// Holds the tokens, the teams and the user's profile that were obtained with the account's current
/// secrets, and the API client that obtains them. The secrets are the API key and the password.
pub struct TokenPool {
    pub api: PacedApi,
    pub cache: Arc<TokenCache>,
    /// Remembers the calls that a renewed token did not help.
    pub negative_cache: NegativeCache,
    pub counters: BrokerCounters,
    /// Lets the broker forget all its cached failures at once. The epoch is a counter, and a failed
    /// fetch stays cached only until that counter advances. A new secret or a reload advances the
    /// counter.
    pub failure_epoch: FailureEpoch,
    /// Wakes the task in `upkeep.rs` that checks the credential. After a new secret or a reload,
    /// that task should try again at once.
    pub wake_credential_check: Notify,
    /// Is true from a change of secret until [`TokenPool::take_new_secret_flag`] is called. The
    /// task in `upkeep.rs` then starts a new check of the credential.
    has_new_secret: AtomicBool,
    /// Names the team from the settings, which comes first in the list of teams.
    pub team_id: Option<String>,
    /// Holds the account's teams, and when they were received.
    teams: Mutex<Option<(Arc<[Team]>, Instant)>>,
    /// Holds MASV's description of the user, from the last login.
    user: Mutex<Option<Value>>,
}

impl TokenPool {
    pub fn new(
        api: PacedApi,
        max_tokens: usize,
        team_id: Option<String>,
        counters: BrokerCounters,
    ) -> Self {
        let failure_epoch = FailureEpoch::default();
        Self {
            api,
            cache: TokenCache::new(max_tokens, &failure_epoch).into(),
            negative_cache: NegativeCache::default(),
            counters,
            failure_epoch,
            wake_credential_check: Notify::new(),
            has_new_secret: false.into(),
            team_id,
            teams: Mutex::default(),
            user: Mutex::default(),
        }
    }

    /// Returns the account's name in the settings.
    pub fn account_name(&self) -> &str {
        &self.api.account
    }

    /// Drops all that was obtained with the previous secrets, and starts again with the secrets of
    /// `account`.
    ///
    /// If a new password was tested by logging in, `signed_in` is that login, and its token is
    /// kept.
    pub fn start_over(&self, account: &Account, signed_in: Option<SignedIn>) {
        self.cache.clear();
        *self.teams.lock() = None;
        *self.user.lock() = None;
        self.cache_api_key(account);
        if let Some(mut signed_in) = signed_in {
            // `asked` is when the token was requested. That time is changed to now, because the
            // cache refuses a token that was requested before the `clear` above.
            signed_in.issued.asked = Instant::now();
            self.remember_login(signed_in);
        }
        self.has_new_secret.store(true, Relaxed);
        self.end_backoffs();
    }

    /// Returns whether a new secret has come into use since the last call of this method.
    pub fn take_new_secret_flag(&self) -> bool {
        self.has_new_secret.swap(false, Relaxed)
    }

    /// Lets the next call try MASV at once, whatever has failed before.
    pub fn end_backoffs(&self) {
        self.api.clear_pauses();
        self.failure_epoch.advance();
        self.wake_credential_check.notify_one();
    }

    /// Puts the account's API key into the cache, if the account has one.
    pub fn cache_api_key(&self, account: &Account) {
        if let Some(key) = &account.api_key {
            // The API key comes from the settings, so there is no reply with a `Date` header.
            let reply_date = None;
            let issued = self.api.sync_clock_and_stamp(Instant::now(), reply_date);
            self.cache_account_token(Grant::ApiKey, key.expose_secret(), issued);
        }
    }

    /// Keeps the user's profile, the teams and the token of a login, and returns the token. Returns
    /// `None` if the token is not a valid header value.
    pub fn remember_login(&self, signed_in: SignedIn) -> Option<Arc<Token>> {
        // If the reply does not describe the user, any earlier description stays.
        if signed_in.user.is_object() {
            *self.user.lock() = Some(signed_in.user);
        }
        self.remember_teams(signed_in.teams, signed_in.issued.asked);
        self.cache_account_token(Grant::Login, &signed_in.token, signed_in.issued)
    }

    /// Caches the API key or a login's token, as `grant` says. Returns `None` if `token_text` is
    /// not a valid header value.
    fn cache_account_token(
        &self,
        grant: Grant,
        token_text: &str,
        issued: Issued,
    ) -> Option<Arc<Token>> {
        let parent_id = None;
        let token = Token::new(grant, token_text, issued, parent_id)?;
        self.cache
            .insert(TokenKey::of_account(grant), token.clone());
        Some(token)
    }

    /// Returns MASV's description of the user, if there has been a login.
    pub fn user(&self) -> Option<Value> {
        self.user.lock().clone()
    }

    /// Returns the teams without calling MASV, or `None` if no list younger than `max_age` is kept.
    pub fn teams(&self, max_age: Duration) -> Option<Arc<[Team]>> {
        let (teams, received) = self.teams.lock().clone()?;
        (received.elapsed() < max_age).then_some(teams)
    }

    /// Keeps a list of teams that was requested at `asked`, and returns it with the configured team
    /// first.
    ///
    /// Two kinds of list are only returned, so that the next caller asks MASV again: an empty list,
    /// and a list that was requested with a secret that has since been replaced.
    pub fn remember_teams(&self, mut teams: Vec<Team>, asked: Instant) -> Arc<[Team]> {
        if let Some(team_id) = &self.team_id {
            self.put_team_first(team_id, &mut teams);
        }
        let teams = Arc::<[Team]>::from(teams);
        // A change of secret clears the token cache.
        if !teams.is_empty() && !self.cache.was_cleared_after(asked) {
            *self.teams.lock() = Some((teams.clone(), Instant::now()));
        }
        teams
    }

    /// Moves the configured team to the front of `teams`, and adds it if MASV did not list it.
    fn put_team_first(&self, team_id: &str, teams: &mut Vec<Team>) {
        if !teams.iter().any(|team| team.id == team_id) {
            // An empty list causes no warning, because the API key may just lack the right to list
            // the teams.
            if !teams.is_empty() {
                tracing::warn!(
                    account = self.account_name(),
                    "MASV_TEAM_ID is not among the account's teams. GET /v1/teams lists them"
                );
            }
            teams.push(Team {
                id: team_id.to_owned(),
                name: None,
                json: json!({ "id": team_id }),
            });
        }
        // The configured team sorts first, because `false` comes before `true`. The sort is stable,
        // so the other teams keep their order.
        teams.sort_by_key(|team| team.id != team_id);
    }
}
