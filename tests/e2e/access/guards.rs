//! `Host`, `Origin` and the rate limit stop a request, whatever route it calls.

use crate::support::raw::exchange;
use crate::support::*;

#[tokio::test]
async fn ordinary_clients_pass() {
    let (_sandbox, proxy) =
        pair_with(|setup| setup.env("MASV_PROXY_ALLOWED_HOSTS", "masv.lan, other.lan:8787")).await;
    for rest in [
        "HTTP/1.0",
        "HTTP/1.1\r\nHost: LOCALHOST:8787",
        "HTTP/1.1\r\nHost: [::1]:8787",
        "HTTP/1.1\r\nHost: [::1]",
        "HTTP/1.1\r\nHost: 192.0.2.7",
        "HTTP/1.1\r\nHost: Masv.lan.:80",
        "HTTP/1.1\r\nHost: other.lan",
        "HTTP/1.1\r\nhost: localhost\r\nsec-fetch-mode: cors\r\naccept-language: *\r\nuser-agent: node",
        "HTTP/1.1\r\nHost: localhost\r\nConnection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: \
         AAEAAEAA",
        "HTTP/1.1\r\nHost: localhost\r\nSec-Fetch-Site: none\r\nSec-Fetch-Mode: navigate",
        "HTTP/1.1\r\nHost: masv.lan\r\nReferer: http://masv.lan/_proxy/",
    ] {
        let reply = exchange(&proxy, format!("GET /v1/teams {rest}\r\n\r\n")).await;
        assert!(
            reply.contains(" 200 OK") && reply.contains("team-main"),
            "{rest}: {reply}"
        );
    }
}

#[tokio::test]
async fn rebinding_cross_site_requests_and_tunnels_reach_nothing() {
    let (sandbox, proxy) = pair().await;
    for (request, reason) in [
        (
            "GET /v1/teams HTTP/1.1\r\nhost: evil.example",
            "host_not_allowed",
        ),
        (
            "GET /v1/teams HTTP/1.1\r\nhost: localhost.evil.example:8787",
            "host_not_allowed",
        ),
        (
            "GET /_proxy/status HTTP/1.1\r\nhost: 127.0.0.1.evil.example",
            "host_not_allowed",
        ),
        (
            "GET http://evil.example/v1/teams HTTP/1.1\r\nhost: localhost",
            "host_not_allowed",
        ),
        (
            "GET /v1/teams HTTP/1.1\r\nhost: localhost\r\nhost: evil.example",
            "invalid_host",
        ),
        ("GET /v1/teams HTTP/1.1", "invalid_host"),
        (
            "GET /v1/teams HTTP/1.1\r\nhost: localhost\r\nsec-fetch-site: cross-site",
            "origin_not_allowed",
        ),
        (
            "GET /v1/teams HTTP/1.1\r\nhost: localhost\r\nsec-fetch-site: same-site",
            "origin_not_allowed",
        ),
        (
            "GET /v1/teams HTTP/1.1\r\nhost: 192.0.2.1\r\nreferer: http://evil.example/192.0.2.1",
            "origin_not_allowed",
        ),
        (
            "POST /v1/teams/team-main/packages HTTP/1.1\r\nhost: localhost\r\norigin: null",
            "origin_not_allowed",
        ),
        (
            "OPTIONS /v1/teams HTTP/1.1\r\nhost: localhost:1\r\norigin: \
             http://localhost:2\r\naccess-control-request-method: GET",
            "origin_not_allowed",
        ),
        (
            "CONNECT 127.0.0.1:1 HTTP/1.1\r\nhost: 127.0.0.1:1",
            "method_not_allowed",
        ),
        (
            "TRACE /v1/teams HTTP/1.1\r\nhost: localhost",
            "method_not_allowed",
        ),
        (
            "POST /v1/teams/team-main/api_keys HTTP/1.1\r\nhost: localhost",
            "role_forbids",
        ),
        ("GET /teams HTTP/1.1\r\nhost: localhost", "unknown_path"),
        (
            "GET /v1/../_proxy/status HTTP/1.1\r\nhost: localhost",
            "unknown_path",
        ),
        (
            "POST /_proxy/readyz HTTP/1.1\r\nhost: localhost",
            "unknown_path",
        ),
    ] {
        let reply = exchange(&proxy, format!("{request}\r\n\r\n")).await;
        assert!(
            reply.contains(&format!("\"reason\":\"{reason}\""))
                && !reply.contains("access-control"),
            "{request}: {reply}"
        );
    }
    assert_eq!(sandbox.take_calls().await, [""; 0]);
}

#[tokio::test]
async fn a_url_of_another_server_still_goes_to_the_one_upstream() {
    let (sandbox, proxy) = pair().await;
    let other = Sandbox::start().await;
    exchange(
        &proxy,
        format!(
            "GET {}/v1/teams HTTP/1.1\r\nhost: localhost\r\n\r\n",
            other.origin
        ),
    )
    .await;
    assert_eq!(
        (
            sandbox.take_calls().await.len(),
            other.stat("requests").await
        ),
        (1, 0)
    );
}

#[tokio::test]
async fn an_allowed_origin_gets_cors_answers() {
    let (sandbox, proxy) =
        pair_with(|setup| setup.config("allowed_origins = [\"https://App.example:443/\"]")).await;
    let page = proxy
        .with("origin", "https://app.example")
        .with("sec-fetch-site", "cross-site");
    let preflight = page
        .with("access-control-request-method", "PUT")
        .with("access-control-request-headers", "x-package-token")
        .send("OPTIONS", SAMPLE_FILES, "")
        .await;
    assert_eq!(
        (
            preflight.status,
            preflight.header("access-control-allow-headers")
        ),
        (204, Some("x-package-token"))
    );
    assert_eq!(sandbox.take_calls().await, [""; 0]);

    sandbox
        .fault(json!({ "headers": { "access-control-allow-origin": "*" } }))
        .await;
    for reply in [
        preflight,
        page.get("/v1/teams").await,
        page.get("/teams").await,
    ] {
        assert_eq!(
            reply
                .headers
                .get_all("access-control-allow-origin")
                .iter()
                .collect::<Vec<_>>(),
            ["https://app.example"]
        );
    }
    let detail = page
        .with("origin", "https://app.example.evil.example")
        .get("/v1/teams")
        .await
        .problem(403, "origin_not_allowed");
    assert!(detail.contains("allowed_origins"));
}

#[tokio::test]
async fn a_rate_limit_holds_back_its_client_alone() {
    let clients = [("limited", "rate_limit = \"3/h\""), ("free", "")];
    let (sandbox, proxy) = pair_with(|setup| setup.clients(&clients, "")).await;
    for _ in 0..3 {
        proxy.as_client(1).fetch("/v1/teams").await;
    }
    let refusal = proxy.as_client(1).get("/v1/teams").await;
    assert!(refusal.problem(429, "rate_limited").contains("rate_limit"));
    assert!(
        (1..=1200).contains(
            &refusal
                .header("retry-after")
                .unwrap()
                .parse::<u32>()
                .unwrap()
        )
    );
    proxy.as_client(2).fetch("/v1/teams").await;
    assert_eq!(sandbox.take_calls().await.len(), 4);
}
