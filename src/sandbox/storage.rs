//! Imitates the S3 storage that holds MASV's files. Clients reach the storage with blueprints,
//! which are pre-signed requests that the API hands out.

mod download;
mod error;
pub mod presign;
mod upload;

use axum::Router;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use axum::routing::get;

use super::app::AppState;
use super::auth;
use super::extract::BufferedBody;
use error::S3Error;

pub fn routes() -> Router<AppState> {
    Router::new().route(
        "/_storage/{package}/{file}",
        get(download::get_object)
            .post(upload::start_upload)
            .put(upload::store_part),
    )
}

/// Reads the whole body into memory, and refuses a body that is over the sandbox's setting
/// `max_chunk_size`.
pub async fn buffer_body(
    State(app): State<AppState>,
    request: Request,
    next: Next,
) -> Result<Response, S3Error> {
    let limit = app.db().settings.max_chunk_size;
    let request = BufferedBody::attach(request, limit)
        .await
        .map_err(|_| S3Error::ENTITY_TOO_LARGE)?;
    Ok(next.run(request).await)
}

/// Counts the request in the statistics. Further counters record the requests that fail, and the
/// requests that leak a MASV credential to storage.
pub async fn count(State(app): State<AppState>, request: Request, next: Next) -> Response {
    let has_credential = auth::credentials(request.headers()).next().is_some();
    if has_credential {
        app.db().stats.storage_requests_with_credential += 1;
    }
    app.db().stats.storage_requests += 1;
    let response = next.run(request).await;
    if !response.status().is_success() {
        app.db().stats.storage_errors += 1;
    }
    response
}

/// Refuses a request that does not match a blueprint, or whose blueprint has expired.
pub async fn check_signature(
    State(app): State<AppState>,
    request: Request,
    next: Next,
) -> Result<Response, S3Error> {
    presign::verify(&app.db(), &request)?;
    Ok(next.run(request).await)
}
