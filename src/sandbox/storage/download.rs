//! Imitates S3's `GetObject`, with ranges and preconditions.

use std::convert::Infallible;
use std::ops::Range;

use axum::body::Body;
use axum::extract::{Path, State};
use axum::response::IntoResponse;
use futures_util::stream;
use http::header::{
    ACCEPT_RANGES, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, ETAG, IF_MATCH, IF_RANGE,
    LAST_MODIFIED, RANGE,
};
use http::{HeaderMap, StatusCode};

use super::error::S3Error;
use crate::sandbox::app::AppState;
use crate::sandbox::extract::header;

/// Serves an uploaded file or a package's zip, either whole or the range that the request asks for.
pub async fn get_object(
    State(app): State<AppState>,
    Path((package_id, file_id)): Path<(String, String)>,
    headers: HeaderMap,
) -> Result<impl IntoResponse, S3Error> {
    let mut db = app.db();
    let file = db
        .packages
        .get(&package_id)
        .and_then(|package| package.file_or_zip(&file_id));
    // `content` is `None` until the file's upload has finished.
    let object = file
        .ok()
        .and_then(|file| file.content.clone())
        .ok_or(S3Error::NO_SUCH_KEY)?;
    let modified = httpdate::fmt_http_date(object.modified);

    if let Some(tags) = header(&headers, IF_MATCH)
        && !matches_etag(tags, &object.etag)
    {
        return Err(S3Error::PRECONDITION_FAILED);
    }
    // `If-Range` holds the ETag or the date of the version that the client has. If the file has
    // changed since then, `Range` is ignored and the whole file is sent.
    let is_unchanged =
        header(&headers, IF_RANGE).is_none_or(|sent| sent == object.etag || sent == modified);
    let requested = match header(&headers, RANGE) {
        Some(text) if is_unchanged => parse_range(text, object.size),
        _ => None,
    };
    let mut status = StatusCode::OK;
    let mut range_headers = HeaderMap::new();
    let range = match requested {
        None => 0..object.size,
        Some(range) if range.is_empty() => return Err(S3Error::INVALID_RANGE),
        Some(range) => {
            let text = format!("bytes {}-{}/{}", range.start, range.end - 1, object.size);
            status = StatusCode::PARTIAL_CONTENT;
            range_headers.insert(CONTENT_RANGE, text.parse().expect("the text is ASCII"));
            range
        }
    };

    if let Ok(package) = db.packages.get_mut(&package_id) {
        package.downloaded_bytes += range.len();
    }
    db.stats.downloads += 1;
    db.stats.bytes_downloaded += range.len();
    let headers = [
        (CONTENT_TYPE, "application/octet-stream".to_owned()),
        (CONTENT_LENGTH, range.len().to_string()),
        (ACCEPT_RANGES, "bytes".to_owned()),
        (ETAG, object.etag.clone()),
        (LAST_MODIFIED, modified),
    ];
    let slices = object.read(range).into_iter().map(Ok::<_, Infallible>);
    let body = Body::from_stream(stream::iter(slices));
    Ok((status, headers, range_headers, body))
}

/// Returns whether the comma-separated `tags` of an `If-Match` header include `etag` or `*`.
fn matches_etag(tags: &str, etag: &str) -> bool {
    tags.split(',')
        .map(str::trim)
        .any(|tag| tag == "*" || tag == etag)
}

/// Returns the range of bytes that a `Range` header selects. The range is empty if it selects no
/// byte of the file. Returns `None` for a header that is malformed or lists several ranges, because
/// S3 ignores such a header.
fn parse_range(text: &str, size: usize) -> Option<Range<usize>> {
    match text.strip_prefix("bytes=")?.split_once('-')? {
        // `bytes=-500` selects the last 500 bytes.
        ("", length) => Some(size.saturating_sub(length.parse().ok()?)..size),
        // `bytes=500-` selects everything from offset 500 on.
        (first, "") => Some(first.parse().ok()?..size),
        // `bytes=0-499` selects the first 500 bytes, because the last offset is included.
        (first, last) => {
            let first: usize = first.parse().ok()?;
            let last: usize = last.parse().ok()?;
            if first > last {
                return None;
            }
            let end = last.saturating_add(1).min(size);
            Some(first..end)
        }
    }
}
