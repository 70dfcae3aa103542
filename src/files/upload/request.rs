//! Reads and validates what an upload's path, query and headers ask for.

use std::time::SystemTime;

use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_RANGE, CONTENT_TYPE, LAST_MODIFIED};
use http::request::Parts;
use serde_json::json;

use super::destination::Destination;
use crate::failure::{Failure, Reason};
use crate::files::target::RequestTarget;
use crate::files::{dates, path};
use crate::masv::LINK_PASSWORD;
use crate::store::hash;

const MAX_IDEMPOTENCY_KEY_BYTES: usize = 255;

/// Lists the query fields that end up in the path if a client writes `&` in place of `?`, as in
/// `/files/new/cut.mov&to=me@example.com`.
const MISPLACED_QUERY_FIELDS: [&str; 9] = [
    "&to=",
    "&from=",
    "&name=",
    "&message=",
    "&team=",
    "&expires=",
    "&downloads=",
    "&unpack",
    "&manifest",
];

/// Holds everything that an upload asks for, apart from its body.
pub struct UploadRequest {
    pub destination: Destination,
    /// Names the file, or for a tar the folder that its files go under.
    pub path: String,
    /// Holds the path as the client gave it, if an unsafe name in the path had to be replaced.
    pub renamed_from: Option<String>,
    /// Says whether `?unpack` was given, so that the body is a tar whose files are uploaded.
    pub is_tar: bool,
    /// Says whether `?manifest` was given, which adds a file of checksums to the package.
    pub wants_manifest: bool,
    /// Says whether `?keep` was given, so that a tar's entry may stand for a finished file.
    pub may_keep: bool,
    /// Holds the time from `Last-Modified`, which applies only to a single file.
    pub modified: Option<SystemTime>,
    /// Holds a hash of the `Idempotency-Key`, or `None` if the request has no such header.
    pub idempotency_key_hash: Option<String>,
    /// Holds a hash of the idempotency key, the destination, the path, the query and the link
    /// password. A later request with the same idempotency key must have the same fingerprint.
    pub fingerprint: String,
}

impl UploadRequest {
    /// Reads the request, and fails if it is invalid. `length` is the length of the body, if the
    /// client has stated it.
    pub fn new(
        target: &RequestTarget,
        head: &Parts,
        destination: Destination,
        length: Option<u64>,
    ) -> Result<Self, Failure> {
        let is_tar = target.flag("unpack")?;
        // `repair` replaces unsafe names, and fails if the path leaves its folder or is too long.
        let path = path::repair(&target.path).map_err(|fault| {
            Reason::InvalidPath.because(format!(
                "The path {} {fault}. Choose another.",
                path::quoted(&target.path)
            ))
        })?;
        if !is_tar && (path.is_empty() || target.path.ends_with('/')) {
            return Err(Reason::InvalidPath.because(
                "The path names no file. End it with the file's name, which curl does not add to \
                 a URL that has a query. If the body is a tar, add ?unpack.",
            ));
        }
        refuse_misplaced_query(head.uri.path())?;
        check_plain_body(&head.headers, length)?;

        let key = idempotency_key(&head.headers)?;
        let may_keep = target.flag("keep")?;
        if may_keep && (!is_tar || key.is_none()) {
            return Err(Reason::InvalidQuery.because(
                "keep continues the upload of a tar. Add ?unpack and the delivery's \
                 Idempotency-Key, or leave out keep.",
            ));
        }
        let mut query = target.query.clone();
        // A repeat may add `keep`, which changes nothing that is delivered.
        query.retain(|(name, _)| name != "keep");
        // The query is sorted, so that the order of its fields does not change the fingerprint.
        query.sort();
        // The segment after `/files/` is `new`, `portals` or `packages`.
        let destination_kind = head.uri.path().split('/').nth(2);
        let password = head.headers.get(LINK_PASSWORD);
        let fingerprinted = json!([
            key,
            destination_kind,
            target.id,
            path,
            query,
            password.map(|value| value.as_bytes())
        ]);
        // Dropping `.` and extra slashes does not count as renaming the file.
        let given_path = path::normalize(&target.path);
        Ok(Self {
            destination,
            renamed_from: (given_path != path).then_some(given_path),
            path,
            is_tar,
            wants_manifest: target.flag("manifest")?,
            may_keep,
            modified: last_modified(&head.headers)?,
            idempotency_key_hash: key.map(hash),
            fingerprint: hash(fingerprinted.to_string().as_bytes()),
        })
    }
}

/// Fails if the query starts with `&` and has thus become part of the path. Without this check, the
/// file would be named `cut.mov&to=me@example.com`, for example, and would have no recipient.
fn refuse_misplaced_query(raw_path: &str) -> Result<(), Failure> {
    if MISPLACED_QUERY_FIELDS
        .iter()
        .any(|field| raw_path.contains(field))
    {
        return Err(Reason::InvalidQuery.because(
            "The query starts with & and must start with ?. If & is part of the name, write it as \
             %26.",
        ));
    }
    Ok(())
}

/// Returns the `Idempotency-Key` without any quotes around it, or `None` if the header is absent.
fn idempotency_key(headers: &HeaderMap) -> Result<Option<&[u8]>, Failure> {
    let mut values = headers
        .get_all("idempotency-key")
        .iter()
        .map(|value| value.as_bytes());
    let Some(value) = values.next() else {
        return Ok(None);
    };
    let key = without_quotes(value);
    let fault = if values.next().is_some() {
        "is given twice"
    } else if key.is_empty() {
        "is empty"
    } else if key.len() > MAX_IDEMPOTENCY_KEY_BYTES {
        "is too long"
    } else {
        return Ok(Some(key));
    };
    Err(Reason::InvalidHeader.because(format!(
        "Idempotency-Key {fault}. Give one key of 1 to 255 bytes that names this delivery."
    )))
}

/// Removes the quotes that the header's specification puts around a key, and that most clients
/// leave out.
pub fn without_quotes(key: &[u8]) -> &[u8] {
    key.strip_prefix(b"\"")
        .and_then(|rest| rest.strip_suffix(b"\""))
        .unwrap_or(key)
}

/// Returns the time in `Last-Modified`, or `None` if the header is absent.
fn last_modified(headers: &HeaderMap) -> Result<Option<SystemTime>, Failure> {
    let Some(value) = headers.get(LAST_MODIFIED) else {
        return Ok(None);
    };
    let text = value.to_str().unwrap_or_default();
    let time = httpdate::parse_http_date(text)
        .ok()
        .or_else(|| dates::parse(text))
        .or_else(|| dates::parse_mail(text));
    match time {
        Some(time) => Ok(Some(time)),
        None => Err(Reason::InvalidHeader.because(
            "Last-Modified is not a date. Write it like Sun, 09 Sep 2001 01:46:40 GMT, or like \
             2001-09-09T01:46:40Z.",
        )),
    }
}

/// Fails if the body is a partial range, is encoded, or is a form. Such a body would be stored as a
/// short or wrong file.
fn check_plain_body(headers: &HeaderMap, length: Option<u64>) -> Result<(), Failure> {
    // A `Content-Range` is allowed only if it covers the whole body. An empty body, or a body of
    // unknown length, has no such range.
    let whole_range = length
        .filter(|length| *length > 0)
        .map(|length| format!("bytes 0-{}/{length}", length - 1));
    let is_partial = headers
        .get(CONTENT_RANGE)
        .is_some_and(|range| whole_range.is_none_or(|whole_range| *range != whole_range));
    let is_encoded = headers
        .get(CONTENT_ENCODING)
        .is_some_and(|coding| coding != "identity");
    let is_form = headers
        .get(CONTENT_TYPE)
        .is_some_and(|kind| kind.as_bytes().starts_with(b"multipart/form-data"));
    let detail = if is_partial {
        "An upload cannot be resumed from an offset or sent in pieces. Send the whole file, with \
         no Content-Range. With an Idempotency-Key, the proxy skips what MASV already has."
    } else if is_encoded {
        "An upload is stored as it is sent, and is not decoded. Send it with no Content-Encoding."
    } else if is_form {
        "The body must be the file itself, and not a form. With curl, use -T in place of -F."
    } else {
        return Ok(());
    };
    Err(Reason::InvalidBody.because(detail))
}
