//! Opens connections for hyper-util's client: first TCP, then the tunnel through any egress proxy,
//! and then TLS. An *egress proxy* is an HTTP proxy through which outgoing connections must go.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use http::Uri;
use hyper_rustls::{HttpsConnector, MaybeHttpsStream};
use hyper_util::client::legacy::connect::dns::Name;
use hyper_util::client::legacy::connect::{Connection, HttpConnector};
use hyper_util::rt::TokioIo;
use tower::util::BoxCloneSyncService;
use tower::{BoxError, ServiceBuilder, ServiceExt, service_fn};

use super::loop_guard;
use super::socket::UpstreamSocket;
use super::transport::{TCP_KEEPALIVE, Transport};
use crate::platform;

/// Opens a connection to the server that a URL names.
pub type Connector = BoxCloneSyncService<Uri, MaybeHttpsStream<TokioIo<UpstreamSocket>>, BoxError>;

type Resolver = BoxCloneSyncService<Name, std::vec::IntoIter<SocketAddr>, std::io::Error>;

/// Returns a connector that gives up after `timeouts.connect`.
///
/// With an `ack_timeout`, the kernel closes a connection on which sent data stays unacknowledged
/// for that long.
pub fn new(transport: &Transport, ack_timeout: Option<Duration>) -> Connector {
    let tls = transport.tls.clone();
    let timeout = transport.timeouts.connect;
    let transport = Arc::new(transport.clone());
    let tcp = service_fn(move |destination| connect(transport.clone(), destination, ack_timeout));
    let https = HttpsConnector::from((tcp, tls));
    BoxCloneSyncService::new(ServiceBuilder::new().timeout(timeout).service(https))
}

/// Reports that a connection from [`http2_only`] has not negotiated HTTP/2.
#[derive(Debug, thiserror::Error)]
#[error("the server no longer offers HTTP/2")]
pub struct NoHttp2;

/// Returns a connector that fails with [`NoHttp2`] unless the server agrees to HTTP/2.
pub fn http2_only(transport: &Transport) -> Connector {
    let require_http2 = async |stream: MaybeHttpsStream<_>| {
        if stream.connected().is_negotiated_h2() {
            Ok(stream)
        } else {
            Err(BoxError::from(NoHttp2))
        }
    };
    // No `ack_timeout` is needed, because HTTP/2 notices a dead connection with PINGs.
    BoxCloneSyncService::new(new(transport, None).and_then(require_http2))
}

/// Returns a plain TCP connector that looks names up with `resolver`.
pub fn tcp<R>(transport: &Transport, resolver: R) -> HttpConnector<R> {
    let mut tcp = HttpConnector::new_with_resolver(resolver);
    // `https` URLs must be accepted too, because the caller adds TLS on top of this connector.
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_keepalive(Some(TCP_KEEPALIVE));
    // hyper-util divides this timeout among a host's addresses. Without this timeout, one dead
    // address could use up the overall timeout that `new` sets.
    tcp.set_connect_timeout(Some(transport.timeouts.connect));
    tcp
}

/// Returns a plain TCP connector that looks names up with [`loop_guard::resolve`]. That resolver
/// keeps the proxy from connecting to itself if the hosts file points MASV's name at the proxy.
pub fn resolving_tcp(transport: &Transport) -> HttpConnector<Resolver> {
    let guard = transport.loop_guard.clone();
    let resolve = move |name: Name| loop_guard::resolve(guard.clone(), name.to_string());
    tcp(transport, Resolver::new(service_fn(resolve)))
}

/// Opens a TCP connection to `destination`, through the egress proxy if one applies.
async fn connect(
    transport: Arc<Transport>,
    destination: Uri,
    ack_timeout: Option<Duration>,
) -> Result<TokioIo<UpstreamSocket>, BoxError> {
    let tcp = resolving_tcp(&transport);
    let egress_proxy = transport
        .egress
        .proxy_for(destination.scheme_str(), destination.host());
    let stream = match egress_proxy {
        None => tcp.oneshot(destination).await?,
        Some(egress_proxy) => egress_proxy.tunnel(tcp).oneshot(destination).await?,
    };
    // The kernel's send buffer is kept small, so that writes keep completing while the server reads
    // slowly. Otherwise a slow server would seem to have stopped.
    platform::limit_unsent_data(stream.inner());
    platform::set_ack_timeout(stream.inner(), ack_timeout);
    Ok(TokioIo::new(UpstreamSocket(stream.into_inner())))
}
