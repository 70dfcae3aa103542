//! Each mistake gets a clear error, and the proxy serves on.

use super::steps::{Remote, last_exchange, refusal};
use crate::support::certs::Certs;
use crate::support::intercepted::{self, HOST, handshake, intercepting, open, root};
use crate::support::raw::{Wire, exchange};
use crate::support::*;

const TARGET: &str = "api.masv.test:443";

async fn assert_still_serves(proxy: &Proxy) {
    intercepted::client(proxy).await.fetch("/v1/teams").await;
}

#[tokio::test]
async fn a_malformed_connect() {
    let (_sandbox, proxy) = pair_with(intercepting).await;
    for (target, cause) in [
        ("api.masv.test", "the port is missing"),
        ("api.masv.test:0", "1 to 65535"),
        ("api.masv.test:99999", "1 to 65535"),
        ("me:hunter2@api.masv.test:443", "neither a DNS name"),
        ("127.1:1", "four decimal numbers"),
        ("https://api.masv.test/", "a URL or a path"),
        ("/v1/teams", "a URL or a path"),
    ] {
        let detail = refusal(&proxy, target, 400, "invalid_target").await;
        assert!(detail.contains(cause), "{target}: {detail}");
    }
    for (request, expected) in [
        ("CONNECT a b HTTP/1.1\r\n\r\n", "HTTP/1.1 400 "),
        (
            "CONNECT api.masv.test:443 HTTP/1.1\r\ncontent-length: 2\r\n\r\nhi",
            "invalid_body",
        ),
        (
            "GET https://other.test/ HTTP/1.1\r\nhost: other.test\r\n\r\n",
            "tunnel_not_allowed",
        ),
        (
            "GET ftp://other.test/ HTTP/1.1\r\nhost: other.test\r\n\r\n",
            "neither http nor https",
        ),
    ] {
        let reply = exchange(&proxy, request).await;
        assert!(reply.contains(expected), "{request}: {reply}");
    }
    let inside = handshake(open(&proxy, TARGET).await.0, &root(&proxy).await, HOST)
        .await
        .unwrap();
    let nested = last_exchange(
        inside,
        "CONNECT api.masv.test:443 HTTP/1.1\r\nhost: api.masv.test",
    )
    .await;
    assert!(
        nested.contains("not inside an intercepted connection"),
        "{nested}"
    );
    assert_still_serves(&proxy).await;
    assert!(!proxy.process.output().contains("hunter2"));
}

#[tokio::test]
async fn an_unlisted_target() {
    let (sandbox, proxy) = pair_with(intercepting).await;
    let remote = Remote::start().await;
    let detail = refusal(&proxy, &remote.address, 403, "tunnel_not_allowed").await;
    assert!(
        detail.contains(&format!("add \"{}\" to intercept.tunnel", remote.address)),
        "{detail}"
    );
    assert!(
        proxy
            .process
            .line_with("intercept.tunnel")
            .await
            .contains("WARN")
    );
    assert!(
        proxy
            .process
            .line_with("reason=tunnel_not_allowed")
            .await
            .contains("decision=refused")
    );

    let plain = format!(
        "GET http://{0}/v1/teams HTTP/1.1\r\nhost: {0}\r\n\r\n",
        remote.address
    );
    assert!(exchange(&proxy, plain).await.contains("tunnel_not_allowed"));
    let mut wire = Wire::to(&proxy).await;
    wire.send(
        "CONNECT other.test:443 HTTP/1.1\r\n\r\nGET /v1/teams HTTP/1.1\r\nhost: localhost\r\n\r\n",
    )
    .await;
    assert_eq!(wire.rest().await.unwrap().matches("HTTP/1.1 ").count(), 1);
    assert!(remote.has_had_no_connection() && sandbox.take_requests().await.is_empty());
    assert_still_serves(&proxy).await;
}

#[tokio::test]
async fn names_that_disagree() {
    let two_names = |setup| {
        intercepting(setup).env("MASV_PROXY_INTERCEPT__HOSTS", "api.masv.test, eu.masv.test")
    };
    let (sandbox, proxy) = pair_with(two_names).await;
    let root = root(&proxy).await;
    for (sni, target, host, expected) in [
        ("eu.masv.test", "/v1/teams", HOST, "but SNI is"),
        (HOST, "/v1/teams", "eu.masv.test", "but Host is"),
        (HOST, "/_proxy/status", "127.0.0.1", "but Host is"),
        (
            HOST,
            "https://eu.masv.test/v1/teams",
            HOST,
            "but the URL is",
        ),
    ] {
        let tls = handshake(open(&proxy, TARGET).await.0, &root, sni)
            .await
            .unwrap();
        let reply = last_exchange(tls, &format!("GET {target} HTTP/1.1\r\nhost: {host}")).await;
        assert!(
            reply.starts_with("HTTP/1.1 421 ") && reply.contains(expected),
            "{reply}"
        );
    }
    assert!(sandbox.take_requests().await.is_empty());
    let tls = handshake(
        open(&proxy, "eu.masv.test:443").await.0,
        &root,
        "eu.masv.test",
    )
    .await
    .unwrap();
    assert!(
        last_exchange(tls, "GET /v1/teams HTTP/1.1\r\nhost: EU.masv.test.:443")
            .await
            .starts_with("HTTP/1.1 200 ")
    );
}

#[tokio::test]
async fn bytes_that_are_not_tls() {
    let (sandbox, proxy) = pair_with(intercepting).await;
    let mut wire = open(&proxy, TARGET).await;
    wire.send("GET /v1/teams HTTP/1.1\r\nhost: api.masv.test\r\n\r\n")
        .await;
    assert!(!wire.rest().await.unwrap_or_default().contains("HTTP"));
    proxy.process.line_with("must use https://").await;
    assert!(sandbox.take_requests().await.is_empty());
    assert_still_serves(&proxy).await;
}

#[tokio::test]
async fn a_handshake_that_stalls() {
    let (_sandbox, proxy) =
        pair_with(|setup| intercepting(setup).env("MASV_PROXY_TIMEOUTS__CLIENT_IDLE", "2s")).await;
    let mut silent = open(&proxy, TARGET).await;
    let mut halting = open(&proxy, TARGET).await;
    halting.send([0x16, 3, 1, 2, 0, 1]).await;
    assert_still_serves(&proxy).await;
    assert_eq!(
        (silent.rest().await.unwrap(), halting.rest().await.unwrap()),
        (String::new(), String::new())
    );
    proxy
        .process
        .lines_with("did not finish its TLS handshake", 2)
        .await;
}

#[tokio::test]
async fn a_client_that_does_not_trust_the_ca() {
    let (_sandbox, proxy) = pair_with(intercepting).await;
    let other_root = std::fs::read_to_string(Certs::generate().path("ca.pem")).unwrap();
    for _ in 0..60 {
        assert!(
            handshake(open(&proxy, TARGET).await.0, &other_root, HOST)
                .await
                .is_err()
        );
    }
    let warning = proxy.process.line_with("does not trust").await;
    assert!(
        warning.contains("/_proxy/ca.pem") && warning.contains("pins"),
        "{warning}"
    );
    assert_still_serves(&proxy).await;
    proxy.process.line_with("/v1/teams").await;
    assert!(
        proxy.process.output().matches("does not trust").count() < 60,
        "an app that retries floods the log"
    );
}

#[tokio::test]
async fn wrong_settings() {
    for (setting, expected) in [
        ("hosts = []", "line 2: intercept.hosts: it is empty"),
        (
            "hosts = \"https://api.masv.test\"",
            "no scheme, port or wildcard",
        ),
        (
            "hosts = [\"a.test\", \"192.0.2.1\"]",
            "intercept.hosts[2]: it must be one full DNS name",
        ),
        ("tunnel = \"*:443\"", "a wildcard needs a domain"),
        ("tunnel = \"https://a.test/\"", "with no scheme or path"),
        ("nameservers = \"dns.test\"", "it must be an IP address"),
        (
            "export_dir = \"config.toml\"",
            "is a file. Name a directory",
        ),
        (
            "export_dir = \"config.toml/trust\"",
            "intercept.export_dir: cannot write",
        ),
        ("tunel = []", "tunnel"),
    ] {
        let setup = Setup::without_upstream()
            .config(&format!("[intercept]\n{setting}"))
            .args(&["--intercept"]);
        let finished = setup.finish(&[]).await;
        assert!(
            finished.code == Some(2) && finished.stderr.contains(expected),
            "{setting}: {}",
            finished.stderr
        );
    }
}
