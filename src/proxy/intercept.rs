//! The layer that takes the requests of clients that have the proxy as their `HTTPS_PROXY`.
//!
//! `CONNECT` to an intercepted name hands the connection back to the server, and the requests inside
//! it come through the whole stack. Other hosts are tunnelled unread, or refused.

mod names;
mod plain;
mod policy;
mod tunnel;

use std::sync::Arc;
use std::time::Duration;

use axum::body::HttpBody;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use http::header::CONNECTION;
use http::request::Parts;
use http::{HeaderValue, Method, Uri, Version};
use hyper::upgrade::OnUpgrade;
use parking_lot::Mutex;

use super::gateway::Gateway;
use super::log_entry::LogEntry;
use super::peer::Peer;
use crate::failure::{Failure, Reason};
use crate::intercept::Interception;
use crate::upstream::{Dial, Endpoint, Host};
pub use tunnel::Tunnel;

/// The command's long polls and WebSockets must work as they did without the proxy.
const IDLE_UNDER_RUN: Duration = Duration::from_secs(86_400);

/// What becomes of a connection after its `CONNECT` has been answered.
pub enum Connected {
    Intercepted(Peer),
    Tunnel(Tunnel),
}

/// A `CONNECT` that has been accepted.
pub type Connect = Box<(OnUpgrade, Connected)>;

/// The extension of a `CONNECT` whose connection the server can take back.
#[derive(Clone, Default)]
pub struct Handover(pub Arc<Mutex<Option<Connect>>>);

#[derive(Clone)]
pub struct Interceptor {
    pub gateway: Arc<Gateway>,
    pub interception: Arc<Interception>,
}

pub async fn intercept(State(interceptor): State<Interceptor>, request: Request, next: Next) -> Response {
    let peer = Peer::of(request.extensions());
    if peer.is_on_admin_listener {
        return next.run(request).await;
    }
    if request.method() == Method::CONNECT || (!peer.is_intercepted && interceptor.is_for_another_host(&request)) {
        return Box::pin(interceptor.pass_on(request)).await;
    }
    if peer.is_intercepted {
        interceptor.interception.note_call();
        if let Err(misdirected) = names::check(peer, &request) {
            let caller = interceptor.gateway.callers.identify(request.headers(), request.extensions());
            return caller.err().unwrap_or(misdirected).into_response();
        }
    } else if Endpoint::of_url(request.uri()).is_ok_and(|url| interceptor.interception.answers_for(&url.host)) {
        // A plain http URL comes with no `CONNECT`.
        interceptor.interception.note_call();
    }
    next.run(request).await
}

impl Interceptor {
    fn is_for_another_host(&self, request: &Request) -> bool {
        if !is_absolute_form(request) {
            return false;
        }
        let Ok(Endpoint { host, port }) = Endpoint::of_url(request.uri()) else { return true };
        let is_own = match host.name().filter(|name| *name != "localhost") {
            Some(name) => self.gateway.guard.allowed_hosts.iter().any(|own| own.eq_ignore_ascii_case(name)),
            None => self.interception.own_listeners.iter().any(|own| {
                let is_at_address = |address| own.ip() == address || own.ip().is_unspecified();
                own.port() == port && !matches!(host, Host::Address(address) if !is_at_address(address))
            }),
        };
        !is_own
    }

    async fn pass_on(&self, request: Request) -> Response {
        let peer = Peer::of(request.extensions()).clone();
        self.serve(request).await.unwrap_or_else(|failure| {
            self.interception.warn(&peer, &failure.detail);
            // What the client has sent ahead for the tunnel must not be read as requests.
            ([(CONNECTION, HeaderValue::from_static("close"))], failure).into_response()
        })
    }

    async fn serve(&self, request: Request) -> Result<Response, Failure> {
        let (mut head, body) = request.into_parts();
        let target = target_of(&head.method, &head.uri);
        // The URL is not MASV's, so there is no telling which parts of it are secret.
        let shown = target.as_ref().map_or("-".into(), ToString::to_string);
        LogEntry::update(&head.extensions, |fields| fields.target = Some(shown));
        self.gateway.callers.identify(&head.headers, &head.extensions)?;
        self.gateway.guard.check_size(&head)?;
        let target = target?;
        if head.method != Method::CONNECT {
            let tunnel = self.open(&head, &target, "http").await?;
            return plain::forward(Request::from_parts(head, body), tunnel).await;
        }

        let (Some(Handover(handover)), Some(upgrade)) = (head.extensions.remove(), head.extensions.remove()) else {
            return Err(Reason::MethodNotAllowed
                .because("CONNECT works over HTTP/1 only, and not inside an intercepted connection."));
        };
        if !body.is_end_stream() {
            return Err(Reason::InvalidBody.because("CONNECT takes no body. Send it with no Content-Length."));
        }
        let connected = match self.interception.answers_for(&target.host) {
            true => Connected::Intercepted(self.peer_inside(&head, target.host)?),
            false => Connected::Tunnel(self.open(&head, &target, "https").await?),
        };
        *handover.lock() = Some(Box::new((upgrade, connected)));
        Ok(Response::default())
    }

    fn peer_inside(&self, connect: &Parts, host: Host) -> Result<Peer, Failure> {
        self.interception.certificates.current()?;
        // The calls inside are logged, and count against the rate limit.
        LogEntry::update(&connect.extensions, |fields| fields.is_skipped = true);
        let outside = Peer::of(&connect.extensions);
        Ok(Peer {
            address: self.gateway.callers.source_address(outside, &connect.headers),
            connect_host: Some(host.to_string()),
            ..Peer::clone(outside)
        })
    }

    async fn open(&self, request: &Parts, endpoint: &Endpoint, scheme: &'static str) -> Result<Tunnel, Failure> {
        LogEntry::update(&request.extensions, |fields| fields.route = Some("tunnel".into()));
        let learned = self.interception.storage_hosts.as_deref();
        let reach = policy::reach(endpoint, &self.gateway.tunnel_rules, learned).await?;
        let (transport, own_listeners) =
            (self.gateway.parts.api.upstream.transport(), &self.interception.own_listeners);
        let remote = Dial { transport, endpoint, reach, scheme, own_listeners }.open().await;
        let is_refused = remote.as_ref().is_err_and(|failure| failure.reason != Reason::TunnelFailed);
        LogEntry::update(&request.extensions, |fields| fields.is_allowed = !is_refused);
        let idle = if learned.is_some() { self.gateway.parts.client_idle } else { IDLE_UNDER_RUN };
        Ok(Tunnel::new(remote?, request.extensions.get().cloned().expect("the access log comes first"), idle))
    }
}

/// Over HTTP/1, only a client that takes the proxy for its `http_proxy` sends a whole URL.
pub(super) fn is_absolute_form(request: &Request) -> bool {
    request.version() != Version::HTTP_2 && request.uri().scheme().is_some()
}

fn target_of(method: &Method, uri: &Uri) -> Result<Endpoint, Failure> {
    let target = match (method == Method::CONNECT, uri.scheme_str(), uri.authority()) {
        (true, None, Some(authority)) => Endpoint::parse(authority.as_str(), None),
        (true, ..) => Err("it is a URL or a path"),
        (false, Some("https"), _) => Err("an https URL needs a tunnel"),
        (false, ..) => Endpoint::of_url(uri),
    };
    target.map_err(|fault| {
        Reason::InvalidTarget.because(format!(
            "The proxy cannot use the request's target: {fault}. Send CONNECT with a host and a port, as in CONNECT \
             api.massive.app:443."
        ))
    })
}
