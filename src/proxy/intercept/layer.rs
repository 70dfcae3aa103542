//! Decides whether a request for another host is intercepted, tunnelled or refused.
//!
//! A request is *for another host* if it uses the proxy as a forward proxy. It is then a `CONNECT`,
//! or has a whole URL as its target, as in `GET http://example.com/`.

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
    /// The server speaks TLS on the connection, and serves the requests inside. The `Peer`
    /// describes the sender of those requests.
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

/// Passes an accepted `CONNECT` from this layer back to the server.
///
/// The server adds an empty `Handover` to the extensions of a `CONNECT` request, if it is able to
/// take over that connection. This layer fills the `Handover`, and the server then takes the
/// content out.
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
    // The admin listener serves only the admin endpoints, and never acts as a forward proxy.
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
    // The first call is noted, because `masv-proxy run` reports a command that never called the
    // proxy. A direct call counts too, as from an app that reads `MASV_BASE_URL`. A request to the
    // admin endpoints does not count.
    // Checking `has_had_call` first saves a write on each later call.
    if !interception.has_had_call() && !is_for_admin(&logged) {
        interception.note_call();
    }
    if peer.is_intercepted
        && let Err(misdirected) = check_host_names_agree(peer, request)
    {
        // `identify` refuses an unknown caller first, so that only a known caller is told about the
        // host names.
        gateway.callers.identify(request.headers(), entry)?;
        return Err(misdirected);
    }
    Ok(next.run(logged))
}

/// Returns whether an HTTP/1 request has a whole URL as its target. Only a client that uses the
/// proxy as a forward proxy sends such a request. HTTP/2 is excluded, because every HTTP/2 request
/// has a whole URL.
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
    // A request inside an intercepted connection is for the proxy, even if it has a whole URL.
    if entry.peer.is_intercepted || !is_absolute_form(request) {
        return false;
    }
    match Endpoint::of_url(request.uri()) {
        Ok(endpoint) => !names_the_proxy(&endpoint, gateway, interception),
        // A malformed URL counts as a request for another host, so that this layer refuses it.
        Err(_) => true,
    }
}

/// Returns whether `endpoint` is an allowed host name of the proxy, or the address of any of its
/// listeners.
fn names_the_proxy(endpoint: &Endpoint, gateway: &Gateway, interception: &Interception) -> bool {
    // `localhost` stands for an address of this machine, so it is compared with the listeners
    // below.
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

/// Identifies the caller, and then accepts a `CONNECT` or forwards a request that has a whole URL.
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
    // The limits are on the number of connections and on the size of the request's head.
    check_limits(&request, &entry.peer)?;
    // A bad target is reported only now, so that the refusal of an unknown caller comes first.
    let target = target?;
    // The tunnel uses the watch to identify its caller again after a reload of the settings.
    let access_watch = AccessWatch::new(&gateway, caller, &entry, request.headers());
    if request.method() != Method::CONNECT {
        let is_tls = request.uri().scheme_str() == Some("https");
        let scheme = if is_tls { "https" } else { "http" };
        let tunnel =
            open_tunnel(interception, &gateway, access_watch, entry, &target, scheme).await?;
        let upstream = gateway.upstream();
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
    let connected = if interception.intercepts(&target.host) {
        // The `?` refuses the `CONNECT` if the proxy has no certificate yet. The client then gets a
        // reason, instead of a failed handshake.
        interception.certificates.current()?;
        // The `CONNECT` itself is not logged. The calls inside it are logged, and count against the
        // rate limit.
        entry.note(|fields| fields.is_skipped = true);
        // The caller's address is taken from the `CONNECT` itself. In the requests inside the
        // `CONNECT`, `X-Forwarded-For` is ignored, because the caller could forge it.
        let address = gateway
            .callers
            .source_address(&entry.peer, request.headers());
        Connected::Intercepted(Peer {
            address,
            connect_host: Some(target.host.to_string()),
            ..Peer::clone(&entry.peer)
        })
    } else {
        let tunnel = open_tunnel(
            interception,
            &gateway,
            access_watch,
            entry,
            &target,
            "https",
        )
        .await?;
        Connected::Tunnel(tunnel)
    };
    handover.put(AcceptedConnect { upgrade, connected });
    // An empty 200 response tells the client that the `CONNECT` has succeeded.
    Ok(Response::default())
}

/// Connects to `endpoint` if a tunnel to it is allowed, and records the decision in `entry`.
/// `scheme` is `http` or `https`. A tunnel for `http` never goes through the egress proxy.
async fn open_tunnel(
    interception: &Interception,
    gateway: &Gateway,
    access_watch: AccessWatch,
    entry: Arc<LogEntry>,
    endpoint: &Endpoint,
    scheme: &'static str,
) -> Result<Tunnel, Failure> {
    entry.note(|fields| fields.route = Some("tunnel".into()));
    // `reach` limits the IP addresses that the tunnel may lead to.
    let (reach, idle_timeout) = match &interception.storage_hosts {
        Some(storage_hosts) => {
            let reach = storage_hosts.reach(endpoint, &gateway.tunnel_rules).await?;
            (reach, gateway.resources.client_idle_timeout)
        }
        // Under `masv-proxy run` there is no list of storage hosts, and every host is allowed.
        None => (Reach::Anywhere, IDLE_TIMEOUT_UNDER_RUN),
    };
    let upstream = gateway.upstream();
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
    let caller = &access_watch.began_as;
    let remote = Throttled::new(remote?, caller.throttles());
    Ok(Tunnel::new(remote, entry, access_watch, idle_timeout))
}

/// Returns the host and port that a `CONNECT` or a whole URL names. Fails if the target is
/// malformed.
fn target_of(request: &Request) -> Result<Endpoint, Failure> {
    let uri = request.uri();
    let target = if request.method() != Method::CONNECT {
        Endpoint::of_url(uri)
    } else if uri.scheme().is_none()
        && let Some(authority) = uri.authority()
    {
        let default_port = None;
        Endpoint::parse(authority.as_str(), default_port)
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
    // Each name is paired with the label under which the refusal mentions it.
    let host_headers = request
        .headers()
        .get_all(HOST)
        .iter()
        .map(|host| ("Host", Some(host.to_str().unwrap_or("?"))));
    let other_names = [
        ("the CONNECT target", peer.connect_host.as_deref()),
        ("SNI", peer.server_name.as_deref()),
        ("the URL", request.uri().host()),
    ];
    let mut names = other_names
        .into_iter()
        .chain(host_headers)
        .filter_map(|(place, name)| Some((place, without_port(name?))));
    let Some((first_place, first)) = names.next() else {
        return Ok(());
    };
    let Some((differing_place, differing)) =
        names.find(|(_, name)| !name.eq_ignore_ascii_case(first))
    else {
        return Ok(());
    };
    Err(Reason::MisdirectedRequest.because(format!(
        "The request names two hosts: {first_place} is {:?}, but {differing_place} is {:?}. Open \
         a connection for each host.",
        shortened(first),
        shortened(differing)
    )))
}
