//! Certificates and keys.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use serde::Deserialize;

use super::{ConfigError, Files, Listen, Settings};

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsSettings {
    cert_file: PathBuf,
    key_file: PathBuf,
    pub client_ca_file: Option<PathBuf>,
    /// Unset, it is true where there is a `client_ca_file`.
    require_client_cert: Option<bool>,
}

pub(super) fn resolve(settings: &Settings, files: &mut Files) -> Result<Option<Arc<ServerConfig>>, String> {
    let is_used = settings.listen.iter().chain(&settings.admin_listen).any(|listen| matches!(listen, Listen::Tls(_)));
    match (&settings.tls, is_used) {
        (Some(tls), true) => build(tls, files).map(Some),
        (None, false) => Ok(None),
        (None, true) => Err("a tls: listener needs a certificate. Add [tls] with cert_file and key_file".into()),
        (Some(_), false) => {
            Err("[tls] is set, but no listener uses it. Write the address as \"tls:0.0.0.0:8443\"".into())
        }
    }
}

/// For a server that asks for no client certificate.
pub fn server_config(cert_file: PathBuf, key_file: PathBuf) -> Result<Arc<ServerConfig>, ConfigError> {
    build(&TlsSettings { cert_file, key_file, client_ca_file: None, require_client_cert: None }, &mut Files::default())
        .map_err(ConfigError)
}

fn build(tls: &TlsSettings, files: &mut Files) -> Result<Arc<ServerConfig>, String> {
    let chain = certificates("tls.cert_file", &tls.cert_file, files)?;
    let key = PrivateKeyDer::from_pem_slice(files.text("tls.key_file", &tls.key_file)?.as_bytes()).map_err(|_| {
        format!("tls.key_file: {} must hold a private key in PEM form, with no passphrase", tls.key_file.display())
    })?;
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let verifier = match (&tls.client_ca_file, tls.require_client_cert) {
        (None, Some(true)) => return Err("tls.require_client_cert needs tls.client_ca_file".into()),
        (None, _) => WebPkiClientVerifier::no_client_auth(),
        (Some(path), required) => {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(certificates("tls.client_ca_file", path, files)?);
            let builder = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone());
            let builder = if required == Some(false) { builder.allow_unauthenticated() } else { builder };
            builder.build().map_err(|error| format!("tls.client_ca_file: {} is unusable: {error}", path.display()))?
        }
    };
    let builder = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?;
    let mut config = builder.with_client_cert_verifier(verifier).with_single_cert(chain, key).map_err(|error| {
        format!(
            "{} and {} are no usable pair of certificate and key: {error}. {}",
            tls.cert_file.display(),
            tls.key_file.display(),
            tls_remedy(&error).unwrap_or("Check that they belong together")
        )
    })?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec(), b"http/1.0".to_vec()];
    Ok(Arc::new(config))
}

pub(super) fn certificates(
    place: &str,
    path: &Path,
    files: &mut Files,
) -> Result<Vec<CertificateDer<'static>>, String> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(files.text(place, path)?.as_bytes()).collect();
    found
        .ok()
        .filter(|found| !found.is_empty())
        .ok_or_else(|| format!("{place}: {} must hold certificates in PEM form (BEGIN CERTIFICATE)", path.display()))
}

/// What to do about an error of rustls, whose own words are for experts.
pub fn tls_remedy(error: &dyn std::fmt::Display) -> Option<&'static str> {
    let remedies = [
        (
            "UnsupportedCertVersion",
            "That is an X.509 version 1 certificate: issue it again with an extension such as subjectAltName",
        ),
        ("CaUsedAsEndEntity", "That is an authority's certificate: issue one that the authority signs"),
        (
            "fatal alert",
            "The caller does not trust the proxy's certificate: give it the authority, as with curl --cacert",
        ),
        ("corrupt message", "The caller must use https://"),
    ];
    let error = error.to_string();
    remedies.into_iter().find(|(sign, _)| error.contains(sign)).map(|(_, remedy)| remedy)
}
