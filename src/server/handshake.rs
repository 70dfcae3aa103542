//! Performs the TLS handshake with a peer, and reports a handshake that fails.
//!
//! A connection is *intercepted* if the proxy poses as the host that the peer asks for, such as
//! MASV's API. The proxy then presents a certificate from its own CA.

use std::io::{self, ErrorKind};
use std::time::Duration;

use rustls::server::Acceptor;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::LazyConfigAcceptor;
use tokio_rustls::server::TlsStream;

use super::client_certificate::ClientCertificate;
use super::shared::{FIRST_REQUEST_GRACE, Shared};
use crate::config::{tls_remedy, with_presented_certificate};
use crate::proxy::{Gateway, Peer};
use crate::telemetry::HandshakeRefusal;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// Stands for any byte stream that can carry a connection.
pub trait Io: AsyncRead + AsyncWrite + Unpin + Send + 'static {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Io for T {}

/// Holds either a listener's socket or the stream inside a `CONNECT`. With one type for both, the
/// TLS code is compiled into the binary only once.
pub type AnyIo = Box<dyn Io>;

/// Performs the handshake. Records in `peer` whether the connection is intercepted, and the names
/// and the expiry of the peer's certificate.
///
/// Returns `None` if the handshake fails, times out or is cut short by a shutdown.
pub async fn accept(shared: &Shared, io: AnyIo, peer: &mut Peer) -> Option<TlsStream<AnyIo>> {
    let interception = shared.gateway().resources.interception.clone();
    let is_inside_connect = peer.connect_host.is_some();
    // Inside a `CONNECT`, the peer is not asked for a client certificate again. The listener has
    // checked the outer connection.
    let listener_tls = if is_inside_connect {
        None
    } else {
        shared.active.load().tls.clone()
    };
    // TLS inside a `CONNECT` is always intercepted. Outside a `CONNECT`, `interception.tls_config`
    // sets this flag if the peer asks for an intercepted host.
    peer.is_intercepted = is_inside_connect;
    let handshake = async {
        let start = LazyConfigAcceptor::new(Acceptor::default(), io).await?;
        let config = match &interception {
            Some(interception) => {
                let hello = start.client_hello();
                interception.tls_config(listener_tls, hello.server_name(), peer)?
            }
            // Interception is turned off, so this is a TLS listener, and `listener_tls` is always
            // `Some`.
            None => listener_tls.ok_or(ErrorKind::NotFound)?,
        };
        start.into_stream(config).await
    };
    // `presented` holds the peer's certificate for the log, even if the certificate was refused.
    let (outcome, presented) =
        with_presented_certificate(with_handshake_timeout(shared, handshake)).await;
    let stream = match outcome.unwrap_or_else(|| Err(ErrorKind::TimedOut.into())) {
        Ok(stream) => stream,
        // A shutdown cuts handshakes short, which is not the peer's fault and is not reported.
        Err(_) if shared.closing.is_cancelled() => return None,
        Err(error) => {
            let presented = presented.as_ref().and_then(ClientCertificate::parse);
            report_failed_handshake(&shared.gateway(), &error, peer, presented);
            return None;
        }
    };
    // The certificate is taken from the session and not from `presented`, because a peer that
    // resumes a session does not present its certificate again.
    let (_, session) = stream.get_ref();
    let verified = session.peer_certificates().and_then(|chain| chain.first());
    if let Some(certificate) = verified.and_then(ClientCertificate::parse) {
        peer.cert_names = certificate.names;
        peer.cert_expiry = Some(certificate.expiry);
    }
    // The outer connection of a `CONNECT` may have been plain HTTP.
    peer.is_tls = true;
    Some(stream)
}

/// Counts and logs a failed handshake. `presented` is the certificate that the peer sent, if any.
///
/// An error from rustls, whichever side caused it, is always counted and logged. Other failures,
/// such as a closed connection, are never counted. They are logged only on an intercepted
/// connection.
fn report_failed_handshake(
    gateway: &Gateway,
    error: &io::Error,
    peer: &Peer,
    presented: Option<ClientCertificate>,
) {
    let refusal = error
        .get_ref()
        .and_then(|inner| inner.downcast_ref::<rustls::Error>())
        .map(classify);
    if let Some(refusal) = refusal {
        gateway.metrics().count_refused_handshake(refusal);
    }
    // An error with no specific advice is taken to be about the peer's certificate.
    let remedy = tls_remedy(error)
        .unwrap_or("The caller needs a valid certificate from a CA in tls.client_ca_file");
    let subject = presented
        .as_ref()
        .map(|certificate| certificate.subject.as_str());
    let end_date = presented.as_ref().map(ClientCertificate::expiry_as_rfc3339);
    if peer.is_intercepted
        && let Some(interception) = &gateway.resources.interception
    {
        let remedy = if let Some(subject) = subject
            && let Some(end_date) = end_date
        {
            format!("{remedy}. It sent one for {subject:?} that ends at {end_date}")
        } else {
            remedy.to_owned()
        };
        interception.report_handshake(error, peer, &remedy);
    } else if let Some(refusal) = refusal {
        tracing::warn!(
            peer = peer.to_string(),
            reason = refusal.name(),
            cert_subject = subject,
            cert_not_after = end_date,
            "refused a TLS handshake: {error}. {remedy}"
        );
    }
}

/// Returns the reason under which the metrics and the log record a TLS error.
fn classify(error: &rustls::Error) -> HandshakeRefusal {
    use rustls::CertificateError::{BadSignature, Expired, ExpiredContext, UnknownIssuer};
    use rustls::Error::{
        AlertReceived, InvalidCertificate, InvalidMessage, NoCertificatesPresented,
    };

    match error {
        NoCertificatesPresented => HandshakeRefusal::NoCertificate,
        InvalidCertificate(Expired | ExpiredContext { .. }) => HandshakeRefusal::ExpiredCertificate,
        // A bad signature counts as an unknown CA, because that is the error for a certificate from
        // an unknown CA that has the same name as a known CA.
        InvalidCertificate(UnknownIssuer | BadSignature) => HandshakeRefusal::UnknownCa,
        InvalidCertificate(_) => HandshakeRefusal::BadCertificate,
        AlertReceived(_) => HandshakeRefusal::RefusedByCaller,
        InvalidMessage(_) => HandshakeRefusal::NotTls,
        _ => HandshakeRefusal::Other,
    }
}

/// Runs `step` under the time limit of a handshake, which is [`HANDSHAKE_TIMEOUT`], or
/// `timeouts.client_idle` if that is shorter.
///
/// Returns `None` if the time runs out. During a shutdown, `step` gets at most
/// [`FIRST_REQUEST_GRACE`] more.
pub async fn with_handshake_timeout<T>(
    shared: &Shared,
    step: impl Future<Output = T>,
) -> Option<T> {
    let shutdown = async {
        shared.closing.cancelled().await;
        tokio::time::sleep(FIRST_REQUEST_GRACE).await;
    };
    let limit = HANDSHAKE_TIMEOUT.min(shared.client_idle());
    tokio::select! {
        biased;
        outcome = tokio::time::timeout(limit, step) => outcome.ok(),
        () = shutdown => None,
    }
}
