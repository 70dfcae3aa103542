//! Files' modification times. Scanned film can be dated before 1970, where humantime and httpdate panic.

use std::time::SystemTime;

use time::OffsetDateTime;

/// MASV gives the year 1 for a time that it does not know, and RFC 3339 ends with 9999.
fn real(time: OffsetDateTime) -> Option<SystemTime> {
    (1700..9999).contains(&time.year()).then(|| time.into())
}

pub fn from_seconds(seconds: i64) -> Option<SystemTime> {
    real(OffsetDateTime::from_unix_timestamp(seconds).ok()?)
}

/// In RFC 3339, to the second.
pub fn format(time: SystemTime) -> String {
    let time = OffsetDateTime::from(time);
    format!("{}T{:02}:{:02}:{:02}Z", time.date(), time.hour(), time.minute(), time.second())
}
