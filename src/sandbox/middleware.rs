//! Provides the middleware that every API request passes before its handler runs.

use std::time::{Duration, UNIX_EPOCH};

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use http::header::{ACCEPT_ENCODING, CONTENT_TYPE, DATE};
use http::{HeaderValue, Method, StatusCode};

use super::app::AppState;
use super::auth;
use super::connection::DropConnection;
use super::error::{ApiError, Result, ensure};
use super::extract::{BufferedBody, header};
use super::settings::{Gzip, RepeatedPost, SeveralCredentials};

const MAX_BODY_BYTES: usize = 16 << 20;

/// Reads the whole body into memory, so that later middleware can see the body.
pub async fn buffer_body(request: Request, next: Next) -> Result<Response> {
    match BufferedBody::attach(request, MAX_BODY_BYTES).await {
        Ok(request) => Ok(next.run(request).await),
        Err(_) => Err(ApiError::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            "the body is over 16 MiB, or did not arrive whole",
        )),
    }
}

/// Counts the request and adds it to the request log, which shows tests what the sandbox has
/// received. The entry gets no status if an injected fault drops the connection.
pub async fn record(State(app): State<AppState>, request: Request, next: Next) -> Response {
    app.db().stats.requests += 1;
    let credential_kind = auth::describe(&app.db(), request.headers());
    let entry_number = app.request_log.record(&request, credential_kind);
    let response = next.run(request).await;
    if response.extensions().get::<DropConnection>().is_none() {
        app.request_log.set_status(entry_number, response.status());
    }
    response
}

/// Overwrites `Accept-Encoding` as the `gzip` setting asks, because the compression layer obeys
/// that header.
pub async fn apply_gzip_setting(State(app): State<AppState>, mut request: Request) -> Request {
    let coding = match app.db().settings.gzip {
        Gzip::WhenAsked => return request,
        Gzip::Always => "gzip",
        Gzip::Never => "identity",
    };
    request
        .headers_mut()
        .insert(ACCEPT_ENCODING, HeaderValue::from_static(coding));
    request
}

/// Answers 429 to the requests that exceed the setting `rate_limit` within one second. A limit of 0
/// turns the check off.
pub async fn limit_rate(
    State(app): State<AppState>,
    request: Request,
    next: Next,
) -> Result<Response> {
    let limit = app.db().settings.rate_limit;
    if limit > 0 && app.db().rate_window.count_request() > limit {
        let retry_after_seconds = 1;
        return Err(ApiError::too_many_requests(retry_after_seconds));
    }
    Ok(next.run(request).await)
}

/// Refuses a POST or PUT that is not marked as JSON. Also refuses a request with several
/// credentials, if the settings say so.
pub async fn check_headers(
    State(app): State<AppState>,
    request: Request,
    next: Next,
) -> Result<Response> {
    if app.db().settings.several_credentials == SeveralCredentials::Refuse {
        let count = auth::credentials(request.headers()).count();
        ensure(
            count <= 1,
            StatusCode::BAD_REQUEST,
            "send one credential only",
        )?;
    }
    if matches!(*request.method(), Method::POST | Method::PUT) {
        let content_type = header(request.headers(), CONTENT_TYPE).unwrap_or_default();
        let media_type = content_type.split(';').next().unwrap_or_default().trim();
        let is_json = media_type.eq_ignore_ascii_case("application/json");
        ensure(
            is_json,
            StatusCode::BAD_REQUEST,
            "Content-Type must be application/json",
        )?;
    }
    Ok(next.run(request).await)
}

/// Answers 409 to a POST if the last request that reached a handler was the same POST, and
/// succeeded. The setting `repeated_post` turns this check on.
pub async fn refuse_repeated_post(
    State(app): State<AppState>,
    request: Request,
    next: Next,
) -> Result<Response> {
    let post = if request.method() == Method::POST {
        Some((request.uri().clone(), BufferedBody::of(&request)))
    } else {
        None
    };
    // The block releases the database's lock before the handler runs.
    {
        let db = app.db();
        let is_repeat = post.is_some() && post == db.last_post;
        let is_refused = is_repeat && db.settings.repeated_post == RepeatedPost::Conflict;
        ensure(
            !is_refused,
            StatusCode::CONFLICT,
            "this request was just made",
        )?;
    }
    let response = next.run(request).await;
    // Any handled request other than a successful POST clears `last_post`, so only a direct repeat
    // is refused.
    app.db().last_post = if response.status().is_success() {
        post
    } else {
        None
    };
    Ok(response)
}

/// Adds a `Date` header with the sandbox's time, which the setting `clock_offset_seconds` can
/// shift. A `Date` that an injected fault has set is kept.
pub async fn set_date(State(app): State<AppState>, mut response: Response) -> Response {
    let now = UNIX_EPOCH + Duration::from_secs(app.db().settings.clock_seconds());
    if let Ok(date) = HeaderValue::try_from(httpdate::fmt_http_date(now)) {
        response.headers_mut().entry(DATE).or_insert(date);
    }
    response
}
