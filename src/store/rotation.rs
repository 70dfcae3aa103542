//! Changes the store's encryption key while the store is in use.
//!
//! Every replica encrypts with the key that the [`Marker`] uses, and sends heartbeats that name its
//! own current key. A rotation has three steps:
//!
//! 1. Wait until no heartbeat names the old key, which shows that every replica has the new key.
//! 2. Encrypt the marker with the new key, so that all replicas start to write with that key.
//! 3. Re-encrypt every entry by compare-and-swap, and then mark the rotation as finished.
//!
//! All progress is kept in the store, so any process can continue where another was killed.

use std::time::Duration;

use tokio::time::Instant;

use super::backend::{Change, StoredBytes};
use super::envelope::{is_id, random_id};
use super::error::StoreError;
use super::marker::{self, Marker};
use super::strict::{Entry, Store};

/// Sets how long a replica counts as running after its last heartbeat.
const HEARTBEAT_LIFE: Duration = Duration::from_secs(10);
/// Sets the minimum duration of a rotation. A replica that read the old marker just before it was
/// replaced has finished its write within this time.
const SETTLE_TIME: Duration = Duration::from_secs(4);
/// Sets how often the entries are checked again after a rotation. A replica whose heartbeat was
/// missing may still be writing with the old key.
const RECHECK_AFTER: Duration = Duration::from_secs(60);
const KEYS_PER_READ: usize = 200;

/// Returns the write that tells other replicas which key this process needs. Returns `None` if the
/// store has no key or is not on a server.
pub(super) fn heartbeat(store: &Store) -> Option<Change> {
    let key_id = store.envelope.key_id.as_ref()?;
    if !store.backend.is_server() {
        return None;
    }
    Some(Change::set(
        &heartbeat_key(key_id),
        random_id(),
        HEARTBEAT_LIFE,
    ))
}

fn heartbeat_key(key_id: &str) -> String {
    format!("key-in-use|{key_id}")
}

/// Tracks how far this process has seen the rotation progress.
#[derive(Default)]
pub(super) enum Rotation {
    #[default]
    Starting,
    /// Some replica may still have only the old key.
    WaitingForReplicas,
    /// The marker uses the new key, and the entries are being re-encrypted.
    Encrypting { since: Instant },
    /// Every entry used the new key at the time `checked`.
    Finished { checked: Instant },
}

impl Rotation {
    /// Takes the next step of the rotation. Does nothing unless a previous key is configured.
    pub async fn advance(&mut self, store: &Store) -> Result<(), StoreError> {
        let Some(previous_id) = &store.envelope.previous_key_id else {
            return Ok(());
        };
        if matches!(self, Self::Finished { checked } if checked.elapsed() < RECHECK_AFTER) {
            return Ok(());
        }
        let marker = store.prepare_to_write(&[]).await?.marker;
        if store.envelope.had_previous_key(&marker.content) {
            self.begin(&marker, previous_id, store).await
        } else {
            self.complete(&marker, store).await
        }
    }

    /// Moves the marker to the new key, unless some replica may still have only the old key.
    async fn begin(
        &mut self,
        marker: &Marker,
        previous_id: &str,
        store: &Store,
    ) -> Result<(), StoreError> {
        let old_heartbeat = heartbeat_key(previous_id);
        // Just after a data loss, a running replica may not have sent its heartbeat again yet.
        let must_wait =
            store.data_loss.is_recent() || store.backend.get(&old_heartbeat).await?.is_some();
        if must_wait {
            if !matches!(self, Self::WaitingForReplicas) {
                *self = Self::WaitingForReplicas;
                tracing::info!(
                    "key rotation waits until no replica has the old key as its \
                     MASV_PROXY_STORE_KEY"
                );
            }
            return Ok(());
        }
        // If another process changes the marker first, the next step reads that marker.
        let rotating = marker.rotating(&store.envelope);
        store.backend.replace(&marker.stored, rotating).await?;
        Ok(())
    }

    /// Re-encrypts the outdated entries, and finishes the rotation once a pass finds none.
    async fn complete(&mut self, marker: &Marker, store: &Store) -> Result<(), StoreError> {
        if marker.is_rotating() && !matches!(self, Self::Encrypting { .. }) {
            tracing::info!(
                "key rotation has begun: encrypting all stored entries with the new key"
            );
            *self = Self::Encrypting {
                since: Instant::now(),
            };
        }
        let has_settled = match self {
            Self::Encrypting { since } => since.elapsed() >= SETTLE_TIME,
            _ => true,
        };
        let PassCounts {
            outdated,
            unreadable,
        } = reencrypt_all(store).await?;
        // After the rotation has finished, a pass only looks for processes that still use the old
        // key.
        if let Self::Finished { checked } = self {
            *checked = Instant::now();
            if outdated > 0 {
                tracing::warn!(
                    outdated,
                    "a process still writes with the old store key. Keep that key until it stops"
                );
            }
            return Ok(());
        }
        if outdated == 0 && has_settled {
            self.finish(marker, unreadable, store).await?;
        }
        Ok(())
    }

    /// Replaces the rotating marker with a marker that needs only the new key, and tells the
    /// operator. If another process has changed the marker first, the next step tries again.
    async fn finish(
        &mut self,
        marker: &Marker,
        unreadable: usize,
        store: &Store,
    ) -> Result<(), StoreError> {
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
        Ok(())
    }
}

/// Counts what one pass over all entries has found.
#[derive(Default)]
struct PassCounts {
    /// Counts the entries that were plain or used the previous key.
    outdated: usize,
    /// Counts the entries that neither key could decrypt.
    unreadable: usize,
}

/// Reads all entries except the marker, and re-encrypts each that is plain or uses the previous
/// key.
async fn reencrypt_all(store: &Store) -> Result<PassCounts, StoreError> {
    let envelope = &store.envelope;
    let mut counts = PassCounts::default();
    let all_keys = store.keys("").await?;
    let keys: Vec<_> = all_keys
        .iter()
        .map(String::as_str)
        .filter(|key| *key != marker::KEY)
        .collect();
    for batch in keys.chunks(KEYS_PER_READ) {
        let values = store.backend.get_many(batch).await?;
        for (key, stored) in batch.iter().zip(values) {
            let Some(stored) = stored else {
                continue;
            };
            // Ids are never encrypted.
            if is_id(&stored.value) {
                continue;
            }
            let Ok(content) = envelope.decrypt(key, &stored.value) else {
                counts.unreadable += 1;
                continue;
            };
            if envelope.had_previous_key(&content) || envelope.needs_encryption(&content) {
                reencrypt(store, key, &stored, &content.text).await?;
                counts.outdated += 1;
            }
        }
    }
    Ok(counts)
}

/// Encrypts an entry that was written before the store had a key.
pub(super) async fn encrypt_if_plain(store: &Store, key: &str) -> Result<(), StoreError> {
    let Some(stored) = store.backend.get(key).await? else {
        return Ok(());
    };
    match store.envelope.decrypt(key, &stored.value) {
        Ok(content) if store.envelope.needs_encryption(&content) => {
            reencrypt(store, key, &stored, &content.text).await
        }
        _ => Ok(()),
    }
}

/// Replaces `stored` with a new encryption of `text`, which is its decrypted content. An entry that
/// has changed since it was read is left alone.
async fn reencrypt(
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
