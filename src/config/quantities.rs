//! Parses the values that carry a unit of time: durations and rate limits.

use std::fmt;
use std::num::NonZeroU32;
use std::time::Duration;

use governor::Quota;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

/// Limits every duration to a year. A longer duration has no use here, and could overflow the
/// clock.
const MAX_DURATION: Duration = Duration::from_secs(365 * 86_400);

/// Deserializes a duration such as `30s`, which may be zero.
pub(super) fn duration_or_zero<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Duration, D::Error> {
    if let Ok(text) = String::deserialize(deserializer)
        && let Some(duration) = parse_duration(&text)
        && duration <= MAX_DURATION
    {
        return Ok(duration);
    }
    Err(Error::custom(
        "it must be a time of up to a year with its unit, such as \"30s\", \"500ms\" or \"5m\"",
    ))
}

/// Deserializes a duration such as `30s`, which must be more than zero.
pub(super) fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    let duration = duration_or_zero(deserializer)?;
    if duration.is_zero() {
        return Err(Error::custom("it must be more than zero"));
    }
    Ok(duration)
}

/// Parses a duration. humantime's units are case-sensitive, so a text that it refuses, such as
/// `30S`, is tried again in lower case.
fn parse_duration(text: &str) -> Option<Duration> {
    humantime::parse_duration(text)
        .or_else(|_| humantime::parse_duration(&text.to_lowercase()))
        .ok()
}

/// Returns a warning if the duration would mean something else in lower case. For example, `5M` is
/// five months, but its writer may have meant `5m`, which is five minutes.
pub(super) fn duration_warning(text: &str) -> Option<String> {
    let duration = parse_duration(text)?;
    let lower_case = text.to_lowercase();
    if parse_duration(&lower_case) == Some(duration) {
        return None;
    }
    Some(format!(
        "{text:?} is read as {}. For minutes, write {lower_case:?}",
        humantime::format_duration(duration)
    ))
}

/// Limits a client's calls per second, minute or hour. The client may make all calls of a period in
/// one burst.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "toml::Value")]
pub struct RateLimit(pub Quota);

impl TryFrom<toml::Value> for RateLimit {
    type Error = &'static str;

    fn try_from(value: toml::Value) -> Result<Self, Self::Error> {
        match value.as_str().and_then(parse_rate) {
            Some(quota) => Ok(Self(quota)),
            None => Err(
                "it must be calls per second, minute or hour, such as \"50/s\", \"600/m\" or \
                 \"1000/h\"",
            ),
        }
    }
}

impl fmt::Display for RateLimit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // A `Quota` calculates its period from the time per call, which was rounded down. A minute
        // can therefore come out as 59 seconds, so each unit matches a range of seconds.
        let period = match self.0.burst_size_replenished_in().as_secs() {
            ..=1 => "s",
            2..=60 => "m",
            _ => "h",
        };
        write!(f, "{}/{period}", self.0.burst_size())
    }
}

/// Parses a rate such as `50/s` or `600 per minute`.
fn parse_rate(text: &str) -> Option<Quota> {
    let text = text.to_lowercase().replace(" per ", "/");
    let (calls, period) = text.split_once('/')?;
    // The `r` is allowed because nginx writes a rate as `50r/s`.
    let calls: NonZeroU32 = calls.trim().trim_end_matches('r').parse().ok()?;
    let seconds = match period.trim() {
        "s" | "sec" | "second" => 1,
        "m" | "min" | "minute" => 60,
        "h" | "hr" | "hour" => 3600,
        _ => return None,
    };
    let time_per_call = Duration::from_secs(seconds) / calls.get();
    Some(Quota::with_period(time_per_call)?.allow_burst(calls))
}
