//! Uploading into a package, and listing its files.

use std::collections::HashMap;

use axum::Json;
use axum::extract::{Path, State};
use axum::response::NoContent;
use http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::sandbox::auth::{PackageToken, WritablePackage, require_kind};
use crate::sandbox::database::Database;
use crate::sandbox::error::{ApiError, Result, ensure};
use crate::sandbox::extract::{JsonBody, Origin, Query};
use crate::sandbox::model::{Fields, File, Package, merged, text};
use crate::sandbox::object::{Object, Part};
use crate::sandbox::state::AppState;
use crate::sandbox::storage::presign::{Operation, blueprint, object_key};
use crate::sandbox::table::new_id;
use crate::sandbox::tokens::Kind;

fn view(file: &File) -> Value {
    merged(&file.fields, json!({"id": file.id, "completed": file.is_directory() || file.object.is_some()}))
}

fn open_package<'a>(db: &'a mut Database, id: &str) -> Result<&'a mut Package> {
    let package = db.packages.get_mut(id)?;
    ensure(package.state() == "new", StatusCode::BAD_REQUEST, "the package is closed")?;
    Ok(package)
}

#[derive(Deserialize)]
pub struct Upload {
    upload_id: String,
}

impl Upload {
    fn parts<'a>(&self, file: &'a File) -> Result<&'a HashMap<u16, Part>> {
        let parts = file.uploads.get(&self.upload_id);
        parts.ok_or_else(|| ApiError::bad_request("upload_id is not that of an open upload of this file"))
    }
}

pub async fn spec(State(app): State<AppState>) -> Json<Value> {
    let settings = &app.db().settings;
    Json(json!({
        "max_chunk_count": settings.max_chunk_count,
        "max_chunk_size": settings.max_chunk_size,
        "min_chunk_size": settings.min_chunk_size,
    }))
}

pub async fn list(State(app): State<AppState>, PackageToken(grant): PackageToken) -> Result<Json<Value>> {
    let mut db = app.db();
    require_kind(&mut db, &grant, &[Kind::Read, Kind::Management])?;
    let package = db.packages.get_mut(&grant.subject)?;
    package.throttle_if_large()?;
    Ok(Json(package.files.iter().chain(package.zips()).map(view).collect()))
}

fn validate(file: &File) -> Result<()> {
    let name = text(&file.fields, "name").ok_or_else(|| ApiError::bad_request("name is required"))?;
    ensure(!name.contains('/'), StatusCode::BAD_REQUEST, "name has a slash; send the folder as path")?;
    let is_text = file.fields.get("path").is_none_or(Value::is_string);
    ensure(is_text, StatusCode::BAD_REQUEST, "path must be a string")?;
    let is_known = matches!(text(&file.fields, "kind"), Some("file" | "directory"));
    ensure(is_known, StatusCode::BAD_REQUEST, "kind must be file or directory")
}

pub async fn create(
    State(app): State<AppState>,
    WritablePackage(package): WritablePackage,
    origin: Origin,
    JsonBody(mut fields): JsonBody<Fields>,
) -> Result<(StatusCode, Json<Value>)> {
    // The size is not known before the file is finalized.
    fields.remove("size");
    let id = new_id();
    let file = File::new(&id, fields, None);
    validate(&file)?;
    let mut db = app.db();
    let mut reply = json!({
        "file": view(&file),
        // The spec spells this key without the s.
        "max_chunks_count": db.settings.max_chunk_count,
        "max_chunk_size": db.settings.max_chunk_size,
        "min_chunk_size": db.settings.min_chunk_size,
        "create_blueprint": null,
    });
    if !file.is_directory() {
        reply["create_blueprint"] = blueprint(&db, &origin, &object_key(&package, &id), Operation::CreateUpload);
    }
    open_package(&mut db, &package)?.files.insert(&id, file);
    db.stats.files_created += 1;
    Ok((StatusCode::CREATED, Json(reply)))
}

pub async fn remove(
    State(app): State<AppState>,
    WritablePackage(package): WritablePackage,
    Path((_, id)): Path<(String, String)>,
) -> Result<NoContent> {
    open_package(&mut app.db(), &package)?.files.remove(&id)?;
    Ok(NoContent)
}

#[derive(Deserialize)]
pub struct ChunkRange {
    start: Option<u16>,
    count: Option<u16>,
}

pub async fn chunk_blueprints(
    State(app): State<AppState>,
    WritablePackage(package): WritablePackage,
    Path((_, id)): Path<(String, String)>,
    Query(range): Query<ChunkRange>,
    origin: Origin,
    JsonBody(upload): JsonBody<Upload>,
) -> Result<Json<Value>> {
    let mut db = app.db();
    upload.parts(open_package(&mut db, &package)?.files.get(&id)?)?;
    let (start, limit) = (range.start.unwrap_or(0), db.settings.max_chunk_count);
    let end = start.checked_add(range.count.unwrap_or(1)).filter(|end| *end <= limit);
    let end = end.ok_or_else(|| ApiError::bad_request(format!("a file has {limit} chunks at most")))?;
    let (key, upload_id) = (object_key(&package, &id), &upload.upload_id);
    let for_chunk = |index| blueprint(&db, &origin, &key, Operation::UploadPart { upload_id, number: index + 1 });
    Ok(Json((start..end).map(for_chunk).collect()))
}

#[derive(Deserialize)]
pub struct Finalize {
    size: usize,
    file_extras: Upload,
    chunk_extras: Vec<Chunk>,
}

#[derive(Deserialize)]
struct Chunk {
    #[serde(rename = "partNumber", alias = "part_number")]
    number: String,
    etag: String,
}

/// Applies the rules of S3's CompleteMultipartUpload.
fn assemble(uploaded: &HashMap<u16, Part>, chunks: &[Chunk], min_size: usize) -> Result<Object> {
    ensure(!chunks.is_empty(), StatusCode::BAD_REQUEST, "chunk_extras is empty; an empty file has one empty chunk")?;
    let mut parts = Vec::new();
    let mut previous = 0;
    for (index, chunk) in chunks.iter().enumerate() {
        let number = chunk.number.parse().unwrap_or(0);
        ensure(number > previous, StatusCode::BAD_REQUEST, "part numbers must ascend from 1")?;
        let Some(part) = uploaded.get(&number).filter(|part| part.etag() == chunk.etag) else {
            return Err(ApiError::bad_request(format!("no part {number} has that etag, with its quotes")));
        };
        if part.bytes.len() < min_size && index + 1 < chunks.len() {
            return Err(ApiError::bad_request(format!("part {number} is under {min_size} bytes, and is not the last")));
        }
        parts.push(part.clone());
        previous = number;
    }
    Ok(Object::from_parts(parts))
}

pub async fn finalize(
    State(app): State<AppState>,
    WritablePackage(package): WritablePackage,
    Path((_, id)): Path<(String, String)>,
    JsonBody(body): JsonBody<Finalize>,
) -> Result<NoContent> {
    let mut db = app.db();
    let min_size = db.settings.min_chunk_size;
    let file = open_package(&mut db, &package)?.files.get_mut(&id)?;
    let object = assemble(body.file_extras.parts(file)?, &body.chunk_extras, min_size)?;
    ensure(body.size == object.size, StatusCode::BAD_REQUEST, "size is not the sum of the chunks")?;
    file.complete(object);
    db.stats.files_finalized += 1;
    Ok(NoContent)
}

pub async fn finalize_package(State(app): State<AppState>, WritablePackage(id): WritablePackage) -> Result<NoContent> {
    let mut db = app.db();
    let package = open_package(&mut db, &id)?;
    ensure(package.has_content(), StatusCode::BAD_REQUEST, "the package has no finalized file")?;
    package.finalized = true;
    db.stats.packages_finalized += 1;
    Ok(NoContent)
}
