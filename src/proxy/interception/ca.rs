//! Creates a CA that can sign only for the hosts whose TLS connections the proxy intercepts.
//!
//! Name constraints in the CA's certificates enforce that limit. Java checks name constraints on an
//! intermediate certificate, but not on a root. The CA therefore has a root and an intermediate,
//! which are both constrained. The root's key is discarded once it has signed the intermediate, so
//! nobody can bypass the intermediate.

use std::time::{Duration, SystemTime};

use rcgen::{
    BasicConstraints, CertificateParams, CidrSubnet, DistinguishedName, DnType,
    ExtendedKeyUsagePurpose, GeneralSubtree, IsCa, Issuer, KeyPair, KeyUsagePurpose,
    NameConstraints,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer};
use rustls::sign::CertifiedKey;
use serde::{Deserialize, Serialize};
use tower::BoxError;

pub const DAY: Duration = Duration::from_secs(86_400);
const CA_LIFETIME: Duration = DAY.saturating_mul(3650);
const SERVER_CERTIFICATE_LIFETIME: Duration = DAY.saturating_mul(90);
/// A certificate is valid from this long before it was made, for clients whose clock is behind.
const BACKDATING: Duration = DAY;

/// Holds the CA, in the form in which it is stored. The type has no `Debug`, because it holds a
/// private key.
#[derive(Serialize, Deserialize)]
pub struct Ca {
    /// Holds a random id, which is part of the certificates' names. Two CAs thus have different
    /// names, and a client can trust both at once.
    pub id: String,
    pub created: SystemTime,
    pub expires: SystemTime,
    /// Holds the root certificate as PEM.
    pub root: String,
    /// Holds the intermediate certificate as PEM.
    intermediate: String,
    /// Holds the intermediate's private key as PEM.
    key: String,
}

impl Ca {
    /// Creates a CA for `hosts`, with new keys.
    pub fn generate(hosts: &[String], now: SystemTime) -> Result<Self, BoxError> {
        let id = format!("{:08x}", rand::random::<u32>());
        let expires = now + CA_LIFETIME;
        let root_name = format!("root CA {id}");
        let mut root_params = common_params(&root_name, now, expires);
        // The root may have one CA below it, and the intermediate may have none.
        constrain_ca(&mut root_params, hosts, BasicConstraints::Constrained(1));
        let mut intermediate_params = common_params(&format!("issuing CA {id}"), now, expires);
        constrain_ca(
            &mut intermediate_params,
            hosts,
            BasicConstraints::Constrained(0),
        );

        let root_key = KeyPair::generate()?;
        let intermediate_key = KeyPair::generate()?;
        let root_issuer = Issuer::from_params(&root_params, &root_key);
        let intermediate = intermediate_params.signed_by(&intermediate_key, &root_issuer)?;
        let root = root_params.self_signed(&root_key)?.pem();
        Ok(Self {
            id,
            created: now,
            expires,
            root,
            intermediate: intermediate.pem(),
            key: intermediate_key.serialize_pem(),
        })
    }

    /// Issues a server certificate for `hosts` with a new key, and returns it with its chain.
    pub fn issue(&self, hosts: &[String], now: SystemTime) -> Result<CertifiedKey, BoxError> {
        // The certificate must not outlast the CA.
        let expires = self.expires.min(now + SERVER_CERTIFICATE_LIFETIME);
        let mut server = common_params("server", now, expires);
        // `CertificateParams::new` is called only to parse the host names.
        server.subject_alt_names = CertificateParams::new(hosts)?.subject_alt_names;
        server.is_ca = IsCa::ExplicitNoCa;
        server.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        // rcgen needs the issuer's `CertificateParams`, which are not stored, so they are built
        // again. The name must equal the name that `generate` gave the intermediate.
        let issuer_params = common_params(
            &format!("issuing CA {}", self.id),
            self.created,
            self.expires,
        );
        let issuer = Issuer::new(issuer_params, KeyPair::from_pem(&self.key)?);
        let server_key = KeyPair::generate()?;
        let chain = vec![
            server.signed_by(&server_key, &issuer)?.into(),
            self.intermediate()?,
        ];
        let key = PrivatePkcs8KeyDer::from(server_key.serialize_der()).into();
        Ok(CertifiedKey::from_der(
            chain,
            key,
            &rustls::crypto::aws_lc_rs::default_provider(),
        )?)
    }

    /// Returns the intermediate certificate as DER.
    pub fn intermediate(&self) -> Result<CertificateDer<'static>, BoxError> {
        Ok(CertificateDer::from_pem_slice(
            self.intermediate.as_bytes(),
        )?)
    }
}

/// Makes `params` describe a CA that can sign only for `hosts`, and for no IP address.
/// `path_length` limits the number of CAs below this CA.
fn constrain_ca(params: &mut CertificateParams, hosts: &[String], path_length: BasicConstraints) {
    params.is_ca = IsCa::Ca(path_length);
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    // These subnets are `0.0.0.0/0` and `::/0`, each given as an address and a mask.
    let all_addresses = [
        CidrSubnet::V4([0; 4], [0; 4]),
        CidrSubnet::V6([0; 16], [0; 16]),
    ];
    params.name_constraints = Some(NameConstraints {
        permitted_subtrees: hosts.iter().cloned().map(GeneralSubtree::DnsName).collect(),
        excluded_subtrees: all_addresses.map(GeneralSubtree::IpAddress).into(),
    });
}

/// Returns the parameters that the root, the intermediate and the server certificate share.
fn common_params(name: &str, now: SystemTime, expires: SystemTime) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params
        .distinguished_name
        .push(DnType::CommonName, format!("masv-proxy {name}"));
    params.not_before = (now - BACKDATING).into();
    params.not_after = expires.into();
    params.use_authority_key_identifier_extension = true;
    // Each certificate is limited to authenticating TLS servers. The CAs have that limit too, so
    // that no certificate below them can sign code or mail.
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    params
}

#[cfg(test)]
mod tests {
    use rustls::client::WebPkiServerVerifier;
    use rustls::client::danger::ServerCertVerifier;
    use rustls::pki_types::UnixTime;

    use super::*;

    /// Returns whether a client that trusts the root accepts, at `time`, a certificate that the CA
    /// has signed for `name`.
    fn is_accepted(ca: &Ca, name: &str, time: SystemTime) -> bool {
        let mut roots = rustls::RootCertStore::empty();
        roots
            .add(CertificateDer::from_pem_slice(ca.root.as_bytes()).unwrap())
            .unwrap();
        let provider = rustls::crypto::aws_lc_rs::default_provider().into();
        let verifier = WebPkiServerVerifier::builder_with_provider(roots.into(), provider)
            .build()
            .unwrap();
        let chain = ca.issue(&[name.into()], ca.created).unwrap().cert;
        let time = UnixTime::since_unix_epoch(time.duration_since(SystemTime::UNIX_EPOCH).unwrap());
        verifier
            .verify_server_cert(&chain[0], &chain[1..], &name.try_into().unwrap(), &[], time)
            .is_ok()
    }

    #[test]
    fn a_stolen_key_vouches_for_no_other_name_and_no_address() {
        let now = SystemTime::now();
        let ca = Ca::generate(&["api.masv.test".into()], now).unwrap();
        assert!(is_accepted(&ca, "api.masv.test", now));
        for name in [
            "masv.test",
            "bank.test",
            "xapi.masv.test",
            "192.0.2.1",
            "2001:db8::1",
        ] {
            assert!(!is_accepted(&ca, name, now), "{name}");
        }
    }

    #[test]
    fn a_server_certificate_is_backdated_and_lasts_90_days() {
        let now = SystemTime::now();
        let ca = Ca::generate(&["api.masv.test".into()], now).unwrap();
        let times = [now - DAY * 2, now - DAY / 2, now + DAY * 89, now + DAY * 91];
        assert_eq!(
            times.map(|time| is_accepted(&ca, "api.masv.test", time)),
            [false, true, true, false]
        );
    }
}
