//! Read tokens. They come from opening a client's stored link, or the one link that the proxy
//! creates for a package of the account.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use http::StatusCode;
use rand::distr::{Alphanumeric, SampleString};

use super::package::PackageSource;
use crate::broker::key::{Grant, Key};
use crate::broker::need::Need;
use crate::broker::negative_cache::CallId;
use crate::broker::ownership::{EarnedBy, Subject};
use crate::broker::paced_api::Answer;
use crate::broker::records::{Link, Records};
use crate::broker::resolver::{Fetch, Resolver, TokenSource};
use crate::broker::retry::Probe;
use crate::broker::token::Token;
use crate::failure::{Failure, Reason};
use crate::masv::Call;
use crate::telemetry::{AuditEvent, AuditLine, AuditLog, Outcome};

const LOCK_POLL: Duration = Duration::from_millis(50);
/// For each package, all processes on the store together create a burst of links, and then one in each interval.
const CREATION_BURST: u32 = 5;
const CREATION_INTERVAL: Duration = Duration::from_secs(60);
/// A link that has served this many calls was used up, as happens if MASV counts each file. Its successor is free.
const CALLS_OF_USED_LINK: u64 = 3;

enum Opening {
    Opened(Arc<Token>),
    Denied(StatusCode),
}

pub struct LinkSource {
    packages: Resolver<PackageSource>,
    records: Arc<Records>,
    audit: Arc<AuditLog>,
    may_create: bool,
}

#[async_trait]
impl TokenSource for LinkSource {
    async fn fetch(&self, fetch: &Fetch) -> Result<Option<Arc<Token>>, Failure> {
        match fetch.job.key.grant {
            Grant::ClientLink => self.client_token(fetch).await,
            _ => self.open_own_link(fetch).await,
        }
    }

    async fn probe(&self, key: &Key, token: &Arc<Token>, _: Option<CallId>) -> Probe {
        self.packages
            .pool
            .api
            .probe(&Call::package(&key.id), token)
            .await
    }
}

impl LinkSource {
    pub fn new(
        packages: Resolver<PackageSource>,
        records: Arc<Records>,
        audit: Arc<AuditLog>,
        may_create: bool,
    ) -> Self {
        Self {
            packages,
            records,
            audit,
            may_create,
        }
    }

    /// Each opening may use up one of the link's downloads, so a stored token serves until MASV refuses it.
    async fn client_token(&self, fetch: &Fetch) -> Result<Option<Arc<Token>>, Failure> {
        let key = &fetch.job.key;
        let Some(link) = self.records.link(key).await? else {
            return Ok(None);
        };
        if fetch.stale.is_none()
            && let Some(stored) = self.records.load_token(key).await?
        {
            return Ok(Some(stored));
        }
        match self.open(key, &link).await? {
            Opening::Opened(token) => {
                self.records.save_token(key, &token).await;
                self.records.flush().await;
                Ok(Some(token))
            }
            Opening::Denied(status) => Err(Reason::LinkRefused.because(format!(
                "MASV no longer accepts the link that this client opened for the package (status {}). It may be \
                 expired, locked or disabled, or have a new password. Open a working link through the proxy.",
                status.as_u16()
            ))),
        }
    }

    async fn open_own_link(&self, fetch: &Fetch) -> Result<Option<Arc<Token>>, Failure> {
        let key = &fetch.job.key;
        let old = self.own_link(key).await;
        if let Some(link) = &old
            && let Opening::Opened(token) = self.open(key, link).await?
        {
            return Ok(Some(token));
        }
        if !fetch.job.may_create_link {
            return Ok(None);
        }
        // This comes first, so that an id which is not the account's gets its 404 and writes nothing.
        self.packages
            .attempt(Need::management(&key.id, &fetch.client))
            .await?;
        if !self.may_create {
            return Err(Reason::LinkCreationOff.because(
                "Downloading the account's own package needs a link, and the proxy may not create one. Set \
                 broker.create_links = true, or open a link through the proxy first.",
            ));
        }
        match self
            .open(key, &self.replace(fetch, old.as_ref()).await?)
            .await?
        {
            Opening::Opened(token) => Ok(Some(token)),
            Opening::Denied(status) => Err(no_link(
                "open the download link that it had just created",
                status,
            )),
        }
    }

    /// A store that fails has no link, since a second link is better than a failed download.
    async fn own_link(&self, key: &Key) -> Option<Link> {
        self.records.link(key).await.ok().flatten()
    }

    /// Of all processes on the store, one creates the new link and the others wait for it.
    async fn replace(&self, fetch: &Fetch, old: Option<&Link>) -> Result<Link, Failure> {
        let key = &fetch.job.key;
        loop {
            let lock = self.records.lock_link_creation(&key.id).await;
            let outcome = match self
                .own_link(key)
                .await
                .filter(|link| old.is_none_or(|old| old.id != link.id))
            {
                Some(link) => Ok(link),
                None if lock.is_some() => self.create(fetch).await,
                None => {
                    tokio::time::sleep(LOCK_POLL).await;
                    continue;
                }
            };
            if let Some(lock) = lock {
                lock.release().await;
            }
            return outcome;
        }
    }

    async fn create(&self, fetch: &Fetch) -> Result<Link, Failure> {
        let key = &fetch.job.key;
        let is_free = fetch
            .stale
            .as_ref()
            .is_some_and(|token| token.successes.load(Relaxed) >= CALLS_OF_USED_LINK);
        let limit_reset = if is_free {
            None
        } else {
            Some(self.check_limit(&key.id).await?)
        };
        // The prefix meets any rule about the kinds of character in a password.
        let password = format!("Mp9-{}", Alphanumeric.sample_string(&mut rand::rng(), 28));
        let need = Need::management(&key.id, &fetch.client);
        let call = Call::share(&key.id, None, Some(&password));
        let answer = self.packages.send(need, &call).await;
        self.audit_creation(fetch, &answer);
        let reply = answer?.reply;
        // A failed attempt does not count, so that an outage of MASV leaves the limit unspent.
        if reply.status.is_success()
            && let Some(from_now) = limit_reset
        {
            self.records.save_link_limit_reset(&key.id, from_now);
        }
        let created = reply.read(&call).unwrap_or_default();
        let (Some(id), Some(secret)) = (created.id, created.download_secret) else {
            return Err(if reply.is_denial() {
                no_link("create a download link", reply.status).caused_by(reply.error)
            } else {
                reply.unexpected()
            });
        };
        self.packages.pool.counters.links.inc();
        let account = self.packages.pool.account();
        let package = &*key.id;
        tracing::info!(
            account,
            package,
            link = id,
            "created a private link to download the account's own package"
        );

        let link = Link {
            id,
            secret,
            password: Some(password.into_bytes()),
        };
        self.records.save_link(key, &link).await;
        Ok(link)
    }

    /// The broker's own calls pass no layer, so this is the one event that is recorded outside the stack.
    fn audit_creation(&self, fetch: &Fetch, answer: &Result<Answer, Failure>) {
        let outcome = match answer {
            Ok(answer) if answer.reply.status.is_success() => Outcome::Done,
            Ok(answer) if answer.reply.status.is_server_error() => Outcome::Unknown,
            Err(Failure {
                reason: Reason::UpstreamInterrupted | Reason::UpstreamTimeout,
                ..
            }) => Outcome::Unknown,
            _ => return,
        };
        self.audit.record(&AuditLine {
            event: AuditEvent::LinkCreated {
                recipient: None,
                private: true,
            },
            outcome,
            client: fetch.client.clone(),
            peer: None,
            account: self.packages.pool.account().to_owned(),
            package_id: Some(fetch.job.key.id.clone()),
        });
    }

    /// Fails if the package's limit allows no new link yet. The caller holds the package's lock.
    ///
    /// Otherwise it returns how long the limit will take to reset once the new link is counted.
    async fn check_limit(&self, package: &str) -> Result<Duration, Failure> {
        let now = SystemTime::now();
        let limit_resets = self.records.link_limit_reset(package).await;
        let backlog = limit_resets.and_then(|time| time.duration_since(now).ok());
        let backlog = backlog.unwrap_or_default() + CREATION_INTERVAL;
        let wait = backlog.saturating_sub(CREATION_INTERVAL * CREATION_BURST);
        if !wait.is_zero() {
            let detail = "The proxy's download links for this package keep being locked, disabled or refused, so it \
                          creates at most one a minute. Try again later, and check the package in MASV.";
            return Err(Reason::LinkLimit.because(detail).retry_after(wait));
        }
        Ok(backlog)
    }

    async fn open(&self, key: &Key, link: &Link) -> Result<Opening, Failure> {
        let pool = &self.packages.pool;
        let call = Call::open_link(&link.id, &link.secret, link.password.as_deref());
        let mut answer = pool.api.send(&call, None).await?;
        if answer.reply.is_denial() {
            return Ok(Opening::Denied(answer.reply.status));
        }
        let earned_by = match &key.client {
            Some(client) => EarnedBy::Client(client.clone()),
            None => EarnedBy::Broker,
        };
        let subject = Subject {
            link: Some(link.id.as_str().into()),
            ..Subject::default()
        };
        let mut tokens = answer.take_tokens_for(earned_by, subject);
        let Some((_, token)) = tokens.find(|(found, _)| found == key) else {
            return Err(answer.reply.unexpected());
        };
        pool.cache.insert(key.clone(), token.clone());
        self.records.extend_link(key).await;
        Ok(Opening::Opened(token))
    }
}

fn no_link(action: &str, status: StatusCode) -> Failure {
    Reason::UpstreamError.because(format!(
        "MASV answered {} when the proxy tried to {action}. Only a package that is finalized and has not expired can \
         be downloaded: check its state.",
        status.as_u16()
    ))
}
