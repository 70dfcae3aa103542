//! Reading a request's path as a server might.
//!
//! The bytes sent upstream are the client's own, and how MASV normalises them is not known. So an
//! unusual path is read twice, as the most lenient and as the most literal server would read it,
//! and policy must allow both readings. A path that has further readings is refused.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::failure::{Failure, Reason};

const MAX_ID_BYTES: usize = 256;
const MAX_SEGMENTS: usize = 128;
const MAX_DECODINGS: usize = 4;

/// The segments after the version prefix, in each reading.
#[derive(Debug, PartialEq)]
pub struct ApiPath<'a> {
    /// Fully decoded, with empty and dot segments resolved.
    pub normal: Vec<Cow<'a, str>>,
    /// Split at plain slashes only, if that gives something else.
    pub literal: Option<Vec<Cow<'a, str>>>,
}

impl<'a> ApiPath<'a> {
    pub fn parse(raw: &'a str) -> Result<Self, Failure> {
        let (mut normal, mut literal) = match plain_segments(raw) {
            Some(segments) => (segments, None),
            None => both_readings(raw)?,
        };
        if normal.len() > MAX_SEGMENTS {
            return Err(invalid("has more than 128 segments"));
        }
        if !normal.first().is_some_and(|first| is_version(first)) {
            return Err(Reason::UnknownPath.because(
                "MASV's paths start with a version, and this one does not. Put /v1 or /v1.1 in front, as in /v1/teams. \
                 File transfers are under /files/, and the admin endpoints under /_proxy/.",
            ));
        }
        if normal.get(1).is_some_and(|second| is_version(second)) {
            return Err(Reason::UnknownPath.because(
                "The path has two version prefixes. Take /v1 off the end of the client's base URL.",
            ));
        }
        normal.remove(0);
        if let Some(literal) = literal.as_mut().filter(|literal| is_version(&literal[0])) {
            literal.remove(0);
        }
        Ok(Self { normal, literal })
    }
}

type Segments<'a> = Vec<Cow<'a, str>>;

/// The segments of a path that every server reads alike.
fn plain_segments(raw: &str) -> Option<Segments<'_>> {
    let is_plain =
        |byte: u8| byte.is_ascii_graphic() & (byte != b'%') & (byte != b';') & (byte != b'\\');
    let path = raw.strip_prefix('/').filter(|path| {
        path.bytes()
            .fold(true, |plain, byte| plain & is_plain(byte))
    })?;
    let mut segments = Vec::with_capacity(8);
    let mut start = 0;
    for end in memchr::memchr_iter(b'/', path.as_bytes()).chain([path.len()]) {
        segments.push(
            Some(&path[start..end])
                .filter(|segment| !segment.is_empty() && !is_dots(segment))?
                .into(),
        );
        start = end + 1;
    }
    Some(segments)
}

fn both_readings(raw: &str) -> Result<(Segments<'static>, Option<Segments<'static>>), Failure> {
    let decoded = decode_fully(raw).ok_or_else(|| invalid("is percent-encoded many times over"))?;
    if decoded.contains(char::is_control) {
        return Err(invalid("holds a control character"));
    }
    let lenient: Vec<&str> = decoded.split(['/', '\\']).map(bare).collect();
    let literal: Vec<String> = raw
        .split('/')
        .map(|segment| bare(&decode(segment)).to_owned())
        .collect();

    // Where `..` meets a doubtful segment, servers disagree on what it removes.
    let inner = lenient.get(1..lenient.len() - 1).unwrap_or_default();
    let doubtful = lenient != literal || inner.contains(&"") || decoded.contains([';', ' ']);
    let dots_are_mixed =
        decoded.contains("..") && raw.contains("..") && raw.to_ascii_lowercase().contains("%2e");
    if lenient.contains(&"..") && (doubtful || dots_are_mixed) {
        return Err(invalid(
            "mixes .. with encoded, doubled or unusual separators",
        ));
    }

    let mut normal: Segments = Vec::new();
    for segment in lenient {
        match segment {
            "" | "." => {}
            ".." => drop(normal.pop()),
            name => normal.push(name.to_owned().into()),
        }
    }
    let literal: Segments = literal
        .into_iter()
        .filter(|name| !name.is_empty() && name != ".")
        .map(Cow::Owned)
        .collect();
    if literal.len() > MAX_SEGMENTS {
        return Err(invalid("has more than 128 segments"));
    }
    let differs = !literal.is_empty() && literal != normal;
    Ok((normal, differs.then_some(literal)))
}

fn decode(text: &str) -> Cow<'_, str> {
    percent_decode_str(text).decode_utf8_lossy()
}

fn decode_fully(raw: &str) -> Option<String> {
    let mut text = raw.to_owned();
    for _ in 0..=MAX_DECODINGS {
        let next = decode(&text).into_owned();
        if next == text {
            return Some(text);
        }
        text = next;
    }
    None
}

/// A segment without the parameters and padding that some servers ignore.
fn bare(segment: &str) -> &str {
    segment.split(';').next().unwrap_or_default().trim()
}

fn is_dots(segment: &str) -> bool {
    matches!(segment, "." | "..")
}

fn invalid(fault: &str) -> Failure {
    Reason::InvalidPath.because(format!("The path {fault}. Send it in its plain form."))
}

pub fn is_version(segment: &str) -> bool {
    matches!(segment.as_bytes(), [b'v' | b'V', b'0'..=b'9', ..])
}

/// Whether `id` can be a path segment of the broker's calls and a key of its bounded caches.
pub fn is_usable_id(id: &str) -> bool {
    (1..=MAX_ID_BYTES).contains(&id.len()) && !is_dots(id)
}

pub(super) fn encode_id(id: &str) -> Cow<'_, str> {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');
    utf8_percent_encode(id, RESERVED).into()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn readings(raw: &str) -> Result<(String, Option<String>), Reason> {
        let path = ApiPath::parse(raw).map_err(|failure| failure.reason)?;
        Ok((
            path.normal.join("|"),
            path.literal.map(|literal| literal.join("|")),
        ))
    }

    #[test]
    fn unusual_paths_keep_both_readings() {
        assert_eq!(readings("/v1.1/teams"), Ok(("teams".into(), None)));
        assert_eq!(readings("//V1//%74eams;x=1/./"), Ok(("teams".into(), None)));
        assert_eq!(
            readings("/v1/files/a%2Fb"),
            Ok(("files|a|b".into(), Some("files|a/b".into())))
        );
        assert_eq!(
            readings("/v1/keys/%2e%2E/teams"),
            Ok(("teams".into(), Some("keys|..|teams".into())))
        );
    }

    #[test]
    fn paths_with_further_readings_are_refused() {
        for raw in [
            "/v1/a%2Fb/../c",
            "/v1/a//../c",
            "/v1/a/..;/c",
            "/v1/a/%252e%252e/c",
            "/v1/a/%2e%2e/../c",
            "/v1/a%00",
            "/v1/%25252525252541",
        ] {
            assert_eq!(readings(raw), Err(Reason::InvalidPath), "{raw}");
        }
    }

    #[test]
    fn a_path_needs_exactly_one_version() {
        for raw in ["", "*", "/", "/teams", "/v1/v1/teams", "/v1/../teams"] {
            assert_eq!(readings(raw), Err(Reason::UnknownPath), "{raw}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn respelling_does_not_change_the_normal_reading(
            segments in prop::collection::vec(("[a-u_]{1,8}", any::<u8>(), prop::sample::select(vec!["/", "//", "/./", "%2F", "\\", "%252f"])), 1..6),
        ) {
            let mut raw = "/v1".to_owned();
            for (name, encoded, separator) in &segments {
                raw.push_str(separator);
                for (index, letter) in name.chars().enumerate() {
                    match encoded >> index & 1 {
                        1 => raw.push_str(&format!("%{:02x}", letter as u8)),
                        _ => raw.push(letter),
                    }
                }
            }
            let names: Vec<&str> = segments.iter().map(|(name, ..)| name.as_str()).collect();
            prop_assert_eq!(ApiPath::parse(&raw).unwrap().normal, names);
        }

        #[test]
        fn a_normal_reading_is_final(raw in "/v1(/|\\.|\\.\\.|%2[eEfF5]|%5c|;|a|b|%){0,14}") {
            if let Ok(path) = ApiPath::parse(&raw) {
                for segment in &path.normal {
                    prop_assert!(!segment.is_empty() && !is_dots(segment) && !segment.contains(['/', '\\', ';']));
                    prop_assert_eq!(&decode(segment), segment);
                }
            }
        }
    }
}
