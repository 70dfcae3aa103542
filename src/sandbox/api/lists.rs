//! Lists of packages. Each record carries a new management token.

use axum::Json;
use axum::extract::{Path, State};
use http::StatusCode;
use serde::Deserialize;
use serde_json::Value;

use super::paging::{Paging, is_substring};
use super::views;
use crate::sandbox::auth::{Team, User};
use crate::sandbox::database::Database;
use crate::sandbox::error::{ApiError, Result, ensure};
use crate::sandbox::extract::Query;
use crate::sandbox::model::{Package, text};
use crate::sandbox::state::AppState;
use crate::sandbox::tokens::Kind;

/// The query of a paged list, under `/v1.1`.
#[derive(Deserialize)]
pub struct Filter {
    status: Option<String>,
    name: Option<String>,
    sender: Option<String>,
    /// A portal's name.
    portal: Option<String>,
    created_at_start: Option<String>,
    created_at_end: Option<String>,
}

impl Filter {
    fn states(&self) -> impl Iterator<Item = &str> {
        self.status
            .as_deref()
            .unwrap_or("finalized,expired")
            .split(',')
    }

    fn matches(&self, package: &Package) -> bool {
        self.states().any(|state| state == package.state())
            && is_substring(&self.name, &package.fields, "name")
            && is_substring(&self.sender, &package.fields, "sender")
            && self
                .created_at_start
                .as_ref()
                .is_none_or(|start| package.created_at >= *start)
            && self
                .created_at_end
                .as_ref()
                .is_none_or(|end| package.created_at < *end)
    }
}

fn paged(
    db: &mut Database,
    filter: Filter,
    paging: Paging,
    scope: impl Fn(&Package) -> bool,
) -> Result<Json<Value>> {
    let is_valid = filter
        .states()
        .all(|state| matches!(state, "new" | "finalized" | "expired" | "archived"));
    ensure(is_valid, StatusCode::BAD_REQUEST, "invalid status")?;
    let is_of_portal = |package: &&Package| {
        let portal = package
            .portal
            .as_ref()
            .and_then(|id| db.resources.get(id).ok());
        portal.map_or(filter.portal.is_none(), |portal| {
            is_substring(&filter.portal, &portal.fields, "name")
        })
    };
    let in_scope = db
        .packages
        .iter()
        .filter(is_of_portal)
        .filter(|package| scope(package));
    let mut packages: Vec<_> = in_scope.filter(|package| filter.matches(package)).collect();
    paging.sort(&mut packages, |package, key| {
        text(&package.fields, key).map(String::from)
    });
    let ids = packages
        .into_iter()
        .map(|package| package.id.clone())
        .collect();
    paging
        .reply(
            ids,
            if db.settings.strict { 50 } else { 100 },
            |id: String| {
                let mut view = views::package_with_token(db, &id, Kind::Management)?;
                if let Some(fields) = view.as_object_mut()
                    && !db.settings.lists_recipients
                {
                    fields.remove("recipients");
                }
                Ok(view)
            },
        )
        .map(Json)
}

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

/// The query of an unpaged list, under `/v1`. No package here is ever archived.
#[derive(Deserialize)]
pub struct States {
    new: Option<String>,
    finalized: Option<String>,
    expired: Option<String>,
}

fn unpaged(
    db: &mut Database,
    states: States,
    scope: impl Fn(&Package) -> bool,
) -> Result<Json<Value>> {
    let mut wanted = Vec::new();
    for (state, given, default) in [
        ("new", states.new, "false"),
        ("finalized", states.finalized, "true"),
        ("expired", states.expired, "true"),
    ] {
        match (given.as_deref().unwrap_or(default), db.settings.strict) {
            ("true", _) | ("1" | "True", false) => wanted.push(state),
            ("false", _) | ("0" | "False", false) => {}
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
        .filter(|package| scope(package) && wanted.contains(&package.state()));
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
