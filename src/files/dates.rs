//! Parses and formats files' modification times.
//!
//! A file can be dated before 1970, as scanned film sometimes is. The crates `humantime` and
//! `httpdate` panic on such a time, so this module uses the `time` crate.

use std::time::SystemTime;

use time::OffsetDateTime;
use time::format_description::well_known::{Rfc2822, Rfc3339};

/// Converts `time`, or returns `None` if its year is before 1700 or after 9998.
///
/// The lower bound excludes the year 1, which MASV gives for a time that it does not know. RFC 3339
/// ends with the year 9999. That year is excluded too, because a time in it can fall in the year
/// 10000 once it is converted to UTC.
fn if_plausible(time: OffsetDateTime) -> Option<SystemTime> {
    (1700..9999).contains(&time.year()).then(|| time.into())
}

/// Converts Unix seconds to a time. Returns `None` for an implausible year.
pub fn from_seconds(seconds: i64) -> Option<SystemTime> {
    if_plausible(OffsetDateTime::from_unix_timestamp(seconds).ok()?)
}

/// Converts a time to Unix seconds, which are negative before 1970.
pub fn seconds(time: SystemTime) -> i64 {
    OffsetDateTime::from(time).unix_timestamp()
}

/// Parses an RFC 3339 time. Returns `None` for invalid text or an implausible year.
pub fn parse(rfc3339: &str) -> Option<SystemTime> {
    if_plausible(OffsetDateTime::parse(rfc3339, &Rfc3339).ok()?)
}

/// Parses a time in the form of a mail's `Date` header, which `date -R` also prints. Returns `None`
/// for invalid text or an implausible year.
pub fn parse_mail(rfc2822: &str) -> Option<SystemTime> {
    if_plausible(OffsetDateTime::parse(rfc2822, &Rfc2822).ok()?)
}

/// Formats a time in RFC 3339, in UTC and to the second.
pub fn format(time: SystemTime) -> String {
    let time = OffsetDateTime::from(time);
    format!(
        "{}T{:02}:{:02}:{:02}Z",
        time.date(),
        time.hour(),
        time.minute(),
        time.second()
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_real_time_counts() {
        for (text, expected) in [
            ("2001-09-09T01:46:40Z", Some(1_000_000_000)),
            ("2001-09-09T03:46:40.25+02:00", Some(1_000_000_000)),
            ("1970-01-01T00:00:00Z", Some(0)),
            ("1969-12-31T23:59:00Z", Some(-60)),
            ("0001-01-01T00:00:00Z", None),
            ("9999-12-31T23:59:59-23:00", None),
            ("yesterday", None),
        ] {
            assert_eq!(parse(text).map(seconds), expected, "{text}");
        }
    }
}
