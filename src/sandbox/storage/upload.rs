//! Imitates S3's multipart upload. The sandbox's storage starts an upload and takes its parts. The
//! sandbox's API completes the upload when the client finalizes the file, so storage has no route
//! for that step.

use axum::body::Bytes;
use axum::extract::{Path, Query, State};
use axum::response::IntoResponse;
use base64::{Engine, engine::general_purpose::STANDARD as BASE64};
use http::HeaderMap;
use http::header::{CONTENT_LENGTH, ETAG};
use serde::Deserialize;

use super::error::{S3Error, Xml};
use super::presign::object_key;
use crate::sandbox::app::AppState;
use crate::sandbox::extract::header;
use crate::sandbox::model::{File, Multipart, SandboxPackage};
use crate::sandbox::object::Part;
use crate::sandbox::table::{Table, new_secret};

/// Limits the size of a part that is hashed directly in the handler. Larger parts are hashed in
/// blocking tasks, which can finish in any order. Hashing small parts directly keeps their replies
/// in the order in which the parts arrived.
const SMALL_PART_BYTES: usize = 1024;

/// Returns the file, or `None` if the file does not exist or is already finalized.
fn unfinished_file<'a>(
    packages: &'a mut Table<SandboxPackage>,
    package: &str,
    file: &str,
) -> Option<&'a mut File> {
    let file = packages.get_mut(package).ok()?.files.get_mut(file).ok()?;
    let is_finalized = file.content.is_some();
    if is_finalized { None } else { Some(file) }
}

/// Starts a multipart upload. As in S3, each call starts a separate upload.
pub async fn start_upload(
    State(app): State<AppState>,
    Path((package, file)): Path<(String, String)>,
) -> Result<Xml, S3Error> {
    let key = object_key(&package, &file);
    let upload_id = new_secret();
    let mut db = app.db();
    let file = unfinished_file(&mut db.packages, &package, &file).ok_or(S3Error::NO_SUCH_KEY)?;
    file.uploads.insert(upload_id.clone(), Multipart::default());
    Ok(Xml(format!(
        "<InitiateMultipartUploadResult xmlns=\"http://s3.amazonaws.com/doc/2006-03-01/\">\
         <Bucket>sandbox</Bucket><Key>{key}</Key><UploadId>{upload_id}</UploadId>\
         </InitiateMultipartUploadResult>"
    )))
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PartQuery {
    upload_id: String,
    part_number: u16,
}

/// Stores one part of an open upload, and answers with the part's ETag.
pub async fn store_part(
    State(app): State<AppState>,
    Path((package, file)): Path<(String, String)>,
    Query(query): Query<PartQuery>,
    headers: HeaderMap,
    body: Bytes,
) -> Result<impl IntoResponse, S3Error> {
    if !headers.contains_key(CONTENT_LENGTH) {
        return Err(S3Error::MISSING_CONTENT_LENGTH);
    }
    let part = if body.len() <= SMALL_PART_BYTES {
        Part::new(body)
    } else {
        // A large part is hashed in a blocking task, so that it does not hold up other requests.
        let hashed = tokio::task::spawn_blocking(|| Part::new(body)).await;
        hashed.map_err(|_| S3Error::INTERNAL_ERROR)?
    };
    if header(&headers, "content-md5").is_some_and(|sent| sent != BASE64.encode(part.md5)) {
        return Err(S3Error::BAD_DIGEST);
    }
    let etag = part.etag();
    let size = part.bytes.len();
    let db = &mut *app.db();
    let file = unfinished_file(&mut db.packages, &package, &file).ok_or(S3Error::NO_SUCH_UPLOAD)?;
    let upload = file
        .unexpired_upload(&query.upload_id, &db.settings)
        .ok_or(S3Error::NO_SUCH_UPLOAD)?;
    upload.parts.insert(query.part_number, part);
    db.stats.parts_uploaded += 1;
    db.stats.bytes_uploaded += size;
    Ok([(ETAG, etag)])
}
