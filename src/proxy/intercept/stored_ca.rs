//! The CA's place in the store, where it outlasts restarts and replicas share it.

use std::sync::Arc;
use std::time::SystemTime;

use super::ca::Ca;
use crate::config::InterceptSettings;
use crate::store::{Cell, Entry, StoreCache, StoreError};

pub struct StoredCa {
    cache: Arc<StoreCache>,
    /// Other names need other constraints, and so another CA.
    key: String,
    hosts: Vec<String>,
}

impl StoredCa {
    pub fn new(cache: Arc<StoreCache>, settings: &InterceptSettings) -> Self {
        let hosts = settings.hosts();
        Self {
            cache,
            key: format!("ca:{}:{}", settings.ca_generation, hosts.join(",")),
            hosts,
        }
    }

    /// Of replicas that start together, the first to write wins.
    pub async fn load_or_create(&self, now: SystemTime) -> Result<Ca, String> {
        let offered =
            Ca::generate(&self.hosts, now).map_err(|error| format!("cannot make a CA: {error}"))?;
        let store = self.cache.store();
        let place = store.describe();
        let failed = |error: StoreError| {
            format!("the CA is kept in the store {place}, which fails: {error}")
        };
        let offer = entry(&offered).text.to_string();
        let life = offered.expires.duration_since(now).unwrap_or_default();
        let cell = Cell::new(store, self.key.clone(), life);
        let stored = cell.set_if_absent(offer.clone()).await.map_err(failed)?;
        let text = stored.unwrap_or(offer);
        // The parser's own message could quote the key.
        let ca: Ca = serde_json::from_str(&text).map_err(|_| {
            format!("the CA in the store {place} cannot be read. Raise intercept.ca_generation to make a new one")
        })?;
        self.cache
            .pin(&self.key, entry(&ca))
            .await
            .map_err(failed)?;
        Ok(ca)
    }

    /// Writes `own` again if the store has lost it. A replica that starts just after such a loss makes a
    /// second CA. Clients trust the first, so the older one wins. Returns it if it is not `own`.
    pub async fn reconcile(&self, own: &Ca, now: SystemTime) -> Option<Ca> {
        let text = self.cache.store().get(&self.key).await.ok()?;
        match text.and_then(|text| serde_json::from_str::<Ca>(&text).ok()) {
            Some(stored) if stored.id == own.id => {}
            Some(stored)
                if (stored.created, &stored.id) < (own.created, &own.id)
                    && stored.expires > now =>
            {
                self.cache.pin(&self.key, entry(&stored)).await.ok()?;
                return Some(stored);
            }
            _ => {
                self.cache.store().put(&self.key, entry(own)).await.ok()?;
                tracing::warn!(
                    "the store no longer has the CA that clients trust, so this proxy writes it again"
                );
            }
        }
        None
    }
}

fn entry(ca: &Ca) -> Entry {
    let text = serde_json::to_string(ca).expect("it is text and times after 1970");
    Entry {
        text: text.into(),
        expires: ca.expires,
    }
}
