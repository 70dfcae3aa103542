//! Provides extractors that read a request as MASV does, and that fail in MASV's error format.

use std::convert::Infallible;

use axum::body::{Body, Bytes};
use axum::extract::{FromRequest, FromRequestParts, Request};
use http::{HeaderMap, Uri, header::HOST, request::Parts};
use serde::de::DeserializeOwned;

use super::connection::Connection;
use super::error::{ApiError, Result};

/// Extracts a JSON body. Unlike `axum::Json`, it reads an empty body as `{}` and accepts any media
/// type.
pub struct JsonBody<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned> FromRequest<S> for JsonBody<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, state: &S) -> Result<Self> {
        let body = Bytes::from_request(request, state).await;
        let body = body.map_err(|why| ApiError::new(why.status(), why.body_text()))?;
        let json: &[u8] = if body.is_empty() { b"{}" } else { &body };
        match axum::Json::from_bytes(json) {
            Ok(axum::Json(value)) => Ok(Self(value)),
            Err(why) => Err(ApiError::bad_request(why.body_text())),
        }
    }
}

/// Extracts the query string. Unlike axum's `Query`, this extractor ignores a key that occurs more
/// than once, so `a=1&a=2&b=3` reads as `b=3`.
pub struct Query<T>(pub T);

impl<S: Sync, T: DeserializeOwned> FromRequestParts<S> for Query<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let query = without_repeated_keys(parts.uri.query().unwrap_or_default());
        // axum parses a query only from a URI, so the query is wrapped in a dummy URI.
        let uri = Uri::try_from(format!("/?{query}"))
            .map_err(|why| ApiError::bad_request(why.to_string()))?;
        match axum::extract::Query::try_from_uri(&uri) {
            Ok(axum::extract::Query(value)) => Ok(Self(value)),
            Err(why) => Err(ApiError::bad_request(why.body_text())),
        }
    }
}

/// Returns `query` without the keys that occur more than once.
fn without_repeated_keys(query: &str) -> String {
    let pairs = || form_urlencoded::parse(query.as_bytes());
    let occurrences = |key: &str| pairs().filter(|(name, _)| name == key).count();
    let unique = pairs().filter(|(key, _)| occurrences(key) == 1);
    form_urlencoded::Serializer::new(String::new())
        .extend_pairs(unique)
        .finish()
}

/// Extracts the scheme, host and port by which the client reached the sandbox.
pub struct Origin(pub String);

impl<S: Sync> FromRequestParts<S> for Origin {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        // A request has no `Connection` if a test calls the router directly, without a socket.
        let scheme = parts
            .extensions
            .get::<Connection>()
            .map_or("http", |connection| connection.scheme);
        // HTTP/2 puts the host in the URI, and HTTP/1.1 usually puts it in the `Host` header.
        let authority = parts.uri.authority().map(|authority| authority.as_str());
        let host = authority
            .or(header(&parts.headers, HOST))
            .unwrap_or("localhost");
        Ok(Self(format!("{scheme}://{host}")))
    }
}

/// Holds a request's whole body as an extension, so that middleware can see the body before the
/// handler does.
#[derive(Clone)]
pub struct BufferedBody(pub Bytes);

impl BufferedBody {
    /// Reads the body of `request` to its end, and returns the request with a copy of the body
    /// attached. Fails if the body is over `limit` bytes or does not arrive whole.
    pub async fn attach(request: Request, limit: usize) -> Result<Request, axum::Error> {
        let (mut parts, body) = request.into_parts();
        let bytes = axum::body::to_bytes(body, limit).await?;
        parts.extensions.insert(Self(bytes.clone()));
        Ok(Request::from_parts(parts, Body::from(bytes)))
    }

    /// Returns the body that `attach` has buffered, or no bytes if `attach` was not called.
    pub fn of(request: &Request) -> Bytes {
        request
            .extensions()
            .get::<Self>()
            .map(|body| body.0.clone())
            .unwrap_or_default()
    }
}

/// Returns the first value of a header, or `None` if the header is missing or is not UTF-8.
pub fn header(headers: &HeaderMap, name: impl http::header::AsHeaderName) -> Option<&str> {
    str::from_utf8(headers.get(name)?.as_bytes()).ok()
}
