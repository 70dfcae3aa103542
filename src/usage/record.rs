//! Defines one client's usage in one month, as the store keeps it. `docs/state.md` gives the
//! format.

use std::collections::BTreeMap;
use std::fmt;
use std::iter::Sum;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use time::{Date, OffsetDateTime};

use crate::store::{CellValue, Store, StoreError};

/// Keeps a record for thirteen months, so that a month can be compared with the same month of the
/// year before.
pub(super) const RETENTION: Duration = Duration::from_secs(400 * 86_400);

/// Sets the earliest year that is accepted, so that `26-12` is not read as December of the year 26.
const EARLIEST_YEAR: i32 = 2000;

/// Counts the bytes that a client has transferred.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Counts {
    /// Counts the bytes that the proxy has fetched from storage for the client.
    pub downloaded: u64,
    /// Estimates the bytes that leave MASV without passing the proxy. A file counts when the client
    /// gets its download URL. A package counts when the client asks for a copy in cloud storage.
    pub granted: u64,
    pub uploaded: u64,
}

impl Counts {
    /// Returns the bytes that count against a download quota.
    pub fn billed(self) -> u64 {
        self.downloaded.saturating_add(self.granted)
    }

    /// Returns the counts that `operation` computes from `self` and `other`, field by field.
    pub(super) fn combine(self, other: Self, operation: fn(u64, u64) -> u64) -> Self {
        Self {
            downloaded: operation(self.downloaded, other.downloaded),
            granted: operation(self.granted, other.granted),
            uploaded: operation(self.uploaded, other.uploaded),
        }
    }

    pub(super) fn add(&mut self, other: Self) {
        *self = self.combine(other, u64::saturating_add);
    }
}

impl Sum for Counts {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), |sum, counts| {
            sum.combine(counts, u64::saturating_add)
        })
    }
}

/// Holds one client's counts for one month, and the reservations of its downloads under way.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct UsageRecord {
    /// Maps each day of the month, in UTC, to its counts.
    pub days: BTreeMap<u8, Counts>,
    /// Maps the id of each process to what that process has reserved for its downloads under way.
    pub reserved: BTreeMap<String, QuotaLease>,
}

/// Reserves a part of the client's download quota for one process, for a limited time.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct QuotaLease {
    pub bytes: u64,
    /// Says when the lease expires, in Unix seconds. Without an expiry, the lease of a killed
    /// process would block the quota for good.
    pub until: i64,
}

impl QuotaLease {
    pub fn is_live_at(&self, now: OffsetDateTime) -> bool {
        self.until > now.unix_timestamp()
    }
}

impl CellValue for UsageRecord {
    fn parse(text: &str) -> Option<Self> {
        serde_json::from_str(text).ok()
    }

    fn to_text(&self) -> String {
        serde_json::to_string(self).expect("a record is plain data")
    }
}

/// Names a calendar month in UTC.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Month {
    first_day: Date,
}

impl Month {
    pub fn current() -> Self {
        Self::of(OffsetDateTime::now_utc().date())
    }

    pub(super) fn of(date: Date) -> Self {
        Self {
            first_day: date.replace_day(1).expect("every month has a first day"),
        }
    }

    /// Returns the store's key for the client's record of this month.
    pub(super) fn key(self, client: &str) -> String {
        format!("usage|{self}|{client}")
    }
}

impl fmt::Display for Month {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{:04}-{:02}",
            self.first_day.year(),
            u8::from(self.first_day.month())
        )
    }
}

impl FromStr for Month {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let first_day =
            parse_first_day(text).ok_or("write the year and the month, as in 2026-12")?;
        Ok(Self { first_day })
    }
}

/// Parses a month such as `2026-12` or `2026/12`, from the year 2000 on, and returns its first day.
fn parse_first_day(text: &str) -> Option<Date> {
    let (year, month) = text.trim().split_once(['-', '/'])?;
    let year: i32 = year.parse().ok()?;
    if year < EARLIEST_YEAR {
        return None;
    }
    let month_number: u8 = month.parse().ok()?;
    let month = time::Month::try_from(month_number).ok()?;
    Date::from_calendar_date(year, month, 1).ok()
}

/// Returns the month's totals by client, for each client that has a record in that month.
pub async fn read_month(
    store: &Store,
    month: Month,
) -> Result<BTreeMap<String, Counts>, StoreError> {
    // A key ends with the client's name, so an empty name gives the prefix of the month's keys.
    let prefix = month.key("");
    let keys = store.keys(&prefix).await?;
    let entries = store.get_many(&keys).await?;
    let mut totals = BTreeMap::new();
    for (key, entry) in keys.iter().zip(entries) {
        let client = key[prefix.len()..].to_owned();
        // A record that has vanished since the listing, or cannot be read, counts as empty.
        let record = entry.and_then(|entry| UsageRecord::parse(&entry.text));
        let total = record.unwrap_or_default().days.into_values().sum();
        totals.insert(client, total);
    }
    Ok(totals)
}
