//! Keeps a proxy that answers for MASV's name from calling itself.
//!
//! The hosts entry that leads an app to the proxy holds for the proxy too, so MASV is looked up in
//! DNS alone. A loop that remains shows in the certificate, whatever addresses or replicas it crosses.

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

use crate::platform;

#[derive(Debug, thiserror::Error)]
#[error("the connection leads back to this proxy")]
pub struct Loop;

#[derive(Debug)]
pub struct LoopGuard {
    /// The name that is looked up in DNS alone.
    name: Option<String>,
    /// The system's, if empty.
    nameservers: Vec<SocketAddr>,
    own_issuer: ArcSwapOption<CertificateDer<'static>>,
}

impl LoopGuard {
    pub fn new(name: Option<String>, nameservers: Vec<SocketAddr>) -> Self {
        Self {
            name,
            nameservers,
            own_issuer: ArcSwapOption::empty(),
        }
    }

    /// A server whose chain holds this certificate is the proxy or one of its replicas.
    pub fn set_own_issuer(&self, certificate: CertificateDer<'static>) {
        self.own_issuer.store(Some(certificate.into()));
    }

    /// Made for each look-up, so that it follows changes to the system's settings. Connections last for minutes.
    fn resolver(&self) -> Result<TokioResolver, NetError> {
        let server = |address: &SocketAddr| {
            let mut server = NameServerConfig::udp_and_tcp(address.ip());
            server
                .connections
                .iter_mut()
                .for_each(|connection| connection.port = address.port());
            server
        };
        let mut builder = if self.nameservers.is_empty() {
            platform::system_resolver()?
        } else {
            let config =
                ResolverConfig::from_name_servers(self.nameservers.iter().map(server).collect());
            Resolver::builder_with_config(config, TokioRuntimeProvider::default())
        };
        builder.options_mut().use_hosts_file = ResolveHosts::Never;
        builder.build()
    }
}

/// The addresses of `name`, with port 0.
pub async fn resolve(
    guard: Option<Arc<LoopGuard>>,
    name: String,
) -> io::Result<std::vec::IntoIter<SocketAddr>> {
    let is_guarded =
        |guard: &Arc<LoopGuard>| guard.name.as_deref() == Some(name.trim_end_matches('.'));
    let Some(guard) = guard.filter(is_guarded) else {
        return Ok(tokio::net::lookup_host((name, 0))
            .await?
            .collect::<Vec<_>>()
            .into_iter());
    };
    // The final dot keeps search domains out of it.
    let lookup = async {
        guard
            .resolver()?
            .lookup_ip(format!("{}.", name.trim_end_matches('.')))
            .await
    };
    let found = Box::pin(lookup).await.map_err(|error| {
        let cause = if error.is_no_records_found() { "it has no address".into() } else { error.to_string() };
        io::Error::other(format!(
            "{name} is looked up in DNS, not in the hosts file, and that failed: {cause}. Name DNS servers that know \
             it in intercept.nameservers"
        ))
    })?;
    Ok(found
        .iter()
        .map(|address| SocketAddr::new(address, 0))
        .collect::<Vec<_>>()
        .into_iter())
}

pub struct GuardedResolver(pub Arc<LoopGuard>);

impl reqwest::dns::Resolve for GuardedResolver {
    fn resolve(&self, name: reqwest::dns::Name) -> reqwest::dns::Resolving {
        let found = resolve(Some(self.0.clone()), name.as_str().to_owned());
        Box::pin(async { Ok(Box::new(found.await?) as reqwest::dns::Addrs) })
    }
}

/// Refuses the proxy's own certificate, even where the system trusts it. `usual` judges all others.
#[derive(Debug)]
pub struct GuardedVerifier {
    pub guard: Arc<LoopGuard>,
    pub usual: Arc<WebPkiServerVerifier>,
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
        if self
            .guard
            .own_issuer
            .load()
            .as_deref()
            .is_some_and(|own| chain.contains(own))
        {
            return Err(Error::Other(OtherError(Arc::new(Loop))));
        }
        self.usual
            .verify_server_cert(certificate, chain, name, ocsp, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual
            .verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual
            .verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}

pub fn is_loop(error: &(dyn std::error::Error + 'static)) -> bool {
    crate::failure::causes(error).any(|cause| {
        cause.is::<Loop>()
            || matches!(cause.downcast_ref(), Some(Error::Other(other)) if other.0.is::<Loop>())
    })
}
