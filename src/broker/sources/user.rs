//! Obtains the credential for calls about the account: the API key, or the user token from a login.
//!
//! The API key and the password are the account's *secrets*. The token cache holds the API key as a
//! token that never expires. A *probe* is a cheap call that tests whether MASV accepts a token.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;

use crate::broker::account::{
    CredentialState, LoginPurpose, Logins, Secret, SecretSource, UserProbe,
};
use crate::broker::key::{FetchJob, Grant, TokenKey};
use crate::broker::negative_cache::CallId;
use crate::broker::resolver::{FetchRequest, TokenSource};
use crate::broker::retry::Probe;
use crate::broker::token::Token;
use crate::broker::token_pool::TokenPool;
use crate::config::Account;
use crate::failure::{Failure, Reason};

/// Supplies the credentials of [`Grant::ApiKey`] and [`Grant::Login`].
pub struct UserSource {
    pool: Arc<TokenPool>,
    secrets: Arc<SecretSource>,
    logins: Arc<Logins>,
    prober: UserProbe,
    // Adding or removing a secret builds a new broker, so these two flags never change.
    has_api_key: bool,
    has_login: bool,
}

#[async_trait]
impl TokenSource for UserSource {
    fn is_available(&self, grant: Grant) -> bool {
        match grant {
            Grant::ApiKey => {
                // After a refusal, a login takes the API key's place for a while. An account with
                // no password keeps using the API key.
                if self.has_api_key && self.has_login {
                    !self.secrets.is_key_suspended()
                } else {
                    self.has_api_key
                }
            }
            Grant::Login => self.has_login,
            // The only other grant that gets here is `Grant::None`. It needs no credential, so it
            // is always available.
            _ => true,
        }
    }

    async fn fetch(&self, request: &FetchRequest) -> Result<Option<Arc<Token>>, Failure> {
        match request.job.key.grant {
            // The API key is always in the cache, so a fetch means that MASV has refused it.
            Grant::ApiKey => self.replace_api_key(request.stale.as_ref()).await.map(Some),
            // The only other grant that is fetched here is `Grant::Login`.
            _ => self.log_in().await,
        }
    }

    async fn probe(&self, key: &TokenKey, token: &Arc<Token>, call: Option<CallId>) -> Probe {
        let probe = self.prober.run(token, call).await;
        // A probe that works counts as a successful call with the token.
        if probe == Probe::Works {
            let earlier_successes = token.successes.fetch_add(1, Relaxed);
            if earlier_successes == 0 {
                self.on_first_success(key, token);
            }
        }
        probe
    }

    fn on_first_success(&self, key: &TokenKey, token: &Token) {
        // The cache is cleared whenever a secret changes. A token from before that change says
        // nothing about the current secret, so its success is ignored.
        let requested_at = token.issued.asked;
        if self.pool.cache.was_cleared_after(requested_at) {
            return;
        }
        let secret = match key.grant {
            Grant::ApiKey => Secret::ApiKey,
            _ => Secret::Password,
        };
        self.secrets.mark_accepted(secret);
    }
}

impl UserSource {
    pub fn new(pool: Arc<TokenPool>, secrets: Arc<SecretSource>, logins: Arc<Logins>) -> Self {
        let account = secrets.current();
        Self {
            prober: UserProbe::new(pool.clone()),
            has_api_key: account.api_key.is_some(),
            has_login: account.login.is_some(),
            pool,
            secrets,
            logins,
        }
    }

    /// Probes the API key, if there is one, and never reuses an earlier probe's result. Fails if
    /// MASV refuses the API key and no new API key replaces it.
    pub async fn verify_api_key(self: &Arc<Self>) -> Result<(), Failure> {
        let cache_key = TokenKey::of_account(Grant::ApiKey);
        if let Some(token) = self.pool.cache.get(&cache_key)
            && self.prober.run(&token, None).await == Probe::Refused
        {
            // The replacement runs through `cache.fetch`, so that clients' calls wait for the same
            // result. Otherwise those calls would fail, because only the first refusal of a secret
            // waits until the secrets have been read again.
            let source = self.clone();
            let refused = token.clone();
            let replace = async move { source.replace_api_key(Some(&refused)).await.map(Some) };
            let job = FetchJob::for_key(cache_key);
            let stale = Some(token);
            self.pool.cache.fetch(job, stale, replace).await?;
        }
        Ok(())
    }

    /// Returns an API key to use in place of `refused`, after reading the secrets again if
    /// necessary. Fails if there is no new key.
    async fn replace_api_key(&self, refused: Option<&Arc<Token>>) -> Result<Arc<Token>, Failure> {
        let account = self.secrets.current();
        let cache_key = TokenKey::of_account(Grant::ApiKey);
        // The API key may have changed since the refused call began.
        if let Some(newer) = self.pool.cache.live_token_other_than(&cache_key, refused) {
            return Ok(newer);
        }
        // If the API key has worked until now, `handle_refusal` reads the secrets again. Any new
        // API key that it finds goes into the cache.
        self.secrets.handle_refusal(Secret::ApiKey, &account).await;
        if let Some(newer) = self.pool.cache.live_token_other_than(&cache_key, refused) {
            return Ok(newer);
        }
        let rejection = Reason::CredentialRejected.because(format!(
            "MASV rejects the proxy's API key. Check {}: the key may be mistyped, expired or \
             deleted.",
            account.setting_name_of(self.pool.account_name(), "api_key")
        ));
        Err(self.mark_rejected(rejection))
    }

    /// Logs in with the current password. If MASV rejects that password and a new password has
    /// replaced it, logs in once more. Returns `Ok(None)` if the account has no password.
    async fn log_in(&self) -> Result<Option<Arc<Token>>, Failure> {
        let account = self.secrets.current();
        let mut outcome = self.log_in_with(&account).await;
        if outcome.as_ref().is_err_and(is_rejection) {
            let has_new_password = self
                .secrets
                .handle_refusal(Secret::Password, &account)
                .await;
            if has_new_password {
                let account = self.secrets.current();
                outcome = self.log_in_with(&account).await;
                if outcome.as_ref().is_err_and(is_rejection) {
                    // The new password is marked as refused too, but no third login follows.
                    self.secrets
                        .handle_refusal(Secret::Password, &account)
                        .await;
                }
            }
        }
        match outcome {
            Err(mut failure) if is_rejection(&failure) => {
                failure.detail.push_str(
                    " The proxy backs off so as not to lock the account. It tries again at once \
                     after a reload, or when the password changes.",
                );
                Err(self.mark_rejected(failure))
            }
            outcome => outcome,
        }
    }

    /// Logs in once with the password of `account`, and caches the user token. Returns `Ok(None)`
    /// if the account has no password.
    async fn log_in_with(&self, account: &Account) -> Result<Option<Arc<Token>>, Failure> {
        let Some(login) = &account.login else {
            return Ok(None);
        };
        let signed_in = self
            .logins
            .log_in(account, login, LoginPurpose::Token)
            .await?;
        self.secrets.mark_accepted(Secret::Password);
        match self.pool.remember_login(signed_in) {
            Some(token) => Ok(Some(token)),
            None => Err(Reason::UpstreamError.because(
                "MASV answered the proxy's sign-in with a token that cannot be sent in a header. \
                 Run `masv-proxy check`.",
            )),
        }
    }

    /// Marks the credential as rejected, logs the rejection if it is new, and returns the
    /// rejection.
    fn mark_rejected(&self, rejection: Failure) -> Failure {
        let state = CredentialState::Rejected(rejection.detail.clone());
        let is_new = self.secrets.health.set(state);
        if is_new {
            tracing::error!(account = self.pool.account_name(), "{rejection}");
        }
        // The success counts are reset, so that the next success counts as the first.
        // `on_first_success` then marks the credential as working again.
        for grant in [Grant::ApiKey, Grant::Login] {
            if let Some(token) = self.pool.cache.get(&TokenKey::of_account(grant)) {
                token.successes.store(0, Relaxed);
            }
        }
        rejection
    }
}

/// Returns whether `failure` says that MASV does not accept the account's secret.
fn is_rejection(failure: &Failure) -> bool {
    failure.reason == Reason::CredentialRejected
}
