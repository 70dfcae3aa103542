//! What the broker keeps in the store, and under which names. `docs/state.md` gives the format.

use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::key::{Grant, Key};
use super::teams::Teams;
use super::token::{Issued, Token};
use crate::failure::{Failure, Reason};
use crate::masv::TokenKind;
use crate::store::{Lock, Store, Unavailable};

/// For entries whose end MASV does not announce. Using a link starts its time again.
const RETENTION: Duration = Duration::from_secs(90 * 86_400);
/// `exp` is only a hint, so a stored token outlasts it by this much.
const GRACE: Duration = Duration::from_secs(86_400);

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
    teams: Vec<String>,
    value: T,
}

/// The `save_` methods only stage a change, which `flush` writes.
pub struct Records {
    store: Arc<Store>,
    /// The upstream and the account.
    prefix: String,
    teams: Arc<Teams>,
}

impl Records {
    pub fn new(store: Arc<Store>, prefix: String, teams: Arc<Teams>) -> Self {
        Self {
            store,
            prefix,
            teams,
        }
    }

    /// Brings a stored token back into the cache.
    pub async fn load_token(&self, key: &Key) -> Result<Option<Arc<Token>>, Failure> {
        let stored: Option<StoredToken> = self
            .decode(self.store.get(&self.token_name(key)).await)
            .await?;
        let common = &self.teams.user.common;
        let issued = Issued {
            is_from_store: true,
            ..common.api.issued(Instant::now(), None)
        };
        let token = stored.and_then(|stored| {
            Token::new(
                key.grant,
                &stored.token,
                issued,
                stored.package.or(stored.portal),
            )
        });
        Ok(token.inspect(|token| common.cache.insert(key.clone(), token.clone())))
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

    pub async fn link(&self, key: &Key) -> Result<Option<Link>, Failure> {
        self.decode(self.store.get(&self.link_name(key)).await)
            .await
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
        self.store.try_lock(&self.name("claim", "", package)).await
    }

    /// The package of a transfer. A search can find it again, so trouble with the store is no error.
    pub async fn parent(&self, transfer: &str) -> Option<Arc<str>> {
        let stored = self
            .store
            .get_constant(&self.name("parent", "", transfer))
            .await;
        self.decode(stored)
            .await
            .ok()?
            .map(|parent: Parent| parent.package)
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
        let stored = self
            .store
            .get_constant(&self.name("created", client, package))
            .await;
        Ok(self.decode(stored).await?.unwrap_or(false))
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
        let teams = self
            .teams
            .all()
            .await
            .unwrap_or_default()
            .iter()
            .map(|team| team.id.clone())
            .collect();
        let record =
            serde_json::to_string(&Record { teams, value }).expect("records are plain data");
        self.store.put(name, &record, life);
    }

    /// `None` unless the entry belongs to one of this account's teams.
    async fn decode<T: DeserializeOwned>(
        &self,
        stored: Result<Option<Arc<str>>, Unavailable>,
    ) -> Result<Option<T>, Failure> {
        let stored = stored.map_err(|_| {
            Reason::StoreUnavailable.because(
                "The answer depends on the proxy's store, which cannot be read just now. Try again; the proxy's log \
                 names the cause.",
            )
        })?;
        let Some(Record { teams, value }) =
            stored.and_then(|text| serde_json::from_str(&text).ok())
        else {
            return Ok(None);
        };
        let is_ours = teams.is_empty()
            || self
                .teams
                .all()
                .await?
                .iter()
                .any(|team| teams.contains(&team.id));
        Ok(is_ours.then_some(value))
    }
}
