//! Writing the entries that this process holds back to a store that has lost them.

use super::held::Value;
use super::{StoreCache, tombstone};
use crate::store::backend::BATCH;
use crate::store::data_loss::Loss;
use crate::store::error::StoreError;
use crate::store::strict::Entry;

/// Repairs the last loss that the store has noticed, if there is one, and reports it.
pub(super) async fn repair(cache: &StoreCache) -> Result<(), StoreError> {
    let data_loss = &cache.store.data_loss;
    if data_loss.unrepaired().is_none() {
        return Ok(());
    }
    // This sets up an emptied store. Until then, each read would notice the same loss again.
    cache.store.put_absent(&[]).await?;
    let Some(loss) = data_loss.take_unrepaired() else {
        return Ok(());
    };
    let restored = write_back(cache, loss)
        .await
        .inspect_err(|_| data_loss.put_back(loss))?;
    let store = cache.store.describe();
    let advice = if cache.store.backend.is_server() {
        "Turn on persistence (appendonly yes)"
    } else {
        "Stop the proxy before you delete or replace its state"
    };
    let what_was_lost = match loss {
        Loss::Emptied => "has lost its data",
        Loss::RolledBack => "has lost its data since an older copy",
        Loss::Possible => {
            if restored > 0 {
                tracing::warn!(
                    restored,
                    "the store {store} came back without some entries. This process wrote them back"
                );
            }
            return Ok(());
        }
    };
    tracing::warn!(
        restored,
        "the store {store} {what_was_lost}. This process wrote back the tokens and links that it holds. Usage counts \
         and the keys of ended deliveries are gone, so a repeated key may deliver again. {advice}"
    );
    Ok(())
}

/// Returns how many entries the store lacked, or had in an older form.
async fn write_back(cache: &StoreCache, loss: Loss) -> Result<usize, StoreError> {
    let entries = {
        let held = cache.held.lock();
        [held.pinned_entries(), held.recent_entries()].concat()
    };
    let mut restored = 0;
    for batch in entries.chunks(BATCH) {
        // The lock is taken for each batch, so that no client's write waits for the whole write-back.
        let _writing = cache.writing.lock().await;
        let wanted = without_deleted(cache, batch).await?;
        restored += cache.store.put_absent(&wanted).await?;
        restored += replace_outdated(cache, &wanted).await?;
    }
    if loss > Loss::Possible {
        overrule_others(cache).await?;
    }
    Ok(restored)
}

async fn without_deleted(
    cache: &StoreCache,
    batch: &[(String, Entry)],
) -> Result<Vec<(String, Entry)>, StoreError> {
    let keys: Vec<_> = batch
        .iter()
        .map(|(key, _)| tombstone::key_of(key))
        .collect();
    let tombstones = cache.store.get_many(&keys).await?;
    Ok(batch
        .iter()
        .zip(tombstones)
        .filter(|(_, tombstone)| tombstone.is_none())
        .map(|(entry, _)| entry.clone())
        .collect())
}

/// An older copy of the store may hold what an entry was before its last change. Returns how many such entries it had.
async fn replace_outdated(
    cache: &StoreCache,
    batch: &[(String, Entry)],
) -> Result<usize, StoreError> {
    let keys: Vec<_> = batch.iter().map(|(key, _)| key).collect();
    let mut newer = Vec::new();
    for ((key, own), stored) in batch.iter().zip(cache.store.get_many(&keys).await?) {
        if stored.is_some_and(|stored| own.is_newer_than(&stored)) {
            newer.push((key.clone(), Some(own.clone())));
        }
    }
    cache.store.write(&newer).await?;
    Ok(newer.len())
}

/// Writes the pinned entries and the deletions over what other processes have put in their place since the loss.
async fn overrule_others(cache: &StoreCache) -> Result<(), StoreError> {
    let _writing = cache.writing.lock().await;
    let values = {
        let held = cache.held.lock();
        let mut values = held.recent_deletions();
        for (key, entry) in held.pinned_entries() {
            values.push((key, Value::Present(entry)));
        }
        values
    };
    cache.write(&values).await
}
