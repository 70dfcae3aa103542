//! The TLS handshake with a client, and the report of one that fails.

use std::io::{self, ErrorKind};
use std::time::Duration;

use rustls::server::Acceptor;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::LazyConfigAcceptor;
use tokio_rustls::server::TlsStream;

use super::client_certificate::ClientCertificate;
use super::shared::{OPENING_GRACE, Shared};
use crate::config::{tls_remedy, with_presented_certificate};
use crate::proxy::{Gateway, Peer};
use crate::telemetry::HandshakeRefusal;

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
    let (outcome, presented) = with_presented_certificate(in_time(shared, handshake)).await;
    let stream = match outcome.unwrap_or_else(|| Err(ErrorKind::TimedOut.into())) {
        Ok(stream) => stream,
        Err(_) if shared.closing.is_cancelled() => return None,
        Err(error) => {
            let presented = presented.as_ref().and_then(ClientCertificate::parse);
            report_refusal(&shared.gateway(), &error, peer, presented);
            return None;
        }
    };
    // A resumed session has the certificate too, though its caller has not presented it again.
    let verified = stream
        .get_ref()
        .1
        .peer_certificates()
        .and_then(<[_]>::first);
    if let Some(certificate) = verified.and_then(ClientCertificate::parse) {
        peer.cert_names = certificate.names;
        peer.cert_expiry = Some(certificate.expiry);
    }
    peer.is_tls = true;
    Some(stream)
}

fn report_refusal(
    gateway: &Gateway,
    error: &io::Error,
    peer: &Peer,
    presented: Option<ClientCertificate>,
) {
    let refusal = error
        .get_ref()
        .and_then(|inner| inner.downcast_ref())
        .map(classify);
    if let Some(refusal) = refusal {
        gateway.resources.metrics.count_refused_handshake(refusal);
    }
    let remedy = tls_remedy(error)
        .unwrap_or("The caller needs a valid certificate from a CA in tls.client_ca_file");
    let subject = presented
        .as_ref()
        .map(|certificate| certificate.subject.as_str());
    let end = presented.as_ref().map(ClientCertificate::end_date);
    if peer.is_intercepted
        && let Some(interception) = &gateway.resources.interception
    {
        let remedy = match subject.zip(end) {
            Some((subject, end)) => {
                format!("{remedy}. It sent one for {subject:?} that ends at {end}")
            }
            None => remedy.to_owned(),
        };
        interception.report_handshake(error, peer, &remedy);
    } else if let Some(refusal) = refusal {
        tracing::warn!(
            peer = peer.to_string(),
            reason = refusal.name(),
            cert_subject = subject,
            cert_not_after = end,
            "refused a TLS handshake: {error}. {remedy}"
        );
    }
}

fn classify(error: &rustls::Error) -> HandshakeRefusal {
    use rustls::CertificateError::{BadSignature, Expired, ExpiredContext, UnknownIssuer};
    use rustls::Error::{
        AlertReceived, InvalidCertificate, InvalidMessage, NoCertificatesPresented,
    };

    match error {
        NoCertificatesPresented => HandshakeRefusal::NoCertificate,
        InvalidCertificate(Expired | ExpiredContext { .. }) => HandshakeRefusal::ExpiredCertificate,
        // A CA that has the name of a known one gives a bad signature.
        InvalidCertificate(UnknownIssuer | BadSignature) => HandshakeRefusal::UnknownCa,
        InvalidCertificate(_) => HandshakeRefusal::BadCertificate,
        AlertReceived(_) => HandshakeRefusal::RefusedByCaller,
        InvalidMessage(_) => HandshakeRefusal::NotTls,
        _ => HandshakeRefusal::Other,
    }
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
