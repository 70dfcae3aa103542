//! Keeps the CA in the store, where it outlasts restarts and where replicas share it.

use std::sync::Arc;
use std::time::SystemTime;

use super::ca::Ca;
use crate::config::InterceptSettings;
use crate::store::{Cell, Entry, StoreCache, StoreError};

/// Reads and writes the CA's entry in the store.
pub struct StoredCa {
    cache: Arc<StoreCache>,
    /// Includes the intercepted names, because a CA is constrained to its names and different names
    /// need a different CA.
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

    /// Returns the stored CA, or stores and returns a new CA if there is none. If replicas start
    /// together, the first replica to write wins.
    pub async fn load_or_create(&self, now: SystemTime) -> Result<Ca, String> {
        let candidate =
            Ca::generate(&self.hosts, now).map_err(|error| format!("cannot make a CA: {error}"))?;
        let store = self.cache.store();
        let place = store.describe();
        let failed = |error: StoreError| {
            format!("the CA is kept in the store {place}, which fails: {error}")
        };
        let candidate_text = entry(&candidate).text.to_string();
        let lifetime = candidate.expires.duration_since(now).unwrap_or_default();
        let cell = Cell::new(store, self.key.clone(), lifetime);
        let stored = cell
            .set_if_absent(candidate_text.clone())
            .await
            .map_err(failed)?;
        let text = stored.unwrap_or(candidate_text);
        // The parser's error is dropped, because its message could quote the private key.
        let ca: Ca = serde_json::from_str(&text).map_err(|_| {
            format!(
                "the CA in the store {place} cannot be read. Raise intercept.ca_generation to \
                 make a new one"
            )
        })?;
        self.cache
            .pin(&self.key, entry(&ca))
            .await
            .map_err(failed)?;
        Ok(ca)
    }

    /// Compares the `current` CA with the store, and returns the stored CA if the proxy must switch
    /// to it. Returns `None` if `current` stays, or if the store fails.
    ///
    /// If the store has lost `current`, it is written again. A replica that starts just after such
    /// a loss creates a second CA. Clients trust the first CA, so the older CA wins.
    pub async fn reconcile(&self, current: &Ca, now: SystemTime) -> Option<Ca> {
        let text = self.cache.store().get(&self.key).await.ok()?;
        let stored = text.and_then(|text| serde_json::from_str::<Ca>(&text).ok());
        // The id breaks a tie, so that all replicas choose the same CA.
        let is_older = |ca: &Ca| (ca.created, &ca.id) < (current.created, &current.id);
        match stored {
            Some(stored) if stored.id == current.id => {}
            Some(stored) if is_older(&stored) && stored.expires > now => {
                self.cache.pin(&self.key, entry(&stored)).await.ok()?;
                return Some(stored);
            }
            _ => {
                self.cache
                    .store()
                    .put(&self.key, entry(current))
                    .await
                    .ok()?;
                tracing::warn!(
                    "the store no longer has the CA that clients trust, so this proxy writes it \
                     again"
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
