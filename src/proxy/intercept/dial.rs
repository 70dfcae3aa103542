//! Opens the connection from the proxy to the host at the remote end of a tunnel.
//!
//! The connection is direct, or goes through an *egress proxy*, which is the proxy named in this
//! process's `HTTPS_PROXY` variable.

use std::net::SocketAddr;
use std::time::Duration;

use futures_util::FutureExt;
use http::Uri;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tower::{BoxError, ServiceExt, service_fn};

use crate::failure::{Failure, Reason, with_causes};
use crate::proxy::interception::Reach;
use crate::upstream::loop_guard::{self, Loop, is_loop};
use crate::upstream::{Endpoint, Host, Transport, connector};

/// Before the proxy tunnels through an egress proxy, it resolves the host to check the addresses.
/// This limits the wait for that look-up, because on such a network the machine's own DNS may never
/// answer.
const ADDRESS_CHECK_TIMEOUT: Duration = Duration::from_secs(1);

/// Describes a connection that is to be opened for a tunnel.
pub struct Dial<'a> {
    pub transport: Transport,
    pub endpoint: &'a Endpoint,
    /// Limits the addresses that the connection may lead to.
    pub reach: Reach,
    /// Is `http` or `https`. A connection for `http` never goes through the egress proxy, which
    /// could read its plain text.
    pub scheme: &'static str,
    /// Lists the proxy's own listeners, which no tunnel may reach. A request through such a tunnel
    /// would seem to come from this machine, and could match a client with more rights.
    pub own_listeners: &'a [SocketAddr],
}

impl Dial<'_> {
    /// Connects within `timeouts.connect`. Any error becomes a failure whose text is meant for the
    /// client.
    pub async fn open(&self) -> Result<TcpStream, Failure> {
        let endpoint = self.endpoint;
        let limit = self.transport.timeouts.connect;
        let error = match timeout(limit, self.connect()).await {
            Ok(Ok(stream)) => return Ok(stream.into_inner()),
            Ok(Err(error)) => error,
            Err(_) => format!("no connection within {limit:?}, which is timeouts.connect").into(),
        };
        // This text names the egress proxy, and is empty for a direct connection.
        let via_proxy = self
            .transport
            .describe_egress_to_host(self.scheme, &endpoint.host.to_string());
        Err(match error.downcast::<Failure>() {
            // `allowed_addresses` has refused the host, and has already worded the refusal.
            Ok(refusal) => *refusal,
            Err(error) if is_loop(&*error) => Reason::ProxyLoop.because(format!(
                "The way to {endpoint}{via_proxy} leads back to this proxy. Call the proxy \
                 directly, and do not name it in its own HTTPS_PROXY."
            )),
            Err(error) => Reason::TunnelFailed.because(format!(
                "Cannot connect to {endpoint}{via_proxy} ({}). Check the proxy's network and its \
                 HTTPS_PROXY.",
                with_causes(&*error)
            )),
        })
    }

    /// Connects directly or through the egress proxy.
    ///
    /// The futures are boxed, because the compiler cannot otherwise prove that they are `Send`.
    async fn connect(&self) -> Result<TokioIo<TcpStream>, BoxError> {
        let destination: Uri = format!("{}://{}", self.scheme, self.endpoint).parse()?;
        let own_listeners = self.own_listeners.to_vec();
        let refuse_loop = move |stream: TokioIo<TcpStream>| {
            let outcome = if leads_to_own_listener(stream.inner(), &own_listeners) {
                Err(BoxError::from(Loop))
            } else {
                Ok(stream)
            };
            std::future::ready(outcome)
        };
        let egress = &self.transport.egress;
        let Some(proxy) = egress.proxy_for(Some(self.scheme), destination.host()) else {
            // The direct connection gets a resolver that returns just the checked addresses. A
            // second DNS look-up could return other addresses, which would escape the check.
            let allowed_addresses = self.allowed_addresses().await?;
            let resolver = service_fn(move |_| {
                std::future::ready(Ok::<_, BoxError>(allowed_addresses.clone().into_iter()))
            });
            let tcp = connector::tcp(&self.transport, resolver);
            return tcp
                .map_err(BoxError::from)
                .and_then(refuse_loop)
                .oneshot(destination)
                .boxed()
                .await;
        };
        // The egress proxy resolves the name itself, so this check is best effort. The tunnel is
        // refused only if the name resolves here and every address is forbidden.
        // `allowed_addresses` reports that case as a `Failure`.
        if self.reach != Reach::Anywhere
            && let Ok(Err(error)) = timeout(ADDRESS_CHECK_TIMEOUT, self.allowed_addresses()).await
            && error.is::<Failure>()
        {
            return Err(error);
        }
        let to_egress_proxy = connector::resolving_tcp(&self.transport)
            .map_err(BoxError::from)
            .and_then(refuse_loop);
        Ok(proxy
            .tunnel(to_egress_proxy)
            .oneshot(destination)
            .boxed()
            .await?)
    }

    /// Resolves the host, and returns the addresses that `reach` includes. Fails with a [`Failure`]
    /// if there are none, and with an I/O error if the DNS look-up fails.
    async fn allowed_addresses(&self) -> Result<Vec<SocketAddr>, BoxError> {
        let mut addresses = match &self.endpoint.host {
            // The port 0 is a stand-in. The connector takes the real port from the destination's
            // URL.
            Host::Address(address) => vec![SocketAddr::new(*address, 0)],
            Host::Name(name) => {
                loop_guard::resolve(self.transport.loop_guard.clone(), name.clone())
                    .await?
                    .collect()
            }
        };
        addresses.retain(|address| self.reach.includes(address.ip()));
        if addresses.is_empty() {
            let endpoint = self.endpoint;
            let detail = format!(
                "{endpoint} has a loopback, link-local or cloud metadata address. To allow that, \
                 list \"{endpoint}\" in intercept.tunnel, with no wildcard."
            );
            return Err(Reason::TunnelNotAllowed.because(detail).into());
        }
        Ok(addresses)
    }
}

/// Returns whether `stream` is connected to any of the proxy's own `listeners`. Returns `false` if
/// the socket's addresses cannot be read.
fn leads_to_own_listener(stream: &TcpStream, listeners: &[SocketAddr]) -> bool {
    let Ok(local) = stream.local_addr() else {
        return false;
    };
    let Ok(remote) = stream.peer_addr() else {
        return false;
    };
    let is_this_machine = remote.ip().is_loopback() || remote.ip() == local.ip();
    let mut on_that_port = listeners
        .iter()
        .filter(|listener| listener.port() == remote.port());
    on_that_port.any(|listener| {
        // A listener on `0.0.0.0` or `::` accepts connections on every address of this machine.
        listener.ip() == remote.ip() || (listener.ip().is_unspecified() && is_this_machine)
    })
}
