//! Links, and the downloads that count toward their limit.

use axum::Json;
use axum::extract::{Path, State};
use axum::response::NoContent;
use http::{HeaderMap, StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};

use super::views;
use crate::sandbox::auth::{self, ManagedPackage, PackageToken};
use crate::sandbox::error::{ApiError, Result, ensure};
use crate::sandbox::extract::{JsonBody, Origin, Query, header};
use crate::sandbox::model::{Fields, text, timestamp};
use crate::sandbox::settings::{LinkCounts, Settings};
use crate::sandbox::state::AppState;
use crate::sandbox::storage::presign::{Operation, blueprint, object_key};
use crate::sandbox::table::{new_id, new_secret};
use crate::sandbox::tokens::{Grant, Kind};

const CLOSED: &str = "the link is locked or disabled";

/// One read token is one session, unless links count each download.
fn session(settings: &Settings, grant: &Grant) -> Option<u64> {
    (settings.link_counts == LinkCounts::Sessions).then_some(grant.serial)
}

/// Zero leaves the default.
pub fn access_limit(body: &Fields) -> Result<Option<u64>> {
    let limit = serde_json::from_value::<Option<u64>>(
        body.get("access_limit").cloned().unwrap_or_default(),
    );
    Ok(limit
        .map_err(|_| ApiError::bad_request("access_limit must be a whole number"))?
        .filter(|limit| *limit > 0))
}

pub async fn list(
    State(app): State<AppState>,
    ManagedPackage(package): ManagedPackage,
) -> Result<Json<Value>> {
    let db = app.db();
    Ok(Json(views::links(&db, db.packages.get(&package)?)))
}

pub async fn create(
    State(app): State<AppState>,
    ManagedPackage(package): ManagedPackage,
    JsonBody(body): JsonBody<Fields>,
) -> Result<(StatusCode, Json<Value>)> {
    let mut db = app.db();
    ensure(
        db.packages.get(&package)?.state() != "expired",
        StatusCode::BAD_REQUEST,
        "the package has expired",
    )?;
    let id = new_id();
    let email = text(&body, "email");
    let access_limit = access_limit(&body)?;
    let link = db.add_link(&id, &package, &new_secret(), text(&body, "password"));
    (link.email, link.access_limit) = (
        email.map(String::from),
        access_limit.unwrap_or(link.access_limit),
    );
    db.stats.links_created += 1;
    db.mail(&id)?;
    Ok((
        StatusCode::CREATED,
        Json(views::link(db.packages.get(&package)?, db.links.get(&id)?)),
    ))
}

#[derive(Deserialize)]
pub struct LinkPath {
    package: Option<String>,
    link: String,
}

/// The path may name no package, so no extractor can check the token.
pub async fn disable(
    State(app): State<AppState>,
    Path(path): Path<LinkPath>,
    headers: HeaderMap,
) -> Result<NoContent> {
    let mut db = app.db();
    let grant = auth::live_token(&mut db, &headers, Kind::Management)?;
    let owner = db.links.get(&path.link)?.package.clone();
    auth::require_subject(&mut db, &grant, path.package.as_ref().unwrap_or(&owner))?;
    auth::require_kind(&mut db, &grant, &[Kind::Management])?;
    ensure(
        grant.subject == owner,
        StatusCode::NOT_FOUND,
        "link not found",
    )?;
    db.links.get_mut(&path.link)?.disabled = true;
    Ok(NoContent)
}

#[derive(Deserialize)]
pub struct Secret {
    secret: Option<String>,
}

pub async fn open(
    State(app): State<AppState>,
    Path(id): Path<String>,
    Query(Secret { secret }): Query<Secret>,
    headers: HeaderMap,
) -> Result<Json<Value>> {
    let db = &mut *app.db();
    let link = db.links.get_mut(&id)?;
    ensure(
        secret.as_ref() == Some(&link.secret),
        StatusCode::UNAUTHORIZED,
        "wrong secret",
    )?;
    if let Some(password) = &link.password {
        ensure(
            header(&headers, "x-link-password") == Some(password),
            StatusCode::UNAUTHORIZED,
            "wrong link password",
        )?;
    }
    let package = db.packages.get_mut(&link.package)?;
    ensure(
        !link.disabled && !link.is_locked(),
        StatusCode::FORBIDDEN,
        CLOSED,
    )?;
    ensure(
        package.state() != "expired",
        StatusCode::FORBIDDEN,
        "the link has expired",
    )?;
    package.throttle_if_large()?;
    let token = db
        .tokens
        .issue(&db.settings, Kind::Read, &package.id, Some(&id));
    if db.settings.opening_spends_link {
        link.spend(
            db.tokens
                .read(&token)
                .and_then(|grant| session(&db.settings, &grant)),
        );
    }
    Ok(Json(json!({
        "id": id, "package_id": package.id, "package_token": token,
        "name": package.fields.get("name"), "expiry": package.expiry.map(timestamp),
    })))
}

pub async fn download(
    State(app): State<AppState>,
    PackageToken(grant): PackageToken,
    Path((package, file)): Path<(String, String)>,
    origin: Origin,
) -> Result<Json<Value>> {
    let db = &mut *app.db();
    auth::require_kind(db, &grant, &[Kind::Read])?;
    let stored = db.packages.get(&package)?;
    ensure(
        stored.state() == "finalized",
        StatusCode::BAD_REQUEST,
        "the package is not finalized",
    )?;
    let has_bytes = stored.file_or_zip(&file)?.object.is_some();
    ensure(
        has_bytes,
        StatusCode::BAD_REQUEST,
        "the file is a directory, or is not finalized",
    )?;
    let link = db
        .links
        .get_mut(grant.link.as_deref().unwrap_or_default())?;
    if !link.spend(session(&db.settings, &grant)) {
        return Err(auth::refuse_token(db, StatusCode::FORBIDDEN, CLOSED));
    }
    Ok(Json(blueprint(
        db,
        &origin,
        &object_key(&package, &file),
        Operation::Download,
    )))
}
