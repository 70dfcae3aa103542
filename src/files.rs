//! Serves the file endpoints under `/files/`, which upload or download in a single call.
//!
//! MASV needs many calls to move one file, and the handlers make those calls on the client's
//! behalf. Every such call goes through the same policy and broker as a call from the client would.
//! The bytes go to and from MASV's storage with reqwest.

mod api;
mod blocking;
mod catalog;
mod context;
pub mod dates;
mod delivery_store;
mod download;
mod index;
mod json_line;
mod link;
pub mod path;
mod presence;
mod retry;
mod scheduler;
mod storage;
mod target;
mod transfers;
mod tree;
mod upload;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get, post, put};
use http::header::ALLOW;
use http::{Method, Uri};
use tokio_util::task::AbortOnDropHandle;

use crate::failure::{Failure, Reason};
use crate::proxy::{ApiService, LogEntry, reword_if_segment_is_empty};
pub use api::{CallError, ClientApi, encode};
pub use catalog::Details;
pub use context::FileEngine;
use context::RouterState;
pub use download::tar_header::{END_OF_ARCHIVE, KeptFile, TarHeader};
pub use transfers::{TransferProgress, TransferStatus};
pub use upload::{
    DeliveryState, MANIFEST, MAX_FILE_BYTES, MAX_TAR_ENTRIES, MAX_TAR_PATH_BYTES,
    NOT_DELIVERED_YET, check_upload_query,
};

/// Builds the router of the file endpoints, and starts the sweep that cleans up abandoned uploads.
///
/// Each router starts with an empty catalog, which is the cache of packages' file lists. A reload
/// builds a new router, so a client whose roles have changed gets no list that was read under its
/// old roles.
pub fn router(engine: Arc<FileEngine>, service: ApiService) -> Router {
    // Each constant lists the endings that may follow a route's root, such as `/files/new`.
    const EXACT: &[&str] = &[""];
    const OPTIONAL_SLASH: &[&str] = &["", "/"];
    const ANY_PATH: &[&str] = &["", "/", "/{*path}"];

    let mut router = Router::new();
    add_routes(&mut router, "/files/new", ANY_PATH, put(upload::to_team));
    add_routes(
        &mut router,
        "/files/portals/{id}",
        ANY_PATH,
        put(upload::to_portal),
    );
    let in_package = get(download::get).put(upload::to_package);
    add_routes(&mut router, "/files/packages/{id}", ANY_PATH, in_package);
    let delivery = get(upload::show_delivery).delete(upload::delete_delivery);
    add_routes(&mut router, "/files/deliveries/{key}", EXACT, delivery);
    let package_state = get(upload::show_package_state);
    add_routes(&mut router, "/files/state/{id}", EXACT, package_state);
    add_routes(
        &mut router,
        "/files/links/{id}",
        OPTIONAL_SLASH,
        get(link::open),
    );
    add_routes(
        &mut router,
        "/files/links/{id}/password",
        EXACT,
        post(link::open_with_form),
    );
    add_routes(&mut router, "/files", OPTIONAL_SLASH, get(index::root));
    add_routes(
        &mut router,
        "/files/inbox",
        OPTIONAL_SLASH,
        get(index::inbox),
    );
    add_routes(&mut router, "/files/sent", OPTIONAL_SLASH, get(index::sent));

    let mut state = RouterState {
        files: engine,
        service,
        catalog: Arc::default(),
        _sweep: None,
    };
    // The sweep's task is aborted when the last clone of `_sweep` is dropped. So the task gets its
    // copy of the state while `_sweep` is still `None`. Otherwise the task would keep itself alive
    // after the router is dropped.
    let sweep = tokio::spawn(upload::sweep_regularly(state.clone()));
    state._sweep = Some(Arc::new(AbortOnDropHandle::new(sweep)));
    router
        .method_not_allowed_fallback(wrong_method)
        .fallback(unknown_path)
        .with_state(state)
}

/// Adds one route for each of the `endings`, whose path is `root` followed by that ending. The
/// access log shows `root` as the route.
fn add_routes(
    router: &mut Router<RouterState>,
    root: &str,
    endings: &[&str],
    handlers: MethodRouter<RouterState>,
) {
    let handlers = handlers.route_layer(from_fn_with_state(Arc::from(root), fill_log_entry));
    for ending in endings {
        let path = format!("{root}{ending}");
        // `Router::route` consumes the router, so the router is taken out and put back.
        *router = std::mem::take(router).route(&path, handlers.clone());
    }
}

/// Records the route in the request's log entry, and whether the request was allowed. The request
/// counts as allowed unless the client's roles or its `deny` list forbid one of the calls to MASV.
async fn fill_log_entry(State(route): State<Arc<str>>, request: Request, next: Next) -> Response {
    // The log entry is in the extensions, and is needed again after `next` has taken the request.
    let extensions = request.extensions().clone();
    LogEntry::update(&extensions, |fields| {
        fields.route = Some(route);
        fields.is_allowed = true;
    });
    let response = next.run(request).await;
    if let Some(failure) = response.extensions().get::<Failure>()
        && matches!(
            failure.reason,
            Reason::RoleForbids | Reason::DeniedByPattern
        )
    {
        LogEntry::update(&extensions, |fields| fields.is_allowed = false);
    }
    response
}

/// Tells a client that used a wrong path or method which file endpoints exist.
pub const USAGE: &str = "Upload with PUT /files/new/PATH, /files/portals/SUBDOMAIN/PATH or \
                         /files/packages/ID/PATH. Download with GET /files/packages/ID/PATH or \
                         /files/links/LINK?secret=SECRET. Find a package with GET /files/. \
                         Follow an upload with GET /files/deliveries/KEY.";

async fn wrong_method(method: Method) -> Response {
    let mut response = Reason::MethodNotAllowed
        .because(format!("This path takes no {method}. {USAGE}"))
        .into_response();
    // The failure has set `Allow` to the methods of MASV's API, which are wrong here. Once that
    // header is removed, axum adds an `Allow` header with this path's methods.
    response.headers_mut().remove(ALLOW);
    response
}

async fn unknown_path(uri: Uri) -> Failure {
    let failure =
        Reason::UnknownPath.because(format!("The file endpoints have no such path. {USAGE}"));
    // A path such as `/files/packages//a` gets a hint about its empty segment.
    reword_if_segment_is_empty(uri.path(), failure)
}
