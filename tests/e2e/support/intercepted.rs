//! The app's side of interception: a client with a fixed URL, and `CONNECT` and TLS step by step.

use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::raw::Wire;
use super::{Client, Setup};

/// In place of MASV's name, so that a client that goes round the proxy reaches nothing.
pub const HOST: &str = "api.masv.test";
pub const ORIGIN: &str = "https://api.masv.test";

pub fn intercepting(setup: Setup) -> Setup {
    setup
        .env("MASV_PROXY_INTERCEPT__HOSTS", HOST)
        .args(&["--intercept"])
}

pub async fn root(proxy: &Client) -> String {
    let reply = proxy.get("/_proxy/ca.pem").await;
    assert_eq!(reply.status, 200, "{}", reply.text());
    reply.text()
}

/// Has `proxy` as its `HTTPS_PROXY`, trusts its CA alone, and sends a dummy key.
pub async fn client(proxy: &Client) -> Client {
    client_with(proxy, &root(proxy).await, |builder| builder)
}

/// `roots` is PEM.
pub fn client_with(
    proxy: &Client,
    roots: &str,
    change: impl FnOnce(reqwest::ClientBuilder) -> reqwest::ClientBuilder,
) -> Client {
    let roots = reqwest::Certificate::from_pem_bundle(roots.as_bytes()).unwrap();
    let proxy = reqwest::Proxy::https(&proxy.origin).unwrap();
    Client::built(ORIGIN, |builder| {
        change(builder.tls_certs_only(roots)).proxy(proxy)
    })
    .with("x-api-key", "dummy")
}

/// Returns the reply's head, and the connection after it.
pub async fn connect(proxy: &Client, target: &str) -> (String, Wire) {
    let mut wire = Wire::to(proxy).await;
    wire.send(format!(
        "CONNECT {target} HTTP/1.1\r\nhost: {target}\r\n\r\n"
    ))
    .await;
    (wire.head().await.expect("no reply"), wire)
}

/// Fails the test unless the proxy accepts.
pub async fn open(proxy: &Client, target: &str) -> Wire {
    let (head, mut wire) = connect(proxy, target).await;
    assert!(
        head.starts_with("HTTP/1.1 200 "),
        "{head}{:?}",
        wire.rest().await
    );
    wire
}

/// Offers no ALPN, and so speaks HTTP/1.
pub async fn handshake<Io>(io: Io, roots: &str, name: &str) -> std::io::Result<TlsStream<Io>>
where
    Io: AsyncRead + AsyncWrite + Unpin,
{
    let mut store = rustls::RootCertStore::empty();
    store.add_parsable_certificates(CertificateDer::pem_slice_iter(roots.as_bytes()).flatten());
    let config = rustls::ClientConfig::builder_with_provider(
        rustls::crypto::aws_lc_rs::default_provider().into(),
    )
    .with_safe_default_protocol_versions()
    .unwrap()
    .with_root_certificates(store)
    .with_no_client_auth();
    TlsConnector::from(Arc::new(config))
        .connect(name.to_owned().try_into().unwrap(), io)
        .await
}
