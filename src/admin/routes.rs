//! The router of the admin endpoints, and who may call each.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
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

use super::instance::Instance;
use super::page;
use super::status::Status;
use crate::broker::CredentialState;
use crate::clock::unix_seconds;
use crate::failure::{Failure, Reason};
use crate::proxy::{Caller, Gateway, LogEntry, check_local};

const USAGE_WAIT: Duration = Duration::from_millis(500);
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

#[derive(Clone)]
struct Admin {
    gateway: Arc<Gateway>,
    instance: Arc<Instance>,
}

pub fn router(gateway: Arc<Gateway>, instance: Arc<Instance>) -> Router {
    // Load balancers such as HAProxy probe with OPTIONS, by default on `/`.
    Router::new()
        .route("/_proxy/healthz", get(healthz).options(healthz))
        .route("/_proxy/readyz", get(readyz).options(readyz))
        .route("/_proxy/metrics", get(metrics))
        .route("/_proxy/status", get(status))
        .route("/_proxy/ca.pem", get(ca))
        .route("/_proxy/", get(status_page))
        .route("/_proxy", get(redirect))
        .route("/", get(redirect).options(readyz))
        .fallback(unknown)
        .method_not_allowed_fallback(unknown)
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

/// A caller who has passed the guard. `None` is the operator, who sees every client.
struct Viewer(Option<Arc<Caller>>);

impl FromRequestParts<Admin> for Viewer {
    type Rejection = Failure;

    async fn from_request_parts(
        request: &mut Parts,
        Admin { gateway, .. }: &Admin,
    ) -> Result<Self, Failure> {
        let entry = LogEntry::of(&request.extensions)?;
        let peer = &entry.peer;
        let viewer = match gateway.callers.identify(&request.headers, entry) {
            Err(_) if peer.is_on_admin_listener && check_local(peer, &request.headers).is_ok() => {
                None
            }
            caller => Some(caller?),
        };
        gateway
            .guard
            .check(&Request::from_parts(request.clone(), ()), peer)?;
        Ok(Self(viewer))
    }
}

/// Probes and scrapes would fill the access log.
async fn log_only_refusals(request: Request, next: Next) -> Response {
    let entry = request.extensions().get::<Arc<LogEntry>>().cloned();
    let response = next.run(request).await;
    let is_refusal = response
        .extensions()
        .get::<Failure>()
        .is_some_and(|failure| failure.reason != Reason::NotReady);
    entry.inspect(|entry| entry.fields.lock().is_skipped = !is_refusal);
    response
}

async fn healthz() -> &'static str {
    "ok\n"
}

async fn readyz(State(admin): State<Admin>) -> Result<&'static str, Failure> {
    admin
        .instance
        .readiness
        .check(&admin.gateway)
        .map(|()| "ready\n")
}

async fn metrics(
    State(admin): State<Admin>,
    mut request: Parts,
) -> Result<impl IntoResponse, Failure> {
    if !LogEntry::of(&request.extensions)?.peer.is_on_admin_listener {
        let Viewer(viewer) = Viewer::from_request_parts(&mut request, &admin).await?;
        if viewer
            .as_ref()
            .is_some_and(|viewer| viewer.client.is_confined())
        {
            return Err(Reason::OutOfScope
                .because("The metrics cover every client. Read them on --admin-listen."));
        }
        if viewer.is_some_and(|viewer| viewer.client.roles.are_all_narrow()) {
            return Err(Reason::RoleForbids.because(
                "The metrics cover every client, so they need role = \"manage\" in the [[clients]] entry. Or read \
                 them on --admin-listen.",
            ));
        }
    }
    update_gauges(&admin);
    Ok((
        [(CONTENT_TYPE, OPEN_METRICS)],
        admin.gateway.resources.metrics.encode(),
    ))
}

/// It is no secret, so on the admin listener anyone may have it.
async fn ca(State(admin): State<Admin>, mut request: Parts) -> Result<impl IntoResponse, Failure> {
    if !LogEntry::of(&request.extensions)?.peer.is_on_admin_listener {
        Viewer::from_request_parts(&mut request, &admin).await?;
    }
    let interception = admin.gateway.resources.interception.as_ref();
    let interception = interception
        .ok_or_else(|| Reason::UnknownPath.because("The proxy has a CA only with --intercept."))?;
    Ok((
        [(CONTENT_TYPE, "application/x-pem-file")],
        interception.certificates.current()?.ca.root.clone(),
    ))
}

async fn status(State(admin): State<Admin>, viewer: Viewer) -> impl IntoResponse {
    let json = serde_json::to_string_pretty(&gather(&admin, &viewer).await)
        .expect("the status is plain data");
    ([(CONTENT_TYPE, "application/json")], json)
}

async fn status_page(
    State(admin): State<Admin>,
    viewer: Viewer,
    request: Parts,
) -> impl IntoResponse {
    let page = page::render(&gather(&admin, &viewer).await, &request);
    (crate::page::HEADERS, page)
}

async fn redirect(_: Viewer) -> impl IntoResponse {
    let text = "This is masv-proxy. Its status is at /_proxy/ and MASV's paths start with /v1/.\n";
    (StatusCode::FOUND, [(LOCATION, "/_proxy/")], text)
}

async fn unknown(State(admin): State<Admin>, mut request: Parts) -> Result<&'static str, Failure> {
    // `OPTIONS *` is a probe too, and no route can name it.
    if request.method == Method::OPTIONS && request.uri == "*" {
        return readyz(State(admin)).await;
    }
    Viewer::from_request_parts(&mut request, &admin).await?;
    Err(Reason::UnknownPath.because(
        "The admin endpoints are /_proxy/, /_proxy/status, /_proxy/healthz, /_proxy/readyz, /_proxy/metrics and \
         /_proxy/ca.pem, all for GET. MASV's paths start with /v1/ and are served on --listen, not on --admin-listen.",
    ))
}

async fn gather(Admin { gateway, instance }: &Admin, Viewer(viewer): &Viewer) -> Status {
    // Other replicas' usage is in the store. The page is needed most when that is slow.
    let callers = viewer
        .as_ref()
        .map_or(&gateway.callers.all[..], std::slice::from_ref);
    let syncs = callers
        .iter()
        .map(|caller| tokio::spawn(caller.meter.clone().sync()));
    let _ = tokio::time::timeout(USAGE_WAIT, join_all(syncs)).await;
    Status::gather(gateway, instance, viewer.as_deref())
}

fn update_gauges(Admin { gateway, instance }: &Admin) {
    let metrics = &gateway.resources.metrics;
    let store = gateway.resources.store.health();
    // An account that a reload removed must leave nothing behind.
    metrics.cached_tokens.clear();
    metrics.user_token_seconds_left.clear();
    metrics.credential_working.clear();
    for broker in &gateway.brokers {
        let account = ("account", broker.name().to_owned());
        for (kind, count) in broker.cached_tokens(None) {
            metrics
                .cached_tokens
                .get_or_create(&[account.clone(), ("kind", kind.name().to_owned())])
                .set(count as i64);
        }
        let account = [account];
        if let Some(left) = broker.user_token_time_left() {
            metrics
                .user_token_seconds_left
                .get_or_create(&account)
                .set(left.as_secs_f64());
        }
        let is_rejected = matches!(broker.health().state(), CredentialState::Rejected(_));
        metrics
            .credential_working
            .get_or_create(&account)
            .set(i64::from(!is_rejected));
    }
    metrics.usage.quota.clear();
    metrics.usage.quota_used.clear();
    for (caller, quota) in gateway
        .callers
        .all
        .iter()
        .filter_map(|caller| Some((caller, caller.meter.quota()?)))
    {
        let client = [("client", caller.client.name.to_string())];
        metrics
            .usage
            .quota
            .get_or_create(&client)
            .set(quota.bytes.try_into().unwrap_or(i64::MAX));
        metrics
            .usage
            .quota_used
            .get_or_create(&client)
            .set(quota.used.try_into().unwrap_or(i64::MAX));
    }
    metrics.client_certificate_expiry.clear();
    for caller in &gateway.callers.all {
        if let Some(expiry) = caller.activity.cert_expiry() {
            let client = [("client", caller.client.name.to_string())];
            metrics
                .client_certificate_expiry
                .get_or_create(&client)
                .set(unix_seconds(expiry) as i64);
        }
    }
    let settings = instance.settings(gateway);
    metrics.settings_info.clear();
    metrics
        .settings_info
        .get_or_create(&[("hash", settings.hash.clone())])
        .set(1);
    metrics.certificate_expiry.clear();
    for certificate in settings.certificates.iter() {
        let labels = [
            ("setting", certificate.setting.clone()),
            ("subject", certificate.subject.clone()),
        ];
        metrics
            .certificate_expiry
            .get_or_create(&labels)
            .set(unix_seconds(certificate.time) as i64);
    }
    metrics
        .settings_current
        .set((settings.reload_error.is_none() && settings.secret_problem.is_none()).into());
    metrics
        .ready
        .set(instance.readiness.check(gateway).is_ok().into());
    metrics.store_pending.set(store.pending as i64);
    metrics
        .store_errors
        .inner()
        .fetch_max(store.errors, Relaxed);
}
