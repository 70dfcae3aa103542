//! Counts one client's bytes in this process, and checks its download quota.
//!
//! The store has one *record* of usage for each client and month. A process counts in memory, and
//! adds its counts to that record about once a second.
//!
//! Before a download starts, the process reserves the download's length in the record, by
//! compare-and-swap. So downloads on different replicas cannot each spend the same remainder of the
//! quota. In the record, each process has one *lease* ([`QuotaLease`]), which is the sum of its
//! reservations. The lease expires unless the process renews it. As a download goes on, its
//! reserved bytes are *spent*: they leave the reservation and enter the counts.
//!
//! Two counts are *billed*, which means that they use up the quota. *Downloaded* bytes pass through
//! the proxy. *Granted* bytes leave MASV directly, for example through a download URL.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytesize::ByteSize;
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use serde::Serialize;
use time::{Date, OffsetDateTime};

use super::record::{Counts, Month, QuotaLease, RETENTION, UsageRecord};
use crate::config::{DownloadQuota, Period};
use crate::failure::{Failure, Reason};
use crate::store::{Cell, Store, StoreError, Update};
use crate::telemetry::UsageMetrics;

/// Sets how long a lease lasts. A process renews its lease each second, so the reservations of a
/// dead process block the quota for at most this long.
const LEASE_DURATION: Duration = Duration::from_secs(5);

const DAY: Duration = Duration::from_secs(86_400);

/// Counts the bytes of one client, and decides whether its quota has room for a download.
pub struct Meter {
    client: Arc<str>,
    store: Arc<Store>,
    /// Identifies this process's lease in the record.
    lease_id: String,
    counters: ByteCounters,
    state: Mutex<MeterState>,
    /// Allows only one write to the store at a time. Two writes at once would both add the same
    /// unsaved counts.
    write_lock: tokio::sync::Mutex<()>,
}

/// Holds the client's Prometheus counters, one for each field of [`Counts`].
struct ByteCounters {
    downloaded: Counter,
    granted: Counter,
    uploaded: Counter,
}

#[derive(Default)]
struct MeterState {
    quota: Option<DownloadQuota>,
    /// Holds the counts that have not been written to the store yet, by day.
    unsaved: BTreeMap<Date, Counts>,
    /// Counts the bytes that this process's downloads have reserved and not yet spent.
    reserved: u64,
    /// Holds the record as it was last read or written, with its month. This process's lease is
    /// left out, because `reserved` already counts those bytes. The field is `None` until the store
    /// has answered once.
    stored: Option<(Month, UsageRecord)>,
}

/// Reports a quota and how much of it is used in the current period, for the status page.
#[derive(Clone, Copy, Serialize)]
pub struct QuotaState {
    /// Holds the size of the whole quota.
    pub bytes: u64,
    pub period: &'static str,
    pub used: u64,
}

/// Holds a part of the quota for one download. Dropping the reservation gives back the bytes that
/// were not spent.
pub struct Reservation {
    meter: Arc<Meter>,
    /// Counts the reserved bytes that have not been spent yet.
    left: AtomicU64,
}

impl Meter {
    pub(super) fn new(client: Arc<str>, store: Arc<Store>, metrics: &UsageMetrics) -> Self {
        let counter = |kind: &str| {
            let labels = [("client", client.to_string()), ("kind", kind.into())];
            metrics.bytes.get_or_create_owned(&labels)
        };
        Self {
            counters: ByteCounters {
                downloaded: counter("downloaded"),
                granted: counter("granted"),
                uploaded: counter("uploaded"),
            },
            lease_id: format!("{:016x}", rand::random::<u64>()),
            client,
            store,
            state: Mutex::default(),
            write_lock: Default::default(),
        }
    }

    pub(super) fn set_quota(&self, quota: Option<DownloadQuota>) {
        self.state.lock().quota = quota;
    }

    pub fn count_uploaded(&self, uploaded: u64) {
        let counts = Counts {
            uploaded,
            ..Counts::default()
        };
        // Uploads have no quota, so there are no reserved bytes to release.
        self.count_and_release(counts, 0);
    }

    /// Adds `counts` to today's counts, and takes `released` bytes off this process's reservations.
    fn count_and_release(&self, counts: Counts, released: u64) {
        let mut state = self.state.lock();
        state.reserved -= released;
        // Empty counts get no entry, because any entry in `unsaved` causes a sync.
        if counts != Counts::default() {
            state.unsaved.entry(today()).or_default().add(counts);
        }
        self.counters.downloaded.inc_by(counts.downloaded);
        self.counters.granted.inc_by(counts.granted);
        self.counters.uploaded.inc_by(counts.uploaded);
    }

    /// Returns this month's counts of all replicas, as far as this process has seen them.
    pub fn this_month(&self) -> Counts {
        self.state.lock().counts_in(Period::Month, today())
    }

    /// Returns the quota and how much of it is used, or `None` if the client has no quota.
    pub fn quota(&self) -> Option<QuotaState> {
        let state = self.state.lock();
        let DownloadQuota { bytes, period } = state.quota?;
        Some(QuotaState {
            bytes,
            period: period.name(),
            used: state.counts_in(period, today()).billed(),
        })
    }

    /// Reserves `bytes` of the quota for a download, and fails if the quota has no room for them.
    ///
    /// Every download counts its bytes through a reservation. The reservation is empty if the
    /// client has no quota, or if `bytes` is 0.
    pub async fn reserve(self: &Arc<Self>, bytes: u64) -> Result<Reservation, Failure> {
        // The reservation starts empty, because dropping it gives back whatever `left` holds.
        let reservation = Reservation {
            meter: self.clone(),
            left: 0.into(),
        };
        if self.state.lock().quota.is_none() || bytes == 0 {
            return Ok(reservation);
        }
        // The write runs in a separate task, so that it finishes even if the request is cancelled.
        // The write also saves the unsaved counts. If it were cancelled after it had reached the
        // store, those counts would still look unsaved, and would be added a second time.
        let task = tokio::spawn(async move {
            reservation.meter.reserve_in_store(bytes).await?;
            reservation.left.store(bytes, Relaxed);
            Ok(reservation)
        });
        task.await
            .map_err(|_| Reason::Internal.because("The quota could not be checked. Report this."))?
    }

    /// Reserves `bytes` in the store and in this process, unless the quota has no room for them.
    async fn reserve_in_store(&self, bytes: u64) -> Result<(), Failure> {
        let _write_guard = self.write_lock.lock().await;
        let month = Month::current();
        let check_room = || {
            let state = self.state.lock();
            state.check_room(&self.client, bytes, OffsetDateTime::now_utc())
        };
        // `Cell::update` calls this closure below. The closure returns the write to make, and
        // either the merged record or the refusal.
        let reserve_if_room = |stored: Option<UsageRecord>| {
            let stored = stored.unwrap_or_default();
            // `check_room` judges by the remembered record, so that record is updated first.
            self.remember_stored(month, stored.clone());
            match check_room() {
                Ok(()) => {
                    let merged = self.merge_into_record(month, stored, bytes);
                    (Update::Set(merged.record.clone()), Ok(merged))
                }
                Err(refusal) => (Update::Keep, Err(refusal)),
            }
        };
        match self.cell(month).update(reserve_if_room).await {
            Ok(Ok(merged)) => self.mark_saved(month, merged),
            Ok(Err(refusal)) => return Err(refusal),
            // While the store is down, this replica decides from the record that it saw last.
            Err(_store_error) => check_room()?,
        }
        self.state.lock().reserved += bytes;
        Ok(())
    }

    /// Returns whether [`Self::sync`] has anything to do. A client with a quota is always synced,
    /// even while it is idle. If the store goes down, the quota is checked against the last record
    /// that was read, so that record must be recent.
    pub(super) fn needs_sync(&self) -> bool {
        let state = self.state.lock();
        state.quota.is_some() || state.reserved > 0 || !state.unsaved.is_empty()
    }

    /// Writes this process's counts and renews its lease, and reads the counts of the other
    /// replicas.
    ///
    /// The future must not be cancelled, or counts that have reached the store would be added
    /// again.
    pub async fn sync(self: Arc<Self>) -> Result<(), StoreError> {
        let _write_guard = self.write_lock.lock().await;
        let mut months = self.state.lock().unsaved_months();
        // The current month is synced even with no unsaved counts, to renew the lease and to read
        // the other replicas' counts.
        months.insert(Month::current());
        for month in months {
            let save = |stored: Option<UsageRecord>| {
                let stored = stored.unwrap_or_default();
                // What was read is remembered at once, in case the write fails.
                self.remember_stored(month, stored.clone());
                // A sync reserves no extra bytes.
                let merged = self.merge_into_record(month, stored.clone(), 0);
                if merged.record == stored {
                    (Update::Keep, merged)
                } else {
                    (Update::Set(merged.record.clone()), merged)
                }
            };
            let merged = self.cell(month).update(save).await?;
            self.mark_saved(month, merged);
        }
        Ok(())
    }

    /// Returns the store's entry for the client's record of `month`.
    fn cell(&self, month: Month) -> Cell<UsageRecord> {
        Cell::new(&self.store, month.key(&self.client), RETENTION)
    }

    /// Adds this process's unsaved counts of `month` to a stored record, and drops the leases that
    /// are empty or have expired. This process's lease is renewed for its current reservations plus
    /// `extra_bytes`.
    fn merge_into_record(
        &self,
        month: Month,
        mut record: UsageRecord,
        extra_bytes: u64,
    ) -> MergedRecord {
        let state = self.state.lock();
        let now = OffsetDateTime::now_utc();
        let mut added = state.unsaved.clone();
        added.retain(|day, _| Month::of(*day) == month);
        for (day, counts) in &added {
            record.days.entry(day.day()).or_default().add(*counts);
        }
        let lease = QuotaLease {
            bytes: state.reserved + extra_bytes,
            until: (now + LEASE_DURATION).unix_timestamp(),
        };
        record.reserved.insert(self.lease_id.clone(), lease);
        record
            .reserved
            .retain(|_, lease| lease.bytes > 0 && lease.is_live_at(now));
        MergedRecord { record, added }
    }

    /// Remembers a record that has just been read from the store, without this process's lease.
    fn remember_stored(&self, month: Month, mut record: UsageRecord) {
        record.reserved.remove(&self.lease_id);
        self.state.lock().stored = Some((month, record));
    }

    /// Remembers the record that the store has accepted, and takes the counts that were added to
    /// the record off the unsaved counts. Both changes happen under one lock, so that no reader
    /// sees a count twice or misses it. As in `remember_stored`, this process's lease is left out.
    fn mark_saved(&self, month: Month, MergedRecord { mut record, added }: MergedRecord) {
        record.reserved.remove(&self.lease_id);
        let mut state = self.state.lock();
        state.stored = Some((month, record));
        state.unsaved.retain(|day, counts| {
            let saved = added.get(day).copied().unwrap_or_default();
            *counts = counts.combine(saved, u64::saturating_sub);
            *counts != Counts::default()
        });
    }
}

/// Holds a stored record after this process's counts have been added to it.
struct MergedRecord {
    record: UsageRecord,
    /// Holds the counts that were added, by day.
    added: BTreeMap<Date, Counts>,
}

fn today() -> Date {
    OffsetDateTime::now_utc().date()
}

impl MeterState {
    fn unsaved_months(&self) -> BTreeSet<Month> {
        self.unsaved.keys().copied().map(Month::of).collect()
    }

    /// Returns the remembered record, or `None` if there is no record for the month of `today`.
    fn record_for(&self, today: Date) -> Option<&UsageRecord> {
        match &self.stored {
            Some((month, record)) if *month == Month::of(today) => Some(record),
            _ => None,
        }
    }

    /// Returns the sum of the stored and the unsaved counts for the day or the month of `today`.
    fn counts_in(&self, period: Period, today: Date) -> Counts {
        let is_in_period =
            |day_of_month: u8| period == Period::Month || day_of_month == today.day();
        let mut total = Counts::default();
        if let Some(record) = self.record_for(today) {
            for (day_of_month, counts) in &record.days {
                if is_in_period(*day_of_month) {
                    total.add(*counts);
                }
            }
        }
        for (date, counts) in &self.unsaved {
            if Month::of(*date) == Month::of(today) && is_in_period(date.day()) {
                total.add(*counts);
            }
        }
        total
    }

    /// Returns the bytes that the downloads under way have reserved, on all replicas together.
    fn reserved_by_all(&self, now: OffsetDateTime) -> u64 {
        let mut total = self.reserved;
        if let Some(record) = self.record_for(now.date()) {
            for lease in record.reserved.values() {
                if lease.is_live_at(now) {
                    total = total.saturating_add(lease.bytes);
                }
            }
        }
        total
    }

    /// Fails if the quota has no room for `bytes`. Also fails if the store has never been read,
    /// because it is then unknown how much of the quota is spent.
    fn check_room(&self, client: &str, bytes: u64, now: OffsetDateTime) -> Result<(), Failure> {
        let Some(quota) = self.quota else {
            return Ok(());
        };
        if self.stored.is_none() {
            return Err(Reason::StoreUnavailable.because(
                "The client has a download_quota, and the store that counts it cannot be read. Try \
                 again; the proxy's log names the cause.",
            ));
        }
        let billed = self.counts_in(quota.period, now.date()).billed();
        let quota_left = quota.bytes.saturating_sub(billed);
        let unreserved = quota_left.saturating_sub(self.reserved_by_all(now));
        if bytes > unreserved {
            return Err(quota_exceeded(client, quota, bytes, quota_left, now));
        }
        Ok(())
    }
}

/// Builds the refusal of a download of `bytes`. The refusal says when to try again. `quota_left` is
/// the quota minus the billed bytes, so it includes the reserved bytes.
fn quota_exceeded(
    client: &str,
    quota: DownloadQuota,
    bytes: u64,
    quota_left: u64,
    now: OffsetDateTime,
) -> Failure {
    let renewal = start_of_next_period(quota.period, now.date());
    // If the download fits into what is left of the quota, only the reservations of other downloads
    // are in its way. A reservation may end at any moment, so a short wait is enough.
    let is_blocked_by_reservations = bytes <= quota_left;
    let wait = if is_blocked_by_reservations {
        LEASE_DURATION
    } else {
        (renewal - now).unsigned_abs()
    };
    let remedy = if is_blocked_by_reservations {
        "Downloads under way have reserved that. Try again when they end".into()
    } else if bytes > quota.bytes {
        "Raise the quota".into()
    } else {
        format!("Wait until {} UTC, or raise the quota", renewal.date())
    };

    let bytes = ByteSize(bytes).display().si();
    let left = ByteSize(quota_left).display().si();
    let whole = ByteSize(quota.bytes).display().si();
    let detail = format!(
        "This download has {bytes}, and the client {client:?} has {left} left of its \
         download_quota of {whole} a {}. {remedy}.",
        quota.period.name()
    );
    Reason::QuotaExceeded.because(detail).retry_after(wait)
}

/// Returns the midnight, in UTC, at which a quota with this period renews.
fn start_of_next_period(period: Period, today: Date) -> OffsetDateTime {
    let days_left_including_today = match period {
        Period::Day => 1,
        Period::Month => today.month().length(today.year()) - today.day() + 1,
    };
    let start_of_today = today.midnight().assume_utc();
    start_of_today + DAY * u32::from(days_left_including_today)
}

impl Reservation {
    /// Counts bytes that the proxy has fetched from storage for the client.
    pub fn count_downloaded(&self, downloaded: u64) {
        let counts = Counts {
            downloaded,
            ..Counts::default()
        };
        self.spend(counts, downloaded);
    }

    /// Counts bytes that the client may now fetch from storage by itself, and ends the reservation.
    pub fn count_granted(self, granted: u64) {
        let counts = Counts {
            granted,
            ..Counts::default()
        };
        self.spend(counts, granted);
    }

    /// Adds `counts` to the meter, and takes `bytes` off the reservation. A download may count more
    /// bytes than it has reserved, so no more than the rest of the reservation is released.
    fn spend(&self, counts: Counts, bytes: u64) {
        let left_before = self
            .left
            .update(Relaxed, Relaxed, |left| left.saturating_sub(bytes));
        self.meter.count_and_release(counts, left_before.min(bytes));
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let unspent = *self.left.get_mut();
        self.meter.count_and_release(Counts::default(), unspent);
    }
}

#[cfg(test)]
mod tests {
    use time::format_description::well_known::Rfc3339;

    use super::*;

    /// Returns the seconds in `Retry-After`, or `None` if the download is admitted. The client has
    /// spent 60 bytes on each of the last two days of February, and another replica has reserved 10
    /// bytes until noon on the last day.
    fn retry_after(quota: &str, now: &str, bytes: u64) -> Option<u64> {
        let time = |text| OffsetDateTime::parse(text, &Rfc3339).unwrap();
        let day = time("2028-02-29T00:00:00Z").date();
        let counts = Counts {
            downloaded: 40,
            granted: 20,
            uploaded: 999,
        };
        let lease = QuotaLease {
            bytes: 10,
            until: time("2028-02-29T12:00:00Z").unix_timestamp(),
        };
        let record = UsageRecord {
            days: [(28, counts)].into(),
            reserved: [("other".into(), lease)].into(),
        };
        let quota = Some(toml::Value::from(quota).try_into().unwrap());
        let stored = Some((Month::of(day), record));
        let state = MeterState {
            quota,
            stored,
            unsaved: [(day, counts)].into(),
            reserved: 0,
        };
        state
            .check_room("a", bytes, time(now))
            .err()
            .map(|refusal| refusal.retry_after.unwrap().as_secs())
    }

    #[test]
    fn a_quota_counts_its_own_period_and_live_leases() {
        for (quota, now, bytes, expected) in [
            ("100B/day", "2028-02-29T23:00:00Z", 40, None),
            ("100B/day", "2028-02-29T23:00:00Z", 41, Some(3600)),
            ("100B/day", "2028-02-29T11:00:00Z", 31, Some(5)),
            ("150B/month", "2028-02-29T23:00:00Z", 30, None),
            ("150B/month", "2028-02-28T23:00:00Z", 31, Some(25 * 3600)),
            ("150B/month", "2028-03-01T00:00:00Z", 150, None),
        ] {
            assert_eq!(
                retry_after(quota, now, bytes),
                expected,
                "{quota} {now} {bytes}"
            );
        }
    }
}
