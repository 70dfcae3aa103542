//! Decides whether a request for another host is intercepted, tunnelled or refused.

use std::sync::Arc;
use std::time::Duration;

use axum::body::HttpBody;
use axum::extract::Request;
use axum::response::Response;
use http::header::HOST;
use http::{Method, Version};
use hyper::upgrade::OnUpgrade;
use parking_lot::Mutex;

use super::dial::Dial;
use super::plain;
use super::tunnel::Tunnel;
use crate::bandwidth::Throttled;
use crate::failure::{Failure, Reason};
use crate::proxy::access_watch::AccessWatch;
use crate::proxy::gateway::Gateway;
use crate::proxy::guard::{check_limits, without_port};
use crate::proxy::interception::{Interception, Reach};
use crate::proxy::layer::{Next, Pending};
use crate::proxy::log_entry::LogEntry;
use crate::proxy::log_text::shortened;
use crate::proxy::messages::Logged;
use crate::proxy::peer::Peer;
use crate::proxy::routers::is_for_admin;
use crate::upstream::{Endpoint, Host};

/// Limits how long a tunnel may be idle under `masv-proxy run`. The limit is long, because the
/// command's long polls and WebSockets must work as they do without the proxy.
const IDLE_TIMEOUT_UNDER_RUN: Duration = Duration::from_secs(86_400);

/// Says what becomes of a connection after its `CONNECT` has been answered.
pub enum Connected {
    /// The server speaks TLS on the connection, and serves the requests inside as coming from this
    /// peer.
    Intercepted(Peer),
    /// The server relays the connection's bytes through this tunnel.
    Tunnel(Tunnel),
}

/// Holds a `CONNECT` that the proxy has accepted.
pub struct AcceptedConnect {
    /// Yields the client's connection once the reply to the `CONNECT` has been sent.
    pub upgrade: OnUpgrade,
    /// Says what the server does with that connection.
    pub connected: Connected,
}

/// Passes an accepted `CONNECT` back to the server. The server adds this extension to each
/// `CONNECT` whose connection it can take back.
#[derive(Clone, Default)]
pub struct Handover(Arc<Mutex<Option<Box<AcceptedConnect>>>>);

impl Handover {
    fn put(&self, connect: AcceptedConnect) {
        *self.0.lock() = Some(Box::new(connect));
    }

    /// Takes the `CONNECT` out, or returns `None` if the proxy has accepted none.
    pub fn take(&self) -> Option<Box<AcceptedConnect>> {
        self.0.lock().take()
    }
}

/// Serves a request for another host, and passes a request for the proxy itself on to `next`.
pub fn intercept(logged: Logged, next: &Next<Logged>) -> Result<Pending, Failure> {
    let Logged {
        gateway,
        entry,
        request,
    } = &logged;
    let peer = &entry.peer;
    let Some(interception) = &gateway.resources.interception else {
        return Ok(next.run(logged));
    };
    if peer.is_on_admin_listener {
        return Ok(next.run(logged));
    }
    if is_for_another_host(&logged) {
        let interception = interception.clone();
        let peer = peer.clone();
        return Ok(Box::pin(async move {
            let outcome = serve_for_another_host(&interception, logged).await;
            if let Err(failure) = &outcome {
                interception.warn(&peer, &failure.detail);
            }
            outcome
        }));
    }
    // A call counts even if it was not intercepted. An app that reads `MASV_BASE_URL` calls the
    // proxy directly, and must not be reported as having bypassed the proxy.
    if !interception.has_had_call() && !is_for_admin(&logged) {
        interception.note_call();
    }
    if peer.is_intercepted
        && let Err(misdirected) = check_host_names_agree(peer, request)
    {
        // A caller that matches no client gets that refusal instead, and learns nothing more.
        gateway.callers.identify(request.headers(), entry)?;
        return Err(misdirected);
    }
    Ok(next.run(logged))
}

/// Returns whether an HTTP/1 request has a whole URL as its target. Only a client that uses the
/// proxy as its `http_proxy` sends such a request.
pub fn is_absolute_form(request: &Request) -> bool {
    request.version() != Version::HTTP_2 && request.uri().scheme().is_some()
}

/// Returns whether the request is a `CONNECT`, or has a whole URL that does not name the proxy.
/// Always returns false if interception is off.
pub fn is_for_another_host(logged: &Logged) -> bool {
    let Logged {
        gateway,
        entry,
        request,
    } = logged;
    let Some(interception) = &gateway.resources.interception else {
        return false;
    };
    if request.method() == Method::CONNECT {
        return true;
    }
    if entry.peer.is_intercepted || !is_absolute_form(request) {
        return false;
    }
    match Endpoint::of_url(request.uri()) {
        Ok(endpoint) => !names_the_proxy(&endpoint, gateway, interception),
        Err(_) => true,
    }
}

/// Returns whether `endpoint` is an allowed host name of the proxy, or the address of any of its
/// listeners.
fn names_the_proxy(endpoint: &Endpoint, gateway: &Gateway, interception: &Interception) -> bool {
    if let Some(name) = endpoint.host.name()
        && name != "localhost"
    {
        return gateway.guard.lists_host(name);
    }
    interception.own_listeners.iter().any(|listener| {
        let host_matches = match endpoint.host {
            Host::Address(address) => listener.ip() == address || listener.ip().is_unspecified(),
            // The only name that gets here is `localhost`.
            Host::Name(_) => true,
        };
        listener.port() == endpoint.port && host_matches
    })
}

/// Identifies the caller, and then forwards a plain request or accepts a `CONNECT`.
async fn serve_for_another_host(
    interception: &Interception,
    logged: Logged,
) -> Result<Response, Failure> {
    let Logged {
        gateway,
        entry,
        mut request,
    } = logged;
    let target = target_of(&request);
    // Only the host and the port are logged. The URL is not MASV's, so the proxy cannot tell which
    // parts of it are secret.
    entry.note(|fields| {
        fields.target = Some(target.as_ref().map_or("-".into(), ToString::to_string))
    });
    let caller = gateway.callers.identify(request.headers(), &entry)?;
    check_limits(&request, &entry.peer)?;
    let target = target?;
    let access = AccessWatch::new(&gateway, caller, &entry, request.headers());
    if request.method() != Method::CONNECT {
        let is_tls = request.uri().scheme_str() == Some("https");
        let scheme = if is_tls { "https" } else { "http" };
        let tunnel = open_tunnel(interception, &gateway, access, entry, &target, scheme).await?;
        let upstream = &gateway.resources.api.upstream;
        let tls = is_tls.then(|| upstream.transport().http1_tls());
        return plain::forward(*request, tunnel, tls).await;
    }

    let extensions = request.extensions_mut();
    let unsupported = || {
        Reason::MethodNotAllowed
            .because("CONNECT works over HTTP/1 only, and not inside an intercepted connection.")
    };
    let handover = extensions.remove::<Handover>().ok_or_else(unsupported)?;
    let upgrade = extensions.remove::<OnUpgrade>().ok_or_else(unsupported)?;
    if !request.body().is_end_stream() {
        return Err(
            Reason::InvalidBody.because("CONNECT takes no body. Send it with no Content-Length.")
        );
    }
    let connected = if interception.answers_for(&target.host) {
        // Without a certificate the handshake would fail, so the `CONNECT` is refused with a
        // reason.
        interception.certificates.current()?;
        // The `CONNECT` itself is not logged. The calls inside it are logged, and count against the
        // rate limit.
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
        let tunnel = open_tunnel(interception, &gateway, access, entry, &target, "https").await?;
        Connected::Tunnel(tunnel)
    };
    handover.put(AcceptedConnect { upgrade, connected });
    Ok(Response::default())
}

/// Connects to `endpoint` if a tunnel to it is allowed, and records the decision in `entry`.
async fn open_tunnel(
    interception: &Interception,
    gateway: &Gateway,
    access: AccessWatch,
    entry: Arc<LogEntry>,
    endpoint: &Endpoint,
    scheme: &'static str,
) -> Result<Tunnel, Failure> {
    entry.note(|fields| fields.route = Some("tunnel".into()));
    let (reach, idle_timeout) = match &interception.storage_hosts {
        Some(storage_hosts) => {
            let reach = storage_hosts.reach(endpoint, &gateway.tunnel_rules).await?;
            (reach, gateway.resources.client_idle)
        }
        None => (Reach::Anywhere, IDLE_TIMEOUT_UNDER_RUN),
    };
    let upstream = &gateway.resources.api.upstream;
    let dial = Dial {
        transport: upstream.transport(),
        endpoint,
        reach,
        scheme,
        own_listeners: &interception.own_listeners,
    };
    let remote = dial.open().await;
    // A tunnel that merely failed to connect is still logged as allowed.
    let is_refused = remote
        .as_ref()
        .is_err_and(|failure| failure.reason != Reason::TunnelFailed);
    entry.note(|fields| fields.is_allowed = !is_refused);
    let remote = Throttled::new(remote?, access.began_as.throttles());
    Ok(Tunnel::new(remote, entry, access, idle_timeout))
}

/// Returns the host and port that a `CONNECT` or a whole URL names.
fn target_of(request: &Request) -> Result<Endpoint, Failure> {
    let uri = request.uri();
    let target = if request.method() != Method::CONNECT {
        Endpoint::of_url(uri)
    } else if uri.scheme().is_none()
        && let Some(authority) = uri.authority()
    {
        Endpoint::parse(authority.as_str(), None)
    } else {
        Err("it is a URL or a path")
    };
    target.map_err(|fault| {
        Reason::InvalidTarget.because(format!(
            "The proxy cannot use the request's target: {fault}. Send CONNECT with a host and a \
             port, as in CONNECT api.massive.app:443."
        ))
    })
}

/// Refuses an intercepted request unless the `CONNECT` target, the SNI, the URL and the `Host`
/// header all name the same host.
fn check_host_names_agree(peer: &Peer, request: &Request) -> Result<(), Failure> {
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
        "The request names two hosts: {first_place} is {:?}, but {place} is {:?}. Open a \
         connection for each host.",
        shortened(first),
        shortened(name)
    )))
}
