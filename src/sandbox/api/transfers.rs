//! Handles transfers to and from connected cloud storage. A transfer changes its state, but moves
//! no bytes.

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

fn view_with_token(db: &mut Database, id: &str) -> Result<Value> {
    let mut view = view(db.transfers.get(id)?);
    view["access_token"] = db.issue_token(Kind::Transfer, id).into();
    Ok(view)
}

/// Starts a transfer. A read token may only send a package to storage, and must come with
/// credentials for that storage.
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
    let has_credentials = body.get("credentials").is_some_and(Value::is_object);
    if grant.kind == Kind::Read && !has_credentials {
        let status = db.settings.wrong_variant_status.0;
        let message = "credentials is required: a transfer from a link needs single-use storage \
                       credentials in that field, and cannot use a stored cloud connection";
        return Err(refuse_token(&mut db, status, message));
    }
    if direction != "masv_to_cloud" {
        require_kind(&mut db, &grant, &[Kind::Management])?;
    }
    let team = &db.packages.get(&grant.subject)?.team;
    let connection = text(&body, "cloud_connection_id");
    if !has_credentials {
        let id =
            connection.ok_or_else(|| ApiError::bad_request("cloud_connection_id is required"))?;
        let stored = db.resources.get(id)?;
        let is_of_same_account = db
            .team_owner(team)
            .is_some_and(|owner| owner.teams.contains(&stored.team.as_str()));
        if stored.collection != "cloud_connections" || !is_of_same_account {
            return Err(ApiError::not_found(id));
        }
    }
    let id = new_id();
    let settings = db.settings.clone();
    let transfer = db.add_transfer(&id, &grant.subject, connection, direction);
    transfer.schedule_end(&settings);
    db.stats.transfers_started += 1;
    Ok((StatusCode::CREATED, Json(view_with_token(&mut db, &id)?)))
}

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

pub async fn cancel(
    State(app): State<AppState>,
    OwnTransfer(id): OwnTransfer,
) -> Result<Json<Value>> {
    let mut db = app.db();
    let transfer = db.transfers.get_mut(&id)?;
    if transfer.state() != "complete" {
        transfer.state = "cancelled";
        transfer.end = None;
    }
    Ok(Json(view(transfer)))
}
