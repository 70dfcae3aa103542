//! Handles links, and the downloads that count toward a link's access limit.
//!
//! The *access limit* says how many accesses a link allows. A link is *locked* once it has reached
//! that limit. The setting `link_counts` says what counts as one access: each download, or each
//! *session*, which is all the uses of one read token.
//!
//! A [`Grant`] describes what a token allows. Its *subject* is the id of the token's package.

use axum::Json;
use axum::extract::{Path, State};
use axum::response::NoContent;
use http::{HeaderMap, StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};

use super::views;
use crate::sandbox::app::AppState;
use crate::sandbox::auth::{self, ManagedPackage, PackageToken};
use crate::sandbox::error::{ApiError, Result, ensure};
use crate::sandbox::extract::{JsonBody, Origin, Query, header};
use crate::sandbox::model::{Fields, text, timestamp};
use crate::sandbox::settings::{LinkCounts, Settings};
use crate::sandbox::storage::presign::{Operation, blueprint, object_key};
use crate::sandbox::table::{new_id, new_secret};
use crate::sandbox::tokens::{Grant, Kind};

const LOCKED_OR_DISABLED: &str = "the link is locked or disabled";

/// Returns the session that an access belongs to, which is the serial number of its read token.
/// Returns `None` if the settings make links count every download.
fn session(settings: &Settings, grant: &Grant) -> Option<u64> {
    match settings.link_counts {
        LinkCounts::Sessions => Some(grant.serial),
        LinkCounts::Downloads => None,
    }
}

/// Reads `access_limit` from a request's body. Returns `None` if the field is missing or zero,
/// which means that the default applies. A link defaults to its package's limit, and then to the
/// setting `link_access_limit`.
pub fn access_limit(body: &Fields) -> Result<Option<u64>> {
    let value = body.get("access_limit").cloned().unwrap_or_default();
    let limit: Option<u64> = serde_json::from_value(value)
        .map_err(|_| ApiError::bad_request("access_limit must be a whole number"))?;
    Ok(limit.filter(|limit| *limit > 0))
}

pub async fn list(
    State(app): State<AppState>,
    ManagedPackage(package): ManagedPackage,
) -> Result<Json<Value>> {
    let db = app.db();
    Ok(Json(views::links(&db, db.packages.get(&package)?)))
}

/// Creates a link to a package, and mails the link if the body has an `email`.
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
    link.email = email.map(String::from);
    if let Some(limit) = access_limit {
        link.access_limit = limit;
    }
    db.stats.links_created += 1;
    db.mail(&id)?;
    let view = views::link(db.packages.get(&package)?, db.links.get(&id)?);
    Ok((StatusCode::CREATED, Json(view)))
}

/// Holds the ids in the path that disables a link.
#[derive(Deserialize)]
pub struct LinkPath {
    /// Is `None` for the path `/v1/links/{link}`.
    package: Option<String>,
    link: String,
}

/// Disables a link. The handler checks the token itself, because the extractors need a package in
/// the path, and this path may have none.
pub async fn disable(
    State(app): State<AppState>,
    Path(path): Path<LinkPath>,
    headers: HeaderMap,
) -> Result<NoContent> {
    let mut db = app.db();
    let grant = auth::live_token(&mut db, &headers, Kind::Management)?;
    let linked_package = db.links.get(&path.link)?.package.clone();
    // The token must be for the package in the path. If the path names no package, the token must
    // be for the link's package.
    let addressed_package = path.package.as_ref().unwrap_or(&linked_package);
    auth::require_subject(&mut db, &grant, addressed_package)?;
    // `live_token` uses its `Kind` only to choose the header, which all package tokens share. So
    // the kind is checked here.
    auth::require_kind(&mut db, &grant, &[Kind::Management])?;
    // The path may name a package that the link does not belong to.
    ensure(
        grant.subject == linked_package,
        StatusCode::NOT_FOUND,
        "link not found",
    )?;
    db.links.get_mut(&path.link)?.disabled = true;
    Ok(NoContent)
}

/// Holds the query of the call that opens a link.
#[derive(Deserialize)]
pub struct Secret {
    secret: Option<String>,
}

/// Exchanges a link's secret and password for a read token.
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
        LOCKED_OR_DISABLED,
    )?;
    ensure(
        package.state() != "expired",
        StatusCode::FORBIDDEN,
        "the link has expired",
    )?;
    // Opening a link counts as listing the files, which is rate-limited for a large package.
    package.throttle_if_large()?;
    let token = db
        .tokens
        .issue(&db.settings, Kind::Read, &package.id, Some(&id));
    if db.settings.opening_spends_link {
        let grant = db.tokens.read(&token);
        let new_session = grant.and_then(|grant| session(&db.settings, &grant));
        // The opening counts as an access. The result is ignored, because a link that is neither
        // disabled nor locked allows every access.
        link.spend(new_session);
    }
    Ok(Json(json!({
        "id": id, "package_id": package.id, "package_token": token,
        "name": package.fields.get("name"), "expiry": package.expiry.map(timestamp),
    })))
}

/// Returns a pre-signed request that downloads a file, and counts the access against the token's
/// link.
pub async fn download(
    State(app): State<AppState>,
    PackageToken(grant): PackageToken,
    Path((package_id, file_id)): Path<(String, String)>,
    origin: Origin,
) -> Result<Json<Value>> {
    let db = &mut *app.db();
    auth::require_kind(db, &grant, &[Kind::Read])?;
    let package = db.packages.get(&package_id)?;
    ensure(
        package.state() == "finalized",
        StatusCode::BAD_REQUEST,
        "the package is not finalized",
    )?;
    let has_bytes = package.file_or_zip(&file_id)?.content.is_some();
    ensure(
        has_bytes,
        StatusCode::BAD_REQUEST,
        "the file is a directory, or is not finalized",
    )?;
    // A read token names the link that it came from. Without a link, the empty id leads to 404.
    let link_id = grant.link.as_deref().unwrap_or_default();
    let link = db.links.get_mut(link_id)?;
    let is_access_allowed = link.spend(session(&db.settings, &grant));
    if !is_access_allowed {
        return Err(auth::refuse_token(
            db,
            StatusCode::FORBIDDEN,
            LOCKED_OR_DISABLED,
        ));
    }
    let key = object_key(&package_id, &file_id);
    Ok(Json(blueprint(db, &origin, &key, Operation::Download)))
}
