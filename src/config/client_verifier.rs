//! Keeps the certificate that a peer has presented in a TLS handshake, so that the proxy can say
//! who was refused. rustls itself drops the certificate when it refuses a handshake.
//!
//! All connections share one verifier, and rustls does not tell the verifier which connection it is
//! called for. But the verifier runs inside the handshake's future, so a task-local value can carry
//! the certificate out.

use std::cell::Cell;
use std::sync::Arc;

use rustls::client::danger::HandshakeSignatureValid;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};

tokio::task_local! {
    /// Holds the certificate that the peer has sent in the current task's handshake.
    static PRESENTED: Cell<Option<CertificateDer<'static>>>;
}

/// Runs a handshake, and also returns the certificate that the peer sent in it, even if the
/// certificate was invalid.
pub async fn with_presented_certificate<T>(
    handshake: impl Future<Output = T>,
) -> (T, Option<CertificateDer<'static>>) {
    let recorded = async {
        let outcome = handshake.await;
        (outcome, PRESENTED.with(Cell::take))
    };
    PRESENTED.scope(Cell::new(None), recorded).await
}

/// Records the peer's certificate, and leaves every decision to the verifier that it wraps.
#[derive(Debug)]
pub(super) struct RecordingVerifier(pub Arc<dyn ClientCertVerifier>);

impl ClientCertVerifier for RecordingVerifier {
    fn verify_client_cert(
        &self,
        certificate: &CertificateDer,
        chain: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        // The error is ignored. It means that the handshake runs outside
        // `with_presented_certificate`, so nobody needs the certificate.
        let _ =
            PRESENTED.try_with(|presented| presented.set(Some(certificate.clone().into_owned())));
        self.0.verify_client_cert(certificate, chain, now)
    }

    fn offer_client_auth(&self) -> bool {
        self.0.offer_client_auth()
    }

    fn client_auth_mandatory(&self) -> bool {
        self.0.client_auth_mandatory()
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.0.root_hint_subjects()
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.0
            .verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.0
            .verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_verify_schemes()
    }
}
