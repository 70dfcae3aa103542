//! `--cacert`, `--cert` and `--key`, as curl reads them.

use std::path::Path;

use rustls::{ClientConfig, RootCertStore};

use crate::cli::exit::Exit;
use crate::config::{Reader, pem};
use crate::upstream::{public_roots, tls_client};

/// `None` if no flag changes the usual configuration.
pub fn config(
    cacert: Option<&Path>,
    cert: Option<&Path>,
    key: Option<&Path>,
) -> Result<Option<ClientConfig>, Exit> {
    let mut roots = RootCertStore::empty();
    let reader = &mut Reader::default();
    match (cacert, cert) {
        (None, None) => return Ok(None),
        (Some(file), _) => {
            _ = roots.add_parsable_certificates(pem::certificates("--cacert", file, reader)?)
        }
        (None, Some(_)) => {
            roots = public_roots(rustls_native_certs::load_native_certs().certs, true)
        }
    }
    let Some(cert) = cert else {
        return Ok(Some(tls_client(roots).with_no_client_auth()));
    };
    let chain = pem::certificates("--cert", cert, reader)?;
    let key = pem::private_key("--key", key.unwrap_or(cert), reader)?;
    let config = tls_client(roots).with_client_auth_cert(chain, key);
    config
        .map(Some)
        .map_err(|error| Exit::usage(format!("--key does not fit --cert: {error}")))
}
