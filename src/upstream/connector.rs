//! How hyper-util's client opens a connection: TCP, the egress proxy's tunnel, and TLS.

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
use super::socket::Socket;
use super::transport::{TCP_KEEPALIVE, Transport};
use crate::platform;

pub type Connector = BoxCloneSyncService<Uri, MaybeHttpsStream<TokioIo<Socket>>, BoxError>;

type Resolver = BoxCloneSyncService<Name, std::vec::IntoIter<SocketAddr>, std::io::Error>;

pub fn new(transport: &Transport, ack_timeout: Option<Duration>) -> Connector {
    let tls = transport.tls.clone();
    let timeout = transport.timeouts.connect;
    let transport = Arc::new(transport.clone());
    let tcp = service_fn(move |destination| connect(transport.clone(), destination, ack_timeout));
    BoxCloneSyncService::new(
        ServiceBuilder::new()
            .timeout(timeout)
            .service(HttpsConnector::from((tcp, tls))),
    )
}

#[derive(Debug, thiserror::Error)]
#[error("the server no longer offers HTTP/2")]
pub struct NoHttp2;

pub fn http2_only(transport: &Transport) -> Connector {
    let check = async |stream: MaybeHttpsStream<_>| match stream.connected().is_negotiated_h2() {
        true => Ok(stream),
        false => Err(BoxError::from(NoHttp2)),
    };
    BoxCloneSyncService::new(new(transport, None).and_then(check))
}

pub fn tcp<R>(transport: &Transport, resolver: R) -> HttpConnector<R> {
    let mut tcp = HttpConnector::new_with_resolver(resolver);
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_keepalive(Some(TCP_KEEPALIVE));
    // Each of a name's addresses gets its share of this time, so a dead one does not use it up.
    tcp.set_connect_timeout(Some(transport.timeouts.connect));
    tcp
}

pub fn resolving_tcp(transport: &Transport) -> HttpConnector<Resolver> {
    let guard = transport.loop_guard.clone();
    tcp(
        transport,
        Resolver::new(service_fn(move |name: Name| {
            loop_guard::resolve(guard.clone(), name.to_string())
        })),
    )
}

async fn connect(
    transport: Arc<Transport>,
    destination: Uri,
    ack_timeout: Option<Duration>,
) -> Result<TokioIo<Socket>, BoxError> {
    let tcp = resolving_tcp(&transport);
    let proxy = transport
        .egress
        .proxy_for(destination.scheme_str(), destination.host());
    let stream = match proxy {
        None => tcp.oneshot(destination).await?,
        Some(proxy) => proxy.tunnel(tcp).oneshot(destination).await?,
    };
    platform::limit_unsent_data(stream.inner());
    platform::set_ack_timeout(stream.inner(), ack_timeout);
    Ok(TokioIo::new(Socket(stream.into_inner())))
}
