//! Reads and writes certificates and private keys. If a file holds something else, the error says
//! what it holds.
//!
//! In the functions that read a file, `setting` says which setting gave the file's path, such as
//! `tls.cert_file`.

use std::path::Path;
use std::time::SystemTime;

use ::pem::{EncodeConfig, LineEnding, Pem};
use encoding_rs::UTF_8;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use x509_parser::parse_x509_certificate;

use super::expiry::system_time;
use super::mistakes::ConfigError;
use super::reader::SettingsReader;

/// Marks a PKCS #12 file. The bytes are the ASN.1 object identifier of "data", which is the type
/// that wraps such a file's content.
const PKCS12_MARKER: &[u8] = b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x07\x01";
/// Marks a PKCS #7 file. The bytes are the ASN.1 object identifier of "signed data".
const PKCS7_MARKER: &[u8] = b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x07\x02";

/// Limits how far into a file the two markers are searched for.
const HEADER_BYTES: usize = 32;

/// Reads a file that holds one or more certificates in PEM form, or one certificate in DER form.
pub fn certificates(
    setting: &str,
    path: &Path,
    reader: &mut SettingsReader,
) -> Result<Vec<CertificateDer<'static>>, ConfigError> {
    let bytes = reader.bytes(setting, path)?;
    let is_der = parse_x509_certificate(&bytes).is_ok_and(|(rest, _)| rest.is_empty());
    if is_der {
        return Ok(vec![bytes.into()]);
    }
    let parsed: Result<Vec<_>, _> =
        CertificateDer::pem_slice_iter(pem_text(&bytes).as_bytes()).collect();
    if let Ok(certificates) = parsed
        && !certificates.is_empty()
    {
        return Ok(certificates);
    }
    let cause = describe_wrong_format(&bytes)
        .unwrap_or("must hold certificates in PEM form (BEGIN CERTIFICATE)");
    let message = format!("{} {cause}", path.display());
    Err(reader.sources.mistake(setting, message))
}

/// Reads a file that holds a private key in PEM or DER form.
pub fn private_key(
    setting: &str,
    path: &Path,
    reader: &mut SettingsReader,
) -> Result<PrivateKeyDer<'static>, ConfigError> {
    let bytes = reader.bytes(setting, path)?;
    let text = pem_text(&bytes);
    if let Ok(private_key) = PrivateKeyDer::from_pem_slice(text.as_bytes()) {
        return Ok(private_key);
    }
    // The file may be a key in DER form. `try_from` looks only at the first bytes and could mistake
    // another format for a key, so a file in a known wrong format, such as PKCS #12, is refused.
    if let Ok(private_key) = PrivateKeyDer::try_from(bytes.clone())
        && describe_wrong_format(&bytes).is_none()
    {
        return Ok(private_key);
    }
    let cause = if text.contains("ENCRYPTED") {
        "has a passphrase. Remove it with: openssl pkey -in FILE -out key.pem"
    } else if text.contains("BEGIN CERTIFICATE-") || parse_x509_certificate(&bytes).is_ok() {
        "holds a certificate and no private key. Check whether the two files are swapped"
    } else {
        describe_wrong_format(&bytes)
            .unwrap_or("must hold a private key in PEM form, with no passphrase")
    };
    let message = format!("{} {cause}", path.display());
    Err(reader.sources.mistake(setting, message))
}

/// Writes each DER item as a PEM block with this label.
pub fn encode(label: &str, items: &[impl AsRef<[u8]>]) -> String {
    let config = EncodeConfig::new().set_line_ending(LineEnding::LF);
    let block = |der: &[u8]| ::pem::encode_config(&Pem::new(label, der), config);
    items.iter().map(AsRef::as_ref).map(block).collect()
}

/// Returns the file's text without the indentation that a YAML file or a web page leaves.
fn pem_text(bytes: &[u8]) -> String {
    // `decode` removes a byte order mark, and reads UTF-16 if the mark says so.
    let (text, ..) = UTF_8.decode(bytes);
    text.lines().flat_map(|line| [line.trim(), "\n"]).collect()
}

/// Recognizes the formats that people often give by mistake. Returns the rest of a sentence that
/// starts with the file's name, or `None` if the format is not recognized.
fn describe_wrong_format(bytes: &[u8]) -> Option<&'static str> {
    let header = &bytes[..bytes.len().min(HEADER_BYTES)];
    let header_has = |identifier: &[u8]| memchr::memmem::find(header, identifier).is_some();
    let text = pem_text(bytes);
    // A pattern's trailing `-` is the first of the dashes that end a PEM label. With that dash,
    // `BEGIN CERTIFICATE-` does not match `BEGIN CERTIFICATE REQUEST`.
    if header_has(PKCS12_MARKER) {
        Some(
            "is a PKCS #12 (PFX) file. Convert it to PEM with: openssl pkcs12 -in FILE -nodes -out \
             bundle.pem",
        )
    } else if header_has(PKCS7_MARKER) || text.contains("BEGIN PKCS7") {
        Some(
            "is a PKCS #7 (P7B) file. Convert it to PEM with: openssl pkcs7 -print_certs -in FILE \
             -out chain.pem",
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

/// Reads the certificate chain that the proxy itself presents, and records when it expires.
///
/// A certificate that has expired or is not valid yet gets only a warning, although peers will
/// refuse it. The proxy can then start, and the operator can replace the certificate while the
/// proxy runs.
pub(super) fn own_chain(
    setting: &str,
    path: &Path,
    reader: &mut SettingsReader,
) -> Result<Vec<CertificateDer<'static>>, ConfigError> {
    let chain = certificates(setting, path, reader)?;
    reader.certificates.add(setting, &chain);
    if let Some(fault) = validity_fault(&chain[0]) {
        let warning = format!("the certificate in {} {fault}", path.display());
        reader.warn_seriously(setting, &warning);
    }
    Ok(chain)
}

/// Returns a message if the certificate has expired or is not valid yet.
fn validity_fault(certificate: &CertificateDer) -> Option<String> {
    let (_, certificate) = parse_x509_certificate(certificate).ok()?;
    let start = system_time(certificate.validity().not_before);
    let end = system_time(certificate.validity().not_after);
    let now = SystemTime::now();
    if end < now {
        let date = humantime::format_rfc3339_seconds(end);
        Some(format!("expired on {date}. Renew it"))
    } else if start > now {
        let date = humantime::format_rfc3339_seconds(start);
        Some(format!("is not valid before {date}. Check the clock"))
    } else {
        None
    }
}

/// Returns whether a TLS server may use the certificate. Returns `false` only if the certificate
/// lists its extended key usages, and none of them covers servers.
pub(super) fn is_usable_by_server(certificate: &CertificateDer) -> bool {
    let Ok((_, certificate)) = parse_x509_certificate(certificate) else {
        return true;
    };
    match certificate.extended_key_usage() {
        Ok(Some(usage)) => usage.value.server_auth || usage.value.any,
        _ => true,
    }
}

/// Returns whether the certificate can vouch for an mTLS client certificate. A CA can, and a
/// self-signed certificate vouches for itself. A certificate that cannot be parsed passes.
pub(super) fn may_be_issuer(certificate: &CertificateDer) -> bool {
    let Ok((_, certificate)) = parse_x509_certificate(certificate) else {
        return true;
    };
    certificate.is_ca() || certificate.subject() == certificate.issuer()
}
