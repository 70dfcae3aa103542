//! What all outgoing connections share: TLS roots, the egress proxy and timeouts.

use std::sync::Arc;
use std::time::Duration;

use reqwest::{ClientBuilder, Proxy};
use rustls::client::{WantsClientCert, WebPkiServerVerifier};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, ConfigBuilder, RootCertStore};

use super::egress::{Egress, EgressError, EgressProxy};
use super::loop_guard::{GuardedResolver, GuardedVerifier, LoopGuard};
use super::origin::Origin;

pub const TCP_KEEPALIVE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug)]
pub struct Timeouts {
    pub connect: Duration,
    pub reply: Duration,
    pub stall: Duration,
    pub connection_age: Duration,
}

#[derive(Debug, thiserror::Error)]
pub enum TransportError {
    #[error("upstream_ca holds an unusable certificate: {0}")]
    Root(rustls::Error),
    #[error(transparent)]
    Verifier(#[from] rustls::client::VerifierBuilderError),
    #[error("{0}, or list the upstream's host in NO_PROXY")]
    Egress(#[from] EgressError),
}

#[derive(Clone)]
pub struct Transport {
    pub(super) tls: Arc<ClientConfig>,
    pub egress: Arc<Egress>,
    pub timeouts: Timeouts,
    /// Only where the proxy intercepts.
    pub loop_guard: Option<Arc<LoopGuard>>,
    #[cfg(test)]
    pub simulated: Option<super::simulated::Network>,
}

impl Transport {
    /// Trusts `extra_roots` and the system's roots.
    pub fn new(
        upstream: &Origin,
        extra_roots: &[CertificateDer<'static>],
        timeouts: Timeouts,
        loop_guard: Option<Arc<LoopGuard>>,
    ) -> Result<Self, TransportError> {
        let mut roots = public_roots(
            rustls_native_certs::load_native_certs().certs,
            cfg!(windows),
        );
        for root in extra_roots {
            roots.add(root.clone()).map_err(TransportError::Root)?;
        }
        let mut tls = tls_client(roots.clone()).with_no_client_auth();
        if let Some(guard) = loop_guard.clone() {
            let usual = WebPkiServerVerifier::builder_with_provider(
                roots.into(),
                default_provider().into(),
            )
            .build()?;
            tls.dangerous()
                .set_certificate_verifier(Arc::new(GuardedVerifier { guard, usual }));
        }
        tls.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        let egress = Egress::read(|name| std::env::var_os(name), upstream)?;
        Ok(Self {
            tls: tls.into(),
            egress: egress.into(),
            timeouts,
            loop_guard,
            #[cfg(test)]
            simulated: None,
        })
    }

    /// For messages: " through" the egress proxy without its password, or nothing.
    pub fn way_to(&self, origin: &Origin) -> String {
        self.way_to_host(origin.scheme(), origin.host())
    }

    pub fn way_to_host(&self, scheme: &str, host: &str) -> String {
        let proxy = self.egress.proxy_for(Some(scheme), Some(host));
        let way = |proxy: &EgressProxy| {
            Some(format!(
                " through {} ({})",
                proxy.variable,
                proxy.uri.authority()?
            ))
        };
        proxy.and_then(way).unwrap_or_default()
    }

    /// For calls to other servers than MASV's API. It speaks HTTP/1.1, so that parallel transfers
    /// each get a connection, and it leaves bodies as they are.
    pub fn client_builder(&self) -> ClientBuilder {
        self.api_client_builder()
            .tls_backend_preconfigured(self.http1_tls())
            .http1_only()
            .no_gzip()
    }

    pub fn http1_tls(&self) -> ClientConfig {
        let mut tls = ClientConfig::clone(&self.tls);
        tls.alpn_protocols = vec![b"http/1.1".to_vec()];
        tls
    }

    pub(super) fn api_client_builder(&self) -> ClientBuilder {
        let builder = reqwest::Client::builder()
            .tls_backend_preconfigured(ClientConfig::clone(&self.tls))
            .user_agent(concat!("masv-proxy/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(self.timeouts.connect)
            .tcp_keepalive(TCP_KEEPALIVE)
            // A redirect would take MASV's credential headers to another server.
            .redirect(reqwest::redirect::Policy::none())
            .referer(false)
            .retry(reqwest::retry::never())
            // reqwest's own reading of the variables would send plain HTTP for loopback to the egress proxy.
            .no_proxy();
        let builder = self
            .loop_guard
            .clone()
            .map(GuardedResolver)
            .into_iter()
            .fold(builder, ClientBuilder::dns_resolver);
        let Some(authorization) = self
            .egress
            .proxy
            .as_ref()
            .map(|proxy| proxy.authorization.clone())
        else {
            return builder;
        };
        let egress = self.egress.clone();
        let proxy = Proxy::custom(move |url| {
            Some(
                egress
                    .proxy_for(Some(url.scheme()), url.host_str())?
                    .uri
                    .to_string(),
            )
        });
        builder.proxy(
            authorization
                .into_iter()
                .fold(proxy, Proxy::custom_http_auth),
        )
    }
}

pub fn tls_client(roots: RootCertStore) -> ConfigBuilder<ClientConfig, WantsClientCert> {
    let builder = ClientConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions();
    builder
        .expect("the provider has them")
        .with_root_certificates(roots)
}

/// Windows fetches roots on demand, so its store may lack those that no program there has needed yet.
pub fn public_roots(system: Vec<CertificateDer>, may_be_incomplete: bool) -> RootCertStore {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(system);
    if may_be_incomplete || roots.is_empty() {
        roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
    }
    roots
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bundled_roots_count_where_the_system_has_none_or_may_lack_some() {
        let own = rcgen::generate_simple_self_signed(["root.test".into()])
            .unwrap()
            .cert
            .der()
            .clone();
        let bundled = webpki_roots::TLS_SERVER_ROOTS.len();
        assert_eq!(public_roots(vec![own.clone()], false).len(), 1);
        assert_eq!(public_roots(vec![own], true).len(), bundled + 1);
        assert_eq!(public_roots(Vec::new(), false).len(), bundled);
    }
}
