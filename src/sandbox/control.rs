//! Serves the control API under `/_sandbox/`, with which a test steers and observes the sandbox.
//!
//! `docs/sandbox.md` describes each route.

use std::time::Instant;

use axum::extract::State;
use axum::response::NoContent;
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use super::app::AppState;
use super::connection::Connection;
use super::error::{ApiError, Result, ensure, unknown_route};
use super::extract::{JsonBody, Query};
use super::faults::Fault;
use super::model::{Fields, File, ScheduledEnd, fields};
use super::object::Object;
use super::settings::Settings;
use super::table::new_id;
use super::tokens::Kind;

pub fn routes() -> Router<AppState> {
    Router::new()
        .route("/settings", get(settings).patch(change_settings))
        .route("/stats", get(stats))
        .route("/secrets", get(secrets))
        .route("/mails", get(mails))
        .route("/requests", get(requests).delete(clear_requests))
        .route("/faults", post(add_fault).delete(clear_faults))
        .route("/release", post(release))
        .route("/close-connections", post(close_connections))
        .route("/revoke", post(revoke))
        .route("/storage/expire", post(expire_storage_urls))
        .route("/uploads/expire", post(expire_uploads))
        .route("/transfers/end", post(end_transfer))
        .route("/packages", post(add_packages))
        .route("/files", post(add_files))
        .route("/files/flag-virus", post(flag_virus))
        .route("/links/disable", post(disable_links))
        .method_not_allowed_fallback(unknown_route)
        .fallback(unknown_route)
}

/// Stands for the body of a call that takes no fields. Only an empty body or `{}` is accepted, so
/// that a field sent by mistake is reported.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NoFields {}

async fn settings(State(app): State<AppState>) -> Json<Settings> {
    Json(app.db().settings.clone())
}

async fn change_settings(
    State(app): State<AppState>,
    JsonBody(patch): JsonBody<Fields>,
) -> Result<Json<Settings>> {
    let mut db = app.db();
    db.settings = db.settings.patched(patch)?;
    Ok(Json(db.settings.clone()))
}

async fn stats(State(app): State<AppState>) -> Json<Value> {
    Json(json!(app.db().stats))
}

/// Lists recent tokens and the secrets of links, so that a test can search logs for them.
async fn secrets(State(app): State<AppState>) -> Json<Vec<String>> {
    Json(app.db().secrets())
}

/// Lists the mails that the sandbox has pretended to send.
async fn mails(State(app): State<AppState>) -> Json<Vec<Value>> {
    Json(app.db().mails.clone())
}

#[derive(Deserialize)]
struct RequestsQuery {
    at_least: Option<usize>,
}

/// Lists the recent API requests, which the sandbox keeps in its request log. If the query has
/// `at_least`, the reply waits a limited time for that many requests.
async fn requests(
    State(app): State<AppState>,
    Query(query): Query<RequestsQuery>,
) -> Json<Vec<Value>> {
    Json(app.request_log.list(query.at_least.unwrap_or(0)).await)
}

async fn clear_requests(State(app): State<AppState>) -> NoContent {
    app.request_log.clear();
    NoContent
}

/// Adds a *fault*, which is a rule that makes matching requests fail or wait.
async fn add_fault(
    State(app): State<AppState>,
    JsonBody(fault): JsonBody<Fault>,
) -> Result<NoContent> {
    app.faults.add(fault)?;
    Ok(NoContent)
}

async fn clear_faults(State(app): State<AppState>) -> NoContent {
    app.faults.clear();
    NoContent
}

/// Releases all requests that are waiting because of a fault with `hold`.
async fn release(State(app): State<AppState>, _: JsonBody<NoFields>) -> NoContent {
    app.faults.release();
    NoContent
}

/// Closes every connection except the connection that carries this request.
async fn close_connections(
    State(app): State<AppState>,
    Extension(current): Extension<Connection>,
    _: JsonBody<NoFields>,
) -> NoContent {
    app.connections.close_all_except(current);
    NoContent
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Revoke {
    kinds: Option<Vec<Kind>>,
}

/// Revokes all existing tokens of the given kinds, or of every kind if the body has no `kinds`.
async fn revoke(State(app): State<AppState>, JsonBody(body): JsonBody<Revoke>) -> NoContent {
    let mut db = app.db();
    for kind in body.kinds.unwrap_or(Kind::ALL.into()) {
        db.tokens.revoke(kind);
    }
    NoContent
}

/// Makes all storage URLs that have been signed so far expire. Each URL carries the epoch at which
/// it was signed, and storage accepts only the current epoch.
async fn expire_storage_urls(State(app): State<AppState>, _: JsonBody<NoFields>) -> NoContent {
    app.db().storage_epoch += 1;
    NoContent
}

/// Discards all open multipart uploads, as if storage had expired them.
async fn expire_uploads(State(app): State<AppState>, _: JsonBody<NoFields>) -> NoContent {
    app.db().forget_multipart_uploads();
    NoContent
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct EndTransfer {
    transfer: String,
    state: String,
}

/// Ends a transfer at once, in the given state.
async fn end_transfer(
    State(app): State<AppState>,
    JsonBody(body): JsonBody<EndTransfer>,
) -> Result<NoContent> {
    // A transfer stores its state as a `&'static str`, so the matching literal is picked.
    let known_state = ["complete", "error", "cancelled"]
        .into_iter()
        .find(|state| *state == body.state);
    let state = known_state
        .ok_or_else(|| ApiError::bad_request("state: expected complete, error or cancelled"))?;
    // An end that is scheduled for the present moment takes effect at once.
    let end = ScheduledEnd {
        time: Instant::now(),
        state,
    };
    app.db().transfers.get_mut(&body.transfer)?.end = Some(end);
    Ok(NoContent)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct AddPackages {
    team: String,
    count: u32,
    portal: Option<String>,
}

/// Adds empty, finalized packages to a team, so that its lists are long. Returns their ids.
async fn add_packages(
    State(app): State<AppState>,
    JsonBody(body): JsonBody<AddPackages>,
) -> Result<Json<Vec<String>>> {
    let mut db = app.db();
    ensure(
        body.count <= 100_000,
        StatusCode::BAD_REQUEST,
        "count must be 100000 at most",
    )?;
    ensure(
        db.team_owner(&body.team).is_some(),
        StatusCode::NOT_FOUND,
        "team not found",
    )?;
    if let Some(portal) = &body.portal {
        let portal = db.resources.get(portal)?;
        let is_portal_of_team = portal.collection == "portals" && portal.team == body.team;
        ensure(
            is_portal_of_team,
            StatusCode::NOT_FOUND,
            "the team has no such portal",
        )?;
    }
    let ids: Vec<_> = (0..body.count).map(|_| new_id()).collect();
    for id in &ids {
        let package = db.add_package(id, &body.team, fields(json!({"name": "Filler"})));
        package.portal = body.portal.clone();
        package.finalized = true;
    }
    Ok(Json(ids))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct AddFiles {
    package: String,
    files: Vec<AddedFile>,
}

/// Describes a file that a test adds to a package. A file without an `id` gets a new id.
#[derive(Deserialize)]
struct AddedFile {
    id: Option<String>,
    #[serde(default)]
    content: String,
    /// Holds the remaining fields. The sandbox lists them without validation, so that a test can
    /// list a file that no upload could create.
    #[serde(flatten)]
    fields: Fields,
}

/// Puts files into a package without an upload, and returns their ids.
async fn add_files(
    State(app): State<AppState>,
    JsonBody(body): JsonBody<AddFiles>,
) -> Result<Json<Vec<String>>> {
    let mut db = app.db();
    let package = db.packages.get_mut(&body.package)?;
    let mut ids = Vec::new();
    for added in body.files {
        let id = added.id.unwrap_or_else(new_id);
        let mut file = File::new(&id, added.fields, Some(Object::new(added.content)));
        let is_unfinished = file.fields.get("completed") == Some(&json!(false));
        // A directory or an unfinished file has no content in storage, so its `object` is removed.
        if file.is_directory() || is_unfinished {
            file.content = None;
        }
        package.files.insert(&id, file);
        ids.push(id);
    }
    Ok(Json(ids))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct FlagVirus {
    package: String,
    file: String,
}

async fn flag_virus(
    State(app): State<AppState>,
    JsonBody(body): JsonBody<FlagVirus>,
) -> Result<NoContent> {
    let mut db = app.db();
    let package = db.packages.get_mut(&body.package)?;
    let file = package.files.get_mut(&body.file)?;
    file.fields.insert("virus_detected".into(), true.into());
    Ok(NoContent)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct DisableLinks {
    package: String,
}

async fn disable_links(
    State(app): State<AppState>,
    JsonBody(body): JsonBody<DisableLinks>,
) -> Result<NoContent> {
    let db = &mut *app.db();
    for link in &db.packages.get(&body.package)?.links {
        db.links.get_mut(link)?.disabled = true;
    }
    Ok(NoContent)
}
