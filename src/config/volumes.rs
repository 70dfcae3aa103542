//! Parses amounts of data over time: download quotas and bandwidth limits.

use std::fmt;

use bytesize::ByteSize;
use serde::Deserialize;

const BITS_PER_BYTE: u64 = 8;

/// Sets the lowest bandwidth limit, which is 100 kbit/s. Under a lower limit, a transfer would
/// pause for so long between its pieces that storage might close the connection.
const MIN_BYTES_PER_SECOND: u64 = 100_000 / BITS_PER_BYTE;

/// Says whether a quota renews each day or each month. Days and months start at midnight in UTC.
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

/// Limits the bytes that a client may download in each period.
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
        // A value that is not a string counts as empty text, and so gets the error below.
        let text = value.as_str().unwrap_or_default();
        parse_quota(text).ok_or(
            "it must be a size for each day or month, such as \"2TB/month\" or \"500GiB/day\". For \
             no quota, leave it out",
        )
    }
}

/// Parses a quota such as `2TB/month` or `500 GiB a day`.
fn parse_quota(text: &str) -> Option<DownloadQuota> {
    let text = text
        .to_lowercase()
        .replace(" per ", "/")
        .replace(" a ", "/");
    let (size, period) = text.split_once('/')?;
    let period = match period.trim() {
        "d" | "day" => Period::Day,
        "mo" | "mon" | "month" => Period::Month,
        _ => return None,
    };
    let size = size.trim();
    // A number other than 0 is refused without a unit, because it could mean bytes or gigabytes.
    let has_unit = size.ends_with(char::is_alphabetic);
    if !has_unit && size != "0" {
        return None;
    }
    let ByteSize(bytes) = size.parse().ok()?;
    Some(DownloadQuota { bytes, period })
}

/// Limits the speed of transfers, in bytes per second. The default is `None`, for no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(try_from = "toml::Value")]
pub struct Bandwidth(Option<u64>);

impl Bandwidth {
    /// Returns the limit, or `None` if there is no limit.
    pub fn bytes_per_second(self) -> Option<u64> {
        self.0
    }
}

impl TryFrom<toml::Value> for Bandwidth {
    type Error = &'static str;

    fn try_from(value: toml::Value) -> Result<Self, Self::Error> {
        // A value that is not a string counts as empty text, and so gets the error below.
        let text = value.as_str().unwrap_or_default().trim();
        let is_off = ["off", "none", "unlimited"]
            .iter()
            .any(|word| word.eq_ignore_ascii_case(text));
        if is_off {
            return Ok(Self(None));
        }
        match parse_bandwidth(text) {
            Some(rate) if rate >= MIN_BYTES_PER_SECOND => Ok(Self(Some(rate))),
            _ => Err(
                "it must be \"off\", or a speed of at least 100 kbit/s in bits or bytes, such as \
                 \"200Mbit/s\" or \"25MB/s\"",
            ),
        }
    }
}

/// Parses a speed such as `200Mbit/s`, and returns it in bytes per second.
///
/// A unit that could be bits or bytes, such as `M` or `mb/s`, is refused, because a wrong guess is
/// off by a factor of 8.
fn parse_bandwidth(text: &str) -> Option<u64> {
    // `200Mbit/s` is taken apart from its end: the time suffix is `/s`, the unit is `bit`, and the
    // number is `200M`. The time suffix may be missing. The search ignores letter case, but the
    // pieces are cut from the original `text`, because `b` and `B` are different units.
    let lower_case = text.to_ascii_lowercase();
    let time_suffix = ["/second", " per second", "/sec", "/s", "ps", ""]
        .into_iter()
        .find(|suffix| lower_case.ends_with(suffix))?;
    let amount = text[..text.len() - time_suffix.len()].trim_end();
    let unit = ["bits", "bit", "bytes", "byte", "b"]
        .into_iter()
        .find(|unit| lower_case[..amount.len()].ends_with(unit))?;
    let (number, unit_as_written) = amount.split_at(amount.len() - unit.len());

    let is_bits = if unit_as_written == "b" {
        // A small `b` means bits, but `mb/s` may also be `MB/s` typed in lower case. So a small `b`
        // is accepted in only two forms: before `ps`, as in `mbps`, and after a prefix in its
        // correct letter case, as in `Mb` or `kb`.
        let has_correct_case = number.contains(char::is_uppercase) || number.ends_with('k');
        let surely_means_bits = time_suffix == "ps" || has_correct_case;
        if !surely_means_bits {
            return None;
        }
        true
    } else {
        unit.starts_with("bit")
    };
    // `ByteSize` is used only to multiply by a prefix such as `M` or `Mi`, so `count` may be bits.
    let ByteSize(count) = format!("{number}B").parse().ok()?;
    Some(if is_bits {
        count / BITS_PER_BYTE
    } else {
        count
    })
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
        assert_eq!(rate("1MiB/s"), Some(Some(1 << 20)));
        assert_eq!(rate("Off"), Some(None));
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
        assert_eq!(quota("1.5GiB/d"), Some((3 << 29, Period::Day)));
        assert_eq!(quota("0/day"), Some((0, Period::Day)));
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
