//! The TLS handshake under an intercepted name.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use rustls::{AlertDescription, ServerConfig};

use super::Interception;
use crate::config::{alpn_protocols, tls_server};
use crate::proxy::Peer;

const DISTRUST: &str = "The app probably does not trust the proxy's CA. Give it bundle.pem from intercept.export_dir, in \
    the setting that its library reads: REQUESTS_CA_BUNDLE, SSL_CERT_FILE, CURL_CA_BUNDLE or NODE_EXTRA_CA_CERTS. The CA \
    alone is at /_proxy/ca.pem. An app that pins MASV's certificate cannot be intercepted";

impl Interception {
    /// `listeners` is the `[tls]` configuration, which serves every name but the intercepted ones.
    pub fn tls_config(
        &self,
        listeners: Option<Arc<ServerConfig>>,
        server_name: Option<&str>,
        peer: &mut Peer,
    ) -> io::Result<Arc<ServerConfig>> {
        let is_intercepted = server_name
            .and_then(|name| name.parse().ok())
            .is_some_and(|host| self.answers_for(&host));
        if let Some(listeners) = listeners.clone().filter(|_| !is_intercepted) {
            return Ok(listeners);
        }
        let certificate = self
            .certificates
            .current()
            .map_err(io::Error::other)?
            .server
            .clone();
        (peer.is_intercepted, peer.server_name) = (true, server_name.map(str::to_owned));
        // The listener's demand for a client certificate holds under every name.
        let mut config = match listeners {
            Some(listeners) => ServerConfig::clone(&listeners),
            None => tls_server()
                .with_no_client_auth()
                .with_cert_resolver(certificate.clone()),
        };
        config.cert_resolver = certificate;
        config.alpn_protocols = alpn_protocols();
        Ok(config.into())
    }

    /// `certificate_remedy` is for a client whose own certificate was refused.
    pub fn report_handshake(&self, error: &io::Error, peer: &Peer, certificate_remedy: &str) {
        use rustls::Error::{
            AlertReceived, DecryptError, InvalidCertificate, NoCertificatesPresented,
            PeerIncompatible,
        };

        let remedy = match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            None if error.kind() == ErrorKind::TimedOut => {
                "The app did not finish its TLS handshake in time. Check the network between it and the proxy"
            }
            // Some runtimes refuse a certificate by hanging up.
            None if peer.server_name.is_some() => DISTRUST,
            // The first is a client that only tried the port. The second is the proxy, which reports the loop itself.
            None | Some(AlertReceived(AlertDescription::HandshakeFailure)) => return,
            Some(PeerIncompatible(_)) => {
                "The app needs TLS 1.2 or newer, with SNI and ECDSA on P-256"
            }
            Some(AlertReceived(_) | DecryptError) => DISTRUST,
            Some(InvalidCertificate(_) | NoCertificatesPresented) => certificate_remedy,
            Some(_) => "The app must use https://, with HTTP/1.1 or HTTP/2",
        };
        self.warn(peer, &format!("a TLS handshake failed: {error}. {remedy}"));
    }
}
