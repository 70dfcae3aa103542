//! Writes the files that make an app trust the proxy's certificate authority (CA). None of the
//! files holds a private key.

use std::path::Path;
use std::{fs, io};

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use yasna::models::ObjectIdentifier;
use yasna::{DERWriter, Tag};

use crate::config::{ConfigError, pem};
use crate::platform;

/// Names the file that holds only the proxy's root certificate.
const ROOT: &str = "ca.pem";
/// Names the PEM file that holds the system's root certificates and the proxy's root certificate.
pub const BUNDLE: &str = "bundle.pem";
/// Names the file that holds the same certificates as [`BUNDLE`], for Java.
pub const TRUST_STORE: &str = "truststore.p12";

const PKCS12_VERSION: u8 = 3;

// The constants below are the object identifiers that a PKCS #12 file uses.
const PKCS7_DATA: &[u64] = &[1, 2, 840, 113_549, 1, 7, 1];
const CERTIFICATE_BAG: &[u64] = &[1, 2, 840, 113_549, 1, 12, 10, 1, 3];
const X509_CERTIFICATE: &[u64] = &[1, 2, 840, 113_549, 1, 9, 22, 1];
const FRIENDLY_NAME: &[u64] = &[1, 2, 840, 113_549, 1, 9, 20];
/// Marks a certificate as trusted. Java ignores a certificate that lacks this attribute.
const JAVA_TRUSTED_USAGE: &[u64] = &[2, 16, 840, 1, 113_894, 746_875, 1, 1];
const ANY_USAGE: &[u64] = &[2, 5, 29, 37, 0];

/// Creates the directory of the setting `intercept.export_dir` if it is missing. Fails if files
/// cannot be written there.
pub(super) fn check_directory(directory: &Path) -> Result<(), ConfigError> {
    let test_file =
        create_public_directory(directory).and_then(|()| tempfile::tempfile_in(directory));
    let fault = match test_file {
        Ok(_) => return Ok(()),
        Err(_) if directory.is_file() => format!("{directory:?} is a file. Name a directory"),
        Err(error) => format!(
            "cannot write to {directory:?}: {error}. Choose a directory that this user owns"
        ),
    };
    Err(ConfigError(format!("intercept.export_dir: {fault}")))
}

/// Creates a directory and its missing parents, and lets everyone read each of them. A directory
/// that already exists keeps its mode.
fn create_public_directory(directory: &Path) -> io::Result<()> {
    // The last parent of a relative path is the empty path, which stands for the current directory.
    if directory.as_os_str().is_empty() || directory.exists() {
        return Ok(());
    }
    if let Some(parent) = directory.parent() {
        create_public_directory(parent)?;
    }
    fs::create_dir_all(directory)?;
    platform::let_everyone_read(directory);
    Ok(())
}

/// Writes [`ROOT`], [`BUNDLE`] and [`TRUST_STORE`] into `directory`. `root_pem` is the root
/// certificate of the proxy's CA.
///
/// In most runtimes, an app that is given a file of roots stops trusting the system's roots. So
/// `BUNDLE` and `TRUST_STORE` include the system's roots too.
pub fn export(directory: &Path, root_pem: &str) -> Result<(), String> {
    let mut trusted = rustls_native_certs::load_native_certs().certs;
    if trusted.is_empty() {
        tracing::warn!(
            "found no root certificates of the system, so {BUNDLE} will not do for storage URLs. \
             Install ca-certificates, or set SSL_CERT_FILE"
        );
    }
    // The proxy has generated `root_pem` itself, so parsing is not expected to fail.
    if let Ok(own_root) = CertificateDer::from_pem_slice(root_pem.as_bytes()) {
        trusted.push(own_root);
    }
    let bundle = pem::encode("CERTIFICATE", &trusted);
    // `ROOT` is written last. An app that waits for that file then finds the other files too.
    let files = [
        (TRUST_STORE, java_trust_store(&trusted)),
        (BUNDLE, bundle.into()),
        (ROOT, root_pem.into()),
    ];
    for (name, content) in files {
        let path = directory.join(name);
        replace_atomically(&path, &content)
            .map_err(|error| format!("cannot write {path:?}: {error}"))?;
    }
    Ok(())
}

/// Writes a temporary file and renames it to `path`. A reader therefore never sees half a file,
/// even if replicas share the directory.
fn replace_atomically(path: &Path, content: &[u8]) -> io::Result<()> {
    let temporary = path.with_extension(format!("{:08x}.tmp", rand::random::<u32>()));
    let outcome = write_and_rename(&temporary, path, content);
    if outcome.is_err() {
        // A failure to clean up is ignored, because the error of the write is the error to report.
        let _ = fs::remove_file(&temporary);
    }
    outcome
}

fn write_and_rename(temporary: &Path, path: &Path, content: &[u8]) -> io::Result<()> {
    fs::write(temporary, content)?;
    platform::let_everyone_read(temporary);
    fs::rename(temporary, path)
}

/// Encodes `certificates` as a PKCS #12 file (RFC 7292). The file has neither encryption nor a MAC,
/// so Java opens it with any password or with no password.
fn java_trust_store(certificates: &[CertificateDer]) -> Vec<u8> {
    // The format has three levels. Each certificate is in a "bag", the list of bags is in a "safe",
    // and the safe is in the file. In the code below, `next()` returns the writer for the next
    // element of a sequence or a set.
    let bags = yasna::construct_der(|writer| {
        writer.write_sequence(|bags| {
            for (index, certificate) in certificates.iter().enumerate() {
                write_bag(bags.next(), &format!("root-{index}"), certificate);
            }
        });
    });
    let safe = yasna::construct_der(|writer| {
        writer.write_sequence(|safe| write_typed(safe.next(), PKCS7_DATA, &bags))
    });
    yasna::construct_der(|writer| {
        writer.write_sequence(|file| {
            file.next().write_u8(PKCS12_VERSION);
            write_typed(file.next(), PKCS7_DATA, &safe);
        });
    })
}

/// Writes a `SafeBag` that holds one certificate and marks it as trusted for Java.
fn write_bag(writer: DERWriter, alias: &str, certificate: &[u8]) {
    writer.write_sequence(|bag| {
        write_oid(bag.next(), CERTIFICATE_BAG);
        bag.next().write_tagged(Tag::context(0), |value| {
            write_typed(value, X509_CERTIFICATE, certificate)
        });
        bag.next().write_set_of(|attributes| {
            write_attribute(attributes.next(), FRIENDLY_NAME, |value| {
                value.write_bmp_string(alias)
            });
            write_attribute(attributes.next(), JAVA_TRUSTED_USAGE, |value| {
                write_oid(value, ANY_USAGE)
            });
        });
    });
}

/// Writes an attribute with the object identifier `kind` and a single value.
fn write_attribute(writer: DERWriter, kind: &[u64], write_value: impl FnOnce(DERWriter)) {
    writer.write_sequence(|attribute| {
        write_oid(attribute.next(), kind);
        attribute
            .next()
            .write_set_of(|values| write_value(values.next()));
    });
}

/// Writes `content` as an octet string, preceded by the object identifier of its type. The format
/// requires the ASN.1 tag `[0]` around the string.
fn write_typed(writer: DERWriter, kind: &[u64], content: &[u8]) {
    writer.write_sequence(|typed| {
        write_oid(typed.next(), kind);
        typed
            .next()
            .write_tagged(Tag::context(0), |value| value.write_bytes(content));
    });
}

fn write_oid(writer: DERWriter, oid: &[u64]) {
    writer.write_oid(&ObjectIdentifier::from_slice(oid));
}
