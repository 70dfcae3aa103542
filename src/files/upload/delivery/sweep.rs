//! Removing what interrupted uploads have left at MASV once nobody can continue them, and dropping expired records.

use std::collections::HashSet;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use tokio_util::sync::CancellationToken;

use super::driver::{Cleanup, Driver, log_refused_cleanup};
use super::lease::{Lease, lease_terms};
use super::machine::{Action, Purpose};
use super::observe::may_pass;
use super::record::DeliveryRecord;
use crate::files::context::Shared;
use crate::files::delivery_store::{DeliveryStore, JOURNAL_PREFIX};
use crate::platform;
use crate::proxy::Caller;
use crate::store::{Cell, StoreError};

const MIN_INTERVAL: Duration = Duration::from_secs(1);
const MAX_INTERVAL: Duration = Duration::from_secs(60);
/// The allocator keeps the memory of one read for each thread that has done one, so reads are small.
const RECORDS_PER_READ: usize = 50;
/// The store deletes many records at once far more cheaply than one by one.
const RECORDS_PER_DELETION: usize = 5000;
/// Deleting this many records takes megabytes, which the allocator would keep.
const MANY_RECORDS: usize = 5000;

/// A record that is due, as it was read.
struct DueRecord<'a> {
    name: &'a str,
    text: Arc<str>,
    record: DeliveryRecord,
}

impl DueRecord<'_> {
    fn needs_no_call(&self) -> bool {
        self.record.situation(Purpose::Sweep).action_in_any_state() == Some(Action::Forget)
    }
}

/// Sweeps at once, and then whenever it is this replica's turn. The store reports its own trouble.
pub async fn sweep_regularly(shared: Shared) {
    let deliveries = &shared.files.deliveries;
    let interval = (deliveries.keep / 4).clamp(MIN_INTERVAL, MAX_INTERVAL);
    let turn = Cell::new(&deliveries.store, deliveries.sweep_name(), interval);
    let _ = sweep(&shared).await;
    loop {
        tokio::time::sleep(interval).await;
        if turn.set_if_absent(String::new()).await == Ok(None) {
            let _ = sweep(&shared).await;
        }
    }
}

async fn sweep(shared: &Shared) -> Result<(), StoreError> {
    let deliveries = &shared.files.deliveries;
    let prefix = deliveries.record_prefix();
    let mut pages = pin!(deliveries.store.key_pages(&prefix));
    // Each is the time of a record's last use, and its name.
    let mut finished = Vec::new();
    while let Some(names) = pages.try_next().await? {
        for due in read_due(deliveries, &names).await? {
            let Some(caller) = caller_of(shared, &due.record).await else {
                continue;
            };
            if due.needs_no_call() {
                finished.push((due.record.used, due.name.to_owned()));
            } else {
                clean_up(shared, caller, due).await?;
            }
        }
    }
    // Records of the same age lie together on disk, so deleting them together writes far less.
    finished.sort_by(|(one, _), (other, _)| one.total_cmp(other));
    for batch in finished.chunks(RECORDS_PER_DELETION) {
        let names = Vec::from_iter(batch.iter().map(|(_, name)| name.clone()));
        forget(deliveries, &names).await?;
    }
    if finished.len() >= MANY_RECORDS {
        platform::return_free_memory();
    }
    Ok(())
}

async fn read_due<'a>(
    deliveries: &DeliveryStore,
    names: &'a [String],
) -> Result<Vec<DueRecord<'a>>, StoreError> {
    let mut entries = Vec::new();
    for batch in names.chunks(RECORDS_PER_READ) {
        entries.extend(deliveries.store.get_many(batch).await?);
    }
    let mut due = Vec::new();
    for (name, entry) in names.iter().zip(entries) {
        if let Some(entry) = entry
            && let Some(record) = DeliveryRecord::parse(&entry.text)
            && record.is_due_for_sweep(deliveries.keep)
        {
            due.push(DueRecord {
                name,
                text: entry.text,
                record,
            });
        }
    }
    Ok(due)
}

/// Returns `None` if this proxy does not have the record's client and account. Another one on this store may.
async fn caller_of(shared: &Shared, record: &DeliveryRecord) -> Option<Arc<Caller>> {
    let caller = shared.service.caller(&record.client)?;
    if caller.broker.name() != record.account {
        return None;
    }
    let teams = caller.broker.teams().await.ok()?;
    let teams = Vec::from_iter(teams.iter().map(|team| team.id.clone()));
    record.belongs_to(&teams).then_some(caller)
}

async fn clean_up(
    shared: &Shared,
    caller: Arc<Caller>,
    due: DueRecord<'_>,
) -> Result<(), StoreError> {
    let terms = lease_terms(&shared.files);
    let Some(lease) = Lease::take_if_unchanged(terms, due.name, due.record, &due.text).await?
    else {
        return Ok(());
    };
    let record = lease.record();
    let mut driver = Driver::new(
        shared.context(caller, CancellationToken::new()),
        lease.clone(),
    );
    let work = async {
        driver.load_journal(Purpose::Sweep).await.ok()?;
        Some(driver.clean_up(Purpose::Sweep).await)
    };
    let client = &record.client;
    let package = &record.package;
    match lease.while_held(work).await {
        Some(Ok(Cleanup::Removed)) => tracing::info!(
            client,
            package,
            "removed what an interrupted upload had left"
        ),
        Some(Ok(Cleanup::KeptInDoubt)) => tracing::warn!(
            client,
            package,
            "keeping the package of an interrupted upload, because MASV may have been asked to finalize it. If it is \
             still a draft, finalize or delete it"
        ),
        Some(Ok(Cleanup::PutOff)) => tracing::warn!(
            client,
            package,
            "keeping the package of an interrupted upload for now, because MASV does not show its state"
        ),
        Some(Err(error)) if !may_pass(&error) => log_refused_cleanup(&record, &error.into()),
        // The next sweep tries again if MASV or the store has failed.
        Some(Ok(Cleanup::Needless) | Err(_)) | None => {}
    }
    lease.release().await;
    Ok(())
}

/// Deletes records that need no call to MASV, and then their journals. One that a request has just taken stays.
async fn forget(deliveries: &DeliveryStore, names: &[String]) -> Result<(), StoreError> {
    let mut finished = read_due(deliveries, names).await?;
    finished.retain(DueRecord::needs_no_call);
    let entries = Vec::from_iter(finished.iter().map(|due| (due.name, &*due.text)));
    let outcomes = deliveries.store.delete_if_unchanged(&entries).await?;
    let mut journals = HashSet::new();
    for (due, was_deleted) in finished.iter().zip(outcomes) {
        if was_deleted {
            journals.insert(due.record.journal);
        }
    }
    let mut segments = Vec::new();
    let mut pages = pin!(deliveries.store.key_pages(JOURNAL_PREFIX));
    while let Some(mut names) = pages.try_next().await? {
        names.retain(|name| {
            DeliveryStore::journal_of(name).is_some_and(|id| journals.contains(&id))
        });
        segments.append(&mut names);
    }
    deliveries.store.delete(segments).await
}
