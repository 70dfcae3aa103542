//! Obtains, caches and renews the tokens of one MASV account.
//!
//! The broker knows nothing of a client's HTTP request. A call passes through it in three steps:
//!
//! 1. A [`Need`] describes the call. [`Broker::attempt`] chooses a token that meets the need. The
//!    token comes from the cache if possible, and otherwise from MASV or the store.
//! 2. [`Attempt::send`] sends the call. If MASV refuses the token, the attempt gets another token
//!    and replays the call, as the policy in [`retry`] decides.
//! 3. A [`Learner`] caches the tokens in the reply, so that later calls need no look-up.
//!
//! # Terms
//!
//! - A *need* ([`Need`]) lists the kinds of token that a call accepts, and names the package or
//!   transfer that the call is about.
//! - A *grant* ([`Grant`]) is a way to obtain a token, such as logging in or opening a link. The
//!   grant decides what the token allows and which clients may use it.
//! - A *source* ([`resolver::TokenSource`]) obtains the tokens of some grants, from MASV or from
//!   the store.
//! - A *resolver* ([`Resolver`]) pairs a source with the token cache, and starts attempts.
//! - An *attempt* ([`Attempt`]) tracks the token of one call, from the first choice through every
//!   replay.
//! - A *learner* ([`Learner`]) collects the tokens in a reply that is on its way to a client.
//! - The *directory* ([`Directory`]) finds a package at MASV, and with it the package's management
//!   token.
//! - A *search* reads MASV's lists to find the package or the transfer that has a given id.
//! - A *note* ([`Notes`]) is the directory's memory of where a package was last listed.
//! - The *records* ([`Records`]) are the broker's entries in the store. They hold what MASV will
//!   not give again, such as a portal package's write token or a link's secret.
//! - A *scope* ([`Scope`]) is the teams and portals that a client may reach, with all that belongs
//!   to them. A client that has a scope is *confined*.
//! - The *secrets* ([`SecretSource`]) are the account's API key and password.
//! - A *credential* is what authorizes a call at MASV: the API key or a token. The broker treats
//!   the API key as a token that never expires. The *account's credential* is its API key or its
//!   login.
//! - A *private* token may be used only by the client whose call obtained it. All other tokens are
//!   *shared* among the account's clients.
//! - A *refusal* is a reply of 401, 403 or 404, any of which may mean that the token has died.
//! - A *probe* is a cheap call that any working token may make. Its outcome tells a dead token from
//!   a forbidden call.
//! - The *pool* ([`TokenPool`]) holds the token cache and the client for MASV's API, which all
//!   parts of the broker share.
//! - A *handle* is the harmless text that a client sees in a reply instead of a token.

mod account;
mod attempt;
mod cache;
mod directory;
mod key;
mod learner;
mod need;
mod negative_cache;
mod ownership;
mod paced_api;
mod records;
mod resolver;
mod retry;
mod scope;
mod search_limiter;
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
use key::{Grant, TokenKey};
pub use learner::{Learner, ReplyContext};
pub use need::{Access, Need};
pub use ownership::Subject;
use ownership::{EarnedBy, Ownership};
use paced_api::PacedApi;
pub use records::LinkCredentials;
use records::Records;
use resolver::Resolver;
pub use retry::may_mean_bad_token;
pub use scope::Scope;
use search_limiter::SearchLimiter;
use sources::AllSources;
use sources::link::LinkSource;
use sources::package::PackageSource;
use sources::transfer::{TransferLimits, TransferSource};
use sources::user::UserSource;
use teams::Teams;
use token::Token;
use token_pool::TokenPool;

/// Sets how many notes the directory keeps for each token that the cache can hold. A note takes
/// only a tenth of a token's memory.
const NOTES_FOR_EACH_TOKEN: usize = 2;
/// Keeps room for this many notes, however small the token cache is.
const MIN_NOTES: usize = 10_000;

/// Holds what a broker needs from the rest of the process.
pub struct BrokerResources {
    pub api: Api,
    pub store: Arc<StoreCache>,
    pub counters: BrokerCounters,
    pub audit: Arc<AuditLog>,
}

/// Manages the tokens of one account.
///
/// A broker outlasts a new value of the API key or the password. A reload builds a new broker if a
/// secret is added or removed, or if the email address, the team or the broker's settings change.
pub struct Broker {
    settings: BrokerSettings,
    pool: Arc<TokenPool>,
    secrets: Arc<SecretSource>,
    /// Chooses among all kinds of token, for clients' calls.
    resolver: Resolver<AllSources>,
    /// Chooses only between the API key and the user token, for the broker's own calls.
    user: Resolver<UserSource>,
    teams: Arc<Teams>,
    directory: Arc<Directory>,
    transfers: Arc<TransferSource>,
    records: Arc<Records>,
    /// Limits the searches that check whether an id is in a confined client's scope. The searches
    /// that obtain a package's or a transfer's token do not count against this limiter.
    scope_limiter: SearchLimiter,
    /// Signals that the account's credential has worked once. The `upkeep` task gives the signal by
    /// calling `cancel`, which stops no work.
    credential_worked: CancellationToken,
}

impl Broker {
    /// Builds a broker and starts its background tasks.
    ///
    /// The parts are built in levels, because each level calls MASV with the tokens of the level
    /// before it. The API key or user token finds packages, and a package's token creates links and
    /// lists transfers.
    ///
    /// `earlier` is the broker that the new broker replaces after a reload. The new broker takes
    /// over the earlier notes. It also uses the earlier secrets while it tests the new secrets at
    /// MASV.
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
        let masv_origin = api.upstream.origin().to_string();
        let timeouts = api.upstream.timeouts();
        // A whole search gets as much time as a single call to MASV.
        let search_timeout = timeouts.connect + timeouts.reply;

        let pool = build_pool(name, &account, &settings, api, counters);
        let user_level = build_user_level(account, &pool, store, &masv_origin, earlier);
        let directory = build_directory(&user_level, &settings, search_timeout, earlier);
        let sources = build_sources(&user_level, &directory, audit, &settings, search_timeout);

        let broker = Arc::new(Self {
            settings,
            transfers: sources.transfers.clone(),
            resolver: Resolver::new(&pool, Arc::new(sources)),
            pool,
            secrets: user_level.secrets,
            user: user_level.resolver,
            teams: user_level.teams,
            records: user_level.records,
            directory,
            scope_limiter: SearchLimiter::default(),
            credential_worked: CancellationToken::new(),
        });
        upkeep::start(&broker);
        broker
    }

    /// Chooses the credential for a call. Fails if no source has a token that meets the need.
    pub fn attempt(&self, need: Need) -> impl Future<Output = Result<Attempt, Failure>> {
        self.resolver.attempt(need)
    }

    /// Returns a learner for the tokens in the reply to `attempt`.
    pub fn learner(&self, attempt: &Attempt, context: ReplyContext) -> Learner {
        let client = context.client.clone();
        let sent_grant = attempt.grant();
        // The tokens in the reply can be shared only if the call used the account's rights. A call
        // with no credential, or with a private token, used the client's own rights.
        let used_accounts_rights = sent_grant != Grant::None && !sent_grant.is_private();
        let earned_by = if used_accounts_rights {
            EarnedBy::Account(client)
        } else {
            EarnedBy::Client(client)
        };
        // The tokens' timestamps are based on MASV's clock, which the reply's `Date` header shows.
        let api = &self.pool.api;
        let issued = api.sync_clock_and_stamp(context.asked, context.date);
        let ownership = Ownership {
            subject: context.subject.clone(),
            earned_by,
            issued,
        };
        let cache = self.pool.cache.clone();
        let records = self.records.clone();
        Learner::new(cache, records, &self.directory, ownership, context)
    }

    /// Returns the account's teams.
    ///
    /// Until the credential has worked once, this method always asks MASV, which tests the
    /// credential.
    pub async fn teams(&self) -> Result<Arc<[Team]>, Failure> {
        let max_age = if self.health().has_worked() {
            teams::MAX_LIST_AGE
        } else {
            Duration::ZERO
        };
        self.teams.no_older_than(max_age).await
    }

    /// Returns the account's teams without calling MASV, or `None` if they are not known yet.
    pub fn known_teams(&self) -> Option<Arc<[Team]>> {
        let any_age = Duration::MAX;
        self.pool.teams(any_age)
    }

    /// Waits until the credential has worked once.
    pub async fn wait_until_credential_works(&self) {
        self.credential_worked.cancelled().await;
    }

    /// Returns whether the records name `client` as the creator of the package.
    pub async fn was_created_by(&self, client: &str, package: &str) -> Result<bool, Failure> {
        self.records.was_created_by(client, package).await
    }

    /// Counts each client's entries in the records.
    pub async fn entries_by_client(&self) -> Result<BTreeMap<String, usize>, StoreError> {
        self.records.count_by_client().await
    }

    /// Drops the tokens, the note and the stored links of a package that `client` has deleted.
    pub async fn forget_package(&self, client: &Arc<str>, package: &Arc<str>) {
        let grants_of_package_tokens = [
            Grant::Management,
            Grant::Portal,
            Grant::ClientLink,
            Grant::OwnLink,
        ];
        for grant in grants_of_package_tokens {
            let key = TokenKey::new(grant, package.clone(), client);
            self.pool.cache.remove(&key);
        }
        self.directory.notes().remove(package);
        self.records
            .delete_entries_of_package(client, package)
            .await;
    }

    /// Drops the management token of a package that has been delivered, so that many small
    /// deliveries do not fill the cache.
    pub fn drop_management_token(&self, package: &str) {
        let key = TokenKey::shared(Grant::Management, package);
        self.pool.cache.remove(&key);
    }

    /// Reads the secrets again, and tests any new secret at MASV. Then ends every backoff, so that
    /// logins and look-ups that have failed can be retried at once.
    pub async fn reload_secrets(self: Arc<Self>, reload: Reload) {
        self.secrets.reload(reload).await;
    }

    /// Returns why the secrets in use may differ from the configured secrets, or `None` if nothing
    /// is wrong.
    pub fn secret_problem(&self) -> Option<String> {
        self.secrets.problem()
    }

    /// Returns whether the package is known to belong to the account, without calling MASV. `false`
    /// may only mean that the broker has not seen the package.
    pub fn is_known_own_package(&self, package: &Arc<str>) -> bool {
        let key = TokenKey::shared(Grant::Management, package.clone());
        // Only the account's own packages have a management token. The cache drops an expired token
        // after a while, so a note that places the package in one of the account's teams counts
        // too.
        self.pool.cache.get(&key).is_some() || self.directory.notes().names_a_team(package)
    }

    /// Returns the account's name in the settings.
    pub fn name(&self) -> &str {
        self.pool.account_name()
    }

    /// Returns the account with the secrets that are in use.
    pub fn account(&self) -> Arc<Account> {
        self.secrets.current()
    }

    /// Returns the id of the team that the settings name, if they name a team.
    pub fn team_id(&self) -> Option<&str> {
        self.pool.team_id.as_deref()
    }

    /// Returns whether this broker can stay in use after a reload that gives these settings.
    pub fn can_be_kept_for(&self, account: &Account, settings: &BrokerSettings) -> bool {
        self.account().is_same_apart_from_rotated_secrets(account) && self.settings == *settings
    }

    pub fn counters(&self) -> &BrokerCounters {
        &self.pool.counters
    }

    /// Returns the health of the account's credential, which says whether MASV accepts the
    /// credential.
    pub fn health(&self) -> &CredentialHealth {
        &self.secrets.health
    }

    /// Returns MASV's description of the signed-in user, or a made-up description if there has been
    /// no login.
    pub fn profile(&self) -> Value {
        self.pool.user().unwrap_or_else(|| {
            // MASV does not reveal which user an API key belongs to.
            let account = self.account();
            json!({ "id": "", "name": "masv-proxy", "email": account.email().unwrap_or_default() })
        })
    }

    /// Counts the cached tokens by kind, leaving out the API key. If `client` is given, the counts
    /// leave out other clients' private tokens, and shared tokens from outside a confined client's
    /// teams.
    pub fn cached_tokens(&self, client: Option<&Client>) -> [(TokenKind, usize); 5] {
        use TokenKind::{Management, Read, Transfer, User, Write};
        let mut counts = [User, Write, Read, Management, Transfer].map(|kind| (kind, 0));
        self.pool.cache.visit_all(|key, token| {
            if client.is_some_and(|client| !is_visible_to(client, key, token)) {
                return;
            }
            for (kind, count) in &mut counts {
                if *kind == token.credential.kind {
                    *count += 1;
                }
            }
        });
        counts
    }

    /// Returns the time until the user token expires, or `None` if no user token is cached.
    pub fn user_token_time_left(&self) -> Option<Duration> {
        let token = self.pool.cache.get(&TokenKey::of_account(Grant::Login));
        token.map(|token| token.time_left())
    }
}

/// Holds the first level of the broker, whose calls to MASV need only the API key or the user
/// token.
struct UserLevel {
    secrets: Arc<SecretSource>,
    resolver: Resolver<UserSource>,
    teams: Arc<Teams>,
    records: Arc<Records>,
}

/// Builds the token cache and the client for MASV's API, which all other parts share.
fn build_pool(
    name: &str,
    account: &Account,
    settings: &BrokerSettings,
    api: Api,
    counters: BrokerCounters,
) -> Arc<TokenPool> {
    let api = PacedApi::new(api, name.into(), settings.max_token_age);
    let max_tokens = settings.max_tokens.get();
    let team_id = account.team_id.clone();
    Arc::new(TokenPool::new(api, max_tokens, team_id, counters))
}

/// Builds the parts that hold the secrets, log in, list the teams and keep the records.
fn build_user_level(
    account: Account,
    pool: &Arc<TokenPool>,
    store: Arc<StoreCache>,
    masv_origin: &str,
    earlier: Option<&Broker>,
) -> UserLevel {
    let logins = Arc::new(Logins::new(pool.clone(), store.clone(), masv_origin.into()));
    let earlier_secrets = earlier.map(|earlier| &*earlier.secrets);
    let secrets = SecretSource::new(account, earlier_secrets, pool.clone(), logins.clone());
    let secrets = Arc::new(secrets);

    let source = UserSource::new(pool.clone(), secrets.clone(), logins);
    let resolver = Resolver::new(pool, Arc::new(source));
    let teams = Arc::new(Teams::new(resolver.clone()));

    // Several accounts can share a store, so the prefix keeps their entries apart.
    let prefix = format!("{masv_origin}|{}", pool.account_name());
    let records = Records::new(store, prefix, pool.clone(), teams.clone(), secrets.clone());
    UserLevel {
        secrets,
        resolver,
        teams,
        records: Arc::new(records),
    }
}

/// Builds the directory. If there is an earlier broker, the directory takes over its notes.
fn build_directory(
    user_level: &UserLevel,
    settings: &BrokerSettings,
    search_timeout: Duration,
    earlier: Option<&Broker>,
) -> Arc<Directory> {
    let notes = match earlier {
        Some(earlier) => earlier.directory.notes().clone(),
        None => {
            let max_tokens = settings.max_tokens.get();
            let capacity = max_tokens.saturating_mul(NOTES_FOR_EACH_TOKEN);
            Arc::new(Notes::new(capacity.max(MIN_NOTES)))
        }
    };
    let pool = &user_level.resolver.pool;
    let lists = MasvLists {
        pool: pool.clone(),
        user: user_level.resolver.clone(),
        teams: user_level.teams.clone(),
    };
    let limits = SearchLimits {
        max_pages: settings.max_pages.get(),
        timeout: search_timeout,
    };
    Arc::new(Directory::new(
        Arc::new(lists),
        pool.cache.clone(),
        notes,
        limits,
        &pool.failure_epoch,
    ))
}

/// Builds the package source, and on top of it the link source and the transfer source.
fn build_sources(
    user_level: &UserLevel,
    directory: &Arc<Directory>,
    audit: Arc<AuditLog>,
    settings: &BrokerSettings,
    search_timeout: Duration,
) -> AllSources {
    let pool = &user_level.resolver.pool;
    let records = &user_level.records;
    let packages = Arc::new(PackageSource {
        pool: pool.clone(),
        directory: directory.clone(),
        records: records.clone(),
    });
    let package_resolver = Resolver::new(pool, packages.clone());

    let links = LinkSource {
        pool: pool.clone(),
        packages: package_resolver.clone(),
        records: records.clone(),
        audit,
        is_creation_enabled: settings.create_links,
    };
    let limits = TransferLimits {
        max_packages: settings.max_transfer_packages.get(),
        timeout: search_timeout,
    };
    let transfers =
        TransferSource::new(package_resolver, directory.clone(), records.clone(), limits);
    AllSources {
        user: user_level.resolver.source.clone(),
        packages,
        links,
        transfers: Arc::new(transfers),
        records: records.clone(),
    }
}

/// Returns whether a cached token counts towards the numbers that are shown for `client`.
///
/// A private token counts only for its owner. For a confined client, a shared token counts only if
/// it came from one of the client's teams.
fn is_visible_to(client: &Client, key: &TokenKey, token: &Token) -> bool {
    if let Some(owner) = &key.client {
        return *owner == client.name;
    }
    if !client.is_confined() {
        return true;
    }
    // The parent is the id of the team, portal, package or link that the token came from.
    token
        .parent
        .as_ref()
        .is_some_and(|parent| client.teams.contains(parent))
}
