//! Works out how a server might read a request's path.
//!
//! The proxy forwards the client's path byte for byte, and it is not known how MASV normalizes a
//! path. So an unusual path is read twice. The *normal* reading is that of a server which
//! normalizes as much as possible, and the *literal* reading is that of a server which normalizes
//! as little as possible. For example, `a%2Fb` is two segments in the normal reading, and the one
//! segment `a/b` in the literal reading.
//!
//! The client must be allowed to make the call in both readings. A path that could be read in yet
//! other ways is refused.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::failure::{Failure, Reason};

const MAX_ID_BYTES: usize = 256;
const MAX_SEGMENTS: usize = 128;
/// Sets the capacity that is allocated for a path's segments at first.
const USUAL_SEGMENTS: usize = 8;
/// Limits how many layers of percent-encoding a path may have.
const MAX_DECODINGS: usize = 4;

/// Holds both readings of a path, each as the segments after the version prefix.
#[derive(Debug, PartialEq)]
pub struct ApiPath<'a> {
    /// Holds the normal reading, which is fully decoded. Empty segments and `.` are dropped, and
    /// each `..` has removed the segment before it.
    pub normal: Vec<Cow<'a, str>>,
    /// Holds the literal reading, which is split only at unencoded slashes and decoded once. Empty
    /// segments and `.` are dropped here too, but `..` is an ordinary segment. The field is `None`
    /// if this reading is empty or equals the normal reading.
    pub literal: Option<Vec<Cow<'a, str>>>,
}

impl<'a> ApiPath<'a> {
    /// Reads a raw path. Fails if the path has more than two readings, is too long, or does not
    /// start with exactly one version.
    pub fn parse(raw: &'a str) -> Result<Self, Failure> {
        let mut path = match plain_segments(raw) {
            Some(normal) => Self {
                normal,
                literal: None,
            },
            None => both_readings(raw)?,
        };
        if path.normal.len() > MAX_SEGMENTS {
            return Err(invalid("has more than 128 segments"));
        }
        path.strip_version()?;
        Ok(path)
    }

    /// Removes the version prefix from both readings. Fails unless the normal reading starts with
    /// exactly one version.
    fn strip_version(&mut self) -> Result<(), Failure> {
        if !self.normal.first().is_some_and(|first| is_version(first)) {
            return Err(Reason::UnknownPath.because(
                "MASV's paths start with a version, and this one does not. Put /v1 or /v1.1 in \
                 front, as in /v1/teams. File transfers are under /files/, and the admin \
                 endpoints under /_proxy/.",
            ));
        }
        if self.normal.get(1).is_some_and(|second| is_version(second)) {
            return Err(Reason::UnknownPath.because(
                "The path has two version prefixes. Take /v1 off the end of the client's base URL.",
            ));
        }
        self.normal.remove(0);
        // The literal reading need not start with the version, as in `/x/../v1/teams`. A literal
        // reading is never empty, so the index is safe.
        if let Some(literal) = &mut self.literal
            && is_version(&literal[0])
        {
            literal.remove(0);
        }
        Ok(())
    }
}

type Segments<'a> = Vec<Cow<'a, str>>;

/// Splits a path that every server reads in the same way. Returns `None` for any other path.
fn plain_segments(raw: &str) -> Option<Segments<'_>> {
    let path = raw.strip_prefix('/')?;
    // This check runs for every request. Using `&` and `fold` instead of `&&` and `all` avoids
    // branches, so that the compiler can check many bytes at once.
    let is_plain =
        |byte: u8| byte.is_ascii_graphic() & (byte != b'%') & (byte != b';') & (byte != b'\\');
    let is_all_plain = path
        .bytes()
        .fold(true, |plain, byte| plain & is_plain(byte));
    if !is_all_plain {
        return None;
    }
    let mut segments = Vec::with_capacity(USUAL_SEGMENTS);
    let mut start = 0;
    // A segment ends at each slash, and the last segment ends with the path.
    let segment_ends = memchr::memchr_iter(b'/', path.as_bytes()).chain([path.len()]);
    for end in segment_ends {
        let segment = &path[start..end];
        if segment.is_empty() || is_dots(segment) {
            return None;
        }
        segments.push(segment.into());
        start = end + 1;
    }
    Some(segments)
}

/// Returns the normal and the literal reading of an unusual path, with the version prefix still in
/// place.
fn both_readings(raw: &str) -> Result<ApiPath<'static>, Failure> {
    let decoded = decode_fully(raw).ok_or_else(|| invalid("is percent-encoded many times over"))?;
    if decoded.contains(char::is_control) {
        return Err(invalid("holds a control character"));
    }
    // These segments become the normal reading once their dots are resolved.
    let unresolved: Vec<&str> = decoded.split(['/', '\\']).map(without_parameters).collect();
    let literal: Vec<String> = raw
        .split('/')
        .map(|segment| without_parameters(&decode(segment)).to_owned())
        .collect();

    // A `..` removes the segment before it. Servers that disagree on the segments may remove
    // different segments. The path then has more than two readings, so it is refused below.
    let segments_differ = unresolved != literal;
    // A leading or trailing slash leaves an empty segment at that end, which is harmless.
    let inner_segments = unresolved.get(1..unresolved.len() - 1).unwrap_or_default();
    let has_doubled_slash = inner_segments.contains(&"");
    // Only some servers ignore `;` parameters and spaces, and so read `..;x` as `..`.
    let has_parameter_or_space = decoded.contains([';', ' ']);
    let has_doubtful_segments = segments_differ || has_doubled_slash || has_parameter_or_space;
    // In `/a/%2e%2e/../c`, a server may resolve only the plain `..`, which is a third reading too.
    let has_plain_and_encoded_dots =
        decoded.contains("..") && raw.contains("..") && raw.to_ascii_lowercase().contains("%2e");
    if unresolved.contains(&"..") && (has_doubtful_segments || has_plain_and_encoded_dots) {
        return Err(invalid(
            "mixes .. with encoded, doubled or unusual separators",
        ));
    }

    let normal = resolve_dots(&unresolved);
    let literal: Segments = literal
        .into_iter()
        .filter(|name| !name.is_empty() && name != ".")
        .map(Cow::Owned)
        .collect();
    if literal.len() > MAX_SEGMENTS {
        return Err(invalid("has more than 128 segments"));
    }
    // A literal reading with no segments names no call, so it does not count as a second reading.
    let has_second_reading = !literal.is_empty() && literal != normal;
    Ok(ApiPath {
        normal,
        literal: has_second_reading.then_some(literal),
    })
}

/// Drops empty segments and `.`, and lets each `..` remove the segment before it.
fn resolve_dots(segments: &[&str]) -> Segments<'static> {
    let mut resolved: Segments = Vec::new();
    for &segment in segments {
        match segment {
            "" | "." => {}
            ".." => {
                resolved.pop();
            }
            name => resolved.push(name.to_owned().into()),
        }
    }
    resolved
}

fn decode(text: &str) -> Cow<'_, str> {
    percent_decode_str(text).decode_utf8_lossy()
}

/// Percent-decodes `raw` until it no longer changes. Returns `None` if it has more than
/// [`MAX_DECODINGS`] layers of encoding.
fn decode_fully(raw: &str) -> Option<String> {
    let mut text = raw.to_owned();
    // The loop has one pass more than the limit, because the last pass only finds nothing changed.
    for _ in 0..=MAX_DECODINGS {
        let next = decode(&text).into_owned();
        if next == text {
            return Some(text);
        }
        text = next;
    }
    None
}

/// Returns a segment without its `;` parameters and surrounding whitespace, which some servers
/// ignore.
fn without_parameters(segment: &str) -> &str {
    segment.split(';').next().unwrap_or_default().trim()
}

fn is_dots(segment: &str) -> bool {
    matches!(segment, "." | "..")
}

/// Returns the failure for an invalid path. `fault` continues the sentence "The path ...".
fn invalid(fault: &str) -> Failure {
    Reason::InvalidPath.because(format!("The path {fault}. Send it in its plain form."))
}

/// Returns whether `segment` is a version prefix, such as `v1` or `v1.1`. Any segment that starts
/// with `v` or `V` and a digit counts.
pub fn is_version(segment: &str) -> bool {
    matches!(segment.as_bytes(), [b'v' | b'V', b'0'..=b'9', ..])
}

/// Returns whether `id` is safe as a path segment in the broker's calls, and short enough to be a
/// key in the broker's caches.
pub fn is_usable_id(id: &str) -> bool {
    (1..=MAX_ID_BYTES).contains(&id.len()) && !is_dots(id)
}

/// Percent-encodes everything in `id` except ASCII letters, digits, `-` and `_`.
pub(super) fn encode_id(id: &str) -> Cow<'_, str> {
    const TO_ENCODE: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');
    utf8_percent_encode(id, TO_ENCODE).into()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Returns the normal and the literal reading of a path, each joined with `|`.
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
            // Each segment has a name, a bit mask of the letters to encode, and a separator.
            segments in prop::collection::vec(
                (
                    "[a-u_]{1,8}",
                    any::<u8>(),
                    prop::sample::select(vec!["/", "//", "/./", "%2F", "\\", "%252f"]),
                ),
                1..6,
            ),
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
                    prop_assert!(!segment.is_empty() && !is_dots(segment));
                    prop_assert!(!segment.contains(['/', '\\', ';']));
                    prop_assert_eq!(&decode(segment), segment);
                }
            }
        }
    }
}
