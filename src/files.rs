//! Uploads and downloads in one call, under `/files/`.
//!
//! The handlers follow MASV's protocol for the client. Every call to MASV goes through the same policy and broker as
//! the client's own would. The bytes go to and from storage with reqwest.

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
use axum::routing::{get, post, put};
use http::header::ALLOW;
use http::{Method, Uri};
use tokio_util::task::AbortOnDropHandle;

use crate::failure::{Failure, Reason};
use crate::proxy::{ApiService, LogEntry, blame_empty_segment};
pub use api::{CallError, ClientApi, encode};
pub use catalog::Details;
pub use context::FileEngine;
use context::Shared;
pub use download::tar_header::{END_OF_ARCHIVE, TarHeader};
pub use transfers::{Progress, TransferStatus};
pub use upload::{MANIFEST, NOT_DELIVERED_YET};

/// A reload makes a new router, so that no file list outlives the roles under which it was read.
pub fn router(files: Arc<FileEngine>, service: ApiService) -> Router {
    let in_package = get(download::get).put(upload::to_package);
    let with_path = ["", "/", "/{*path}"].as_slice();
    let routes = [
        ("/files/new", with_path, put(upload::to_team)),
        ("/files/portals/{id}", with_path, put(upload::to_portal)),
        ("/files/packages/{id}", with_path, in_package),
        ("/files/links/{id}", &["", "/"], get(link::open)),
        (
            "/files/links/{id}/password",
            &[""],
            post(link::open_with_form),
        ),
        ("/files", &["", "/"], get(index::top)),
        ("/files/inbox", &["", "/"], get(index::inbox)),
        ("/files/sent", &["", "/"], get(index::sent)),
    ];
    let mut router = Router::new();
    for (root, endings, handlers) in routes {
        let handlers = handlers.route_layer(from_fn_with_state(Arc::from(root), record));
        for ending in endings {
            router = router.route(&format!("{root}{ending}"), handlers.clone());
        }
    }
    let state = Shared {
        files,
        service,
        catalog: Arc::default(),
        _sweep: None,
    };
    let sweep = AbortOnDropHandle::new(tokio::spawn(upload::sweep_regularly(state.clone())));
    let state = Shared {
        _sweep: Some(sweep.into()),
        ..state
    };
    router
        .method_not_allowed_fallback(wrong_method)
        .fallback(unknown_path)
        .with_state(state)
}

/// Fills in the access log's entry. A transfer counts as allowed unless the policy refuses one of its steps.
async fn record(State(route): State<Arc<str>>, request: Request, next: Next) -> Response {
    let extensions = request.extensions().clone();
    LogEntry::update(&extensions, |fields| {
        (fields.route, fields.is_allowed) = (Some(route), true)
    });
    let response = next.run(request).await;
    let reason = response
        .extensions()
        .get::<Failure>()
        .map(|failure| failure.reason);
    if matches!(reason, Some(Reason::RoleForbids | Reason::DeniedByPattern)) {
        LogEntry::update(&extensions, |fields| fields.is_allowed = false);
    }
    response
}

pub const USAGE: &str = "Upload with PUT /files/new/PATH, /files/portals/SUBDOMAIN/PATH or /files/packages/ID/PATH. \
                     Download with GET /files/packages/ID/PATH or /files/links/LINK?secret=SECRET. \
                     Find a package with GET /files/.";

async fn wrong_method(method: Method) -> Response {
    let mut response = Reason::MethodNotAllowed
        .because(format!("This path takes no {method}. {USAGE}"))
        .into_response();
    // The router fills in the methods of this path.
    response.headers_mut().remove(ALLOW);
    response
}

async fn unknown_path(uri: Uri) -> Failure {
    let failure =
        Reason::UnknownPath.because(format!("The file endpoints have no such path. {USAGE}"));
    blame_empty_segment(uri.path(), failure)
}
