//! Reads the names, the subject and the expiry from the TLS certificate that a peer presents.

use std::time::SystemTime;

use rustls::pki_types::CertificateDer;
use x509_parser::prelude::{FromDer, GeneralName, X509Certificate};

use crate::config::system_time;

/// Limits the length of a subject, so that a stranger cannot fill the log. Anyone can send a
/// certificate, and the subject of a refused certificate is logged.
const MAX_SUBJECT_BYTES: usize = 256;

/// Holds what the proxy needs to know of a peer's certificate.
pub struct ClientCertificate {
    /// Lists the subject alternative names and the common names. A client's `cert_names` setting is
    /// compared with this list.
    pub names: Vec<String>,
    /// Says whom the certificate was issued to, such as `CN=archive, O=Example`. The text is cut to
    /// [`MAX_SUBJECT_BYTES`].
    pub subject: String,
    pub expiry: SystemTime,
}

impl ClientCertificate {
    /// Parses a certificate without verifying it. Returns `None` if `der` is not valid X.509.
    pub fn parse(der: &CertificateDer) -> Option<Self> {
        let (_, certificate) = X509Certificate::from_der(der).ok()?;
        let mut subject = certificate.subject().to_string();
        subject.truncate(subject.floor_char_boundary(MAX_SUBJECT_BYTES));
        Some(Self {
            names: names_in(&certificate),
            subject,
            expiry: system_time(certificate.validity().not_after),
        })
    }

    /// Returns `expiry` as an RFC 3339 timestamp.
    pub fn expiry_as_rfc3339(&self) -> String {
        humantime::format_rfc3339_seconds(self.expiry).to_string()
    }
}

/// Returns the DNS names, URIs and email addresses among the subject alternative names, followed by
/// the common names.
fn names_in(certificate: &X509Certificate) -> Vec<String> {
    // A malformed extension counts as a missing extension, and gives no names.
    let extension = certificate.subject_alternative_name().ok().flatten();
    let alternative_names = extension
        .iter()
        .flat_map(|extension| &extension.value.general_names)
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
    alternative_names
        .chain(common_names)
        .map(str::to_owned)
        .collect()
}
