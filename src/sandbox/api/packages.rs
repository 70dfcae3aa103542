//! Creates, shows, edits and deletes a single package.
//!
//! A package has three kinds of token: a write token to upload, a read token to download, and a
//! management token for the team that owns the package. The extractor [`PackageToken`] accepts any
//! kind, and gives the token's *grant*, whose `subject` is the package's id. The extractor
//! [`ManagedPackage`] demands a management token, and gives the package's id.

use axum::Json;
use axum::extract::{Path, State};
use axum::response::NoContent;
use http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{forms, links, views};
use crate::sandbox::app::AppState;
use crate::sandbox::auth::{ManagedPackage, PackageToken, Team, require_kind};
use crate::sandbox::database::Database;
use crate::sandbox::error::{ApiError, Result, ensure};
use crate::sandbox::extract::JsonBody;
use crate::sandbox::model::{Fields, text};
use crate::sandbox::settings::Lookup;
use crate::sandbox::table::new_id;
use crate::sandbox::tokens::Kind;

/// Lists the fields of a package that a client may set, both at creation and in an edit.
const EDITABLE: [&str; 6] = [
    "name",
    "description",
    "sender",
    "recipients",
    "extras",
    "teamspace_id",
];

/// Keeps only the fields that a client may set.
fn only_editable(mut fields: Fields) -> Fields {
    fields.retain(|key, _| EDITABLE.contains(&key.as_str()));
    fields
}

/// Creates a package, and answers with the package and a token. The sender gets a write token if
/// `portal` holds a portal's id, and a management token otherwise.
pub fn add(
    db: &mut Database,
    team: &str,
    portal: Option<String>,
    body: Fields,
) -> Result<(StatusCode, Json<Value>)> {
    let token_kind = if portal.is_some() {
        Kind::Write
    } else {
        Kind::Management
    };
    let id = new_id();
    let form_answers = match &portal {
        Some(portal) => forms::checked_answers(db, portal, &body)?,
        None => Fields::new(),
    };
    // The access limit says how many times a link to the package may be used.
    let access_limit = links::access_limit(&body)?;
    let password = text(&body, "password").map(String::from);
    let package = db.add_package(&id, team, only_editable(body));
    package.portal = portal;
    package.answers = form_answers;
    package.access_limit = access_limit;
    package.password = password;
    db.stats.packages_created += 1;
    Ok((
        StatusCode::CREATED,
        Json(views::package_with_token(db, &id, token_kind)?),
    ))
}

/// Creates a package that a team sends.
pub async fn create(
    State(app): State<AppState>,
    Team(team): Team,
    JsonBody(body): JsonBody<Fields>,
) -> Result<(StatusCode, Json<Value>)> {
    add(&mut app.db(), &team, None, body)
}

/// Finds a team's package by its id, and answers with the package and a new management token. The
/// setting `lookup` selects which packages can be found.
pub async fn look_up(
    State(app): State<AppState>,
    Team(team): Team,
    Path((_team, id)): Path<(String, String)>,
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

/// Shows a package to the holder of a read token or a management token.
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
        // A read token gets no links, because a recipient must not see other recipients' links.
        _ => Ok(Json(views::package(db.packages.get(&grant.subject)?))),
    }
}

/// Overwrites each editable field that the body gives, and ignores the body's other fields.
pub async fn edit(
    State(app): State<AppState>,
    ManagedPackage(id): ManagedPackage,
    JsonBody(body): JsonBody<Fields>,
) -> Result<Json<Value>> {
    let mut db = app.db();
    db.packages.get_mut(&id)?.fields.extend(only_editable(body));
    views::package_with_links(&db, &id).map(Json)
}

#[derive(Deserialize)]
pub struct Expiry {
    expiry: Option<String>,
    unlimited_storage: Option<bool>,
}

/// Sets when a package expires. The body must have either an `expiry` or `unlimited_storage: true`,
/// but not both. An empty `expiry` counts as absent.
pub async fn set_expiry(
    State(app): State<AppState>,
    ManagedPackage(id): ManagedPackage,
    JsonBody(body): JsonBody<Expiry>,
) -> Result<Json<Value>> {
    let parsed_expiry = body
        .expiry
        .as_deref()
        .filter(|text| !text.is_empty())
        .map(humantime::parse_rfc3339_weak);
    let is_unlimited = body.unlimited_storage.unwrap_or(false);
    let expiry = match parsed_expiry {
        None if is_unlimited => None,
        Some(Ok(expiry)) if !is_unlimited => Some(expiry),
        _ => {
            return Err(ApiError::bad_request(
                "send either unlimited_storage or an expiry in UTC",
            ));
        }
    };
    let mut db = app.db();
    db.packages.get_mut(&id)?.expiry = expiry;
    views::package_with_links(&db, &id).map(Json)
}

/// Shows the sender's answers to the portal's form.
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

/// Deletes a package. A write token may do so only until the package is finalized.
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
