//! One account's tokens. The broker knows nothing of the client's HTTP request.
//!
//! A `Need` says which tokens would do. The `Resolver` takes one from the cache or from its source.
//! An `Attempt` replaces it when MASV refuses it, as the policy in `retry` says.
//!
//! The sources rest on three parts. `account` has the secrets and logs in, `directory` finds packages at MASV, and
//! `records` keeps in the store what MASV will not give again.

mod account;
mod attempt;
mod cache;
mod directory;
mod key;
mod learner;
mod lookup_limiter;
mod need;
mod negative_cache;
mod ownership;
mod paced_api;
mod records;
mod resolver;
mod retry;
mod scope;
mod sources;
mod teams;
mod token;
mod token_pool;
mod upkeep;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use crate::config::{Account, BrokerSettings, Client};
use crate::failure::Failure;
use crate::masv::{Api, Team, TokenKind};
use crate::store::{StoreCache, StoreError};
use crate::telemetry::{AuditLog, BrokerCounters};
pub use account::{CredentialHealth, CredentialState, Reload};
use account::{Logins, SecretSource};
pub use attempt::{Attempt, Sending};
pub use directory::ListCall;
use directory::{Directory, MasvLists, Notes, SearchLimits};
use key::{Grant, Key};
pub use learner::{Learner, ReplyContext};
use lookup_limiter::LookupLimiter;
pub use need::Need;
pub use ownership::Subject;
use ownership::{EarnedBy, Ownership};
use paced_api::PacedApi;
pub use records::Link;
use records::Records;
use resolver::Resolver;
pub use retry::is_refusal;
pub use scope::{Access, Scope};
use sources::AllSources;
use sources::link::LinkSource;
use sources::package::PackageSource;
use sources::transfer::{TransferLimits, TransferSource};
use sources::user::UserSource;
use teams::Teams;
use token_pool::TokenPool;

/// A note takes a tenth of a token's memory, so the directory keeps more of them than the cache keeps tokens.
const NOTES_FOR_EACH_TOKEN: usize = 2;
const MIN_NOTES: usize = 10_000;

/// What the brokers of all accounts are built on.
pub struct BrokerResources {
    pub api: Api,
    pub store: Arc<StoreCache>,
    pub counters: BrokerCounters,
    pub audit: Arc<AuditLog>,
}

/// A broker outlasts a new API key or password. Another user, another team or other settings make a new one.
pub struct Broker {
    settings: BrokerSettings,
    pool: Arc<TokenPool>,
    secrets: Arc<SecretSource>,
    /// It chooses among all kinds of token, for clients' calls.
    resolver: Resolver<AllSources>,
    /// It has the account's own credential alone.
    user: Resolver<UserSource>,
    teams: Arc<Teams>,
    directory: Arc<Directory>,
    transfers: Arc<TransferSource>,
    records: Arc<Records>,
    /// It limits the searches of confined clients for things other than packages and transfers.
    scope_limiter: LookupLimiter,
    /// It is cancelled when the credential has worked for the first time.
    first_proof: CancellationToken,
}

impl Broker {
    /// Builds the sources, each of which makes its calls with the tokens of the level below it, and starts their upkeep.
    ///
    /// `earlier` is the broker that this one replaces. It hands on its notes, and the secrets that are known to work.
    pub fn start(
        name: &str,
        account: Account,
        settings: BrokerSettings,
        resources: BrokerResources,
        earlier: Option<&Self>,
    ) -> Arc<Self> {
        let BrokerResources {
            api,
            store,
            counters,
            audit,
        } = resources;
        let upstream = api.upstream.origin().to_string();
        let timeouts = api.upstream.timeouts();
        // A whole search may take as long as one of its calls may.
        let deadline = timeouts.connect + timeouts.reply;
        let team_id = account.team_id.clone();

        let api = PacedApi::new(api, name.into(), settings.max_token_age);
        let max_tokens = settings.max_tokens.get();
        let pool = Arc::new(TokenPool::new(api, max_tokens, team_id, counters));
        let logins = Arc::new(Logins::new(pool.clone(), store.clone(), upstream.clone()));
        let earlier_secrets = earlier.map(|earlier| &*earlier.secrets);
        let secrets = SecretSource::new(account, earlier_secrets, pool.clone(), logins.clone());
        let secrets = Arc::new(secrets);
        let user = UserSource::new(pool.clone(), secrets.clone(), logins);
        let user = Resolver::new(&pool, user.into());
        let teams = Arc::new(Teams::new(user.clone()));
        let records = Arc::new(Records::new(
            store,
            format!("{upstream}|{name}"),
            pool.clone(),
            teams.clone(),
            secrets.clone(),
        ));

        let notes = match earlier {
            Some(earlier) => earlier.directory.notes().clone(),
            None => Notes::new(
                max_tokens
                    .saturating_mul(NOTES_FOR_EACH_TOKEN)
                    .max(MIN_NOTES),
            )
            .into(),
        };
        let lists = MasvLists {
            user: user.clone(),
            teams: teams.clone(),
        };
        let limits = SearchLimits {
            max_pages: settings.max_pages.get(),
            deadline,
        };
        let directory = Arc::new(Directory::new(
            Arc::new(lists),
            pool.cache.clone(),
            notes,
            limits,
            &pool.failure_epoch,
        ));
        let packages = Arc::new(PackageSource {
            pool: pool.clone(),
            directory: directory.clone(),
            records: records.clone(),
        });

        let by_package = Resolver::new(&pool, packages.clone());
        let links = LinkSource::new(
            by_package.clone(),
            records.clone(),
            audit,
            settings.create_links,
        );
        let limits = TransferLimits {
            max_packages: settings.max_transfer_packages.get(),
            deadline,
        };
        let transfers = Arc::new(TransferSource::new(
            by_package,
            directory.clone(),
            records.clone(),
            limits,
        ));
        let sources = AllSources {
            user: user.source.clone(),
            packages,
            links,
            transfers: transfers.clone(),
            records: records.clone(),
        };
        let broker = Arc::new(Self {
            settings,
            resolver: Resolver::new(&pool, sources.into()),
            pool,
            secrets,
            user,
            teams,
            directory,
            transfers,
            records,
            scope_limiter: LookupLimiter::default(),
            first_proof: CancellationToken::new(),
        });
        upkeep::start(&broker);
        broker
    }

    /// Chooses the credential for a call.
    pub fn attempt(&self, need: Need) -> impl Future<Output = Result<Attempt, Failure>> {
        self.resolver.attempt(need)
    }

    /// Returns what takes the tokens in the reply to `attempt`.
    pub fn learner(&self, attempt: &Attempt, context: ReplyContext) -> Learner {
        let client = context.client.clone();
        let sent = attempt.grant();
        let ownership = Ownership {
            subject: context.subject.clone(),
            earned_by: if sent == Grant::None || sent.is_private() {
                EarnedBy::Client(client)
            } else {
                EarnedBy::Account(client)
            },
            issued: self.pool.api.issued(context.asked, context.date),
        };
        let cache = self.pool.cache.clone();
        let records = self.records.clone();
        Learner::new(cache, records, &self.directory, ownership, context)
    }

    /// Returns the account's teams. That proves the credential, if nothing has yet.
    pub async fn teams(&self) -> Result<Arc<[Team]>, Failure> {
        let max_age = if self.health().has_worked() {
            teams::FRESH
        } else {
            Duration::ZERO
        };
        self.teams.no_older_than(max_age).await
    }

    /// Returns the teams with no call to MASV.
    pub fn known_teams(&self) -> Option<Arc<[Team]>> {
        self.pool.teams(Duration::MAX)
    }

    /// Waits until the credential has worked once.
    pub async fn first_proof(&self) {
        self.first_proof.cancelled().await;
    }

    pub async fn was_created_by(&self, client: &str, package: &str) -> Result<bool, Failure> {
        self.records.was_created_by(client, package).await
    }

    /// Counts the stored entries that belong to each client.
    pub async fn entries_by_client(&self) -> Result<BTreeMap<String, usize>, StoreError> {
        self.records.count_by_client().await
    }

    /// Drops all that is known of a package that has been deleted.
    pub async fn forget_package(&self, client: &Arc<str>, package: &Arc<str>) {
        for grant in [
            Grant::Management,
            Grant::Portal,
            Grant::ClientLink,
            Grant::OwnLink,
        ] {
            let key = Key::new(grant, package.clone(), client);
            self.pool.cache.remove(&key);
        }
        self.directory.notes().remove(package);
        self.records.delete_package(client, package).await;
    }

    /// Drops the token of a package that has been delivered, so that many small deliveries do not fill the cache.
    pub fn release_package(&self, package: &str) {
        self.pool
            .cache
            .remove(&Key::new(Grant::Management, package, &Arc::default()));
    }

    /// Reads the secrets again, tries those that are new, and ends every backoff.
    pub async fn reload_secrets(self: Arc<Self>, reload: Reload) {
        self.secrets.reload(reload).await;
    }

    /// Says why the secrets in use may not be those that the settings give.
    pub fn secret_problem(&self) -> Option<String> {
        self.secrets.problem()
    }

    /// Whether the package is known to be the account's own.
    pub fn manages(&self, package: &Arc<str>) -> bool {
        let key = Key::shared(Grant::Management, package.clone());
        // An expired token is dropped after a while, and the note of its package stays.
        self.pool.cache.get(&key).is_some() || self.directory.notes().names_a_team(package)
    }

    pub fn name(&self) -> &str {
        self.pool.account()
    }

    /// Returns the account with the secrets that are in use.
    pub fn account(&self) -> Arc<Account> {
        self.secrets.current()
    }

    /// Returns the team that the settings name.
    pub fn team_id(&self) -> Option<&str> {
        self.pool.team_id.as_deref()
    }

    /// Whether this broker can go on under new settings.
    pub fn fits(&self, account: &Account, settings: &BrokerSettings) -> bool {
        self.account().is_same_user(account) && self.settings == *settings
    }

    pub fn counters(&self) -> &BrokerCounters {
        &self.pool.counters
    }

    pub fn health(&self) -> &CredentialHealth {
        &self.secrets.health
    }

    /// Returns MASV's description of the signed-in user.
    pub fn profile(&self) -> Value {
        self.pool.user().unwrap_or_else(|| {
            // An API key does not say whose it is.
            let account = self.account();
            json!({ "id": "", "name": "masv-proxy", "email": account.email().unwrap_or_default() })
        })
    }

    /// Counts those that `client` may use, or with `None` all of them.
    pub fn cached_tokens(&self, client: Option<&Client>) -> [(TokenKind, usize); 5] {
        use TokenKind::{Management, Read, Transfer, User, Write};
        let mut counts = [User, Write, Read, Management, Transfer].map(|kind| (kind, 0));
        self.pool.cache.for_each(|key, token| {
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
        let token = self.pool.cache.get(&Key::of_account(Grant::Login));
        token.map(|token| token.time_left())
    }
}
