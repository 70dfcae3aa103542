//! The route table: which credential a call takes, where its reply has tokens, and who may make it.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::sync::Arc;

use http::Method;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::pattern::Ids;
use super::row::Evidence;
use super::{CallPattern, Owner, Row, RowSettings};

const BUILT_IN: &str = include_str!("routes.toml");
const MAX_TYPOS: usize = 3;

#[derive(Debug)]
pub struct Table {
    /// Most specific first.
    rows: Vec<Row>,
    /// For a path in no row, in order. The last matches everything.
    shapes: Vec<Row>,
}

#[derive(Clone, Copy, Debug)]
pub struct Route<'a> {
    pub row: &'a Row,
    pub ids: Ids<'a>,
    /// False where only the path's shape decided.
    pub known: bool,
}

/// The team or the portal that a path names, by its id.
#[derive(Clone, Debug)]
pub enum Holder {
    Team(Arc<str>),
    Portal(Arc<str>),
}

impl Holder {
    pub fn id(&self) -> &Arc<str> {
        let (Self::Team(id) | Self::Portal(id)) = self;
        id
    }
}

impl Route<'_> {
    /// Whether the call works on a package that exists, or on one of its transfers.
    pub fn is_about_a_package(&self) -> bool {
        self.ids.package.or(self.ids.transfer).is_some() || self.row.needs_handle()
    }

    pub fn holder(&self) -> Option<Holder> {
        match self.row.owner? {
            Owner::Team => Some(Holder::Team(self.ids.first?.into())),
            Owner::Portal => Some(Holder::Portal(self.ids.first?.into())),
            _ => None,
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("[[routes]] number {number}: {cause}")]
pub struct RowError {
    /// Counts from 1.
    pub number: usize,
    cause: String,
}

#[derive(Deserialize)]
struct BuiltIn {
    routes: Vec<RowSettings>,
    shapes: Vec<RowSettings>,
}

impl Table {
    /// The built-in table, with the user's rows added to it or put in place of their like.
    pub fn new(overrides: &[RowSettings]) -> Result<Self, RowError> {
        let built_in: BuiltIn = toml::from_str(BUILT_IN).expect("the built-in table is valid");
        let built_in_row = |row: &RowSettings| {
            let pattern = CallPattern::new(&row.method, &row.path);
            pattern
                .and_then(|pattern| Row::new(row, pattern, None))
                .expect("the built-in rows are valid")
        };
        let mut table = Self {
            rows: built_in.routes.iter().map(built_in_row).collect(),
            shapes: built_in.shapes.iter().map(built_in_row).collect(),
        };
        table.sort();
        let mut rows = Vec::new();
        for (index, settings) in overrides.iter().enumerate() {
            rows.push(table.user_row(settings).map_err(|cause| RowError {
                number: index + 1,
                cause,
            })?);
        }
        // The sort is stable, so the user's row stays ahead of a built-in one that is as specific.
        table.rows.splice(0..0, rows);
        table.sort();
        Ok(table)
    }

    fn sort(&mut self) {
        self.rows
            .sort_by_key(|row| Reverse(row.pattern.specificity()));
    }

    fn user_row(&self, settings: &RowSettings) -> Result<Row, String> {
        let pattern = CallPattern::new(&settings.method, &settings.path)?;
        let as_path: Vec<Cow<str>> = pattern
            .path()
            .split('/')
            .skip(1)
            .map(|part| part.to_owned().into())
            .collect();
        let covering = self
            .find(pattern.method().unwrap_or(&Method::POST), &as_path)
            .row;
        let row = Row::new(settings, pattern, Some(covering))?;
        if row.needs_handle() && row.pattern.path().contains("{id}") {
            return Err(
                "write {package} or {transfer} in place of {id}, so that the proxy knows whose token to send".into()
            );
        }
        Ok(row)
    }

    pub fn find<'a>(&'a self, method: &Method, segments: &'a [Cow<'_, str>]) -> Route<'a> {
        let route = |row: &'a Row, known| {
            Some(Route {
                ids: row.pattern.matches(method, segments)?,
                row,
                known,
            })
        };
        let by_shape = || {
            self.shapes
                .iter()
                .find_map(|row| route(row, false))
                .expect("the last matches every path")
        };
        // The rows that start with ** guess at administration from a word anywhere in the path. Below a
        // package or a transfer, such a word is part of an id, as in the file Users/bob/a.mov.
        let is_guess =
            |row: &Row| row.evidence == Evidence::Guess && row.pattern.path().starts_with("/**");
        let mut matches = self.rows.iter().filter_map(|row| route(row, true));
        matches
            .find(|found| !is_guess(found.row) || by_shape().ids == Ids::default())
            .unwrap_or_else(by_shape)
    }

    /// Returns the rows in force, which leaves out a built-in one that the settings have replaced.
    pub fn rows(&self) -> impl Iterator<Item = &Row> {
        let is_alike = |one: &Row, other: &Row| {
            one.pattern.method() == other.pattern.method()
                && one.pattern.has_shape_of(&other.pattern)
        };
        let rows = self.rows.iter().enumerate();
        rows.filter(move |(index, row)| {
            !self.rows[..*index]
                .iter()
                .any(|earlier| is_alike(earlier, row))
        })
        .map(|(_, row)| row)
    }

    /// Whether the pattern matches a call that some row lists.
    pub fn knows(&self, pattern: &CallPattern) -> bool {
        // Nobody writes `/*` to mean only the few paths that have one segment.
        pattern.path() != "/*" && self.rows.iter().any(|row| pattern.reaches(&row.pattern))
    }

    /// For a pattern that matches no known route, returns a similar one that does, if there is any.
    pub fn likely_intent(&self, pattern: &CallPattern) -> Option<String> {
        let method = pattern.method().map_or("*", Method::as_str);
        let stem = pattern.path().trim_end_matches("/*");
        let longer = ["/*", "/**"]
            .iter()
            .filter_map(|ending| CallPattern::new(method, &format!("{stem}{ending}")).ok())
            .find(|longer| self.knows(longer));
        if let Some(longer) = longer {
            return Some(longer.to_string());
        }
        let written = pattern.with_wildcards();
        let routes = self.rows.iter().map(|row| row.pattern.with_wildcards());
        let edits = |route: &String| strsim::damerau_levenshtein(route, &written);
        routes
            .filter(|route| edits(route) <= MAX_TYPOS)
            .min_by_key(edits)
    }
}

/// Reads one section of the built-in table, such as `[redaction]`.
pub(super) fn built_in_section<T: DeserializeOwned>(name: &str) -> T {
    let mut table: toml::Table = BUILT_IN.parse().expect("the built-in table is valid");
    let section = table
        .remove(name)
        .expect("the built-in table has the section");
    section.try_into().expect("the built-in section is valid")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::masv::{Accepts, ApiPath, Role};

    fn with(rows: &str) -> Result<Table, RowError> {
        Table::new(
            &toml::from_str::<BuiltIn>(&format!("shapes = []\nroutes = [{rows}]"))
                .unwrap()
                .routes,
        )
    }

    fn row(table: &Table, method: Method, path: &str) -> Row {
        table
            .find(&method, &ApiPath::parse(path).unwrap().normal)
            .row
            .clone()
    }

    #[test]
    fn unknown_paths_fall_back_by_shape() {
        let table = with("").unwrap();
        for (path, first) in [
            ("/v2/packages/P/new", Accepts::Management),
            ("/v1/packages/P/transfer/T/new", Accepts::Transfer),
            ("/v1/transfers/T/new", Accepts::Transfer),
            ("/v1/transfer/T/new", Accepts::Transfer),
            ("/v1/new", Accepts::User),
            ("/v1", Accepts::User),
        ] {
            let row = row(&table, Method::POST, path);
            assert_eq!((row.takes[0], row.role), (first, Role::Manage), "{path}");
        }
    }

    #[test]
    fn an_override_keeps_what_it_leaves_out() {
        let table = with(
            r#"{ method = "GET", path = "/v1/teams/{t}/inbox", takes = ["user-token"] },
               { method = "POST", path = "/teams/{team}/api_keys/rotate", takes = ["user"] }"#,
        )
        .unwrap();
        let inbox = row(&table, Method::GET, "/v1.1/teams/T/inbox");
        assert_eq!(
            (&inbox.takes[..], inbox.role, inbox.tokens.len()),
            (&[Accepts::UserToken][..], Role::ReadOnly, 2)
        );
        assert_eq!(
            row(&table, Method::POST, "/v1/teams/T/api_keys/rotate").role,
            Role::Admin
        );
    }

    #[test]
    fn a_pattern_is_known_if_a_listed_call_matches_it() {
        let table = with(r#"{ method = "GET", path = "/jobs/{job}" }"#).unwrap();
        let knows = |text: &str| table.knows(&text.to_owned().try_into().unwrap());
        for known in [
            "/**",
            "DELETE /**",
            "DELETE /packages/P1",
            "HEAD /teams",
            "/teams/*/billing",
            "/**/links",
            "/jobs/*",
        ] {
            assert!(knows(known), "{known}");
        }
        for unknown in [
            "DELETE /packages",
            "DELETE /pakages/*",
            "/pakages/**",
            "PUT /teams",
            "POST /jobs/*",
        ] {
            assert!(!knows(unknown), "{unknown}");
        }
    }

    #[test]
    fn a_bad_override_is_named() {
        let fault = with(r#"{ method = "GET", path = "/jobs/{id}", takes = ["transfer"] }"#)
            .unwrap_err()
            .to_string();
        assert!(
            fault.starts_with("[[routes]] number 1: write {package} or {transfer}"),
            "{fault}"
        );
    }
}
