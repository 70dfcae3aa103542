//! The user credential: the API key, and logging in without locking the account.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_trait::async_trait;
use http::StatusCode;
use parking_lot::Mutex;
use secrecy::ExposeSecret;
use serde_json::{Value, json};
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::user_probe::UserProbe;
use crate::broker::credential_state::{CredentialHealth, CredentialState, Rejection};
use crate::broker::key::{Grant, Key};
use crate::broker::negative_cache::CallId;
use crate::broker::resolver::{Common, Fetch, TokenSource};
use crate::broker::retry::Probe;
use crate::broker::token::Token;
use crate::config::{Account, Login};
use crate::failure::{Failure, Reason};
use crate::masv::{Call, Team, TokenKind};

/// Seconds between rejected logins. Two fall in the first minute, and four in the first quarter hour.
const REJECTION_BACKOFF: [u64; 5] = [15, 60, 300, 900, 3600];
/// Seconds between logins that MASV did not answer properly.
const OUTAGE_BACKOFF: [u64; 5] = [1, 2, 5, 15, 30];
/// How long a rejected API key gives way to the password.
const KEY_SUSPENSION: Duration = Duration::from_secs(60);

#[derive(Default)]
struct Backoff {
    rejections: usize,
    outages: usize,
    /// The last login's error, and when the next login may be tried.
    pause: Option<(Failure, Instant)>,
    key_rejected: Option<Instant>,
}

pub struct UserSource {
    account: Account,
    /// A reload makes a new broker for new secrets, but calls and transfers under way keep this one.
    rotated: Mutex<Account>,
    rejections: UnboundedSender<Rejection>,
    common: Arc<Common>,
    probe: UserProbe,
    backoff: Mutex<Backoff>,
    pub health: CredentialHealth,
    profile: Mutex<Value>,
    teams: Mutex<Option<(Arc<[Team]>, Instant)>>,
}

#[async_trait]
impl TokenSource for UserSource {
    fn is_available(&self, grant: Grant) -> bool {
        let has_login = self.account.login.is_some();
        let is_suspended = || {
            self.backoff
                .lock()
                .key_rejected
                .is_some_and(|at| at.elapsed() < KEY_SUSPENSION)
        };
        match grant {
            Grant::ApiKey => self.account.api_key.is_some() && !(has_login && is_suspended()),
            Grant::Login => has_login,
            _ => true,
        }
    }

    async fn fetch(&self, fetch: &Fetch) -> Result<Option<Arc<Token>>, Failure> {
        let (is_news, tried) = (
            self.health.state() == CredentialState::Working,
            self.rotated.lock().clone(),
        );
        if fetch.job.key.grant == Grant::ApiKey {
            // The key is always in the cache, so this asks to replace a dead one.
            let present = self.present_secrets(&tried, is_news).await;
            let [new, old] = [&present, &tried]
                .map(|account| account.api_key.as_ref().map(ExposeSecret::expose_secret));
            let key = if new == old {
                None
            } else {
                cache_api_key(&present, &self.common)
            };
            return key.map(Some).ok_or_else(|| self.reject_api_key());
        }
        let Some(login) = &tried.login else {
            return Ok(None);
        };
        let mut token = self.log_in(login).await;
        if token
            .as_ref()
            .is_err_and(|failure| failure.reason == Reason::CredentialRejected)
            && self.health.has_worked()
        {
            let is_new = |new: &Login| {
                (&new.email, new.password.expose_secret())
                    != (&login.email, login.password.expose_secret())
            };
            if let Some(new) = self
                .present_secrets(&tried, is_news)
                .await
                .login
                .filter(is_new)
            {
                self.backoff.lock().pause = None;
                token = self.log_in(&new).await;
            }
        }
        token.map(Some)
    }

    async fn probe(&self, _: &Key, token: &Arc<Token>, call: Option<CallId>) -> Probe {
        let probe = self.probe.run(token, call).await;
        if probe == Probe::Works {
            token.successes.fetch_add(1, Relaxed);
            self.health.set(CredentialState::Working);
        }
        probe
    }

    fn on_first_success(&self, _: Grant) {
        self.health.set(CredentialState::Working);
    }
}

impl UserSource {
    pub fn new(
        account: Account,
        common: Arc<Common>,
        rejections: UnboundedSender<Rejection>,
    ) -> Self {
        cache_api_key(&account, &common);
        // An API key does not say whose it is.
        let email = account.login.as_ref().map_or("", |login| &login.email);
        Self {
            profile: json!({ "id": "", "name": "masv-proxy", "email": email }).into(),
            probe: UserProbe::new(common.clone(), account.team_id.clone()),
            backoff: Mutex::default(),
            health: CredentialHealth::default(),
            teams: Mutex::default(),
            rotated: account.clone().into(),
            rejections,
            account,
            common,
        }
    }

    pub fn account(&self) -> &Account {
        &self.account
    }

    pub fn profile(&self) -> Value {
        self.profile.lock().clone()
    }

    pub fn teams(&self, max_age: Duration) -> Option<Arc<[Team]>> {
        self.teams
            .lock()
            .clone()
            .filter(|(_, at)| at.elapsed() < max_age)
            .map(|(teams, _)| teams)
    }

    /// Puts the configured team first. An empty list is not kept.
    pub fn set_teams(&self, mut teams: Vec<Team>) -> Arc<[Team]> {
        if let Some(first) = &self.account.team_id {
            if !teams.iter().any(|team| team.id == *first) {
                if !teams.is_empty() {
                    let account = &*self.common.api.account;
                    tracing::warn!(
                        account,
                        "MASV_TEAM_ID is not among the account's teams. GET /v1/teams lists them"
                    );
                }
                teams.push(Team {
                    id: first.clone(),
                    json: json!({ "id": first }),
                });
            }
            teams.sort_by_key(|team| team.id != *first);
        }
        let teams = Arc::<[Team]>::from(teams);
        if !teams.is_empty() {
            *self.teams.lock() = Some((teams.clone(), Instant::now()));
        }
        teams
    }

    pub fn clear_backoff(&self) {
        *self.backoff.lock() = Backoff::default();
        self.common.api.clear_pauses();
    }

    /// Fails if there is an API key and MASV refuses it.
    pub async fn verify_api_key(&self) -> Result<(), Failure> {
        match self.common.cache.get(&Key::of_account(Grant::ApiKey)) {
            Some(key) if self.probe.run(&key, None).await == Probe::Refused => {
                Err(self.reject_api_key())
            }
            _ => Ok(()),
        }
    }

    /// Waits while a secret's command runs again, or its file is read again.
    async fn present_secrets(&self, rejected: &Account, is_news: bool) -> Account {
        let ((answer, answered), name) = (oneshot::channel(), self.common.api.account.to_string());
        let _ = self.rejections.send(Rejection {
            name,
            rejected: rejected.clone(),
            is_news,
            answer,
        });
        let present = answered.await.unwrap_or_else(|_| rejected.clone());
        self.rotated.lock().clone_from(&present);
        present
    }

    async fn log_in(&self, login: &Login) -> Result<Arc<Token>, Failure> {
        if let Some((failure, until)) = self
            .backoff
            .lock()
            .pause
            .clone()
            .filter(|(_, until)| Instant::now() < *until)
        {
            return Err(failure.retry_after(until - Instant::now()));
        }
        self.common.counters.logins.inc();
        let call = Call::sign_in(&login.email, login.password.expose_secret());
        let answer =
            self.common
                .api
                .send(&call, None)
                .await
                .map_err(|failure| match failure.reason {
                    // These never reached MASV, so they cannot count against the account.
                    Reason::UpstreamUnreachable | Reason::UpstreamTls | Reason::ProxyLoop => {
                        failure
                    }
                    _ => self.back_off(failure, false),
                })?;

        let reply = &answer.reply;
        let found = reply
            .tokens
            .iter()
            .find(|found| found.kind == TokenKind::User);
        let Some(token) =
            found.and_then(|found| Token::new(Grant::Login, &found.secret, answer.issued, None))
        else {
            if !reply.refuses_login() {
                return Err(self.back_off(
                    reply.unexpected(),
                    reply.status == StatusCode::TOO_MANY_REQUESTS,
                ));
            }
            let hint = self
                .account
                .hint()
                .map(|hint| format!(" Note that {hint}."))
                .unwrap_or_default();
            let detail = format!(
                "{}{hint} The proxy backs off so as not to lock the account. It tries again at once after a reload, or \
                 when a secret file changes.",
                reply.why_no_login(|key| self.account.source_of(&self.common.api.account, key))
            );
            return Err(self.back_off(self.rejected(detail), true));
        };

        let key_rejected = self.backoff.lock().key_rejected;
        *self.backoff.lock() = Backoff {
            key_rejected,
            ..Backoff::default()
        };
        if reply.json["user"].is_object() {
            *self.profile.lock() = reply.json["user"].clone();
        }
        self.set_teams(reply.teams());
        self.health.set(CredentialState::Working);
        self.common
            .cache
            .insert(Key::of_account(Grant::Login), token.clone());
        Ok(token)
    }

    fn back_off(&self, failure: Failure, may_lock_account: bool) -> Failure {
        let backoff = &mut *self.backoff.lock();
        let (count, steps) = match may_lock_account {
            true => (&mut backoff.rejections, REJECTION_BACKOFF),
            false => (&mut backoff.outages, OUTAGE_BACKOFF),
        };
        let pause = Duration::from_secs(steps[(*count).min(steps.len() - 1)])
            .max(failure.retry_after.unwrap_or_default());
        *count += 1;
        backoff.pause = Some((failure.clone(), Instant::now() + pause));
        failure.retry_after(pause)
    }

    fn reject_api_key(&self) -> Failure {
        self.backoff.lock().key_rejected = Some(Instant::now());
        self.rejected(format!(
            "MASV rejects the proxy's API key. Check {}: the key may be mistyped, expired or deleted.",
            self.account.source_of(&self.common.api.account, "api_key")
        ))
    }

    fn rejected(&self, detail: String) -> Failure {
        if self.health.set(CredentialState::Rejected(detail.clone())) {
            tracing::error!(account = &*self.common.api.account, "{detail}");
        }
        // The next success must be noticed.
        for token in [Grant::ApiKey, Grant::Login]
            .iter()
            .filter_map(|grant| self.common.cache.get(&Key::of_account(*grant)))
        {
            token.successes.store(0, Relaxed);
        }
        Reason::CredentialRejected.because(detail)
    }
}

fn cache_api_key(account: &Account, common: &Common) -> Option<Arc<Token>> {
    let issued = common.api.issued(Instant::now(), None);
    let key = Token::new(
        Grant::ApiKey,
        account.api_key.as_ref()?.expose_secret(),
        issued,
        None,
    )?;
    common
        .cache
        .insert(Key::of_account(Grant::ApiKey), key.clone());
    Some(key)
}
