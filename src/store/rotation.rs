//! Changing the store's key while it is in use.
//!
//! Every replica writes with the key of the marker. Once no replica has the old key alone, the marker
//! moves to the new key, and each entry follows by compare and swap. All progress is in the store,
//! so any process can go on from where another was killed.

use std::time::Duration;

use tokio::time::Instant;

use super::backend::{Change, StoredBytes};
use super::envelope::{is_id, random_id};
use super::error::StoreError;
use super::marker::{self, Marker};
use super::strict::{Entry, Store};

const HEARTBEAT_LIFE: Duration = Duration::from_secs(10);
/// A replica that read the marker just before it moved has finished its write by then.
const SETTLE_TIME: Duration = Duration::from_secs(4);
/// A replica whose heartbeat is missing may go on writing with the old key.
const RECHECK_AFTER: Duration = Duration::from_secs(60);
const BATCH: usize = 200;

/// Tells other replicas that this one needs its key.
pub(super) fn heartbeat(store: &Store) -> Option<Change> {
    let id = store
        .envelope
        .key_id
        .as_ref()
        .filter(|_| store.backend.is_server())?;
    Some(Change::set(&heartbeat_key(id), random_id(), HEARTBEAT_LIFE))
}

fn heartbeat_key(key_id: &str) -> String {
    format!("key-in-use|{key_id}")
}

#[derive(Default)]
pub(super) enum Rotation {
    #[default]
    Starting,
    WaitingForReplicas,
    Encrypting {
        since: Instant,
    },
    Finished {
        checked: Instant,
    },
}

impl Rotation {
    /// Takes the next step, if a previous key is set.
    pub async fn advance(&mut self, store: &Store) -> Result<(), StoreError> {
        let Some(previous_id) = &store.envelope.previous_key_id else {
            return Ok(());
        };
        if matches!(self, Self::Finished { checked } if checked.elapsed() < RECHECK_AFTER) {
            return Ok(());
        }
        let (marker, _) = store.prepare_to_write(&[]).await?;
        if store.envelope.had_previous_key(&marker.content) {
            self.begin(&marker, previous_id, store).await
        } else {
            self.complete(&marker, store).await
        }
    }

    async fn begin(
        &mut self,
        marker: &Marker,
        previous_id: &str,
        store: &Store,
    ) -> Result<(), StoreError> {
        // Just after an outage, a replica may be running and have sent no heartbeat yet.
        if store.data_loss.is_recent()
            || store
                .backend
                .get(&heartbeat_key(previous_id))
                .await?
                .is_some()
        {
            if !matches!(
                std::mem::replace(self, Self::WaitingForReplicas),
                Self::WaitingForReplicas
            ) {
                tracing::info!(
                    "key rotation waits until no replica has the old key as its MASV_PROXY_STORE_KEY"
                );
            }
            return Ok(());
        }
        store
            .backend
            .replace(&marker.stored, marker.rotating(&store.envelope))
            .await
            .map(drop)
    }

    async fn complete(&mut self, marker: &Marker, store: &Store) -> Result<(), StoreError> {
        if marker.is_rotating() && !matches!(self, Self::Encrypting { .. }) {
            tracing::info!(
                "key rotation has begun: encrypting all stored entries with the new key"
            );
            *self = Self::Encrypting {
                since: Instant::now(),
            };
        }
        let has_settled =
            !matches!(self, Self::Encrypting { since } if since.elapsed() < SETTLE_TIME);
        let Pass {
            outdated,
            unreadable,
        } = Pass::run(store).await?;
        if let Self::Finished { checked } = self {
            *checked = Instant::now();
            if outdated > 0 {
                tracing::warn!(
                    outdated,
                    "a process still writes with the old store key. Keep that key until it stops"
                );
            }
        } else if outdated == 0 && has_settled {
            let settled = Marker::settled(&store.envelope);
            if marker.is_rotating() && !store.backend.replace(&marker.stored, settled).await? {
                return Ok(());
            }
            if unreadable > 0 {
                tracing::warn!(
                    unreadable,
                    "some stored entries fit neither key, and were left as they are"
                );
            }
            tracing::info!(
                "key rotation is complete: the old key can go. Remove MASV_PROXY_STORE_KEY_PREVIOUS"
            );
            *self = Self::Finished {
                checked: Instant::now(),
            };
        }
        Ok(())
    }
}

/// What one pass over all entries found. It encrypts the outdated ones anew.
#[derive(Default)]
struct Pass {
    outdated: usize,
    unreadable: usize,
}

impl Pass {
    async fn run(store: &Store) -> Result<Self, StoreError> {
        let Store {
            backend, envelope, ..
        } = store;
        let mut pass = Self::default();
        let keys = store.keys("").await?;
        let keys: Vec<_> = keys
            .iter()
            .map(String::as_str)
            .filter(|key| *key != marker::KEY)
            .collect();
        for keys in keys.chunks(BATCH) {
            for (key, stored) in keys.iter().zip(backend.get_many(keys).await?) {
                let Some(stored) = stored.filter(|stored| !is_id(&stored.value)) else {
                    continue;
                };
                match envelope.decrypt(key, &stored.value) {
                    Ok(content)
                        if envelope.had_previous_key(&content) || envelope.lacked_key(&content) =>
                    {
                        encrypt_anew(store, key, &stored, &content.text).await?;
                        pass.outdated += 1;
                    }
                    Ok(_) => {}
                    Err(_) => pass.unreadable += 1,
                }
            }
        }
        Ok(pass)
    }
}

/// Encrypts an entry that was written before the store had a key.
pub(super) async fn encrypt_if_plain(store: &Store, key: &str) -> Result<(), StoreError> {
    let Some(stored) = store.backend.get(key).await? else {
        return Ok(());
    };
    match store.envelope.decrypt(key, &stored.value) {
        Ok(content) if store.envelope.lacked_key(&content) => {
            encrypt_anew(store, key, &stored, &content.text).await
        }
        _ => Ok(()),
    }
}

/// `text` is what `stored` holds. An entry that has changed since it was read is left as it is.
async fn encrypt_anew(
    store: &Store,
    key: &str,
    stored: &StoredBytes,
    text: &str,
) -> Result<(), StoreError> {
    let entry = Entry {
        text: text.into(),
        expires: stored.expires,
    };
    let change = store.encrypt(key, Some(&entry));
    store.backend.replace(&stored.value, change).await?;
    Ok(())
}
