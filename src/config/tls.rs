//! The TLS settings of the listeners.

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
use super::pem;
use super::reader::Reader;
use super::types::UserPath;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsSettings {
    cert_file: UserPath,
    pub(super) key_file: UserPath,
    pub client_ca_file: Option<UserPath>,
    /// Unset, it is true where there is a `client_ca_file`.
    require_client_cert: Option<bool>,
}

const CERT: &str = "tls.cert_file";
const CLIENT_CA: &str = "tls.client_ca_file";

impl TlsSettings {
    fn build(&self, reader: &mut Reader) -> Result<Arc<ServerConfig>, ConfigError> {
        let chain = pem::own_chain(CERT, &self.cert_file, reader)?;
        if !pem::may_serve(&chain[0]) {
            reader.warn(
                CERT,
                "the certificate is not for a server. Issue one with extendedKeyUsage=serverAuth",
            );
        }
        let key = pem::private_key("tls.key_file", &self.key_file, reader)?;
        let verifier = RecordingVerifier(self.client_verifier(reader)?);
        let builder = tls_server().with_client_cert_verifier(Arc::new(verifier));
        let mut config = builder.with_single_cert(chain, key).map_err(|error| {
            let cert = self.cert_file.display();
            let key = self.key_file.display();
            let why = why_no_pair(&error);
            reader.sources.mistake(
                CERT,
                format!("{cert} and {key} are no usable pair of certificate and key. {why}"),
            )
        })?;
        config.alpn_protocols = alpn_protocols();
        Ok(Arc::new(config))
    }

    fn client_verifier(
        &self,
        reader: &mut Reader,
    ) -> Result<Arc<dyn ClientCertVerifier>, ConfigError> {
        let Some(path) = &self.client_ca_file else {
            return Ok(WebPkiClientVerifier::no_client_auth());
        };
        let cas = pem::certificates(CLIENT_CA, path, reader)?;
        reader.certificates.add(CLIENT_CA, &cas);
        if !cas.iter().any(pem::may_be_issuer) {
            reader.warn(
                CLIENT_CA,
                "it holds no CA. Give the certificate that signed the clients' ones",
            );
        }
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(cas);
        let builder =
            WebPkiClientVerifier::builder_with_provider(roots.into(), default_provider().into());
        let builder = if self.require_client_cert == Some(false) {
            builder.allow_unauthenticated()
        } else {
            builder
        };
        let damaged = format!(
            "the certificates in {} are damaged. Copy the file again",
            path.display()
        );
        builder
            .build()
            .map_err(|_| reader.sources.mistake(CLIENT_CA, damaged))
    }
}

pub(super) fn resolve<'a>(
    tls: Option<&TlsSettings>,
    mut listeners: impl Iterator<Item = &'a Listen>,
    intercepts: bool,
    reader: &mut Reader,
) -> Result<Option<Arc<ServerConfig>>, ConfigError> {
    let (key, fault) = match (tls, listeners.any(Listen::is_tls)) {
        (Some(tls), true)
            if tls.require_client_cert == Some(true) && tls.client_ca_file.is_none() =>
        {
            refuse!(
                "{} needs {CLIENT_CA}",
                reader.sources.name("tls.require_client_cert")
            )
        }
        (Some(_), true) if reader.skips_secrets => return Ok(None),
        (Some(tls), true) => return tls.build(reader).map(Some),
        (None, has_listener) if !has_listener || intercepts => return Ok(None),
        (None, _) => (
            "listen",
            "a tls: listener needs a certificate. Add [tls] with cert_file and key_file",
        ),
        (Some(_), false) => (
            "tls",
            "[tls] is set, but no listener uses it. Write the address as \"tls:0.0.0.0:8443\"",
        ),
    };
    refuse!("{}: {fault}", reader.sources.place(key))
}

pub fn tls_server() -> ConfigBuilder<ServerConfig, WantsVerifier> {
    let builder = ServerConfig::builder_with_provider(default_provider().into());
    builder
        .with_safe_default_protocol_versions()
        .expect("the provider has them")
}

/// What the proxy offers to its clients, under any certificate.
pub fn alpn_protocols() -> Vec<Vec<u8>> {
    vec![b"h2".to_vec(), b"http/1.1".to_vec(), b"http/1.0".to_vec()]
}

/// For a server that asks for no client certificate.
pub fn server_config(
    cert_file: PathBuf,
    key_file: PathBuf,
) -> Result<Arc<ServerConfig>, ConfigError> {
    let [cert_file, key_file] = [cert_file, key_file]
        .map(super::paths::expand_home_in)
        .map(UserPath);
    let settings = TlsSettings {
        cert_file,
        key_file,
        client_ca_file: None,
        require_client_cert: None,
    };
    settings.build(&mut Reader::default())
}

pub(super) fn why_no_pair(error: &rustls::Error) -> &'static str {
    tls_remedy(error).unwrap_or(match error {
        rustls::Error::InconsistentKeys(_) => {
            "Check that they belong together, and that the key's own certificate comes first in the chain"
        }
        rustls::Error::InvalidCertificate(_) => "The certificate is damaged: copy it again",
        _ => "The key is damaged or unsupported: use RSA of 2048 bits or more, P-256, P-384 or Ed25519",
    })
}

/// What to do about an error of rustls, whose own words are for experts.
pub fn tls_remedy(error: &dyn std::fmt::Display) -> Option<&'static str> {
    let remedies = [
        (
            "UnsupportedCertVersion",
            "That is an X.509 version 1 certificate: issue it again with an extension such as subjectAltName",
        ),
        (
            "CaUsedAsEndEntity",
            "That is a CA's certificate: issue one that the CA signs",
        ),
        (
            "fatal alert",
            "The caller does not trust the proxy's certificate: give it the CA, as with curl --cacert",
        ),
        ("corrupt message", "The caller must use https://"),
    ];
    let error = error.to_string();
    remedies
        .into_iter()
        .find(|(sign, _)| error.contains(sign))
        .map(|(_, remedy)| remedy)
}
