//! Lists packages. Each listed package carries a new management token.
//!
//! The lists under `/v1.1` are paged, and the lists under `/v1` are not. The two versions also take
//! different queries.

use axum::Json;
use axum::extract::{Path, State};
use http::StatusCode;
use serde::Deserialize;
use serde_json::Value;

use super::paging::{MAX_LIMIT, Paging, passes_substring_filter};
use super::views;
use crate::sandbox::app::AppState;
use crate::sandbox::auth::{Team, User};
use crate::sandbox::database::Database;
use crate::sandbox::error::{ApiError, Result, ensure};
use crate::sandbox::extract::Query;
use crate::sandbox::model::{SandboxPackage, text};
use crate::sandbox::settings::Settings;
use crate::sandbox::tokens::Kind;

/// Caps the page size that a client may ask for while the sandbox's setting `strict` is on.
const STRICT_MAX_LIMIT: usize = 50;

/// Holds the filters in the query of a paged list, which is a list under `/v1.1`.
#[derive(Deserialize)]
pub struct Filter {
    /// Lists the states to include, separated by commas, as in `new,finalized`.
    status: Option<String>,
    name: Option<String>,
    sender: Option<String>,
    /// Selects the packages of portals whose name contains this text.
    portal: Option<String>,
    created_at_start: Option<String>,
    created_at_end: Option<String>,
}

impl Filter {
    /// Returns the states of the packages to list. Packages that are `new` (still open) or
    /// `archived` are listed only if `status` names that state.
    fn states(&self) -> impl Iterator<Item = &str> {
        self.status
            .as_deref()
            .unwrap_or("finalized,expired")
            .split(',')
    }

    /// Returns whether the package passes every filter except `portal`.
    fn matches(&self, package: &SandboxPackage) -> bool {
        // Times are compared as text, because RFC 3339 timestamps in UTC sort in order of time.
        let created_at = &package.created_at;
        let start = self.created_at_start.as_ref();
        let end = self.created_at_end.as_ref();
        self.states().any(|state| state == package.state())
            && passes_substring_filter(&self.name, &package.fields, "name")
            && passes_substring_filter(&self.sender, &package.fields, "sender")
            && start.is_none_or(|start| created_at >= start)
            && end.is_none_or(|end| created_at < end)
    }

    /// Returns whether the package passes the `portal` filter.
    fn matches_portal(&self, db: &Database, package: &SandboxPackage) -> bool {
        let portal_id = package.portal.as_ref();
        match portal_id.and_then(|id| db.resources.get(id).ok()) {
            Some(portal) => passes_substring_filter(&self.portal, &portal.fields, "name"),
            // The package came through no portal, or its portal was deleted. No name can match, so
            // the package passes only if the filter is absent.
            None => self.portal.is_none(),
        }
    }
}

/// Answers with one page of packages. `is_in_list` selects the packages that belong to the route's
/// list, and the client's `filter` narrows them down.
fn paged(
    db: &mut Database,
    filter: Filter,
    paging: Paging,
    is_in_list: impl Fn(&SandboxPackage) -> bool,
) -> Result<Json<Value>> {
    let are_states_known = filter
        .states()
        .all(|state| matches!(state, "new" | "finalized" | "expired" | "archived"));
    ensure(are_states_known, StatusCode::BAD_REQUEST, "invalid status")?;
    let mut packages: Vec<_> = db
        .packages
        .iter()
        .filter(|package| filter.matches_portal(db, package))
        .filter(|package| is_in_list(package) && filter.matches(package))
        .collect();
    paging.sort(&mut packages, |package, field_name| {
        text(&package.fields, field_name).map(String::from)
    });
    // Rendering a package issues a token, which changes the database. The ids are therefore copied,
    // to end the borrow of the packages.
    let ids = packages
        .into_iter()
        .map(|package| package.id.clone())
        .collect();
    let max_limit = if db.settings.strict {
        STRICT_MAX_LIMIT
    } else {
        MAX_LIMIT
    };
    let page = paging.reply(ids, max_limit, |id: String| render_for_paged_list(db, &id))?;
    Ok(Json(page))
}

/// Renders a package as a paged list shows it, with a new management token.
fn render_for_paged_list(db: &mut Database, id: &str) -> Result<Value> {
    let mut view = views::package_with_token(db, id, Kind::Management)?;
    if let Some(fields) = view.as_object_mut()
        && !db.settings.lists_recipients
    {
        fields.remove("recipients");
    }
    Ok(view)
}

/// Lists the packages that a team has sent, one page at a time.
pub async fn sent(
    State(app): State<AppState>,
    Team(team): Team,
    Query(filter): Query<Filter>,
    Query(paging): Query<Paging>,
) -> Result<Json<Value>> {
    paged(&mut app.db(), filter, paging, |package| {
        package.team == team && package.portal.is_none()
    })
}

/// Lists the packages that a team's portals have received, one page at a time.
pub async fn inbox(
    State(app): State<AppState>,
    Team(team): Team,
    Query(filter): Query<Filter>,
    Query(paging): Query<Paging>,
) -> Result<Json<Value>> {
    paged(&mut app.db(), filter, paging, |package| {
        package.team == team && package.portal.is_some()
    })
}

/// Holds the query of an unpaged list, which is a list under `/v1`. Each field says whether to
/// include the packages in that state. Such a list never includes archived packages.
#[derive(Deserialize)]
pub struct States {
    new: Option<String>,
    finalized: Option<String>,
    expired: Option<String>,
}

impl States {
    /// Returns the states whose packages are to be listed. Fails with 400 if a value in the query
    /// is not a boolean. Unless the setting `strict` is on, a boolean has several spellings.
    fn wanted(&self, settings: &Settings) -> Result<Vec<&'static str>> {
        let is_lenient = !settings.strict;
        let mut wanted = Vec::new();
        for (state, value) in [
            ("new", self.new.as_deref().unwrap_or("false")),
            ("finalized", self.finalized.as_deref().unwrap_or("true")),
            ("expired", self.expired.as_deref().unwrap_or("true")),
        ] {
            let is_wanted = match value {
                "true" => true,
                "false" => false,
                "1" | "True" if is_lenient => true,
                "0" | "False" if is_lenient => false,
                _ => {
                    let message = format!("{state} must be true or false");
                    return Err(ApiError::bad_request(message));
                }
            };
            if is_wanted {
                wanted.push(state);
            }
        }
        Ok(wanted)
    }
}

/// Answers with all packages that pass `is_in_list` and are in a wanted state, newest first.
fn unpaged(
    db: &mut Database,
    states: States,
    is_in_list: impl Fn(&SandboxPackage) -> bool,
) -> Result<Json<Value>> {
    let wanted = states.wanted(&db.settings)?;
    let packages = db
        .packages
        .iter()
        .rev()
        .filter(|package| is_in_list(package) && wanted.contains(&package.state()));
    let ids: Vec<_> = packages.map(|package| package.id.clone()).collect();
    let rendered = ids
        .iter()
        .map(|id| views::package_with_token(db, id, Kind::Management));
    rendered.collect::<Result<_>>().map(Json)
}

/// Lists the packages that a team has sent, without paging.
pub async fn sent_unpaged(
    State(app): State<AppState>,
    Team(team): Team,
    Query(states): Query<States>,
) -> Result<Json<Value>> {
    unpaged(&mut app.db(), states, |package| {
        package.team == team && package.portal.is_none()
    })
}

/// Lists the packages that a portal has received, without paging.
pub async fn of_portal(
    State(app): State<AppState>,
    user: User,
    Path(id): Path<String>,
    Query(states): Query<States>,
) -> Result<Json<Value>> {
    let mut db = app.db();
    // This call only checks access. It fails with 404 unless the portal belongs to one of the
    // user's teams.
    user.resource(&db, "portals", &id)?;
    unpaged(&mut db, states, |package| {
        package.portal.as_ref() == Some(&id)
    })
}

/// Lists the packages in a teamspace, without paging. A teamspace is a group of packages within a
/// team, and the API's paths call it a space.
pub async fn of_teamspace(
    State(app): State<AppState>,
    user: User,
    Path(id): Path<String>,
    Query(states): Query<States>,
) -> Result<Json<Value>> {
    let mut db = app.db();
    let team = user.resource(&db, "spaces", &id)?.team.clone();
    unpaged(&mut db, states, |package| {
        package.team == team && text(&package.fields, "teamspace_id") == Some(&id)
    })
}
