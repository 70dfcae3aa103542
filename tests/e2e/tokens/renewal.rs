//! No client fails because of a token.

use crate::support::*;

const CALLS: [(&str, &str); 5] = [
    ("GET", TEAM_PACKAGES),
    ("GET", SAMPLE_DOWNLOAD),
    ("GET", FOREIGN_DOWNLOAD),
    ("PUT", "/v1/packages/package-sample"),
    ("POST", "/v1/transfers/transfer-sample/retry"),
];

/// The sandbox checks a token after the delay, so the proxy sees an older token refused.
async fn age_next_call(sandbox: &Sandbox, path: &str) {
    sandbox
        .fault(json!({ "path": path, "delay_ms": 2050 }))
        .await;
}

async fn warm_pair() -> (Sandbox, Proxy) {
    let (sandbox, proxy) = pair_with(Setup::password_only).await;
    journey::open_foreign_link(&proxy).await;
    for (method, path) in CALLS {
        proxy.send(method, path, r#"{"name":"Warm"}"#).await.ok();
    }
    (sandbox, proxy)
}

async fn statuses_of(sandbox: &Sandbox, method: &str, path: &str) -> Vec<u16> {
    sandbox
        .take_requests()
        .await
        .iter()
        .filter(|call| call.method == method && call.path == path)
        .map(|call| call.status.unwrap())
        .collect()
}

#[tokio::test]
async fn a_401_is_renewed_and_replayed_once_for_every_kind_and_method() {
    let (sandbox, proxy) = warm_pair().await;
    for (method, path) in CALLS.into_iter().chain([
        ("HEAD", SAMPLE_FILES),
        ("DELETE", "/v1/packages/package-sample"),
    ]) {
        sandbox.revoke().await;
        sandbox.take_requests().await;
        proxy
            .send(
                method,
                path,
                if method == "HEAD" {
                    ""
                } else {
                    r#"{"name":"Again"}"#
                },
            )
            .await
            .ok();
        let sent: Vec<_> = sandbox
            .take_requests()
            .await
            .into_iter()
            .filter(|call| call.method == method && call.path == path)
            .collect();
        assert_eq!(
            (sent.len(), sent[0].status, &sent[0].body),
            (2, Some(401), &sent[1].body),
            "{method} {path}"
        );
    }
    assert_eq!(sandbox.stat("links_created").await, 1);
}

#[tokio::test]
async fn so_is_a_403_or_a_404() {
    let check = async |status: u16, (method, path): (&str, &str)| {
        let (sandbox, proxy) = warm_pair().await;
        sandbox.set(json!({ "expired_status": status })).await;
        sandbox.revoke().await;
        sandbox.take_requests().await;
        age_next_call(&sandbox, path).await;
        proxy.send(method, path, "{}").await.ok();
        assert_eq!(
            statuses_of(&sandbox, method, path).await,
            [status, 200],
            "{method} {path}"
        );
    };
    futures_util::future::join_all(
        [403, 404]
            .into_iter()
            .flat_map(|status| CALLS.map(|call| check(status, call))),
    )
    .await;
}

#[tokio::test]
async fn a_403_to_a_new_token_is_the_answer() {
    let (sandbox, proxy) = pair().await;
    sandbox
        .fault(json!({ "path": "/metadata", "status": 403, "body": "no" }))
        .await;
    let reply = proxy.get("/v1/packages/package-sample/metadata").await;
    reply.assert_from_masv(403);
    assert_eq!(
        (reply.text().as_str(), sandbox.take_calls().await.len()),
        ("no", 2)
    );
}

#[tokio::test]
async fn a_refusal_that_survives_a_fresh_token_passes_and_polling_it_causes_no_logins() {
    for status in [401, 403, 404] {
        let (sandbox, proxy) = pair_with(Setup::password_only).await;
        sandbox
            .fault(json!({ "path": "/tags", "status": status, "delay_ms": 2050 }))
            .await;
        sandbox
            .fault(json!({ "path": "/tags", "status": status, "times": 1000 }))
            .await;
        for index in 0..30 {
            proxy
                .get(&format!("/v1/tags/{}", index % 7))
                .await
                .assert_from_masv(status);
        }
        assert_eq!(
            sandbox.stat("logins").await,
            if status == 404 { 1 } else { 2 },
            "{status}"
        );

        sandbox.revoke().await;
        proxy.fetch(TEAM_PACKAGES).await;
    }
}

#[tokio::test]
async fn polling_a_refused_package_route_does_not_renew_each_time() {
    let (sandbox, proxy) = pair().await;
    sandbox
        .fault(json!({ "path": "/metadata", "status": 401, "times": 1000 }))
        .await;
    for _ in 0..30 {
        proxy
            .get("/v1/packages/package-sample/metadata")
            .await
            .assert_from_masv(401);
    }
    assert!(
        statuses_of(
            &sandbox,
            "GET",
            "/v1.1/teams/team-main/packages/package-sample"
        )
        .await
        .len()
            <= 4
    );
}

#[tokio::test]
async fn a_dead_write_token_gives_way_to_management() {
    let (sandbox, proxy) = pair().await;
    let package = journey::create_portal_package(&proxy, "portal-open").await;
    sandbox.revoke().await;
    sandbox.take_calls().await;
    journey::upload(&proxy, &package, &journey::content(0)).await;
    let used: Vec<_> = sandbox
        .take_requests()
        .await
        .into_iter()
        .map(|call| call.credential)
        .collect();
    assert_eq!(
        used,
        [
            "write",
            "api-key",
            "management",
            "management",
            "management",
            "management"
        ]
    );
}

#[tokio::test]
async fn a_dead_write_token_with_nothing_behind_it_is_explained() {
    let (sandbox, proxy) = pair().await;
    let package = journey::create_portal_package(&proxy, "portal-foreign").await;
    journey::add_file(&proxy, &package).await.ok();
    sandbox.revoke().await;
    assert!(
        journey::add_file(&proxy, &package)
            .await
            .problem(502, "token_not_renewable")
            .contains("Create the package again")
    );
}

#[tokio::test]
async fn a_body_of_one_mib_is_replayed_and_a_larger_one_only_loses_the_replay() {
    let (sandbox, proxy) = pair().await;
    let path = "/v1/packages/package-sample";
    let body = |bytes: usize| format!("{{{}}}", " ".repeat(bytes - 2));
    proxy.fetch(SAMPLE_FILES).await;
    sandbox.revoke().await;
    proxy.send("PUT", path, body(1 << 20)).await.ok();
    assert_eq!(statuses_of(&sandbox, "PUT", path).await, [401, 200]);

    sandbox.revoke().await;
    proxy
        .send("PUT", path, body((1 << 20) + 1))
        .await
        .assert_from_masv(401);
    proxy.send("PUT", path, body(3 << 20)).await.ok();
    let sent: Vec<_> = sandbox
        .take_requests()
        .await
        .iter()
        .filter(|call| call.method == "PUT")
        .map(|call| call.body_length)
        .collect();
    assert_eq!(sent, [(1 << 20) + 1, 3 << 20]);
}

#[tokio::test]
async fn a_wrong_link_password_is_the_clients_own_error() {
    let (sandbox, proxy) = pair().await;
    journey::open_foreign_link(&proxy).await;
    sandbox.take_calls().await;
    proxy
        .with("x-link-password", "wrong")
        .get("/v1/links/link-foreign?secret=foreign-secret")
        .await
        .assert_from_masv(401);
    assert_eq!(
        sandbox.take_calls().await,
        ["GET /v1/links/link-foreign none 401"]
    );
    sandbox.revoke().await;
    proxy.fetch(FOREIGN_DOWNLOAD).await;

    sandbox
        .control("links/disable", json!({ "package": "package-foreign" }))
        .await;
    sandbox.revoke().await;
    assert!(
        proxy
            .get(FOREIGN_DOWNLOAD)
            .await
            .problem(403, "link_refused")
            .contains("Open a working link")
    );
}

#[tokio::test]
async fn a_late_401_does_not_evict_a_newer_token() {
    let (sandbox, proxy) = pair().await;
    proxy.fetch(SAMPLE_FILES).await;
    sandbox.take_calls().await;
    sandbox
        .fault(json!({ "path": "/files", "hold": true }))
        .await;
    let overtake = async {
        sandbox.wait_for_requests(1).await;
        sandbox.revoke().await;
        proxy.fetch(SAMPLE_FILES).await;
        sandbox.release().await;
    };
    tokio::join!(proxy.fetch(SAMPLE_FILES), overtake);
    assert_eq!(
        statuses_of(
            &sandbox,
            "GET",
            "/v1.1/teams/team-main/packages/package-sample"
        )
        .await,
        [200]
    );
}

#[tokio::test]
async fn tokens_in_use_are_renewed_ahead_and_idle_ones_left_alone() {
    let check = async |settings: Value| {
        let sandbox = Sandbox::start().await;
        sandbox
            .set(json!({ "token_seconds": 3, "user_token_seconds": 3 }))
            .await;
        sandbox.set(settings).await;
        let proxy = Setup::new(&sandbox.origin)
            .password_only()
            .env("MASV_PROXY_BROKER__MAX_TOKEN_AGE", "1500ms")
            .ready()
            .await;
        proxy.fetch("/v1/packages/package-draft/files").await;
        sandbox.take_calls().await;
        eventually("four logins", async || {
            proxy.fetch(SAMPLE_FILES).await;
            proxy.fetch("/v1/teams").await;
            sandbox.stat("logins").await >= 4
        })
        .await;
        let calls = sandbox.take_calls().await;
        assert_eq!(sandbox.stat("refused_tokens").await, 0);
        assert!(
            calls
                .iter()
                .filter(|call| call.contains("packages/package-sample user"))
                .count()
                >= 2
        );
        assert!(!calls.iter().any(|call| call.contains("package-draft")));
    };
    let kinds = [
        json!({}),
        json!({ "clock_offset_seconds": -20000 }),
        json!({ "clock_offset_seconds": 20000 }),
        json!({ "token_format": "opaque" }),
    ];
    futures_util::future::join_all(kinds.map(check)).await;
}

#[tokio::test]
async fn while_renewal_hangs_or_fails_the_token_at_hand_is_used() {
    for fault in [
        json!({ "path": "/auth", "hold": true }),
        json!({ "path": "/auth", "status": 500, "times": 100 }),
    ] {
        let sandbox = Sandbox::start().await;
        sandbox.set(json!({ "token_format": "opaque" })).await;
        let proxy = Setup::new(&sandbox.origin)
            .password_only()
            .env("MASV_PROXY_BROKER__MAX_TOKEN_AGE", "4s")
            .ready()
            .await;
        sandbox.fault(fault).await;
        eventually("a renewal starts", async || {
            proxy.fetch("/v1/teams").await;
            proxy.metric("logins_total").await > 1.0
        })
        .await;
        proxy.fetch("/v1/teams").await;
        assert_eq!(
            (
                sandbox.stat("logins").await,
                proxy.metric("cache_misses_total").await
            ),
            (1, 0.0)
        );
    }
}

#[tokio::test]
async fn a_call_that_was_forbidden_is_still_renewed_on_a_401() {
    let (sandbox, proxy) = pair().await;
    let path = "/v1/packages/package-sample/links";
    sandbox
        .fault(json!({ "path": path, "status": 403, "delay_ms": 2050, "times": 2 }))
        .await;
    proxy.post(path, json!({})).await.assert_from_masv(403);
    sandbox.revoke().await;
    proxy.post(path, json!({})).await.ok();
}

#[tokio::test]
async fn neither_a_failed_probe_nor_another_calls_keeps_a_dead_user_token() {
    let (sandbox, proxy) = pair_with(Setup::password_only).await;
    sandbox.set(json!({ "expired_status": 404 })).await;
    age_next_call(&sandbox, "/portals").await;
    proxy.get("/v1/portals/absent").await.assert_from_masv(404);
    sandbox.revoke().await;
    proxy.fetch(TEAM_PACKAGES).await;

    sandbox.revoke().await;
    sandbox
        .fault(json!({ "path": "/v1/teams", "status": 503 }))
        .await;
    age_next_call(&sandbox, TEAM_PACKAGES).await;
    proxy.fetch(TEAM_PACKAGES).await;
    assert_eq!(sandbox.stat("logins").await, 3);
}

#[tokio::test]
async fn a_wrong_file_id_spends_no_link() {
    let (sandbox, proxy) = pair().await;
    proxy
        .fetch("/v1/links/link-recipient?secret=recipient-secret")
        .await;
    proxy
        .fetch("/v1/packages/package-second/files/file-second/download")
        .await;
    sandbox.take_calls().await;
    age_next_call(&sandbox, "/download").await;
    for package in ["package-sample", "package-second"] {
        proxy
            .get(&format!("/v1/packages/{package}/files/mistyped/download"))
            .await
            .assert_from_masv(404);
    }
    let calls = sandbox.take_calls().await;
    assert!(
        !calls.iter().any(|call| call.contains("/links")),
        "{calls:?}"
    );
}

#[tokio::test]
async fn a_limit_on_one_link_holds_up_nothing_else() {
    let (sandbox, proxy) = warm_pair().await;
    sandbox.revoke().await;
    sandbox
        .fault(
            json!({ "path": "/link-foreign", "status": 429, "headers": { "retry-after": "600" } }),
        )
        .await;
    proxy
        .get(FOREIGN_DOWNLOAD)
        .await
        .problem(503, "upstream_rate_limited");
    proxy.fetch(SAMPLE_DOWNLOAD).await;
    proxy.fetch(TEAM_PACKAGES).await;
}

#[tokio::test]
async fn a_fresh_token_is_renewed_again_only_if_it_too_is_dead() {
    for (path, is_revoked) in [
        (TEAM_PACKAGES, true),
        (SAMPLE_FILES, true),
        ("/v1/transfers/transfer-sample", true),
        (SAMPLE_FILES, false),
    ] {
        let (sandbox, proxy) = warm_pair().await;
        sandbox.take_calls().await;
        sandbox
            .fault(json!({ "path": path, "status": 401, "times": if is_revoked { 1 } else { 9 } }))
            .await;
        sandbox.fault(json!({ "path": path, "hold": true })).await;
        if is_revoked {
            let revoke_the_replay = async {
                // The refused call, the renewal, and the replay.
                sandbox.wait_for_requests(3).await;
                sandbox.revoke().await;
                sandbox.release().await;
            };
            tokio::join!(proxy.fetch(path), revoke_the_replay);
        } else {
            proxy.get(path).await.assert_from_masv(401);
            let sent = sandbox.take_calls().await;
            assert_eq!(
                sent.iter()
                    .filter(|call| call.contains("/files management"))
                    .count(),
                2,
                "{sent:?}"
            );
        }
    }
}

#[tokio::test]
async fn an_error_page_costs_no_new_link() {
    let (sandbox, proxy) = pair().await;
    proxy.fetch(SAMPLE_DOWNLOAD).await;
    sandbox.revoke().await;
    let headers = json!({ "content-type": "text/html" });
    sandbox.fault(json!({ "path": "/v1/links/", "status": 404, "body": "<p>Back soon", "headers": headers })).await;
    proxy
        .get(SAMPLE_DOWNLOAD)
        .await
        .problem(502, "upstream_error");
    assert_eq!(sandbox.stat("links_created").await, 1);
}

#[tokio::test]
async fn a_failed_probe_leaves_masvs_answer_standing() {
    let (sandbox, proxy) = pair().await;
    sandbox
        .fault(json!({ "path": "/tags", "status": 403 }))
        .await;
    sandbox
        .fault(json!({ "path": "/v1/teams", "status": 500 }))
        .await;
    proxy.get("/v1/tags/T").await.assert_from_masv(403);
    assert_eq!(
        sandbox.take_calls().await,
        ["GET /v1/tags/T api-key 403", "GET /v1/teams api-key 500"]
    );
}

#[tokio::test]
async fn a_recipients_link_is_opened_again_only_for_a_dead_token() {
    for format in ["jwt", "opaque"] {
        let (sandbox, proxy) =
            pair_with(|setup| setup.env("MASV_PROXY_BROKER__MAX_TOKEN_AGE", "200ms")).await;
        sandbox
            .set(json!({ "token_seconds": 3, "token_format": format }))
            .await;
        journey::open_foreign_link(&proxy).await;
        sandbox.take_calls().await;
        // Without a refresh in the background, it is a download that waits for the second opening.
        eventually("a second opening", async || {
            proxy.fetch(FOREIGN_DOWNLOAD).await;
            sandbox
                .take_calls()
                .await
                .iter()
                .any(|call| call.contains("/links/"))
        })
        .await;
        let waited = proxy.metric("cache_misses_total").await + proxy.metric("replays_total").await;
        assert_eq!(
            (waited, proxy.metric("renewals_total").await),
            (1.0, 1.0),
            "{format}"
        );
        assert_eq!(
            sandbox.stat("refused_tokens").await,
            u64::from(format == "opaque")
        );
    }
}
