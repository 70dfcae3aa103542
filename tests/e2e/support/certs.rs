//! A throwaway CA.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, SanType};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tempfile::TempDir;

use super::Client;

/// Its directory holds `ca.pem`, and `server.pem` and `server.key` for loopback.
pub struct Certs {
    directory: TempDir,
    ca: CertifiedIssuer<'static, KeyPair>,
    pub covers_loopback: bool,
}

impl Certs {
    pub fn generate() -> Self {
        Self::for_names(&["localhost", "127.0.0.1"])
    }

    /// With `server.pem` for other names than loopback's.
    pub fn for_names(names: &[&str]) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        // Python demands this from 3.13 on, and the key identifier below.
        params.key_usages = vec![rcgen::KeyUsagePurpose::KeyCertSign];
        params
            .distinguished_name
            .push(DnType::CommonName, "test CA");
        let certs = Self {
            directory: TempDir::new().unwrap(),
            covers_loopback: names.contains(&"127.0.0.1"),
            ca: CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap(),
        };
        let (cert, key) = certs.issue("test server", names);
        for (name, content) in [
            ("ca.pem", certs.ca.pem()),
            ("server.pem", cert),
            ("server.key", key),
        ] {
            std::fs::write(certs.path(name), content).unwrap();
        }
        certs
    }

    /// The server's side of TLS, which offers this one protocol.
    pub fn acceptor(&self, protocol: &[u8]) -> tokio_rustls::TlsAcceptor {
        let mut config = rustls::ServerConfig::builder_with_provider(
            rustls::crypto::aws_lc_rs::default_provider().into(),
        )
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(
            vec![CertificateDer::from_pem_file(self.path("server.pem")).unwrap()],
            PrivateKeyDer::from_pem_file(self.path("server.key")).unwrap(),
        )
        .unwrap();
        config.alpn_protocols = vec![protocol.to_vec()];
        std::sync::Arc::new(config).into()
    }

    pub fn path(&self, name: &str) -> String {
        self.directory
            .path()
            .join(name)
            .to_str()
            .unwrap()
            .to_owned()
    }

    /// The `[tls]` section of a proxy that checks its callers against this CA.
    pub fn server_settings(&self) -> String {
        let [cert, key, ca] = ["server.pem", "server.key", "ca.pem"].map(|name| self.path(name));
        format!("[tls]\ncert_file = {cert:?}\nkey_file = {key:?}\nclient_ca_file = {ca:?}")
    }

    /// A certificate and its key, as PEM.
    pub fn issue(&self, common_name: &str, other_names: &[&str]) -> (String, String) {
        self.issue_from(CertificateParams::default(), common_name, other_names)
    }

    /// The same for a certificate that ends this many days from now, or ago.
    pub fn issue_for_days(
        &self,
        days: i64,
        common_name: &str,
        other_names: &[&str],
    ) -> (String, String) {
        let mut params = CertificateParams::default();
        params.not_after = time::OffsetDateTime::now_utc() + time::Duration::days(days);
        self.issue_from(params, common_name, other_names)
    }

    fn issue_from(
        &self,
        mut params: CertificateParams,
        common_name: &str,
        other_names: &[&str],
    ) -> (String, String) {
        params
            .subject_alt_names
            .extend(other_names.iter().map(|&name| match name.parse() {
                Ok(address) => SanType::IpAddress(address),
                Err(_) if name.contains("://") => SanType::URI(name.try_into().unwrap()),
                Err(_) => SanType::DnsName(name.try_into().unwrap()),
            }));
        params
            .distinguished_name
            .push(DnType::CommonName, common_name);
        params.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate().unwrap();
        (
            params.signed_by(&key, &self.ca).unwrap().pem(),
            key.serialize_pem(),
        )
    }

    /// Trusts this CA alone.
    pub fn client(&self, origin: &str, identity: Option<(String, String)>) -> Client {
        self.client_with(origin, identity, |builder| builder)
    }

    pub fn client_with(
        &self,
        origin: &str,
        identity: Option<(String, String)>,
        change: impl FnOnce(reqwest::ClientBuilder) -> reqwest::ClientBuilder,
    ) -> Client {
        Client::built(origin, |builder| {
            let builder = change(builder)
                .tls_certs_only(
                    [reqwest::Certificate::from_pem(self.ca.pem().as_bytes()).unwrap()],
                );
            identity.into_iter().fold(builder, |builder, (cert, key)| {
                builder.identity(reqwest::Identity::from_pem((cert + &key).as_bytes()).unwrap())
            })
        })
    }
}
