//! Patterns of method and path, for the route table and for clients' `allow` and `deny` lists.
//!
//! Patterns ignore letter case and the version prefix, and may have a wildcard of many segments in
//! the middle, because file ids on a storage gateway are whole paths.

use std::borrow::Cow;
use std::fmt;

use http::Method;
use serde::Deserialize;

use super::path::is_version;

/// The methods that are forwarded. TRACE would echo the token, and CONNECT would open a tunnel.
pub static METHODS: [Method; 7] = [
    Method::GET,
    Method::HEAD,
    Method::POST,
    Method::PUT,
    Method::PATCH,
    Method::DELETE,
    Method::OPTIONS,
];

#[derive(Clone, Debug, PartialEq)]
enum Part {
    Literal(String),
    Package,
    Transfer,
    /// `*`, or `{name}` with any other name.
    One,
    /// `**`: no segment or many. `{name+}` is `One` and then this.
    Many,
}

/// The ids that a path names.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Ids<'a> {
    /// The first of any kind.
    pub first: Option<&'a str>,
    pub package: Option<&'a str>,
    pub transfer: Option<&'a str>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct CallPattern {
    /// `None` matches every method.
    method: Option<Method>,
    parts: Vec<Part>,
    path: String,
}

impl CallPattern {
    pub fn new(method: &str, path: &str) -> Result<Self, String> {
        let method = if ["any", "all"].contains(&method.to_lowercase().as_str()) {
            "*"
        } else {
            method
        };
        let known = METHODS
            .iter()
            .find(|known| known.as_str().eq_ignore_ascii_case(method));
        if known.is_none() && method != "*" {
            return Err(format!(
                "{method:?} is not a method: use GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS or *"
            ));
        }
        if path.starts_with(|first: char| first.is_ascii_digit()) || path.contains("::") {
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
        segments.next_if(|first| is_version(first));
        let mut pattern = Self {
            method: known.cloned(),
            parts: Vec::new(),
            path: String::new(),
        };
        for segment in segments {
            pattern.parts.extend(parts_of(segment)?);
            pattern.path.extend(["/", segment]);
        }
        // Each further one multiplies the cost of a failed match.
        if pattern
            .parts
            .iter()
            .filter(|part| **part == Part::Many)
            .count()
            > 2
        {
            return Err(format!("the path {path:?} may use ** twice at most"));
        }
        Ok(pattern)
    }

    /// A pattern for GET covers HEAD too.
    #[inline]
    pub fn matches<'a>(&self, method: &Method, segments: &'a [Cow<'_, str>]) -> Option<Ids<'a>> {
        // Most patterns of the table end in a word, whose length alone rules them out.
        if matches!((self.parts.last(), segments.last()), (Some(Part::Literal(word)), Some(last)) if word.len() != last.len())
        {
            return None;
        }
        let covered = self.method.as_ref().is_none_or(|own| covers(own, method));
        let mut ids = Ids::default();
        (covered && match_parts(&self.parts, segments, &mut ids)).then_some(ids)
    }

    /// Whether some call matches both this pattern and the route.
    pub(super) fn reaches(&self, route: &Self) -> bool {
        let methods_meet = match (&self.method, &route.method) {
            (Some(own), Some(other)) => covers(own, other) || covers(other, own),
            _ => true,
        };
        // Any wildcard could stand for the word in a route such as `/**/billing/**`, so that word must be written.
        let names_its_words = route.parts.first() != Some(&Part::Many)
            || route
                .parts
                .iter()
                .all(|part| !matches!(part, Part::Literal(_)) || self.parts.contains(part));
        methods_meet && names_its_words && overlap(&self.parts, &route.parts)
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

    pub(super) fn has_shape_of(&self, other: &Self) -> bool {
        let alike = |(own, other): (&Part, &Part)| match own {
            Part::Literal(_) | Part::Many => own == other,
            _ => !matches!(other, Part::Literal(_) | Part::Many),
        };
        self.parts.len() == other.parts.len() && self.parts.iter().zip(&other.parts).all(alike)
    }

    /// Greater for a pattern that says more.
    pub(super) fn specificity(&self) -> impl Ord + use<> {
        let literals = self
            .parts
            .iter()
            .filter(|part| matches!(part, Part::Literal(_)))
            .count();
        (
            literals,
            !self.parts.contains(&Part::Many),
            self.method.is_some(),
        )
    }
}

fn covers(own: &Method, method: &Method) -> bool {
    own == method || (own == Method::GET && method == Method::HEAD)
}

/// The name in a placeholder, as routers and API references write one: `{id}`, `:id`, `<id>`, `[id]` or `$id`.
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

fn match_parts<'a>(parts: &[Part], segments: &'a [Cow<'_, str>], ids: &mut Ids<'a>) -> bool {
    for (index, part) in parts.iter().enumerate() {
        match (part, segments.get(index)) {
            (Part::Many, _) => {
                return (index..=segments.len())
                    .any(|from| match_parts(&parts[index + 1..], &segments[from..], ids));
            }
            (_, None) => return false,
            (Part::Literal(name), Some(segment))
                if name != segment && !name.eq_ignore_ascii_case(segment) =>
            {
                return false;
            }
            (Part::Package, Some(id)) => ids.package = Some(id),
            (Part::Transfer, Some(id)) => ids.transfer = Some(id),
            (Part::Literal(_), Some(_)) => continue,
            (Part::One, Some(_)) => {}
        }
        ids.first.get_or_insert(&segments[index]);
    }
    parts.len() == segments.len()
}

/// Whether some path matches both.
fn overlap(left: &[Part], right: &[Part]) -> bool {
    match (left, right) {
        ([], []) => true,
        ([Part::Many, rest @ ..], _) => {
            (0..=right.len()).any(|skipped| overlap(rest, &right[skipped..]))
        }
        (_, [Part::Many, ..]) => overlap(right, left),
        ([Part::Literal(own), ..], [Part::Literal(other), ..]) if own != other => false,
        ([_, left @ ..], [_, right @ ..]) => overlap(left, right),
        _ => false,
    }
}

/// `"METHOD /path"`, or `"/path"` for every method.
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
