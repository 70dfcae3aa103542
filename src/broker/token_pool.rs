//! All that an account's present secrets have earned, and the means to earn more. Every part of the broker shares it.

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
use super::key::{Grant, Key};
use super::negative_cache::NegativeCache;
use super::paced_api::PacedApi;
use super::token::{Issued, Token};
use crate::config::Account;
use crate::masv::Team;
use crate::single_flight::FailureEpoch;
use crate::telemetry::BrokerCounters;

pub struct TokenPool {
    pub api: PacedApi,
    pub cache: Arc<TokenCache>,
    pub negative_cache: NegativeCache,
    pub counters: BrokerCounters,
    /// Every table of fetches in flight remembers its failures under this.
    pub failure_epoch: FailureEpoch,
    /// It is notified when a new secret or a reload makes another try worthwhile.
    pub worth_another_try: Notify,
    has_started_over: AtomicBool,
    /// The team that the settings name, which comes first.
    pub team_id: Option<String>,
    /// The account's teams, and when they were asked for.
    teams: Mutex<Option<(Arc<[Team]>, Instant)>>,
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
            worth_another_try: Notify::new(),
            has_started_over: false.into(),
            team_id,
            teams: Mutex::default(),
            user: Mutex::default(),
        }
    }

    /// Returns the account's name in the settings.
    pub fn account(&self) -> &str {
        &self.api.account
    }

    /// Drops what the earlier secrets have earned. `signed_in` is the login with which a new password was tried.
    pub fn start_over(&self, account: &Account, signed_in: Option<SignedIn>) {
        self.cache.clear();
        self.teams.lock().take();
        self.user.lock().take();
        self.note_api_key(account);
        if let Some(mut signed_in) = signed_in {
            // The cache takes no token that was asked for before it was cleared.
            signed_in.issued.asked = Instant::now();
            self.note_login(signed_in);
        }
        self.has_started_over.store(true, Relaxed);
        self.end_backoffs();
    }

    /// Whether a new secret has come into use since this was last asked.
    pub fn take_start_over(&self) -> bool {
        self.has_started_over.swap(false, Relaxed)
    }

    /// Lets the next call try MASV at once, whatever has failed before.
    pub fn end_backoffs(&self) {
        self.api.clear_pauses();
        self.failure_epoch.advance();
        self.worth_another_try.notify_one();
    }

    pub fn note_api_key(&self, account: &Account) {
        if let Some(key) = &account.api_key {
            let issued = self.api.issued(Instant::now(), None);
            self.cache_own(Grant::ApiKey, key.expose_secret(), issued);
        }
    }

    /// Returns `None` if the token cannot stand in a header.
    pub fn note_login(&self, signed_in: SignedIn) -> Option<Arc<Token>> {
        if signed_in.user.is_object() {
            *self.user.lock() = Some(signed_in.user);
        }
        self.note_teams(signed_in.teams, signed_in.issued.asked);
        self.cache_own(Grant::Login, &signed_in.token, signed_in.issued)
    }

    fn cache_own(&self, grant: Grant, secret: &str, issued: Issued) -> Option<Arc<Token>> {
        let token = Token::new(grant, secret, issued, None)?;
        self.cache.insert(Key::of_account(grant), token.clone());
        Some(token)
    }

    /// Returns MASV's description of the user, if there has been a login.
    pub fn user(&self) -> Option<Value> {
        self.user.lock().clone()
    }

    /// Returns the teams if they are known and younger than `max_age`. It makes no call.
    pub fn teams(&self, max_age: Duration) -> Option<Arc<[Team]>> {
        let (teams, asked) = self.teams.lock().clone()?;
        (asked.elapsed() < max_age).then_some(teams)
    }

    /// Returns the teams with the configured one first. An empty list is not kept, and nor is an earlier secret's.
    pub fn note_teams(&self, mut teams: Vec<Team>, asked: Instant) -> Arc<[Team]> {
        if let Some(first) = &self.team_id {
            if !teams.iter().any(|team| team.id == *first) {
                if !teams.is_empty() {
                    tracing::warn!(
                        account = self.account(),
                        "MASV_TEAM_ID is not among the account's teams. GET /v1/teams lists them"
                    );
                }
                teams.push(Team {
                    id: first.clone(),
                    name: None,
                    json: json!({ "id": first }),
                });
            }
            teams.sort_by_key(|team| team.id != *first);
        }
        let teams = Arc::<[Team]>::from(teams);
        if !teams.is_empty() && !self.cache.was_cleared_after(asked) {
            *self.teams.lock() = Some((teams.clone(), Instant::now()));
        }
        teams
    }
}
