//! Changes the store's encryption key while the store is in use.
//!
//! The operator configures a new key as the current key, and the old key as the previous key. The
//! [`Marker`] is an entry that shows which of the two is in use: every replica encrypts its writes
//! with the key that the marker is encrypted with. A heartbeat is a short-lived entry by which a
//! replica announces its configured current key. `store.envelope` holds both keys, and encrypts and
//! decrypts the entries.
//!
//! A rotation has three steps:
//!
//! 1. Wait until no heartbeat names the old key, which shows that every replica has the new key.
//! 2. Encrypt the marker with the new key, so that all replicas start to write with that key.
//! 3. Re-encrypt every entry by compare-and-swap, and then mark the rotation as finished.
//!
//! The marker is *rotating* from step 2 until the end of step 3, and *settled* at all other times.
//! All progress is kept in the store, so any process can continue where another was killed.

use std::time::Duration;

use tokio::time::Instant;

use super::backend::{Change, StoredBytes};
use super::envelope::{is_plain_id_or_number, random_id};
use super::error::StoreError;
use super::marker::{self, Marker};
use super::strict::{Entry, Store};

/// Sets how long a replica counts as running after its last heartbeat.
const HEARTBEAT_LIFE: Duration = Duration::from_secs(10);
/// Sets how long a rotation waits for *late writes* before it may finish. A replica that read the
/// old marker just before its replacement still makes one write with the old key. That write
/// arrives within this time, so a later pass over the entries finds it.
const LATE_WRITE_TIME: Duration = Duration::from_secs(4);
/// Sets how often the entries are checked again after a rotation. If a replica's heartbeat was
/// missing, the rotation did not wait for that replica, which may still write with the old key.
const RECHECK_AFTER: Duration = Duration::from_secs(60);
const ENTRIES_PER_READ: usize = 200;

/// Returns the change that writes a heartbeat, which tells other replicas this process's current
/// encryption key. Returns `None` if the store has no encryption key, or is not on a server and so
/// has no replicas.
pub(super) fn heartbeat(store: &Store) -> Option<Change> {
    let key_id = store.envelope.key_id.as_ref()?;
    if !store.backend.is_server() {
        return None;
    }
    // Only the presence of the entry matters, so its value is arbitrary.
    Some(Change::set(
        &heartbeat_entry_name(key_id),
        random_id(),
        HEARTBEAT_LIFE,
    ))
}

fn heartbeat_entry_name(key_id: &str) -> String {
    format!("key-in-use|{key_id}")
}

/// Tracks how far this process has seen the rotation progress.
#[derive(Default)]
pub(super) enum Rotation {
    /// This process has not seen any step of a rotation yet.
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
        // `prepare_to_write` reads the marker, and makes later writes use the marker's key.
        let marker = store.prepare_to_write().await?.marker;
        let marker_uses_old_key = store
            .envelope
            .is_encrypted_with_previous_key(&marker.content);
        if marker_uses_old_key {
            self.switch_marker(&marker, previous_id, store).await
        } else {
            self.run_reencryption_pass(&marker, store).await
        }
    }

    /// Moves the marker to the new key, unless some replica may still have only the old key.
    async fn switch_marker(
        &mut self,
        marker: &Marker,
        previous_id: &str,
        store: &Store,
    ) -> Result<(), StoreError> {
        let old_heartbeat = heartbeat_entry_name(previous_id);
        // If the store loses its data, the heartbeats may be lost too. So the rotation also waits
        // just after a loss, until each running replica has had time to send its heartbeat again.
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
        // Whether this swap succeeds does not matter. It fails only if another process has changed
        // the marker first, and the next call of `advance` reads the marker again in either case.
        let change = marker.change_to_rotating(&store.envelope);
        store.backend.replace(&marker.stored, change).await?;
        Ok(())
    }

    /// Makes one pass over all entries, and re-encrypts each entry that does not use the new key
    /// yet. Finishes the rotation if the pass finds no such entry and no late write can follow.
    async fn run_reencryption_pass(
        &mut self,
        marker: &Marker,
        store: &Store,
    ) -> Result<(), StoreError> {
        if marker.is_rotating() && !matches!(self, Self::Encrypting { .. }) {
            tracing::info!(
                "key rotation has begun: encrypting all stored entries with the new key"
            );
            *self = Self::Encrypting {
                since: Instant::now(),
            };
        }
        let late_writes_have_arrived = match self {
            Self::Encrypting { since } => since.elapsed() >= LATE_WRITE_TIME,
            // The marker shows no rotation under way, so there is no late write to wait for.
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
        if outdated == 0 && late_writes_have_arrived {
            self.finish(marker, unreadable, store).await?;
        }
        Ok(())
    }

    /// Replaces the rotating marker with a settled marker, which needs only the new key, and tells
    /// the operator. If another process has changed the marker first, the next call of `advance`
    /// tries again.
    async fn finish(
        &mut self,
        marker: &Marker,
        unreadable: usize,
        store: &Store,
    ) -> Result<(), StoreError> {
        let change = Marker::change_to_settled(&store.envelope);
        // The marker may be settled already, for example by another process.
        if marker.is_rotating() {
            let is_replaced = store.backend.replace(&marker.stored, change).await?;
            if !is_replaced {
                return Ok(());
            }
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
    /// Counts the entries that were unencrypted or used the previous key.
    outdated: usize,
    /// Counts the entries that neither key could decrypt.
    unreadable: usize,
}

/// Reads all entries except the marker, and re-encrypts each entry that is unencrypted or uses the
/// previous encryption key.
async fn reencrypt_all(store: &Store) -> Result<PassCounts, StoreError> {
    let envelope = &store.envelope;
    let mut counts = PassCounts::default();
    // Every entry's name starts with the empty prefix.
    let all_names = store.keys("").await?;
    let names: Vec<_> = all_names
        .iter()
        .map(String::as_str)
        .filter(|name| *name != marker::ENTRY_NAME)
        .collect();
    for batch in names.chunks(ENTRIES_PER_READ) {
        let values = store.backend.get_many(batch).await?;
        for (name, stored) in batch.iter().zip(values) {
            // An entry may have expired or been deleted since the names were listed.
            let Some(stored) = stored else {
                continue;
            };
            // `is_plain_id_or_number` recognizes a value that is only a random id or a number, such
            // as a heartbeat. Such a value is never encrypted, so it is skipped.
            if is_plain_id_or_number(&stored.value) {
                continue;
            }
            let Ok(content) = envelope.decrypt(name, &stored.value) else {
                counts.unreadable += 1;
                continue;
            };
            if envelope.is_encrypted_with_previous_key(&content)
                || envelope.needs_encryption(&content)
            {
                reencrypt(store, name, &stored, &content.text).await?;
                counts.outdated += 1;
            }
        }
    }
    Ok(counts)
}

/// Encrypts the entry `name` if it was written before the store had an encryption key. Any other
/// entry is left alone, even if it cannot be decrypted.
pub(super) async fn encrypt_if_plain(store: &Store, name: &str) -> Result<(), StoreError> {
    let Some(stored) = store.backend.get(name).await? else {
        return Ok(());
    };
    match store.envelope.decrypt(name, &stored.value) {
        Ok(content) if store.envelope.needs_encryption(&content) => {
            reencrypt(store, name, &stored, &content.text).await
        }
        _ => Ok(()),
    }
}

/// Replaces `stored` with a new encryption of `text`, which is its decrypted content. An entry that
/// has changed since it was read is left alone.
async fn reencrypt(
    store: &Store,
    name: &str,
    stored: &StoredBytes,
    text: &str,
) -> Result<(), StoreError> {
    let entry = Entry {
        text: text.into(),
        expires: stored.expires,
    };
    let change = store.change_for(name, Some(&entry));
    store.backend.replace(&stored.value, change).await?;
    Ok(())
}
