//! One client's month, as the store keeps it. `docs/state.md` gives the format.

use std::collections::BTreeMap;
use std::fmt;
use std::iter::Sum;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use time::{Date, OffsetDateTime};

use crate::store::{CellValue, Store, StoreError};

/// Thirteen months, so that a month can be compared with the same month of last year.
pub(super) const RETENTION: Duration = Duration::from_secs(400 * 86_400);

/// In bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Counts {
    pub downloaded: u64,
    pub granted: u64,
    pub uploaded: u64,
}

impl Counts {
    /// What a quota limits.
    pub fn billed(self) -> u64 {
        self.downloaded.saturating_add(self.granted)
    }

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

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Record {
    /// By the day of the month, in UTC.
    pub days: BTreeMap<u8, Counts>,
    /// What each process has set aside for its downloads under way.
    pub reserved: BTreeMap<String, Lease>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Lease {
    pub bytes: u64,
    /// In Unix seconds. It lapses then, since its process may have been killed.
    pub until: i64,
}

impl CellValue for Record {
    fn parse(text: &str) -> Option<Self> {
        serde_json::from_str(text).ok()
    }

    fn to_text(&self) -> String {
        serde_json::to_string(self).expect("a record is plain data")
    }
}

/// In UTC.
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
        let parse = |(year, month): (&str, &str)| {
            let year = year.parse().ok().filter(|year| *year >= 2000)?;
            Date::from_calendar_date(year, month.parse::<u8>().ok()?.try_into().ok()?, 1).ok()
        };
        text.trim()
            .split_once(['-', '/'])
            .and_then(parse)
            .map(Self::of)
            .ok_or("write the year and the month, as in 2026-12")
    }
}

/// The totals of each client that has any in the month.
pub async fn read_month(
    store: &Store,
    month: Month,
) -> Result<BTreeMap<String, Counts>, StoreError> {
    let prefix = month.key("");
    let keys = store.keys(&prefix).await?;
    let totals = store
        .get_many(&keys)
        .await?
        .into_iter()
        .map(|entry| entry.and_then(|entry| Record::parse(&entry.text)))
        .map(|record| record.unwrap_or_default().days.into_values().sum());
    Ok(keys
        .iter()
        .map(|key| key[prefix.len()..].to_owned())
        .zip(totals)
        .collect())
}
