//! One client's counts in this process, and the check of its quota.
//!
//! A download first reserves its length in the client's record, by compare and swap. So downloads on any replica cannot
//! each spend the same remainder.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytesize::ByteSize;
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use serde::Serialize;
use time::{Date, OffsetDateTime};

use super::record::{Counts, Lease, Month, RETENTION, Record};
use crate::config::{DownloadQuota, Period};
use crate::failure::{Failure, Reason};
use crate::store::{Cell, Store, StoreError, Update};
use crate::telemetry::UsageMetrics;

/// A process renews its lease each second, so this is how long the reservations of a dead one stay in the way.
const LEASE: Duration = Duration::from_secs(5);

pub struct Meter {
    client: Arc<str>,
    store: Arc<Store>,
    /// Names this process's lease in the record.
    holder: String,
    counters: [Counter; 3],
    state: Mutex<State>,
    writing: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct State {
    quota: Option<DownloadQuota>,
    unsaved: BTreeMap<Date, Counts>,
    reserved: u64,
    /// The record as it was last read or written, without this process's lease.
    stored: Option<(Month, Record)>,
}

#[derive(Clone, Copy, Serialize)]
pub struct QuotaState {
    pub bytes: u64,
    pub period: &'static str,
    pub used: u64,
}

/// A part of the quota that is set aside for one download. What is not spent returns when it is dropped.
pub struct Reservation {
    meter: Arc<Meter>,
    left: AtomicU64,
}

impl Meter {
    pub(super) fn new(client: Arc<str>, store: Arc<Store>, metrics: &UsageMetrics) -> Self {
        let counter = |kind: &str| {
            metrics
                .bytes
                .get_or_create_owned(&[("client", client.to_string()), ("kind", kind.into())])
        };
        Self {
            counters: ["downloaded", "granted", "uploaded"].map(counter),
            holder: format!("{:016x}", rand::random::<u64>()),
            client,
            store,
            state: Mutex::default(),
            writing: Default::default(),
        }
    }

    pub(super) fn set_quota(&self, quota: Option<DownloadQuota>) {
        self.state.lock().quota = quota;
    }

    pub fn count_uploaded(&self, uploaded: u64) {
        self.count(
            Counts {
                uploaded,
                ..Counts::default()
            },
            0,
        );
    }

    fn count(&self, counts: Counts, released: u64) {
        let mut state = self.state.lock();
        state.reserved -= released;
        if counts != Counts::default() {
            state
                .unsaved
                .entry(OffsetDateTime::now_utc().date())
                .or_default()
                .add(counts);
        }
        for (counter, bytes) in
            self.counters
                .iter()
                .zip([counts.downloaded, counts.granted, counts.uploaded])
        {
            counter.inc_by(bytes);
        }
    }

    /// Of all replicas, as far as this one has seen.
    pub fn this_month(&self) -> Counts {
        self.state
            .lock()
            .spent(Period::Month, OffsetDateTime::now_utc().date())
    }

    pub fn quota(&self) -> Option<QuotaState> {
        let state = self.state.lock();
        let DownloadQuota { bytes, period } = state.quota?;
        Some(QuotaState {
            bytes,
            period: period.name(),
            used: state
                .spent(period, OffsetDateTime::now_utc().date())
                .billed(),
        })
    }

    /// Refuses a download of `bytes` that would exceed the quota.
    pub async fn reserve(self: &Arc<Self>, bytes: u64) -> Result<Reservation, Failure> {
        let reservation = Reservation {
            meter: self.clone(),
            left: 0.into(),
        };
        if self.state.lock().quota.is_none() || bytes == 0 {
            return Ok(reservation);
        }
        // A task of its own, since a write that is given up halfway would be counted again.
        let task = tokio::spawn(async move {
            reservation.meter.admit(bytes).await?;
            reservation.left.store(bytes, Relaxed);
            Ok(reservation)
        });
        task.await
            .map_err(|_| Reason::Internal.because("The quota could not be checked. Report this."))?
    }

    /// Reserves `bytes` in the store and in this process, unless the quota has no room for them.
    async fn admit(&self, bytes: u64) -> Result<(), Failure> {
        let _writing = self.writing.lock().await;
        let month = Month::current();
        let check_room = || {
            let state = self.state.lock();
            state.check_room(&self.client, bytes, OffsetDateTime::now_utc())
        };
        let reserve = |stored: Option<Record>| {
            let stored = stored.unwrap_or_default();
            self.note_stored(month, stored.clone());
            match check_room() {
                Ok(()) => {
                    let merged = self.merge(month, stored, bytes);
                    (Update::Set(merged.record.clone()), Ok(merged))
                }
                Err(refusal) => (Update::Keep, Err(refusal)),
            }
        };
        match self.cell(month).update(reserve).await {
            Ok(merged) => self.note_saved(month, merged?),
            // While the store is down, this replica judges by what it knows.
            Err(_) => check_room()?,
        }
        self.state.lock().reserved += bytes;
        Ok(())
    }

    /// A client with a quota is always read, so that the counts are recent if the store goes down.
    pub(super) fn is_due(&self) -> bool {
        let state = self.state.lock();
        state.quota.is_some() || state.reserved > 0 || !state.unsaved.is_empty()
    }

    /// Writes this process's counts, and reads those of the others. It must not be cancelled.
    pub async fn sync(self: Arc<Self>) -> Result<(), StoreError> {
        let _writing = self.writing.lock().await;
        let mut months: BTreeSet<_> = self
            .state
            .lock()
            .unsaved
            .keys()
            .copied()
            .map(Month::of)
            .collect();
        months.insert(Month::current());
        for month in months {
            let save = |stored: Option<Record>| {
                let stored = stored.unwrap_or_default();
                self.note_stored(month, stored.clone());
                let merged = self.merge(month, stored.clone(), 0);
                if merged.record == stored {
                    (Update::Keep, merged)
                } else {
                    (Update::Set(merged.record.clone()), merged)
                }
            };
            let merged = self.cell(month).update(save).await?;
            self.note_saved(month, merged);
        }
        Ok(())
    }

    fn cell(&self, month: Month) -> Cell<Record> {
        Cell::new(&self.store, month.key(&self.client), RETENTION)
    }

    /// Adds this process's unsaved counts to a stored record, and its lease for `more` bytes than it has reserved.
    fn merge(&self, month: Month, mut record: Record, more: u64) -> Merged {
        let state = self.state.lock();
        let now = OffsetDateTime::now_utc();
        let mut added = state.unsaved.clone();
        added.retain(|day, _| Month::of(*day) == month);
        for (day, counts) in &added {
            record.days.entry(day.day()).or_default().add(*counts);
        }
        let lease = Lease {
            bytes: state.reserved + more,
            until: (now + LEASE).unix_timestamp(),
        };
        record.reserved.insert(self.holder.clone(), lease);
        record
            .reserved
            .retain(|_, lease| lease.bytes > 0 && lease.until > now.unix_timestamp());
        Merged { record, added }
    }

    fn note_stored(&self, month: Month, mut record: Record) {
        record.reserved.remove(&self.holder);
        self.state.lock().stored = Some((month, record));
    }

    /// Both changes are made at once, so that no count is seen twice or not at all.
    fn note_saved(&self, month: Month, Merged { mut record, added }: Merged) {
        record.reserved.remove(&self.holder);
        let mut state = self.state.lock();
        state.stored = Some((month, record));
        state.unsaved.retain(|day, counts| {
            let saved = added.get(day).copied().unwrap_or_default();
            *counts = counts.combine(saved, u64::saturating_sub);
            *counts != Counts::default()
        });
    }
}

/// A stored record with this process's counts added to it.
struct Merged {
    record: Record,
    added: BTreeMap<Date, Counts>,
}

impl State {
    fn record(&self, today: Date) -> Option<&Record> {
        self.stored
            .as_ref()
            .filter(|(month, _)| *month == Month::of(today))
            .map(|(_, record)| record)
    }

    fn spent(&self, period: Period, today: Date) -> Counts {
        let stored = self
            .record(today)
            .into_iter()
            .flat_map(|record| record.days.iter().map(|(day, counts)| (*day, *counts)));
        let unsaved = self
            .unsaved
            .iter()
            .filter(|(day, _)| Month::of(**day) == Month::of(today));
        let days = stored.chain(unsaved.map(|(day, counts)| (day.day(), *counts)));
        days.filter(|(day, _)| period == Period::Month || *day == today.day())
            .map(|(_, counts)| counts)
            .sum()
    }

    /// Fails if the quota has no room for `bytes`.
    fn check_room(&self, client: &str, bytes: u64, now: OffsetDateTime) -> Result<(), Failure> {
        if let Some(quota @ DownloadQuota { period, .. }) = self.quota {
            if self.stored.is_none() {
                return Err(Reason::StoreUnavailable.because(
                    "The client has a download_quota, and the store that counts it cannot be read. Try again; the \
                     proxy's log names the cause.",
                ));
            }
            let today = now.date();
            let left = quota
                .bytes
                .saturating_sub(self.spent(period, today).billed());
            let leases = self
                .record(today)
                .into_iter()
                .flat_map(|record| record.reserved.values());
            let live = leases.filter(|lease| lease.until > now.unix_timestamp());
            let reserved = live.fold(self.reserved, |sum, lease| sum.saturating_add(lease.bytes));
            if bytes > left.saturating_sub(reserved) {
                let days_left = if period == Period::Day {
                    0
                } else {
                    today.month().length(today.year()) - today.day()
                };
                let renewal = today.midnight().assume_utc()
                    + Duration::from_secs(86_400) * (u32::from(days_left) + 1);
                let (wait, remedy) = match bytes {
                    _ if bytes <= left => (
                        LEASE,
                        "Downloads under way have reserved that. Try again when they end".into(),
                    ),
                    _ if bytes > quota.bytes => {
                        ((renewal - now).unsigned_abs(), "Raise the quota".into())
                    }
                    _ => (
                        (renewal - now).unsigned_abs(),
                        format!("Wait until {} UTC, or raise the quota", renewal.date()),
                    ),
                };
                let [bytes, left, whole] =
                    [bytes, left, quota.bytes].map(|bytes| ByteSize(bytes).display().si());
                let detail = format!(
                    "This download has {bytes}, and the client {client:?} has {left} left of its download_quota of \
                     {whole} a {}. {remedy}.",
                    period.name()
                );
                return Err(Reason::QuotaExceeded.because(detail).retry_after(wait));
            }
        }
        Ok(())
    }
}

impl Reservation {
    /// For bytes that have come from storage.
    pub fn count_downloaded(&self, downloaded: u64) {
        self.spend(
            Counts {
                downloaded,
                ..Counts::default()
            },
            downloaded,
        );
    }

    /// For bytes that the client may now fetch by itself.
    pub fn count_granted(self, granted: u64) {
        self.spend(
            Counts {
                granted,
                ..Counts::default()
            },
            granted,
        );
    }

    fn spend(&self, counts: Counts, bytes: u64) {
        let left = self
            .left
            .update(Relaxed, Relaxed, |left| left.saturating_sub(bytes));
        self.meter.count(counts, left.min(bytes));
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.spend(Counts::default(), u64::MAX);
    }
}

#[cfg(test)]
mod tests {
    use time::format_description::well_known::Rfc3339;

    use super::*;

    /// The seconds in `Retry-After`, for a client that spent 60 bytes on each of the last two days of February.
    fn wait(quota: &str, now: &str, bytes: u64) -> Option<u64> {
        let time = |text| OffsetDateTime::parse(text, &Rfc3339).unwrap();
        let day = time("2028-02-29T00:00:00Z").date();
        let counts = Counts {
            downloaded: 40,
            granted: 20,
            uploaded: 999,
        };
        let lease = Lease {
            bytes: 10,
            until: time("2028-02-29T12:00:00Z").unix_timestamp(),
        };
        let record = Record {
            days: [(28, counts)].into(),
            reserved: [("other".into(), lease)].into(),
        };
        let quota = Some(toml::Value::from(quota).try_into().unwrap());
        let stored = Some((Month::of(day), record));
        let state = State {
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
            assert_eq!(wait(quota, now, bytes), expected, "{quota} {now} {bytes}");
        }
    }
}
