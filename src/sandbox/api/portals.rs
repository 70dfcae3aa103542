//! Handles the rules and routes that only portals have: subdomains, access codes and receiving
//! packages. The module `resources` creates, edits and deletes portals, like any other resource.

use axum::Json;
use axum::extract::{Path, State};
use http::{HeaderMap, StatusCode};
use serde_json::{Value, json};

use super::{Form, packages};
use crate::sandbox::app::AppState;
use crate::sandbox::auth::User;
use crate::sandbox::database::Database;
use crate::sandbox::error::{ApiError, Result, ensure};
use crate::sandbox::extract::{JsonBody, header};
use crate::sandbox::model::{Fields, Resource, text};

/// Lists the fields that senders see if the portal's owner has set them. The sandbox does not
/// enforce the rules on files.
const RULES_FOR_SENDERS: [&str; 9] = [
    "access_level",
    "user_authentication_required",
    "file_type_restriction_enabled",
    "file_type_restriction_exclude",
    "file_types",
    "package_size_restriction_enabled",
    "max_file_count",
    "max_file_size",
    "max_package_size",
];

/// Adds the fields that every portal shows, whether or not its owner set them. The field
/// `has_access_code` is overwritten, so that it is true only if senders really need a code.
pub fn add_defaults(fields: &mut Fields) {
    let has_code = access_code(fields).is_some();
    fields.insert("has_access_code".into(), has_code.into());
    fields.entry("access_code").or_insert("".into());
    fields.entry("access_level").or_insert("regular".into());
    fields.entry("active").or_insert(true.into());
}

/// Returns the boolean field named `key`, or `None` if the field is missing or is not a boolean.
fn flag(fields: &Fields, key: &str) -> Option<bool> {
    fields.get(key).and_then(Value::as_bool)
}

/// Returns the code that senders must give, or `None` if the code is unset or turned off.
fn access_code(fields: &Fields) -> Option<&str> {
    if flag(fields, "has_access_code") == Some(false) {
        return None;
    }
    text(fields, "access_code")
}

fn find_by_subdomain<'a>(db: &'a Database, subdomain: &str) -> Option<&'a Resource> {
    let mut portals = db
        .resources
        .iter()
        .filter(|resource| resource.collection == "portals");
    portals.find(|portal| text(&portal.fields, "subdomain") == Some(subdomain))
}

/// Checks that the portal `id` has a name, and a valid subdomain that no other portal uses.
pub fn validate(db: &Database, id: &str, fields: &Fields) -> Result<()> {
    ensure(
        text(fields, "name").is_some(),
        StatusCode::BAD_REQUEST,
        "name is required",
    )?;
    let subdomain = text(fields, "subdomain").unwrap_or_default();
    ensure(
        (3..=53).contains(&subdomain.len()),
        StatusCode::BAD_REQUEST,
        "subdomain must have 3 to 53 characters",
    )?;
    ensure(
        find_by_subdomain(db, subdomain).is_none_or(|portal| portal.id == id),
        StatusCode::CONFLICT,
        "the subdomain is taken",
    )
}

/// Shows the public details of a portal, without asking for a credential. The `form` lists the
/// questions that the portal asks its senders.
pub async fn by_subdomain(
    State(app): State<AppState>,
    Path(subdomain): Path<String>,
) -> Result<Json<Value>> {
    let db = app.db();
    let Resource { id, fields, .. } =
        find_by_subdomain(&db, &subdomain).ok_or_else(|| ApiError::not_found(&subdomain))?;
    let mut shown = json!({
        "id": id, "name": text(fields, "name"), "subdomain": subdomain,
        "message": text(fields, "message"), "has_access_code": access_code(fields).is_some(),
        "form": Form::of(&db, id),
    });
    for rule in RULES_FOR_SENDERS {
        if let Some(value) = fields.get(rule) {
            shown[rule] = value.clone();
        }
    }
    Ok(Json(shown))
}

/// Creates a package in a portal. The portal's fields decide whether the sender must give an access
/// code, and whether the sender must be a member of the portal's team.
pub async fn create_package(
    State(app): State<AppState>,
    Path(portal_id): Path<String>,
    headers: HeaderMap,
    JsonBody(body): JsonBody<Fields>,
) -> Result<(StatusCode, Json<Value>)> {
    let mut db = app.db();
    let portal = db.resources.get(&portal_id)?;
    let team = portal.team.clone();
    let fields = &portal.fields;
    ensure(
        portal.collection == "portals",
        StatusCode::NOT_FOUND,
        "portal not found",
    )?;
    let is_active = flag(fields, "active").unwrap_or(true);
    ensure(is_active, StatusCode::FORBIDDEN, "the portal is inactive")?;
    let passes_access_code =
        access_code(fields).is_none_or(|code| header(&headers, "x-access-code") == Some(code));
    ensure(
        passes_access_code,
        StatusCode::UNAUTHORIZED,
        "wrong access code",
    )?;
    let is_for_members_only = text(fields, "access_level") == Some("private")
        || flag(fields, "user_authentication_required") == Some(true);
    if is_for_members_only {
        let user = User::authenticate(&mut db, &headers)?;
        ensure(
            user.is_member(&team),
            StatusCode::UNAUTHORIZED,
            "the portal is for its team only",
        )?;
    }
    packages::add(&mut db, &team, Some(portal_id), body)
}
