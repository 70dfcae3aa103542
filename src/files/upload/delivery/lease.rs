//! The right to work on one delivery, which one request holds at a time.
//!
//! The holder renews the record regularly. A newer request with the same key names itself as the successor, and takes
//! over once the holder has let go or has stopped renewing. Every write is a compare-and-swap, so this works across
//! replicas.
//!
//! With a key, `commit` and the fence wait for the store and never go on without it. With no key there is no repeat to
//! protect, so they ignore a store that fails.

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
pub use acquire::{attempt_limit, lease_for, lease_terms};
use takeover::{TAKE_OVER_AFTER, superseded};
pub use takeover::{reused, unrecorded};

const RENEWAL: Duration = Duration::from_millis(500);
/// Nobody takes over an upload that has no key, so it only has to show that it is alive.
const RENEWAL_WITHOUT_KEY: Duration = Duration::from_secs(4);
/// For this long after a renewal began, no successor can have taken over.
const SAFE_FOR: Duration = TAKE_OVER_AFTER.saturating_sub(Duration::from_secs(1));
/// Events gather for this long before they are written.
const WRITE_PAUSE: Duration = Duration::from_millis(10);
const STORE_RETRY: Duration = Duration::from_millis(250);
/// How many times the final write is retried while the store is down, at one try a second.
const LATE_WRITES: u32 = 3600;

/// What all leases of a process have in common.
#[derive(Clone)]
pub struct LeaseTerms {
    pub deliveries: Arc<DeliveryStore>,
    /// For how long a holder waits for a store that fails.
    pub outage: Duration,
    /// For how long a call that cannot be undone stays in doubt after its intent was recorded.
    pub doubt: Duration,
    /// It ends each wait for the store.
    pub stopping: CancellationToken,
}

pub struct Lease {
    pub terms: LeaseTerms,
    /// The record's name in the store.
    pub name: String,
    record: Mutex<DeliveryRecord>,
    journal: Mutex<Arc<Journal>>,
    /// It is locked during a write.
    standing: tokio::sync::Mutex<Standing>,
    /// When the last write began that found the record to be ours.
    renewed: Mutex<Option<Moment>>,
    /// A newer request has the record, or is waiting for it.
    superseded: CancellationToken,
}

#[derive(Clone, Copy, PartialEq)]
enum Standing {
    NeverWritten,
    Written,
    /// The record was let go, deleted or taken over, so this request must not write it again.
    GivenUp,
}

enum NotSaved {
    StoreFails,
    TakenOver,
}

impl From<StoreError> for NotSaved {
    fn from(_: StoreError) -> Self {
        Self::StoreFails
    }
}

impl Lease {
    /// Starts a delivery that has no key. Nothing is written yet.
    pub fn without_key(terms: LeaseTerms, name: String, new: DeliveryRecord) -> Arc<Self> {
        let record = new.taken_over(rand::random(), terms.doubt);
        Self::new(terms, name, record, Standing::NeverWritten)
    }

    /// Takes over the record `name`, or starts it as `new`. It waits for a holder to let go.
    pub async fn take_over(
        terms: LeaseTerms,
        name: String,
        new: DeliveryRecord,
    ) -> Result<Arc<Self>, Failure> {
        let cell = terms.deliveries.cell(&name);
        let (record, written) = takeover::take_over(&cell, new, terms.doubt).await?;
        let lease = Self::new(terms, name, record, Standing::Written);
        *lease.renewed.lock() = Some(written);
        Ok(lease)
    }

    /// Takes over a record for the sweep, unless the store no longer holds `text`.
    pub async fn take_if_unchanged(
        terms: LeaseTerms,
        name: &str,
        record: DeliveryRecord,
        text: &str,
    ) -> Result<Option<Arc<Self>>, StoreError> {
        let record = DeliveryRecord {
            // If this sweep dies, the next one is to go on.
            next_sweep: Some(unix_now()),
            ..record.taken_over(rand::random(), terms.doubt)
        };
        let take = |found: Option<String>| {
            if found.as_deref() == Some(text) {
                (Update::Set(record.text()), true)
            } else {
                (Update::Keep, false)
            }
        };
        let is_taken = terms.deliveries.cell(name).update(take).await?;
        Ok(is_taken.then(|| Self::new(terms, name.to_owned(), record, Standing::Written)))
    }

    fn new(
        terms: LeaseTerms,
        name: String,
        record: DeliveryRecord,
        standing: Standing,
    ) -> Arc<Self> {
        Arc::new(Self {
            journal: journal_of(&terms.deliveries, &record).into(),
            terms,
            name,
            record: record.into(),
            standing: standing.into(),
            renewed: Mutex::default(),
            superseded: CancellationToken::new(),
        })
    }

    pub fn record(&self) -> DeliveryRecord {
        self.record.lock().clone()
    }

    pub fn has_key(&self) -> bool {
        self.record.lock().has_key
    }

    pub fn journal(&self) -> Arc<Journal> {
        self.journal.lock().clone()
    }

    /// Waits until a newer request wants the delivery or the proxy stops, and returns the failure that says so.
    pub async fn interrupted(&self) -> Failure {
        tokio::select! {
            biased;
            () = self.superseded.cancelled() => superseded(),
            () = self.terms.stopping.cancelled() => shutting_down(),
        }
    }

    /// Changes the record in memory. The next renewal stores the change.
    pub fn update(&self, change: impl FnOnce(&mut DeliveryRecord)) {
        change(&mut self.record.lock());
    }

    /// Stores the journal and then the changed record. With a key, success means that the store has just confirmed both.
    ///
    /// `change` runs again for each try. It stays in memory after a failure.
    pub async fn commit(&self, change: impl Fn(&mut DeliveryRecord)) -> Result<(), Failure> {
        let write = || async {
            let flushed = self.flush_to(self.journal().end()).await;
            // A record with a key must not claim more than its stored journal shows.
            if flushed.is_ok() || !self.has_key() {
                self.update(&change);
            }
            flushed?;
            self.save().await
        };
        self.insist(write).await
    }

    /// Commits a change that names a new package, and starts an empty journal for it.
    pub async fn commit_with_new_journal(
        &self,
        change: impl Fn(&mut DeliveryRecord),
    ) -> Result<(), Failure> {
        self.update(|record| {
            change(record);
            record.journal = rand::random();
        });
        let new = journal_of(&self.terms.deliveries, &self.record());
        let old = std::mem::replace(&mut *self.journal.lock(), new);
        // `keep_up` is still waiting for events in the old journal.
        old.changed.notify_one();
        self.insist(|| self.save()).await?;
        // If this fails, the old segments expire in the end.
        let _ = old.delete().await;
        Ok(())
    }

    /// Repeats `write` while the store fails, if the delivery has a key.
    async fn insist<F>(&self, write: impl Fn() -> F) -> Result<(), Failure>
    where
        F: Future<Output = Result<(), NotSaved>>,
    {
        let started = Instant::now();
        loop {
            match write().await {
                Ok(()) => return Ok(()),
                Err(NotSaved::TakenOver) => return Err(superseded()),
                Err(NotSaved::StoreFails) if !self.has_key() => return Ok(()),
                Err(NotSaved::StoreFails) if started.elapsed() >= self.terms.outage => {
                    return Err(store_stayed_away(self.terms.outage));
                }
                Err(NotSaved::StoreFails) => {}
            }
            let pause = self.terms.stopping.run_until_cancelled(sleep(STORE_RETRY));
            pause.await.ok_or_else(shutting_down)?;
        }
    }

    async fn flush_to(&self, position: Position) -> Result<(), NotSaved> {
        let journal = self.journal();
        loop {
            match journal.flush_to(position).await {
                Ok(()) => return Ok(()),
                Err(FlushError::Store(error)) => return Err(error.into()),
                // If the record is still ours, the segment is no successor's seal. It is left from before a data loss.
                Err(FlushError::Sealed) => {
                    self.save().await?;
                    journal.unseal().await?;
                }
            }
        }
    }

    async fn save(&self) -> Result<(), NotSaved> {
        let mut standing = self.standing.lock().await;
        let began = Moment::now();
        let save_if_own = |text: Option<String>| {
            let mut own = self.record.lock();
            // A record that is missing was lost by the store, and is written back.
            if let Some(text) = text {
                let found = DeliveryRecord::parse(&text);
                let Some(found) = found.filter(|found| !found.has_replaced(&own)) else {
                    return (Update::Keep, false);
                };
                if found.successor.is_some() {
                    own.successor = found.successor;
                    self.superseded.cancel();
                }
            }
            own.used = unix_now();
            (Update::Set(own.text()), true)
        };
        let cell = self.terms.deliveries.cell(&self.name);
        if *standing != Standing::GivenUp && cell.update(save_if_own).await? {
            *standing = Standing::Written;
            *self.renewed.lock() = Some(began);
            return Ok(());
        }
        *standing = Standing::GivenUp;
        *self.renewed.lock() = None;
        self.superseded.cancel();
        Err(NotSaved::TakenOver)
    }

    fn is_surely_held(&self) -> bool {
        let renewed = *self.renewed.lock();
        renewed.is_some_and(|renewed| Moment::now().since(&renewed) < SAFE_FOR)
    }

    /// Runs `work`, and meanwhile writes the journal and renews the record.
    pub async fn while_held<T>(self: &Arc<Self>, work: impl Future<Output = T>) -> T {
        let is_done = CancellationToken::new();
        let _stop = is_done.clone().drop_guard();
        tokio::spawn(self.clone().keep_up(is_done));
        work.await
    }

    /// It ends between writes, so that none is left in doubt. A write that fails is made up for by the next.
    async fn keep_up(self: Arc<Self>, is_done: CancellationToken) {
        let interval = if self.has_key() {
            RENEWAL
        } else {
            RENEWAL_WITHOUT_KEY
        };
        let mut due = Instant::now() + interval;
        loop {
            let journal = self.journal();
            let wait = async {
                if timeout_at(due, journal.changed.notified()).await.is_ok() {
                    sleep(WRITE_PAUSE).await;
                }
            };
            if is_done.run_until_cancelled(wait).await.is_none() {
                return;
            }
            let _ = self.flush_to(self.journal().end()).await;
            if Instant::now() >= due && !is_done.is_cancelled() {
                let _ = self.save().await;
                due = Instant::now() + interval;
            }
        }
    }

    /// Commits the request's last change and lets go of the record, in one write.
    pub async fn commit_last(&self, change: impl Fn(&mut DeliveryRecord)) -> Result<(), Failure> {
        let change_and_let_go = |record: &mut DeliveryRecord| {
            change(record);
            record.is_running = false;
        };
        self.commit(change_and_let_go).await?;
        *self.standing.lock().await = Standing::GivenUp;
        Ok(())
    }

    /// Lets the next request or the sweep have the record, or deletes it if it is blank.
    ///
    /// If the store fails, this goes on in the background.
    pub async fn release(self: Arc<Self>) {
        self.update(|record| record.is_running = false);
        if let Err(NotSaved::StoreFails) = self.write_last().await {
            tokio::spawn(async move {
                for _ in 0..LATE_WRITES {
                    sleep(Duration::from_secs(1)).await;
                    if !matches!(self.write_last().await, Err(NotSaved::StoreFails)) {
                        return;
                    }
                }
            });
        }
    }

    async fn write_last(&self) -> Result<(), NotSaved> {
        if self.record().stage.is_blank() && self.delete().await? {
            return Ok(());
        }
        self.flush_to(self.journal().end()).await?;
        self.save().await
    }

    /// Returns whether the record is gone. It stays if a newer request has taken it or is waiting for it.
    async fn delete(&self) -> Result<bool, StoreError> {
        let mut standing = self.standing.lock().await;
        let own = self.record();
        let delete_if_own = |text: Option<String>| {
            let Some(text) = text else {
                return (Update::Keep, true);
            };
            match DeliveryRecord::parse(&text) {
                Some(found) if !found.has_replaced(&own) && found.successor.is_none() => {
                    (Update::Delete, true)
                }
                _ => (Update::Keep, false),
            }
        };
        let cell = self.terms.deliveries.cell(&self.name);
        if *standing != Standing::NeverWritten && !cell.update(delete_if_own).await? {
            return Ok(false);
        }
        // A renewal that is waiting its turn must not write the record again.
        *standing = Standing::GivenUp;
        drop(standing);
        self.journal().delete().await?;
        Ok(true)
    }
}

#[async_trait]
impl Fence for Lease {
    async fn pass(&self, position: Position) -> Result<(), Failure> {
        if !self.has_key() {
            return Ok(());
        }
        let confirm = || async {
            self.flush_to(position).await?;
            if self.is_surely_held() {
                return Ok(());
            }
            self.save().await
        };
        self.insist(confirm).await
    }
}

/// Deleting a package of the delivery's own needs no journal, so with no key that journal is not stored.
fn journal_of(deliveries: &Arc<DeliveryStore>, record: &DeliveryRecord) -> Arc<Journal> {
    if record.has_key || !record.is_own_package {
        Journal::stored(deliveries, record.journal).into()
    } else {
        Journal::in_memory(deliveries, record.journal).into()
    }
}

fn store_stayed_away(outage: Duration) -> Failure {
    let detail = format!(
        "The proxy's store has failed for {} (files.outage). An upload with an Idempotency-Key is not delivered \
         without it, because a repeat could then deliver it twice. The proxy's log names the cause.",
        humantime::format_duration(outage)
    );
    Reason::StoreUnavailable
        .because(detail)
        .retry_after(Duration::from_secs(5))
}

fn shutting_down() -> Failure {
    Reason::NotReady.because("The proxy is shutting down.")
}
