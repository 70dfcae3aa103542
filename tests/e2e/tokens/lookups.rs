//! Obtaining tokens cold, and what that may cost.

use futures_util::future::join_all;

use crate::support::*;

#[tokio::test]
async fn a_cold_package_costs_one_look_up_a_team_and_a_warm_one_none() {
    let (sandbox, proxy) = pair().await;
    for _ in 0..100 {
        proxy.fetch("/v1/packages/package-second/files").await;
    }
    let calls = sandbox.take_calls().await;
    assert_eq!(
        calls[..2],
        [
            "GET /v1.1/teams/team-main/packages/package-second api-key 404",
            "GET /v1.1/teams/team-second/packages/package-second api-key 200"
        ]
    );
    assert_eq!(
        calls[2..],
        ["GET /v1/packages/package-second/files management 200"; 100]
    );
}

#[tokio::test]
async fn the_configured_team_is_tried_first() {
    let (sandbox, proxy) = pair_with(|setup| setup.env("MASV_TEAM_ID", "team-second")).await;
    proxy.fetch("/v1/packages/package-second/files").await;
    assert_eq!(sandbox.take_calls().await.len(), 2);
    proxy.fetch(SAMPLE_FILES).await;
}

#[tokio::test]
async fn tokens_are_learned_from_every_list_that_passes() {
    for (list, package) in [
        ("/v1/teams/team-main/packages", "package-sample"),
        (TEAM_PACKAGES, "package-sample"),
        (
            "/v1.1/teams/team-main/packages/package-draft",
            "package-draft",
        ),
        ("/v1.1/teams/team-main/inbox", "package-inbox"),
        ("/v1/portals/portal-open/packages", "package-inbox"),
    ] {
        let (sandbox, proxy) = pair().await;
        assert!(
            proxy
                .get(list)
                .await
                .text()
                .contains(&format!("\"masv-proxy.package.management.{package}\""))
        );
        proxy.fetch(&format!("/v1/packages/{package}/files")).await;
        assert_eq!(sandbox.take_calls().await.len(), 2, "{list}");
    }
}

#[tokio::test]
async fn without_the_look_up_a_walk_finds_any_state_and_learns_all_it_passes() {
    let (sandbox, proxy) = pair().await;
    sandbox.set(json!({ "lookup": "missing" })).await;
    let newer = sandbox.add_packages(120).await;
    proxy.fetch("/v1/packages/package-draft/files").await;
    sandbox.take_calls().await;
    for package in [&newer[0], &newer[119], "package-inbox", "package-second"] {
        proxy.fetch(&format!("/v1/packages/{package}/files")).await;
    }
    assert_eq!(sandbox.take_calls().await.len(), 4);
}

#[tokio::test]
async fn a_missing_id_costs_a_bounded_number_of_calls_once() {
    let (sandbox, proxy) = pair_with(|setup| setup.env("MASV_PROXY_BROKER__MAX_PAGES", "3")).await;
    sandbox.add_packages(400).await;
    for path in ["files", "files", "files/f/download", "transfer"] {
        let detail = proxy
            .get(&format!("/v1/packages/package-foreign/{path}"))
            .await
            .problem(404, "package_not_found");
        assert!(detail.contains("package-foreign") && detail.contains("open its link"));
    }
    // Two look-ups, three pages of the long list, and one of each other.
    assert_eq!(sandbox.take_calls().await.len(), 2 + 3 + 3);

    proxy
        .get("/v1/packages/another/files")
        .await
        .problem(404, "package_not_found");
    assert_eq!(
        sandbox.take_calls().await.len(),
        2 + 4,
        "after a full walk only the newest pages can hold news"
    );
    sandbox.set(json!({ "lookup": "missing" })).await;
    let oldest_of_the_new = sandbox.add_packages(70).await.remove(0);
    proxy
        .fetch(&format!("/v1/packages/{oldest_of_the_new}/files"))
        .await;
}

#[tokio::test]
async fn trouble_during_a_search_is_not_reported_as_absence() {
    let (sandbox, proxy) = pair().await;
    sandbox
        .fault(json!({ "path": "/teams/team-main/", "status": 500, "times": 3 }))
        .await;
    proxy.get(SAMPLE_FILES).await.problem(502, "upstream_error");
    eventually("the failure is forgotten", async || {
        proxy.get(SAMPLE_FILES).await.status == 200
    })
    .await;
}

#[tokio::test]
async fn a_thousand_cold_requests_cause_one_login_and_one_look_up() {
    let sandbox = Sandbox::start().await;
    sandbox
        .fault(json!({ "path": "/auth", "hold": true }))
        .await;
    let proxy = Setup::new(&sandbox.origin).password_only().start().await;
    // Streams rather than connections, so that the usual limit on open files is enough.
    let clients: Vec<_> = (0..10)
        .map(|_| {
            Client::built(&proxy.origin, |builder| {
                builder.tls_certs_only([]).http2_prior_knowledge()
            })
        })
        .collect();
    let requests = join_all((0..1000).map(|index| clients[index % 10].fetch(SAMPLE_FILES)));
    let release = async {
        // A connection's streams are taken in order, so these come after most of the others.
        join_all(clients.iter().map(|client| client.get("/_proxy/healthz"))).await;
        sandbox.release().await;
    };
    tokio::join!(biased; requests, release);
    let calls = sandbox.take_calls().await;
    assert_eq!(
        calls[..2],
        [
            "POST /v1/auth none 200",
            "GET /v1.1/teams/team-main/packages/package-sample user 200"
        ]
    );
    assert_eq!(calls.len(), 1002);
    assert!(proxy.metric("cache_misses_total").await > 1.0);
}

#[tokio::test]
async fn a_failure_is_shared_and_a_caller_who_hangs_up_strands_nobody() {
    let (sandbox, proxy) = pair().await;
    sandbox
        .fault(json!({ "path": "packages/package-sample", "hold": true }))
        .await;
    let first = Client::built(&proxy.origin, |builder| {
        builder.tls_certs_only([]).http2_prior_knowledge()
    });
    tokio::select! {
        _ = first.get(SAMPLE_FILES) => panic!("the look-up is held"),
        () = sandbox.wait_for_requests(1) => {}
    }
    proxy.process.line_with("status=499").await;
    tokio::join!(biased; join_all((0..20).map(|_| proxy.fetch(SAMPLE_FILES))), sandbox.release());
    assert_eq!(sandbox.take_calls().await.len(), 21);

    sandbox
        .fault(json!({ "path": "/teams/", "status": 429, "headers": { "retry-after": "120" } }))
        .await;
    for reply in join_all((0..50).map(|_| proxy.get("/v1/packages/package-draft/files"))).await {
        reply.problem(503, "upstream_rate_limited");
        assert!(reply.header("retry-after").unwrap().parse::<u32>().unwrap() > 60);
    }
    assert_eq!(sandbox.take_calls().await.len(), 1);
    proxy
        .get("/v1/packages/package-second/files")
        .await
        .problem(503, "upstream_rate_limited");
    proxy.fetch(SAMPLE_FILES).await;
    assert_eq!(
        sandbox.take_calls().await.len(),
        1,
        "the pause holds for other look-ups, and not for warm calls"
    );
}

#[tokio::test]
async fn a_short_retry_after_is_waited_out() {
    let (sandbox, proxy) = pair().await;
    sandbox
        .fault(json!({ "path": "/teams/", "status": 429, "headers": { "retry-after": "1" } }))
        .await;
    proxy.fetch(SAMPLE_FILES).await;
    assert_eq!(
        sandbox
            .take_requests()
            .await
            .iter()
            .map(|call| call.status.unwrap())
            .collect::<Vec<_>>(),
        [429, 200, 200]
    );
}

#[tokio::test]
async fn a_flood_of_made_up_ids_neither_hammers_masv_nor_starves_others() {
    let (sandbox, proxy) =
        pair_with(|setup| setup.clients(&[("flooder", ""), ("other", "")], "")).await;
    let flooder = proxy.as_client(1);
    flooder.fetch(SAMPLE_FILES).await;
    sandbox.take_calls().await;
    sandbox
        .fault(json!({ "path": "made-up", "hold": true, "times": 8 }))
        .await;
    let flood = join_all((0..300).map(async |index| {
        flooder
            .get(&format!("/v1/packages/made-up-{index}/files"))
            .await
            .status
    }));
    let meanwhile = async {
        sandbox.wait_for_requests(8).await;
        proxy
            .as_client(2)
            .fetch("/v1/packages/package-second/files")
            .await;
        flooder.fetch(SAMPLE_FILES).await;
        assert_eq!(
            sandbox.take_calls().await.len(),
            8 + 3 + 1,
            "only eight of the flood's look-ups are under way"
        );
        sandbox.release().await;
    };
    let (statuses, ()) = tokio::join!(flood, meanwhile);
    assert!(
        statuses.contains(&404)
            && statuses.contains(&503)
            && statuses.iter().all(|status| [404, 503].contains(status))
    );
    assert!(
        sandbox.take_calls().await.len() < 400,
        "without a bound these would be 1,800"
    );
    proxy
        .as_client(2)
        .fetch("/v1/packages/package-draft/files")
        .await;
}

#[tokio::test]
async fn an_own_package_is_downloaded_through_one_private_link() {
    let (sandbox, proxy) = pair().await;
    proxy.fetch(SAMPLE_FILES).await;
    assert_eq!(sandbox.stat("links_created").await, 0);
    join_all((0..20).map(|_| proxy.fetch(SAMPLE_DOWNLOAD))).await;
    sandbox.revoke().await;
    proxy.fetch(SAMPLE_DOWNLOAD).await;

    let received = sandbox.take_requests().await;
    let created: Vec<Value> = received
        .iter()
        .filter(|call| call.method == "POST")
        .map(|call| serde_json::from_str(&call.body).unwrap())
        .collect();
    assert_eq!(created.len(), 1);
    assert_eq!(
        created[0].as_object().unwrap().keys().collect::<Vec<_>>(),
        ["password"]
    );
    assert!(
        received
            .iter()
            .all(|call| !call.path.contains("link-recipient"))
    );
}

#[tokio::test]
async fn link_creation_can_be_turned_off() {
    let (sandbox, proxy) =
        pair_with(|setup| setup.env("MASV_PROXY_BROKER__CREATE_LINKS", "false")).await;
    assert!(
        proxy
            .get(SAMPLE_DOWNLOAD)
            .await
            .problem(403, "link_creation_off")
            .contains("broker.create_links")
    );
    proxy
        .fetch("/v1/links/link-recipient?secret=recipient-secret")
        .await;
    proxy.fetch(SAMPLE_DOWNLOAD).await;
    assert_eq!(sandbox.stat("links_created").await, 0);
}

#[tokio::test]
async fn a_transfer_is_found_by_search_or_by_its_handle() {
    let (sandbox, proxy) = pair().await;
    proxy.fetch("/v1/transfers/transfer-sample").await;

    sandbox.add_packages(60).await;
    let proxy = Setup::new(&sandbox.origin).ready().await;
    sandbox.take_calls().await;
    let detail = proxy
        .get("/v1/transfers/transfer-sample")
        .await
        .problem(404, "transfer_not_found");
    assert!(detail.contains("X-Transfer-Token: masv-proxy.transfer.<package id>.<transfer id>"));
    assert_eq!(sandbox.take_calls().await.len(), 4 + 25);
    proxy
        .with(
            "x-transfer-token",
            "masv-proxy.transfer.package-sample.transfer-sample",
        )
        .fetch("/v1/transfers/transfer-sample")
        .await;
}

#[tokio::test]
async fn transfers_work_at_each_guessed_path() {
    let (sandbox, proxy) = pair().await;
    for (paths, path) in [
        ("singular", "/v1/transfer/transfer-sample"),
        (
            "nested",
            "/v1/packages/package-sample/transfer/transfer-sample",
        ),
    ] {
        sandbox.set(json!({ "transfer_paths": paths })).await;
        proxy.fetch(path).await;
        proxy.send("POST", &format!("{path}/retry"), "").await.ok();
    }
}

#[tokio::test]
async fn a_handle_picks_the_token_on_an_unseen_route_even_after_a_restart() {
    let (sandbox, mut proxy) = pair().await;
    sandbox
        .set(json!({ "transfer_paths": "elsewhere", "link_paths": "flat" }))
        .await;
    let handle = proxy.fetch("/v1/packages/package-sample/transfer").await[0]["access_token"]
        .as_str()
        .unwrap()
        .to_owned();
    proxy.crash_and_restart().await;
    let client = proxy.with("x-user-token", "masv-proxy.user");
    client
        .with("x-transfer-token", &handle)
        .fetch("/v1/jobs/transfer-sample")
        .await;
    client
        .with(
            "x-package-token",
            "masv-proxy.package.management.package-sample",
        )
        .send("DELETE", "/v1/links/link-recipient", "")
        .await
        .ok();

    sandbox.take_calls().await;
    proxy
        .with("x-package-token", "masv-proxy.package.read.package-second")
        .fetch(SAMPLE_FILES)
        .await;
    assert_eq!(
        sandbox.take_calls().await,
        ["GET /v1/packages/package-sample/files management 200"],
        "a known route ignores it"
    );
}

#[tokio::test]
async fn a_route_of_the_users_own_needs_no_handle() {
    let route =
        "[[routes]]\nmethod = \"*\"\npath = \"/v1/jobs/{transfer}/**\"\ntakes = [\"transfer\"]";
    let (sandbox, proxy) = pair_with(|setup| setup.config(route)).await;
    sandbox.set(json!({ "transfer_paths": "elsewhere" })).await;
    assert_eq!(
        proxy.fetch("/v1/jobs/transfer-sample").await["state"],
        "pending"
    );
}

#[tokio::test]
async fn a_429_pauses_only_its_kind_of_call() {
    let (sandbox, proxy) = pair_with(Setup::password_only).await;
    sandbox
        .fault(
            json!({ "path": "/package-draft", "status": 429, "headers": { "retry-after": "600" } }),
        )
        .await;
    proxy
        .get("/v1/packages/package-draft/files")
        .await
        .problem(503, "upstream_rate_limited");
    sandbox.revoke().await;
    proxy.fetch(TEAM_PACKAGES).await;
    proxy.fetch(SAMPLE_DOWNLOAD).await;
    proxy.fetch("/v1/transfers/transfer-sample").await;
    assert_eq!(sandbox.stat("logins").await, 2);
}

#[tokio::test]
async fn a_search_that_gives_up_says_where_and_names_its_setting() {
    let (sandbox, proxy) = pair_with(|setup| setup.env("MASV_PROXY_BROKER__MAX_PAGES", "2")).await;
    sandbox.set(json!({ "lookup": "missing" })).await;
    sandbox
        .control(
            "packages",
            json!({ "team": "team-main", "count": 110, "portal": "portal-open" }),
        )
        .await;
    sandbox.add_packages(60).await;
    let detail = proxy
        .get("/v1/packages/package-inbox/files")
        .await
        .problem(404, "package_not_found");
    assert!(
        detail.contains("100 newest") && detail.contains("broker.max_pages"),
        "{detail}"
    );
    let detail = proxy
        .get("/v1/transfers/transfer-sample")
        .await
        .problem(404, "transfer_not_found");
    assert!(
        detail.contains("25 newest") && detail.contains("broker.max_transfer_packages"),
        "{detail}"
    );

    let setup = proxy.setup.clone().env("MASV_PROXY_BROKER__MAX_PAGES", "3");
    let proxy = setup
        .env("MASV_PROXY_BROKER__MAX_TRANSFER_PACKAGES", "140")
        .ready()
        .await;
    proxy.fetch("/v1/packages/package-inbox/files").await;
    proxy.fetch("/v1/transfers/transfer-sample").await;
}
