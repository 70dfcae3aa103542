//! Writes the entries that this process holds in memory back to a store that has lost them.
//!
//! Memory holds the recently used entries, and the pinned entries, which are never evicted. A
//! recently used entry is not written back if the store has a tombstone for it, which records that
//! the entry was deleted on purpose.

use super::held::HeldValue;
use super::{StoreCache, tombstone_key};
use crate::store::backend::BATCH;
use crate::store::data_loss::Loss;
use crate::store::error::StoreError;
use crate::store::strict::Entry;

/// Repairs and logs the data loss that the store has noticed, if there is any.
pub(super) async fn repair(cache: &StoreCache) -> Result<(), StoreError> {
    let data_loss = &cache.store.data_loss;
    if data_loss.unrepaired().is_none() {
        return Ok(());
    }
    // The store holds a random *generation* id, and a read that misses this id reports a loss. Any
    // write gives an emptied store a new id, even this write of no entries. The write comes before
    // `take_unrepaired` clears the loss, or the next read would report the same loss again.
    cache.store.put_absent(&[]).await?;
    let Some(loss) = data_loss.take_unrepaired() else {
        return Ok(());
    };
    match write_back(cache, loss).await {
        Ok(restored) => {
            log_repair(cache, loss, restored);
            Ok(())
        }
        Err(error) => {
            data_loss.mark_unrepaired(loss);
            Err(error)
        }
    }
}

/// Tells the operator what was lost, and how many entries were restored.
fn log_repair(cache: &StoreCache, loss: Loss, restored: usize) {
    let store = cache.store.describe();
    let advice = if cache.store.backend.is_server() {
        "Turn on persistence (appendonly yes)"
    } else {
        "Stop the proxy before you delete or replace its state"
    };
    let what_was_lost = match loss {
        Loss::Emptied => "has lost its data",
        Loss::RolledBack => "has lost its data since an older copy",
        // Every new connection to Redis counts as a possible loss. So such a loss is logged only if
        // entries really were missing.
        Loss::Possible => {
            if restored > 0 {
                tracing::warn!(
                    restored,
                    "the store {store} came back without some entries. This process wrote them back"
                );
            }
            return;
        }
    };
    tracing::warn!(
        restored,
        "the store {store} {what_was_lost}. This process wrote back the tokens and links that it \
         holds. Usage counts and the keys of ended deliveries are gone, so a repeated key may \
         deliver again. {advice}"
    );
}

/// Writes back the pinned and the recently used entries. Returns how many of them were missing or
/// outdated in the store.
async fn write_back(cache: &StoreCache, loss: Loss) -> Result<usize, StoreError> {
    let entries = {
        let held = cache.held.lock();
        [held.pinned_entries(), held.recent_entries()].concat()
    };
    let mut restored = 0;
    for batch in entries.chunks(BATCH) {
        // The lock is taken for each batch, so that no client's write waits for the whole
        // write-back.
        let _writing = cache.writing.lock().await;
        let undeleted = without_deleted(cache, batch).await?;
        // The missing entries are written first, and then the outdated entries are replaced.
        restored += cache.store.put_absent(&undeleted).await?;
        restored += replace_outdated(cache, &undeleted).await?;
    }
    // The last step can overwrite what other processes have written, so it is skipped if the loss
    // is only `Loss::Possible`.
    if matches!(loss, Loss::RolledBack | Loss::Emptied) {
        restore_pins_and_deletions(cache).await?;
    }
    Ok(restored)
}

/// Returns the entries of `batch` that have no tombstone in the store.
async fn without_deleted(
    cache: &StoreCache,
    batch: &[(String, Entry)],
) -> Result<Vec<(String, Entry)>, StoreError> {
    let keys: Vec<_> = batch.iter().map(|(key, _)| tombstone_key(key)).collect();
    let tombstones = cache.store.get_many(&keys).await?;
    Ok(batch
        .iter()
        .zip(tombstones)
        .filter(|(_, tombstone)| tombstone.is_none())
        .map(|(entry, _)| entry.clone())
        .collect())
}

/// Overwrites the stored entries that are older than their counterparts in `batch`, and returns how
/// many there were. Such entries appear when an older copy of the store is put back.
async fn replace_outdated(
    cache: &StoreCache,
    batch: &[(String, Entry)],
) -> Result<usize, StoreError> {
    let keys: Vec<_> = batch.iter().map(|(key, _)| key).collect();
    let stored_entries = cache.store.get_many(&keys).await?;
    let mut newer = Vec::new();
    for ((key, held), stored) in batch.iter().zip(stored_entries) {
        if stored.is_some_and(|stored| held.is_newer_than(&stored)) {
            newer.push((key.clone(), Some(held.clone())));
        }
    }
    cache.store.write(&newer).await?;
    Ok(newer.len())
}

/// Writes the pinned entries and the recent deletions unconditionally. They override whatever other
/// processes have written under the same keys since the loss.
async fn restore_pins_and_deletions(cache: &StoreCache) -> Result<(), StoreError> {
    let _writing = cache.writing.lock().await;
    let values = {
        let held = cache.held.lock();
        let mut values = held.recent_deletions();
        for (key, entry) in held.pinned_entries() {
            values.push((key, HeldValue::Present(entry)));
        }
        values
    };
    cache.write(&values).await
}
