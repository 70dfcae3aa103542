//! Reads which packages a reply lists, in which order, and when each package was created. The
//! packages' tokens are not read here.

use std::num::NonZeroI64;

use serde::{Deserialize, Deserializer};
use serde_json::Value;
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use super::objects::{PageMetadata, lenient};

/// Says when a package was created, in microseconds since the Unix epoch. MASV's lists are sorted
/// by this time.
///
/// The number is never zero, so an `Option<CreatedAt>` takes no more memory than the number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CreatedAt(pub NonZeroI64);

/// Describes one package in a list. A field that is missing or has an unexpected type is `None`.
#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct PackageRecord {
    #[serde(deserialize_with = "lenient")]
    pub id: Option<String>,
    #[serde(rename = "created_at", deserialize_with = "parse_created_at")]
    pub created: Option<CreatedAt>,
}

/// Holds the packages of one reply, in the reply's order.
#[derive(Clone, Default)]
pub struct PackageList {
    pub records: Vec<PackageRecord>,
    /// Counts the packages on all pages of the list, if the reply is a page.
    pub total: Option<usize>,
}

/// Holds the fields of a reply that is either a page of a list or a single package. A page has
/// `records` and `metadata`, and a package has `id` and `created_at`.
#[derive(Default, Deserialize)]
#[serde(default)]
struct PageOrPackage {
    records: Option<Vec<PackageRecord>>,
    #[serde(deserialize_with = "lenient")]
    metadata: PageMetadata,
    #[serde(deserialize_with = "lenient")]
    id: Option<String>,
    #[serde(deserialize_with = "parse_created_at")]
    created_at: Option<CreatedAt>,
}

impl PackageList {
    /// Reads a page, an array of packages or a single package. Anything else gives an empty list.
    pub fn from_bytes(json: &[u8]) -> Self {
        let mut deserializer = serde_json::Deserializer::from_slice(json);
        if json.trim_ascii_start().starts_with(b"[") {
            Self::from_array(&mut deserializer)
        } else {
            Self::from_object(&mut deserializer)
        }
    }

    /// Does the same as [`Self::from_bytes`] for JSON that is already parsed.
    pub(super) fn from_value(json: &Value) -> Self {
        if json.is_array() {
            Self::from_array(json)
        } else {
            Self::from_object(json)
        }
    }

    fn from_array<'de>(json: impl Deserializer<'de>) -> Self {
        Self {
            records: Vec::deserialize(json).unwrap_or_default(),
            total: None,
        }
    }

    /// Reads a page or a single package. Any other JSON gives an empty list.
    fn from_object<'de>(json: impl Deserializer<'de>) -> Self {
        let reply = PageOrPackage::deserialize(json).unwrap_or_default();
        if let Some(records) = reply.records {
            return Self {
                records,
                total: reply.metadata.total,
            };
        }
        // An object with neither `records` nor `id` is neither a page nor a package.
        if reply.id.is_none() {
            return Self::default();
        }
        let package = PackageRecord {
            id: reply.id,
            created: reply.created_at,
        };
        Self {
            records: vec![package],
            total: None,
        }
    }
}

/// Deserializes a time in RFC 3339 format, and gives `None` for anything else. The Unix epoch
/// itself gives `None` too, because a [`CreatedAt`] cannot be zero.
fn parse_created_at<'de, D: Deserializer<'de>>(field: D) -> Result<Option<CreatedAt>, D::Error> {
    let parse = |text: String| {
        let time = OffsetDateTime::parse(&text, &Rfc3339).ok()?;
        let micros = (time.unix_timestamp_nanos() / 1000).try_into().ok()?;
        NonZeroI64::new(micros).map(CreatedAt)
    };
    let text: Option<String> = lenient(field)?;
    Ok(text.and_then(parse))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_shape_is_read_and_odd_fields_are_left_out() {
        let record =
            r#"{"id":"a","created_at":"1970-01-01T01:00:01.5+01:00","metadata":{"total":7}}"#;
        let odd = r#"{"id":"a","created_at":17}"#;
        for (json, created, total) in [
            (record.to_owned(), Some(1_500_000), None),
            (format!(" [{record}]"), Some(1_500_000), None),
            (
                format!(r#"{{"records":[{odd}],"metadata":{{"total":9}}}}"#),
                None,
                Some(9),
            ),
            (
                format!(r#"{{"records":[{odd}],"metadata":"none"}}"#),
                None,
                None,
            ),
        ] {
            let list = PackageList::from_bytes(json.as_bytes());
            let [record] = &list.records[..] else {
                panic!("{json}");
            };
            assert_eq!(record.id.as_deref(), Some("a"));
            assert_eq!(record.created.map(|time| time.0.get()), created, "{json}");
            assert_eq!(list.total, total, "{json}");
        }
        assert!(PackageList::from_bytes(b"<html>").records.is_empty());
    }
}
