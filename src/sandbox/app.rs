//! The three parts of the sandbox, and the middleware in front of each.

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::middleware::{
    from_fn, from_fn_with_state, map_request_with_state, map_response_with_state,
};
use axum::routing::get;
use tower::ServiceBuilder;
use tower_http::compression::{CompressionLayer, CompressionLevel, predicate::SizeAbove};
use tower_http::cors::CorsLayer;

use super::state::AppState;
use super::{api, control, faults, middleware, storage};

const MAX_CONTROL_BODY: usize = 128 << 20;

pub fn router(app: AppState) -> Router {
    let gzip = CompressionLayer::new()
        .quality(CompressionLevel::Fastest)
        .compress_when(SizeAbove::new(1));
    // A fault is selected before the request is recorded or counted, so that a test which sees
    // the request can also release it.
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
            .layer(gzip) // outside the faults, so that scripted replies are compressed too
            .layer(from_fn(faults::inject)) // before all checks, so that a token can expire during a delay
            .layer(from_fn_with_state(app.clone(), middleware::limit_rate))
            .layer(from_fn_with_state(app.clone(), middleware::check_headers))
            .layer(from_fn_with_state(
                app.clone(),
                middleware::refuse_repeated_post,
            )),
    );
    let storage = storage::routes().layer(
        ServiceBuilder::new()
            .layer(CorsLayer::permissive()) // any web page may upload, since the signature is the guard
            .layer(from_fn_with_state(app.clone(), storage::buffer_body))
            .layer(select_fault)
            .layer(from_fn_with_state(app.clone(), storage::count))
            .layer(from_fn(faults::inject))
            .layer(from_fn_with_state(app.clone(), storage::check_signature)),
    );
    let control = control::routes().layer(DefaultBodyLimit::max(MAX_CONTROL_BODY));

    api.merge(storage)
        .nest("/_sandbox", control)
        .route("/_proxy/readyz", get(async || "ready\n")) // for `masv-proxy wait`
        .layer(DefaultBodyLimit::disable()) // each part sets its own limit
        .layer(map_response_with_state(app.clone(), middleware::set_date))
        .with_state(app)
}
