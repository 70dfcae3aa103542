//! The user credential: the API key, or the token from a login.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;

use crate::broker::account::{
    CredentialState, LoginPurpose, Logins, Secret, SecretSource, UserProbe,
};
use crate::broker::key::{Grant, Job, Key};
use crate::broker::negative_cache::CallId;
use crate::broker::resolver::{Fetch, TokenSource};
use crate::broker::retry::Probe;
use crate::broker::token::Token;
use crate::broker::token_pool::TokenPool;
use crate::config::Account;
use crate::failure::{Failure, Reason};

pub struct UserSource {
    pool: Arc<TokenPool>,
    secrets: Arc<SecretSource>,
    logins: Arc<Logins>,
    probe: UserProbe,
    /// Adding or removing a credential makes a new broker, so these never change.
    has_api_key: bool,
    has_login: bool,
}

#[async_trait]
impl TokenSource for UserSource {
    fn is_available(&self, grant: Grant) -> bool {
        match grant {
            Grant::ApiKey => {
                self.has_api_key && !(self.has_login && self.secrets.is_key_suspended())
            }
            Grant::Login => self.has_login,
            _ => true,
        }
    }

    async fn fetch(&self, fetch: &Fetch) -> Result<Option<Arc<Token>>, Failure> {
        match fetch.job.key.grant {
            // The key is always in the cache, so this asks to replace one that MASV has refused.
            Grant::ApiKey => self.replace_api_key(fetch.stale.as_ref()).await.map(Some),
            _ => self.log_in().await,
        }
    }

    async fn probe(&self, key: &Key, token: &Arc<Token>, call: Option<CallId>) -> Probe {
        let probe = self.probe.run(token, call).await;
        if probe == Probe::Works && token.successes.fetch_add(1, Relaxed) == 0 {
            self.on_first_success(key, token);
        }
        probe
    }

    fn on_first_success(&self, key: &Key, token: &Token) {
        // A call that began with an earlier secret says nothing of the present one.
        if self.pool.cache.was_cleared_after(token.issued.asked) {
            return;
        }
        self.secrets.note_accepted(match key.grant {
            Grant::ApiKey => Secret::ApiKey,
            _ => Secret::Password,
        });
    }
}

impl UserSource {
    pub fn new(pool: Arc<TokenPool>, secrets: Arc<SecretSource>, logins: Arc<Logins>) -> Self {
        let account = secrets.current();
        Self {
            probe: UserProbe::new(pool.clone()),
            has_api_key: account.api_key.is_some(),
            has_login: account.login.is_some(),
            pool,
            secrets,
            logins,
        }
    }

    /// Fails if there is an API key, MASV refuses it, and no other has replaced it.
    pub async fn verify_api_key(self: &Arc<Self>) -> Result<(), Failure> {
        let key = Key::of_account(Grant::ApiKey);
        if let Some(token) = self.pool.cache.get(&key)
            && self.probe.run(&token, None).await == Probe::Refused
        {
            // Only the first refusal waits for a refresh, so clients' calls must share this one.
            let source = self.clone();
            let refused = token.clone();
            let replace = async move { source.replace_api_key(Some(&refused)).await.map(Some) };
            let job = Job::for_key(key);
            self.pool.cache.fetch(job, Some(token), replace).await?;
        }
        Ok(())
    }

    async fn replace_api_key(&self, refused: Option<&Arc<Token>>) -> Result<Arc<Token>, Failure> {
        let account = self.secrets.current();
        let key = Key::of_account(Grant::ApiKey);
        // A call may have begun before or during a change of the key.
        if let Some(newer) = self.pool.cache.newer_than(&key, refused) {
            return Ok(newer);
        }
        self.secrets.note_refused(Secret::ApiKey, &account).await;
        self.pool.cache.newer_than(&key, refused).ok_or_else(|| {
            self.report(Reason::CredentialRejected.because(format!(
                "MASV rejects the proxy's API key. Check {}: the key may be mistyped, expired or deleted.",
                account.source_of(self.pool.account(), "api_key")
            )))
        })
    }

    async fn log_in(&self) -> Result<Option<Arc<Token>>, Failure> {
        let account = self.secrets.current();
        let mut outcome = self.log_in_with(&account).await;
        if outcome.as_ref().is_err_and(is_rejection)
            && self.secrets.note_refused(Secret::Password, &account).await
        {
            let account = self.secrets.current();
            outcome = self.log_in_with(&account).await;
            if outcome.as_ref().is_err_and(is_rejection) {
                self.secrets.note_refused(Secret::Password, &account).await;
            }
        }
        outcome.map_err(|mut failure| {
            if !is_rejection(&failure) {
                return failure;
            }
            failure.detail += " The proxy backs off so as not to lock the account. It tries again at once after a \
                               reload, or when the password changes.";
            self.report(failure)
        })
    }

    async fn log_in_with(&self, account: &Account) -> Result<Option<Arc<Token>>, Failure> {
        let Some(login) = &account.login else {
            return Ok(None);
        };
        let signed_in = self
            .logins
            .log_in(account, login, LoginPurpose::Token)
            .await?;
        self.secrets.note_accepted(Secret::Password);
        match self.pool.note_login(signed_in) {
            Some(token) => Ok(Some(token)),
            None => Err(Reason::UpstreamError.because(
                "MASV answered the proxy's sign-in with a token that cannot be sent in a header. Run `masv-proxy check`.",
            )),
        }
    }

    /// Puts a rejection in the account's health and, if it is new, in the log.
    fn report(&self, rejection: Failure) -> Failure {
        let state = CredentialState::Rejected(rejection.detail.clone());
        if self.secrets.health.set(state) {
            tracing::error!(account = self.pool.account(), "{rejection}");
        }
        // The next success must count as a first one, so that it is noticed.
        for grant in [Grant::ApiKey, Grant::Login] {
            if let Some(token) = self.pool.cache.get(&Key::of_account(grant)) {
                token.successes.store(0, Relaxed);
            }
        }
        rejection
    }
}

fn is_rejection(failure: &Failure) -> bool {
    failure.reason == Reason::CredentialRejected
}
