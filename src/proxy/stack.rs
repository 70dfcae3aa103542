//! The whole path of a request, from the outermost layer to MASV.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use axum::Router;
use axum::body::Body;
use axum::error_handling::HandleErrorLayer;
use axum::extract::Request;
use axum::middleware::{from_fn, from_fn_with_state};
use axum::response::Response;
use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tower::util::BoxCloneSyncService;
use tower::{BoxError, Service, ServiceBuilder, ServiceExt};

use super::access_log::access_log;
use super::authorize::authorize;
use super::blueprints::learn_storage_hosts;
use super::branch::Branch;
use super::caller::Caller;
use super::conceal::conceal;
use super::cors::{cors, is_preflight, preflight};
use super::error_page::ErrorPage;
use super::gateway::Gateway;
use super::guard::guard;
use super::identify::identify;
use super::intercept::{Interceptor, intercept};
use super::peer::Peer;
use super::rewrite::rewrite;
use super::token_broker::TokenBrokerLayer;
use crate::failure::Failure;
use crate::upstream::Forward;

/// Each request must carry the extension `Arc<Peer>`.
pub type Stack = BoxCloneSyncService<Request, Response, Infallible>;
/// The lower half of the stack, through which the file endpoints make their calls.
#[derive(Clone)]
pub struct ApiService(BoxCloneSyncService<Request, Response, BoxError>);

impl ApiService {
    /// Makes a call in the name of `caller`. Any refusal of the proxy's own is an `Err`.
    pub async fn send(&self, caller: Arc<Caller>, request: http::Request<Bytes>) -> Result<Response, Failure> {
        let mut request = request.map(Body::from);
        request.extensions_mut().insert(caller);
        let mut response = FutureExt::boxed(self.0.clone().oneshot(request)).await?;
        response.extensions_mut().remove::<Failure>().map_or(Ok(response), Err)
    }
}

impl Service<Request> for ApiService {
    type Response = Response;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Response, BoxError>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.0.poll_ready(cx)
    }

    fn call(&mut self, request: Request) -> Self::Future {
        self.0.call(request)
    }
}

pub fn stack(gateway: &Arc<Gateway>, admin: Router, files: Router) -> Stack {
    let web_origins = Some(gateway.guard.allowed_origins.clone()).filter(|origins| !origins.is_empty());
    let interceptor =
        gateway.parts.interception.clone().map(|interception| Interceptor { gateway: gateway.clone(), interception });
    let stack = ServiceBuilder::new()
        // Outermost, so that refusals are logged too.
        .layer(from_fn_with_state(gateway.recorder.clone(), access_log))
        // Inside the access log, which takes the failure off the reply.
        .layer_fn(ErrorPage)
        // Before the admin endpoints, since a request for another host may have their paths.
        .option_layer(interceptor.map(|interceptor| from_fn_with_state(interceptor, intercept)))
        // Probes come from addresses and under names that no client list foresees.
        .layer(Branch::layer(is_for_admin, admin))
        // Outside the refusals, so that an allowed web page can read them.
        .option_layer(web_origins.map(|origins| from_fn_with_state(origins, cors)))
        // Turns a refusal by the filters below into a response.
        .layer(HandleErrorLayer::new(async |error: BoxError| Failure::from(error)))
        // Before the guard, so that a stranger learns nothing from its refusals.
        .filter(identify(gateway.callers.clone()))
        // Checks Host, Origin and the client's rate limit.
        .filter(guard(gateway.guard.clone()))
        // After the guard, which has refused the pages of all other origins.
        .layer(Branch::layer(is_preflight, Router::new().fallback(preflight)))
        // The file endpoints make their calls to MASV through the layers below, as the client would.
        .layer(Branch::layer(is_for_files, files))
        .service(api_service(gateway));
    Stack::new(stack)
}

pub fn api_service(gateway: &Arc<Gateway>) -> ApiService {
    let storage_hosts = gateway.parts.interception.as_ref().and_then(|interception| interception.storage_hosts.clone());
    let service = ServiceBuilder::new()
        // Finds the route and applies the client's role.
        .filter_async(authorize)
        // Notes where tunnels may lead, before the client sees the reply.
        .option_layer(storage_hosts.map(|hosts| from_fn_with_state(hosts, learn_storage_hosts)))
        // Outside the token broker, so that it sees only the last reply of a replayed call.
        .layer(from_fn(conceal))
        // Reads the body only now, so that a refused client that waits for 100 Continue sends none.
        .layer(from_fn_with_state(gateway.clone(), rewrite))
        // Adds the X-*-Token header, and renews and replays when MASV refuses it.
        .layer(TokenBrokerLayer)
        .service(Forward(gateway.parts.api.upstream.clone()));
    ApiService(BoxCloneSyncService::new(service))
}

fn is_for_admin(request: &Request) -> bool {
    let path = request.uri().path();
    let is_admin_path = matches!(path, "/" | "*" | "/_proxy") || path.starts_with("/_proxy/");
    is_admin_path || Peer::of(request.extensions()).is_on_admin_listener
}

fn is_for_files(request: &Request) -> bool {
    request.uri().path().strip_prefix("/files").is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}
