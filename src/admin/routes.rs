//! Routes the admin endpoints, and decides who may call each endpoint.
//!
//! The endpoints are served on the clients' listeners, and also on the *admin listener*, which is
//! the separate address that `--admin-listen` names.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::{FromRequestParts, Request, State};
use axum::middleware::{Next, from_fn};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use futures_util::future::join_all;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, LOCATION, X_CONTENT_TYPE_OPTIONS};
use http::request::Parts;
use http::{HeaderValue, Method, StatusCode};
use tower_http::set_header::SetResponseHeaderLayer;

use super::gauges;
use super::instance::Instance;
use super::page;
use super::status::Status;
use crate::failure::{Failure, Reason};
use crate::proxy::{Caller, Gateway, LogEntry, check_local};

/// Limits how long a request for the status waits to read the other replicas' usage counts from
/// the store.
const USAGE_WAIT: Duration = Duration::from_millis(500);
const OPEN_METRICS_CONTENT_TYPE: &str =
    "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// Holds the state that the admin handlers share.
#[derive(Clone)]
struct Admin {
    gateway: Arc<Gateway>,
    instance: Arc<Instance>,
}

/// Builds the router of the admin endpoints.
pub fn router(gateway: Arc<Gateway>, instance: Arc<Instance>) -> Router {
    // Load balancers such as HAProxy probe with OPTIONS, by default on `/`.
    Router::new()
        .route("/_proxy/healthz", get(healthz).options(healthz))
        .route("/_proxy/readyz", get(readyz).options(readyz))
        .route("/_proxy/metrics", get(metrics))
        .route("/_proxy/status", get(status_json))
        .route("/_proxy/ca.pem", get(ca_certificate))
        .route("/_proxy/", get(status_page))
        .route("/_proxy", get(redirect_to_status_page))
        .route("/", get(redirect_to_status_page).options(readyz))
        .fallback(unknown_route)
        .method_not_allowed_fallback(unknown_route)
        .layer(SetResponseHeaderLayer::overriding(
            CACHE_CONTROL,
            HeaderValue::from_static("no-store"),
        ))
        .layer(SetResponseHeaderLayer::overriding(
            X_CONTENT_TYPE_OPTIONS,
            HeaderValue::from_static("nosniff"),
        ))
        .layer(from_fn(log_only_refusals))
        .with_state(Admin { gateway, instance })
}

/// Says who is looking at an admin endpoint.
///
/// Extracting a viewer fails if the peer is neither a client nor the operator. It also fails if
/// `gateway.guard` refuses the request, for example for its `Host` or `Origin`. Some handlers
/// extract a viewer only to run these checks.
enum Viewer {
    /// The peer is on the proxy's own machine, uses the admin listener and matches no client. The
    /// operator sees every client.
    Operator,
    Client(Arc<Caller>),
}

impl FromRequestParts<Admin> for Viewer {
    type Rejection = Failure;

    async fn from_request_parts(
        request: &mut Parts,
        Admin { gateway, .. }: &Admin,
    ) -> Result<Self, Failure> {
        // The request's entry in the access log knows the peer. `identify` adds the client to the
        // entry.
        let log_entry = LogEntry::of(&request.extensions)?;
        let peer = &log_entry.peer;
        let viewer = match gateway.callers.identify(&request.headers, log_entry) {
            Ok(caller) => Self::Client(caller),
            Err(_) if peer.is_on_admin_listener && check_local(peer, &request.headers).is_ok() => {
                Self::Operator
            }
            Err(refusal) => return Err(refusal),
        };
        // The guard wants a `Request` but reads no body, so the head is given an empty body.
        let request = Request::from_parts(request.clone(), ());
        gateway.guard.check(&request, peer)?;
        Ok(viewer)
    }
}

/// Keeps a request out of the access log unless it was refused, because probes and scrapes would
/// fill the log.
async fn log_only_refusals(request: Request, next: Next) -> Response {
    let entry = request.extensions().get::<Arc<LogEntry>>().cloned();
    let response = next.run(request).await;
    // "Not ready" is a normal answer to a probe, so it does not count as a refusal.
    let is_refusal = response
        .extensions()
        .get::<Failure>()
        .is_some_and(|failure| failure.reason != Reason::NotReady);
    if let Some(entry) = entry {
        entry.fields.lock().is_skipped = !is_refusal;
    }
    response
}

async fn healthz() -> &'static str {
    "ok\n"
}

async fn readyz(State(admin): State<Admin>) -> Result<&'static str, Failure> {
    admin.instance.readiness.check(&admin.gateway)?;
    Ok("ready\n")
}

/// Serves the metrics to anyone on the admin listener, and elsewhere to the clients that may read
/// them.
async fn metrics(
    State(admin): State<Admin>,
    mut request: Parts,
) -> Result<impl IntoResponse, Failure> {
    if !is_on_admin_listener(&request)? {
        // The viewer is always a client here, because the operator uses the admin listener.
        let viewer = Viewer::from_request_parts(&mut request, &admin).await?;
        if let Viewer::Client(caller) = viewer {
            check_may_read_metrics(&caller)?;
        }
    }
    gauges::update(&admin.gateway, &admin.instance);
    let text = admin.gateway.metrics().encode();
    Ok(([(CONTENT_TYPE, OPEN_METRICS_CONTENT_TYPE)], text))
}

/// Returns whether the request has arrived on the admin listener.
fn is_on_admin_listener(request: &Parts) -> Result<bool, Failure> {
    let entry = LogEntry::of(&request.extensions)?;
    Ok(entry.peer.is_on_admin_listener)
}

/// Refuses a client that is confined to a part of the account, or that has neither the role
/// `manage` nor `admin`. The metrics cover every client, so they would show such a client too much.
fn check_may_read_metrics(caller: &Caller) -> Result<(), Failure> {
    if caller.client.is_confined() {
        return Err(Reason::OutOfScope
            .because("The metrics cover every client. Read them on --admin-listen."));
    }
    let lacks_manage_and_admin = caller.client.roles.are_all_narrow();
    if lacks_manage_and_admin {
        return Err(Reason::RoleForbids.because(
            "The metrics cover every client, so they need role = \"manage\" in the [[clients]] \
             entry. Or read them on --admin-listen.",
        ));
    }
    Ok(())
}

/// Serves the certificate of the CA that `--intercept` uses. The certificate is no secret, so
/// anyone on the admin listener may fetch it.
async fn ca_certificate(
    State(admin): State<Admin>,
    mut request: Parts,
) -> Result<impl IntoResponse, Failure> {
    if !is_on_admin_listener(&request)? {
        // On the other listeners, only a client may fetch the certificate.
        Viewer::from_request_parts(&mut request, &admin).await?;
    }
    let Some(interception) = &admin.gateway.resources.interception else {
        return Err(Reason::UnknownPath.because("The proxy has a CA only with --intercept."));
    };
    let pem = interception.certificates.current()?.ca.root.clone();
    Ok(([(CONTENT_TYPE, "application/x-pem-file")], pem))
}

async fn status_json(State(admin): State<Admin>, viewer: Viewer) -> impl IntoResponse {
    let status = sync_and_gather_status(&admin, &viewer).await;
    let json = serde_json::to_string_pretty(&status).expect("the status is plain data");
    ([(CONTENT_TYPE, "application/json")], json)
}

async fn status_page(
    State(admin): State<Admin>,
    viewer: Viewer,
    request: Parts,
) -> impl IntoResponse {
    let status = sync_and_gather_status(&admin, &viewer).await;
    (crate::page::HEADERS, page::render(&status, &request))
}

/// Redirects to the status page. The unused `Viewer` refuses anyone who may not see that page.
async fn redirect_to_status_page(_: Viewer) -> impl IntoResponse {
    let text = "This is masv-proxy. Its status is at /_proxy/ and MASV's paths start with /v1/.\n";
    (StatusCode::FOUND, [(LOCATION, "/_proxy/")], text)
}

/// Answers a request that matches no route with the list of admin endpoints.
async fn unknown_route(
    State(admin): State<Admin>,
    mut request: Parts,
) -> Result<&'static str, Failure> {
    // `OPTIONS *` is a probe too, but axum has no route pattern for `*`.
    if request.method == Method::OPTIONS && request.uri == "*" {
        return readyz(State(admin)).await;
    }
    // Only a client or the operator is told the list.
    Viewer::from_request_parts(&mut request, &admin).await?;
    Err(Reason::UnknownPath.because(
        "The admin endpoints are /_proxy/, /_proxy/status, /_proxy/healthz, /_proxy/readyz, \
         /_proxy/metrics and /_proxy/ca.pem, all for GET. MASV's paths start with /v1/ and are \
         served on --listen, not on --admin-listen.",
    ))
}

/// Collects the status that `viewer` may see, after syncing the clients' usage with the store.
async fn sync_and_gather_status(Admin { gateway, instance }: &Admin, viewer: &Viewer) -> Status {
    // The operator is no client, and sees all callers. A client sees only itself.
    let (viewing_client, visible_callers) = match viewer {
        Viewer::Operator => (None, &gateway.callers.all[..]),
        Viewer::Client(caller) => (Some(&**caller), std::slice::from_ref(caller)),
    };
    // The usage on other replicas comes from the store. The wait for the store is short, because
    // the operator needs the page most when the store is slow. After a timeout or an error, the
    // status shows the counts that this process saw last. Each sync runs in a separate task,
    // because a sync that the timeout cancelled could count bytes twice.
    let syncs = visible_callers
        .iter()
        .map(|caller| tokio::spawn(caller.meter.clone().sync()));
    let _ = tokio::time::timeout(USAGE_WAIT, join_all(syncs)).await;
    Status::gather(gateway, instance, viewing_client)
}
