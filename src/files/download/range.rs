//! Decides which bytes of a file a request asks for, if any (RFC 9110, sections 13 and 14).

use std::ops::Range;
use std::time::SystemTime;

use http::header::{IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, RANGE};
use http::{HeaderMap, HeaderValue};
use http_range_header::{SyntacticallyCorrectRange as RangeSpec, parse_range_header};

/// Says which bytes of a file to send.
#[derive(Debug, PartialEq)]
pub enum Selection {
    Whole,
    /// Selects a range, which is never empty.
    Part(Range<u64>),
    /// The requested range lies beyond the end of the file.
    Unsatisfiable,
}

/// Returns whether the client already has the file, according to the conditional headers that
/// `wget -N` and `curl -z` send. `etag` and `modified` are the file's `ETag` and `Last-Modified`.
pub fn is_not_modified(
    headers: &HeaderMap,
    etag: &HeaderValue,
    modified: Option<&HeaderValue>,
) -> bool {
    // `If-None-Match` takes precedence over `If-Modified-Since`. Its tags are compared weakly,
    // which means that a `W/` prefix is ignored.
    if let Some(tags) = headers.get(IF_NONE_MATCH) {
        let mut tags = tags
            .to_str()
            .unwrap_or_default()
            .split(',')
            .map(|tag| tag.trim().trim_start_matches("W/"));
        return tags.any(|tag| tag == "*" || etag == tag);
    }
    if let Some(modified) = http_date(modified)
        && let Some(since) = http_date(headers.get(IF_MODIFIED_SINCE))
    {
        return modified <= since;
    }
    false
}

fn http_date(header: Option<&HeaderValue>) -> Option<SystemTime> {
    let text = header?.to_str().ok()?;
    httpdate::parse_http_date(text).ok()
}

/// Returns the bytes that the request's `Range` and `If-Range` select. A malformed `Range`, or a
/// `Range` with several ranges, selects the whole file, as the RFC allows.
///
/// `etag` and `modified` are the file's `ETag` and `Last-Modified`.
pub fn select(
    headers: &HeaderMap,
    size: u64,
    etag: &HeaderValue,
    modified: Option<&HeaderValue>,
) -> Selection {
    // `If-Range` holds the ETag or the date that the file had when the client began its download.
    // If the file has changed since, the client needs all of it.
    if let Some(validator) = headers.get(IF_RANGE)
        && validator != etag
        && Some(validator) != modified
    {
        return Selection::Whole;
    }
    let parsed = headers
        .get(RANGE)
        .and_then(|value| parse_range_header(value.to_str().ok()?).ok());
    // The three forms are `bytes=2-`, `bytes=2-4` (which includes byte 4) and `bytes=-3`.
    let range = match parsed.map(|parsed| parsed.into_ranges()).as_deref() {
        Some([RangeSpec::FromStart(first)]) => *first..size,
        Some([RangeSpec::Indexed(first, last)]) => *first..last.saturating_add(1).min(size),
        Some([RangeSpec::FromLast(count)]) => size.saturating_sub(*count)..size,
        _ => return Selection::Whole,
    };
    if !range.is_empty() {
        Selection::Part(range)
    } else if size == 0 && range.start == 0 {
        // A client that asks for an empty file from its start should get the file.
        Selection::Whole
    } else {
        Selection::Unsatisfiable
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::Selection::*;
    use super::*;

    fn selected(range: &str, if_range: Option<&str>, size: u64) -> Selection {
        let mut headers = HeaderMap::from_iter([(RANGE, range.parse().unwrap())]);
        headers.extend(if_range.map(|validator| (IF_RANGE, validator.parse().unwrap())));
        select(
            &headers,
            size,
            &HeaderValue::from_static("\"id\""),
            Some(&HeaderValue::from_static("date")),
        )
    }

    #[test]
    fn ranges_are_read_as_the_rfc_says() {
        for (range, size, expected) in [
            ("bytes=2-4", 10, Part(2..5)),
            ("bytes=2-", 10, Part(2..10)),
            ("bytes=2-18446744073709551615", 10, Part(2..10)),
            ("bytes=-3", 10, Part(7..10)),
            ("bytes=-30", 10, Part(0..10)),
            ("bytes=10-", 10, Unsatisfiable),
            ("bytes=0-", 0, Whole),
            ("bytes=1-", 0, Unsatisfiable),
            ("bytes=4-2", 10, Whole),
            ("bytes=0-1,4-5", 10, Whole),
            ("lines=1-2", 10, Whole),
        ] {
            assert_eq!(selected(range, None, size), expected, "{range}");
        }
    }

    #[test]
    fn if_range_must_match_exactly() {
        for (validator, expected) in [
            ("\"id\"", Part(2..9)),
            ("date", Part(2..9)),
            ("W/\"id\"", Whole),
            ("x", Whole),
        ] {
            assert_eq!(
                selected("bytes=2-", Some(validator), 9),
                expected,
                "{validator}"
            );
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_part_lies_inside_the_file(
            range in "bytes=([0-9]{0,2}|[0-9]{19,21})-[0-9]{0,2}[-, 0-9]{0,2}",
            size in 0..60u64,
        ) {
            if let Part(part) = selected(&range, None, size) {
                prop_assert!(part.start < part.end && part.end <= size);
            }
        }

        #[test]
        fn a_part_holds_exactly_the_bytes_that_were_named(
            first in 0..40u64,
            more in 0..40u64,
            size in 1..40u64,
        ) {
            let asked_for = first..=first + more;
            let named: Vec<u64> = (0..size).filter(|at| asked_for.contains(at)).collect();
            match selected(&format!("bytes={first}-{}", first + more), None, size) {
                Part(part) => prop_assert_eq!(part.collect::<Vec<_>>(), named),
                other => prop_assert!(other == Unsatisfiable && named.is_empty()),
            }
        }
    }
}
