//! Values that carry a unit: times and rates.

use std::fmt;
use std::num::NonZeroU32;
use std::time::Duration;

use governor::Quota;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

/// Longer spans mean nothing here, and would overflow the clock.
const MAX_SPAN: Duration = Duration::from_secs(365 * 86_400);

/// The deserializer knows it by its name, and passes its text to `warning`.
#[derive(Deserialize)]
struct SpanText(String);

pub(super) fn span_or_zero<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Duration, D::Error> {
    let span = SpanText::deserialize(deserializer)
        .ok()
        .and_then(|SpanText(text)| parse_span(&text));
    span.filter(|span| *span <= MAX_SPAN).ok_or_else(|| {
        Error::custom(
            "it must be a time of up to a year with its unit, such as \"30s\", \"500ms\" or \"5m\"",
        )
    })
}

pub(super) fn span<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    Some(span_or_zero(deserializer)?)
        .filter(|span| !span.is_zero())
        .ok_or_else(|| Error::custom("it must be more than zero"))
}

fn parse_span(text: &str) -> Option<Duration> {
    humantime::parse_duration(text)
        .or_else(|_| humantime::parse_duration(&text.to_lowercase()))
        .ok()
}

/// How a time was read, if its writer may have meant something else. `M` is a month, and `m` a minute.
pub(super) fn warning(text: &str) -> Option<String> {
    let span = parse_span(text)?;
    let lower_case = text.to_lowercase();
    (parse_span(&lower_case) != Some(span)).then(|| {
        format!(
            "{text:?} is read as {}. For minutes, write {lower_case:?}",
            humantime::format_duration(span)
        )
    })
}

/// So many calls a second, minute or hour. A client may use all of them in one burst.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "toml::Value")]
pub struct RateLimit(pub Quota);

impl TryFrom<toml::Value> for RateLimit {
    type Error = &'static str;

    fn try_from(value: toml::Value) -> Result<Self, Self::Error> {
        value
            .as_str()
            .and_then(parse_rate)
            .map(Self)
            .ok_or("it must be calls per second, minute or hour, such as \"50/s\", \"600/m\" or \"1000/h\"")
    }
}

impl fmt::Display for RateLimit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let period = match self.0.burst_size_replenished_in().as_secs() {
            ..=1 => "s",
            2..=60 => "m",
            _ => "h",
        };
        write!(f, "{}/{period}", self.0.burst_size())
    }
}

fn parse_rate(text: &str) -> Option<Quota> {
    let text = text.to_lowercase().replace(" per ", "/");
    let (calls, period) = text.split_once('/')?;
    // nginx writes 50r/s.
    let calls: NonZeroU32 = calls.trim().trim_end_matches('r').parse().ok()?;
    let seconds = match period.trim() {
        "s" | "sec" | "second" => 1,
        "m" | "min" | "minute" => 60,
        "h" | "hr" | "hour" => 3600,
        _ => return None,
    };
    Some(Quota::with_period(Duration::from_secs(seconds) / calls.get())?.allow_burst(calls))
}
