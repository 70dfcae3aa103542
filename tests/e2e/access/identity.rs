//! The proxy tells which client a request comes from.

use crate::support::certs::Certs;
use crate::support::*;

async fn name_of(client: &Client) -> Value {
    let reply = client.get("/_proxy/status").await;
    if reply.status == 200 {
        reply.json["client"]["name"].clone()
    } else {
        reply.json["reason"].clone()
    }
}

#[tokio::test]
async fn the_first_matching_network_names_the_client() {
    let config = r#"
        trusted_proxies = ["127.0.0.1", "198.51.100.0/24"]
        clients = [
            { name = "one", from = ["192.0.2.7"] },
            { name = "net", from = ["192.0.2.0/24", "2001:db8::/32"] },
            { name = "mapped", from = ["::ffff:203.0.113.0/120"] },
        ]"#;
    let (_sandbox, proxy) =
        pair_with(|setup| setup.config(config).args(&["--allow", "10.0.0.0/8"])).await;
    for (forwarded_for, name) in [
        ("192.0.2.7", "one"),
        ("::ffff:192.0.2.7", "one"),
        ("192.0.2.8:5000", "net"),
        ("2001:db8::1", "net"),
        ("203.0.113.9", "mapped"),
        ("10.1.2.3", "allowed"),
        ("192.0.2.7, 192.0.2.8, 198.51.100.1", "net"),
        ("192.0.2.7, 172.16.0.1", "client_not_allowed"),
        ("192.0.2.7, unknown", "client_not_allowed"),
    ] {
        assert_eq!(
            name_of(&proxy.with("x-forwarded-for", forwarded_for)).await,
            name,
            "{forwarded_for}"
        );
    }
}

#[tokio::test]
async fn forwarded_for_from_anyone_else_is_ignored() {
    let (sandbox, proxy) = pair_with(|setup| setup.args(&["--allow", "192.0.2.0/24"])).await;
    let detail = proxy
        .as_client(1)
        .get("/v1/teams")
        .await
        .problem(403, "client_not_allowed");
    assert!(detail.contains("--allow 127.0.0.1"), "{detail}");
    assert_eq!(sandbox.take_calls().await, [""; 0]);
}

#[tokio::test]
async fn a_uri_in_a_certificate_is_compared_exactly() {
    let certs = Certs::generate();
    let clients = r#"clients = [{ name = "prod", cert_names = ["spiffe://td/ns/prod"] }]"#;
    let config = format!("{clients}\n{}", certs.server_settings());
    let (_sandbox, proxy) =
        pair_with(|setup| setup.config(&config).args(&["--listen", "tls:127.0.0.1:0"])).await;
    for (uri, status) in [("spiffe://td/ns/PROD", 403), ("spiffe://td/ns/prod", 200)] {
        let client = certs.client(&proxy.origin, Some(certs.issue("workload", &[uri])));
        assert_eq!(client.get("/v1/teams").await.status, status, "{uri}");
    }
}
