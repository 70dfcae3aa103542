//! What a reply says of the packages in it, apart from their tokens: their order, their age and how many there are.

use std::num::NonZeroI64;

use serde::{Deserialize, Deserializer};
use serde_json::Value;
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use super::objects::{PageMetadata, lenient};

/// When a package was created, in microseconds since 1970. MASV's lists are sorted by it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CreatedAt(pub NonZeroI64);

/// A field that is missing or has another form is `None`.
#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct PackageRecord {
    #[serde(deserialize_with = "lenient")]
    pub id: Option<String>,
    #[serde(rename = "created_at", deserialize_with = "created_at")]
    pub created: Option<CreatedAt>,
}

#[derive(Clone, Default)]
pub struct PackageList {
    pub records: Vec<PackageRecord>,
    /// How many packages all pages of the list have together.
    pub total: Option<usize>,
}

/// A page of a list, or else one package.
#[derive(Default, Deserialize)]
#[serde(default)]
struct PageOrPackage {
    records: Option<Vec<PackageRecord>>,
    #[serde(deserialize_with = "lenient")]
    metadata: PageMetadata,
    #[serde(deserialize_with = "lenient")]
    id: Option<String>,
    #[serde(deserialize_with = "created_at")]
    created_at: Option<CreatedAt>,
}

impl PackageList {
    /// Reads a page, an array of packages or one package. Anything else is an empty list.
    pub fn from_bytes(json: &[u8]) -> Self {
        let is_array = json.trim_ascii_start().starts_with(b"[");
        Self::read(&mut serde_json::Deserializer::from_slice(json), is_array)
    }

    pub(super) fn from_value(json: &Value) -> Self {
        Self::read(json, json.is_array())
    }

    fn read<'de>(json: impl Deserializer<'de>, is_array: bool) -> Self {
        if is_array {
            return Self {
                records: Vec::deserialize(json).unwrap_or_default(),
                total: None,
            };
        }
        let reply = PageOrPackage::deserialize(json).unwrap_or_default();
        match (reply.records, reply.id) {
            (Some(records), _) => Self {
                records,
                total: reply.metadata.total,
            },
            (None, Some(id)) => Self {
                records: vec![PackageRecord {
                    id: Some(id),
                    created: reply.created_at,
                }],
                total: None,
            },
            (None, None) => Self::default(),
        }
    }
}

fn created_at<'de, D: Deserializer<'de>>(field: D) -> Result<Option<CreatedAt>, D::Error> {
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
