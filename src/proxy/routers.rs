//! The layers that hand some requests to an axum router. The others never meet one, which would alter HEAD replies.

use axum::Router;
use axum::extract::Request;
use futures_util::TryFutureExt;
use tower::Service;

use super::layer::{Admitted, Logged, Next, Pending};
use crate::failure::Failure;

pub fn is_for_admin(Logged { entry, request, .. }: &Logged) -> bool {
    let path = request.uri().path();
    matches!(path, "/" | "*" | "/_proxy")
        || path.starts_with("/_proxy/")
        || entry.peer.is_on_admin_listener
}

/// The handlers get the extension `Arc<LogEntry>`.
pub fn to_admin(
    router: &Router,
    mut logged: Logged,
    next: &Next<Logged>,
) -> Result<Pending, Failure> {
    if !is_for_admin(&logged) {
        return Ok(next.run(logged));
    }
    logged.request.extensions_mut().insert(logged.entry);
    Ok(route(router, *logged.request))
}

/// The handlers get the extensions `Arc<Caller>` and `Arc<LogEntry>`.
pub fn to_files(
    router: &Router,
    admitted: Admitted,
    next: &Next<Admitted>,
) -> Result<Pending, Failure> {
    let rest = admitted.request.uri().path().strip_prefix("/files");
    if !rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/')) {
        return Ok(next.run(admitted));
    }
    let Admitted {
        entry,
        caller,
        mut request,
        ..
    } = admitted;
    request.extensions_mut().insert(caller);
    entry.map(|entry| request.extensions_mut().insert(entry));
    Ok(route(router, *request))
}

fn route(router: &Router, request: Request) -> Pending {
    Box::pin(router.clone().call(request).map_err(|never| match never {}))
}
