//! Many clients on one proxy: who they are, what keeps them apart, and what is recorded.

use crate::support::raw::exchange;
use crate::support::*;

const OTHER_ACCOUNT: &str = "[accounts.other]\napi_key = \"other-api-key\"";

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
async fn no_token_crosses_accounts() {
    let clients = [("ours", ""), ("theirs", "account = \"other\"")];
    let (sandbox, proxy) = pair_with(|setup| setup.clients(&clients, OTHER_ACCOUNT)).await;
    let ours = proxy.as_client(1);
    let theirs = proxy.as_client(2);
    ours.fetch(SAMPLE_DOWNLOAD).await;
    theirs.fetch(FOREIGN_DOWNLOAD).await;
    let transfer = journey::start_transfer(&ours, "package-sample").await;
    sandbox.take_calls().await;

    ours.get(FOREIGN_DOWNLOAD)
        .await
        .problem(404, "package_not_found");
    theirs
        .get(SAMPLE_DOWNLOAD)
        .await
        .problem(404, "package_not_found");
    let with_handle = theirs.with(
        "x-transfer-token",
        &format!("masv-proxy.transfer.package-sample.{transfer}"),
    );
    with_handle
        .get(&format!("/v1/transfers/{transfer}"))
        .await
        .problem(502, "token_not_renewable");
    assert!(
        sandbox
            .take_requests()
            .await
            .iter()
            .all(|call| call.credential == "api-key")
    );
    assert_eq!(theirs.fetch("/v1/teams").await[0]["id"], "team-other");
}

#[tokio::test]
async fn what_a_client_earned_stays_with_it_also_after_a_restart() {
    let (_sandbox, mut proxy) =
        pair_with(|setup| setup.clients(&[("first", ""), ("second", "")], "")).await;
    journey::open_foreign_link(&proxy.as_client(1)).await;
    let package = journey::create_portal_package(&proxy.as_client(1), "portal-foreign").await;
    for _ in 0..2 {
        let first = proxy.as_client(1);
        let second = proxy.as_client(2);
        first.fetch(FOREIGN_DOWNLOAD).await;
        journey::add_file(&first, &package).await.ok();
        let second = second.with("x-package-token", "masv-proxy.package.read.package-foreign");
        second
            .get(FOREIGN_DOWNLOAD)
            .await
            .problem(404, "package_not_found");
        journey::add_file(&second, &package)
            .await
            .problem(404, "package_not_found");
        proxy.crash_and_restart().await;
    }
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

#[tokio::test]
async fn the_access_log_names_client_account_and_decision() {
    let (_sandbox, proxy) =
        pair_with(|setup| setup.clients(&[("viewer", "role = \"download\"")], "")).await;
    let viewer = proxy.as_client(1);
    viewer.fetch(SAMPLE_FILES).await;
    viewer.fetch(SAMPLE_FILES).await;
    journey::open_foreign_link(&viewer).await;
    viewer
        .send("DELETE", "/v1/packages/package-sample", "")
        .await;
    proxy.as_client(9).get("/v1/teams").await;

    let lines = proxy.process.lines_with(" request ", 5).await;
    let fields = lines.iter().map(|line| {
        line.split_once(" request ")
            .unwrap()
            .1
            .split_once(" ms=")
            .unwrap()
            .0
    });
    let known = "client=viewer account=default peer=192.0.2.1";
    let expected = [
        format!(
            "{known} method=GET path={SAMPLE_FILES:?} token=management cache=miss decision=allowed status=200"
        ),
        format!(
            "{known} method=GET path={SAMPLE_FILES:?} token=management cache=hit decision=allowed status=200"
        ),
        format!(
            "{known} method=GET path=\"/v1/links/link-foreign?secret=REDACTED\" \
             token=none cache=- decision=allowed status=200"
        ),
        format!(
            "{known} method=DELETE path=\"/v1/packages/package-sample\" \
             token=none cache=- decision=refused reason=role_forbids status=403"
        ),
        "client=- account=- peer=192.0.2.9 method=GET path=\"/v1/teams\" \
         token=none cache=- decision=refused reason=client_not_allowed status=403"
            .into(),
    ];
    assert_eq!(fields.collect::<Vec<_>>(), expected);
}

#[tokio::test]
async fn a_path_or_header_cannot_forge_a_log_line() {
    let path = "/v1/packages/a\"%0D%0Ab\u{2028}\u{85}/files";
    let id = "x\" client=admin \\\t\"";
    for format in ["text", "json"] {
        let (_sandbox, proxy) = pair_with(|setup| setup.args(&["--log-format", format])).await;
        exchange(
            &proxy,
            format!("GET {path} HTTP/1.1\r\nhost: localhost\r\nx-request-id: {id}\r\n\r\n"),
        )
        .await;
        let line = proxy.process.line_with("invalid_path").await;
        assert!(
            line.bytes()
                .all(|byte| byte == b' ' || byte.is_ascii_graphic()),
            "{line}"
        );
        if format == "json" {
            let all = proxy.process.output();
            let entries: Vec<Value> = all
                .lines()
                .map(|line| serde_json::from_str(line).unwrap())
                .collect();
            let entry = entries.last().unwrap();
            assert_eq!(
                json!([entry["client"], entry["request_id"], entry["status"]]),
                json!(["local", id, 400])
            );
        } else {
            assert!(
                line.ends_with(&format!(" request_id={}", json!(id))),
                "{line}"
            );
            assert!(
                line.contains(r#" path="/v1/packages/a\"%0D%0Ab%E2%80%A8%C2%85/files" "#),
                "{line}"
            );
        }
    }
}

#[tokio::test]
async fn advice_fits_the_client_and_its_account() {
    let clients = [
        ("ingest", "role = \"upload\""),
        ("archive", "account = \"other\""),
    ];
    let (_sandbox, proxy) =
        pair_with(|setup| setup.clients(&clients, "[accounts.other]\napi_key = \"wrong\"")).await;
    assert!(
        proxy
            .as_client(1)
            .get(TEAM_PACKAGES)
            .await
            .problem(403, "role_forbids")
            .contains("role = \"manage\"")
    );
    let detail = proxy
        .as_client(2)
        .get(TEAM_PACKAGES)
        .await
        .problem(502, "credential_rejected");
    assert!(detail.contains("accounts.other.api_key"), "{detail}");
}

#[tokio::test]
async fn json_logs_hold_ids_as_plain_strings() {
    let (_sandbox, proxy) = pair_with(|setup| setup.args(&["--log-format", "json"])).await;
    proxy.fetch(SAMPLE_DOWNLOAD).await;
    let entry: Value =
        serde_json::from_str(&proxy.process.line_with("created a private link").await).unwrap();
    assert_eq!(entry["package"], "package-sample");
}
