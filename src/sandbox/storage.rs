//! The S3-like store that blueprints point at.

use std::sync::Mutex;

use aws_lc_rs::digest::{SHA256, digest};
use http::{HeaderName, HeaderValue, header::ETAG};
use serde_json::{Value, json};

use super::call::Call;
use super::reply::{Outcome, Reply, ensure, missing, no_content, typed};
use super::server::lock;
use super::table::new_secret;
use super::world::World;

pub enum Action<'a> {
    Create,
    /// An upload id and a part number.
    Part(&'a str, u64),
    Download,
}

impl Action<'_> {
    fn method_and_target(&self, package: &str, file: &str) -> (&'static str, String) {
        let (method, query) = match self {
            Self::Create => ("POST", "uploads=".into()),
            Self::Part(upload, number) => ("PUT", format!("partNumber={number}&uploadId={upload}")),
            Self::Download => ("GET", "x-id=GetObject".into()),
        };
        (method, format!("/_storage/{package}/{file}?{query}"))
    }
}

pub fn blueprint(world: &World, call: &Call, package: &str, file: &str, action: Action) -> Value {
    let (method, target) = action.method_and_target(package, file);
    let signature = world.tokens.sign(&target);
    let url = format!("{}{target}&X-Amz-Signature={signature}", call.origin());
    json!({"method": method, "url": url, "headers": {}, "body": ""})
}

/// Any web page may call, so that browser uploaders can be tried: the signature is the guard.
pub fn answer(world: &Mutex<World>, call: &Call) -> Reply {
    let outcome = if call.method() == "OPTIONS" { no_content() } else { perform(world, call) };
    let mut reply = outcome.unwrap_or_else(|refusal| {
        let code = match refusal.status {
            403 => "SignatureDoesNotMatch",
            404 => "NoSuchKey",
            413 => "EntityTooLarge",
            _ => "InvalidRequest",
        };
        xml(refusal.status, &format!("<Error><Code>{code}</Code></Error>"))
    });
    for name in ["allow-origin", "allow-methods", "allow-headers", "expose-headers"] {
        let name = HeaderName::try_from(format!("access-control-{name}")).expect("the names are plain");
        reply.headers_mut().insert(name, HeaderValue::from_static("*"));
    }
    reply
}

fn perform(world: &Mutex<World>, call: &Call) -> Outcome {
    let [_, package, id] = call.segments()[..] else {
        return Err(missing("object"));
    };
    let upload_id = call.query("uploadId").unwrap_or_default();
    let action = match call.method() {
        "POST" => Action::Create,
        "PUT" => Action::Part(&upload_id, call.query_or("partNumber", 0)?),
        _ => Action::Download,
    };
    let (method, target) = action.method_and_target(package, id);
    let signature = call.query("X-Amz-Signature").unwrap_or_default();
    let body = call.body()?;
    // Hashed before the lock is taken, since a chunk may be large.
    let hash = digest(&SHA256, body);

    let mut world = lock(world);
    let signed = method == call.method() && world.tokens.verify(&target, &signature);
    ensure(signed, 403, "wrong signature")?;
    let file = world.packages.get_mut(package)?.files.get_mut(id)?;
    match (action, &file.content) {
        (Action::Create, None) => {
            let upload_id = file.upload_id.get_or_insert_with(new_secret);
            let result = format!(
                "<InitiateMultipartUploadResult><Bucket>sandbox</Bucket><Key>{package}/{id}</Key>\
                 <UploadId>{upload_id}</UploadId></InitiateMultipartUploadResult>"
            );
            Ok(xml(200, &result))
        }
        (Action::Part(_, number), None) => {
            let bytes = hash.as_ref().iter().take(16);
            let etag: String = bytes.map(|byte| format!("{byte:02x}")).collect();
            let mut reply = Reply::default();
            if let Ok(quoted) = HeaderValue::try_from(format!("\"{etag}\"")) {
                reply.headers_mut().insert(ETAG, quoted);
            }
            file.parts.insert(number, (etag, body.clone()));
            Ok(reply)
        }
        (Action::Download, Some(content)) => Ok(typed(200, "application/octet-stream", content.clone())),
        _ => Err(missing("object")),
    }
}

fn xml(status: u16, element: &str) -> Reply {
    let document = format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n{element}");
    typed(status, "application/xml", document)
}
