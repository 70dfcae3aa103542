//! The TLS handshake with a client, and the names in its certificate.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::CertificateDer;
use rustls::server::Acceptor;
use rustls::{AlertDescription, ServerConfig};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::LazyConfigAcceptor;
use tokio_rustls::server::TlsStream;
use x509_parser::prelude::{FromDer, GeneralName, X509Certificate};

use super::shared::Shared;
use crate::config::{alpn_protocols, tls_remedy};
use crate::intercept::Interception;
use crate::proxy::Peer;

const TIMEOUT: Duration = Duration::from_secs(10);
const DISTRUST: &str = "The app probably does not trust the proxy's CA. Give it bundle.pem from intercept.export_dir, in \
    the setting that its library reads: REQUESTS_CA_BUNDLE, SSL_CERT_FILE, CURL_CA_BUNDLE or NODE_EXTRA_CA_CERTS. The CA \
    alone is at /_proxy/ca.pem. An app that pins MASV's certificate cannot be intercepted";

pub trait Io: AsyncRead + AsyncWrite + Unpin + Send + 'static {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Io for T {}

/// A listener's socket, or the inside of a `CONNECT`. One type for both keeps the code for TLS in the binary once.
pub type AnyIo = Box<dyn Io>;

/// `None` if the handshake fails, stalls, or is overtaken by the shutdown.
pub async fn accept(shared: &Shared, io: AnyIo, peer: &mut Peer) -> Option<TlsStream<AnyIo>> {
    let interception = shared.gateway().parts.interception.clone();
    // The listener has already checked the client certificate of a `CONNECT`.
    let is_inside_connect = peer.connect_host.is_some();
    let listeners = shared.active.load().tls.clone().filter(|_| !is_inside_connect);
    peer.is_intercepted = is_inside_connect;
    let handshake = async {
        let start = LazyConfigAcceptor::new(Acceptor::default(), io).await?;
        let config = choose(listeners, interception.as_deref(), start.client_hello().server_name(), peer)?;
        start.into_stream(config).await
    };
    let outcome = in_time(shared, handshake).await.unwrap_or_else(|| Err(ErrorKind::TimedOut.into()));
    if let Some(error) = outcome.as_ref().err().filter(|_| !shared.closing.is_cancelled()) {
        report(error, peer, interception.as_deref());
    }
    let stream = outcome.ok()?;
    if let Some(certificate) = stream.get_ref().1.peer_certificates().and_then(<[_]>::first) {
        peer.cert_names = names_in(certificate);
    }
    peer.is_tls = true;
    Some(stream)
}

/// The `[tls]` certificate serves every name but the intercepted ones.
fn choose(
    listeners: Option<Arc<ServerConfig>>,
    interception: Option<&Interception>,
    server_name: Option<&str>,
    peer: &mut Peer,
) -> io::Result<Arc<ServerConfig>> {
    let host = server_name.and_then(|name| name.parse().ok());
    let answers = |own: &&Interception| listeners.is_none() || host.as_ref().is_some_and(|host| own.answers_for(host));
    let Some(interception) = interception.filter(answers) else {
        return listeners.ok_or_else(|| ErrorKind::NotFound.into());
    };
    let certificate = interception.certificates.current().map_err(io::Error::other)?.server.clone();
    (peer.is_intercepted, peer.server_name) = (true, server_name.map(str::to_owned));
    // The listener's demand for a client certificate holds under every name.
    let mut config = match listeners {
        Some(listeners) => ServerConfig::clone(&listeners),
        None => ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?
            .with_no_client_auth()
            .with_cert_resolver(certificate.clone()),
    };
    config.cert_resolver = certificate;
    config.alpn_protocols = alpn_protocols();
    Ok(config.into())
}

fn report(error: &io::Error, peer: &Peer, interception: Option<&Interception>) {
    use rustls::Error::{AlertReceived, InvalidCertificate, NoCertificatesPresented, PeerIncompatible};

    let interception = interception.filter(|_| peer.is_intercepted);
    let remedy = match (error.get_ref().and_then(|inner| inner.downcast_ref()), interception) {
        (None, None) => return,
        (None, Some(_)) if error.kind() == ErrorKind::TimedOut => {
            "The app did not finish its TLS handshake in time. Check the network between it and the proxy"
        }
        // Some runtimes refuse a certificate by hanging up.
        (None, Some(_)) if peer.server_name.is_some() => DISTRUST,
        // The first is a client that only tried the port. The second is the proxy, which reports the loop itself.
        (None | Some(AlertReceived(AlertDescription::HandshakeFailure)), Some(_)) => return,
        (Some(PeerIncompatible(_)), Some(_)) => "The app needs TLS 1.2 or newer, with SNI and ECDSA on P-256",
        (Some(AlertReceived(_) | rustls::Error::DecryptError), Some(_)) => DISTRUST,
        (Some(InvalidCertificate(_) | NoCertificatesPresented), _) | (Some(_), None) => {
            tls_remedy(error).unwrap_or("The caller needs a valid certificate from a CA in tls.client_ca_file")
        }
        (Some(_), Some(_)) => "The app must use https://, with HTTP/1.1 or HTTP/2",
    };
    match interception {
        Some(interception) => interception.warn(peer, &format!("a TLS handshake failed: {error}. {remedy}")),
        None => tracing::warn!(peer = peer.to_string(), "refused a TLS handshake: {error}. {remedy}"),
    }
}

/// `None` if `step` takes longer than a handshake may, or is overtaken by the shutdown.
pub async fn in_time<T>(shared: &Shared, step: impl Future<Output = T>) -> Option<T> {
    shared.closing.run_until_cancelled(tokio::time::timeout(TIMEOUT.min(shared.client_idle()), step)).await?.ok()
}

/// The alternative names and the common name of a certificate that rustls has verified.
fn names_in(certificate: &CertificateDer) -> Vec<String> {
    let Ok((_, certificate)) = X509Certificate::from_der(certificate) else { return Vec::new() };
    let alternatives = certificate.subject_alternative_name().ok().flatten();
    let alternatives = alternatives.iter().flat_map(|names| &names.value.general_names).filter_map(|name| match name {
        GeneralName::DNSName(name) | GeneralName::URI(name) | GeneralName::RFC822Name(name) => Some(*name),
        _ => None,
    });
    let common_names = certificate.subject().iter_common_name().filter_map(|name| name.as_str().ok());
    alternatives.chain(common_names).map(str::to_owned).collect()
}
