//! Reading and writing certificates and keys, and naming the format of a file that holds neither.

use std::path::Path;
use std::time::SystemTime;

use ::pem::{EncodeConfig, LineEnding, Pem};
use encoding_rs::UTF_8;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use x509_parser::parse_x509_certificate;

use super::expiry::system_time;
use super::mistakes::ConfigError;
use super::reader::Reader;

/// The object identifier of PKCS #7 data, with which the content of a PKCS #12 file starts.
const PKCS7_DATA: &[u8] = b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x07\x01";
const PKCS7_SIGNED_DATA: &[u8] = b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x07\x02";

/// One or more in PEM form, or one in DER form.
pub fn certificates(
    key: &str,
    path: &Path,
    reader: &mut Reader,
) -> Result<Vec<CertificateDer<'static>>, ConfigError> {
    let bytes = reader.bytes(key, path)?;
    if parse_x509_certificate(&bytes).is_ok_and(|(rest, _)| rest.is_empty()) {
        return Ok(vec![bytes.into()]);
    }
    let found: Result<Vec<_>, _> =
        CertificateDer::pem_slice_iter(pem_text(&bytes).as_bytes()).collect();
    found.ok().filter(|found| !found.is_empty()).ok_or_else(|| {
        let cause = other_format(&bytes)
            .unwrap_or("must hold certificates in PEM form (BEGIN CERTIFICATE)");
        reader
            .sources
            .mistake(key, format!("{} {cause}", path.display()))
    })
}

/// In PEM or DER form.
pub fn private_key(
    key: &str,
    path: &Path,
    reader: &mut Reader,
) -> Result<PrivateKeyDer<'static>, ConfigError> {
    let bytes = reader.bytes(key, path)?;
    let text = pem_text(&bytes);
    let from_der = || {
        PrivateKeyDer::try_from(bytes.clone())
            .ok()
            .filter(|_| other_format(&bytes).is_none())
    };
    PrivateKeyDer::from_pem_slice(text.as_bytes())
        .ok()
        .or_else(from_der)
        .ok_or_else(|| {
            let cause = if text.contains("ENCRYPTED") {
                "has a passphrase. Remove it with: openssl pkey -in FILE -out key.pem"
            } else if text.contains("BEGIN CERTIFICATE-") || parse_x509_certificate(&bytes).is_ok()
            {
                "holds a certificate and no private key. Check whether the two files are swapped"
            } else {
                other_format(&bytes)
                    .unwrap_or("must hold a private key in PEM form, with no passphrase")
            };
            reader
                .sources
                .mistake(key, format!("{} {cause}", path.display()))
        })
}

/// Writes each DER item as a PEM block with this label.
pub fn encode(label: &str, items: &[impl AsRef<[u8]>]) -> String {
    let config = EncodeConfig::new().set_line_ending(LineEnding::LF);
    let block = |der: &[u8]| ::pem::encode_config(&Pem::new(label, der), config);
    items.iter().map(AsRef::as_ref).map(block).collect()
}

/// Returns the file's text without the indentation that a YAML file or a web page leaves.
fn pem_text(bytes: &[u8]) -> String {
    let (text, ..) = UTF_8.decode(bytes);
    text.lines().flat_map(|line| [line.trim(), "\n"]).collect()
}

fn other_format(bytes: &[u8]) -> Option<&'static str> {
    let starts_with = |identifier: &[u8]| {
        bytes[..bytes.len().min(32)]
            .windows(11)
            .any(|part| part == identifier)
    };
    let text = pem_text(bytes);
    if starts_with(PKCS7_DATA) {
        Some(
            "is a PKCS #12 (PFX) file. Convert it to PEM with: openssl pkcs12 -in FILE -nodes -out bundle.pem",
        )
    } else if starts_with(PKCS7_SIGNED_DATA) || text.contains("BEGIN PKCS7") {
        Some(
            "is a PKCS #7 (P7B) file. Convert it to PEM with: openssl pkcs7 -print_certs -in FILE -out chain.pem",
        )
    } else if text.contains("CERTIFICATE REQUEST-") {
        Some("holds a certificate request (CSR). Use the certificate that the CA issued for it")
    } else if text.contains("BEGIN OPENSSH") {
        Some("holds an SSH key. Use the key that belongs to the certificate")
    } else if text.contains("PRIVATE KEY-") && !text.contains("BEGIN CERTIFICATE-") {
        Some("holds a private key and no certificate. Check whether the two files are swapped")
    } else {
        None
    }
}

/// The chain that this side presents. Peers refuse it outside its dates, but it loads, so that it can be
/// replaced while the proxy runs.
pub(super) fn own_chain(
    key: &str,
    path: &Path,
    reader: &mut Reader,
) -> Result<Vec<CertificateDer<'static>>, ConfigError> {
    let chain = certificates(key, path, reader)?;
    reader.certificates.add(key, &chain);
    if let Ok((_, certificate)) = parse_x509_certificate(&chain[0]) {
        let validity = certificate.validity();
        let [start, end] = [validity.not_before, validity.not_after].map(system_time);
        let now = SystemTime::now();
        let date = humantime::format_rfc3339_seconds;
        let expired = (end < now).then(|| format!("expired on {}. Renew it", date(end)));
        if let Some(fault) = expired
            .or((start > now)
                .then(|| format!("is not valid before {}. Check the clock", date(start))))
        {
            reader.warn_seriously(
                key,
                &format!("the certificate in {} {fault}", path.display()),
            );
        }
    }
    Ok(chain)
}

pub(super) fn may_serve(certificate: &CertificateDer) -> bool {
    let Ok((_, certificate)) = parse_x509_certificate(certificate) else {
        return true;
    };
    certificate
        .extended_key_usage()
        .ok()
        .flatten()
        .is_none_or(|usage| usage.value.server_auth || usage.value.any)
}

/// A self-signed certificate vouches for itself.
pub(super) fn may_be_issuer(certificate: &CertificateDer) -> bool {
    let Ok((_, certificate)) = parse_x509_certificate(certificate) else {
        return true;
    };
    certificate.is_ca() || certificate.subject() == certificate.issuer()
}
