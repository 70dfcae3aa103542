//! The proxy's own paths: probes, metrics and the status page. None of them calls MASV.

mod page;
mod status;

use http::header::{CONTENT_SECURITY_POLICY, LOCATION};
use http::{HeaderValue, Method, Request, Response, StatusCode};

use crate::broker::CredentialState;
use crate::failure::{Failure, Reason};
use crate::proxy::{Body, Gateway, Peer, problem};
use status::Status;

const TEXT: &str = "text/plain; charset=utf-8";
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const PAGE_POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'";

#[derive(Clone, Copy, PartialEq)]
pub enum Readiness {
    Starting,
    Ready,
    Stopping,
}

pub struct Admin<'a> {
    pub gateway: &'a Gateway,
    pub readiness: Readiness,
    /// Whether the request came in on `--admin-listen`.
    pub is_admin_listener: bool,
}

pub fn is_own_path(path: &str) -> bool {
    path == "/" || path.strip_prefix("/_proxy").is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

impl Admin<'_> {
    pub fn serve<B>(&self, request: &Request<B>, peer: &Peer) -> Response<Body> {
        self.answer(request, peer).unwrap_or_else(|failure| self.gateway.refuse(request, peer, failure))
    }

    fn answer<B>(&self, request: &Request<B>, peer: &Peer) -> Result<Response<Body>, Failure> {
        let is_read = matches!(*request.method(), Method::GET | Method::HEAD);
        let path = if is_read { request.uri().path() } else { "" };
        // Probes and scrapers come from addresses and under names that no client list foresees.
        match path {
            "/_proxy/healthz" => return Ok(Body::reply(TEXT, "ok\n")),
            "/_proxy/readyz" => return Ok(self.readiness()),
            "/_proxy/metrics" if self.is_admin_listener => return Ok(self.metrics()),
            _ => {}
        }
        let identity = self.gateway.identify(peer, request.headers());
        // `None` is the operator, who sees every client.
        let viewer = match identity.caller {
            Err(_) if self.is_admin_listener && identity.is_local => None,
            caller => Some(caller?),
        };
        self.gateway.guard(request)?;
        let status = || Status::gather(self.gateway, viewer, self.readiness);
        match path {
            "/_proxy/metrics" if viewer.is_some_and(|viewer| viewer.client.role.is_narrow()) => {
                Err(Reason::RoleForbids.because(
                    "The metrics cover every client, so they need role = \"manage\" in the [[clients]] entry. Or \
                     read them on --admin-listen.",
                ))
            }
            "/_proxy/metrics" => Ok(self.metrics()),
            "/_proxy/status" => Ok(Body::reply(
                "application/json",
                serde_json::to_vec_pretty(&status()).expect("the status is plain data"),
            )),
            "/_proxy/" => {
                let curl = (!self.is_admin_listener).then(|| page::curl_line(request, peer));
                let mut response =
                    Body::reply("text/html; charset=utf-8", page::render(&status(), curl.as_deref()).into_string());
                response.headers_mut().insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static(PAGE_POLICY));
                Ok(response)
            }
            "/" | "/_proxy" => {
                let mut response = Body::reply(
                    TEXT,
                    "This is masv-proxy. Its status is at /_proxy/ and MASV's paths start with /v1/.\n",
                );
                *response.status_mut() = StatusCode::FOUND;
                response.headers_mut().insert(LOCATION, HeaderValue::from_static("/_proxy/"));
                Ok(response)
            }
            _ => Err(Reason::UnknownPath.because(
                "The proxy's own paths are /_proxy/, /_proxy/status, /_proxy/healthz, /_proxy/readyz and \
                 /_proxy/metrics, all for GET. MASV's paths start with /v1/ and are served on --listen, not on \
                 --admin-listen.",
            )),
        }
    }

    /// Anyone may ask, so it names no account and no cause.
    fn readiness(&self) -> Response<Body> {
        match self.readiness {
            Readiness::Ready => Body::reply(TEXT, "ready\n"),
            Readiness::Starting => problem(&Reason::NotReady.because(
                "No MASV credential has worked yet. The proxy's log says why, and so does `masv-proxy check`.",
            )),
            Readiness::Stopping => problem(&Reason::NotReady.because("The proxy is shutting down.")),
        }
    }

    fn metrics(&self) -> Response<Body> {
        let (metrics, store) = (&self.gateway.parts.metrics, self.gateway.parts.store.health());
        // So that an account that a reload removed leaves nothing behind.
        metrics.cached_tokens.clear();
        metrics.user_token_seconds_left.clear();
        metrics.credential_working.clear();
        for broker in &self.gateway.brokers {
            let account = ("account", broker.name().to_owned());
            for (kind, count) in broker.cached_tokens(None) {
                metrics
                    .cached_tokens
                    .get_or_create(&[account.clone(), ("kind", kind.name().to_owned())])
                    .set(count as i64);
            }
            let account = [account];
            if let Some(left) = broker.user_token_time_left() {
                metrics.user_token_seconds_left.get_or_create(&account).set(left.as_secs_f64());
            }
            metrics
                .credential_working
                .get_or_create(&account)
                .set(i64::from(!matches!(broker.credential_state(), CredentialState::Rejected(_))));
        }
        metrics.ready.set(i64::from(self.readiness == Readiness::Ready));
        metrics.store_pending.set(store.pending as i64);
        metrics.store_errors.inner().fetch_max(store.errors, std::sync::atomic::Ordering::Relaxed);
        Body::reply(OPEN_METRICS, metrics.encode())
    }
}
