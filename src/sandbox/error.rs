//! Renders the API's errors in MASV's format.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::{StatusCode, header::RETRY_AFTER};
use serde_json::json;

pub type Result<T, E = ApiError> = std::result::Result<T, E>;

/// Describes why the API refuses a request.
pub struct ApiError {
    status: StatusCode,
    message: String,
    /// Holds the seconds for the `Retry-After` header.
    retry_after: Option<u16>,
}

impl ApiError {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self {
            status,
            message: message.into(),
            retry_after: None,
        }
    }

    pub fn bad_request(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub fn unauthorized(message: impl Into<String>) -> Self {
        Self::new(StatusCode::UNAUTHORIZED, message)
    }

    pub fn not_found(what: &str) -> Self {
        Self::new(StatusCode::NOT_FOUND, format!("{what} not found"))
    }

    pub fn too_many_requests(retry_after: u16) -> Self {
        Self {
            retry_after: Some(retry_after),
            ..Self::new(StatusCode::TOO_MANY_REQUESTS, "too many requests")
        }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let Self {
            status,
            message,
            retry_after,
        } = self;
        // The type of an error is the name of its status in snake case, such as `not_found`.
        let error_type = status
            .canonical_reason()
            .unwrap_or("error")
            .to_lowercase()
            .replace(' ', "_");
        let code = status.as_u16();
        let body = json!({
            "code": code,
            "message": message,
            "errors": [{"code": code, "msg": message, "type": error_type}],
        });
        let headers = retry_after.map(|seconds| [(RETRY_AFTER, seconds)]);
        (status, headers, Json(body)).into_response()
    }
}

/// Fails with this status and message unless `condition` holds.
pub fn ensure(condition: bool, status: StatusCode, message: &str) -> Result<()> {
    if condition {
        Ok(())
    } else {
        Err(ApiError::new(status, message))
    }
}

/// Answers 404 to a request whose path or method matches no route.
pub async fn unknown_route() -> ApiError {
    ApiError::not_found("route")
}
