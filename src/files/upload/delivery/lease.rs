//! Provides the *lease*, which is the right to work on one delivery. One request holds it at a
//! time.
//!
//! The holder renews the delivery's record regularly. A newer request with the same
//! `Idempotency-Key` (the *key*) writes its id into the record as the *successor*, and takes over
//! once the holder has released the lease or has stopped renewing. Every write is a
//! compare-and-swap, so the lease works across replicas.
//!
//! The lease is also the delivery's [`Fence`], which is checked before each change to the package.
//! If the delivery has a key, [`Lease::commit`] and the fence wait for the store and never go on
//! without the store. A delivery with no key goes on when the store fails, because no later request
//! can continue that delivery.

mod acquire;
mod takeover;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::sync::CancellationToken;

use super::record::DeliveryRecord;
use crate::clock::{Moment, unix_now};
use crate::failure::{Failure, Reason};
use crate::files::delivery_store::DeliveryStore;
use crate::files::upload::parts::{Fence, FlushError, Journal, Position};
use crate::store::{StoreError, Update};
pub use acquire::{KeyedRecord, attempt_timeout, lease_for, lease_terms};
use takeover::{TAKE_OVER_AFTER, superseded};
pub use takeover::{key_reused, store_unavailable, unreadable};

/// Sets how often the holder of a delivery with a key renews the record.
const RENEWAL_INTERVAL: Duration = Duration::from_millis(500);
/// Sets how often a delivery with no key is renewed. No request takes over such a delivery, so the
/// renewal only has to show that the upload is alive.
const RENEWAL_INTERVAL_WITHOUT_KEY: Duration = Duration::from_secs(4);
/// Sets how long the holder relies on a renewal, counted from the start of that write. A successor
/// takes over after `TAKE_OVER_AFTER` without a renewal. One second is taken off as a margin.
const SURELY_HELD_FOR: Duration = TAKE_OVER_AFTER.saturating_sub(Duration::from_secs(1));
/// Sets how long journal events are collected before they are written together.
const EVENT_GATHERING_TIME: Duration = Duration::from_millis(10);
/// Sets the pause before a failed write to the store is retried.
const STORE_RETRY_PAUSE: Duration = Duration::from_millis(250);
/// Limits how many times the final write is retried while the store is down, at one try a second.
const FINAL_WRITE_RETRIES: u32 = 3600;

/// Holds what all leases of a process have in common.
#[derive(Clone)]
pub struct LeaseTerms {
    pub deliveries: Arc<DeliveryStore>,
    /// Limits how long a holder waits for a store that fails.
    pub outage_timeout: Duration,
    /// Sets how long a call that cannot be undone, such as finalizing the package, may still take
    /// effect at MASV. The time counts from the write that announces the call in the record.
    pub doubt_duration: Duration,
    /// Signals that the proxy is shutting down, which ends every wait for the store.
    pub stopping: CancellationToken,
}

/// Gives one request access to a delivery's record and journal, and writes both to the store.
pub struct Lease {
    pub terms: LeaseTerms,
    /// Holds the record's name in the store.
    pub record_name: String,
    /// Holds this request's copy of the record, which may have changes that are not stored yet.
    record: Mutex<DeliveryRecord>,
    /// Holds the journal of the delivery's package. A new package gets a new journal.
    journal: Mutex<Arc<Journal>>,
    /// Says whether the record has been written, and whether it may be written again. The lock is
    /// held during a write.
    write_state: tokio::sync::Mutex<WriteState>,
    /// Holds the time at which the last successful renewal began. The field is `None` before the
    /// first renewal, and once the lease is lost.
    renewed_at: Mutex<Option<Moment>>,
    /// Is cancelled once a newer request has taken the record or is waiting for it.
    superseded: CancellationToken,
}

#[derive(Clone, Copy, PartialEq)]
enum WriteState {
    NeverWritten,
    Written,
    /// The record was released, deleted or taken over, so this request must not write it again.
    GivenUp,
}

/// Says why the record or the journal could not be stored.
enum SaveError {
    StoreFails,
    /// This request no longer holds the lease.
    TakenOver,
}

impl From<StoreError> for SaveError {
    fn from(_: StoreError) -> Self {
        Self::StoreFails
    }
}

impl Lease {
    /// Starts a delivery that has no key, with this request as its holder. Nothing is written yet.
    pub fn without_key(terms: LeaseTerms, name: String, new_record: DeliveryRecord) -> Arc<Self> {
        let holder_id = rand::random();
        let record = new_record.taken_over(holder_id, terms.doubt_duration);
        Self::new(terms, name, record, WriteState::NeverWritten)
    }

    /// Takes over the record `name`, or creates it from `new_record`. Waits until any holder has
    /// released the record or has stopped renewing it.
    pub async fn take_over(
        terms: LeaseTerms,
        name: String,
        new_record: DeliveryRecord,
    ) -> Result<Arc<Self>, Failure> {
        let cell = terms.deliveries.cell(&name);
        let (record, write_began) =
            takeover::take_over(&cell, new_record, terms.doubt_duration).await?;
        let lease = Self::new(terms, name, record, WriteState::Written);
        *lease.renewed_at.lock() = Some(write_began);
        Ok(lease)
    }

    /// Takes over a record for the sweep, without waiting for a holder. `record` must have been
    /// parsed from `text`. Returns `None` if the store no longer holds `text`, which means that
    /// another request or sweep has changed the record.
    pub async fn take_if_unchanged(
        terms: LeaseTerms,
        name: &str,
        record: DeliveryRecord,
        text: &str,
    ) -> Result<Option<Arc<Self>>, StoreError> {
        let record = DeliveryRecord {
            // The clean-up is marked as due now, so that the next sweep continues it if this sweep
            // dies.
            next_sweep: Some(unix_now()),
            ..record.taken_over(rand::random(), terms.doubt_duration)
        };
        // The closure returns the update for the store, and the value of `is_taken`.
        let take = |found: Option<String>| {
            if found.as_deref() == Some(text) {
                (Update::Set(record.text()), true)
            } else {
                (Update::Keep, false)
            }
        };
        let is_taken = terms.deliveries.cell(name).update(take).await?;
        if !is_taken {
            return Ok(None);
        }
        Ok(Some(Self::new(
            terms,
            name.to_owned(),
            record,
            WriteState::Written,
        )))
    }

    fn new(
        terms: LeaseTerms,
        name: String,
        record: DeliveryRecord,
        write_state: WriteState,
    ) -> Arc<Self> {
        Arc::new(Self {
            journal: journal_of(&terms.deliveries, &record).into(),
            terms,
            record_name: name,
            record: record.into(),
            write_state: write_state.into(),
            renewed_at: Mutex::default(),
            superseded: CancellationToken::new(),
        })
    }

    pub fn deliveries(&self) -> &DeliveryStore {
        &self.terms.deliveries
    }

    /// Returns a copy of the record as it is in memory.
    pub fn record(&self) -> DeliveryRecord {
        self.record.lock().clone()
    }

    pub fn has_key(&self) -> bool {
        self.record.lock().has_key
    }

    pub fn journal(&self) -> Arc<Journal> {
        self.journal.lock().clone()
    }

    /// Waits until a newer request wants the delivery or the proxy stops, and returns the failure
    /// that says so.
    pub async fn interrupted(&self) -> Failure {
        tokio::select! {
            biased;
            () = self.superseded.cancelled() => superseded(),
            () = self.terms.stopping.cancelled() => shutting_down(),
        }
    }

    /// Changes the record in memory only. The next renewal or commit stores the change.
    pub fn update(&self, change: impl FnOnce(&mut DeliveryRecord)) {
        change(&mut self.record.lock());
    }

    /// Stores the journal, applies `change` to the record, and stores the record. If the delivery
    /// has a key, success means that the store has just confirmed both.
    ///
    /// Each retry calls `change` again, so the closure must be safe to repeat. If the record cannot
    /// be stored, the change still stays in memory.
    pub async fn commit(&self, change: impl Fn(&mut DeliveryRecord)) -> Result<(), Failure> {
        let write = || async {
            let flushed = self.flush_to(self.journal().end()).await;
            // The record is changed only once the journal is stored. Otherwise a renewal could
            // store the change first, and a later request would find a stage whose files the
            // journal lacks. A delivery with no key goes on without the store, so its change is
            // always made.
            if flushed.is_ok() || !self.has_key() {
                self.update(&change);
            }
            flushed?;
            self.save().await
        };
        self.retry_while_store_fails(write).await
    }

    /// Commits a `change` that gives the delivery a new package, and replaces the journal with an
    /// empty journal for that package.
    pub async fn commit_with_new_journal(
        &self,
        change: impl Fn(&mut DeliveryRecord),
    ) -> Result<(), Failure> {
        self.update(|record| {
            change(record);
            let new_journal_id = rand::random();
            record.journal = new_journal_id;
        });
        let new = journal_of(&self.terms.deliveries, &self.record());
        let old = std::mem::replace(&mut *self.journal.lock(), new);
        // The task `flush_and_renew` may be waiting for events in the old journal. Waking the task
        // makes it switch to the new journal.
        old.changed.notify_one();
        self.retry_while_store_fails(|| self.save()).await?;
        // If the deletion fails, the old journal expires eventually.
        let _ = old.delete().await;
        Ok(())
    }

    /// Runs `write`, and retries it while the store fails, for up to `terms.outage_timeout`. If
    /// the delivery has no key, a failure of the store counts as a success.
    async fn retry_while_store_fails<F>(&self, write: impl Fn() -> F) -> Result<(), Failure>
    where
        F: Future<Output = Result<(), SaveError>>,
    {
        let started = Instant::now();
        loop {
            match write().await {
                Ok(()) => return Ok(()),
                Err(SaveError::TakenOver) => return Err(superseded()),
                Err(SaveError::StoreFails) if !self.has_key() => return Ok(()),
                Err(SaveError::StoreFails) if started.elapsed() >= self.terms.outage_timeout => {
                    return Err(outage_too_long(self.terms.outage_timeout));
                }
                Err(SaveError::StoreFails) => {}
            }
            let pause = self
                .terms
                .stopping
                .run_until_cancelled(sleep(STORE_RETRY_PAUSE));
            if pause.await.is_none() {
                return Err(shutting_down());
            }
        }
    }

    /// Stores the journal up to `position`.
    async fn flush_to(&self, position: Position) -> Result<(), SaveError> {
        let journal = self.journal();
        loop {
            match journal.flush_to(position).await {
                Ok(()) => return Ok(()),
                Err(FlushError::Store(error)) => return Err(error.into()),
                // The journal is stored in numbered segments, and the next number is taken already.
                // Usually a successor has written that segment to shut this request out, and `save`
                // then fails. If `save` succeeds, this request still holds the lease. The segment
                // is then a leftover from before the store lost data, so it is deleted and the
                // flush is tried again.
                Err(FlushError::Sealed) => {
                    self.save().await?;
                    journal.unseal().await?;
                }
            }
        }
    }

    /// Writes the record, which renews the lease. Fails if another request has taken the record
    /// over, or if this request has given the record up.
    async fn save(&self) -> Result<(), SaveError> {
        let mut write_state = self.write_state.lock().await;
        let began = Moment::now();
        let stored_bytes = self.journal().stored_bytes();
        // The closure returns the update for the store, and whether the lease is still held.
        let save_if_held = |text: Option<String>| {
            let mut local = self.record.lock();
            // A missing record needs no check. The store has lost the record, and this write
            // restores it.
            if let Some(text) = text {
                let found = DeliveryRecord::parse(&text);
                // The write is refused if another request has taken the record over. A record that
                // cannot be parsed counts as taken over, because this request did not write it.
                let Some(found) = found.filter(|found| !found.has_replaced(&local)) else {
                    return (Update::Keep, false);
                };
                // A newer request is waiting. Its id is copied so that this write does not erase
                // the id, and this request's work is told to stop.
                if found.successor.is_some() {
                    local.successor = found.successor;
                    self.superseded.cancel();
                }
            }
            local.renewed_at = unix_now();
            local.stored_bytes = Some(stored_bytes);
            (Update::Set(local.text()), true)
        };
        let cell = self.terms.deliveries.cell(&self.record_name);
        let may_write = *write_state != WriteState::GivenUp;
        let is_saved = may_write && cell.update(save_if_held).await?;
        if is_saved {
            *write_state = WriteState::Written;
            *self.renewed_at.lock() = Some(began);
            return Ok(());
        }
        *write_state = WriteState::GivenUp;
        *self.renewed_at.lock() = None;
        self.superseded.cancel();
        Err(SaveError::TakenOver)
    }

    /// Returns whether the last renewal is so recent that no successor can have taken over.
    fn is_surely_held(&self) -> bool {
        let renewed_at = *self.renewed_at.lock();
        renewed_at.is_some_and(|time| Moment::now().since(&time) < SURELY_HELD_FOR)
    }

    /// Runs `work`, and meanwhile writes the journal and renews the record.
    pub async fn while_held<T>(self: &Arc<Self>, work: impl Future<Output = T>) -> T {
        let is_done = CancellationToken::new();
        let _cancel_on_drop = is_done.clone().drop_guard();
        tokio::spawn(self.clone().flush_and_renew(is_done));
        work.await
    }

    /// Writes new journal events and renews the record, until `is_done` is cancelled.
    ///
    /// The task stops only between writes, so that no write has an unknown outcome. Errors are
    /// ignored, because the next write makes up for a failed write.
    async fn flush_and_renew(self: Arc<Self>, is_done: CancellationToken) {
        let interval = if self.has_key() {
            RENEWAL_INTERVAL
        } else {
            RENEWAL_INTERVAL_WITHOUT_KEY
        };
        let mut renewal_due = Instant::now() + interval;
        loop {
            let journal = self.journal();
            let wait = async {
                let has_new_event = timeout_at(renewal_due, journal.changed.notified())
                    .await
                    .is_ok();
                if has_new_event {
                    sleep(EVENT_GATHERING_TIME).await;
                }
            };
            if is_done.run_until_cancelled(wait).await.is_none() {
                return;
            }
            // The journal is looked up again, because it may have been replaced during the wait.
            let _ = self.flush_to(self.journal().end()).await;
            if Instant::now() >= renewal_due && !is_done.is_cancelled() {
                let _ = self.save().await;
                renewal_due = Instant::now() + interval;
            }
        }
    }

    /// Commits the request's last change and releases the record, in one write.
    pub async fn commit_last(&self, change: impl Fn(&mut DeliveryRecord)) -> Result<(), Failure> {
        let change_and_release = |record: &mut DeliveryRecord| {
            change(record);
            record.is_running = false;
        };
        self.commit(change_and_release).await?;
        *self.write_state.lock().await = WriteState::GivenUp;
        Ok(())
    }

    /// Releases the record for the next request or the sweep. A *blank* record is deleted instead.
    /// A record is blank if its delivery has no package and has not asked MASV to create a package.
    ///
    /// If the store fails, the write is retried in the background.
    pub async fn release(self: Arc<Self>) {
        self.update(|record| record.is_running = false);
        if let Err(SaveError::StoreFails) = self.write_last().await {
            tokio::spawn(async move {
                for _ in 0..FINAL_WRITE_RETRIES {
                    sleep(Duration::from_secs(1)).await;
                    if !matches!(self.write_last().await, Err(SaveError::StoreFails)) {
                        return;
                    }
                }
            });
        }
    }

    /// Deletes a blank record, unless a newer request wants it. In every other case, stores the
    /// journal and the record one last time.
    async fn write_last(&self) -> Result<(), SaveError> {
        if self.record().stage.is_blank() && self.delete().await? {
            return Ok(());
        }
        self.flush_to(self.journal().end()).await?;
        self.save().await
    }

    /// Deletes the record and its journal. Returns `false` and deletes nothing if a newer request
    /// has taken the record or is waiting for it.
    async fn delete(&self) -> Result<bool, StoreError> {
        let mut write_state = self.write_state.lock().await;
        let local = self.record();
        // The closure returns the update for the store, and the value of `is_gone`.
        let delete_if_held = |text: Option<String>| {
            let Some(text) = text else {
                return (Update::Keep, true);
            };
            match DeliveryRecord::parse(&text) {
                Some(found) if !found.has_replaced(&local) && found.successor.is_none() => {
                    (Update::Delete, true)
                }
                _ => (Update::Keep, false),
            }
        };
        let cell = self.terms.deliveries.cell(&self.record_name);
        // A record that was never written is not in the store, so the store need not be asked.
        let is_gone =
            *write_state == WriteState::NeverWritten || cell.update(delete_if_held).await?;
        if !is_gone {
            return Ok(false);
        }
        // A renewal that is waiting for the lock must not write the record again.
        *write_state = WriteState::GivenUp;
        drop(write_state);
        self.journal().delete().await?;
        Ok(true)
    }
}

#[async_trait]
impl Fence for Lease {
    /// Waits until the journal is stored up to `position` and the lease is surely held.
    async fn pass(&self, position: Position) -> Result<(), Failure> {
        // No request can take over a delivery that has no key, so there is nothing to check.
        if !self.has_key() {
            return Ok(());
        }
        let flush_and_check_lease = || async {
            self.flush_to(position).await?;
            if self.is_surely_held() {
                return Ok(());
            }
            self.save().await
        };
        self.retry_while_store_fails(flush_and_check_lease).await
    }
}

/// Returns the journal that `record` names, without reading its events from the store.
///
/// The journal stays in memory if the delivery has no key and created its package. No request can
/// continue such a delivery, and deleting the whole package needs no journal.
fn journal_of(deliveries: &Arc<DeliveryStore>, record: &DeliveryRecord) -> Arc<Journal> {
    if record.has_key || !record.is_own_package {
        Journal::stored(deliveries, record.journal).into()
    } else {
        Journal::in_memory(deliveries, record.journal).into()
    }
}

/// Returns the failure for a store that has failed for the whole of `outage`.
fn outage_too_long(outage: Duration) -> Failure {
    let detail = format!(
        "The proxy's store has failed for {} (files.outage). An upload with an Idempotency-Key is \
         not delivered without it, because a repeat could then deliver it twice. The proxy's log \
         names the cause.",
        humantime::format_duration(outage)
    );
    Reason::StoreUnavailable
        .because(detail)
        .retry_after(Duration::from_secs(5))
}

fn shutting_down() -> Failure {
    Reason::NotReady.because("The proxy is shutting down.")
}
