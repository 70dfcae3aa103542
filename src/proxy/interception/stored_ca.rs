//! Keeps the certificate authority (CA) for intercepted connections in the store. There the CA
//! outlasts restarts, and replicas share it.

use std::sync::Arc;
use std::time::SystemTime;

use super::ca::Ca;
use crate::config::InterceptSettings;
use crate::store::{Cell, Entry, StoreCache, StoreError};

/// Reads and writes the CA's entry in the store.
pub struct StoredCa {
    cache: Arc<StoreCache>,
    /// Names the CA's entry in the store. The name includes `hosts`, because a CA is valid only for
    /// the hosts that it was made for. The name also includes the setting `ca_generation`, which an
    /// operator raises to get a new CA.
    store_key: String,
    /// Lists the host names that the proxy intercepts.
    hosts: Vec<String>,
}

impl StoredCa {
    pub fn new(cache: Arc<StoreCache>, settings: &InterceptSettings) -> Self {
        let hosts = settings.hosts();
        Self {
            cache,
            store_key: format!("ca:{}:{}", settings.ca_generation, hosts.join(",")),
            hosts,
        }
    }

    /// Returns the stored CA, or stores and returns a new CA if there is none. If replicas start
    /// together, the first replica to write wins.
    pub async fn load_or_create(&self, now: SystemTime) -> Result<Ca, String> {
        // A new CA is generated in any case, so that one atomic operation can either store the new
        // CA or return the existing CA.
        let candidate =
            Ca::generate(&self.hosts, now).map_err(|error| format!("cannot make a CA: {error}"))?;
        let store = self.cache.store();
        let store_name = store.describe();
        let store_error_message = |error: StoreError| {
            format!("the CA is kept in the store {store_name}, which fails: {error}")
        };
        let candidate_text = store_entry(&candidate).text.to_string();
        let lifetime = candidate.expires.duration_since(now).unwrap_or_default();
        let cell = Cell::new(store, self.store_key.clone(), lifetime);
        let existing_text = cell
            .set_if_absent(candidate_text.clone())
            .await
            .map_err(store_error_message)?;
        let text = existing_text.unwrap_or(candidate_text);
        // The parser's error is dropped, because its message could quote the private key.
        let ca: Ca = serde_json::from_str(&text).map_err(|_| {
            format!(
                "the CA in the store {store_name} cannot be read. Raise intercept.ca_generation to \
                 make a new one"
            )
        })?;
        // Pinning keeps the entry in memory, so that the cache can restore it if the store loses
        // its data.
        self.cache
            .pin(&self.store_key, store_entry(&ca))
            .await
            .map_err(store_error_message)?;
        Ok(ca)
    }

    /// Makes this proxy and the store agree on one CA. Returns the stored CA if the proxy must
    /// switch to that CA. Returns `None` if the proxy keeps `current`. The proxy also keeps
    /// `current` if the store fails.
    ///
    /// The CAs can differ after the store has lost its data, because a replica that starts just
    /// then creates a second CA. Clients already trust the first CA, so the older CA wins.
    pub async fn reconcile(&self, current: &Ca, now: SystemTime) -> Option<Ca> {
        let text = self.cache.store().get(&self.store_key).await.ok()?;
        let stored = text.and_then(|text| serde_json::from_str::<Ca>(&text).ok());
        // The id breaks a tie, so that all replicas choose the same CA.
        let is_older = |ca: &Ca| (ca.created, &ca.id) < (current.created, &current.id);
        match stored {
            // The proxy and the store already agree.
            Some(stored) if stored.id == current.id => {}
            Some(stored) if is_older(&stored) && stored.expires > now => {
                self.cache
                    .pin(&self.store_key, store_entry(&stored))
                    .await
                    .ok()?;
                return Some(stored);
            }
            // The stored CA is missing, unreadable, expired or newer, so `current` replaces it.
            _ => {
                self.cache
                    .store()
                    .put(&self.store_key, store_entry(current))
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

/// Serializes `ca` as an entry of the store, which expires when the CA does.
fn store_entry(ca: &Ca) -> Entry {
    // Serializing fails only for a time before 1970, which a CA does not have.
    let text = serde_json::to_string(ca).expect("it is text and times after 1970");
    Entry {
        text: text.into(),
        expires: ca.expires,
    }
}
