//! Obtains read tokens, which come from opening a link.
//!
//! A *read token* downloads a package. A *management token* lets the account manage a package, for
//! example to create a link, but cannot download.
//!
//! There are two kinds of link. If a client has opened a link through the proxy, that link is
//! stored and can be opened again. For a package of the account, the proxy creates one private link
//! of its own. The proxy replaces that link when MASV stops accepting it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use http::StatusCode;
use rand::distr::{Alphanumeric, SampleString};

use super::package::PackageSource;
use crate::broker::key::{Grant, TokenKey};
use crate::broker::need::Need;
use crate::broker::negative_cache::CallId;
use crate::broker::ownership::{EarnedBy, Subject};
use crate::broker::paced_api::Answer;
use crate::broker::records::{LinkCredentials, Records};
use crate::broker::resolver::{FetchRequest, Resolver, TokenSource};
use crate::broker::retry::Probe;
use crate::broker::token::Token;
use crate::broker::token_pool::TokenPool;
use crate::failure::{Failure, Reason};
use crate::masv::Call;
use crate::telemetry::{AuditEvent, AuditLine, AuditLog, Outcome};

/// Sets the pause between reads of the store while another process is creating the package's link.
const LOCK_POLL: Duration = Duration::from_millis(50);
/// Limits how many links may be created for one package in a burst, by all processes on the store
/// together.
const CREATION_BURST: u32 = 5;
/// Sets how long each further link must wait once the burst is spent.
const CREATION_INTERVAL: Duration = Duration::from_secs(60);
/// Tells a used-up link from a broken link. A link that stops working counts as used up if its last
/// read token served at least this many successful calls.
///
/// A link allows a limited number of downloads, and MASV may count each file as a download. Normal
/// work can thus use a link up, so its replacement does not count against the limit on new links.
const MIN_CALLS_OF_USED_UP_LINK: u64 = 3;

/// Gives the outcome of opening a link.
enum Opening {
    /// MASV has answered with this read token.
    Opened(Arc<Token>),
    /// MASV has refused the link with this 4xx status.
    Refused(StatusCode),
}

/// Supplies the tokens of [`Grant::ClientLink`] and [`Grant::OwnLink`].
pub struct LinkSource {
    pub pool: Arc<TokenPool>,
    /// Supplies the management token that is needed to create a link.
    pub packages: Resolver<PackageSource>,
    pub records: Arc<Records>,
    pub audit: Arc<AuditLog>,
    /// Mirrors the setting `broker.create_links`.
    pub is_creation_enabled: bool,
}

#[async_trait]
impl TokenSource for LinkSource {
    async fn fetch(&self, request: &FetchRequest) -> Result<Option<Arc<Token>>, Failure> {
        match request.job.key.grant {
            Grant::ClientLink => self.client_token(request).await,
            // The only other grant that reaches this source is `Grant::OwnLink`.
            _ => self.open_own_link(request).await,
        }
    }

    /// Tests whether MASV still accepts `token`, by reading the token's package.
    async fn probe(&self, key: &TokenKey, token: &Arc<Token>, _: Option<CallId>) -> Probe {
        self.pool.api.probe(&Call::package(&key.id), token).await
    }
}

impl LinkSource {
    /// Returns a read token from the link that the client has opened, or `Ok(None)` if the client
    /// has opened no link to the package.
    ///
    /// Opening a link may use up one of its downloads, so a stored token is used for as long as it
    /// works.
    async fn client_token(&self, request: &FetchRequest) -> Result<Option<Arc<Token>>, Failure> {
        let key = &request.job.key;
        let Some(link) = self.records.load_link(key).await? else {
            return Ok(None);
        };
        // The stored token is skipped when the request replaces a stale token, because the store
        // probably holds that same stale token.
        if request.stale.is_none()
            && let Some(stored) = self.records.load_token(key).await?
        {
            return Ok(Some(stored));
        }
        match self.open(key, &link).await? {
            Opening::Opened(token) => {
                // Saving only stages the token. The flush writes it to the store.
                self.records.save_token(key, &token).await;
                self.records.flush().await;
                Ok(Some(token))
            }
            Opening::Refused(status) => Err(Reason::LinkRefused.because(format!(
                "MASV no longer accepts the link that this client opened for the package (status \
                 {}). It may be expired, locked or disabled, or have a new password. Open a \
                 working link through the proxy.",
                status.as_u16()
            ))),
        }
    }

    /// Opens the proxy's own link to the package, after creating a link if none works.
    ///
    /// Returns `Ok(None)` if a new link is needed, but the client's call may not create a link.
    /// Only a call whose first choice is a read token may create a link.
    async fn open_own_link(&self, request: &FetchRequest) -> Result<Option<Arc<Token>>, Failure> {
        let key = &request.job.key;
        let old = self.stored_own_link(key).await;
        if let Some(link) = &old
            && let Opening::Opened(token) = self.open(key, link).await?
        {
            return Ok(Some(token));
        }
        if !request.job.may_create_link {
            return Ok(None);
        }
        // The management token is obtained only to check that the package is the account's. Any
        // other id gets its 404 here, before taking the lock would cause a write to the store.
        self.packages
            .attempt(Need::management(&key.id, &request.client))
            .await?;
        if !self.is_creation_enabled {
            return Err(Reason::LinkCreationOff.because(
                "Downloading the account's own package needs a link, and the proxy may not create \
                 one. Set broker.create_links = true, or open a link through the proxy first.",
            ));
        }
        let new_link = self.replace_link(request, old.as_ref()).await?;
        match self.open(key, &new_link).await? {
            Opening::Opened(token) => Ok(Some(token)),
            Opening::Refused(status) => Err(own_link_refused(
                "open the download link that it had just created",
                status,
            )),
        }
    }

    /// Returns the proxy's stored link to the package.
    ///
    /// A failure of the store counts as having no link, because a second link is better than a
    /// failed download.
    async fn stored_own_link(&self, key: &TokenKey) -> Option<LinkCredentials> {
        self.records.load_link(key).await.ok().flatten()
    }

    /// Returns a link to use in place of `old`, which is `None` if the package had no stored link.
    ///
    /// Among all processes on the store, only the holder of the lock creates the link. The other
    /// processes wait until they find the link in the store.
    async fn replace_link(
        &self,
        request: &FetchRequest,
        old: Option<&LinkCredentials>,
    ) -> Result<LinkCredentials, Failure> {
        let key = &request.job.key;
        loop {
            let lock = self.records.lock_link_creation(&key.id).await;
            let stored = self.stored_own_link(key).await;
            let outcome = if let Some(link) = stored
                && old.is_none_or(|old| old.id != link.id)
            {
                // Another process has replaced the link already.
                Ok(link)
            } else if lock.is_some() {
                self.create(request).await
            } else {
                // Another process holds the lock, and is creating the link.
                tokio::time::sleep(LOCK_POLL).await;
                continue;
            };
            if let Some(lock) = lock {
                lock.release().await;
            }
            return outcome;
        }
    }

    /// Creates a link with a random password at MASV, and saves it. The caller must hold the
    /// package's lock.
    async fn create(&self, request: &FetchRequest) -> Result<LinkCredentials, Failure> {
        let key = &request.job.key;
        let was_used_up = request
            .stale
            .as_ref()
            .is_some_and(|token| token.successes.load(Relaxed) >= MIN_CALLS_OF_USED_UP_LINK);
        // The replacement of a used-up link is neither checked against the limit nor counted.
        let limit_resets_in = if was_used_up {
            None
        } else {
            Some(self.check_limit(&key.id).await?)
        };
        // The prefix satisfies any rule about which kinds of character a password must contain.
        let password = format!("Mp9-{}", Alphanumeric.sample_string(&mut rand::rng(), 28));
        let need = Need::management(&key.id, &request.client);
        let recipient = None;
        let call = Call::create_link(&key.id, recipient, Some(&password));
        let answer = self.packages.send(need, &call).await;
        self.audit_creation(request, &answer);
        let reply = answer?.reply;
        // Only a success counts against the limit, so that an outage of MASV does not use the limit
        // up.
        if reply.status.is_success()
            && let Some(from_now) = limit_resets_in
        {
            self.records.save_link_limit_reset(&key.id, from_now);
        }
        // A reply that cannot be read counts as a link with no id, which fails just below.
        let created = reply.read(&call).unwrap_or_default();
        let not_created = || {
            if reply.is_definite_4xx() {
                own_link_refused("create a download link", reply.status)
                    .caused_by(reply.error.clone())
            } else {
                reply.unexpected()
            }
        };
        let id = created.id.ok_or_else(not_created)?;
        let secret = created.download_secret.ok_or_else(not_created)?;
        self.pool.counters.links.inc();
        let account = self.pool.account_name();
        let package = &*key.id;
        tracing::info!(
            account,
            package,
            link = id,
            "created a private link to download the account's own package"
        );

        let link = LinkCredentials {
            id,
            secret,
            password: Some(password.into_bytes()),
        };
        self.records.save_link(key, &link).await;
        Ok(link)
    }

    /// Writes a link's creation to the audit log, if it has happened or may have happened.
    ///
    /// Other audit lines come from a layer of the proxy, but the broker's own calls pass through no
    /// layer.
    fn audit_creation(&self, request: &FetchRequest, answer: &Result<Answer, Failure>) {
        let outcome = match answer {
            Ok(answer) if answer.reply.status.is_success() => Outcome::Done,
            // After a 5xx, a broken connection or a timeout, MASV may have created the link.
            Ok(answer) if answer.reply.status.is_server_error() => Outcome::Unknown,
            Err(Failure {
                reason: Reason::UpstreamInterrupted | Reason::UpstreamTimeout,
                ..
            }) => Outcome::Unknown,
            // MASV has refused the call or has not received it, so there is no link to record.
            _ => return,
        };
        self.audit.record(&AuditLine {
            event: AuditEvent::LinkCreated {
                recipient: None,
                private: true,
            },
            outcome,
            client: request.client.clone(),
            peer: None,
            account: self.pool.account_name().to_owned(),
            package_id: Some(request.job.key.id.clone()),
        });
    }

    /// Checks that the package's rate limit allows a new link, and fails if it does not. The caller
    /// must hold the package's lock.
    ///
    /// The store keeps the time at which the limit *resets*, so that a whole burst is allowed
    /// again. Each new link delays the reset by one [`CREATION_INTERVAL`]. Returns the time
    /// from now until the reset, with the new link counted.
    async fn check_limit(&self, package: &str) -> Result<Duration, Failure> {
        let now = SystemTime::now();
        let resets_at = self.records.link_limit_reset(package).await;
        let time_to_reset = resets_at.and_then(|time| time.duration_since(now).ok());
        let time_with_new_link = time_to_reset.unwrap_or_default() + CREATION_INTERVAL;
        // The limit is exceeded if `time_with_new_link` is longer than the delay that a whole burst
        // of links adds to the reset.
        let wait = time_with_new_link.saturating_sub(CREATION_INTERVAL * CREATION_BURST);
        if !wait.is_zero() {
            let detail = "The proxy's download links for this package keep being locked, disabled \
                          or refused, so it creates at most one a minute. Try again later, and \
                          check the package in MASV.";
            return Err(Reason::LinkLimit.because(detail).retry_after(wait));
        }
        Ok(time_with_new_link)
    }

    /// Opens a link at MASV, and caches the read token that it gives. A success also restarts the
    /// time for which the store keeps the link.
    async fn open(&self, key: &TokenKey, link: &LinkCredentials) -> Result<Opening, Failure> {
        let call = Call::open_link(&link.id, &link.secret, link.password.as_deref());
        // The call needs no credential besides the link's secret and password.
        let mut answer = self.pool.api.send(&call, None).await?;
        if answer.reply.is_definite_4xx() {
            return Ok(Opening::Refused(answer.reply.status));
        }
        // `earned_by` decides who may use the token. The cache key names a client only if that
        // client has opened the link, and the token is then private to that client.
        let earned_by = match &key.client {
            Some(client) => EarnedBy::Client(client.clone()),
            None => EarnedBy::Broker,
        };
        let ids_in_call = Subject {
            link: Some(link.id.as_str().into()),
            ..Subject::default()
        };
        let mut tokens = answer.take_tokens_for(earned_by, ids_in_call);
        let Some((_, token)) = tokens.find(|(found_key, _)| found_key == key) else {
            return Err(answer.reply.unexpected());
        };
        self.pool.cache.insert(key.clone(), token.clone());
        self.records.extend_link(key).await;
        Ok(Opening::Opened(token))
    }
}

/// Returns the error for when MASV refuses to create or open the proxy's own link.
fn own_link_refused(action: &str, status: StatusCode) -> Failure {
    Reason::UpstreamError.because(format!(
        "MASV answered {} when the proxy tried to {action}. Only a package that is finalized and \
         has not expired can be downloaded: check its state.",
        status.as_u16()
    ))
}
