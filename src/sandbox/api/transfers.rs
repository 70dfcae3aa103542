//! Handles transfers to and from connected cloud storage. A transfer changes its state, but moves
//! no bytes.
//!
//! A transfer that starts gets a *scheduled end*: a time and a final state, which the sandbox's
//! settings choose. After that time, the method `state()` returns the final state in place of the
//! field `state`.

use axum::Json;
use axum::extract::State;
use http::StatusCode;
use serde_json::{Value, json};

use crate::sandbox::app::AppState;
use crate::sandbox::auth::{ManagedPackage, OwnTransfer, PackageToken, refuse_token, require_kind};
use crate::sandbox::database::Database;
use crate::sandbox::error::{ApiError, Result, ensure};
use crate::sandbox::extract::JsonBody;
use crate::sandbox::model::{Fields, Transfer, text};
use crate::sandbox::table::new_id;
use crate::sandbox::tokens::Kind;

fn view(transfer: &Transfer) -> Value {
    json!({
        "id": transfer.id, "package_id": transfer.package, "state": transfer.state(),
        "cloud_connection_id": transfer.connection, "direction": transfer.direction,
    })
}

/// Renders a transfer with a newly issued transfer token.
fn view_with_token(db: &mut Database, id: &str) -> Result<Value> {
    let mut view = view(db.transfers.get(id)?);
    view["access_token"] = db.issue_token(Kind::Transfer, id).into();
    Ok(view)
}

/// Fails with 404 unless `id` names a cloud connection of the account that owns `team`. The cloud
/// connection may belong to any team of that account.
fn require_cloud_connection(db: &Database, team: &str, id: &str) -> Result<()> {
    let resource = db.resources.get(id)?;
    let is_of_same_account = db
        .team_owner(team)
        .is_some_and(|owner| owner.teams.contains(&resource.team.as_str()));
    if resource.collection != "cloud_connections" || !is_of_same_account {
        return Err(ApiError::not_found(id));
    }
    Ok(())
}

/// Starts a transfer. The body has either `credentials` for the cloud storage, or the id of a
/// stored cloud connection.
///
/// The holder of a read token may only copy the package to the cloud, and must send `credentials`.
pub async fn start(
    State(app): State<AppState>,
    PackageToken(grant): PackageToken,
    JsonBody(body): JsonBody<Fields>,
) -> Result<(StatusCode, Json<Value>)> {
    let mut db = app.db();
    require_kind(&mut db, &grant, &[Kind::Read, Kind::Management])?;
    let direction = text(&body, "direction").unwrap_or("masv_to_cloud");
    ensure(
        matches!(direction, "masv_to_cloud" | "cloud_to_masv"),
        StatusCode::BAD_REQUEST,
        "invalid direction",
    )?;
    let has_storage_credentials = body.get("credentials").is_some_and(Value::is_object);
    if grant.kind == Kind::Read && !has_storage_credentials {
        // The status is the same as for a token of the wrong kind.
        let status = db.settings.wrong_variant_status.0;
        let message = "credentials is required: a transfer from a link needs single-use storage \
                       credentials in that field, and cannot use a stored cloud connection";
        return Err(refuse_token(&mut db, status, message));
    }
    if direction == "cloud_to_masv" {
        require_kind(&mut db, &grant, &[Kind::Management])?;
    }
    let package_id = &grant.subject;
    let team = &db.packages.get(package_id)?.team;
    let connection_id = text(&body, "cloud_connection_id");
    if !has_storage_credentials {
        let id = connection_id
            .ok_or_else(|| ApiError::bad_request("cloud_connection_id is required"))?;
        require_cloud_connection(&db, team, id)?;
    }
    let id = new_id();
    let settings = db.settings.clone();
    let transfer = db.add_transfer(&id, package_id, connection_id, direction);
    transfer.schedule_end(&settings);
    db.stats.transfers_started += 1;
    Ok((StatusCode::CREATED, Json(view_with_token(&mut db, &id)?)))
}

/// Lists a package's transfers, each with a new transfer token.
pub async fn list(
    State(app): State<AppState>,
    ManagedPackage(package): ManagedPackage,
) -> Result<Json<Value>> {
    let mut db = app.db();
    let ids = db.packages.get(&package)?.transfers.clone();
    ids.iter()
        .map(|id| view_with_token(&mut db, id))
        .collect::<Result<_>>()
        .map(Json)
}

pub async fn show(
    State(app): State<AppState>,
    OwnTransfer(id): OwnTransfer,
) -> Result<Json<Value>> {
    Ok(Json(view(app.db().transfers.get(&id)?)))
}

/// Starts a transfer again, whatever its state is.
pub async fn retry(
    State(app): State<AppState>,
    OwnTransfer(id): OwnTransfer,
) -> Result<Json<Value>> {
    let db = &mut *app.db();
    let transfer = db.transfers.get_mut(&id)?;
    transfer.state = "started";
    transfer.schedule_end(&db.settings);
    Ok(Json(view(transfer)))
}

/// Cancels a transfer. A complete transfer stays complete, and the call succeeds all the same.
pub async fn cancel(
    State(app): State<AppState>,
    OwnTransfer(id): OwnTransfer,
) -> Result<Json<Value>> {
    let mut db = app.db();
    let transfer = db.transfers.get_mut(&id)?;
    if transfer.state() != "complete" {
        transfer.state = "cancelled";
        // The scheduled end is removed, because it would otherwise override the new state.
        transfer.end = None;
    }
    Ok(Json(view(transfer)))
}
