//! The TLS handshake with a client, and the names in its certificate.

use std::io::ErrorKind;
use std::time::Duration;

use rustls::pki_types::CertificateDer;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use x509_parser::prelude::{FromDer, GeneralName, X509Certificate};

use super::shared::Shared;
use super::socket::Socket;
use crate::config::tls_remedy;
use crate::proxy::Peer;

const TIMEOUT: Duration = Duration::from_secs(10);

/// `None` if the handshake fails, stalls, or is overtaken by the shutdown.
pub async fn accept(shared: &Shared, socket: Socket, peer: &mut Peer) -> Option<TlsStream<Socket>> {
    let acceptor = TlsAcceptor::from(shared.active.load().tls.clone()?);
    let outcome = in_time(shared, acceptor.accept(socket)).await?;
    if let Some(error) = outcome.as_ref().err().filter(|error| error.kind() == ErrorKind::InvalidData) {
        let remedy =
            tls_remedy(error).unwrap_or("The caller needs a valid certificate from a CA in tls.client_ca_file");
        tracing::warn!(peer = peer.to_string(), "refused a TLS handshake: {error}. {remedy}");
    }
    let stream = outcome.ok()?;
    peer.cert_names = stream.get_ref().1.peer_certificates().and_then(<[_]>::first).map(names_in).unwrap_or_default();
    Some(stream)
}

/// `None` if `step` takes longer than a handshake may, or is overtaken by the shutdown.
pub async fn in_time<T>(shared: &Shared, step: impl Future<Output = T>) -> Option<T> {
    shared.closing.run_until_cancelled(tokio::time::timeout(TIMEOUT.min(shared.client_idle), step)).await?.ok()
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
