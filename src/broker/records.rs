//! What the broker keeps in the store, and under which names. `docs/state.md` gives the format.

use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::need::{Key, Source};
use super::{Broker, Token};
use crate::failure::{Failure, Reason};
use crate::store::Unavailable;

/// For entries whose end MASV does not announce. Using a link starts its time again.
pub(super) const KEPT: Duration = Duration::from_secs(90 * 86_400);

#[derive(Clone, Copy)]
pub(super) enum Slot<'a> {
    /// A token that cannot be obtained again, or the link that gives one.
    Secret(Key<'a>),
    /// By transfer.
    Parent(&'a str),
    Creator {
        client: &'a str,
        package: &'a str,
    },
    /// By package.
    LinkClaim(&'a str),
}

/// Has no `Debug`: it holds secrets.
#[derive(Clone, Serialize, Deserialize)]
pub struct Link {
    pub id: String,
    pub secret: String,
    /// As the header carried it, which need not be UTF-8.
    pub password: Option<Vec<u8>>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct StoredToken {
    pub token: String,
    pub package: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Parent {
    pub package: String,
}

#[derive(Serialize, Deserialize)]
struct Record<T> {
    /// Two accounts may go by one name, and a key may be rotated. Their teams tell them apart.
    teams: Vec<String>,
    value: T,
}

fn unavailable(_: Unavailable) -> Failure {
    Reason::StoreUnavailable.because(
        "The answer depends on the proxy's store, which cannot be read just now. Try again; the proxy's log names \
         the cause.",
    )
}

impl Broker {
    pub(super) fn entry_name(&self, slot: Slot) -> String {
        let (kind, client, id) = match slot {
            Slot::Secret(key @ Key { source: Source::Portal, .. }) => ("write", key.holder, key.id),
            Slot::Secret(key @ Key { source: Source::ClientTransfer, .. }) => ("transfer", key.holder, key.id),
            Slot::Secret(key) => ("link", key.holder, key.id),
            Slot::Parent(transfer) => ("parent", "", transfer),
            Slot::Creator { client, package } => ("created", client, package),
            Slot::LinkClaim(package) => ("claim", "", package),
        };
        // Only the id can hold the separator, and it comes last.
        format!("{}|{}|{client}|{kind}|{id}", self.api.upstream.origin(), self.name)
    }

    /// Staged only: the caller flushes the store.
    pub(super) async fn save(self: &Arc<Self>, slot: Slot<'_>, value: impl Serialize, life: Duration) {
        // A search can find a parent again.
        if matches!(slot, Slot::Parent(_)) && self.store.is_backed_up() {
            return;
        }
        let teams = self.teams(Duration::MAX).await.unwrap_or_default().iter().map(|team| team.id.clone()).collect();
        let record = serde_json::to_string(&Record { teams, value }).expect("records are plain data");
        self.store.put(self.entry_name(slot), &record, life);
    }

    pub(super) async fn prolong(&self, slot: Slot<'_>) {
        let name = self.entry_name(slot);
        if let Ok(Some(record)) = self.store.get_constant(&name).await {
            self.store.put(name, &record, KEPT);
        }
    }

    pub(super) async fn load<T: DeserializeOwned>(self: &Arc<Self>, slot: Slot<'_>) -> Result<Option<T>, Failure> {
        let name = self.entry_name(slot);
        let text = match slot {
            Slot::Creator { .. } | Slot::Parent(_) => self.store.get_constant(&name).await,
            _ => self.store.get(&name).await,
        };
        let Some(text) = text.map_err(unavailable)? else {
            return Ok(None);
        };
        // Only the teams at first, so that no `T` is held across the wait.
        let Ok(Record { teams, value: serde::de::IgnoredAny }) = serde_json::from_str(&text) else {
            return Ok(None);
        };
        if !teams.is_empty() && !self.teams(Duration::MAX).await?.iter().any(|team| teams.contains(&team.id)) {
            return Ok(None);
        }
        Ok(serde_json::from_str(&text).ok().map(|record: Record<T>| record.value))
    }

    pub(super) async fn stored_token(self: &Arc<Self>, key: Key<'_>) -> Result<Option<Arc<Token>>, Failure> {
        let stored: Option<StoredToken> = self.load(Slot::Secret(key)).await?;
        let token = stored.and_then(|stored| {
            Token::new(key.source, &stored.token, self.issue(Instant::now(), None), stored.package.map(Arc::from))
        });
        Ok(token.inspect(|token| self.cache.put(key, token.clone())))
    }

    pub async fn was_created_by(self: &Arc<Self>, client: &str, package: &str) -> Result<bool, Failure> {
        Ok(self.load(Slot::Creator { client, package }).await?.unwrap_or(false))
    }

    /// The package has been deleted.
    pub async fn forget_package(&self, client: &str, package: &str) {
        self.cache.remove(Key::new(Source::Management, package, client));
        for source in [Source::Portal, Source::ClientLink, Source::OwnLink] {
            let key = Key::new(source, package, client);
            self.cache.remove(key);
            self.store.delete(self.entry_name(Slot::Secret(key)));
        }
        self.store.flush().await;
    }
}
