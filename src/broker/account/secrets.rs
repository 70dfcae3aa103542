//! Holds an account's API key and password, and replaces them when they change.
//!
//! [`SecretSource::current`] returns the secrets in use. A *refresh* reads the secrets again from
//! their files, or by running the commands that print them. A refresh runs on a reload, and when
//! MASV refuses a secret that has worked. The refresh is repeated with backoff while a secret is
//! refused, held back or unreadable.
//!
//! A new secret must pass a *trial* at MASV before it replaces a working secret, so a typo causes
//! no outage. Until it passes, the new secret is *held back*. A secret that MASV has refused is
//! replaced at once, without a trial. Whenever a secret is replaced, all cached tokens are dropped,
//! because the new secret may belong to another account.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::logins::{LoginPurpose, Logins, SignedIn};
use super::probe;
use super::refresh_schedule::RefreshSchedule;
use super::{CredentialHealth, CredentialState};
use crate::broker::token_pool::TokenPool;
use crate::config::{Account, ConfigError};
use crate::failure::{Failure, Reason};
use crate::masv::{Credential, TokenKind};

/// Sets how long the password is used instead of an API key that MASV has refused.
const KEY_SUSPENSION: Duration = Duration::from_secs(60);
/// Limits how long the trial of a new API key waits for MASV.
const KEY_TRIAL_TIMEOUT: Duration = Duration::from_secs(10);

/// Names one of an account's two secrets.
#[derive(Clone, Copy, PartialEq)]
pub enum Secret {
    ApiKey,
    Password,
}

impl Secret {
    const BOTH: [Self; 2] = [Self::ApiKey, Self::Password];

    /// Returns the secret's name in messages.
    fn noun(self) -> &'static str {
        match self {
            Self::ApiKey => "API key",
            Self::Password => "password",
        }
    }

    /// Returns whether this secret has the same value in both accounts. A password's value includes
    /// the email address.
    fn is_same_in(self, left: &Account, right: &Account) -> bool {
        match self {
            Self::ApiKey => left.exposed_api_key() == right.exposed_api_key(),
            Self::Password => left.login == right.login,
        }
    }

    /// Copies this secret's value, and leaves the other secret alone.
    fn copy(self, from: &Account, to: &mut Account) {
        match self {
            Self::ApiKey => to.api_key.clone_from(&from.api_key),
            Self::Password => to.login.clone_from(&from.login),
        }
    }

    /// Returns whether the secret in `new` could be a *rotation* of the secret in `old`, which is a
    /// new value for the same user. Both accounts must have the secret, and a password must be for
    /// the same email address. The values are not compared.
    fn could_be_rotation(self, old: &Account, new: &Account) -> bool {
        match self {
            Self::ApiKey => old.api_key.is_some() && new.api_key.is_some(),
            Self::Password => old.email().is_some() && old.email() == new.email(),
        }
    }
}

/// Says whether MASV has refused a secret that is in use.
#[derive(Clone, Copy, Default, PartialEq)]
enum SecretStatus {
    /// The secret has worked, or it is the secret that this source started with and MASV has not
    /// refused it.
    #[default]
    NotRefused,
    /// MASV has yet to accept the secret. Either the secret came into use without a trial, or it is
    /// a refused API key that gets another chance after a reload.
    Unproven,
    /// MASV refused the secret at this time.
    Refused(Instant),
}

/// Holds the status of both secrets.
#[derive(Default)]
struct SecretStatuses {
    api_key: SecretStatus,
    password: SecretStatus,
}

impl SecretStatuses {
    fn of(&mut self, secret: Secret) -> &mut SecretStatus {
        match secret {
            Secret::ApiKey => &mut self.api_key,
            Secret::Password => &mut self.password,
        }
    }

    fn any_is_refused(&self) -> bool {
        matches!(self.api_key, SecretStatus::Refused(_))
            || matches!(self.password, SecretStatus::Refused(_))
    }
}

/// Says whether a new secret was tried at MASV before it came into use.
enum Trial {
    Skipped,
    /// MASV has accepted the secret. The trial of a password is a login, whose result is kept here.
    /// The trial of an API key gives `None`.
    Passed(Option<SignedIn>),
}

/// Holds the secrets that calls are made with.
struct InUse {
    account: Arc<Account>,
    statuses: SecretStatuses,
}

/// Describes a reload of the settings, as far as it concerns one account.
pub struct Reload {
    /// Holds the account as the new settings give it.
    pub loaded: Account,
    /// Holds when the reload began. A secret's command that has run since then is not run again.
    pub began: std::time::Instant,
    /// Is true if the operator asked for the reload with SIGHUP, and false if a file has changed. A
    /// new password that has failed its trial gets another trial only after SIGHUP.
    pub is_requested: bool,
}

/// Holds the outcome of the last refresh, and the schedule for the next refresh.
struct LastRead {
    /// Holds the secrets as they were last read. A secret here differs from the secret in use while
    /// it is held back.
    account: Account,
    schedule: RefreshSchedule,
    /// Lists the problems of the last refresh, so that the next refresh does not log them again.
    logged_problems: Vec<String>,
}

/// Supplies one account's secrets to the rest of the broker.
pub struct SecretSource {
    /// Holds the token cache, which also has a copy of the API key.
    pool: Arc<TokenPool>,
    /// Logs in with the password, and enforces a backoff after a failed login.
    logins: Arc<Logins>,
    /// Holds the secrets in use.
    ///
    /// [`Self::install`] holds this lock while it also updates the token cache and `health`. So
    /// whoever sees a new API key here also finds it in the cache. `mark_accepted` and
    /// `mark_refused` wait for the lock, so `install` cannot overwrite their verdict on the new
    /// secret.
    in_use: Mutex<InUse>,
    /// Holds the outcome of the last refresh. The lock is held for a whole refresh, so only one
    /// refresh runs at a time.
    last_read: tokio::sync::Mutex<LastRead>,
    /// Holds a copy of `last_read`'s account while a secret in it is held back. Unlike `last_read`,
    /// the copy can be read without waiting for a refresh.
    held_back: Mutex<Option<Account>>,
    /// Says why the secrets in use may differ from the configured secrets.
    problem: Mutex<Option<String>>,
    /// Tracks whether MASV accepts the account's secrets now, and whether it has ever done so.
    pub health: CredentialHealth,
}

impl SecretSource {
    /// Builds a source for the secrets in `loaded`.
    ///
    /// When a reload rebuilds the account's broker, `earlier` is the old broker's source. If a
    /// loaded secret still needs a trial, the new source starts with the secret that `earlier`
    /// uses.
    pub fn new(
        loaded: Account,
        earlier: Option<&Self>,
        pool: Arc<TokenPool>,
        logins: Arc<Logins>,
    ) -> Self {
        let mut current = loaded.clone();
        let health = CredentialHealth::default();
        let mut statuses = SecretStatuses::default();
        for secret in Secret::BOTH {
            if let Some(earlier) = earlier
                && earlier.must_pass_on_current(secret, &loaded)
            {
                secret.copy(&earlier.current(), &mut current);
                *statuses.of(secret) = earlier.status(secret);
                // The health is copied too. `replace` would otherwise see no working secret to
                // protect, and would skip the trial.
                if earlier.health.has_worked() {
                    health.set(CredentialState::Working);
                }
            }
        }
        pool.cache_api_key(&current);
        let in_use = InUse {
            account: current.into(),
            statuses,
        };
        let last_read = LastRead {
            account: loaded,
            schedule: RefreshSchedule::default(),
            logged_problems: Vec::new(),
        };
        Self {
            pool,
            logins,
            in_use: in_use.into(),
            last_read: last_read.into(),
            held_back: Mutex::default(),
            problem: Mutex::default(),
            health,
        }
    }

    /// Returns whether this source's successor must start with the current value of `secret`,
    /// because the value in `loaded` still needs a trial.
    ///
    /// A rotation needs a trial. If the account's user or team has changed too, the loaded value
    /// normally applies at once. But a value that this source is holding back still needs its
    /// trial.
    fn must_pass_on_current(&self, secret: Secret, loaded: &Account) -> bool {
        let current = self.current();
        let held_back = self.held_back.lock();
        let loaded_secret_is_held_back = held_back.as_ref().is_some_and(|held_back| {
            secret.is_same_in(held_back, loaded) && !secret.is_same_in(held_back, &current)
        });
        secret.could_be_rotation(&current, loaded)
            && (current.is_same_apart_from_rotated_secrets(loaded) || loaded_secret_is_held_back)
    }

    /// Returns the account with the secrets that are in use.
    pub fn current(&self) -> Arc<Account> {
        self.in_use.lock().account.clone()
    }

    /// Returns why the secrets in use may differ from the configured secrets, or `None` if nothing
    /// is wrong.
    pub fn problem(&self) -> Option<String> {
        self.problem.lock().clone()
    }

    /// Returns whether MASV has refused the API key so recently that the password should be used
    /// instead.
    pub fn is_key_suspended(&self) -> bool {
        match self.status(Secret::ApiKey) {
            SecretStatus::Refused(at) => at.elapsed() < KEY_SUSPENSION,
            SecretStatus::NotRefused | SecretStatus::Unproven => false,
        }
    }

    /// Remembers that MASV has accepted the secret in use.
    pub fn mark_accepted(&self, secret: Secret) {
        let mut in_use = self.in_use.lock();
        *in_use.statuses.of(secret) = SecretStatus::NotRefused;
        self.health.set(CredentialState::Working);
    }

    /// Handles MASV's refusal of a secret. `refused` is the account as it was when the refused call
    /// was sent. Returns whether a different value of the secret is in use afterwards.
    ///
    /// A secret that worked until now has probably been rotated, so this method refreshes the
    /// secrets and waits for the result. A secret that is unproven, is already refused or has never
    /// worked is only marked, and is left to [`Self::refresh_if_due`].
    pub async fn handle_refusal(&self, secret: Secret, refused: &Account) -> bool {
        let was_working =
            self.status(secret) == SecretStatus::NotRefused && self.health.has_worked();
        if !was_working {
            let is_still_in_use = self.mark_refused(secret, refused);
            return !is_still_in_use;
        }
        // A refresh that is running may replace the secret, so check only once the lock is held.
        let mut last_read = self.last_read.lock().await;
        let is_still_in_use = self.mark_refused(secret, refused);
        if is_still_in_use {
            last_read.schedule = RefreshSchedule::restarted();
            self.refresh(&mut last_read, std::time::Instant::now())
                .await;
        }
        !secret.is_same_in(&self.current(), refused)
    }

    /// Marks the secret as refused, and returns true. Returns false instead if the value in
    /// `refused` is no longer in use.
    fn mark_refused(&self, secret: Secret, refused: &Account) -> bool {
        let mut in_use = self.in_use.lock();
        let is_in_use = secret.is_same_in(&in_use.account, refused);
        if is_in_use {
            *in_use.statuses.of(secret) = SecretStatus::Refused(Instant::now());
        }
        is_in_use
    }

    /// Refreshes the secrets, with backoff, while a secret is refused, held back or unreadable.
    /// Call this method about once a second.
    pub async fn refresh_if_due(&self) {
        let is_wanted = self.problem().is_some() || self.has_refused_secret();
        // If the lock is taken, a refresh is running already. `take_turn` returns false during the
        // backoff, and otherwise starts the next backoff.
        if let Ok(mut last_read) = self.last_read.try_lock()
            && is_wanted
            && last_read.schedule.take_turn()
        {
            self.refresh(&mut last_read, std::time::Instant::now())
                .await;
        }
    }

    /// Refreshes the secrets from the files and commands that the reloaded settings name. Then ends
    /// all backoffs, so that the secrets in use are tried again at once.
    pub async fn reload(&self, reload: Reload) {
        let mut last_read = self.last_read.lock().await;
        last_read.account = reload.loaded;
        // After a reload, every problem that remains is logged again.
        last_read.logged_problems.clear();
        // After SIGHUP, the refresh below may try a new password that has already failed a trial.
        if reload.is_requested
            && let Some(login) = &last_read.account.login
        {
            self.logins.end_backoff(login).await;
        }
        let before = self.current();
        self.refresh(&mut last_read, reload.began).await;
        last_read.schedule = RefreshSchedule::restarted();

        let current = self.current();
        // If the password in use is unchanged, its backoff ends, so that it is tried again at once.
        if let Some(login) = &current.login
            && current.login == before.login
        {
            self.logins.end_backoff(login).await;
        }
        self.end_key_suspension();
        self.pool.end_backoffs();
    }

    /// Lets an API key that MASV has refused be tried again.
    fn end_key_suspension(&self) {
        let statuses = &mut self.in_use.lock().statuses;
        if let SecretStatus::Refused(_) = statuses.api_key {
            statuses.api_key = SecretStatus::Unproven;
        }
    }

    /// Reads the secrets again, and puts each new secret to use if possible.
    ///
    /// A secret's command is not run again if it has run at `reuse_output_since` or later.
    async fn refresh(&self, last_read: &mut LastRead, reuse_output_since: std::time::Instant) {
        let mut problems = Vec::new();
        if let Err(error) = read_again(&mut last_read.account, reuse_output_since).await {
            let what_failed = if self.has_refused_secret() {
                "The proxy cannot renew the rejected secret"
            } else {
                "The proxy cannot read a secret again, so its last value stays in use"
            };
            problems.push(format!("{what_failed}, and it keeps trying: {error}."));
        }
        let new = &last_read.account;
        self.adopt_origins(new);
        for secret in Secret::BOTH {
            if !secret.is_same_in(&self.current(), new)
                && let Err(problem) = self.replace(secret, new).await
            {
                problems.push(problem);
            }
        }
        // Any difference that remains is a new secret that has not passed its trial.
        let is_held_back = *self.current() != *new;
        *self.held_back.lock() = is_held_back.then(|| new.clone());
        self.report_problems(problems, last_read);
    }

    /// Copies from `new` which setting, file or command gives each secret, so that error messages
    /// name the right setting. The secrets themselves stay as they are.
    fn adopt_origins(&self, new: &Account) {
        let mut in_use = self.in_use.lock();
        let account = Arc::make_mut(&mut in_use.account);
        account.secret_settings.clone_from(&new.secret_settings);
    }

    /// Keeps the problems of a refresh for [`Self::problem`], and logs each problem that the
    /// previous refresh did not have.
    fn report_problems(&self, problems: Vec<String>, last_read: &mut LastRead) {
        let has_problems = !problems.is_empty();
        *self.problem.lock() = has_problems.then(|| problems.join(" "));
        for problem in &problems {
            if !last_read.logged_problems.contains(problem) {
                tracing::error!(account = self.pool.account_name(), "{problem}");
            }
        }
        last_read.logged_problems = problems;
    }

    /// Puts the value that `secret` has in `new` to use, after a trial if one is needed. The error
    /// says why the old value stays in use.
    async fn replace(&self, secret: Secret, new: &Account) -> Result<(), String> {
        // A trial protects a working secret from a typo. Without a working secret for the same
        // user, there is nothing to protect.
        let needs_trial = self.health.has_worked()
            && self.status(secret) == SecretStatus::NotRefused
            && secret.could_be_rotation(&self.current(), new);
        if !needs_trial {
            self.install(secret, new, Trial::Skipped);
            return Ok(());
        }
        let noun = secret.noun();
        let consequence = "The previous one is still in use, and a restart will drop it.";
        // A trial can take a while, so the status page mentions the trial. If the page already
        // shows a problem, that problem stays instead.
        self.problem
            .lock()
            .get_or_insert_with(|| format!("The new {noun} is being tried. {consequence}"));
        match self.try_at_masv(secret, new).await {
            Ok(signed_in) => {
                self.install(secret, new, Trial::Passed(signed_in));
                Ok(())
            }
            Err(failure) if failure.reason == Reason::CredentialRejected => Err(format!(
                "MASV refuses the new {noun}. {consequence} {failure}"
            )),
            Err(failure) => Err(format!(
                "The new {noun} could not be tried at MASV. {consequence} {failure}"
            )),
        }
    }

    /// Tries one new secret at MASV, and fails unless MASV accepts it. Returns the result of the
    /// login for a password, and `None` for an API key.
    ///
    /// The call goes straight to MASV. The broker's usual way of sending a call would fall back on
    /// the other secret, and so hide a failure.
    async fn try_at_masv(
        &self,
        secret: Secret,
        new: &Account,
    ) -> Result<Option<SignedIn>, Failure> {
        if secret == Secret::Password
            && let Some(login) = &new.login
        {
            let signed_in = self.logins.log_in(new, login, LoginPurpose::Trial).await?;
            return Ok(Some(signed_in));
        }
        // The secret is the API key, because a password gets a trial only if `new` has a login.
        let key = Credential::new(TokenKind::ApiKey, new.exposed_api_key().unwrap_or_default());
        let ask_masv = async {
            match &key {
                Some(key) => probe::is_accepted(&self.pool, key).await,
                // The key is not even a valid header value.
                None => Ok(false),
            }
        };
        let Ok(outcome) = timeout(KEY_TRIAL_TIMEOUT, ask_masv).await else {
            return Err(Reason::UpstreamTimeout.because("MASV did not answer."));
        };
        let is_accepted = outcome?;
        if !is_accepted {
            return Err(Reason::CredentialRejected.because(format!(
                "Check {}: the key may be mistyped, expired or deleted.",
                new.setting_name_of(self.pool.account_name(), "api_key")
            )));
        }
        Ok(None)
    }

    /// Puts the value that `secret` has in `new` to use, and drops all cached tokens. If the trial
    /// was a login, the token of that login is cached.
    fn install(&self, secret: Secret, new: &Account, trial: Trial) {
        let mut in_use = self.in_use.lock();
        secret.copy(new, Arc::make_mut(&mut in_use.account));
        match trial {
            Trial::Skipped => {
                *in_use.statuses.of(secret) = SecretStatus::Unproven;
                self.health.set(CredentialState::Untried);
                self.pool.start_over(&in_use.account, None);
            }
            Trial::Passed(signed_in) => {
                *in_use.statuses.of(secret) = SecretStatus::NotRefused;
                self.health.set(CredentialState::Working);
                self.pool.start_over(&in_use.account, signed_in);
            }
        }
        drop(in_use);

        let account = self.pool.account_name();
        let noun = secret.noun();
        tracing::info!(account, "a new {noun} is in use");
    }

    fn has_refused_secret(&self) -> bool {
        self.in_use.lock().statuses.any_is_refused()
    }

    fn status(&self, secret: Secret) -> SecretStatus {
        *self.in_use.lock().statuses.of(secret)
    }
}

/// Updates the account's secrets from their files and commands, on a thread that may block. If one
/// secret cannot be read, the other secret is still updated.
async fn read_again(
    account: &mut Account,
    reuse_output_since: std::time::Instant,
) -> Result<(), ConfigError> {
    let mut copy = account.clone();
    let task = tokio::task::spawn_blocking(move || {
        let outcome = copy.read_secrets_again(reuse_output_since);
        (outcome, copy)
    });
    let (outcome, updated) = task.await.map_err(|error| ConfigError(error.to_string()))?;
    *account = updated;
    outcome
}
