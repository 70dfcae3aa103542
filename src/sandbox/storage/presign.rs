//! Creates and verifies blueprints, which are pre-signed requests to storage.
//!
//! The signature covers the method, the path and the query. Some blueprints also list a header,
//! which the request must then carry.

use axum::extract::{Query, Request};
use http::Method;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde_json::{Value, json};

use super::error::S3Error;
use crate::sandbox::database::Database;
use crate::sandbox::extract::{Origin, header};
use crate::sandbox::table::unix_millis;

const SIGNATURE_PARAMETER: &str = "&X-Amz-Signature=";
/// Holds the characters that are percent-encoded in an object's key, which are all except ASCII
/// letters, digits and `-`.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-');

/// Says what a blueprint lets its holder do.
pub enum Operation<'a> {
    CreateUpload,
    UploadPart { upload_id: &'a str, number: u16 },
    Download,
}

/// Holds the query parameters that decide whether a signed URL has expired.
#[derive(Deserialize)]
struct Validity {
    /// Gives the Unix time of the expiry, in milliseconds.
    expires: u64,
    /// Holds the value that `Database::storage_epoch` had when the URL was signed. A test raises
    /// that counter to expire all URLs at once.
    epoch: u64,
}

/// Returns the name and value of the header that a blueprint with this method requires, if any.
/// POST starts an upload, and PUT uploads a part.
///
/// Requiring a header lets a test find out whether a client sends the headers of a blueprint.
fn required_header(db: &Database, method: &Method) -> Option<(&'static str, &'static str)> {
    match *method {
        Method::POST => Some(("x-amz-acl", "private")),
        Method::PUT if db.settings.strict => Some(("x-amz-content-sha256", "UNSIGNED-PAYLOAD")),
        _ => None,
    }
}

/// Returns the key of a file's object, which is its percent-encoded path within storage.
pub fn object_key(package: &str, file: &str) -> String {
    format!(
        "{}/{}",
        utf8_percent_encode(package, ESCAPED),
        utf8_percent_encode(file, ESCAPED)
    )
}

/// Returns the blueprint for an operation on the object `key`, as the API sends it. The URL starts
/// with `origin`, unless the setting `storage_origin` names another origin.
pub fn blueprint(db: &Database, origin: &Origin, key: &str, operation: Operation) -> Value {
    let (method, query) = match operation {
        Operation::CreateUpload => (Method::POST, "uploads=".into()),
        Operation::UploadPart { upload_id, number } => (
            Method::PUT,
            format!("x-id=UploadPart&partNumber={number}&uploadId={upload_id}"),
        ),
        Operation::Download => (Method::GET, "x-id=GetObject".into()),
    };
    let expires = unix_millis() + u64::from(db.settings.storage_url_seconds) * 1000;
    let path_and_query = format!(
        "/_storage/{key}?{query}&expires={expires}&epoch={}",
        db.storage_epoch
    );
    let signature = db.tokens.sign(&format!("{method} {path_and_query}"));
    let origin = match &db.settings.storage_origin {
        Some(configured) => &configured.0,
        None => &origin.0,
    };
    let url = format!("{origin}{path_and_query}{SIGNATURE_PARAMETER}{signature}");
    let mut blueprint = json!({"method": method.as_str(), "url": url, "body": ""});
    if let Some((name, value)) = required_header(db, &method) {
        blueprint["headers"] = json!({name: value});
    }
    blueprint
}

/// Checks that the request matches a blueprint that has not expired. A download is signed for GET,
/// so HEAD is refused, as it is by S3.
pub fn verify(db: &Database, request: &Request) -> Result<(), S3Error> {
    let method = request.method();
    let uri = request.uri();
    let path_and_query = uri.path_and_query().map_or("", |text| text.as_str());
    // A URL without a signature yields two empty strings, which fail the verification.
    let (signed_part, signature) = path_and_query
        .rsplit_once(SIGNATURE_PARAMETER)
        .unwrap_or_default();
    let has_required_header = required_header(db, method)
        .is_none_or(|(name, value)| header(request.headers(), name) == Some(value));
    if !has_required_header {
        return Err(S3Error::SIGNATURE_DOES_NOT_MATCH);
    }
    let signed_text = format!("{method} {signed_part}");
    if !db.tokens.verify(&signed_text, signature) {
        return Err(S3Error::SIGNATURE_DOES_NOT_MATCH);
    }
    let Ok(Query(Validity { expires, epoch })) = Query::try_from_uri(uri) else {
        return Err(S3Error::EXPIRED);
    };
    if unix_millis() >= expires || epoch != db.storage_epoch {
        return Err(S3Error::EXPIRED);
    }
    Ok(())
}
