//! A sidecar that restarts, with or without its state, beside an app that keeps ids and handles.

use futures_util::future::join_all;

use crate::support::process::{BINARY, finish};
use crate::support::*;

async fn restart_without_state(proxy: &mut Proxy) {
    proxy.process.kill().await;
    std::fs::remove_dir_all(proxy.setup.path(".local")).unwrap();
    *proxy = proxy.setup.ready().await;
}

fn with_write_handle(client: &Client, package: &str) -> Client {
    let handle = format!("masv-proxy.package.write.{package}");
    client.with("x-package-token", &handle)
}

#[tokio::test]
async fn a_handle_whose_token_was_lost_gets_the_management_token_or_names_the_loss() {
    let (_sandbox, mut proxy) = pair().await;
    let own = journey::create_portal_package(&proxy, "portal-open").await;
    let foreign = journey::create_portal_package(&proxy, "portal-foreign").await;
    journey::open_foreign_link(&proxy).await;
    let body = json!({ "credentials": {} });
    let transfer = proxy.post("/v1/packages/package-foreign/transfer", body);
    let transfer = transfer.await.ok();
    restart_without_state(&mut proxy).await;

    journey::add_file(&with_write_handle(&proxy, &own), &own)
        .await
        .ok();
    let upload = journey::add_file(&with_write_handle(&proxy, &foreign), &foreign).await;
    let status = proxy
        .with(
            "x-transfer-token",
            transfer["access_token"].as_str().unwrap(),
        )
        .get(&format!(
            "/v1/transfers/{}",
            transfer["id"].as_str().unwrap()
        ))
        .await;
    for reply in [upload, status] {
        let detail = reply.problem(502, "token_not_renewable");
        assert!(detail.contains("state has been lost"), "{detail}");
        assert!(!detail.contains("open its link") && !detail.contains("header"));
    }
}

#[tokio::test]
async fn a_limited_client_is_still_refused_and_told_of_the_loss() {
    let clients = [
        ("ingest", "role = 'upload'"),
        ("freelancer", "portals = ['foreign']"),
    ];
    let (_sandbox, mut proxy) = pair_with(|setup| setup.clients(&clients, "")).await;
    for (client, reason) in [(1, "package_not_owned"), (2, "out_of_scope")] {
        let package =
            journey::create_portal_package(&proxy.as_client(client), "portal-foreign").await;
        restart_without_state(&mut proxy).await;
        let app = with_write_handle(&proxy.as_client(client), &package);
        let detail = journey::add_file(&app, &package).await.problem(403, reason);
        assert!(detail.contains("state has been lost"), "{detail}");
    }
}

#[tokio::test]
async fn a_handle_for_what_is_really_gone_still_gets_404() {
    let (_sandbox, proxy) = pair().await;
    let package = journey::create_portal_package(&proxy, "portal-foreign").await;
    let app = with_write_handle(&proxy, &package);
    let path = format!("/v1/packages/{package}");
    app.send("DELETE", &path, "").await.ok();
    let again = app.send("DELETE", &path, "").await;
    again.problem(404, "package_not_found");

    let app = proxy.with(
        "x-transfer-token",
        "masv-proxy.transfer.package-sample.typo",
    );
    let reply = app.get("/v1/transfers/typo").await;
    assert!(!reply.problem(404, "transfer_not_found").contains("header"));
}

#[tokio::test]
async fn polls_of_old_transfers_share_one_search_and_a_handle_needs_no_budget() {
    let (sandbox, mut proxy) = pair().await;
    let mut paths = Vec::new();
    for _ in 0..10 {
        let transfer = journey::start_transfer(&proxy, "package-sample").await;
        paths.push(format!("/v1/transfers/{transfer}"));
    }
    sandbox.add_packages(60).await;
    restart_without_state(&mut proxy).await;
    sandbox.take_calls().await;

    let mut replies = join_all(paths[..5].iter().map(|path| proxy.get(path))).await;
    for path in &paths[5..] {
        replies.push(proxy.get(path).await);
    }
    for reply in replies {
        reply.problem(404, "transfer_not_found");
    }
    let calls = sandbox.take_calls().await;
    let lists = calls.iter().filter(|call| call.contains("/transfer "));
    assert_eq!(lists.count(), 25, "{calls:?}");
    assert!(calls.len() < 2 * (4 + 25), "{calls:?}");

    let handle = paths[0].replace("/v1/transfers/", "masv-proxy.transfer.package-sample.");
    proxy
        .with("x-transfer-token", &handle)
        .fetch(&paths[0])
        .await;
}

#[tokio::test]
async fn restarts_and_commands_share_the_backoff_of_a_wrong_password() {
    let sandbox = Sandbox::start().await;
    sandbox.set(json!({ "lockout_after": 3 })).await;
    let right = Setup::new(&sandbox.origin).password_only();
    let wrong = right.clone().env("MASV_PASSWORD", "mistyped");
    let get = async |_| wrong.finish(&["get", "package-sample", "received"]).await;
    for finished in join_all((0..12).map(get)).await {
        assert_eq!(finished.code, Some(1));
        assert!(
            finished.stderr.contains("MASV_PASSWORD"),
            "{}",
            finished.stderr
        );
    }
    for _ in 0..4 {
        let proxy = wrong.start().await;
        let reply = proxy.get(TEAM_PACKAGES).await;
        reply.problem(502, "credential_rejected");
        assert!(reply.header("retry-after").is_some());
    }
    // A second login falls due after 15 seconds, which a busy machine may reach.
    assert!(sandbox.stat("failed_logins").await <= 2);

    right.ready().await.fetch(TEAM_PACKAGES).await;
    let state = std::fs::read(right.path(".local/state/masv-proxy/state.db")).unwrap();
    let state = String::from_utf8_lossy(&state);
    assert!(!state.contains("mistyped") && !state.contains("sandbox@example.com"));
}

#[tokio::test]
async fn processes_share_the_cap_on_new_links() {
    let (sandbox, mut proxy) = pair().await;
    for created in 0..6 {
        let reply = proxy.get(SAMPLE_DOWNLOAD).await;
        let reason = reply.json["reason"].as_str();
        assert_eq!(reason, (created == 5).then_some("link_limit"));
        let package = json!({ "package": "package-sample" });
        sandbox.control("links/disable", package).await;
        proxy.crash_and_restart().await;
    }
    assert_eq!(sandbox.stat("links_created").await, 5);
}

#[tokio::test]
async fn an_outage_of_masv_does_not_use_up_the_cap_on_new_links() {
    for mut fault in [json!({ "status": 503 }), json!({ "drop": "before" })] {
        let (sandbox, mut proxy) = pair().await;
        fault["method"] = "POST".into();
        fault["path"] = "/links".into();
        for _ in 0..6 {
            sandbox.fault(fault.clone()).await;
            let reply = proxy.get(SAMPLE_DOWNLOAD).await;
            let reason = reply.json["reason"].as_str().unwrap();
            assert!(reason.starts_with("upstream_"), "{reason}");
            // A process repeats a failure for a second, without a new attempt.
            proxy.crash_and_restart().await;
        }
        proxy.fetch(SAMPLE_DOWNLOAD).await;
        assert_eq!(sandbox.stat("links_created").await, 1);
    }
}

#[tokio::test]
async fn a_link_that_was_opened_while_the_teams_were_unknown_stays_with_its_account() {
    let sandbox = Sandbox::start().await;
    let no_teams = json!({ "path": "/v1/teams", "status": 503, "times": 1000 });
    sandbox.fault(no_teams).await;
    let setup = Setup::new(&sandbox.origin).env("MASV_API_KEY", "other-api-key");
    let mut opener = setup.start().await;
    opener
        .fetch("/v1/links/link-recipient?secret=recipient-secret")
        .await;
    opener.process.kill().await;
    sandbox.direct.send("DELETE", "/_sandbox/faults", "").await;

    let stranger = setup.clone().env("MASV_API_KEY", "sandbox-api-key");
    let stranger = stranger.env("MASV_PROXY_BROKER__CREATE_LINKS", "false");
    let refused = stranger.ready().await.get(SAMPLE_DOWNLOAD).await;
    refused.problem(403, "link_creation_off");

    // Once the teams are known, the entry outlasts the credential too.
    let owner = setup.ready().await;
    owner.fetch(SAMPLE_DOWNLOAD).await;
    let by_password = setup
        .env("MASV_API_KEY", "")
        .env("MASV_EMAIL", "other@example.com")
        .env("MASV_PASSWORD", "other-password");
    eventually("the entry names the teams", async || {
        by_password.ready().await.get(SAMPLE_DOWNLOAD).await.status == 200
    })
    .await;
}

#[tokio::test]
async fn the_advice_for_a_first_client_keeps_the_name_and_a_lost_name_is_reported() {
    let (_sandbox, mut proxy) = pair().await;
    let package = journey::create_portal_package(&proxy, "portal-foreign").await;
    let keyed = proxy.with("idempotency-key", "nightly");
    let upload = keyed.send("PUT", "/files/new/a?team=team-main", "x");
    upload.await.ok();
    let refusal = proxy.get("/v1/teams/team-main/members/M").await;
    let advice = refusal.problem(403, "role_forbids");
    let entry = "name = \"local\" and from = [\"127.0.0.1\", \"::1\"]";
    assert!(advice.contains(entry), "{advice}");

    let advised = format!(
        "[[clients]]\n{}\nrole = 'admin'",
        entry.replace(" and ", "\n")
    );
    proxy.setup = proxy.setup.clone().config(&advised);
    proxy.crash_and_restart().await;
    journey::add_file(&proxy, &package).await.ok();
    proxy.process.assert_no_warning();

    proxy
        .setup
        .write("config.toml", advised.replace("local", "app"));
    for _reload_and_restart in 0..2 {
        let warning = proxy.process.line_with("no longer have").await;
        assert!(warning.contains("name = \"local\"") && warning.contains("entries=2"));
        proxy.crash_and_restart().await;
    }
}

#[tokio::test]
async fn the_sandbox_names_the_field_that_a_transfer_from_a_link_lacks() {
    let (_sandbox, proxy) = pair().await;
    journey::open_foreign_link(&proxy).await;
    let body = json!({ "cloud_connection_id": "connection-s3" });
    let reply = proxy
        .post("/v1/packages/package-foreign/transfer", body)
        .await;
    reply.assert_from_masv(403);
    assert!(reply.text().contains("credentials is required"));
}

#[tokio::test]
#[ignore = "needs curl"]
async fn the_recipe_for_an_apps_ci_runs_against_tokens_that_expire() {
    let blocks = code_blocks("docs/sandbox.md", "sh");
    let recipe = blocks.iter().find(|block| block.contains("--token-life"));
    let more = "masv-proxy wait --url $MASV_SANDBOX_URL; curl -f $MASV_SANDBOX_URL/_sandbox/settings; \
                curl -f $MASV_BASE_URL/_proxy/metrics\n'";
    let script = recipe.unwrap().replace("\n'", &format!("\n{more}"));
    let setup = Setup::without_upstream().env("MASV_API_KEY", "");
    let script = script.replace("masv-proxy ", &format!("{BINARY} "));
    let finished = finish(&mut setup.command("sh", &["-c", &script])).await;
    assert_eq!(finished.code, Some(0), "{}", finished.stderr);
    assert!(finished.stdout.contains("\"token_seconds\":2,"));
    assert!(finished.stdout.contains("\"user_token_seconds\":2,"));
    let lookups = "lookups_total{account=\"default\"} 3";
    assert!(finished.stdout.contains(lookups), "{}", finished.stdout);

    for flags in [
        &["--token-life", "2s"][..],
        &["--sandbox", "--token-life", "2"],
    ] {
        let refused = setup.finish(&[&["run"], flags, &["true"]].concat()).await;
        assert_eq!(refused.code, Some(2), "{flags:?}");
    }
}
