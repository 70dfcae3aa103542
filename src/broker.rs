//! One account's tokens. The broker knows nothing of the client's HTTP request.
//!
//! A `Need` says which tokens would do. The `Resolver` takes one from the cache or from its source.
//! An `Attempt` replaces it when MASV refuses it, as the policy in `retry` says.

mod attempt;
mod cache;
mod credential_state;
mod key;
mod learner;
mod lookup_limiter;
mod need;
mod negative_cache;
mod paced_api;
mod records;
mod resolver;
mod retry;
mod scope;
mod single_flight;
mod sources;
mod teams;
mod token;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::mpsc::UnboundedSender;
use tokio_util::sync::CancellationToken;

use crate::config::{Account, BrokerSettings, Client};
use crate::failure::Failure;
use crate::masv::{Api, Team, TokenKind};
use crate::store::Store;
use crate::telemetry::BrokerCounters;
pub use attempt::{Attempt, Sending};
use cache::TokenCache;
pub use credential_state::{CredentialHealth, CredentialState, Rejection};
use key::{Grant, Key};
pub use learner::{Learner, ReplyContext};
pub use need::Need;
use negative_cache::NegativeCache;
use paced_api::PacedApi;
pub use records::Link;
use records::Records;
use resolver::{Common, Resolver};
pub use retry::is_refusal;
pub use scope::{Access, Scope};
use sources::AllSources;
use sources::link::LinkSource;
use sources::package::PackageSource;
use sources::transfer::TransferSource;
use sources::user::UserSource;
use teams::Teams;

/// A change of credential makes a new broker, so no token outlives the account that earned it.
pub struct Broker {
    settings: BrokerSettings,
    resolver: Resolver<AllSources>,
    user: Arc<UserSource>,
    teams: Arc<Teams>,
    records: Arc<Records>,
    backoff_cleared: Mutex<CancellationToken>,
}

impl Broker {
    /// Each source makes its calls with the tokens of the level below it.
    pub fn new(
        name: &str,
        account: Account,
        settings: BrokerSettings,
        api: Api,
        store: Arc<Store>,
        counters: BrokerCounters,
        rejections: UnboundedSender<Rejection>,
    ) -> Self {
        let key_prefix = format!("{}|{name}", api.upstream.origin());
        let common = Arc::new(Common {
            api: PacedApi::new(api, name.into(), settings.max_token_age),
            cache: TokenCache::new(settings.max_tokens.get()).into(),
            negative_cache: NegativeCache::default(),
            counters,
        });

        let user = Arc::new(UserSource::new(account, common.clone(), rejections));
        let teams = Arc::new(Teams::new(Resolver {
            common: common.clone(),
            source: user.clone(),
        }));
        let records = Arc::new(Records::new(store, key_prefix, teams.clone()));

        let packages = Arc::new(PackageSource::new(
            teams.clone(),
            records.clone(),
            settings.max_pages.get(),
        ));
        let by_package = Resolver {
            common: common.clone(),
            source: packages.clone(),
        };

        let links = LinkSource::new(by_package.clone(), records.clone(), settings.create_links);
        let transfers = TransferSource::new(
            by_package,
            teams.clone(),
            records.clone(),
            settings.max_transfer_packages.get(),
        );
        let resolver = Resolver {
            common,
            source: AllSources {
                user: user.clone(),
                packages,
                links,
                transfers,
            }
            .into(),
        };
        Self {
            settings,
            resolver,
            user,
            teams,
            records,
            backoff_cleared: Mutex::default(),
        }
    }

    /// Chooses the credential for a call.
    pub async fn attempt(&self, need: Need) -> Result<Attempt, Failure> {
        self.resolver.attempt(need).await
    }

    /// For the tokens in the reply to `attempt`.
    pub fn learner(&self, attempt: &Attempt, context: ReplyContext) -> Learner {
        let issued = self.resolver.common.api.issued(context.asked, context.date);
        Learner::new(
            self.cache().clone(),
            self.records.clone(),
            attempt.grant(),
            issued,
            context,
        )
    }

    /// Proves the credential, if nothing has yet.
    pub async fn teams(&self) -> Result<Arc<[Team]>, Failure> {
        self.teams
            .no_older_than(if self.health().has_worked() {
                teams::FRESH
            } else {
                Duration::ZERO
            })
            .await
    }

    /// Makes no call.
    pub fn known_teams(&self) -> Option<Arc<[Team]>> {
        self.teams.known(Duration::MAX)
    }

    pub async fn was_created_by(&self, client: &str, package: &str) -> Result<bool, Failure> {
        self.records.was_created_by(client, package).await
    }

    /// The package has been deleted.
    pub async fn forget_package(&self, client: &Arc<str>, package: &Arc<str>) {
        for grant in [
            Grant::Management,
            Grant::Portal,
            Grant::ClientLink,
            Grant::OwnLink,
        ] {
            self.cache()
                .remove(&Key::new(grant, package.clone(), client));
        }
        self.records.delete_package(client, package).await;
    }

    /// Lets the next call try the credential at once.
    pub fn clear_backoff(&self) {
        self.user.clear_backoff();
        self.teams.forget_failure();
        self.cache().forget_failures();
        std::mem::take(&mut *self.backoff_cleared.lock()).cancel();
    }

    /// It is cancelled by the next `clear_backoff`.
    pub fn backoff_cleared(&self) -> CancellationToken {
        self.backoff_cleared.lock().clone()
    }

    /// Whether the package is known to be the account's own.
    pub fn manages(&self, client: &Arc<str>, package: &Arc<str>) -> bool {
        self.cache()
            .get(&Key::new(Grant::Management, package.clone(), client))
            .is_some()
    }

    pub fn name(&self) -> &str {
        &self.resolver.common.api.account
    }

    pub fn account(&self) -> &Account {
        self.user.account()
    }

    pub fn is_made_from(&self, account: &Account, settings: &BrokerSettings) -> bool {
        self.account() == account && self.settings == *settings
    }

    pub fn counters(&self) -> &BrokerCounters {
        &self.resolver.common.counters
    }

    pub fn health(&self) -> &CredentialHealth {
        &self.user.health
    }

    /// MASV's description of the signed-in user.
    pub fn profile(&self) -> serde_json::Value {
        self.user.profile()
    }

    /// Counts those that `client` may use, or with `None` all of them.
    pub fn cached_tokens(&self, client: Option<&Client>) -> [(TokenKind, usize); 5] {
        use TokenKind::{Management, Read, Transfer, User, Write};
        let mut counts = [User, Write, Read, Management, Transfer].map(|kind| (kind, 0));
        self.cache().for_each(|key, token| {
            let is_visible = client.is_none_or(|client| match &key.client {
                Some(owner) => *owner == client.name,
                None => {
                    !client.is_confined()
                        || token
                            .parent
                            .as_ref()
                            .is_some_and(|team| client.teams.contains(team))
                }
            });
            if let Some((_, count)) = counts
                .iter_mut()
                .find(|(kind, _)| *kind == token.credential.kind)
            {
                *count += usize::from(is_visible);
            }
        });
        counts
    }

    pub fn user_token_time_left(&self) -> Option<Duration> {
        self.cache()
            .get(&Key::of_account(Grant::Login))
            .map(|token| token.time_left())
    }

    fn cache(&self) -> &Arc<TokenCache> {
        &self.resolver.common.cache
    }
}
