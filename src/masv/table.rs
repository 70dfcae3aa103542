//! Finds a call's row in the route table. The row says which credential the call takes, where the
//! reply has tokens, and who may make the call.
//!
//! The built-in rows are in `routes.toml`, and the user's `[[routes]]` settings add to them. A path
//! that matches no row falls back to a shape: a broad pattern such as `/packages/{package}/**`,
//! which guesses the credential from how the path begins.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::sync::Arc;

use http::Method;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::pattern::Ids;
use super::row::Evidence;
use super::{CallPattern, ResourceKind, Row, RowSettings};

const BUILT_IN: &str = include_str!("routes.toml");
/// Limits the edit distance at which a route is still suggested for a mistyped pattern.
const MAX_TYPOS: usize = 3;

/// Holds the built-in rows together with the user's rows.
#[derive(Debug)]
pub struct Table {
    /// Lists the rows, with the most specific row first.
    rows: Vec<Row>,
    /// Lists the fallbacks for a path that matches no row, in the order in which they are tried.
    /// The last shape matches everything.
    shapes: Vec<Row>,
}

/// Holds the row that a call has matched, and the ids in the call's path.
#[derive(Clone, Copy, Debug)]
pub struct Route<'a> {
    pub row: &'a Row,
    pub ids: Ids<'a>,
    /// Says whether a row lists the call. If not, only a fallback shape has matched.
    pub is_listed: bool,
}

/// Identifies the team or the portal whose id is the first id in a path.
#[derive(Clone, Debug)]
pub enum TeamOrPortal {
    Team(Arc<str>),
    Portal(Arc<str>),
}

impl TeamOrPortal {
    pub fn id(&self) -> &Arc<str> {
        let (Self::Team(id) | Self::Portal(id)) = self;
        id
    }
}

impl Route<'_> {
    /// Returns whether the call works on an existing package or on one of a package's transfers.
    pub fn is_about_a_package(&self) -> bool {
        // A row needs a handle if it takes the token of a package or transfer that its path does
        // not name.
        self.ids.package.is_some() || self.ids.transfer.is_some() || self.row.needs_handle()
    }

    /// Returns the team or the portal that the path's first id names. Returns `None` if the path
    /// has no id, or if the row does not say that the id is a team's or a portal's.
    pub fn team_or_portal(&self) -> Option<TeamOrPortal> {
        match self.row.owner? {
            ResourceKind::Team => Some(TeamOrPortal::Team(self.ids.first?.into())),
            ResourceKind::Portal => Some(TeamOrPortal::Portal(self.ids.first?.into())),
            _ => None,
        }
    }
}

/// Reports an invalid row in the user's settings.
#[derive(Debug, thiserror::Error)]
#[error("[[routes]] number {number}: {cause}")]
pub struct RowError {
    /// Gives the row's position among the `[[routes]]`, counted from 1.
    pub number: usize,
    cause: String,
}

/// Holds the two lists of rows in `routes.toml`.
#[derive(Deserialize)]
struct BuiltIn {
    routes: Vec<RowSettings>,
    shapes: Vec<RowSettings>,
}

impl Table {
    /// Builds the table from the built-in rows and the user's `overrides`. An override takes the
    /// place of a built-in row with the same method and path.
    pub fn new(overrides: &[RowSettings]) -> Result<Self, RowError> {
        let built_in: BuiltIn = toml::from_str(BUILT_IN).expect("the built-in table is valid");
        let built_in_row = |row: &RowSettings| {
            let inherit_from = None;
            CallPattern::new(&row.method, &row.path)
                .and_then(|pattern| Row::new(row, pattern, inherit_from))
                .expect("the built-in rows are valid")
        };
        let mut table = Self {
            rows: built_in.routes.iter().map(built_in_row).collect(),
            shapes: built_in.shapes.iter().map(built_in_row).collect(),
        };
        // The user's rows inherit from built-in rows through `find`, which needs sorted rows.
        table.sort_by_specificity();
        let mut user_rows = Vec::new();
        for (index, settings) in overrides.iter().enumerate() {
            let number = index + 1;
            let row = table
                .user_row(settings)
                .map_err(|cause| RowError { number, cause })?;
            user_rows.push(row);
        }
        // The user's rows go in front. The sort is stable, so they stay ahead of any built-in row
        // that is equally specific.
        table.rows.splice(0..0, user_rows);
        table.sort_by_specificity();
        Ok(table)
    }

    fn sort_by_specificity(&mut self) {
        self.rows
            .sort_by_key(|row| Reverse(row.pattern.specificity()));
    }

    /// Builds a row from the user's settings. Missing fields are inherited from the built-in row
    /// that covers the same calls.
    fn user_row(&self, settings: &RowSettings) -> Result<Row, String> {
        let pattern = CallPattern::new(&settings.method, &settings.path)?;
        // The covering row is found by looking up the pattern as if it were the path of a call. The
        // text before the leading slash is empty, and is skipped.
        let segments: Vec<Cow<str>> = pattern
            .path()
            .split('/')
            .skip(1)
            .map(|segment| segment.to_owned().into())
            .collect();
        // The look-up needs one method, so a pattern for every method is looked up as a `POST`.
        let method = pattern.method().unwrap_or(&Method::POST);
        let covering = self.find(method, &segments).row;
        let row = Row::new(settings, pattern, Some(covering))?;
        // Only `{package}` or `{transfer}` in the path tells the proxy whose token to send. A user
        // who has written `{id}` instead probably meant one of those two names.
        let takes_token_without_naming_owner = row.needs_handle();
        if takes_token_without_naming_owner && row.pattern.path().contains("{id}") {
            return Err(
                "write {package} or {transfer} in place of {id}, so that the proxy knows whose \
                 token to send"
                    .into(),
            );
        }
        Ok(row)
    }

    /// Returns the route of a call. `segments` is the path without its version prefix.
    pub fn find<'a>(&'a self, method: &Method, segments: &'a [Cow<'_, str>]) -> Route<'a> {
        for row in &self.rows {
            let Some(ids) = row.pattern.matches(method, segments) else {
                continue;
            };
            // A built-in row such as `/**/users/**` guesses that a word anywhere in the path means
            // account administration. Such a row is skipped if the path names a package or a
            // transfer. There the word is part of an id, as in the file `Users/bob/a.mov`.
            let guesses_from_a_word =
                row.evidence == Evidence::Guess && row.pattern.path().starts_with("/**");
            if guesses_from_a_word && self.names_package_or_transfer(method, segments) {
                continue;
            }
            return Route {
                row,
                ids,
                is_listed: true,
            };
        }
        self.find_shape(method, segments)
    }

    /// Returns whether the path starts by naming a package or a transfer.
    fn names_package_or_transfer(&self, method: &Method, segments: &[Cow<'_, str>]) -> bool {
        // Every shape except the last, which matches everything, finds one of those two ids.
        self.find_shape(method, segments).ids != Ids::default()
    }

    /// Returns the route of the first fallback shape that matches.
    fn find_shape<'a>(&'a self, method: &Method, segments: &'a [Cow<'_, str>]) -> Route<'a> {
        let route_of = |row: &'a Row| {
            let ids = row.pattern.matches(method, segments)?;
            Some(Route {
                row,
                ids,
                is_listed: false,
            })
        };
        self.shapes
            .iter()
            .find_map(route_of)
            .expect("the last matches every path")
    }

    /// Returns the rows in force. A built-in row that the settings have replaced is left out.
    pub fn rows(&self) -> impl Iterator<Item = &Row> {
        self.rows
            .iter()
            .enumerate()
            .filter(|(index, _)| !self.is_replaced(*index))
            .map(|(_, row)| row)
    }

    /// Returns whether an earlier row has the same method and path as the row at `index`.
    fn is_replaced(&self, index: usize) -> bool {
        let pattern = &self.rows[index].pattern;
        self.rows[..index].iter().any(|earlier| {
            earlier.pattern.method() == pattern.method()
                && earlier.pattern.has_same_path_as(pattern)
        })
    }

    /// Returns whether `pattern` matches at least one call that a row lists.
    ///
    /// A client's `allow` and `deny` settings use such patterns to permit or forbid calls. A
    /// pattern that matches no listed call is probably mistyped.
    pub fn has_route_matching(&self, pattern: &CallPattern) -> bool {
        // `/*` is reported as unknown although it matches a few routes, such as `/teams`. Whoever
        // writes it most likely means every path, which is `/**`.
        pattern.path() != "/*"
            && self
                .rows
                .iter()
                .any(|row| pattern.overlaps_route(&row.pattern))
    }

    /// Suggests what a pattern that matches no known route was meant to be. The suggestion is the
    /// pattern with a wildcard at its end, or else the route with the closest spelling. Returns
    /// `None` if nothing is close.
    pub fn likely_intent(&self, pattern: &CallPattern) -> Option<String> {
        let method = pattern.method().map_or("*", Method::as_str);
        let stem = pattern.path().trim_end_matches("/*");
        let with_wildcard = ["/*", "/**"]
            .iter()
            .filter_map(|ending| CallPattern::new(method, &format!("{stem}{ending}")).ok())
            .find(|candidate| self.has_route_matching(candidate));
        if let Some(suggestion) = with_wildcard {
            return Some(suggestion.to_string());
        }
        // Spellings are compared with `*` in place of each placeholder, such as `{package}`.
        let written = pattern.with_wildcards();
        let routes = self.rows.iter().map(|row| row.pattern.with_wildcards());
        let edit_distance = |route: &String| strsim::damerau_levenshtein(route, &written);
        routes
            .filter(|route| edit_distance(route) <= MAX_TYPOS)
            .min_by_key(edit_distance)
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

    fn table_with(rows: &str) -> Result<Table, RowError> {
        let text = format!("shapes = []\nroutes = [{rows}]");
        let parsed: BuiltIn = toml::from_str(&text).unwrap();
        Table::new(&parsed.routes)
    }

    fn row(table: &Table, method: Method, path: &str) -> Row {
        table
            .find(&method, &ApiPath::parse(path).unwrap().normal)
            .row
            .clone()
    }

    #[test]
    fn unknown_paths_fall_back_by_shape() {
        let table = table_with("").unwrap();
        for (path, first) in [
            ("/v2/packages/P/new", Accepts::Management),
            ("/v1/packages/P/transfer/T/new", Accepts::Transfer),
            ("/v1/transfers/T/new", Accepts::Transfer),
            ("/v1/transfer/T/new", Accepts::Transfer),
            ("/v1/new", Accepts::User),
            ("/v1", Accepts::User),
        ] {
            let row = row(&table, Method::POST, path);
            assert_eq!(row.takes[0], first, "{path}");
            assert_eq!(row.role, Role::Manage, "{path}");
        }
    }

    #[test]
    fn an_override_keeps_what_it_leaves_out() {
        let table = table_with(
            r#"{ method = "GET", path = "/v1/teams/{t}/inbox", takes = ["user-token"] },
               { method = "POST", path = "/teams/{team}/api_keys/rotate", takes = ["user"] }"#,
        )
        .unwrap();
        let inbox = row(&table, Method::GET, "/v1.1/teams/T/inbox");
        assert_eq!(inbox.takes[..], [Accepts::UserToken]);
        assert_eq!(inbox.role, Role::ReadOnly);
        assert_eq!(inbox.tokens.len(), 2);
        assert_eq!(
            row(&table, Method::POST, "/v1/teams/T/api_keys/rotate").role,
            Role::Admin
        );
    }

    #[test]
    fn a_pattern_is_known_if_a_listed_call_matches_it() {
        let table = table_with(r#"{ method = "GET", path = "/jobs/{job}" }"#).unwrap();
        let knows = |text: &str| table.has_route_matching(&text.to_owned().try_into().unwrap());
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
        let fault = table_with(r#"{ method = "GET", path = "/jobs/{id}", takes = ["transfer"] }"#)
            .unwrap_err()
            .to_string();
        assert!(
            fault.starts_with("[[routes]] number 1: write {package} or {transfer}"),
            "{fault}"
        );
    }
}
