//! Assembles the sandbox from its three routers, their middleware and their shared state.
//!
//! The routers are `api` (MASV's API), `storage` (an imitation of S3) and `control` (the endpoints
//! with which a test steers the sandbox).
//!
//! A *fault* is a misbehaviour that a test has scripted, such as a delay or a made-up reply. The
//! sandbox's *request log* records the API requests, so that a test can inspect them.

use std::sync::Arc;

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::middleware::{
    from_fn, from_fn_with_state, map_request_with_state, map_response_with_state,
};
use axum::routing::get;
use parking_lot::{Mutex, MutexGuard};
use tower::ServiceBuilder;
use tower_http::compression::{CompressionLayer, CompressionLevel, predicate::SizeAbove};
use tower_http::cors::CorsLayer;

use super::connection::Connections;
use super::database::Database;
use super::faults::Faults;
use super::request_log::RequestLog;
use super::{api, control, faults, middleware, storage};

/// Limits the body of a request to the control API, in bytes.
const MAX_CONTROL_BODY_BYTES: usize = 128 << 20;

/// Holds what all requests share.
#[derive(Clone)]
pub struct AppState {
    database: Arc<Mutex<Database>>,
    pub request_log: Arc<RequestLog>,
    pub faults: Arc<Faults>,
    pub connections: Arc<Connections>,
}

impl AppState {
    pub fn new(database: Database) -> Self {
        Self {
            database: Arc::new(Mutex::new(database)),
            request_log: Arc::default(),
            faults: Arc::default(),
            connections: Arc::default(),
        }
    }

    /// Locks the database. A single lock guards all data, so each handler takes effect atomically.
    pub fn db(&self) -> MutexGuard<'_, Database> {
        self.database.lock()
    }
}

/// Builds the whole application. A request passes each list of layers from top to bottom.
pub fn router(app: AppState) -> Router {
    // The default rule would leave small bodies uncompressed. This layer compresses those bodies
    // too, so that the sandbox's setting `gzip` applies to every reply that has a body.
    let gzip = CompressionLayer::new()
        .quality(CompressionLevel::Fastest)
        .compress_when(SizeAbove::new(1));
    // A fault may hold a request until the test calls `POST /_sandbox/release`. The request listens
    // for that signal from the moment its fault is selected. So the fault is selected before the
    // request is recorded or counted: a request that a test can see is already listening.
    let select_fault = map_request_with_state(app.faults.clone(), faults::select);

    let api = api::routes(&app).layer(
        ServiceBuilder::new()
            .layer(from_fn(middleware::buffer_body))
            .layer(select_fault.clone())
            .layer(from_fn_with_state(app.clone(), middleware::record))
            .layer(map_request_with_state(
                app.clone(),
                middleware::apply_gzip_setting,
            ))
            // Compression is above the faults, so that a reply that a fault makes up is compressed
            // too.
            .layer(gzip)
            // Faults are above all checks, so that a token can expire while a fault delays its
            // request.
            .layer(from_fn(faults::inject))
            .layer(from_fn_with_state(app.clone(), middleware::limit_rate))
            .layer(from_fn_with_state(app.clone(), middleware::check_headers))
            .layer(from_fn_with_state(
                app.clone(),
                middleware::refuse_repeated_post,
            )),
    );
    let storage = storage::routes().layer(
        ServiceBuilder::new()
            // Any web page may upload, because the URL's signature is what authorizes a request.
            .layer(CorsLayer::permissive())
            .layer(from_fn_with_state(app.clone(), storage::buffer_body))
            .layer(select_fault)
            .layer(from_fn_with_state(app.clone(), storage::count))
            .layer(from_fn(faults::inject))
            .layer(from_fn_with_state(app.clone(), storage::check_signature)),
    );
    let control = control::routes().layer(DefaultBodyLimit::max(MAX_CONTROL_BODY_BYTES));

    api.merge(storage)
        .nest("/_sandbox", control)
        // The sandbox answers the proxy's readiness path, so that `masv-proxy wait` can poll it.
        .route("/_proxy/readyz", get(async || "ready\n"))
        // The default limit of axum is turned off, because each of the three routers limits the
        // size of a body itself.
        .layer(DefaultBodyLimit::disable())
        .layer(map_response_with_state(app.clone(), middleware::set_date))
        .with_state(app)
}
