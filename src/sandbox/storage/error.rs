//! Renders S3's errors and its other XML documents.

use axum::response::{IntoResponse, Response};
use http::{StatusCode, header::CONTENT_TYPE};

/// Describes why storage refuses a request, with the error code that S3 would use.
pub struct S3Error {
    status: StatusCode,
    code: &'static str,
    message: &'static str,
}

impl S3Error {
    pub const BAD_DIGEST: Self = Self::new(
        StatusCode::BAD_REQUEST,
        "BadDigest",
        "Content-MD5 does not match the body",
    );
    pub const ENTITY_TOO_LARGE: Self = Self::new(
        StatusCode::BAD_REQUEST,
        "EntityTooLarge",
        "The body is over max_chunk_size, or did not arrive whole",
    );
    pub const EXPIRED: Self =
        Self::new(StatusCode::FORBIDDEN, "AccessDenied", "Request has expired");
    pub const SIGNATURE_DOES_NOT_MATCH: Self = Self::new(
        StatusCode::FORBIDDEN,
        "SignatureDoesNotMatch",
        "Send the method, URL and headers of the blueprint unchanged",
    );
    pub const NO_SUCH_KEY: Self = Self::new(
        StatusCode::NOT_FOUND,
        "NoSuchKey",
        "The file does not exist",
    );
    pub const NO_SUCH_UPLOAD: Self = Self::new(
        StatusCode::NOT_FOUND,
        "NoSuchUpload",
        "The upload is not open",
    );
    pub const MISSING_CONTENT_LENGTH: Self = Self::new(
        StatusCode::LENGTH_REQUIRED,
        "MissingContentLength",
        "A part needs a Content-Length header",
    );
    pub const PRECONDITION_FAILED: Self = Self::new(
        StatusCode::PRECONDITION_FAILED,
        "PreconditionFailed",
        "If-Match does not name the file's ETag",
    );
    pub const INVALID_RANGE: Self = Self::new(
        StatusCode::RANGE_NOT_SATISFIABLE,
        "InvalidRange",
        "The range holds no byte of the file",
    );
    pub const INTERNAL_ERROR: Self = Self::new(
        StatusCode::INTERNAL_SERVER_ERROR,
        "InternalError",
        "The part could not be stored",
    );

    const fn new(status: StatusCode, code: &'static str, message: &'static str) -> Self {
        Self {
            status,
            code,
            message,
        }
    }
}

impl IntoResponse for S3Error {
    fn into_response(self) -> Response {
        let Self {
            status,
            code,
            message,
        } = self;
        let element = format!("<Error><Code>{code}</Code><Message>{message}</Message></Error>");
        (status, Xml(element)).into_response()
    }
}

/// Responds with an XML document. The string is the document's root element.
pub struct Xml(pub String);

impl IntoResponse for Xml {
    fn into_response(self) -> Response {
        let document = format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n{}", self.0);
        ([(CONTENT_TYPE, "application/xml")], document).into_response()
    }
}
