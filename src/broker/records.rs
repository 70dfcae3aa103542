//! What the broker keeps in the store, and under which names. `docs/state.md` gives the format.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::account::SecretSource;
use super::key::{Grant, Key};
use super::teams::Teams;
use super::token::{Issued, Token};
use super::token_pool::TokenPool;
use crate::clock::unix_seconds;
use crate::failure::{Failure, Reason};
use crate::masv::{Team, TokenKind};
use crate::store::{Lock, StoreCache, StoreError, hash};

/// For entries whose end MASV does not announce. Using a link starts its time again.
const RETENTION: Duration = Duration::from_secs(90 * 86_400);
/// `exp` is only a hint, so a stored token outlasts it by this much.
const GRACE: Duration = Duration::from_secs(86_400);
const MARK_PREFIX: &str = "credential:";
/// How long other processes wait for one that dies while it creates a link.
const LINK_LOCK_LIFE: Duration = Duration::from_secs(20);

/// Has no `Debug`, because it holds secrets.
#[derive(Clone, Serialize, Deserialize)]
pub struct Link {
    pub id: String,
    pub secret: String,
    /// As the header carried it, which need not be UTF-8.
    pub password: Option<Vec<u8>>,
}

#[derive(Serialize, Deserialize)]
struct StoredToken {
    token: String,
    /// Of a transfer token.
    package: Option<Arc<str>>,
    /// Of a write token.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    portal: Option<Arc<str>>,
}

#[derive(Serialize, Deserialize)]
struct Parent {
    package: Arc<str>,
}

#[derive(Serialize, Deserialize)]
struct Record<T> {
    /// Two accounts may go by one name, and a key may be rotated. Their teams tell them apart.
    /// While MASV does not name the teams, this holds the mark of the credential instead.
    teams: Vec<String>,
    value: T,
}

/// The `save_` methods only stage a change, which `flush` writes.
pub struct Records {
    store: Arc<StoreCache>,
    /// The upstream and the account.
    prefix: String,
    pool: Arc<TokenPool>,
    teams: Arc<Teams>,
    secrets: Arc<SecretSource>,
    /// The entries that do not name their teams yet, with their lives.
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

    /// Brings a stored token back into the cache.
    pub async fn load_token(&self, key: &Key) -> Result<Option<Arc<Token>>, Failure> {
        let stored: Option<StoredToken> = self.read(&self.token_name(key)).await?;
        let issued = Issued {
            is_from_store: true,
            ..self.pool.api.issued(Instant::now(), None)
        };
        let token = stored.and_then(|stored| {
            Token::new(
                key.grant,
                &stored.token,
                issued,
                stored.package.or(stored.portal),
            )
        });
        Ok(token.inspect(|token| self.pool.cache.insert(key.clone(), token.clone())))
    }

    pub async fn save_token(&self, key: &Key, token: &Token) {
        let left = token.stated_lifetime().filter(|left| *left > 0.0);
        let life = left.map_or(RETENTION, |left| {
            Duration::from_secs_f64(left.min(RETENTION.as_secs_f64())) + GRACE
        });
        let stored = StoredToken {
            token: String::from_utf8_lossy(token.credential.value.as_bytes()).into_owned(),
            package: token
                .parent
                .clone()
                .filter(|_| token.credential.kind == TokenKind::Transfer),
            portal: token
                .parent
                .clone()
                .filter(|_| token.credential.kind == TokenKind::Write),
        };
        self.save(self.token_name(key), stored, life).await;
    }

    /// Whether the token's package was deleted through the proxy.
    pub async fn was_token_deleted(&self, key: &Key) -> bool {
        self.store.was_deleted(&self.token_name(key)).await
    }

    /// Tells the store that the entries behind a cached token are in use.
    pub fn touch(&self, key: &Key) {
        if key.grant.is_private() {
            self.store.touch(self.token_name(key));
        }
        if matches!(key.grant, Grant::ClientLink | Grant::OwnLink) {
            self.store.touch(self.link_name(key));
        }
        if key.grant.kind() == Some(TokenKind::Transfer) {
            self.store.touch(self.name("parent", "", &key.id));
        }
    }

    pub async fn link(&self, key: &Key) -> Result<Option<Link>, Failure> {
        self.read(&self.link_name(key)).await
    }

    pub async fn save_link(&self, key: &Key, link: &Link) {
        self.save(self.link_name(key), link, RETENTION).await;
    }

    pub async fn extend_link(&self, key: &Key) {
        let name = self.link_name(key);
        if let Ok(Some(record)) = self.store.get_constant(&name).await {
            self.store.put(name, &record, RETENTION);
        }
    }

    /// `None` while another process is creating the package's link.
    pub async fn lock_link_creation(&self, package: &str) -> Option<Lock> {
        Lock::try_take(&self.store, self.name("claim", "", package), LINK_LOCK_LIFE).await
    }

    /// Returns when the package may have a whole burst of new links again. While the store fails, that may be unknown.
    pub async fn link_limit_reset(&self, package: &str) -> Option<SystemTime> {
        let text = self
            .store
            .get(&self.link_limit_name(package))
            .await
            .ok()??;
        let since_epoch = Duration::try_from_secs_f64(text.parse().ok()?).ok()?;
        SystemTime::UNIX_EPOCH.checked_add(since_epoch)
    }

    pub fn save_link_limit_reset(&self, package: &str, from_now: Duration) {
        let time = unix_seconds(SystemTime::now() + from_now).to_string();
        self.store
            .put(self.link_limit_name(package), &time, from_now);
    }

    /// Returns the package of a transfer.
    pub async fn parent(&self, transfer: &str) -> Result<Option<Arc<str>>, Failure> {
        let parent: Option<Parent> = self
            .read_constant(&self.name("parent", "", transfer))
            .await?;
        Ok(parent.map(|parent| parent.package))
    }

    pub async fn save_parent(&self, transfer: &str, package: Arc<str>) {
        if !self.store.is_backed_up() {
            self.save(
                self.name("parent", "", transfer),
                Parent { package },
                RETENTION,
            )
            .await;
        }
    }

    pub async fn was_created_by(&self, client: &str, package: &str) -> Result<bool, Failure> {
        let name = self.name("created", client, package);
        Ok(self.read_constant(&name).await?.unwrap_or(false))
    }

    pub async fn save_creator(&self, client: &str, package: &str) {
        self.save(self.name("created", client, package), true, RETENTION)
            .await;
    }

    /// Deletes the tokens and links that `client` could use for a package.
    pub async fn delete_package(&self, client: &Arc<str>, package: &Arc<str>) {
        let key = |grant| Key::new(grant, package.clone(), client);
        self.store.delete(self.token_name(&key(Grant::Portal)));
        self.store.delete(self.token_name(&key(Grant::ClientLink)));
        self.store.delete(self.link_name(&key(Grant::ClientLink)));
        self.store.delete(self.link_name(&key(Grant::OwnLink)));
        self.flush().await;
    }

    pub async fn flush(&self) {
        self.store.flush().await;
    }

    pub async fn count_by_client(&self) -> Result<BTreeMap<String, usize>, StoreError> {
        let prefix = format!("{}|", self.prefix);
        let mut counts = self.store.store().count_by_field(&prefix).await?;
        // The entries that all clients share have an empty name there.
        counts.remove("");
        Ok(counts)
    }

    /// Puts the teams into the entries that were written or found without them, so that they outlast the credential.
    pub async fn bind_to_teams(&self) {
        // The proof of the credential asks for the teams until it has them.
        let Some(teams) = self.pool.teams(Duration::MAX) else {
            return;
        };
        let unbound = std::mem::take(&mut *self.unbound.lock());
        for (name, life) in unbound {
            if let Ok(Some(text)) = self.store.get(&name).await
                && let Ok(mut record) = serde_json::from_str::<Record<serde_json::Value>>(&text)
                && self.is_unbound(&record.teams)
            {
                record.teams = ids_of(&teams);
                self.store.put(name, &record.to_text(), life);
            }
        }
    }

    fn link_limit_name(&self, package: &str) -> String {
        self.name("link-limit", "", &hash(package.as_bytes()))
    }

    fn token_name(&self, key: &Key) -> String {
        let kind = match key.grant {
            Grant::Portal => "write",
            Grant::ClientTransfer => "transfer",
            _ => "read",
        };
        self.name(kind, key.client.as_deref().unwrap_or_default(), &key.id)
    }

    fn link_name(&self, key: &Key) -> String {
        self.name("link", key.client.as_deref().unwrap_or_default(), &key.id)
    }

    /// Only the id can hold the separator, and it comes last.
    fn name(&self, kind: &str, client: &str, id: &str) -> String {
        format!("{}|{client}|{kind}|{id}", self.prefix)
    }

    async fn save(&self, name: String, value: impl Serialize, life: Duration) {
        let mut teams = ids_of(&self.teams.all().await.unwrap_or_default());
        if teams.is_empty() {
            teams.push(self.credential_mark());
            self.unbound.lock().insert(name.clone(), life);
        }
        self.store
            .put(name, &Record { teams, value }.to_text(), life);
    }

    async fn read<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>, Failure> {
        self.decode(name, self.store.get(name).await).await
    }

    async fn read_constant<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>, Failure> {
        self.decode(name, self.store.get_constant(name).await).await
    }

    /// Returns `None` unless the entry belongs to this account.
    async fn decode<T: DeserializeOwned>(
        &self,
        name: &str,
        stored: Result<Option<Arc<str>>, StoreError>,
    ) -> Result<Option<T>, Failure> {
        let stored = stored.map_err(|_| {
            Reason::StoreUnavailable.because(
                "The answer depends on the proxy's store, which is failing just now. Try again; the proxy's log names \
                 the cause.",
            )
        })?;
        let Some(Record { teams, value }) =
            stored.and_then(|text| serde_json::from_str(&text).ok())
        else {
            return Ok(None);
        };
        if self.is_unbound(&teams) {
            let mut unbound = self.unbound.lock();
            unbound.entry(name.to_owned()).or_insert(RETENTION);
            return Ok(Some(value));
        }
        let own_teams = self.teams.all().await?;
        let is_ours = own_teams.iter().any(|team| teams.contains(&team.id));
        Ok(is_ours.then_some(value))
    }

    /// Whether an entry is this account's and does not name its teams yet.
    ///
    /// Format 1 also has entries that name nothing. Such an entry belongs to the first account that reads it.
    fn is_unbound(&self, teams: &[String]) -> bool {
        match teams {
            [] => true,
            [only] => only.starts_with(MARK_PREFIX) && *only == self.credential_mark(),
            _ => false,
        }
    }

    /// Names the user, or else the API key without giving it away.
    fn credential_mark(&self) -> String {
        let account = self.secrets.current();
        let identity = account.email().or(account.exposed_api_key());
        format!(
            "{MARK_PREFIX}{}",
            hash(identity.unwrap_or_default().as_bytes())
        )
    }
}

impl<T: Serialize> Record<T> {
    fn to_text(&self) -> String {
        serde_json::to_string(self).expect("records are plain data")
    }
}

fn ids_of(teams: &[Team]) -> Vec<String> {
    teams.iter().map(|team| team.id.clone()).collect()
}
