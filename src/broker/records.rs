//! Reads and writes the broker's entries in the store, which are called its records.
//!
//! The records hold what MASV will not give again, or only at a cost: private tokens, the secrets
//! of links, the package of each transfer and the creator of each package. `docs/state.md` gives
//! the format.
//!
//! A token is *private* if only the client whose call produced it may use it. An example is the
//! read token from a link that the client has opened.
//!
//! Each entry lists the teams of the account that wrote it, and only an account in one of those
//! teams may use it. An entry that is written while the teams are unknown is *unbound*. In place of
//! the teams it carries the *credential's mark*, which is a hash of the account's email address or
//! API key. [`Records::bind_to_teams`] fills in the teams later.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::account::SecretSource;
use super::key::{Grant, TokenKey};
use super::teams::Teams;
use super::token::{Issued, Token};
use super::token_pool::TokenPool;
use crate::clock::unix_seconds;
use crate::failure::{Failure, Reason};
use crate::masv::{Team, TokenKind};
use crate::store::{Lock, StoreCache, StoreError, hash};

/// Sets how long an entry is kept if MASV announces no expiry for it. For a link's entry, that time
/// starts again whenever the link is opened.
const RETENTION: Duration = Duration::from_secs(90 * 86_400);
/// Sets how long a token stays stored after the expiry in its `exp` claim. That claim is only a
/// hint, so MASV may still accept the token.
const GRACE: Duration = Duration::from_secs(86_400);
/// Tells a credential's mark from a team id, because an entry keeps both in the same list.
const MARK_PREFIX: &str = "credential:";
/// Limits how long other processes wait for a process that dies while it creates a link.
const LINK_LOCK_LIFE: Duration = Duration::from_secs(20);

/// Holds what is needed to open a link again. The type has no `Debug`, because it holds secrets.
#[derive(Clone, Serialize, Deserialize)]
pub struct LinkCredentials {
    pub id: String,
    pub secret: String,
    /// Holds the password as the header carried it. The bytes need not be UTF-8.
    pub password: Option<Vec<u8>>,
}

#[derive(Serialize, Deserialize)]
struct StoredToken {
    token: String,
    /// Names the package of a transfer token.
    package: Option<Arc<str>>,
    /// Names the portal of a write token.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    portal: Option<Arc<str>>,
}

/// Names the package that a transfer belongs to.
#[derive(Serialize, Deserialize)]
struct StoredParent {
    package: Arc<str>,
}

/// Wraps a stored value with the teams that may use it.
#[derive(Serialize, Deserialize)]
struct StoredEntry<T> {
    /// Lists the ids of the account's teams, or only the credential's mark if the entry is unbound.
    ///
    /// The teams identify an account better than its name, which two accounts may share, or its API
    /// key, which may be rotated.
    teams: Vec<String>,
    value: T,
}

/// Gives access to one account's entries in the store.
///
/// The `save_` methods only *stage* a change, which means that it waits in memory.
/// [`Records::flush`] writes the staged changes to the store.
pub struct Records {
    store: Arc<StoreCache>,
    /// Holds the start of every entry's name, which is `<upstream>|<account name>`.
    prefix: String,
    /// Holds the account's token cache, and the list of teams that was last fetched.
    pool: Arc<TokenPool>,
    teams: Arc<Teams>,
    secrets: Arc<SecretSource>,
    /// Maps the name of each unbound entry that this process has written or read to the entry's
    /// time to live. [`Records::bind_to_teams`] needs that time to write the entry again.
    unbound: Mutex<BTreeMap<String, Duration>>,
}

impl Records {
    pub fn new(
        store: Arc<StoreCache>,
        prefix: String,
        pool: Arc<TokenPool>,
        teams: Arc<Teams>,
        secrets: Arc<SecretSource>,
    ) -> Self {
        Self {
            store,
            prefix,
            pool,
            teams,
            secrets,
            unbound: Mutex::default(),
        }
    }

    /// Loads a stored token into the token cache and returns it. Returns `Ok(None)` if no usable
    /// token is stored.
    pub async fn load_token(&self, key: &TokenKey) -> Result<Option<Arc<Token>>, Failure> {
        let stored: Option<StoredToken> = self.read(&self.token_name(key)).await?;
        let Some(stored) = stored else {
            return Ok(None);
        };
        // The token is stamped as if it had just arrived, but with no `Date` header from MASV.
        let date_header = None;
        let issued = Issued {
            is_from_store: true,
            ..self
                .pool
                .api
                .sync_clock_and_stamp(Instant::now(), date_header)
        };
        // A transfer token's parent is its package, and a write token's parent is its portal.
        let parent = stored.package.or(stored.portal);
        let token = Token::new(key.grant, &stored.token, issued, parent);
        if let Some(token) = &token {
            self.pool.cache.insert(key.clone(), token.clone());
        }
        Ok(token)
    }

    /// Stages a private token, to be kept until a day after its expiry.
    ///
    /// An expiry that is further away than [`RETENTION`] is cut to that time. A token that states
    /// no expiry, or an expiry in the past, is kept for [`RETENTION`].
    pub async fn save_token(&self, key: &TokenKey, token: &Token) {
        let life = match token.stated_lifetime() {
            Some(seconds) if seconds > 0.0 => {
                Duration::from_secs_f64(seconds.min(RETENTION.as_secs_f64())) + GRACE
            }
            _ => RETENTION,
        };
        let mut stored = StoredToken {
            token: String::from_utf8_lossy(token.credential.value.as_bytes()).into_owned(),
            package: None,
            portal: None,
        };
        match token.credential.kind {
            TokenKind::Transfer => stored.package = token.parent.clone(),
            TokenKind::Write => stored.portal = token.parent.clone(),
            // The stored format has no field for a read token's parent, which is its link.
            _ => {}
        }
        self.save(self.token_name(key), stored, life).await;
    }

    /// Returns whether the stored token is gone because its package was deleted through the proxy.
    pub async fn was_token_deleted(&self, key: &TokenKey) -> bool {
        self.store.was_deleted(&self.token_name(key)).await
    }

    /// Marks the entries that belong to a cached token as recently used. If the store loses its
    /// data, this process restores the recently used entries from memory.
    pub fn touch(&self, key: &TokenKey) {
        if key.grant.is_private() {
            self.store.touch(self.token_name(key));
        }
        if matches!(key.grant, Grant::ClientLink | Grant::OwnLink) {
            self.store.touch(self.link_name(key));
        }
        if key.grant.kind() == Some(TokenKind::Transfer) {
            self.store.touch(self.parent_name(&key.id));
        }
    }

    /// Returns the stored link that gives the read token for `key`.
    pub async fn load_link(&self, key: &TokenKey) -> Result<Option<LinkCredentials>, Failure> {
        self.read(&self.link_name(key)).await
    }

    pub async fn save_link(&self, key: &TokenKey, link: &LinkCredentials) {
        self.save(self.link_name(key), link, RETENTION).await;
    }

    /// Restarts the retention time of a stored link, by writing its entry again. Does nothing if
    /// the entry is missing or cannot be read.
    pub async fn extend_link(&self, key: &TokenKey) {
        let name = self.link_name(key);
        if let Ok(Some(text)) = self.store.get_constant(&name).await {
            self.store.put(name, &text, RETENTION);
        }
    }

    /// Takes the lock for creating the package's link. Returns `None` while another process holds
    /// the lock.
    pub async fn lock_link_creation(&self, package: &str) -> Option<Lock> {
        let name = self.shared_name("claim", package);
        Lock::try_take(&self.store, name, LINK_LOCK_LIFE).await
    }

    /// Returns the time at which the package's link limit is fully reset.
    ///
    /// The link limit is the proxy's rate limit on creating links for one package. After a full
    /// reset, it allows a whole burst of links again.
    ///
    /// Returns `None` if no such time is stored, or if the store is failing and cannot tell.
    pub async fn link_limit_reset(&self, package: &str) -> Option<SystemTime> {
        let Ok(Some(text)) = self.store.get(&self.link_limit_name(package)).await else {
            return None;
        };
        let seconds = text.parse().ok()?;
        let since_epoch = Duration::try_from_secs_f64(seconds).ok()?;
        SystemTime::UNIX_EPOCH.checked_add(since_epoch)
    }

    /// Stages the time that [`Self::link_limit_reset`] returns, given as a delay from now. The
    /// entry expires at that time.
    pub fn save_link_limit_reset(&self, package: &str, from_now: Duration) {
        let time = unix_seconds(SystemTime::now() + from_now).to_string();
        self.store
            .put(self.link_limit_name(package), &time, from_now);
    }

    /// Returns the package of a transfer, or `Ok(None)` if that is not stored.
    pub async fn package_of_transfer(&self, transfer: &str) -> Result<Option<Arc<str>>, Failure> {
        let name = self.parent_name(transfer);
        let parent: Option<StoredParent> = self.read_constant(&name).await?;
        Ok(parent.map(|parent| parent.package))
    }

    /// Stages the package of a transfer.
    ///
    /// The entry is skipped while the store has a backlog of writes. A missing entry does little
    /// harm, because a search at MASV can find the package too.
    pub async fn save_package_of_transfer(&self, transfer: &str, package: Arc<str>) {
        if !self.store.has_backlog() {
            let name = self.parent_name(transfer);
            self.save(name, StoredParent { package }, RETENTION).await;
        }
    }

    /// Returns whether the records name `client` as the creator of the package.
    pub async fn was_created_by(&self, client: &str, package: &str) -> Result<bool, Failure> {
        let name = self.name("created", client, package);
        Ok(self.read_constant(&name).await?.unwrap_or(false))
    }

    /// Stages the fact that `client` has created the package.
    pub async fn save_creator(&self, client: &str, package: &str) {
        let name = self.name("created", client, package);
        let is_creator = true;
        self.save(name, is_creator, RETENTION).await;
    }

    /// Deletes the entries that gave `client` access to a package that has been deleted at MASV.
    /// The entries are the client's write token, read token and link, and the proxy's own link.
    pub async fn delete_entries_of_package(&self, client: &Arc<str>, package: &Arc<str>) {
        let key = |grant| TokenKey::new(grant, package.clone(), client);
        self.store.delete(self.token_name(&key(Grant::Portal)));
        self.store.delete(self.token_name(&key(Grant::ClientLink)));
        self.store.delete(self.link_name(&key(Grant::ClientLink)));
        self.store.delete(self.link_name(&key(Grant::OwnLink)));
        self.flush().await;
    }

    /// Writes the staged changes to the store.
    pub async fn flush(&self) {
        self.store.flush().await;
    }

    /// Counts the stored entries that belong to each client.
    pub async fn count_by_client(&self) -> Result<BTreeMap<String, usize>, StoreError> {
        let prefix = format!("{}|", self.prefix);
        // In an entry's name, the field after this prefix is the client's name.
        let mut counts = self.store.store().count_by_field(&prefix).await?;
        // An entry that all clients share has an empty client name, and is not counted.
        counts.remove("");
        Ok(counts)
    }

    /// Writes the account's teams into the unbound entries, so that those entries survive a change
    /// of the credential.
    pub async fn bind_to_teams(&self) {
        let any_age = Duration::MAX;
        let Some(teams) = self.pool.teams(any_age) else {
            // The teams are unknown, so the entries stay unbound until a later call. The background
            // task in `upkeep.rs` keeps asking MASV for the teams.
            return;
        };
        let unbound = std::mem::take(&mut *self.unbound.lock());
        for (name, life) in unbound {
            // An entry is skipped if it is gone, cannot be read, or has been bound meanwhile.
            if let Ok(Some(text)) = self.store.get(&name).await
                && let Ok(mut entry) = serde_json::from_str::<StoredEntry<serde_json::Value>>(&text)
                && self.is_unbound(&entry.teams)
            {
                entry.teams = ids_of(&teams);
                self.store.put(name, &entry.to_text(), life);
            }
        }
    }

    fn link_limit_name(&self, package: &str) -> String {
        self.shared_name("link-limit", &hash(package.as_bytes()))
    }

    /// Returns the name of the entry that holds a transfer's package.
    fn parent_name(&self, transfer: &str) -> String {
        self.shared_name("parent", transfer)
    }

    /// Returns the name of a private token's entry.
    fn token_name(&self, key: &TokenKey) -> String {
        let kind = match key.grant {
            Grant::Portal => "write",
            Grant::ClientTransfer => "transfer",
            // The only other private grant is `ClientLink`.
            _ => "read",
        };
        self.name(kind, key.client.as_deref().unwrap_or_default(), &key.id)
    }

    fn link_name(&self, key: &TokenKey) -> String {
        self.name("link", key.client.as_deref().unwrap_or_default(), &key.id)
    }

    /// Returns the name of an entry that all the account's clients share.
    fn shared_name(&self, kind: &str, id: &str) -> String {
        self.name(kind, "", id)
    }

    /// Returns an entry's name in the store.
    ///
    /// The name is unambiguous even if `id` contains `|`, because the id comes last, and `client`
    /// and `kind` cannot contain that character.
    fn name(&self, kind: &str, client: &str, id: &str) -> String {
        format!("{}|{client}|{kind}|{id}", self.prefix)
    }

    /// Stages an entry with the account's teams, or as an unbound entry if the teams are unknown.
    async fn save(&self, name: String, value: impl Serialize, life: Duration) {
        // A failure to fetch the teams must not lose the entry, so it counts as having no teams.
        let mut teams = ids_of(&self.teams.all().await.unwrap_or_default());
        if teams.is_empty() {
            teams.push(self.credential_mark());
            self.unbound.lock().insert(name.clone(), life);
        }
        self.store
            .put(name, &StoredEntry { teams, value }.to_text(), life);
    }

    async fn read<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>, Failure> {
        self.decode(name, self.store.get(name).await).await
    }

    /// Reads an entry that never changes. If this process has used the entry recently, the store is
    /// not asked.
    async fn read_constant<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>, Failure> {
        self.decode(name, self.store.get_constant(name).await).await
    }

    /// Parses the outcome of a read. Returns `Ok(None)` if the entry is missing, is malformed or
    /// belongs to another account. Fails if the store has failed, or the teams cannot be fetched.
    async fn decode<T: DeserializeOwned>(
        &self,
        name: &str,
        stored: Result<Option<Arc<str>>, StoreError>,
    ) -> Result<Option<T>, Failure> {
        let stored = stored.map_err(|_| {
            Reason::StoreUnavailable.because(
                "The answer depends on the proxy's store, which is failing just now. Try again; \
                 the proxy's log names the cause.",
            )
        })?;
        let Some(text) = stored else {
            return Ok(None);
        };
        let Ok(StoredEntry { teams, value }) = serde_json::from_str(&text) else {
            return Ok(None);
        };
        if self.is_unbound(&teams) {
            // Another process may have written the entry and ended before binding the entry. So
            // this process will bind the entry. The time to live is `RETENTION`, unless `unbound`
            // already has a time for the entry.
            let mut unbound = self.unbound.lock();
            unbound.entry(name.to_owned()).or_insert(RETENTION);
            return Ok(Some(value));
        }
        let own_teams = self.teams.all().await?;
        let is_ours = own_teams.iter().any(|team| teams.contains(&team.id));
        Ok(is_ours.then_some(value))
    }

    /// Returns whether an entry with these `teams` is an unbound entry of this account.
    ///
    /// Version 1 of the store's format also allows an empty list. Such an entry belongs to the
    /// first account that reads it.
    fn is_unbound(&self, teams: &[String]) -> bool {
        match teams {
            [] => true,
            // The prefix is tested first, which saves computing a hash for a bound entry.
            [only] => only.starts_with(MARK_PREFIX) && *only == self.credential_mark(),
            _ => false,
        }
    }

    /// Returns the mark that identifies this account in an unbound entry. The mark is a hash of the
    /// user's email address, or else of the API key.
    fn credential_mark(&self) -> String {
        let account = self.secrets.current();
        let identity = account.email().or(account.exposed_api_key());
        format!(
            "{MARK_PREFIX}{}",
            hash(identity.unwrap_or_default().as_bytes())
        )
    }
}

impl<T: Serialize> StoredEntry<T> {
    fn to_text(&self) -> String {
        serde_json::to_string(self).expect("records are plain data")
    }
}

fn ids_of(teams: &[Team]) -> Vec<String> {
    teams.iter().map(|team| team.id.clone()).collect()
}
