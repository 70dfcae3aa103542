//! Keeps a proxy that intercepts MASV's host name from calling itself.
//!
//! To send an app's calls to the proxy, an operator maps MASV's name to the proxy's address in the
//! hosts file. That entry would apply to the proxy too, so the proxy looks the name up in DNS only.
//!
//! If a connection still leads back to the proxy, the proxy recognises its own CA in the server's
//! certificate chain. This check works whatever addresses or replicas lie on the way.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::{Resolver, TokioResolver};
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{DigitallySignedStruct, Error, OtherError, SignatureScheme};

use crate::failure::causes;
use crate::platform;

/// Reports a connection that has reached this proxy or one of its replicas.
#[derive(Debug, thiserror::Error)]
#[error("the connection leads back to this proxy")]
pub struct Loop;

/// Holds what is needed to avoid a loop, and to detect a loop that happens anyway.
#[derive(Debug)]
pub struct LoopGuard {
    /// Names the host that is looked up in DNS only, and never in the hosts file.
    dns_only_name: Option<String>,
    /// Lists the DNS servers to ask. If the list is empty, the system's servers are asked.
    nameservers: Vec<SocketAddr>,
    /// Holds the CA certificate that signs the proxy's certificates for intercepted names. The
    /// field is empty until [`Self::set_own_issuer`] is called.
    own_issuer: ArcSwapOption<CertificateDer<'static>>,
}

impl LoopGuard {
    pub fn new(dns_only_name: Option<String>, nameservers: Vec<SocketAddr>) -> Self {
        Self {
            dns_only_name,
            nameservers,
            own_issuer: ArcSwapOption::empty(),
        }
    }

    /// Sets the certificate by which a loop is recognised. A server whose chain holds this
    /// certificate is the proxy or one of its replicas.
    pub fn set_own_issuer(&self, certificate: CertificateDer<'static>) {
        self.own_issuer.store(Some(certificate.into()));
    }

    /// Returns whether `name` must be looked up in DNS only. A final dot in `name` is ignored.
    fn is_dns_only(&self, name: &str) -> bool {
        self.dns_only_name.as_deref() == Some(name.trim_end_matches('.'))
    }

    /// Returns whether a server's certificate chain shows that the server is this proxy.
    fn is_own_chain(&self, chain: &[CertificateDer]) -> bool {
        let own_issuer = self.own_issuer.load();
        own_issuer
            .as_deref()
            .is_some_and(|issuer| chain.contains(issuer))
    }

    /// Looks `name` up in DNS, and returns its addresses with port 0, as [`resolve`] does.
    async fn look_up(&self, name: &str) -> Result<Vec<SocketAddr>, NetError> {
        // The final dot keeps the resolver from appending search domains.
        let absolute_name = format!("{}.", name.trim_end_matches('.'));
        let found = self.resolver()?.lookup_ip(absolute_name).await?;
        Ok(found.iter().map(|ip| SocketAddr::new(ip, 0)).collect())
    }

    /// Builds a resolver that ignores the hosts file.
    ///
    /// Each look-up builds a new resolver, in order to follow changes to the system's settings.
    /// Building a resolver costs little, because only a new connection needs a look-up, and a
    /// connection lasts for minutes.
    fn resolver(&self) -> Result<TokioResolver, NetError> {
        let mut builder = if self.nameservers.is_empty() {
            platform::system_resolver()?
        } else {
            let servers = self.nameservers.iter().map(nameserver_config).collect();
            let config = ResolverConfig::from_name_servers(servers);
            Resolver::builder_with_config(config, TokioRuntimeProvider::default())
        };
        builder.options_mut().use_hosts_file = ResolveHosts::Never;
        builder.build()
    }
}

/// Returns the settings for asking the DNS server at `address` over UDP and TCP.
fn nameserver_config(address: &SocketAddr) -> NameServerConfig {
    let mut server = NameServerConfig::udp_and_tcp(address.ip());
    for connection in &mut server.connections {
        connection.port = address.port();
    }
    server
}

/// Returns the addresses of `name`. They have port 0, which the connector replaces with the port of
/// the URL.
///
/// The guard's `dns_only_name` is looked up in DNS only. The system resolves any other name, and
/// all names if there is no guard.
pub async fn resolve(
    guard: Option<Arc<LoopGuard>>,
    name: String,
) -> io::Result<std::vec::IntoIter<SocketAddr>> {
    let addresses = if let Some(guard) = guard
        && guard.is_dns_only(&name)
    {
        // This large and rare future is boxed, so that other look-ups do not carry its size.
        let found = Box::pin(guard.look_up(&name)).await;
        found.map_err(|error| lookup_error(&name, &error))?
    } else {
        tokio::net::lookup_host((name, 0)).await?.collect()
    };
    Ok(addresses.into_iter())
}

/// Explains a failed look-up of the `dns_only_name`, and says how to fix it.
fn lookup_error(name: &str, error: &NetError) -> io::Error {
    let cause = if error.is_no_records_found() {
        "it has no address".into()
    } else {
        error.to_string()
    };
    io::Error::other(format!(
        "{name} is looked up in DNS, not in the hosts file, and that failed: {cause}. Name DNS \
         servers that know it in intercept.nameservers"
    ))
}

/// Makes reqwest look names up with [`resolve`].
pub struct GuardedResolver(pub Arc<LoopGuard>);

impl reqwest::dns::Resolve for GuardedResolver {
    fn resolve(&self, name: reqwest::dns::Name) -> reqwest::dns::Resolving {
        let found = resolve(Some(self.0.clone()), name.as_str().to_owned());
        Box::pin(async {
            let addresses: reqwest::dns::Addrs = Box::new(found.await?);
            Ok(addresses)
        })
    }
}

/// Refuses the proxy's own certificate, even if the system trusts it.
#[derive(Debug)]
pub struct GuardedVerifier {
    pub guard: Arc<LoopGuard>,
    /// Verifies every other certificate.
    pub inner: Arc<WebPkiServerVerifier>,
}

impl ServerCertVerifier for GuardedVerifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        chain: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.guard.is_own_chain(chain) {
            return Err(Error::Other(OtherError(Arc::new(Loop))));
        }
        self.inner
            .verify_server_cert(certificate, chain, name, ocsp, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.inner
            .verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.inner
            .verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.inner.supported_verify_schemes()
    }
}

/// Returns whether `error` was caused by a [`Loop`], which rustls may have wrapped.
pub fn is_loop(error: &(dyn std::error::Error + 'static)) -> bool {
    causes(error).any(|cause| match cause.downcast_ref() {
        // `GuardedVerifier` has to wrap the loop in an error of rustls.
        Some(Error::Other(OtherError(wrapped))) => wrapped.is::<Loop>(),
        // A loop that was found from the connection's address is not wrapped.
        _ => cause.is::<Loop>(),
    })
}
