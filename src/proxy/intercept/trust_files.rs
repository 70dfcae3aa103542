//! The files that make an app trust the CA. None holds a key.

use std::path::Path;
use std::{fs, io};

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use yasna::models::ObjectIdentifier;
use yasna::{DERWriter, Tag};

use crate::config::{ConfigError, pem};
use crate::platform;

const ROOT: &str = "ca.pem";
pub const BUNDLE: &str = "bundle.pem";
pub const TRUST_STORE: &str = "truststore.p12";

const DATA: &[u64] = &[1, 2, 840, 113_549, 1, 7, 1];
const CERTIFICATE_BAG: &[u64] = &[1, 2, 840, 113_549, 1, 12, 10, 1, 3];
const X509_CERTIFICATE: &[u64] = &[1, 2, 840, 113_549, 1, 9, 22, 1];
const FRIENDLY_NAME: &[u64] = &[1, 2, 840, 113_549, 1, 9, 20];
/// Java trusts only the certificates that have this attribute.
const JAVA_TRUSTED_USAGE: &[u64] = &[2, 16, 840, 1, 113_894, 746_875, 1, 1];
const ANY_USAGE: &[u64] = &[2, 5, 29, 37, 0];

pub(super) fn check_directory(directory: &Path) -> Result<(), ConfigError> {
    let fault =
        match create_public_directory(directory).and_then(|()| tempfile::tempfile_in(directory)) {
            Ok(_) => return Ok(()),
            Err(_) if directory.is_file() => format!("{directory:?} is a file. Name a directory"),
            Err(error) => format!(
                "cannot write to {directory:?}: {error}. Choose a directory that this user owns"
            ),
        };
    Err(ConfigError(format!("intercept.export_dir: {fault}")))
}

/// A directory that exists keeps its mode.
fn create_public_directory(directory: &Path) -> io::Result<()> {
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

/// In most runtimes a trust setting replaces the system's roots, so the bundles hold those too.
pub fn export(directory: &Path, root: &str) -> Result<(), String> {
    let mut trusted = rustls_native_certs::load_native_certs().certs;
    if trusted.is_empty() {
        tracing::warn!(
            "found no root certificates of the system, so {BUNDLE} will not do for storage URLs. Install \
             ca-certificates, or set SSL_CERT_FILE"
        );
    }
    trusted.extend(CertificateDer::from_pem_slice(root.as_bytes()));
    let bundle = pem::encode("CERTIFICATE", &trusted);
    // The root comes last, so that whoever waits for it finds the others.
    let files = [
        (TRUST_STORE, java_trust_store(&trusted)),
        (BUNDLE, bundle.into()),
        (ROOT, root.into()),
    ];
    files.into_iter().try_for_each(|(name, content)| {
        let path = directory.join(name);
        replace(&path, &content).map_err(|error| format!("cannot write {path:?}: {error}"))
    })
}

/// A reader never sees half a file, even where replicas share the directory.
fn replace(path: &Path, content: &[u8]) -> io::Result<()> {
    let draft = path.with_extension(format!("{:08x}.tmp", rand::random::<u32>()));
    fs::write(&draft, content)
        .inspect(|()| platform::let_everyone_read(&draft))
        .and_then(|()| fs::rename(&draft, path))
        .inspect_err(|_| drop(fs::remove_file(&draft)))
}

/// PKCS #12 (RFC 7292) with neither encryption nor a MAC, which Java opens with any password or none.
fn java_trust_store(certificates: &[CertificateDer]) -> Vec<u8> {
    let bags = yasna::construct_der(|writer| {
        writer.write_sequence(|bags| {
            for (index, certificate) in certificates.iter().enumerate() {
                write_bag(bags.next(), &format!("root-{index}"), certificate);
            }
        });
    });
    let safe = yasna::construct_der(|writer| {
        writer.write_sequence(|safe| write_typed(safe.next(), DATA, &bags))
    });
    yasna::construct_der(|writer| {
        writer.write_sequence(|file| {
            file.next().write_u8(3);
            write_typed(file.next(), DATA, &safe);
        });
    })
}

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

fn write_attribute(writer: DERWriter, kind: &[u64], write_value: impl FnOnce(DERWriter)) {
    writer.write_sequence(|attribute| {
        write_oid(attribute.next(), kind);
        attribute
            .next()
            .write_set_of(|values| write_value(values.next()));
    });
}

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
