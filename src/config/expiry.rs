//! Records when the certificates in the settings expire, for the status page and the metrics.

use std::time::{Duration, SystemTime};

use x509_parser::parse_x509_certificate;
use x509_parser::time::ASN1Time;

/// Says when one certificate expires.
#[derive(Clone)]
pub struct CertificateExpiry {
    /// Names the setting that gives the certificate's file.
    pub setting: String,
    /// Holds the certificate's X.509 subject, such as `CN=proxy.example.com`.
    pub subject: String,
    pub time: SystemTime,
}

/// Holds one expiry for each pair of setting and subject.
#[derive(Clone, Default)]
pub struct Expiries(Vec<CertificateExpiry>);

impl Expiries {
    /// Adds certificates in DER form, and skips any that cannot be parsed.
    ///
    /// If the setting already has a certificate with the same subject, only the later expiry is
    /// kept. A renewed CA is often listed beside the old CA, whose expiry then no longer matters.
    pub fn add(&mut self, setting: &str, certificates: &[impl AsRef<[u8]>]) {
        for der in certificates {
            let Ok((_, certificate)) = parse_x509_certificate(der.as_ref()) else {
                continue;
            };
            let subject = certificate.subject().to_string();
            let time = system_time(certificate.validity().not_after);
            let same_subject = self
                .0
                .iter_mut()
                .find(|expiry| expiry.setting == setting && expiry.subject == subject);
            match same_subject {
                Some(expiry) => expiry.time = expiry.time.max(time),
                None => self.0.push(CertificateExpiry {
                    setting: setting.into(),
                    subject,
                    time,
                }),
            }
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &CertificateExpiry> {
        self.0.iter()
    }
}

/// Converts a certificate's time, and clamps it to the years 1970 to 9999.
pub fn system_time(time: ASN1Time) -> SystemTime {
    // The time is shown in the form of RFC 3339, whose years have four digits. A certificate's time
    // zone offset can push its date past the year 9999.
    const LAST_SECOND_OF_9999: i64 = 253_402_300_799;
    let seconds = time.timestamp().clamp(0, LAST_SECOND_OF_9999);
    // `seconds` is not negative, so `unsigned_abs` only changes its type.
    SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.unsigned_abs())
}
