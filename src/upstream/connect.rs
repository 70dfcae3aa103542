//! Opening a connection to the upstream: TCP, the egress proxy's tunnel, TLS, then HTTP.

use std::sync::Arc;
use std::time::Duration;

use http::uri::PathAndQuery;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tower_service::Service;

use super::{Origin, http1, http2};
use crate::batching::Batching;
use crate::failure::{Failure, Reason, with_causes};

pub(super) const BUFFER_BYTES: usize = 256 << 10;

pub(super) enum Sender {
    Http1(Box<http1::Connection>),
    Http2(http2::Connection),
}

pub struct Connector {
    pub(super) origin: Origin,
    tls: Option<TlsConnector>,
    egress: Option<Intercept>,
}

impl Connector {
    /// Trusts the system's roots, or the bundled ones where it has none, and `extra_roots`.
    pub fn new(origin: Origin, extra_roots: &[CertificateDer<'static>]) -> Result<Self, String> {
        // Plain HTTP stays on this machine: through an egress proxy, it would not.
        if !origin.is_tls() {
            return Ok(Self { origin, tls: None, egress: None });
        }
        let egress = Matcher::from_env().intercept(&origin.uri(PathAndQuery::from_static("/")));
        if egress.as_ref().is_some_and(|egress| egress.uri().scheme_str() != Some("http")) {
            return Err("HTTPS_PROXY (or ALL_PROXY) must name an http:// proxy. Change it, or list the upstream's \
                        host in NO_PROXY"
                .into());
        }
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        if roots.is_empty() {
            roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
        }
        for root in extra_roots {
            roots.add(root.clone()).map_err(|error| format!("upstream_ca holds an unusable certificate: {error}"))?;
        }
        let mut config = ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .with_root_certificates(roots)
            .with_no_client_auth();
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Ok(Self { origin, tls: Some(Arc::new(config).into()), egress })
    }

    pub(super) async fn connect(&self) -> Result<Sender, Failure> {
        let tcp = self.tcp().await?;
        let Some(tls) = &self.tls else {
            return self.handshake(tcp, false).await;
        };
        let refused = |cause: String| {
            Reason::UpstreamTls.because(format!(
                "TLS with {} failed ({cause}). If a private authority signs its certificate, as behind an inspecting \
                 proxy, give it with --upstream-ca.",
                self.origin
            ))
        };
        let name = ServerName::try_from(self.origin.host().to_owned()).map_err(|error| refused(error.to_string()))?;
        let stream = tls.connect(name, tcp).await.map_err(|error| match error.kind() {
            std::io::ErrorKind::InvalidData => refused(error.to_string()),
            _ => self.unreachable(&error),
        })?;
        let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
        self.handshake(stream, is_http2).await
    }

    async fn tcp(&self) -> Result<TcpStream, Failure> {
        let mut connector = HttpConnector::new();
        connector.enforce_http(false);
        connector.set_nodelay(true);
        connector.set_keepalive(Some(Duration::from_secs(30)));
        let destination = self.origin.uri(PathAndQuery::from_static("/"));
        let stream = match &self.egress {
            None => connector.call(destination).await.map_err(|error| self.unreachable(&error))?,
            Some(egress) => {
                let mut tunnel = Tunnel::new(egress.uri().clone(), connector);
                if let Some(authorization) = egress.basic_auth() {
                    tunnel = tunnel.with_auth(authorization.clone());
                }
                tunnel.call(destination).await.map_err(|error| self.unreachable(&error))?
            }
        };
        Ok(stream.into_inner())
    }

    async fn handshake(&self, io: impl http1::Io + 'static, is_http2: bool) -> Result<Sender, Failure> {
        let io = Batching::new(io);
        if is_http2 {
            http2::Connection::open(io).await.map(Sender::Http2).map_err(|error| self.unreachable(&error))
        } else {
            Ok(Sender::Http1(http1::Connection::new(io)))
        }
    }

    fn unreachable(&self, error: &(dyn std::error::Error + 'static)) -> Failure {
        let way = if self.egress.is_some() { " through HTTPS_PROXY" } else { "" };
        Reason::UpstreamUnreachable.because(format!(
            "Cannot connect to {}{way} ({}). Check the network, --upstream and HTTPS_PROXY.",
            self.origin,
            with_causes(error)
        ))
    }
}
