//! `--cacert`, `--cert` and `--key`, as curl reads them.

use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};

use crate::cli::exit::Exit;

/// `None` if no flag changes the usual configuration.
pub fn config(cacert: Option<&Path>, cert: Option<&Path>, key: Option<&Path>) -> Result<Option<ClientConfig>, Exit> {
    let mut roots = RootCertStore::empty();
    match (cacert, cert) {
        (None, None) => return Ok(None),
        (Some(file), _) => _ = roots.add_parsable_certificates(certificates("--cacert", file)?),
        (None, Some(_)) => {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
        }
    }
    let builder = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
    let builder = builder.with_safe_default_protocol_versions().map_err(Exit::failed)?.with_root_certificates(roots);
    let Some(cert) = cert else { return Ok(Some(builder.with_no_client_auth())) };
    let (chain, key) = (certificates("--cert", cert)?, key.unwrap_or(cert));
    let key = PrivateKeyDer::from_pem_file(key)
        .map_err(|error| unusable("--key", key, error, "a private key in PEM form, with no passphrase"))?;
    let config = builder.with_client_auth_cert(chain, key);
    config.map(Some).map_err(|error| Exit::usage(format!("--key does not fit --cert: {error}")))
}

fn certificates(flag: &str, file: &Path) -> Result<Vec<CertificateDer<'static>>, Exit> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_file_iter(file).and_then(Iterator::collect);
    let found = found.and_then(|found| if found.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(found) });
    found.map_err(|error| unusable(flag, file, error, "certificates in PEM form"))
}

/// The parser's own errors may quote the file, which can hold a key.
fn unusable(flag: &str, file: &Path, error: pem::Error, content: &str) -> Exit {
    Exit::usage(match error {
        pem::Error::Io(error) => format!("{flag}: cannot read {}: {error}", file.display()),
        _ => format!("{flag}: {} must hold {content}", file.display()),
    })
}
