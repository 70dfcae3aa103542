//! Matches calls against patterns of method and path, for the route table and for clients' `allow`
//! and `deny` lists. Those lists are settings that permit or forbid calls regardless of the role.
//!
//! Patterns ignore letter case and the version prefix, such as `/v1`. The wildcard `*` matches one
//! segment, and so does a *placeholder* such as `{package}`.
//!
//! The wildcard `**` matches any number of segments. It may stand in the middle of a pattern,
//! because a file's id can be a whole path, such as `clips/a.mov`. Files have such ids on a storage
//! gateway, which is a kind of cloud connection.

use std::borrow::Cow;
use std::fmt;

use http::Method;
use serde::Deserialize;

use super::path::is_version;

/// Lists the methods that the proxy forwards. `TRACE` is left out because it would echo the token,
/// and `CONNECT` because it would open a tunnel.
pub static METHODS: [Method; 7] = [
    Method::GET,
    Method::HEAD,
    Method::POST,
    Method::PUT,
    Method::PATCH,
    Method::DELETE,
    Method::OPTIONS,
];

/// Limits how many times a pattern may use `**`, because each use multiplies the cost of a failed
/// match.
const MAX_DOUBLE_STARS: usize = 2;

/// Describes what one element of a path pattern matches.
#[derive(Clone, Debug, PartialEq)]
enum Part {
    /// Matches a fixed word, such as `packages`. The word is kept in lower case.
    Literal(String),
    /// Matches one segment as a package's id, and is written `{package}`.
    Package,
    /// Matches one segment as a transfer's id, and is written `{transfer}`.
    Transfer,
    /// Matches any one segment, and is written `*` or as a placeholder with any other name.
    One,
    /// Matches any number of segments, including none, and is written `**`.
    Many,
}

impl Part {
    fn is_literal(&self) -> bool {
        matches!(self, Self::Literal(_))
    }
}

/// Holds the ids that a pattern's placeholders have matched in a path.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Ids<'a> {
    /// Holds the first segment that a placeholder or `*` has matched. For
    /// `/teams/{team}/tags/{tag}`, that segment is the team's id.
    pub first: Option<&'a str>,
    pub package: Option<&'a str>,
    pub transfer: Option<&'a str>,
}

/// Matches calls by their method and path, as in `GET /packages/{package}/**`.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct CallPattern {
    /// Holds the method to match, or `None` to match every method.
    method: Option<Method>,
    parts: Vec<Part>,
    /// Holds the path as it was written, without the version prefix and empty segments.
    path: String,
}

impl CallPattern {
    /// Parses a pattern. The error is a message for the person who wrote the pattern.
    pub fn new(method: &str, path: &str) -> Result<Self, String> {
        let method = parse_method(method)?;
        // Text that looks like an IP address was probably meant for the client's `from` setting.
        let looks_like_ipv4 = path.starts_with(|first: char| first.is_ascii_digit());
        let looks_like_ipv6 = path.contains("::");
        if looks_like_ipv4 || looks_like_ipv6 {
            return Err(format!(
                "{path:?} is no path. A client's addresses go in from"
            ));
        }
        if !path.starts_with('/') {
            return Err(format!("the path {path:?} must start with /"));
        }
        let mut segments = path
            .split('/')
            .filter(|segment| !segment.is_empty())
            .peekable();
        // Skip the version prefix, if there is any.
        segments.next_if(|first| is_version(first));
        let mut pattern = Self {
            method,
            parts: Vec::new(),
            path: String::new(),
        };
        for segment in segments {
            pattern.parts.extend(parts_of(segment)?);
            pattern.path.extend(["/", segment]);
        }
        let double_stars = pattern.parts.iter().filter(|part| **part == Part::Many);
        if double_stars.count() > MAX_DOUBLE_STARS {
            return Err(format!("the path {path:?} may use ** twice at most"));
        }
        Ok(pattern)
    }

    /// Returns the ids in the path if the call matches, and `None` otherwise. A pattern for `GET`
    /// also matches `HEAD`. The path's `segments` must exclude the version prefix.
    #[inline]
    pub fn matches<'a>(&self, method: &Method, segments: &'a [Cow<'_, str>]) -> Option<Ids<'a>> {
        // Most patterns in the table end in a word, which must equal the path's last segment.
        // Comparing just the two lengths rejects most paths cheaply.
        if let Some(Part::Literal(word)) = self.parts.last()
            && let Some(last_segment) = segments.last()
            && word.len() != last_segment.len()
        {
            return None;
        }
        if let Some(expected) = &self.method
            && !method_matches(expected, method)
        {
            return None;
        }
        let mut ids = Ids::default();
        match_parts(&self.parts, segments, &mut ids).then_some(ids)
    }

    /// Returns whether some call matches both this pattern and `route`, which is the pattern of a
    /// row in the route table. A pattern that overlaps no route is probably mistyped.
    ///
    /// If the route starts with `**`, this pattern must also contain the route's fixed words.
    pub(super) fn overlaps_route(&self, route: &Self) -> bool {
        let methods_overlap = match (&self.method, &route.method) {
            (Some(ours), Some(theirs)) => {
                method_matches(ours, theirs) || method_matches(theirs, ours)
            }
            _ => true,
        };
        // Without this check, even the mistyped `/pakages/*` would overlap the route
        // `/**/billing/**`, because the `*` could match `billing`.
        let route_matches_anywhere = route.parts.first() == Some(&Part::Many);
        if route_matches_anywhere && !self.has_all_words_of(route) {
            return false;
        }
        methods_overlap && paths_overlap(&self.parts, &route.parts)
    }

    fn has_all_words_of(&self, route: &Self) -> bool {
        let mut words = route.parts.iter().filter(|part| part.is_literal());
        words.all(|word| self.parts.contains(word))
    }

    pub fn method(&self) -> Option<&Method> {
        self.method.as_ref()
    }

    pub fn path(&self) -> &str {
        &self.path
    }

    /// Returns the pattern as text, with `*` in place of each named placeholder.
    pub(super) fn with_wildcards(&self) -> String {
        let mut text = format!("{} ", self.method.as_ref().map_or("*", Method::as_str));
        for part in &self.parts {
            text.push('/');
            text.push_str(match part {
                Part::Literal(word) => word,
                Part::Many => "**",
                Part::One | Part::Package | Part::Transfer => "*",
            });
        }
        text
    }

    pub(super) fn names_package(&self) -> bool {
        self.parts.contains(&Part::Package)
    }

    pub(super) fn names_transfer(&self) -> bool {
        self.parts.contains(&Part::Transfer)
    }

    /// Returns whether both path patterns are the same apart from the names of their placeholders.
    /// The methods are not compared.
    pub(super) fn has_same_path_as(&self, other: &Self) -> bool {
        let are_alike = |(ours, theirs): (&Part, &Part)| match ours {
            Part::Literal(_) | Part::Many => ours == theirs,
            Part::One | Part::Package | Part::Transfer => {
                matches!(theirs, Part::One | Part::Package | Part::Transfer)
            }
        };
        self.parts.len() == other.parts.len() && self.parts.iter().zip(&other.parts).all(are_alike)
    }

    /// Returns a sort key that is greater for a more specific pattern.
    pub(super) fn specificity(&self) -> Specificity {
        Specificity {
            literal_segments: self.parts.iter().filter(|part| part.is_literal()).count(),
            has_fixed_length: !self.parts.contains(&Part::Many),
            names_method: self.method.is_some(),
        }
    }
}

/// Orders patterns by how specific they are. The fields are compared from first to last.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Specificity {
    literal_segments: usize,
    has_fixed_length: bool,
    names_method: bool,
}

/// Parses the method of a pattern. Returns `None` for a word that means every method.
fn parse_method(word: &str) -> Result<Option<Method>, String> {
    if ["*", "any", "all"].contains(&word.to_lowercase().as_str()) {
        return Ok(None);
    }
    let known = METHODS
        .iter()
        .find(|known| known.as_str().eq_ignore_ascii_case(word));
    match known {
        Some(method) => Ok(Some(method.clone())),
        None => Err(format!(
            "{word:?} is not a method: use GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS or *"
        )),
    }
}

/// Returns whether a pattern with the method `expected` matches a call with the method `actual`.
/// `GET` also matches `HEAD`, which is the same call without the reply's body.
fn method_matches(expected: &Method, actual: &Method) -> bool {
    expected == actual || (expected == Method::GET && actual == Method::HEAD)
}

/// Returns the placeholder's name if `segment` is a placeholder. The forms are those that routers
/// and API references use: `{id}`, `${id}`, `<id>`, `[id]`, `:id` and `$id`.
fn placeholder(segment: &str) -> Option<&str> {
    let forms = [
        ("{", "}"),
        ("${", "}"),
        ("<", ">"),
        ("[", "]"),
        (":", ""),
        ("$", ""),
    ];
    forms
        .into_iter()
        .find_map(|(open, close)| segment.strip_prefix(open)?.strip_suffix(close))
}

/// Parses one segment of a pattern. The result is one part, except for a placeholder such as
/// `{name+}`. That form matches one or more segments, and so gives the parts of `*/**`.
fn parts_of(segment: &str) -> Result<Vec<Part>, String> {
    let name = placeholder(segment);
    Ok(match (segment, name) {
        ("**", _) => vec![Part::Many],
        (_, Some("package")) => vec![Part::Package],
        (_, Some("transfer")) => vec![Part::Transfer],
        (_, Some(name)) if name.ends_with('+') => vec![Part::One, Part::Many],
        ("*", _) | (_, Some(_)) => vec![Part::One],
        _ if segment.contains(['*', '{', '}', '?', '%', ';', ' ']) => {
            return Err(format!(
                "the segment {segment:?} must be plain text, *, ** or {{name}}, with no query"
            ));
        }
        _ => vec![Part::Literal(segment.to_ascii_lowercase())],
    })
}

/// Returns whether `parts` match all of `segments`, and records the matched ids in `ids`.
fn match_parts<'a>(parts: &[Part], segments: &'a [Cow<'_, str>], ids: &mut Ids<'a>) -> bool {
    for (index, part) in parts.iter().enumerate() {
        if matches!(part, Part::Many) {
            // Each earlier part has matched exactly one segment, so `**` starts at the segment
            // `index`. Try the remaining parts at every position where `**` could end.
            let remaining_parts = &parts[index + 1..];
            return (index..=segments.len())
                .any(|end| match_parts(remaining_parts, &segments[end..], ids));
        }
        let Some(segment) = segments.get(index) else {
            return false;
        };
        match part {
            // The exact comparison is only a shortcut for a path that is in lower case already.
            Part::Literal(word) if word == segment || word.eq_ignore_ascii_case(segment) => {
                continue;
            }
            Part::Literal(_) => return false,
            Part::Package => ids.package = Some(segment),
            Part::Transfer => ids.transfer = Some(segment),
            // `One` has no field of its own in `ids`, and `Many` was handled above.
            Part::One | Part::Many => {}
        }
        // Only a placeholder or `*` gets here, so the segment is an id.
        if ids.first.is_none() {
            ids.first = Some(segment);
        }
    }
    parts.len() == segments.len()
}

/// Returns whether some path matches both lists of parts.
fn paths_overlap(left: &[Part], right: &[Part]) -> bool {
    match (left, right) {
        ([], []) => true,
        // Let `**` stand for any number of the other list's first parts.
        ([Part::Many, rest @ ..], _) => {
            (0..=right.len()).any(|skipped| paths_overlap(rest, &right[skipped..]))
        }
        // Swap the lists, so that the arm above handles this `**`.
        (_, [Part::Many, ..]) => paths_overlap(right, left),
        ([Part::Literal(left_word), ..], [Part::Literal(right_word), ..])
            if left_word != right_word =>
        {
            false
        }
        // The first parts are the same word, or at least one of them matches any segment.
        ([_, left_rest @ ..], [_, right_rest @ ..]) => paths_overlap(left_rest, right_rest),
        // One list has ended, but the other list needs another segment.
        _ => false,
    }
}

/// Parses `"METHOD /path"`, or `"/path"` for every method.
impl TryFrom<String> for CallPattern {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match text.trim().split_once(char::is_whitespace) {
            Some((method, path)) => Self::new(method, path.trim()),
            None => Self::new("*", text.trim()),
        }
    }
}

impl fmt::Display for CallPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} {}",
            self.method.as_ref().map_or("*", Method::as_str),
            self.path
        )
    }
}
