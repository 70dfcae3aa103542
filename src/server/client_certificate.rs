//! What the proxy reads from a caller's certificate.

use std::time::SystemTime;

use rustls::pki_types::CertificateDer;
use x509_parser::prelude::{FromDer, GeneralName, X509Certificate};

use crate::config::system_time;

/// Anyone can send a certificate that is then refused and logged.
const MAX_SUBJECT_BYTES: usize = 256;

pub struct ClientCertificate {
    /// The alternative names and the common name, which `cert_names` is compared with.
    pub names: Vec<String>,
    pub subject: String,
    pub expiry: SystemTime,
}

impl ClientCertificate {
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

    /// Returns `expiry` in RFC 3339.
    pub fn end_date(&self) -> String {
        humantime::format_rfc3339_seconds(self.expiry).to_string()
    }
}

fn names_in(certificate: &X509Certificate) -> Vec<String> {
    let alternatives = certificate.subject_alternative_name().ok().flatten();
    let alternatives = alternatives
        .iter()
        .flat_map(|names| &names.value.general_names)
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
    alternatives
        .chain(common_names)
        .map(str::to_owned)
        .collect()
}
