//! Read tokens: opening a stored link again, and creating the one link of an own package.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use governor::clock::Clock;
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use http::StatusCode;
use quick_cache::sync::Cache;
use rand::distr::{Alphanumeric, SampleString};

use super::calls::token_for;
use super::need::{Job, Key};
use super::records::{KEPT, Slot};
use super::{Broker, Link, Need, Token};
use crate::failure::{Failure, Reason};
use crate::masv::Call;

const CLAIM_POLL: Duration = Duration::from_millis(50);

/// For each package: five links at once, then one a minute.
pub(super) struct LinkBudget(Cache<String, Arc<DefaultDirectRateLimiter>>);

impl LinkBudget {
    pub fn new() -> Self {
        Self(Cache::new(4096))
    }

    fn spend(&self, package: &str) -> Result<(), Failure> {
        let quota = Quota::per_minute(NonZeroU32::MIN).allow_burst(const { NonZeroU32::new(5).unwrap() });
        let Ok(limiter) = self
            .0
            .get_or_insert_with(package, || Ok::<_, std::convert::Infallible>(Arc::new(RateLimiter::direct(quota))));
        limiter.check().map_err(|until| {
            Reason::LinkLimit
                .because(
                    "The proxy's download links for this package keep being locked, disabled or refused, so it makes \
                     one a minute at most. Try again later, and check the package in MASV.",
                )
                .retry_after(until.wait_time_from(limiter.clock().now()))
        })
    }
}

enum Opening {
    Opened(Arc<Token>),
    Denied(StatusCode),
}

impl Broker {
    pub(super) async fn open_client_link(self: &Arc<Self>, key: Key<'_>) -> Result<Option<Arc<Token>>, Failure> {
        let Some(link) = self.load(Slot::Secret(key)).await? else {
            return Ok(None);
        };
        match self.open(key, &link).await? {
            Opening::Opened(token) => Ok(Some(token)),
            Opening::Denied(status) => Err(Reason::LinkRefused.because(format!(
                "MASV no longer accepts the link that this client opened for the package (status {}). It may be \
                 expired, locked or disabled, or have a new password. Open a working link through the proxy.",
                status.as_u16()
            ))),
        }
    }

    pub(super) async fn open_own_link(
        self: &Arc<Self>,
        job: &Job,
        client: &Arc<str>,
    ) -> Result<Option<Arc<Token>>, Failure> {
        let key = job.key();
        let dead = self.own_link(key).await;
        if let Some(link) = &dead
            && let Opening::Opened(token) = self.open(key, link).await?
        {
            return Ok(Some(token));
        }
        if !job.may_create_link {
            return Ok(None);
        }
        // Comes first, so that an id which is not the account's gets its 404 and writes nothing.
        self.attempt(Need::management(key.id, client)).await?;
        if !self.settings.create_links {
            return Err(Reason::LinkCreationOff.because(
                "Downloading the account's own package needs a link, and the proxy may not create one. Set \
                 broker.create_links = true, or open a link through the proxy first.",
            ));
        }
        let link = self.agree_on_link(key, client, dead.as_ref()).await?;
        match self.open(key, &link).await? {
            Opening::Opened(token) => Ok(Some(token)),
            Opening::Denied(status) => Err(no_link("open the download link that it had just created", status)),
        }
    }

    /// A store that fails has no link: making a second one is better than failing the download.
    async fn own_link(self: &Arc<Self>, key: Key<'_>) -> Option<Link> {
        self.load(Slot::Secret(key)).await.ok().flatten()
    }

    /// Of all processes on the store, one creates the link and the others wait for it.
    async fn agree_on_link(
        self: &Arc<Self>,
        key: Key<'_>,
        client: &Arc<str>,
        dead: Option<&Link>,
    ) -> Result<Link, Failure> {
        let claim = self.entry_name(Slot::LinkClaim(key.id));
        loop {
            let lock = self.store.try_lock(&claim).await;
            let outcome = match self.own_link(key).await.filter(|link| dead.is_none_or(|dead| dead.id != link.id)) {
                Some(link) => Ok(link),
                None if lock.is_some() => self.create_link(key, client).await,
                None => {
                    tokio::time::sleep(CLAIM_POLL).await;
                    continue;
                }
            };
            if let Some(lock) = lock {
                lock.release().await;
            }
            return outcome;
        }
    }

    async fn create_link(self: &Arc<Self>, key: Key<'_>, client: &Arc<str>) -> Result<Link, Failure> {
        self.link_budget.spend(key.id)?;
        // The prefix meets any rule about the kinds of character in a password.
        let password = format!("Mp9-{}", Alphanumeric.sample_string(&mut rand::rng(), 28));
        let reply =
            self.call_for(Need::management(key.id, client), &Call::create_link(key.id, &password), false).await?.reply;
        let (Some(id), Some(secret)) = (reply.json["id"].as_str(), reply.json["download_secret"].as_str()) else {
            return Err(if reply.is_denial() {
                no_link("create a download link", reply.status)
            } else {
                reply.unexpected()
            });
        };
        self.counters.links.inc();
        tracing::info!(
            account = self.name,
            package = key.id,
            link = id,
            "created a private link to download the account's own package"
        );
        let link = Link { id: id.to_owned(), secret: secret.to_owned(), password: Some(password.into_bytes()) };
        self.save(Slot::Secret(key), &link, KEPT).await;
        Ok(link)
    }

    async fn open(self: &Arc<Self>, key: Key<'_>, link: &Link) -> Result<Opening, Failure> {
        let answer = self.call(&Call::open_link(&link.id, &link.secret, link.password.as_deref()), None).await?;
        if answer.reply.is_denial() {
            return Ok(Opening::Denied(answer.reply.status));
        }
        let token = token_for(key.id, self.keep(&answer, key.source, key.holder, None))
            .ok_or_else(|| answer.reply.unexpected())?;
        self.prolong(Slot::Secret(key)).await;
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
