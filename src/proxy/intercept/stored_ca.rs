//! The CA's place in the store, where it outlasts restarts and replicas share it.

use std::sync::Arc;
use std::time::SystemTime;

use super::ca::Ca;
use crate::config::InterceptSettings;
use crate::store::Store;

pub struct StoredCa {
    store: Arc<Store>,
    /// Other names need other constraints, and so another CA.
    key: String,
    hosts: Vec<String>,
}

impl StoredCa {
    pub fn new(store: Arc<Store>, settings: &InterceptSettings) -> Self {
        let hosts = settings.hosts();
        Self {
            store,
            key: format!("ca:{}:{}", settings.ca_generation, hosts.join(",")),
            hosts,
        }
    }

    /// Of replicas that start together, the first to write wins.
    pub async fn load_or_create(&self, now: SystemTime) -> Result<Ca, String> {
        let offered =
            Ca::generate(&self.hosts, now).map_err(|error| format!("cannot make a CA: {error}"))?;
        let life = offered.expires.duration_since(now).unwrap_or_default();
        let (place, remedy) = (
            self.store.describe(),
            "Raise intercept.ca_generation to make a new one",
        );
        match (
            self.store
                .get_or_insert(&self.key, &encode(&offered), life)
                .await,
            self.store.health().problem,
        ) {
            (Err(_), Some(problem)) => Err(format!(
                "the CA is kept in the store {place}, which fails: {problem}"
            )),
            // The parser's own message could quote the key.
            (stored, _) => stored
                .ok()
                .and_then(|text| serde_json::from_str(&text).ok())
                .ok_or_else(|| format!("the CA in the store {place} cannot be read. {remedy}")),
        }
    }

    /// Writes `own` again if the store has lost it. A replica that starts just after such a loss makes a
    /// second CA. Clients trust the first, so the older one wins. Returns it if it is not `own`.
    pub async fn reconcile(&self, own: &Ca, now: SystemTime) -> Option<Ca> {
        let text = self.store.get_stored(&self.key).await.ok()?;
        match text.and_then(|text| serde_json::from_str::<Ca>(&text).ok()) {
            Some(stored) if stored.id == own.id => {}
            Some(stored)
                if (stored.created, &stored.id) < (own.created, &own.id)
                    && stored.expires > now =>
            {
                return Some(stored);
            }
            _ => {
                tracing::warn!(
                    "the store no longer has the CA that clients trust, so this proxy writes it again"
                );
                self.store.restore(
                    self.key.clone(),
                    &encode(own),
                    own.expires.duration_since(now).unwrap_or_default(),
                );
            }
        }
        None
    }
}

fn encode(ca: &Ca) -> String {
    serde_json::to_string(ca).expect("it is text and times after 1970")
}
