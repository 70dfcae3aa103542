//! Reads the path and the query of a request to a file endpoint.

use axum::extract::{FromRequestParts, Path};
use http::HeaderMap;
use http::request::Parts;
use serde::Deserialize;

use crate::failure::{Failure, Reason};
use crate::masv::is_usable_id;
use crate::page;

/// Holds the id, the path and the query of a request. The type has no `Debug`, because the query
/// may hold a link's secret.
pub struct RequestTarget {
    /// Holds a package's id, a portal's subdomain or a link's id. The field is empty for a route
    /// without an id, such as `/files/new`.
    pub id: String,
    /// Holds the percent-decoded path inside the package, which is empty for the top folder.
    pub path: String,
    /// Holds the decoded name and value of each query field, in order.
    pub query: Vec<(String, String)>,
}

/// Holds the parameters that the route's pattern has captured.
#[derive(Deserialize)]
struct Captures {
    id: Option<String>,
    path: Option<String>,
}

impl<S: Send + Sync> FromRequestParts<S> for RequestTarget {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Failure> {
        let Ok(Path(Captures { id, path })) = Path::from_request_parts(parts, state).await else {
            return Err(Reason::InvalidPath
                .because("The path is not UTF-8. Percent-encode names as UTF-8."));
        };
        // The id has been percent-decoded, so it can hold a slash that was sent as `%2F`.
        if let Some(id) = &id
            && (!is_usable_id(id) || id.contains('/'))
        {
            return Err(Reason::InvalidPath
                .because("The id in the path is empty, too long or has a slash. Check it."));
        }
        let Self { query, .. } = Self::of_query(parts.uri.query().unwrap_or_default());
        if query.iter().any(|(name, _)| name == "password") {
            return Err(Reason::InvalidQuery.because(
                "A password does not go in the URL, where logs keep it. Send it as the header \
                 X-Link-Password.",
            ));
        }
        Ok(Self {
            id: id.unwrap_or_default(),
            path: path.unwrap_or_default(),
            query,
        })
    }
}

impl RequestTarget {
    /// Decodes a query into a target that has no id and no path.
    pub fn of_query(query: &str) -> Self {
        Self {
            id: String::new(),
            path: String::new(),
            query: form_urlencoded::parse(query.as_bytes())
                .into_owned()
                .collect(),
        }
    }

    /// Fails if the query has a field that is not in `allowed`. Ignoring unknown fields would hide
    /// mistakes. For example, an upload with a misspelt `to=` would succeed and be sent to nobody.
    pub fn allow_only(&self, allowed: &[&str]) -> Result<(), Failure> {
        let is_allowed = |name: &str| allowed.contains(&name);
        if self.query.iter().all(|(name, _)| is_allowed(name)) {
            return Ok(());
        }
        Err(Reason::InvalidQuery.because(format!(
            "The query has a field that this call does not take. It takes: {}. Write & in a value \
             as %26.",
            allowed.join(", ")
        )))
    }

    /// Acts like [`Self::allow_only`], but is lenient for a URL that people open as a page.
    ///
    /// The `utm_` fields that mail programs add to links are dropped for every caller. A browser
    /// that opens the URL as a page may send any other field too, because its user sees the result
    /// and will notice a mistake.
    pub fn refuse_unknown_fields_except_from_browser(
        &mut self,
        headers: &HeaderMap,
        allowed: &[&str],
    ) -> Result<(), Failure> {
        self.query.retain(|(name, _)| !name.starts_with("utm_"));
        if page::is_navigation(headers) {
            Ok(())
        } else {
            self.allow_only(allowed)
        }
    }

    /// Returns every value that the query gives for `name`.
    pub fn values(&self, name: &'static str) -> impl Iterator<Item = &str> {
        self.query
            .iter()
            .filter(move |(field, _)| field == name)
            .map(|(_, value)| value.as_str())
    }

    /// Returns the value of `name`, or `None` if the value is missing or empty. Fails if the query
    /// has the field twice.
    pub fn value(&self, name: &'static str) -> Result<Option<&str>, Failure> {
        let mut values = self.values(name);
        let first = values.next();
        if values.next().is_some() {
            let detail = format!("The query has {name} twice. Give it once.");
            return Err(Reason::InvalidQuery.because(detail));
        }
        Ok(first.filter(|value| !value.is_empty()))
    }

    /// Returns whether the query turns on the flag `name`, as `?name`, `?name=1` and `?name=true`
    /// do. The values `0` and `false` leave the flag off, and any other value fails.
    pub fn flag(&self, name: &'static str) -> Result<bool, Failure> {
        match self.value(name)? {
            // `value` gives `None` both for a missing field and for a bare `?name`.
            None => Ok(self.values(name).next().is_some()),
            Some("1" | "true") => Ok(true),
            Some("0" | "false") => Ok(false),
            Some(_) => Err(Reason::InvalidQuery
                .because(format!("{name} needs no value. Write ?{name} alone."))),
        }
    }
}
