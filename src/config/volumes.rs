//! Amounts of data over time: quotas and bandwidths.

use std::fmt;

use bytesize::ByteSize;
use serde::Deserialize;

/// Below this, one turn at the limit would take so long that storage might hang up.
const MIN_BYTES_PER_SECOND: u64 = 100_000 / 8;

/// In UTC.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Period {
    Day,
    Month,
}

impl Period {
    pub fn name(self) -> &'static str {
        match self {
            Self::Day => "day",
            Self::Month => "month",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "toml::Value")]
pub struct DownloadQuota {
    pub bytes: u64,
    pub period: Period,
}

impl fmt::Display for DownloadQuota {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}B/{}", self.bytes, self.period.name())
    }
}

impl TryFrom<toml::Value> for DownloadQuota {
    type Error = &'static str;

    fn try_from(value: toml::Value) -> Result<Self, Self::Error> {
        let text = value.as_str().unwrap_or_default();
        let text = text
            .to_lowercase()
            .replace(" per ", "/")
            .replace(" a ", "/");
        let parse = |(size, period): (&str, &str)| {
            let period = match period.trim() {
                "d" | "day" => Period::Day,
                "mo" | "mon" | "month" => Period::Month,
                _ => return None,
            };
            // A number alone could be bytes or gigabytes.
            let size = Some(size.trim())
                .filter(|size| *size == "0" || size.ends_with(char::is_alphabetic))?;
            Some(Self {
                bytes: size.parse::<ByteSize>().ok()?.0,
                period,
            })
        };
        text.split_once('/')
            .and_then(parse)
            .ok_or("it must be a size for each day or month, such as \"2TB/month\" or \"500GiB/day\". For no quota, leave it out")
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(try_from = "toml::Value")]
pub struct Bandwidth(Option<u64>);

impl Bandwidth {
    /// `None` for no limit.
    pub fn bytes_per_second(self) -> Option<u64> {
        self.0
    }
}

impl TryFrom<toml::Value> for Bandwidth {
    type Error = &'static str;

    fn try_from(value: toml::Value) -> Result<Self, Self::Error> {
        let text = value.as_str().unwrap_or_default();
        if ["off", "none", "unlimited"]
            .iter()
            .any(|word| word.eq_ignore_ascii_case(text.trim()))
        {
            return Ok(Self(None));
        }
        parse_bandwidth(text.trim()).filter(|rate| *rate >= MIN_BYTES_PER_SECOND).map(Some).map(Self).ok_or(
            "it must be \"off\", or a speed of at least 100 kbit/s in bits or bytes, such as \"200Mbit/s\" or \"25MB/s\"",
        )
    }
}

/// A unit that could be bits or bytes, such as `M` or `mb/s`, is refused, since a wrong guess is off by a factor of 8.
fn parse_bandwidth(text: &str) -> Option<u64> {
    let lower = text.to_ascii_lowercase();
    let per_second = ["/second", " per second", "/sec", "/s", "ps", ""]
        .into_iter()
        .find(|end| lower.ends_with(end))?;
    let amount = text[..text.len() - per_second.len()].trim_end();
    let unit = ["bits", "bit", "bytes", "byte", "b"]
        .into_iter()
        .find(|unit| lower[..amount.len()].ends_with(unit))?;
    let (number, written) = amount.split_at(amount.len() - unit.len());
    let is_bits = match written {
        "b" if per_second == "ps"
            || number.contains(char::is_uppercase)
            || number.ends_with('k') =>
        {
            true
        }
        "b" => return None,
        _ => unit.starts_with("bit"),
    };
    Some(format!("{number}B").parse::<ByteSize>().ok()?.0 / if is_bits { 8 } else { 1 })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn usual_spellings_work_and_doubtful_ones_do_not() {
        let rate = |text: &str| {
            Bandwidth::try_from(toml::Value::from(text))
                .ok()
                .map(Bandwidth::bytes_per_second)
        };
        for text in [
            "200Mbit/s",
            "200 Mbit/s",
            "200mbit",
            "200 Mbits/sec",
            "200Mbps",
            "200 mbps",
            "200Mb/s",
            "0.2Gbit/s",
            "200000kbps",
            "25MB/s",
            "25 MBps",
            "25MB",
            "25 MByte/s",
            "25 MB per second",
            " 25mB/S ",
        ] {
            assert_eq!(rate(text), Some(Some(25_000_000)), "{text}");
        }
        assert_eq!(
            (rate("1MiB/s"), rate("Off")),
            (Some(Some(1 << 20)), Some(None))
        );
        for text in [
            "", "0", "200", "200M", "25mb/s", "0Mbit/s", "-1MB/s", "1,5MB/s", "25MB/min",
            "99kbit/s", "é",
        ] {
            assert_eq!(rate(text), None, "{text}");
        }

        let quota = |text: &str| {
            toml::Value::from(text)
                .try_into()
                .ok()
                .map(|DownloadQuota { bytes, period }| (bytes, period))
        };
        for text in [
            "2TB/month",
            "2 TB / Month",
            "2T/mo",
            "2000gb per month",
            "2.0 TB a month",
        ] {
            assert_eq!(
                quota(text),
                Some((2_000_000_000_000, Period::Month)),
                "{text}"
            );
        }
        assert_eq!(
            (quota("1.5GiB/d"), quota("0/day")),
            (Some((3 << 29, Period::Day)), Some((0, Period::Day)))
        );
        for text in [
            "2TB",
            "2000/month",
            "2TB/m",
            "2TB/week",
            "2,5TB/month",
            "-1TB/day",
            "/day",
        ] {
            assert_eq!(quota(text), None, "{text}");
        }
    }
}
