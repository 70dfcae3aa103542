//! What an upload's path, query and headers ask for.

use std::time::SystemTime;

use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_RANGE, CONTENT_TYPE, LAST_MODIFIED};
use http::request::Parts;
use serde_json::json;

use super::destination::Destination;
use crate::failure::{Failure, Reason};
use crate::files::target::Target;
use crate::files::{dates, path};
use crate::masv::LINK_PASSWORD;
use crate::store::hash;

const MAX_KEY_BYTES: usize = 255;

pub struct UploadRequest {
    pub destination: Destination,
    /// The file, or for a tar the folder that its files go under.
    pub path: String,
    /// The path as it was given, if it had to be repaired.
    pub renamed_from: Option<String>,
    pub is_tar: bool,
    pub wants_manifest: bool,
    /// Of a single file.
    pub modified: Option<SystemTime>,
    /// A hash of the `Idempotency-Key`.
    pub key: Option<String>,
    /// A hash of all that a repeat must have in common with this request, except the body.
    pub fingerprint: String,
}

impl UploadRequest {
    pub fn new(
        target: &Target,
        head: &Parts,
        destination: Destination,
        length: Option<u64>,
    ) -> Result<Self, Failure> {
        let is_tar = target.switch("unpack")?;
        let path = path::repair(&target.path).map_err(|fault| {
            Reason::InvalidPath.because(format!(
                "The path {} {fault}. Choose another.",
                path::quoted(&target.path)
            ))
        })?;
        if !is_tar && (path.is_empty() || target.path.ends_with('/')) {
            return Err(Reason::InvalidPath.because(
                "The path names no file. End it with the file's name, which curl does not add to a URL that has a \
                 query. If the body is a tar, add ?unpack.",
            ));
        }
        // Otherwise the file would get an odd name, and go to nobody.
        let fields = [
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
        if fields.iter().any(|field| head.uri.path().contains(field)) {
            return Err(Reason::InvalidQuery
                .because("The query starts with & and must start with ?. If & is part of the name, write it as %26."));
        }
        check_plain_body(&head.headers, length)?;

        let key = key(&head.headers)?;
        let mut query = target.query.clone();
        query.sort();
        let route = head.uri.path().split('/').nth(2);
        let password = head.headers.get(LINK_PASSWORD);
        let same = json!([
            key,
            route,
            target.id,
            path,
            query,
            password.map(|value| value.as_bytes())
        ]);
        Ok(Self {
            destination,
            renamed_from: Some(path::normalize(&target.path)).filter(|given| *given != path),
            path,
            is_tar,
            wants_manifest: target.switch("manifest")?,
            modified: last_modified(&head.headers)?,
            key: key.map(hash),
            fingerprint: hash(same.to_string().as_bytes()),
        })
    }
}

/// Without its quotes, if it has any.
fn key(headers: &HeaderMap) -> Result<Option<&[u8]>, Failure> {
    let mut values = headers
        .get_all("idempotency-key")
        .iter()
        .map(|value| value.as_bytes());
    let Some(value) = values.next() else {
        return Ok(None);
    };
    let key = value
        .strip_prefix(b"\"")
        .and_then(|rest| rest.strip_suffix(b"\""))
        .unwrap_or(value);
    let fault = match key.len() {
        _ if values.next().is_some() => "is given twice",
        0 => "is empty",
        1..=MAX_KEY_BYTES => return Ok(Some(key)),
        _ => "is too long",
    };
    Err(Reason::InvalidHeader.because(format!(
        "Idempotency-Key {fault}. Give one key of 1 to 255 bytes that names this delivery."
    )))
}

fn last_modified(headers: &HeaderMap) -> Result<Option<SystemTime>, Failure> {
    let Some(text) = headers
        .get(LAST_MODIFIED)
        .map(|value| value.to_str().unwrap_or_default())
    else {
        return Ok(None);
    };
    let time = httpdate::parse_http_date(text)
        .ok()
        .or_else(|| dates::parse(text))
        .or_else(|| dates::parse_mail(text));
    time.map(Some).ok_or_else(|| {
        Reason::InvalidHeader.because(
            "Last-Modified is not a date. Write it like Sun, 09 Sep 2001 01:46:40 GMT, or like 2001-09-09T01:46:40Z.",
        )
    })
}

/// Each of these bodies would be stored as a short or wrong file.
fn check_plain_body(headers: &HeaderMap, length: Option<u64>) -> Result<(), Failure> {
    let whole = length
        .filter(|length| *length > 0)
        .map(|length| format!("bytes 0-{}/{length}", length - 1));
    let detail = if headers
        .get(CONTENT_RANGE)
        .is_some_and(|range| whole.is_none_or(|whole| *range != whole))
    {
        "An upload cannot be resumed from an offset or sent in pieces. Send the whole file, with no Content-Range. \
         With an Idempotency-Key, the proxy skips what MASV already has."
    } else if headers
        .get(CONTENT_ENCODING)
        .is_some_and(|coding| coding != "identity")
    {
        "An upload is stored as it is sent, and is not decoded. Send it with no Content-Encoding."
    } else if headers
        .get(CONTENT_TYPE)
        .is_some_and(|kind| kind.as_bytes().starts_with(b"multipart/form-data"))
    {
        "The body must be the file itself, and not a form. With curl, use -T in place of -F."
    } else {
        return Ok(());
    };
    Err(Reason::InvalidBody.because(detail))
}
