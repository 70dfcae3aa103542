//! Holds the settings that all outgoing connections share: the trusted CAs, the egress proxy and
//! the timeouts.
//!
//! The *egress proxy* is another proxy that outgoing connections pass through, as named by a
//! variable such as `HTTPS_PROXY`.

use std::sync::Arc;
use std::time::Duration;

use reqwest::{ClientBuilder, Proxy};
use rustls::client::{WantsClientCert, WebPkiServerVerifier};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, ConfigBuilder, RootCertStore};

use super::egress::{Egress, EgressError};
use super::loop_guard::{GuardedResolver, GuardedVerifier, LoopGuard};
use super::origin::Origin;

/// Sets how long a connection is idle before the kernel checks that its peer is still there.
pub const TCP_KEEPALIVE: Duration = Duration::from_secs(30);

/// Holds the settings of the `timeouts` table that apply to outgoing connections.
#[derive(Clone, Copy, Debug)]
pub struct Timeouts {
    /// Limits how long opening a connection may take.
    pub connect: Duration,
    /// Limits the wait for the head of a reply.
    pub reply: Duration,
    /// Limits how long a body may go without moving any bytes.
    pub stall: Duration,
    /// Limits how long a connection is used for new calls.
    pub connection_age: Duration,
}

/// Says why a [`Transport`] could not be built.
#[derive(Debug, thiserror::Error)]
pub enum TransportError {
    #[error("upstream_ca holds an unusable certificate: {0}")]
    Root(rustls::Error),
    #[error(transparent)]
    Verifier(#[from] rustls::client::VerifierBuilderError),
    #[error("{0}, or list the upstream's host in NO_PROXY")]
    Egress(#[from] EgressError),
}

/// Holds everything that is needed to build an HTTP client for MASV or its storage.
#[derive(Clone)]
pub struct Transport {
    pub(super) tls: Arc<ClientConfig>,
    pub egress: Arc<Egress>,
    pub timeouts: Timeouts,
    /// Keeps the proxy from connecting to itself. Only a proxy that intercepts MASV's host name
    /// runs that risk, so any other proxy has `None`.
    pub loop_guard: Option<Arc<LoopGuard>>,
    /// Answers all requests in place of the network, if a test sets this field.
    #[cfg(test)]
    pub simulated: Option<super::simulated::Network>,
}

impl Transport {
    /// Builds a transport that trusts the system's CAs and `extra_roots`, and reads the egress
    /// proxy from the environment.
    ///
    /// `upstream` is the origin of MASV's API. An invalid egress proxy is an error only if calls to
    /// `upstream` would pass through it.
    pub fn new(
        upstream: &Origin,
        extra_roots: &[CertificateDer<'static>],
        timeouts: Timeouts,
        loop_guard: Option<Arc<LoopGuard>>,
    ) -> Result<Self, TransportError> {
        let system_roots = rustls_native_certs::load_native_certs().certs;
        // Windows fetches a root CA only when a program first needs it, so the system's list may
        // lack some roots.
        let may_be_incomplete = cfg!(windows);
        let mut roots = public_roots(system_roots, may_be_incomplete);
        for root in extra_roots {
            roots.add(root.clone()).map_err(TransportError::Root)?;
        }
        let mut tls = tls_client(roots.clone()).with_no_client_auth();
        // The guarded verifier keeps the usual checks, and also refuses the proxy's own
        // certificate. rustls calls any custom verifier dangerous.
        if let Some(guard) = loop_guard.clone() {
            let inner = WebPkiServerVerifier::builder_with_provider(
                roots.into(),
                default_provider().into(),
            )
            .build()?;
            tls.dangerous()
                .set_certificate_verifier(Arc::new(GuardedVerifier { guard, inner }));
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

    /// Describes the egress proxy on the way to `origin`, for use in a message.
    ///
    /// The result looks like `" through HTTPS_PROXY (host:3128)"`, and never holds the password.
    /// The result is empty if `origin` is reached directly.
    pub fn describe_egress_to(&self, origin: &Origin) -> String {
        self.describe_egress_to_host(origin.scheme(), origin.host())
    }

    /// Describes the egress proxy on the way to `host`, as [`Self::describe_egress_to`] does.
    pub fn describe_egress_to_host(&self, scheme: &str, host: &str) -> String {
        if let Some(proxy) = self.egress.proxy_for(Some(scheme), Some(host))
            && let Some(address) = proxy.uri.authority()
        {
            format!(" through {} ({address})", proxy.variable)
        } else {
            String::new()
        }
    }

    /// Returns a builder for a client that calls servers other than MASV's API, such as its
    /// storage.
    ///
    /// The client speaks only HTTP/1.1, so that parallel transfers each get their own connection.
    /// It does not decompress bodies. Its other settings are the same as for the API.
    pub fn http1_client_builder(&self) -> ClientBuilder {
        self.api_client_builder()
            .tls_backend_preconfigured(self.http1_tls())
            .http1_only()
            .no_gzip()
    }

    /// Returns TLS settings that offer only HTTP/1.1.
    pub fn http1_tls(&self) -> ClientConfig {
        let mut tls = ClientConfig::clone(&self.tls);
        tls.alpn_protocols = vec![b"http/1.1".to_vec()];
        tls
    }

    /// Returns a builder for a client that calls MASV's API.
    pub(super) fn api_client_builder(&self) -> ClientBuilder {
        let mut builder = reqwest::Client::builder()
            .tls_backend_preconfigured(ClientConfig::clone(&self.tls))
            .user_agent(concat!("masv-proxy/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(self.timeouts.connect)
            .tcp_keepalive(TCP_KEEPALIVE)
            // A redirect would take MASV's credential headers to another server.
            .redirect(reqwest::redirect::Policy::none())
            .referer(false)
            // The proxy decides for itself which requests are safe to send again.
            .retry(reqwest::retry::never())
            // This call keeps reqwest from reading `HTTP_PROXY` and the like, because reqwest would
            // send even requests for loopback to the egress proxy. The egress proxy is set below.
            .no_proxy();
        if let Some(guard) = &self.loop_guard {
            builder = builder.dns_resolver(GuardedResolver(guard.clone()));
        }
        if let Some(proxy) = self.reqwest_proxy() {
            builder = builder.proxy(proxy);
        }
        builder
    }

    /// Returns the egress proxy in the form that reqwest takes, or `None` if there is no such
    /// proxy.
    fn reqwest_proxy(&self) -> Option<Proxy> {
        let authorization = self.egress.proxy.as_ref()?.authorization.clone();
        let egress = self.egress.clone();
        let mut proxy = Proxy::custom(move |url| {
            let chosen = egress.proxy_for(Some(url.scheme()), url.host_str())?;
            Some(chosen.uri.to_string())
        });
        if let Some(authorization) = authorization {
            proxy = proxy.custom_http_auth(authorization);
        }
        Some(proxy)
    }
}

/// Starts the TLS settings for a client that trusts `roots`. The caller adds a client certificate
/// or chooses to have none.
pub fn tls_client(roots: RootCertStore) -> ConfigBuilder<ClientConfig, WantsClientCert> {
    let builder = ClientConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions();
    builder
        .expect("the provider has them")
        .with_root_certificates(roots)
}

/// Returns the public root CAs to trust, starting with the roots in `system`.
///
/// Adds the roots that are compiled into the proxy if `system` has no usable root, or if
/// `may_be_incomplete` is true.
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
        let system_root = rcgen::generate_simple_self_signed(["root.test".into()])
            .unwrap()
            .cert
            .der()
            .clone();
        let bundled = webpki_roots::TLS_SERVER_ROOTS.len();
        assert_eq!(public_roots(vec![system_root.clone()], false).len(), 1);
        assert_eq!(public_roots(vec![system_root], true).len(), bundled + 1);
        assert_eq!(public_roots(Vec::new(), false).len(), bundled);
    }
}
