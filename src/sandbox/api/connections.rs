//! Browsing connected storage. Every connection shows the same few names.

use axum::Json;
use axum::extract::{Path, State};
use http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::sandbox::auth::User;
use crate::sandbox::error::{Result, ensure};
use crate::sandbox::extract::Query;
use crate::sandbox::model::text;
use crate::sandbox::state::AppState;

/// Directory, name and size, sorted by path. A directory has no size.
const ENTRIES: [(&str, &str, Option<u64>); 4] = [
    ("", "footage", None),
    ("footage", "take-1.mov", Some(1_048_576)),
    ("footage", "take-2.mov", Some(2_097_152)),
    ("", "notes.txt", Some(512)),
];

fn entries(directory: Option<String>) -> Vec<Value> {
    let directory = directory.unwrap_or_default();
    let inside = ENTRIES
        .iter()
        .filter(|it| it.0 == directory.trim_matches('/'));
    let views = inside.map(|(parent, name, size)| {
        let path = format!("{parent}/{name}");
        let kind = if size.is_some() { "file" } else { "directory" };
        json!({"id": path.trim_start_matches('/'), "name": name, "kind": kind, "size": size})
    });
    views.collect()
}

/// A bucket is browsed by `prefix` and `prev_key`, and a storage gateway by `path` and `offset`.
#[derive(Deserialize)]
pub struct Browse {
    prefix: Option<String>,
    prev_key: Option<String>,
    path: Option<String>,
    offset: Option<usize>,
    count: Option<usize>,
}

pub async fn bucket(
    State(app): State<AppState>,
    user: User,
    Path(id): Path<String>,
    Query(query): Query<Browse>,
) -> Result<Json<Vec<Value>>> {
    user.resource(&app.db(), "cloud_connections", &id)?;
    let mut files = entries(query.prefix);
    files.retain(|file| file["id"].as_str() > query.prev_key.as_deref());
    files.truncate(query.count.unwrap_or(usize::MAX));
    Ok(Json(files))
}

pub async fn gateway(
    State(app): State<AppState>,
    user: User,
    Path(id): Path<String>,
    Query(query): Query<Browse>,
) -> Result<Json<Value>> {
    let db = app.db();
    let provider = text(
        &user.resource(&db, "cloud_connections", &id)?.fields,
        "provider",
    );
    ensure(
        provider == Some("storage_gateway"),
        StatusCode::BAD_REQUEST,
        "the connection is not a storage gateway",
    )?;
    let mut rest = entries(query.path)
        .into_iter()
        .skip(query.offset.unwrap_or(0));
    let files: Value = rest
        .by_ref()
        .take(query.count.unwrap_or(usize::MAX))
        .collect();
    Ok(Json(
        json!({"files": files, "more_data": rest.next().is_some()}),
    ))
}
