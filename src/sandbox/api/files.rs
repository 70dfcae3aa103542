//! Handles uploads into a package, and lists the package's files.
//!
//! A client creates a file, asks for a blueprint (a pre-signed request to storage) for each chunk,
//! sends the chunks to storage, and finalizes the file. After the last file, it finalizes the
//! package. A chunk is what S3 calls a part.

use std::collections::HashMap;

use axum::Json;
use axum::extract::{Path, State};
use axum::response::NoContent;
use http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::sandbox::app::AppState;
use crate::sandbox::auth::{PackageToken, WritablePackage, require_kind};
use crate::sandbox::error::{ApiError, Result, ensure};
use crate::sandbox::extract::{JsonBody, Origin, Query};
use crate::sandbox::model::{Fields, File, SandboxPackage, merged, text};
use crate::sandbox::object::{Object, Part};
use crate::sandbox::settings::{Settings, UploadIdCheck};
use crate::sandbox::storage::presign::{Operation, blueprint, object_key};
use crate::sandbox::table::{Table, new_id, new_secret};
use crate::sandbox::tokens::Kind;

const UPLOAD_NOT_OPEN: &str = "upload_id is not that of an open upload of this file";

/// Returns a file as the API shows it. The setting `lists_completed` adds the field `completed`,
/// unless a test has put that field into the file itself.
fn view(file: &File, settings: &Settings) -> Value {
    let mut view = merged(&file.fields, json!({"id": file.id}));
    if settings.lists_completed && !file.fields.contains_key("completed") {
        view["completed"] = file.is_complete().into();
    }
    view
}

/// Returns the package, or fails if the package no longer accepts uploads.
fn require_open_package<'a>(
    packages: &'a mut Table<SandboxPackage>,
    id: &str,
) -> Result<&'a mut SandboxPackage> {
    let package = packages.get_mut(id)?;
    let is_open = package.state() == "new";
    ensure(is_open, StatusCode::BAD_REQUEST, "the package is closed")?;
    Ok(package)
}

/// Names a multipart upload by the id that storage has given it.
#[derive(Deserialize)]
pub struct UploadReference {
    upload_id: String,
}

/// Reports the limits on the size and the number of chunks.
pub async fn chunk_limits(State(app): State<AppState>) -> Json<Value> {
    let settings = &app.db().settings;
    Json(json!({
        "max_chunk_count": settings.max_chunk_count,
        "max_chunk_size": settings.max_chunk_size,
        "min_chunk_size": settings.min_chunk_size,
    }))
}

/// Lists a package's files, followed by the zips that MASV adds to a finalized package.
pub async fn list(
    State(app): State<AppState>,
    PackageToken(grant): PackageToken,
) -> Result<Json<Value>> {
    let db = &mut *app.db();
    require_kind(db, &grant, &[Kind::Read, Kind::Management])?;
    // `grant` describes the request's token, and its subject is the id that the token is for.
    let package_id = &grant.subject;
    let package = db.packages.get_mut(package_id)?;
    // A package with many files answers 429 if it is listed again too soon.
    package.throttle_if_large()?;
    let listed = package
        .files
        .iter()
        .filter(|file| db.settings.lists_unfinished || file.is_complete());
    let views = listed
        .chain(package.zips())
        .map(|file| view(file, &db.settings));
    Ok(Json(views.collect()))
}

/// Fails with 400 unless the file has a valid `name`, `path` and `kind`.
fn validate(file: &File) -> Result<()> {
    let name =
        text(&file.fields, "name").ok_or_else(|| ApiError::bad_request("name is required"))?;
    ensure(
        !name.contains('/'),
        StatusCode::BAD_REQUEST,
        "name has a slash; send the folder as path",
    )?;
    let is_path_valid = file.fields.get("path").is_none_or(Value::is_string);
    ensure(
        is_path_valid,
        StatusCode::BAD_REQUEST,
        "path must be a string",
    )?;
    let is_kind_valid = matches!(text(&file.fields, "kind"), Some("file" | "directory"));
    ensure(
        is_kind_valid,
        StatusCode::BAD_REQUEST,
        "kind must be file or directory",
    )
}

/// Adds a file or a directory. For a file, the reply has the blueprint that starts its upload.
pub async fn create(
    State(app): State<AppState>,
    WritablePackage(package_id): WritablePackage,
    origin: Origin,
    JsonBody(mut fields): JsonBody<Fields>,
) -> Result<(StatusCode, Json<Value>)> {
    // The client's `size` and `completed` are dropped, because only finalizing the file sets them.
    fields.retain(|key, _| key != "size" && key != "completed");
    let id = new_id();
    let no_content_yet = None;
    let file = File::new(&id, fields, no_content_yet);
    validate(&file)?;
    let mut db = app.db();
    let mut reply = json!({
        "file": view(&file, &db.settings),
        // MASV writes `chunks` in this reply, but `chunk` in the reply of `chunk_limits`.
        "max_chunks_count": db.settings.max_chunk_count,
        "max_chunk_size": db.settings.max_chunk_size,
        "min_chunk_size": db.settings.min_chunk_size,
        "create_blueprint": null,
    });
    if !file.is_directory() {
        let key = object_key(&package_id, &id);
        reply["create_blueprint"] = blueprint(&db, &origin, &key, Operation::CreateUpload);
    }
    let package = require_open_package(&mut db.packages, &package_id)?;
    package.files.insert(&id, file);
    db.stats.files_created += 1;
    Ok((StatusCode::CREATED, Json(reply)))
}

pub async fn remove(
    State(app): State<AppState>,
    WritablePackage(package_id): WritablePackage,
    Path((_package, id)): Path<(String, String)>,
) -> Result<NoContent> {
    require_open_package(&mut app.db().packages, &package_id)?
        .files
        .remove(&id)?;
    Ok(NoContent)
}

/// Selects `count` chunks, beginning at the index `start`. Chunks are numbered from 0, whereas S3's
/// parts are numbered from 1.
#[derive(Deserialize)]
pub struct ChunkRange {
    start: Option<u16>,
    count: Option<u16>,
}

/// Returns a blueprint for uploading each of the requested chunks.
pub async fn chunk_blueprints(
    State(app): State<AppState>,
    WritablePackage(package_id): WritablePackage,
    Path((_package, id)): Path<(String, String)>,
    Query(range): Query<ChunkRange>,
    origin: Origin,
    JsonBody(upload): JsonBody<UploadReference>,
) -> Result<Json<Value>> {
    let db = &mut *app.db();
    let file = require_open_package(&mut db.packages, &package_id)?
        .files
        .get_mut(&id)?;
    let start = range.start.unwrap_or(0);
    let limit = db.settings.max_chunk_count;
    let end = start
        .checked_add(range.count.unwrap_or(1))
        .filter(|end| *end <= limit);
    let end =
        end.ok_or_else(|| ApiError::bad_request(format!("a file has {limit} chunks at most")))?;
    let key = object_key(&package_id, &id);
    let upload_id = &upload.upload_id;
    // With `continue_uploads` off, the sandbox discards an upload that was interrupted. The API
    // never sees the chunks, so its only sign of an interruption is a second request for a chunk's
    // blueprint.
    let chunks_signed_before = match file.unexpired_upload(upload_id, &db.settings) {
        Some(multipart) => multipart.mark_signed(start..end),
        None => 0,
    };
    if chunks_signed_before > 0 && !db.settings.continue_uploads {
        file.uploads.remove(upload_id);
    }
    // With `UploadIdCheck::Storage`, the API signs for any upload id, and storage refuses an
    // unknown id later.
    let may_sign = file.uploads.contains_key(upload_id)
        || db.settings.upload_id_check == UploadIdCheck::Storage;
    ensure(may_sign, StatusCode::BAD_REQUEST, UPLOAD_NOT_OPEN)?;
    let for_chunk = |index| {
        let number = index + 1;
        blueprint(
            db,
            &origin,
            &key,
            Operation::UploadPart { upload_id, number },
        )
    };
    Ok(Json((start..end).map(for_chunk).collect()))
}

/// Holds the body of the request that finalizes a file.
#[derive(Deserialize)]
pub struct FinalizeBody {
    size: usize,
    file_extras: UploadReference,
    chunk_extras: Vec<Chunk>,
}

#[derive(Deserialize)]
struct Chunk {
    // MASV's clients use both spellings.
    #[serde(rename = "partNumber", alias = "part_number")]
    number: String,
    etag: String,
}

/// Joins the uploaded parts that `chunks` names into an object, by the rules of S3's
/// `CompleteMultipartUpload`.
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
    let mut previous_number = 0;
    for (index, chunk) in chunks.iter().enumerate() {
        // Text that is not a number becomes 0, which the next check refuses.
        let number = chunk.number.parse().unwrap_or(0);
        ensure(
            number > previous_number,
            StatusCode::BAD_REQUEST,
            "part numbers must ascend from 1",
        )?;
        // A stored ETag has quotes around it. Unless `strict` is on, the client may leave them out.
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
        let is_last = index + 1 == chunks.len();
        if part.bytes.len() < min_size && !is_last {
            return Err(ApiError::bad_request(format!(
                "part {number} is under {min_size} bytes, and is not the last"
            )));
        }
        parts.push(part.clone());
        previous_number = number;
    }
    Ok(Object::from_parts(parts))
}

/// Completes a file's upload, after checking the chunks and the size that the client reports.
pub async fn finalize_file(
    State(app): State<AppState>,
    WritablePackage(package_id): WritablePackage,
    Path((_package, id)): Path<(String, String)>,
    JsonBody(body): JsonBody<FinalizeBody>,
) -> Result<NoContent> {
    let db = &mut *app.db();
    let file = require_open_package(&mut db.packages, &package_id)?
        .files
        .get_mut(&id)?;
    let upload = file.unexpired_upload(&body.file_extras.upload_id, &db.settings);
    let upload = upload.ok_or_else(|| ApiError::bad_request(UPLOAD_NOT_OPEN))?;
    let object = assemble(&upload.parts, &body.chunk_extras, &db.settings)?;
    ensure(
        body.size == object.size,
        StatusCode::BAD_REQUEST,
        "size is not the sum of the chunks",
    )?;
    file.complete(object);
    db.stats.files_finalized += 1;
    Ok(NoContent)
}

/// Closes a package to uploads, and mails a separate link to each recipient.
pub async fn finalize_package(
    State(app): State<AppState>,
    WritablePackage(id): WritablePackage,
) -> Result<NoContent> {
    let mut db = app.db();
    let package = require_open_package(&mut db.packages, &id)?;
    ensure(
        package.has_content(),
        StatusCode::BAD_REQUEST,
        "the package has no finalized file",
    )?;
    package.finalized = true;
    let password = package.password.clone();
    for email in recipients(package) {
        let link_id = new_id();
        let link = db.add_link(&link_id, &id, &new_secret(), password.as_deref());
        link.email = Some(email);
        db.mail(&link_id)?;
    }
    db.stats.packages_finalized += 1;
    Ok(NoContent)
}

/// Returns the addresses in the package's `recipients`, and skips entries that are empty or are
/// not strings.
fn recipients(package: &SandboxPackage) -> Vec<String> {
    let Some(Value::Array(entries)) = package.fields.get("recipients") else {
        return Vec::new();
    };
    entries
        .iter()
        .filter_map(Value::as_str)
        .filter(|email| !email.is_empty())
        .map(String::from)
        .collect()
}
