//! Lets a client browse the storage behind a cloud connection. Every cloud connection shows the
//! same few entries.
//!
//! The storage is either a bucket, as in S3, or a *storage gateway*. A storage gateway is one of
//! MASV's kinds of cloud connection, and has nothing to do with the proxy's `Gateway`.

use axum::Json;
use axum::extract::{Path, State};
use http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::sandbox::app::AppState;
use crate::sandbox::auth::User;
use crate::sandbox::error::{Result, ensure};
use crate::sandbox::extract::Query;
use crate::sandbox::model::text;

/// Describes a file or a directory in connected storage.
struct StorageEntry {
    parent: &'static str,
    name: &'static str,
    /// Holds the size of a file. A directory has `None`.
    size: Option<u64>,
}

/// Lists the entries of every cloud connection, sorted by path.
const ENTRIES: [StorageEntry; 4] = [
    StorageEntry {
        parent: "",
        name: "footage",
        size: None,
    },
    StorageEntry {
        parent: "footage",
        name: "take-1.mov",
        size: Some(1_048_576),
    },
    StorageEntry {
        parent: "footage",
        name: "take-2.mov",
        size: Some(2_097_152),
    },
    StorageEntry {
        parent: "",
        name: "notes.txt",
        size: Some(512),
    },
];

/// Returns the entries directly inside `directory`. `None` stands for the root.
fn entries(directory: Option<String>) -> Vec<Value> {
    let directory = directory.unwrap_or_default();
    let inside = ENTRIES
        .iter()
        .filter(|entry| entry.parent == directory.trim_matches('/'));
    let views = inside.map(|StorageEntry { parent, name, size }| {
        let path = format!("{parent}/{name}");
        let kind = if size.is_some() { "file" } else { "directory" };
        json!({"id": path.trim_start_matches('/'), "name": name, "kind": kind, "size": size})
    });
    views.collect()
}

/// Holds the query of a listing. A bucket is browsed by `prefix` and `prev_key`, and a storage
/// gateway by `path` and `offset`.
#[derive(Deserialize)]
pub struct BrowseQuery {
    /// Names the directory of a bucket to list.
    prefix: Option<String>,
    /// Holds the id of the last entry on the previous page of a bucket.
    prev_key: Option<String>,
    /// Names the directory of a storage gateway to list.
    path: Option<String>,
    /// Says how many entries of a storage gateway to skip.
    offset: Option<usize>,
    /// Limits the entries on a page, for both kinds of storage.
    count: Option<usize>,
}

/// Lists one page of a directory in a bucket.
pub async fn browse_bucket(
    State(app): State<AppState>,
    user: User,
    Path(id): Path<String>,
    Query(query): Query<BrowseQuery>,
) -> Result<Json<Vec<Value>>> {
    // This call fails unless the cloud connection belongs to one of the user's teams.
    user.resource(&app.db(), "cloud_connections", &id)?;
    let mut files = entries(query.prefix);
    if let Some(prev_key) = &query.prev_key {
        files.retain(|file| file["id"].as_str().is_some_and(|id| id > prev_key.as_str()));
    }
    files.truncate(query.count.unwrap_or(usize::MAX));
    Ok(Json(files))
}

/// Lists one page of a directory on a storage gateway.
pub async fn browse_storage_gateway(
    State(app): State<AppState>,
    user: User,
    Path(id): Path<String>,
    Query(query): Query<BrowseQuery>,
) -> Result<Json<Value>> {
    let db = app.db();
    let connection = user.resource(&db, "cloud_connections", &id)?;
    let provider = text(&connection.fields, "provider");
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
