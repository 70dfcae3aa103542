//! The S3-like storage that blueprints point at.

mod download;
mod error;
pub mod presign;
mod upload;

use axum::Router;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use axum::routing::get;

use super::auth;
use super::extract::BufferedBody;
use super::state::AppState;
use error::S3Error;

pub fn routes() -> Router<AppState> {
    Router::new().route(
        "/_storage/{package}/{file}",
        get(download::get_object)
            .post(upload::create)
            .put(upload::part),
    )
}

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

pub async fn count(State(app): State<AppState>, request: Request, next: Next) -> Response {
    let has_credential = auth::credentials(request.headers()).next().is_some();
    app.db().stats.storage_requests_with_credential += u64::from(has_credential);
    app.db().stats.storage_requests += 1;
    let response = next.run(request).await;
    app.db().stats.storage_errors += u64::from(!response.status().is_success());
    response
}

pub async fn check_signature(
    State(app): State<AppState>,
    request: Request,
    next: Next,
) -> Result<Response, S3Error> {
    presign::verify(&app.db(), &request)?;
    Ok(next.run(request).await)
}
