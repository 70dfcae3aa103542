//! The TLS handshake with a client, and the names in its certificate.

use std::io::ErrorKind;
use std::time::Duration;

use rustls::pki_types::CertificateDer;
use rustls::server::Acceptor;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::LazyConfigAcceptor;
use tokio_rustls::server::TlsStream;
use x509_parser::prelude::{FromDer, GeneralName, X509Certificate};

use super::proxy_protocol::UnexpectedHeader;
use super::shared::{OPENING_GRACE, Shared};
use crate::config::tls_remedy;
use crate::proxy::Peer;

const TIMEOUT: Duration = Duration::from_secs(10);

pub trait Io: AsyncRead + AsyncWrite + Unpin + Send + 'static {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Io for T {}

/// A listener's socket, or the inside of a `CONNECT`. One type for both keeps the code for TLS in the binary once.
pub type AnyIo = Box<dyn Io>;

/// `None` if the handshake fails, stalls, or is overtaken by the shutdown.
pub async fn accept(shared: &Shared, io: AnyIo, peer: &mut Peer) -> Option<TlsStream<AnyIo>> {
    let interception = shared.gateway().resources.interception.clone();
    // The listener has already checked the client certificate of a `CONNECT`.
    let is_inside_connect = peer.connect_host.is_some();
    let listeners = shared
        .active
        .load()
        .tls
        .clone()
        .filter(|_| !is_inside_connect);
    peer.is_intercepted = is_inside_connect;
    let handshake = async {
        let start = LazyConfigAcceptor::new(Acceptor::default(), io).await?;
        let config = match &interception {
            Some(interception) => {
                interception.tls_config(listeners, start.client_hello().server_name(), peer)?
            }
            None => listeners.ok_or(ErrorKind::NotFound)?,
        };
        start.into_stream(config).await
    };
    let outcome = in_time(shared, handshake)
        .await
        .unwrap_or_else(|| Err(ErrorKind::TimedOut.into()));
    if let Some(error) = outcome
        .as_ref()
        .err()
        .filter(|_| !shared.closing.is_cancelled())
    {
        UnexpectedHeader::report(error, peer, &shared.gateway().callers);
        let remedy = tls_remedy(error)
            .unwrap_or("The caller needs a valid certificate from a CA in tls.client_ca_file");
        if let Some(interception) = interception.filter(|_| peer.is_intercepted) {
            interception.report_handshake(error, peer, remedy);
        } else if error
            .get_ref()
            .is_some_and(|inner| inner.is::<rustls::Error>())
        {
            tracing::warn!(
                peer = peer.to_string(),
                "refused a TLS handshake: {error}. {remedy}"
            );
        }
    }
    let stream = outcome.ok()?;
    if let Some(certificate) = stream
        .get_ref()
        .1
        .peer_certificates()
        .and_then(<[_]>::first)
    {
        peer.cert_names = names_in(certificate);
    }
    peer.is_tls = true;
    Some(stream)
}

/// `None` if `step` takes longer than a handshake may, or is overtaken by the shutdown.
pub async fn in_time<T>(shared: &Shared, step: impl Future<Output = T>) -> Option<T> {
    let overtaken = async {
        shared.closing.cancelled().await;
        tokio::time::sleep(OPENING_GRACE).await;
    };
    tokio::select! {
        biased;
        outcome = tokio::time::timeout(TIMEOUT.min(shared.client_idle()), step) => outcome.ok(),
        () = overtaken => None,
    }
}

/// The alternative names and the common name of a certificate that rustls has verified.
fn names_in(certificate: &CertificateDer) -> Vec<String> {
    let Ok((_, certificate)) = X509Certificate::from_der(certificate) else {
        return Vec::new();
    };
    let alternatives = certificate.subject_alternative_name().ok().flatten();
    let alternatives = alternatives
        .iter()
        .flat_map(|names| &names.value.general_names)
        .filter_map(|name| match name {
            GeneralName::DNSName(name) | GeneralName::URI(name) | GeneralName::RFC822Name(name) => {
                Some(*name)
            }
            _ => None,
        });
    let common_names = certificate
        .subject()
        .iter_common_name()
        .filter_map(|name| name.as_str().ok());
    alternatives
        .chain(common_names)
        .map(str::to_owned)
        .collect()
}
