//! Lists packages. Each listed package carries a new management token.

use axum::Json;
use axum::extract::{Path, State};
use http::StatusCode;
use serde::Deserialize;
use serde_json::Value;

use super::paging::{MAX_LIMIT, Paging, is_substring};
use super::views;
use crate::sandbox::app::AppState;
use crate::sandbox::auth::{Team, User};
use crate::sandbox::database::Database;
use crate::sandbox::error::{ApiError, Result, ensure};
use crate::sandbox::extract::Query;
use crate::sandbox::model::{SandboxPackage, text};
use crate::sandbox::tokens::Kind;

/// Limits the packages on a page while the setting `strict` is on.
const STRICT_MAX_LIMIT: usize = 50;

/// Holds the filters in the query of a paged list, which is a list under `/v1.1`.
#[derive(Deserialize)]
pub struct Filter {
    status: Option<String>,
    name: Option<String>,
    sender: Option<String>,
    /// Selects the packages of portals whose name contains this text.
    portal: Option<String>,
    created_at_start: Option<String>,
    created_at_end: Option<String>,
}

impl Filter {
    /// Returns the states of the packages to list.
    fn states(&self) -> impl Iterator<Item = &str> {
        self.status
            .as_deref()
            .unwrap_or("finalized,expired")
            .split(',')
    }

    /// Returns whether the package passes every filter except `portal`.
    fn matches(&self, package: &SandboxPackage) -> bool {
        let created_at = &package.created_at;
        let start = self.created_at_start.as_ref();
        let end = self.created_at_end.as_ref();
        self.states().any(|state| state == package.state())
            && is_substring(&self.name, &package.fields, "name")
            && is_substring(&self.sender, &package.fields, "sender")
            && start.is_none_or(|start| created_at >= start)
            && end.is_none_or(|end| created_at < end)
    }

    /// Returns whether the package passes the `portal` filter.
    fn matches_portal(&self, db: &Database, package: &SandboxPackage) -> bool {
        let portal_id = package.portal.as_ref();
        match portal_id.and_then(|id| db.resources.get(id).ok()) {
            Some(portal) => is_substring(&self.portal, &portal.fields, "name"),
            None => self.portal.is_none(),
        }
    }
}

/// Answers with one page of the packages that pass both `is_in_list` and the client's filter.
fn paged(
    db: &mut Database,
    filter: Filter,
    paging: Paging,
    is_in_list: impl Fn(&SandboxPackage) -> bool,
) -> Result<Json<Value>> {
    let is_valid = filter
        .states()
        .all(|state| matches!(state, "new" | "finalized" | "expired" | "archived"));
    ensure(is_valid, StatusCode::BAD_REQUEST, "invalid status")?;
    let mut packages: Vec<_> = db
        .packages
        .iter()
        .filter(|package| filter.matches_portal(db, package))
        .filter(|package| is_in_list(package) && filter.matches(package))
        .collect();
    paging.sort(&mut packages, |package, key| {
        text(&package.fields, key).map(String::from)
    });
    let ids = packages
        .into_iter()
        .map(|package| package.id.clone())
        .collect();
    let max_limit = if db.settings.strict {
        STRICT_MAX_LIMIT
    } else {
        MAX_LIMIT
    };
    let page = paging.reply(ids, max_limit, |id: String| paged_record(db, &id))?;
    Ok(Json(page))
}

/// Renders a package as a paged list shows it.
fn paged_record(db: &mut Database, id: &str) -> Result<Value> {
    let mut view = views::package_with_token(db, id, Kind::Management)?;
    if let Some(fields) = view.as_object_mut()
        && !db.settings.lists_recipients
    {
        fields.remove("recipients");
    }
    Ok(view)
}

/// Lists the packages that a team has sent.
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

/// Lists the packages that a team's portals have received.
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

/// Answers with all packages that pass `is_in_list` and are in a wanted state, newest first.
fn unpaged(
    db: &mut Database,
    states: States,
    is_in_list: impl Fn(&SandboxPackage) -> bool,
) -> Result<Json<Value>> {
    let mut wanted = Vec::new();
    for (state, given, default) in [
        ("new", states.new, "false"),
        ("finalized", states.finalized, "true"),
        ("expired", states.expired, "true"),
    ] {
        let is_lenient = !db.settings.strict;
        match given.as_deref().unwrap_or(default) {
            "true" => wanted.push(state),
            "1" | "True" if is_lenient => wanted.push(state),
            "false" => {}
            "0" | "False" if is_lenient => {}
            _ => {
                return Err(ApiError::bad_request(format!(
                    "{state} must be true or false"
                )));
            }
        }
    }
    let packages = db
        .packages
        .iter()
        .rev()
        .filter(|package| is_in_list(package) && wanted.contains(&package.state()));
    let ids: Vec<_> = packages.map(|package| package.id.clone()).collect();
    let records = ids
        .iter()
        .map(|id| views::package_with_token(db, id, Kind::Management));
    records.collect::<Result<_>>().map(Json)
}

pub async fn of_team(
    State(app): State<AppState>,
    Team(team): Team,
    Query(states): Query<States>,
) -> Result<Json<Value>> {
    unpaged(&mut app.db(), states, |package| {
        package.team == team && package.portal.is_none()
    })
}

pub async fn of_portal(
    State(app): State<AppState>,
    user: User,
    Path(id): Path<String>,
    Query(states): Query<States>,
) -> Result<Json<Value>> {
    let mut db = app.db();
    user.resource(&db, "portals", &id)?;
    unpaged(&mut db, states, |package| {
        package.portal.as_ref() == Some(&id)
    })
}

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
