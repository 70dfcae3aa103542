//! Hands requests for the admin endpoints and the file endpoints to their axum routers.
//!
//! Requests for MASV pass no router, because axum's router would alter MASV's replies to HEAD
//! requests.

use axum::Router;
use axum::extract::Request;
use futures_util::TryFutureExt;
use tower::Service;

use super::layer::{Next, Pending};
use super::messages::{Admitted, Logged};
use crate::failure::Failure;

/// Returns whether the admin endpoints answer this request.
pub fn is_for_admin(Logged { entry, request, .. }: &Logged) -> bool {
    let path = request.uri().path();
    // `*` is the target of `OPTIONS *`, which asks about the server as a whole.
    matches!(path, "/" | "*" | "/_proxy")
        || path.starts_with("/_proxy/")
        || entry.peer.is_on_admin_listener
}

/// Sends a request for the admin endpoints to `router`, and passes any other request on. The
/// router's handlers get the extension `Arc<LogEntry>`.
pub fn to_admin(
    router: &Router,
    mut logged: Logged,
    next: &Next<Logged>,
) -> Result<Pending, Failure> {
    if !is_for_admin(&logged) {
        return Ok(next.run(logged));
    }
    logged.request.extensions_mut().insert(logged.entry);
    Ok(call_router(router, *logged.request))
}

/// Sends a request for `/files` or a path below it to `router`, and passes any other request on.
/// The router's handlers get the extensions `Arc<Caller>` and `Arc<LogEntry>`.
pub fn to_files(
    router: &Router,
    admitted: Admitted,
    next: &Next<Admitted>,
) -> Result<Pending, Failure> {
    let path = admitted.request.uri().path();
    if path != "/files" && !path.starts_with("/files/") {
        return Ok(next.run(admitted));
    }
    let Admitted {
        entry,
        caller,
        mut request,
        ..
    } = admitted;
    request.extensions_mut().insert(caller);
    // A request from a peer always has a log entry. Only a file endpoint's own calls have none.
    if let Some(entry) = entry {
        request.extensions_mut().insert(entry);
    }
    Ok(call_router(router, *request))
}

fn call_router(router: &Router, request: Request) -> Pending {
    // A router never fails, so the empty `match` only converts its error type `Infallible`.
    Box::pin(router.clone().call(request).map_err(|never| match never {}))
}
