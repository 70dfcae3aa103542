//! Creating, showing, editing and deleting one package.

use axum::Json;
use axum::extract::{Path, State};
use axum::response::NoContent;
use http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{forms, links, views};
use crate::sandbox::auth::{ManagedPackage, PackageToken, Team, require_kind};
use crate::sandbox::database::Database;
use crate::sandbox::error::{ApiError, Result, ensure};
use crate::sandbox::extract::JsonBody;
use crate::sandbox::model::{Fields, text};
use crate::sandbox::settings::Lookup;
use crate::sandbox::state::AppState;
use crate::sandbox::table::new_id;
use crate::sandbox::tokens::Kind;

const EDITABLE: [&str; 6] = [
    "name",
    "description",
    "sender",
    "recipients",
    "extras",
    "teamspace_id",
];

fn editable(mut fields: Fields) -> Fields {
    fields.retain(|key, _| EDITABLE.contains(&key.as_str()));
    fields
}

/// The sender gets a write token from a portal, and a management token from a team.
pub fn add(
    db: &mut Database,
    team: &str,
    portal: Option<String>,
    body: Fields,
) -> Result<(StatusCode, Json<Value>)> {
    let kind = if portal.is_some() {
        Kind::Write
    } else {
        Kind::Management
    };
    let id = new_id();
    let answers = portal
        .as_deref()
        .map(|portal| forms::answers(db, portal, &body))
        .transpose()?
        .unwrap_or_default();
    let access_limit = links::access_limit(&body)?;
    let password = text(&body, "password").map(String::from);
    let package = db.add_package(&id, team, editable(body));
    (
        package.portal,
        package.answers,
        package.access_limit,
        package.password,
    ) = (portal, answers, access_limit, password);
    db.stats.packages_created += 1;
    Ok((
        StatusCode::CREATED,
        Json(views::package_with_token(db, &id, kind)?),
    ))
}

pub async fn create(
    State(app): State<AppState>,
    Team(team): Team,
    JsonBody(body): JsonBody<Fields>,
) -> Result<(StatusCode, Json<Value>)> {
    add(&mut app.db(), &team, None, body)
}

pub async fn look_up(
    State(app): State<AppState>,
    Team(team): Team,
    Path((_, id)): Path<(String, String)>,
) -> Result<Json<Value>> {
    let mut db = app.db();
    let package = db.packages.get(&id)?;
    let is_findable = match db.settings.lookup {
        Lookup::All => true,
        Lookup::FinalizedTeamOnly => package.finalized && package.portal.is_none(),
        Lookup::Missing => false,
    };
    if !is_findable || package.team != team {
        return Err(ApiError::not_found(&id));
    }
    views::package_with_token(&mut db, &id, Kind::Management).map(Json)
}

pub async fn show(
    State(app): State<AppState>,
    PackageToken(grant): PackageToken,
) -> Result<Json<Value>> {
    let mut db = app.db();
    ensure(
        db.settings.shows_package,
        StatusCode::METHOD_NOT_ALLOWED,
        "method not allowed",
    )?;
    require_kind(&mut db, &grant, &[Kind::Read, Kind::Management])?;
    match grant.kind {
        Kind::Management => views::package_with_links(&db, &grant.subject).map(Json),
        // One recipient must not learn the links of the others.
        _ => Ok(Json(views::package(db.packages.get(&grant.subject)?))),
    }
}

pub async fn edit(
    State(app): State<AppState>,
    ManagedPackage(id): ManagedPackage,
    JsonBody(body): JsonBody<Fields>,
) -> Result<Json<Value>> {
    let mut db = app.db();
    db.packages.get_mut(&id)?.fields.extend(editable(body));
    views::package_with_links(&db, &id).map(Json)
}

#[derive(Deserialize)]
pub struct Expiry {
    expiry: Option<String>,
    unlimited_storage: Option<bool>,
}

pub async fn set_expiry(
    State(app): State<AppState>,
    ManagedPackage(id): ManagedPackage,
    JsonBody(body): JsonBody<Expiry>,
) -> Result<Json<Value>> {
    let expiry = body
        .expiry
        .as_deref()
        .filter(|text| !text.is_empty())
        .map(humantime::parse_rfc3339_weak);
    let mut db = app.db();
    db.packages.get_mut(&id)?.expiry = match (expiry, body.unlimited_storage.unwrap_or(false)) {
        (None, true) => None,
        (Some(Ok(expiry)), false) => Some(expiry),
        _ => {
            return Err(ApiError::bad_request(
                "send either unlimited_storage or an expiry in UTC",
            ));
        }
    };
    views::package_with_links(&db, &id).map(Json)
}

pub async fn metadata(
    State(app): State<AppState>,
    ManagedPackage(id): ManagedPackage,
) -> Result<Json<Value>> {
    let answers = app.db().packages.get(&id)?.answers.clone().into_iter();
    let fields: Value = answers
        .map(|(name, value)| json!({"name": name, "value": value}))
        .collect();
    Ok(Json(json!({"package_id": id, "fields": fields})))
}

/// A sender with a write token may delete the package until it is finalized.
pub async fn delete(
    State(app): State<AppState>,
    PackageToken(grant): PackageToken,
) -> Result<NoContent> {
    let mut db = app.db();
    require_kind(&mut db, &grant, &[Kind::Write, Kind::Management])?;
    if db.packages.get(&grant.subject)?.finalized {
        require_kind(&mut db, &grant, &[Kind::Management])?;
    }
    db.delete_package(&grant.subject)?;
    db.stats.packages_deleted += 1;
    Ok(NoContent)
}
