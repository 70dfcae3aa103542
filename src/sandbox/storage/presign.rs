//! Blueprints: pre-signed storage requests. The signature covers the method, path, query and headers.

use axum::extract::{Query, Request};
use http::Method;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde_json::{Value, json};

use super::error::S3Error;
use crate::sandbox::database::Database;
use crate::sandbox::extract::{Origin, header};
use crate::sandbox::table::unix_millis;

const SIGNATURE: &str = "&X-Amz-Signature=";
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-');

pub enum Operation<'a> {
    CreateUpload,
    UploadPart { upload_id: &'a str, number: u16 },
    Download,
}

#[derive(Deserialize)]
struct Validity {
    expires: u64,
    epoch: u64,
}

/// The header that a blueprint with this method asks for.
fn required_header(db: &Database, method: &Method) -> Option<(&'static str, &'static str)> {
    match *method {
        Method::POST => Some(("x-amz-acl", "private")),
        Method::PUT if db.settings.strict => Some(("x-amz-content-sha256", "UNSIGNED-PAYLOAD")),
        _ => None,
    }
}

pub fn object_key(package: &str, file: &str) -> String {
    format!(
        "{}/{}",
        utf8_percent_encode(package, ESCAPED),
        utf8_percent_encode(file, ESCAPED)
    )
}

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
    let target = format!(
        "/_storage/{key}?{query}&expires={expires}&epoch={}",
        db.storage_epoch
    );
    let signature = db.tokens.sign(&format!("{method} {target}"));
    let origin = db
        .settings
        .storage_origin
        .as_ref()
        .map_or(&origin.0, |other| &other.0);
    let url = format!("{origin}{target}{SIGNATURE}{signature}");
    let mut blueprint = json!({"method": method.as_str(), "url": url, "body": ""});
    if let Some((name, value)) = required_header(db, &method) {
        blueprint["headers"] = json!({name: value});
    }
    blueprint
}

/// A download is signed for GET, so HEAD is refused, as it is by S3.
pub fn verify(db: &Database, request: &Request) -> Result<(), S3Error> {
    let method = request.method();
    let uri = request.uri();
    let signed_target = uri.path_and_query().map_or("", |target| target.as_str());
    let (target, signature) = signed_target.rsplit_once(SIGNATURE).unwrap_or_default();
    let has_header = required_header(db, method)
        .is_none_or(|(name, value)| header(request.headers(), name) == Some(value));
    if !has_header || !db.tokens.verify(&format!("{method} {target}"), signature) {
        return Err(S3Error::SIGNATURE_DOES_NOT_MATCH);
    }
    match Query::try_from_uri(uri) {
        Ok(Query(Validity { expires, epoch }))
            if unix_millis() < expires && epoch == db.storage_epoch =>
        {
            Ok(())
        }
        _ => Err(S3Error::EXPIRED),
    }
}
