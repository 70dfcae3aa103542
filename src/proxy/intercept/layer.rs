//! The layer that takes the requests of clients that have the proxy as their `HTTPS_PROXY`.
//!
//! `CONNECT` to an intercepted name hands the connection back to the server, and the requests inside
//! it come through the whole stack. Other hosts are tunnelled unread, or refused.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use axum::body::HttpBody;
use axum::extract::Request;
use axum::response::Response;
use http::header::HOST;
use http::{Method, Version};
use hyper::upgrade::OnUpgrade;
use parking_lot::Mutex;

use super::dial::{Dial, Reach};
use super::tunnel::Tunnel;
use super::{Interception, plain};
use crate::bandwidth::Throttled;
use crate::failure::{Failure, Reason};
use crate::proxy::guard::without_port;
use crate::proxy::layer::{Logged, Next, Pending};
use crate::proxy::log_text::shortened;
use crate::proxy::routers::is_for_admin;
use crate::proxy::{AccessWatch, Gateway, LogEntry, Peer};
use crate::upstream::{Endpoint, Host};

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

pub fn intercept(logged: Logged, next: &Next<Logged>) -> Result<Pending, Failure> {
    let gateway = &logged.gateway;
    let peer = &logged.entry.peer;
    let request = &logged.request;
    if let Some(interception) = gateway
        .resources
        .interception
        .clone()
        .filter(|_| !peer.is_on_admin_listener)
    {
        if is_for_another_host(&logged) {
            let peer = peer.clone();
            return Ok(Box::pin(async move {
                pass_on(&interception, logged)
                    .await
                    .inspect_err(|failure| interception.warn(&peer, &failure.detail))
            }));
        }
        // An app that reads MASV_BASE_URL needs no interception, and has not gone round the proxy either.
        if !interception.has_had_call() && !is_for_admin(&logged) {
            interception.has_had_call.store(true, Relaxed);
        }
        if peer.is_intercepted
            && let Err(misdirected) = check_names(peer, request)
        {
            return Err(gateway
                .callers
                .identify(request.headers(), &logged.entry)
                .err()
                .unwrap_or(misdirected));
        }
    }
    Ok(next.run(logged))
}

/// Over HTTP/1, only a client that takes the proxy for its `http_proxy` sends a whole URL.
pub fn is_absolute_form(request: &Request) -> bool {
    request.version() != Version::HTTP_2 && request.uri().scheme().is_some()
}

pub fn is_for_another_host(
    Logged {
        gateway,
        entry,
        request,
    }: &Logged,
) -> bool {
    let Some(interception) = &gateway.resources.interception else {
        return false;
    };
    if entry.peer.is_intercepted || !is_absolute_form(request) {
        return request.method() == Method::CONNECT;
    }
    let Ok(Endpoint { host, port }) = Endpoint::of_url(request.uri()) else {
        return true;
    };
    let is_own = match host.name().filter(|name| *name != "localhost") {
        Some(name) => gateway
            .guard
            .allowed_hosts
            .iter()
            .any(|own| own.eq_ignore_ascii_case(name)),
        None => interception.own_listeners.iter().any(|own| {
            let is_at_address = |address| own.ip() == address || own.ip().is_unspecified();
            own.port() == port && !matches!(host, Host::Address(address) if !is_at_address(address))
        }),
    };
    !is_own || request.method() == Method::CONNECT
}

async fn pass_on(
    own: &Interception,
    Logged {
        gateway,
        entry,
        mut request,
    }: Logged,
) -> Result<Response, Failure> {
    let target = target_of(&request);
    // The URL is not MASV's, so there is no telling which parts of it are secret.
    entry.note(|fields| {
        fields.target = Some(target.as_ref().map_or("-".into(), ToString::to_string))
    });
    let caller = gateway.callers.identify(request.headers(), &entry)?;
    gateway.guard.check_size(&request, &entry.peer)?;
    let target = target?;
    let access = AccessWatch::new(&gateway, caller, &entry, request.headers());
    if request.method() != Method::CONNECT {
        let is_tls = request.uri().scheme_str() == Some("https");
        let tunnel = open(
            own,
            &gateway,
            access,
            entry,
            &target,
            if is_tls { "https" } else { "http" },
        )
        .await?;
        let tls = is_tls.then(|| gateway.resources.api.upstream.transport().http1_tls());
        return plain::forward(*request, tunnel, tls).await;
    }

    let extensions = request.extensions_mut();
    let (Some(Handover(handover)), Some(upgrade)) = (extensions.remove(), extensions.remove())
    else {
        return Err(Reason::MethodNotAllowed
            .because("CONNECT works over HTTP/1 only, and not inside an intercepted connection."));
    };
    if !request.body().is_end_stream() {
        return Err(
            Reason::InvalidBody.because("CONNECT takes no body. Send it with no Content-Length.")
        );
    }
    let connected = if own.answers_for(&target.host) {
        own.certificates.current()?;
        // The calls inside are logged, and count against the rate limit.
        entry.note(|fields| fields.is_skipped = true);
        let address = gateway
            .callers
            .source_address(&entry.peer, request.headers());
        Connected::Intercepted(Peer {
            address,
            connect_host: Some(target.host.to_string()),
            ..Peer::clone(&entry.peer)
        })
    } else {
        Connected::Tunnel(open(own, &gateway, access, entry, &target, "https").await?)
    };
    *handover.lock() = Some(Box::new((upgrade, connected)));
    Ok(Response::default())
}

async fn open(
    Interception {
        storage_hosts,
        own_listeners,
        ..
    }: &Interception,
    gateway: &Gateway,
    access: AccessWatch,
    entry: Arc<LogEntry>,
    endpoint: &Endpoint,
    scheme: &'static str,
) -> Result<Tunnel, Failure> {
    entry.note(|fields| fields.route = Some("tunnel".into()));
    let (reach, idle) = match storage_hosts {
        Some(hosts) => (
            hosts.reach(endpoint, &gateway.tunnel_rules).await?,
            gateway.resources.client_idle,
        ),
        None => (Reach::Anywhere, IDLE_UNDER_RUN),
    };
    let transport = gateway.resources.api.upstream.transport();
    let remote = Dial {
        transport,
        endpoint,
        reach,
        scheme,
        own_listeners,
    }
    .open()
    .await;
    let is_refused = remote
        .as_ref()
        .is_err_and(|failure| failure.reason != Reason::TunnelFailed);
    entry.note(|fields| fields.is_allowed = !is_refused);
    Ok(Tunnel::new(
        Throttled::new(remote?, access.began_as.throttles()),
        entry,
        access,
        idle,
    ))
}

fn target_of(request: &Request) -> Result<Endpoint, Failure> {
    let uri = request.uri();
    let target = match (
        request.method() == Method::CONNECT,
        uri.scheme_str(),
        uri.authority(),
    ) {
        (true, None, Some(authority)) => Endpoint::parse(authority.as_str(), None),
        (true, ..) => Err("it is a URL or a path"),
        (false, ..) => Endpoint::of_url(uri),
    };
    target.map_err(|fault| {
        Reason::InvalidTarget.because(format!(
            "The proxy cannot use the request's target: {fault}. Send CONNECT with a host and a port, as in CONNECT \
             api.massive.app:443."
        ))
    })
}

/// An intercepted call names its host up to three times, and all must agree.
fn check_names(peer: &Peer, request: &Request) -> Result<(), Failure> {
    let hosts = request
        .headers()
        .get_all(HOST)
        .iter()
        .map(|host| ("Host", Some(host.to_str().unwrap_or("?"))));
    let names = [
        ("the CONNECT target", peer.connect_host.as_deref()),
        ("SNI", peer.server_name.as_deref()),
        ("the URL", request.uri().host()),
    ];
    let mut names = names
        .into_iter()
        .chain(hosts)
        .filter_map(|(place, name)| Some((place, without_port(name?))));
    let Some((first_place, first)) = names.next() else {
        return Ok(());
    };
    let Some((place, name)) = names.find(|(_, name)| !name.eq_ignore_ascii_case(first)) else {
        return Ok(());
    };
    Err(Reason::MisdirectedRequest.because(format!(
        "The request names two hosts: {first_place} is {:?}, but {place} is {:?}. Open a connection for each host.",
        shortened(first),
        shortened(name)
    )))
}
