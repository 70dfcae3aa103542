//! Opens the far side of a tunnel.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use futures_util::FutureExt;
use http::Uri;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tower::{BoxError, ServiceExt, service_fn};

use crate::failure::{Failure, Reason, with_causes};
use crate::upstream::loop_guard::{self, Loop, is_loop};
use crate::upstream::{Endpoint, Host, Origin, Transport, connector};

/// Behind an egress proxy, the machine's own DNS may never answer.
const ADVISORY_LOOKUP: Duration = Duration::from_secs(1);

/// Those of AWS and Alibaba Cloud that are not link-local.
const METADATA_SERVICES: [IpAddr; 2] = [
    IpAddr::V6(Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x254)),
    IpAddr::V4(Ipv4Addr::new(100, 100, 100, 200)),
];

/// The addresses that a tunnel may lead to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reach {
    Anywhere,
    /// No loopback and no link-local address: those serve callers whom they take to be this machine.
    OtherMachines,
}

impl Reach {
    /// For the storage that `upstream` names. A sandbox on this machine has its storage here too.
    pub fn of_storage(upstream: &Origin) -> Self {
        if upstream.is_loopback() {
            Self::Anywhere
        } else {
            Self::OtherMachines
        }
    }

    pub fn includes(self, address: IpAddr) -> bool {
        let is_local = match address.to_canonical() {
            IpAddr::V4(address) => {
                address.is_loopback() || address.is_link_local() || address.octets()[0] == 0
            }
            IpAddr::V6(address) => {
                address.is_loopback() || address.is_unicast_link_local() || address.is_unspecified()
            }
        };
        self == Self::Anywhere || !(is_local || METADATA_SERVICES.contains(&address.to_canonical()))
    }
}

pub struct Dial<'a> {
    pub transport: Transport,
    pub endpoint: &'a Endpoint,
    pub reach: Reach,
    /// `http` never goes through the egress proxy.
    pub scheme: &'static str,
    /// A tunnel to one of these would lend the proxy's own address to the client.
    pub own_listeners: &'a [SocketAddr],
}

impl Dial<'_> {
    pub async fn open(&self) -> Result<TcpStream, Failure> {
        let endpoint = self.endpoint;
        let limit = self.transport.timeouts.connect;
        let error = match timeout(limit, self.connect()).await {
            Ok(Ok(stream)) => return Ok(stream.into_inner()),
            Ok(Err(error)) => error,
            Err(_) => format!("no connection within {limit:?}, which is timeouts.connect").into(),
        };
        let way = self
            .transport
            .way_to_host(self.scheme, &endpoint.host.to_string());
        Err(match error.downcast::<Failure>() {
            Ok(refusal) => *refusal,
            Err(error) if is_loop(&*error) => Reason::ProxyLoop.because(format!(
                "The way to {endpoint}{way} leads back to this proxy. Call the proxy directly, and do not name it in \
                 its own HTTPS_PROXY."
            )),
            Err(error) => Reason::TunnelFailed.because(format!(
                "Cannot connect to {endpoint}{way} ({}). Check the proxy's network and its HTTPS_PROXY.",
                with_causes(&*error)
            )),
        })
    }

    /// The futures are boxed, because the compiler cannot otherwise prove that they are `Send`.
    async fn connect(&self) -> Result<TokioIo<TcpStream>, BoxError> {
        let destination: Uri = format!("{}://{}", self.scheme, self.endpoint).parse()?;
        let own_listeners = self.own_listeners.to_vec();
        let refuse_loop = move |stream: TokioIo<TcpStream>| {
            let outcome = match is_own(stream.inner(), &own_listeners) {
                true => Err(BoxError::from(Loop)),
                false => Ok(stream),
            };
            std::future::ready(outcome)
        };
        let Some(proxy) = self
            .transport
            .egress
            .proxy_for(Some(self.scheme), destination.host())
        else {
            // The addresses that were checked are the ones that are used.
            let addresses = self.addresses().await?;
            let resolver = service_fn(move |_| {
                std::future::ready(Ok::<_, BoxError>(addresses.clone().into_iter()))
            });
            let tcp = connector::tcp(&self.transport, resolver);
            return tcp
                .map_err(BoxError::from)
                .and_then(refuse_loop)
                .oneshot(destination)
                .boxed()
                .await;
        };
        if self.reach != Reach::Anywhere
            && let Ok(Err(error)) = timeout(ADVISORY_LOOKUP, self.addresses()).await
            && error.is::<Failure>()
        {
            return Err(error);
        }
        let tcp = connector::resolving_tcp(&self.transport)
            .map_err(BoxError::from)
            .and_then(refuse_loop);
        Ok(proxy.tunnel(tcp).oneshot(destination).boxed().await?)
    }

    async fn addresses(&self) -> Result<Vec<SocketAddr>, BoxError> {
        let mut addresses = match &self.endpoint.host {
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
                "{endpoint} has a loopback, link-local or cloud metadata address. To allow that, list \"{endpoint}\" in \
                 intercept.tunnel, with no wildcard."
            );
            return Err(Reason::TunnelNotAllowed.because(detail).into());
        }
        Ok(addresses)
    }
}

fn is_own(stream: &TcpStream, listeners: &[SocketAddr]) -> bool {
    let (Ok(near), Ok(far)) = (stream.local_addr(), stream.peer_addr()) else {
        return false;
    };
    let is_this_machine = far.ip().is_loopback() || far.ip() == near.ip();
    let mut on_that_port = listeners
        .iter()
        .filter(|listener| listener.port() == far.port());
    on_that_port.any(|listener| {
        listener.ip() == far.ip() || (listener.ip().is_unspecified() && is_this_machine)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_spelling_of_loopback_or_link_local_is_another_machine() {
        let local = [
            "127.0.0.1",
            "127.9.9.9",
            "0.0.0.0",
            "::",
            "::1",
            "::ffff:127.0.0.1",
            "169.254.0.7",
            "fe80::7",
        ];
        for address in local
            .into_iter()
            .chain(["::ffff:169.254.0.7", "fd00:ec2::254", "100.100.100.200"])
            .map(|text| text.parse().unwrap())
        {
            assert!(
                !Reach::OtherMachines.includes(address) && Reach::Anywhere.includes(address),
                "{address}"
            );
        }
        for address in ["192.0.2.1", "10.0.0.1", "2001:db8::1"] {
            assert!(
                Reach::OtherMachines.includes(address.parse().unwrap()),
                "{address}"
            );
        }
    }
}
