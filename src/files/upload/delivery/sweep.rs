//! Runs the *sweep*, a background task that deletes expired records. Once no request can continue
//! an interrupted upload, the sweep also removes what that upload has left at MASV.
//!
//! A running upload keeps *renewing* its record, which updates the record's timestamp. A record is
//! *due* for the sweep when it has gone without renewal for the *retention* period. An abandoned
//! delivery is due at once, and a clean-up that was put off is due at the time in its record.

use std::collections::HashSet;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use tokio_util::sync::CancellationToken;

use super::driver::{Cleanup, Driver, log_refused_cleanup};
use super::lease::{Lease, lease_terms};
use super::machine::{Action, Purpose};
use super::observe::is_transient;
use super::record::DeliveryRecord;
use crate::files::context::RouterState;
use crate::files::delivery_store::{DeliveryStore, JOURNAL_PREFIX};
use crate::platform;
use crate::proxy::Caller;
use crate::store::{Cell, StoreError};

/// The time between two sweeps is a quarter of the records' retention, within these two bounds.
const MIN_INTERVAL: Duration = Duration::from_secs(1);
const MAX_INTERVAL: Duration = Duration::from_secs(60);
/// Limits how many records are read at once. The allocator keeps memory that a thread has freed, so
/// one large read would leave the process larger for good.
const RECORDS_PER_READ: usize = 50;
/// Sets how many records are deleted at once. The store deletes a batch far more cheaply than
/// single records.
const RECORDS_PER_DELETION: usize = 5000;

/// Holds a record that is due for the sweep.
struct DueRecord<'a> {
    name: &'a str,
    /// Holds the record as it was stored, so that a write can check that it is still unchanged.
    text: Arc<str>,
    record: DeliveryRecord,
}

impl DueRecord<'_> {
    /// Returns whether the record can be deleted without any call to MASV.
    fn needs_no_call(&self) -> bool {
        // MASV need not be asked if the record is to be dropped whatever state the package is in.
        let situation = self.record.situation(Purpose::Sweep);
        situation.action_in_any_state() == Some(Action::Forget)
    }
}

/// Names a record that is due and needs no call to MASV. A sweep can collect very many such
/// records, so it keeps only their names, and reads each record again before deleting it.
struct FinishedRecord {
    name: String,
    /// Holds the time of the record's last renewal, in Unix seconds.
    renewed_at: f64,
}

/// Sweeps at startup, and then once in each interval, unless another replica has swept in that
/// interval. Errors are ignored here, because the store reports its own failures.
pub async fn sweep_regularly(shared: RouterState) {
    let deliveries = &shared.files.deliveries;
    let interval = (deliveries.retention / 4).clamp(MIN_INTERVAL, MAX_INTERVAL);
    // This entry expires after one interval. The replica that creates the entry gets to sweep.
    let turn_marker = Cell::new(&deliveries.store, deliveries.sweep_name(), interval);
    let _ = sweep(&shared).await;
    loop {
        tokio::time::sleep(interval).await;
        let existing_marker = turn_marker.set_if_absent(String::new()).await;
        let is_our_turn = existing_marker == Ok(None);
        if is_our_turn {
            let _ = sweep(&shared).await;
        }
    }
}

/// Cleans up or deletes each due record that belongs to a client of this proxy.
async fn sweep(shared: &RouterState) -> Result<(), StoreError> {
    let deliveries = &shared.files.deliveries;
    let prefix = deliveries.record_prefix();
    let mut pages = pin!(deliveries.store.key_pages(&prefix));
    let mut finished = Vec::new();
    while let Some(names) = pages.try_next().await? {
        for due in read_due(deliveries, &names).await? {
            let Some(caller) = caller_of(shared, &due.record).await else {
                continue;
            };
            if due.needs_no_call() {
                finished.push(FinishedRecord {
                    name: due.name.to_owned(),
                    renewed_at: due.record.renewed_at,
                });
            } else {
                clean_up(shared, caller, due).await?;
            }
        }
    }
    delete_finished(deliveries, finished).await
}

/// Reads the named records, and returns the records that are due.
async fn read_due<'a>(
    deliveries: &DeliveryStore,
    names: &'a [String],
) -> Result<Vec<DueRecord<'a>>, StoreError> {
    let mut due = Vec::new();
    for batch in names.chunks(RECORDS_PER_READ) {
        let entries = deliveries.store.get_many(batch).await?;
        for (name, entry) in batch.iter().zip(entries) {
            if let Some(entry) = entry
                && let Some(record) = DeliveryRecord::parse(&entry.text)
                && record.is_due_for_sweep(deliveries.retention)
            {
                due.push(DueRecord {
                    name,
                    text: entry.text,
                    record,
                });
            }
        }
    }
    Ok(due)
}

/// Returns the caller on whose behalf the record is cleaned up. Returns `None` if this proxy does
/// not have the record's client and account, because the record may then belong to another proxy on
/// the same store. Also returns `None` if the account's teams cannot be read just now.
async fn caller_of(shared: &RouterState, record: &DeliveryRecord) -> Option<Arc<Caller>> {
    let caller = shared.service.caller(&record.client)?;
    if caller.broker.name() != record.account {
        return None;
    }
    let teams = caller.broker.teams().await.ok()?;
    // Another proxy may use the same name for a different account, so the teams must match too.
    let team_ids = Vec::from_iter(teams.iter().map(|team| team.id.clone()));
    record.belongs_to(&team_ids).then_some(caller)
}

/// Takes the lease on a due record, lets the driver clean up the delivery, and logs the outcome.
async fn clean_up(
    shared: &RouterState,
    caller: Arc<Caller>,
    due: DueRecord<'_>,
) -> Result<(), StoreError> {
    let terms = lease_terms(&shared.files);
    let Some(lease) = Lease::take_if_unchanged(terms, due.name, due.record, &due.text).await?
    else {
        // A request or another sweep has changed the record since it was read.
        return Ok(());
    };
    let record = lease.record();
    // A context has a token that closes the client's connection. The sweep has no such connection.
    let never_cancelled = CancellationToken::new();
    let mut driver = Driver::new(shared.context(caller, never_cancelled), lease.clone());
    // The result is `None` if the store fails to load the journal.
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
            "keeping the package of an interrupted upload, because MASV may have been asked to \
             finalize it. If it is still a draft, finalize or delete it"
        ),
        Some(Ok(Cleanup::PutOff)) => tracing::warn!(
            client,
            package,
            "keeping the package of an interrupted upload for now, because MASV does not show its \
             state"
        ),
        Some(Err(error)) if !is_transient(&error) => log_refused_cleanup(&record, &error.into()),
        // There was nothing to remove, which is not worth a log line.
        Some(Ok(Cleanup::Needless)) => {}
        // MASV or the store has failed for now, and the next sweep tries again.
        Some(Err(_)) | None => {}
    }
    lease.release().await;
    Ok(())
}

/// Deletes the records, and then their journals.
async fn delete_finished(
    deliveries: &DeliveryStore,
    mut finished: Vec<FinishedRecord>,
) -> Result<(), StoreError> {
    // The records are deleted in order of age. Records of the same age lie together on disk, so the
    // store writes far less if those records are in the same batch.
    finished.sort_by(|left, right| left.renewed_at.total_cmp(&right.renewed_at));
    let names = Vec::from_iter(finished.into_iter().map(|record| record.name));
    let mut journal_ids = HashSet::new();
    for batch in names.chunks(RECORDS_PER_DELETION) {
        journal_ids.extend(delete_records(deliveries, batch).await?);
    }
    if !journal_ids.is_empty() {
        delete_journals(deliveries, &journal_ids).await?;
    }
    if names.len() >= RECORDS_PER_DELETION {
        // A full batch takes megabytes of memory, which an idle process would otherwise keep.
        platform::return_free_memory();
    }
    Ok(())
}

/// Deletes the named records, and returns the ids of their journals. The records are read again
/// first, so a record is kept if a request has resumed its delivery in the meantime.
async fn delete_records(
    deliveries: &DeliveryStore,
    names: &[String],
) -> Result<Vec<u64>, StoreError> {
    let mut finished = read_due(deliveries, names).await?;
    finished.retain(DueRecord::needs_no_call);
    let entries = Vec::from_iter(finished.iter().map(|due| (due.name, &*due.text)));
    let outcomes = deliveries.store.delete_if_unchanged(&entries).await?;
    let mut journal_ids = Vec::new();
    for (due, was_deleted) in finished.iter().zip(outcomes) {
        if was_deleted {
            journal_ids.push(due.record.journal);
        }
    }
    Ok(journal_ids)
}

/// Deletes the journals with these ids. A journal is stored as several entries, called *segments*.
async fn delete_journals(
    deliveries: &DeliveryStore,
    journal_ids: &HashSet<u64>,
) -> Result<(), StoreError> {
    let mut segments = Vec::new();
    let mut pages = pin!(deliveries.store.key_pages(JOURNAL_PREFIX));
    while let Some(mut names) = pages.try_next().await? {
        names.retain(|name| {
            DeliveryStore::journal_of(name).is_some_and(|id| journal_ids.contains(&id))
        });
        segments.append(&mut names);
    }
    deliveries.store.delete(segments).await
}
