//! The layers that hand some requests to an axum router. The others never meet one, which would alter HEAD replies.

use axum::Router;
use axum::extract::Request;
use axum::response::Response;
use tower::ServiceExt;

use super::layer::{Admitted, Logged, Next};
use crate::failure::Failure;

pub fn is_for_admin(Logged { entry, request, .. }: &Logged) -> bool {
    let path = request.uri().path();
    matches!(path, "/" | "*" | "/_proxy") || path.starts_with("/_proxy/") || entry.peer.is_on_admin_listener
}

/// The handlers get the extension `Arc<LogEntry>`.
pub async fn to_admin(router: Router, mut logged: Logged, mut next: impl Next<Logged>) -> Result<Response, Failure> {
    if !is_for_admin(&logged) {
        return next.call(logged).await;
    }
    logged.request.extensions_mut().insert(logged.entry);
    Ok(Box::pin(route(router, logged.request)).await)
}

/// The handlers get the extensions `Arc<Caller>` and `Arc<LogEntry>`.
pub async fn to_files(router: Router, admitted: Admitted, mut next: impl Next<Admitted>) -> Result<Response, Failure> {
    let rest = admitted.request.uri().path().strip_prefix("/files");
    if !rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/')) {
        return next.call(admitted).await;
    }
    let Admitted { entry, caller, mut request, .. } = admitted;
    request.extensions_mut().insert(caller);
    entry.map(|entry| request.extensions_mut().insert(entry));
    Ok(Box::pin(route(router, request)).await)
}

async fn route(router: Router, request: Request) -> Response {
    let Ok(response) = router.oneshot(request).await;
    response
}
