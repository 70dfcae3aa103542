//! The one source of an account's API key and password.
//!
//! `current` returns the secrets in use. A refresh reads their files and commands again. It runs on a reload, when MASV
//! refuses a secret, and with backoff for as long as anything is wrong.
//!
//! A new secret is tried at MASV before it replaces one that works, so a mistyped one takes nothing down. It replaces a
//! refused one at once. Either way the tokens of the old secret are dropped, since the new one may be another account's.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::health::{CredentialHealth, CredentialState};
use super::logins::{LoginPurpose, Logins, SignedIn};
use super::probe;
use super::refresh_schedule::RefreshSchedule;
use crate::broker::token_pool::TokenPool;
use crate::config::{Account, ConfigError};
use crate::failure::{Failure, Reason};
use crate::masv::{Credential, TokenKind};

/// How long a refused API key gives way to the password.
const KEY_SUSPENSION: Duration = Duration::from_secs(60);
const KEY_TRIAL_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq)]
pub enum Secret {
    ApiKey,
    Password,
}

impl Secret {
    const BOTH: [Self; 2] = [Self::ApiKey, Self::Password];

    fn noun(self) -> &'static str {
        match self {
            Self::ApiKey => "API key",
            Self::Password => "password",
        }
    }

    fn is_same_in(self, one: &Account, other: &Account) -> bool {
        match self {
            Self::ApiKey => one.exposed_api_key() == other.exposed_api_key(),
            Self::Password => one.login == other.login,
        }
    }

    fn copy(self, from: &Account, to: &mut Account) {
        match self {
            Self::ApiKey => to.api_key.clone_from(&from.api_key),
            Self::Password => to.login.clone_from(&from.login),
        }
    }

    /// Whether both accounts have this secret, and a password is the same user's in both.
    fn is_rotation(self, old: &Account, new: &Account) -> bool {
        match self {
            Self::ApiKey => old.api_key.is_some() && new.api_key.is_some(),
            Self::Password => old.email().is_some() && old.email() == new.email(),
        }
    }
}

/// What MASV has said of a secret that is in use.
#[derive(Clone, Copy, Default, PartialEq)]
enum Standing {
    #[default]
    NotRefused,
    /// It has replaced a refused secret with no trial, and has not worked yet.
    Unproven,
    Refused(Instant),
}

/// Whether a new secret was tried at MASV before it came into use.
enum Trial {
    Skipped,
    /// A password's trial leaves a login.
    Passed(Option<SignedIn>),
}

/// The secrets that calls are made with.
struct InUse {
    account: Arc<Account>,
    standings: [Standing; 2],
}

/// A reload of the settings, as one account sees it.
pub struct Reload {
    pub loaded: Account,
    /// A command that has run since then need not run again.
    pub began: std::time::Instant,
    /// The operator has asked for it with SIGHUP, which tries a refused new password again.
    pub is_requested: bool,
}

/// What the files and commands gave last. It differs from the secrets in use while a new one is not accepted.
struct Latest {
    account: Account,
    schedule: RefreshSchedule,
    logged_problems: Vec<String>,
}

pub struct SecretSource {
    pool: Arc<TokenPool>,
    logins: Arc<Logins>,
    /// It is locked for a whole change of secret. So whoever sees a new secret here also finds its key in the cache, and
    /// what a call learns of that secret is noted after the change.
    in_use: Mutex<InUse>,
    /// It is locked for a whole refresh, so that callers share one.
    latest: tokio::sync::Mutex<Latest>,
    /// The values that were read and are not in use.
    held_back: Mutex<Option<Account>>,
    /// Why the secrets in use may not be the configured ones.
    problem: Mutex<Option<String>>,
    pub health: CredentialHealth,
}

impl SecretSource {
    /// `earlier` is the source that this one replaces because other settings have changed.
    pub fn new(
        loaded: Account,
        earlier: Option<&Self>,
        pool: Arc<TokenPool>,
        logins: Arc<Logins>,
    ) -> Self {
        let mut current = loaded.clone();
        let health = CredentialHealth::default();
        let mut standings = <[Standing; 2]>::default();
        for secret in Secret::BOTH {
            if let Some(earlier) = earlier.filter(|earlier| earlier.outranks(&loaded, secret)) {
                secret.copy(&earlier.current(), &mut current);
                standings[secret as usize] = earlier.standing(secret);
                if earlier.health.has_worked() {
                    health.set(CredentialState::Working);
                }
            }
        }
        pool.note_api_key(&current);
        let in_use = InUse {
            account: current.into(),
            standings,
        };
        let latest = Latest {
            account: loaded,
            schedule: RefreshSchedule::default(),
            logged_problems: Vec::new(),
        };
        Self {
            pool,
            logins,
            in_use: in_use.into(),
            latest: latest.into(),
            held_back: Mutex::default(),
            problem: Mutex::default(),
            health,
        }
    }

    /// Whether a new source must start with this one's secret, because the loaded one needs a trial or has failed one.
    fn outranks(&self, loaded: &Account, secret: Secret) -> bool {
        let current = self.current();
        let held_back = self.held_back.lock();
        let was_held_back = held_back.as_ref().is_some_and(|held_back| {
            secret.is_same_in(held_back, loaded) && !secret.is_same_in(held_back, &current)
        });
        secret.is_rotation(&current, loaded) && (current.is_same_user(loaded) || was_held_back)
    }

    pub fn current(&self) -> Arc<Account> {
        self.in_use.lock().account.clone()
    }

    pub fn problem(&self) -> Option<String> {
        self.problem.lock().clone()
    }

    /// Whether MASV has refused the API key so lately that the password should be used instead.
    pub fn is_key_suspended(&self) -> bool {
        matches!(self.standing(Secret::ApiKey), Standing::Refused(at) if at.elapsed() < KEY_SUSPENSION)
    }

    pub fn note_accepted(&self, secret: Secret) {
        let mut in_use = self.in_use.lock();
        in_use.standings[secret as usize] = Standing::NotRefused;
        self.health.set(CredentialState::Working);
    }

    /// Notes that MASV has refused `secret` as it is in `refused`, and returns whether another has replaced it.
    ///
    /// A secret that worked until now has probably been rotated, so the caller waits for a refresh.
    pub async fn note_refused(&self, secret: Secret, refused: &Account) -> bool {
        if self.standing(secret) != Standing::NotRefused || !self.health.has_worked() {
            return !self.mark_refused(secret, refused);
        }
        let mut latest = self.latest.lock().await;
        if self.mark_refused(secret, refused) {
            latest.schedule = RefreshSchedule::after_refresh();
            self.refresh(&mut latest, std::time::Instant::now()).await;
        }
        !secret.is_same_in(&self.current(), refused)
    }

    /// Returns false, and marks nothing, if the refused secret is no longer the one in use.
    fn mark_refused(&self, secret: Secret, refused: &Account) -> bool {
        let mut in_use = self.in_use.lock();
        let is_in_use = secret.is_same_in(&in_use.account, refused);
        if is_in_use {
            in_use.standings[secret as usize] = Standing::Refused(Instant::now());
        }
        is_in_use
    }

    /// Refreshes with backoff while a secret is refused, held back or unreadable. Call it every second or so.
    pub async fn refresh_if_due(&self) {
        let is_wanted = self.problem().is_some() || self.has_refused_secret();
        if let Ok(mut latest) = self.latest.try_lock()
            && is_wanted
            && latest.schedule.take_turn()
        {
            self.refresh(&mut latest, std::time::Instant::now()).await;
        }
    }

    /// Refreshes from the origins that a reload has loaded, and lets the secrets in use be tried again at once.
    pub async fn reload(&self, reload: Reload) {
        let mut latest = self.latest.lock().await;
        latest.account = reload.loaded;
        latest.logged_problems.clear();
        if reload.is_requested
            && let Some(login) = &latest.account.login
        {
            self.logins.end_backoff(login).await;
        }
        let before = self.current();
        self.refresh(&mut latest, reload.began).await;
        latest.schedule = RefreshSchedule::after_refresh();

        let current = self.current();
        if let Some(login) = current
            .login
            .as_ref()
            .filter(|_| current.login == before.login)
        {
            self.logins.end_backoff(login).await;
        }
        if let standing @ Standing::Refused(_) =
            &mut self.in_use.lock().standings[Secret::ApiKey as usize]
        {
            *standing = Standing::Unproven;
        }
        self.pool.end_backoffs();
    }

    /// Reads the secrets as they were at `since` or later, and puts each new one to use if it can be.
    async fn refresh(&self, latest: &mut Latest, since: std::time::Instant) {
        let mut problems = Vec::new();
        if let Err(error) = read_again(&mut latest.account, since).await {
            let what_failed = if self.has_refused_secret() {
                "The proxy cannot renew the rejected secret"
            } else {
                "The proxy cannot read a secret again, so its last value stays in use"
            };
            problems.push(format!("{what_failed}, and it keeps trying: {error}."));
        }
        let new = &latest.account;
        Arc::make_mut(&mut self.in_use.lock().account)
            .sources
            .clone_from(&new.sources);
        for secret in Secret::BOTH {
            if !secret.is_same_in(&self.current(), new)
                && let Err(problem) = self.replace(secret, new).await
            {
                problems.push(problem);
            }
        }
        *self.held_back.lock() = (*self.current() != *new).then(|| new.clone());
        *self.problem.lock() = (!problems.is_empty()).then(|| problems.join(" "));
        for problem in &problems {
            if !latest.logged_problems.contains(problem) {
                tracing::error!(account = self.pool.account(), "{problem}");
            }
        }
        latest.logged_problems = problems;
    }

    /// Puts `secret` of `new` to use, or returns why the one in use stays.
    async fn replace(&self, secret: Secret, new: &Account) -> Result<(), String> {
        let needs_trial = self.health.has_worked()
            && self.standing(secret) == Standing::NotRefused
            && secret.is_rotation(&self.current(), new);
        if !needs_trial {
            self.install(secret, new, Trial::Skipped);
            return Ok(());
        }
        let noun = secret.noun();
        let stays = "The previous one is still in use, and a restart will drop it.";
        self.problem
            .lock()
            .get_or_insert_with(|| format!("The new {noun} is being tried. {stays}"));
        match self.try_at_masv(secret, new).await {
            Ok(signed_in) => {
                self.install(secret, new, Trial::Passed(signed_in));
                Ok(())
            }
            Err(failure) if failure.reason == Reason::CredentialRejected => {
                Err(format!("MASV refuses the new {noun}. {stays} {failure}"))
            }
            Err(failure) => Err(format!(
                "The new {noun} could not be tried at MASV. {stays} {failure}"
            )),
        }
    }

    /// Tries one secret alone, so that the other cannot stand in for it. A password's trial returns its login.
    async fn try_at_masv(
        &self,
        secret: Secret,
        new: &Account,
    ) -> Result<Option<SignedIn>, Failure> {
        if let (Secret::Password, Some(login)) = (secret, &new.login) {
            let signed_in = self.logins.log_in(new, login, LoginPurpose::Trial).await?;
            return Ok(Some(signed_in));
        }
        let key = Credential::new(TokenKind::ApiKey, new.exposed_api_key().unwrap_or_default());
        let ask = async {
            match &key {
                Some(key) => probe::is_accepted(&self.pool, key).await,
                None => Ok(false),
            }
        };
        match timeout(KEY_TRIAL_TIMEOUT, ask).await {
            Ok(Ok(true)) => Ok(None),
            Ok(Ok(false)) => Err(Reason::CredentialRejected.because(format!(
                "Check {}: the key may be mistyped, expired or deleted.",
                new.source_of(self.pool.account(), "api_key")
            ))),
            Ok(Err(failure)) => Err(failure),
            Err(_) => Err(Reason::UpstreamTimeout.because("MASV did not answer.")),
        }
    }

    fn install(&self, secret: Secret, new: &Account, trial: Trial) {
        let (standing, state, signed_in) = match trial {
            Trial::Skipped => (Standing::Unproven, CredentialState::Untried, None),
            Trial::Passed(signed_in) => (Standing::NotRefused, CredentialState::Working, signed_in),
        };
        let mut in_use = self.in_use.lock();
        secret.copy(new, Arc::make_mut(&mut in_use.account));
        in_use.standings[secret as usize] = standing;
        self.health.set(state);
        self.pool.start_over(&in_use.account, signed_in);
        drop(in_use);

        let account = self.pool.account();
        let noun = secret.noun();
        tracing::info!(account, "a new {noun} is in use");
    }

    fn has_refused_secret(&self) -> bool {
        let is_refused = |standing: &Standing| matches!(standing, Standing::Refused(_));
        self.in_use.lock().standings.iter().any(is_refused)
    }

    fn standing(&self, secret: Secret) -> Standing {
        self.in_use.lock().standings[secret as usize]
    }
}

/// Updates the account's secrets from their files and commands, on a thread that may block.
async fn read_again(account: &mut Account, since: std::time::Instant) -> Result<(), ConfigError> {
    let mut copy = account.clone();
    let read = tokio::task::spawn_blocking(move || (copy.read_secrets_again(since), copy));
    let (outcome, read) = read.await.map_err(|error| ConfigError(error.to_string()))?;
    *account = read;
    outcome
}
