//! Deleting what interrupted uploads have left at MASV, once nobody can continue them.

use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::package::{Package, State};
use super::record::Record;
use super::records::{FORMAT, Head, Stage};
use crate::files::api::CallError;
use crate::files::context::Shared;
use crate::store::{Cell, StoreError};

const MIN_INTERVAL: Duration = Duration::from_secs(1);
const MAX_INTERVAL: Duration = Duration::from_secs(60);
const BATCH: usize = 200;

/// At once, and then whenever it is this replica's turn.
pub async fn sweep_regularly(shared: Shared) {
    let records = &shared.files.records;
    let interval = (records.keep / 4).clamp(MIN_INTERVAL, MAX_INTERVAL);
    let mut is_first = true;
    loop {
        // The store reports its own trouble.
        let _ = sweep(&shared, std::mem::take(&mut is_first), interval).await;
        tokio::time::sleep(interval).await;
    }
}

async fn sweep(shared: &Shared, is_first: bool, interval: Duration) -> Result<(), StoreError> {
    let records = &shared.files.records;
    let turn = Cell::new(&records.store, records.sweep_name(), interval);
    if !is_first && turn.set_if_absent(String::new()).await?.is_some() {
        return Ok(());
    }
    for names in records
        .store
        .keys(&records.head_prefix())
        .await?
        .chunks(BATCH)
    {
        for (name, stored) in names.iter().zip(records.store.get_many(names).await?) {
            let stored = stored.map(|entry| entry.text);
            let Some(head) = stored.as_deref().and_then(Head::parse) else {
                continue;
            };
            let is_over = head.stage == Stage::Abandoned || head.unused_for() > records.keep;
            if is_over && !head.is_alive() && head.format <= FORMAT {
                sweep_one(shared, name, head, stored).await?;
            }
        }
    }
    Ok(())
}

async fn sweep_one(
    shared: &Shared,
    name: &str,
    head: Head,
    stored: Option<Arc<str>>,
) -> Result<(), StoreError> {
    // Another proxy on this store may have the client.
    let Some(caller) = shared
        .service
        .caller(&head.client)
        .filter(|own| own.broker.name() == head.account)
    else {
        return Ok(());
    };
    let teams = caller
        .broker
        .teams()
        .await
        .map(|teams| Vec::from_iter(teams.iter().map(|team| team.id.clone())));
    if !teams.is_ok_and(|teams| head.is_of(&teams)) {
        return Ok(());
    }
    let Some(record) = Record::take(&shared.files.records, name, head, stored).await? else {
        return Ok(());
    };
    record.journal().load().await?;
    let Some(package) = Package::of(&shared.context(caller, CancellationToken::new()), &record)
    else {
        return record.delete().await;
    };
    let (client, id) = (record.head().client, &package.id);
    match record.while_held(clean_up(&package)).await {
        Ok(true) => tracing::info!(
            client,
            package = id,
            "removed what an interrupted upload had left"
        ),
        Ok(false) => {}
        Err(CallError::Refused(failure)) => {
            tracing::warn!(
                client,
                package = id,
                detail = failure.to_string(),
                "cannot remove what an interrupted upload has left"
            );
        }
        Err(_) => {
            record.release().await;
            return Ok(());
        }
    }
    record.delete().await
}

/// Returns whether there was anything to remove.
async fn clean_up(package: &Package) -> Result<bool, CallError> {
    let stage = package.record.head().stage;
    match (stage, package.is_own) {
        (Stage::Abandoned, false) => package.undo().await?,
        // The package's owner may have come to rely on the files that are whole.
        (Stage::Filling, false) => {
            package.entries.reconcile().await?;
            let list = package.entries.list().await.unwrap_or_default();
            let is_whole = |id: Option<&String>| {
                list.iter()
                    .any(|item| Some(&item.id) == id && item.completed == Some(true))
            };
            package
                .entries
                .remove_where(|_, own| {
                    own.finalized.is_none() && !own.is_folder && !is_whole(own.id.as_ref())
                })
                .await?;
        }
        (Stage::Filling | Stage::Abandoned | Stage::Finalizing, true) => {
            if stage == Stage::Filling {
                // If MASV cannot be reached now, the next sweep tries again.
                package
                    .record
                    .set_stage(Stage::Abandoned)
                    .await
                    .map_err(CallError::Unavailable)?;
            }
            match package.state().await? {
                State::Finalized => return Ok(false),
                State::Gone | State::Unknown if stage == Stage::Finalizing => return Ok(false),
                _ => package.undo().await?,
            }
        }
        _ => return Ok(false),
    }
    Ok(true)
}
