//! Builds the TLS configuration of the listeners from the `[tls]` section.

use std::path::PathBuf;
use std::sync::Arc;

use rustls::crypto::aws_lc_rs::default_provider;
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{ConfigBuilder, RootCertStore, ServerConfig, WantsVerifier};
use serde::Deserialize;

use super::client_verifier::RecordingVerifier;
use super::listen::Listen;
use super::mistakes::{ConfigError, refuse};
use super::paths::expand_home_in_path;
use super::pem;
use super::reader::SettingsReader;

/// Holds the `[tls]` section.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsSettings {
    pub(super) cert_file: PathBuf,
    pub(super) key_file: PathBuf,
    pub client_ca_file: Option<PathBuf>,
    /// Says whether every caller must present a certificate. The default is true if there is a
    /// `client_ca_file`.
    require_client_cert: Option<bool>,
}

const CERT_SETTING: &str = "tls.cert_file";
const CLIENT_CA_SETTING: &str = "tls.client_ca_file";

impl TlsSettings {
    /// Reads the certificate, its key and the clients' CAs, and builds the server's configuration.
    fn build(&self, reader: &mut SettingsReader) -> Result<Arc<ServerConfig>, ConfigError> {
        let chain = pem::own_chain(CERT_SETTING, &self.cert_file, reader)?;
        let leaf_certificate = &chain[0];
        if !pem::is_usable_by_server(leaf_certificate) {
            reader.warn(
                CERT_SETTING,
                "the certificate is not for a server. Issue one with extendedKeyUsage=serverAuth",
            );
        }
        let key = pem::private_key("tls.key_file", &self.key_file, reader)?;
        // `RecordingVerifier` keeps a caller's certificate, so that the proxy can say whose
        // handshake was refused. rustls itself drops that certificate.
        let verifier = RecordingVerifier(self.client_verifier(reader)?);
        let builder = tls_server_builder().with_client_cert_verifier(Arc::new(verifier));
        let mut config = builder.with_single_cert(chain, key).map_err(|error| {
            let cert = self.cert_file.display();
            let key = self.key_file.display();
            let why = explain_unusable_pair(&error);
            reader.sources.mistake(
                CERT_SETTING,
                format!("{cert} and {key} are no usable pair of certificate and key. {why}"),
            )
        })?;
        config.alpn_protocols = alpn_protocols();
        Ok(Arc::new(config))
    }

    /// Returns the verifier for mTLS. Without a `client_ca_file`, the verifier asks for no
    /// certificate.
    fn client_verifier(
        &self,
        reader: &mut SettingsReader,
    ) -> Result<Arc<dyn ClientCertVerifier>, ConfigError> {
        let Some(path) = &self.client_ca_file else {
            return Ok(WebPkiClientVerifier::no_client_auth());
        };
        let ca_certificates = pem::certificates(CLIENT_CA_SETTING, path, reader)?;
        // This call records when the CAs expire.
        reader.certificates.add(CLIENT_CA_SETTING, &ca_certificates);
        if !ca_certificates.iter().any(pem::may_be_issuer) {
            reader.warn(
                CLIENT_CA_SETTING,
                "it holds no CA. Give the certificate that signed the clients' ones",
            );
        }
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(ca_certificates);
        let mut builder =
            WebPkiClientVerifier::builder_with_provider(roots.into(), default_provider().into());
        if self.require_client_cert == Some(false) {
            builder = builder.allow_unauthenticated();
        }
        let damaged_message = format!(
            "the certificates in {} are damaged. Copy the file again",
            path.display()
        );
        builder
            .build()
            .map_err(|_| reader.sources.mistake(CLIENT_CA_SETTING, damaged_message))
    }
}

/// Checks that `[tls]` and the listeners fit together, and builds the server's configuration.
/// Returns `None` if there is no `[tls]`, or if `check --no-secrets` forbids reading the files.
pub(super) fn resolve<'a>(
    tls: Option<&TlsSettings>,
    mut listeners: impl Iterator<Item = &'a Listen>,
    interception_is_on: bool,
    reader: &mut SettingsReader,
) -> Result<Option<Arc<ServerConfig>>, ConfigError> {
    let has_tls_listener = listeners.any(Listen::is_tls);
    let Some(tls) = tls else {
        // With `[intercept]` on, the proxy has a CA that issues a certificate for the listener, so
        // `[tls]` is not needed.
        if has_tls_listener && !interception_is_on {
            refuse!(
                "{}: a tls: listener needs a certificate. Add [tls] with cert_file and key_file",
                reader.sources.place("listen")
            );
        }
        return Ok(None);
    };
    if !has_tls_listener {
        refuse!(
            "{}: [tls] is set, but no listener uses it. Write the address as \"tls:0.0.0.0:8443\"",
            reader.sources.place("tls")
        );
    }
    if tls.require_client_cert == Some(true) && tls.client_ca_file.is_none() {
        refuse!(
            "{} needs {CLIENT_CA_SETTING}",
            reader.sources.setting_name("tls.require_client_cert")
        );
    }
    if reader.skips_secrets {
        return Ok(None);
    }
    tls.build(reader).map(Some)
}

/// Returns a builder of a server configuration, with the proxy's crypto provider and the default
/// TLS versions.
pub fn tls_server_builder() -> ConfigBuilder<ServerConfig, WantsVerifier> {
    let builder = ServerConfig::builder_with_provider(default_provider().into());
    builder
        .with_safe_default_protocol_versions()
        .expect("the provider has them")
}

/// Returns the HTTP versions that the proxy offers in a TLS handshake, with the preferred version
/// first.
pub fn alpn_protocols() -> Vec<Vec<u8>> {
    vec![b"h2".to_vec(), b"http/1.1".to_vec(), b"http/1.0".to_vec()]
}

/// Builds a TLS configuration from two files, for the sandbox's server. The server asks for no
/// client certificate, and warnings about the files are discarded.
pub fn sandbox_tls_config(
    cert_file: PathBuf,
    key_file: PathBuf,
) -> Result<Arc<ServerConfig>, ConfigError> {
    let settings = TlsSettings {
        cert_file: expand_home_in_path(cert_file),
        key_file: expand_home_in_path(key_file),
        client_ca_file: None,
        require_client_cert: None,
    };
    settings.build(&mut SettingsReader::default())
}

/// Explains why rustls has refused a certificate together with its key, and how to fix the problem.
pub(super) fn explain_unusable_pair(error: &rustls::Error) -> &'static str {
    if let Some(remedy) = tls_remedy(error) {
        return remedy;
    }
    match error {
        rustls::Error::InconsistentKeys(_) => {
            "Check that they belong together, and that the key's own certificate comes first in \
             the chain"
        }
        rustls::Error::InvalidCertificate(_) => "The certificate is damaged: copy it again",
        _ => {
            "The key is damaged or unsupported: use RSA of 2048 bits or more, P-256, P-384 or \
             Ed25519"
        }
    }
}

/// Returns advice on a TLS error, because the messages of rustls are written for experts. The error
/// is recognized by a fragment of its message. Returns `None` if no remedy is known.
pub fn tls_remedy(error: &dyn std::fmt::Display) -> Option<&'static str> {
    let remedies = [
        (
            "UnsupportedCertVersion",
            "That is an X.509 version 1 certificate: issue it again with an extension such as \
             subjectAltName",
        ),
        (
            "CaUsedAsEndEntity",
            "That is a CA's certificate: issue one that the CA signs",
        ),
        (
            "fatal alert",
            "The caller does not trust the proxy's certificate: give it the CA, as with curl \
             --cacert",
        ),
        ("corrupt message", "The caller must use https://"),
    ];
    let error = error.to_string();
    remedies
        .into_iter()
        .find(|(fragment, _)| error.contains(fragment))
        .map(|(_, remedy)| remedy)
}
