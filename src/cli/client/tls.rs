//! Builds the TLS configuration with which a command such as `send` connects to a running proxy.
//! The flags `--cacert`, `--cert` and `--key` work as they do in curl.

use std::path::PathBuf;

use rustls::{ClientConfig, RootCertStore};

use crate::cli::exit::Exit;
use crate::config::{SettingsReader, pem};
use crate::upstream::{public_roots, tls_client};

/// Names the PEM files for TLS with a running proxy.
pub struct TlsFiles {
    /// Names the file of the only CAs to trust. With `None`, the public CAs are trusted.
    pub cacert: Option<PathBuf>,
    /// Names the client's certificate, for mTLS.
    pub cert: Option<PathBuf>,
    /// Names the certificate's private key. With `None`, the key is read from the file of `cert`.
    /// Without `cert`, this field is ignored.
    pub key: Option<PathBuf>,
}

impl TlsFiles {
    /// Reads the files into a TLS configuration. Returns `None` if neither `cacert` nor `cert` is
    /// given, so that the default configuration applies.
    pub fn load(&self) -> Result<Option<ClientConfig>, Exit> {
        if self.cacert.is_none() && self.cert.is_none() {
            return Ok(None);
        }
        // The `pem` functions read files through a settings reader, although no settings are loaded
        // here.
        let reader = &mut SettingsReader::default();
        let roots = self.trusted_roots(reader)?;
        let Some(cert) = &self.cert else {
            return Ok(Some(tls_client(roots).with_no_client_auth()));
        };
        let chain = pem::certificates("--cert", cert, reader)?;
        let key_file = self.key.as_ref().unwrap_or(cert);
        let key = pem::private_key("--key", key_file, reader)?;
        let config = tls_client(roots)
            .with_client_auth_cert(chain, key)
            .map_err(|error| Exit::usage(format!("--key does not fit --cert: {error}")))?;
        Ok(Some(config))
    }

    /// Returns the CAs in the file of `--cacert`, or else the public CAs.
    fn trusted_roots(&self, reader: &mut SettingsReader) -> Result<RootCertStore, Exit> {
        let Some(file) = &self.cacert else {
            let system_roots = rustls_native_certs::load_native_certs().certs;
            // The system's list may lack some CAs, so the CAs that are compiled into this program
            // are trusted too.
            let system_list_may_be_incomplete = true;
            return Ok(public_roots(system_roots, system_list_may_be_incomplete));
        };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(pem::certificates("--cacert", file, reader)?);
        Ok(roots)
    }
}
