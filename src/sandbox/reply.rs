//! Replies, and MASV's error body.

use bytes::Bytes;
use http::header::{CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderValue, Response, StatusCode};
use serde_json::{Value, json};

pub type Reply = Response<Bytes>;
pub type Outcome<T = Reply> = Result<T, Refusal>;

pub struct Refusal {
    pub status: u16,
    message: String,
    retry_after: Option<u16>,
}

impl Refusal {
    pub fn into_reply(self) -> Reply {
        let Self { status, message, .. } = self;
        let reason = status_code(status).canonical_reason().unwrap_or("error");
        let kind = reason.to_lowercase().replace(' ', "_");
        let errors = json!([{"code": status, "msg": message, "type": kind}]);
        let body = json!({"code": status, "message": message, "errors": errors});
        let mut reply = typed(status, "application/json", body.to_string());
        if let Some(seconds) = self.retry_after {
            reply.headers_mut().insert(RETRY_AFTER, seconds.into());
        }
        reply
    }
}

pub fn refuse(status: u16, message: impl Into<String>) -> Refusal {
    Refusal { status, message: message.into(), retry_after: None }
}

pub fn invalid(message: impl Into<String>) -> Refusal {
    refuse(400, message)
}

pub fn missing(what: &str) -> Refusal {
    refuse(404, format!("{what} not found"))
}

pub fn too_many(retry_after: u16) -> Refusal {
    let mut refusal = refuse(429, "too many requests");
    refusal.retry_after = Some(retry_after);
    refusal
}

pub fn ensure(condition: bool, status: u16, message: &str) -> Outcome<()> {
    condition.then_some(()).ok_or_else(|| refuse(status, message))
}

pub fn ok(body: impl Into<Value>) -> Outcome {
    Ok(typed(200, "application/json", body.into().to_string()))
}

pub fn created(body: Value) -> Outcome {
    Ok(typed(201, "application/json", body.to_string()))
}

pub fn no_content() -> Outcome {
    let mut reply = Reply::default();
    *reply.status_mut() = StatusCode::NO_CONTENT;
    Ok(reply)
}

pub fn typed(status: u16, content_type: &'static str, body: impl Into<Bytes>) -> Reply {
    let mut reply = Reply::new(body.into());
    *reply.status_mut() = status_code(status);
    let content_type = HeaderValue::from_static(content_type);
    reply.headers_mut().insert(CONTENT_TYPE, content_type);
    reply
}

fn status_code(status: u16) -> StatusCode {
    StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
}
