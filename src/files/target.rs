//! Reading a request's path and query.

use axum::extract::{FromRequestParts, Path};
use http::HeaderMap;
use http::request::Parts;
use serde::Deserialize;

use crate::failure::{Failure, Reason};
use crate::masv::is_usable_id;
use crate::page;

/// Has no `Debug`: the query may hold a link's secret.
pub struct Target {
    /// A package, a portal's subdomain or a link. Empty under `/files/new`.
    pub id: String,
    /// Decoded. Empty for the top of a package.
    pub path: String,
    pub query: Vec<(String, String)>,
}

#[derive(Deserialize)]
struct Captures {
    id: Option<String>,
    path: Option<String>,
}

impl<S: Send + Sync> FromRequestParts<S> for Target {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Failure> {
        let Ok(Path(Captures { id, path })) = Path::from_request_parts(parts, state).await else {
            return Err(Reason::InvalidPath
                .because("The path is not UTF-8. Percent-encode names as UTF-8."));
        };
        if id
            .as_deref()
            .is_some_and(|id| !is_usable_id(id) || id.contains('/'))
        {
            return Err(Reason::InvalidPath
                .because("The id in the path is empty, too long or has a slash. Check it."));
        }
        let query = form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes());
        let query: Vec<_> = query.into_owned().collect();
        if query.iter().any(|(name, _)| name == "password") {
            return Err(Reason::InvalidQuery.because(
                "A password does not go in the URL, where logs keep it. Send it as the header X-Link-Password.",
            ));
        }
        Ok(Self {
            id: id.unwrap_or_default(),
            path: path.unwrap_or_default(),
            query,
        })
    }
}

impl Target {
    /// A misspelt `to` would otherwise send the files to nobody, with no error.
    pub fn allow_only(&self, allowed: &[&str]) -> Result<(), Failure> {
        if self
            .query
            .iter()
            .all(|(name, _)| allowed.contains(&name.as_str()))
        {
            return Ok(());
        }
        Err(Reason::InvalidQuery.because(format!(
            "The query has a field that this call does not take. It takes: {}. Write & in a value as %26.",
            allowed.join(", ")
        )))
    }

    /// A browser shows what it gets, so there any field is ignored, as are those that mail programs add to links.
    pub fn allow_on_page(&mut self, request: &HeaderMap, allowed: &[&str]) -> Result<(), Failure> {
        self.query.retain(|(name, _)| !name.starts_with("utm_"));
        if page::is_navigation(request) {
            Ok(())
        } else {
            self.allow_only(allowed)
        }
    }

    pub fn values(&self, name: &'static str) -> impl Iterator<Item = &str> {
        self.query
            .iter()
            .filter(move |(own, _)| own == name)
            .map(|(_, value)| value.as_str())
    }

    /// An empty value counts as none.
    pub fn value(&self, name: &'static str) -> Result<Option<&str>, Failure> {
        let mut values = self.values(name);
        match (values.next(), values.next()) {
            (value, None) => Ok(value.filter(|value| !value.is_empty())),
            _ => {
                Err(Reason::InvalidQuery
                    .because(format!("The query has {name} twice. Give it once.")))
            }
        }
    }

    pub fn switch(&self, name: &'static str) -> Result<bool, Failure> {
        match self.value(name)? {
            None => Ok(self.values(name).next().is_some()),
            Some("1" | "true") => Ok(true),
            Some("0" | "false") => Ok(false),
            Some(_) => Err(Reason::InvalidQuery
                .because(format!("{name} needs no value. Write ?{name} alone."))),
        }
    }
}
