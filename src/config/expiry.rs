//! When the certificates in the settings expire, for the status page and the metrics.

use std::time::{Duration, SystemTime};

use x509_parser::parse_x509_certificate;
use x509_parser::time::ASN1Time;

#[derive(Clone)]
pub struct CertificateExpiry {
    /// The setting that names the certificate's file.
    pub setting: String,
    pub subject: String,
    pub time: SystemTime,
}

#[derive(Clone, Default)]
pub struct Expiries(Vec<CertificateExpiry>);

impl Expiries {
    /// `certificates` are DER. A renewed CA is often listed beside the old one, so the later date counts.
    pub fn add(&mut self, setting: &str, certificates: &[impl AsRef<[u8]>]) {
        for (_, certificate) in certificates
            .iter()
            .filter_map(|der| parse_x509_certificate(der.as_ref()).ok())
        {
            let subject = certificate.subject().to_string();
            let time = system_time(certificate.validity().not_after);
            match self
                .0
                .iter_mut()
                .find(|known| known.setting == setting && known.subject == subject)
            {
                Some(known) => known.time = known.time.max(time),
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

pub fn system_time(time: ASN1Time) -> SystemTime {
    // An offset can push a date past the year 9999, which RFC 3339 cannot write.
    const LAST_SECOND: i64 = 253_402_300_799;
    let seconds = time.timestamp().clamp(0, LAST_SECOND);
    SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.unsigned_abs())
}
