//! Uploading into a package, and listing its files.

use std::collections::HashMap;

use axum::Json;
use axum::extract::{Path, State};
use axum::response::NoContent;
use http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::sandbox::auth::{PackageToken, WritablePackage, require_kind};
use crate::sandbox::error::{ApiError, Result, ensure};
use crate::sandbox::extract::{JsonBody, Origin, Query};
use crate::sandbox::model::{Fields, File, Package, merged, text};
use crate::sandbox::object::{Object, Part};
use crate::sandbox::settings::{Settings, UploadIdCheck};
use crate::sandbox::state::AppState;
use crate::sandbox::storage::presign::{Operation, blueprint, object_key};
use crate::sandbox::table::{Table, new_id, new_secret};
use crate::sandbox::tokens::Kind;

const NOT_OPEN: &str = "upload_id is not that of an open upload of this file";

fn view(file: &File, settings: &Settings) -> Value {
    let mut view = merged(&file.fields, json!({"id": file.id}));
    if settings.lists_completed && !file.fields.contains_key("completed") {
        view["completed"] = file.is_complete().into();
    }
    view
}

fn open_package<'a>(packages: &'a mut Table<Package>, id: &str) -> Result<&'a mut Package> {
    let package = packages.get_mut(id)?;
    ensure(
        package.state() == "new",
        StatusCode::BAD_REQUEST,
        "the package is closed",
    )?;
    Ok(package)
}

#[derive(Deserialize)]
pub struct Upload {
    upload_id: String,
}

pub async fn spec(State(app): State<AppState>) -> Json<Value> {
    let settings = &app.db().settings;
    Json(json!({
        "max_chunk_count": settings.max_chunk_count,
        "max_chunk_size": settings.max_chunk_size,
        "min_chunk_size": settings.min_chunk_size,
    }))
}

pub async fn list(
    State(app): State<AppState>,
    PackageToken(grant): PackageToken,
) -> Result<Json<Value>> {
    let db = &mut *app.db();
    require_kind(db, &grant, &[Kind::Read, Kind::Management])?;
    let package = db.packages.get_mut(&grant.subject)?;
    package.throttle_if_large()?;
    let listed = package
        .files
        .iter()
        .filter(|file| db.settings.lists_unfinished || file.is_complete());
    Ok(Json(
        listed
            .chain(package.zips())
            .map(|file| view(file, &db.settings))
            .collect(),
    ))
}

fn validate(file: &File) -> Result<()> {
    let name =
        text(&file.fields, "name").ok_or_else(|| ApiError::bad_request("name is required"))?;
    ensure(
        !name.contains('/'),
        StatusCode::BAD_REQUEST,
        "name has a slash; send the folder as path",
    )?;
    let is_text = file.fields.get("path").is_none_or(Value::is_string);
    ensure(is_text, StatusCode::BAD_REQUEST, "path must be a string")?;
    let is_known = matches!(text(&file.fields, "kind"), Some("file" | "directory"));
    ensure(
        is_known,
        StatusCode::BAD_REQUEST,
        "kind must be file or directory",
    )
}

pub async fn create(
    State(app): State<AppState>,
    WritablePackage(package): WritablePackage,
    origin: Origin,
    JsonBody(mut fields): JsonBody<Fields>,
) -> Result<(StatusCode, Json<Value>)> {
    // The size is not known before the file is finalized.
    fields.retain(|key, _| key != "size" && key != "completed");
    let id = new_id();
    let file = File::new(&id, fields, None);
    validate(&file)?;
    let mut db = app.db();
    let mut reply = json!({
        "file": view(&file, &db.settings),
        // The spec spells this key without the s.
        "max_chunks_count": db.settings.max_chunk_count,
        "max_chunk_size": db.settings.max_chunk_size,
        "min_chunk_size": db.settings.min_chunk_size,
        "create_blueprint": null,
    });
    if !file.is_directory() {
        reply["create_blueprint"] = blueprint(
            &db,
            &origin,
            &object_key(&package, &id),
            Operation::CreateUpload,
        );
    }
    open_package(&mut db.packages, &package)?
        .files
        .insert(&id, file);
    db.stats.files_created += 1;
    Ok((StatusCode::CREATED, Json(reply)))
}

pub async fn remove(
    State(app): State<AppState>,
    WritablePackage(package): WritablePackage,
    Path((_, id)): Path<(String, String)>,
) -> Result<NoContent> {
    open_package(&mut app.db().packages, &package)?
        .files
        .remove(&id)?;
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
    let db = &mut *app.db();
    let file = open_package(&mut db.packages, &package)?
        .files
        .get_mut(&id)?;
    let start = range.start.unwrap_or(0);
    let limit = db.settings.max_chunk_count;
    let end = start
        .checked_add(range.count.unwrap_or(1))
        .filter(|end| *end <= limit);
    let end =
        end.ok_or_else(|| ApiError::bad_request(format!("a file has {limit} chunks at most")))?;
    let key = object_key(&package, &id);
    let upload_id = &upload.upload_id;
    let open = file.open_upload(upload_id, &db.settings);
    // Asking again for a chunk is the only sign of an interruption that the API sees.
    let is_continued = open.is_some_and(|open| {
        (start..end)
            .filter(|index| !open.signed.insert(*index))
            .count()
            > 0
    });
    if is_continued && !db.settings.continue_uploads {
        file.uploads.remove(upload_id);
    }
    let is_signed = file.uploads.contains_key(upload_id)
        || db.settings.upload_id_check == UploadIdCheck::Storage;
    ensure(is_signed, StatusCode::BAD_REQUEST, NOT_OPEN)?;
    let for_chunk = |index| {
        blueprint(
            db,
            &origin,
            &key,
            Operation::UploadPart {
                upload_id,
                number: index + 1,
            },
        )
    };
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
fn assemble(
    uploaded: &HashMap<u16, Part>,
    chunks: &[Chunk],
    settings: &Settings,
) -> Result<Object> {
    let min_size = settings.min_chunk_size;
    ensure(
        !chunks.is_empty(),
        StatusCode::BAD_REQUEST,
        "chunk_extras is empty; an empty file has one empty chunk",
    )?;
    let mut parts = Vec::new();
    let mut previous = 0;
    for (index, chunk) in chunks.iter().enumerate() {
        let number = chunk.number.parse().unwrap_or(0);
        ensure(
            number > previous,
            StatusCode::BAD_REQUEST,
            "part numbers must ascend from 1",
        )?;
        let etag = if settings.strict {
            chunk.etag.clone()
        } else {
            format!("\"{}\"", chunk.etag.trim_matches('"'))
        };
        let Some(part) = uploaded.get(&number).filter(|part| part.etag() == etag) else {
            return Err(ApiError::bad_request(format!(
                "no part {number} has that etag, with its quotes"
            )));
        };
        if part.bytes.len() < min_size && index + 1 < chunks.len() {
            return Err(ApiError::bad_request(format!(
                "part {number} is under {min_size} bytes, and is not the last"
            )));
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
    let db = &mut *app.db();
    let file = open_package(&mut db.packages, &package)?
        .files
        .get_mut(&id)?;
    let upload = file.open_upload(&body.file_extras.upload_id, &db.settings);
    let object = assemble(
        &upload.ok_or_else(|| ApiError::bad_request(NOT_OPEN))?.parts,
        &body.chunk_extras,
        &db.settings,
    )?;
    ensure(
        body.size == object.size,
        StatusCode::BAD_REQUEST,
        "size is not the sum of the chunks",
    )?;
    file.complete(object);
    db.stats.files_finalized += 1;
    Ok(NoContent)
}

pub async fn finalize_package(
    State(app): State<AppState>,
    WritablePackage(id): WritablePackage,
) -> Result<NoContent> {
    let mut db = app.db();
    let package = open_package(&mut db.packages, &id)?;
    ensure(
        package.has_content(),
        StatusCode::BAD_REQUEST,
        "the package has no finalized file",
    )?;
    package.finalized = true;
    let recipients = package
        .fields
        .get("recipients")
        .cloned()
        .unwrap_or_default();
    let password = package.password.clone();
    for email in recipients
        .as_array()
        .into_iter()
        .flatten()
        .filter_map(Value::as_str)
        .filter(|email| !email.is_empty())
    {
        let link = new_id();
        db.add_link(&link, &id, &new_secret(), password.as_deref())
            .email = Some(email.into());
        db.mail(&link)?;
    }
    db.stats.packages_finalized += 1;
    Ok(NoContent)
}
