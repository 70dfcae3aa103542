//! What must never happen to a token, a client's own secret or a role.

use nix::sys::signal::Signal;

use crate::support::certs::Certs;
use crate::support::raw::{Script, Wire, json_reply, scripted};
use crate::support::*;

/// What `client` gets when MASV answers its next call with `body`.
async fn relayed(script: &mut Script, client: &Client, path: &str, body: &Value) -> Value {
    tokio::join!(
        client.fetch(path),
        script.answer(json_reply(&body.to_string()))
    )
    .0
}

#[tokio::test]
async fn any_text_under_a_token_key_is_concealed() {
    let (sandbox, proxy) = pair().await;
    let body = json!({ "id": "transfer-sample", "access_token": "opaque", "of": { "package_token": "7" }, "token": "x" });
    sandbox
        .fault(json!({ "path": "/retry", "status": 200, "body": body.to_string() }))
        .await;
    assert_eq!(
        proxy
            .post("/v1/transfers/transfer-sample/retry", json!({}))
            .await
            .ok(),
        json!({
            "id": "transfer-sample",
            "access_token": "masv-proxy.transfer.package-sample.transfer-sample",
            "of": { "package_token": "masv-proxy.package.read.package-sample" },
            "token": "masv-proxy.user",
        })
    );
}

#[tokio::test]
async fn the_credential_is_concealed_wherever_masv_quotes_it() {
    let (mut script, proxy) = scripted(|setup| setup.env("MASV_API_KEY", "the/secret+key==")).await;
    let reply = json_reply(r#"{"debug":"sent the/secret+key==","escaped":"the\/secret+key=="}"#)
        .replace(
            "\r\n\r\n",
            "\r\nx-debug: the/secret+key==\r\nlocation: /x?key=the%2Fsecret%2Bkey%3D%3D\r\n\r\n",
        );
    let (got, _) = tokio::join!(proxy.get("/v1/unseen"), script.answer(reply));
    assert_eq!(
        (got.header("x-debug"), got.header("location")),
        (Some("masv-proxy.user"), Some("/x?key=masv-proxy.user"))
    );
    assert_eq!(
        got.ok(),
        json!({ "debug": "sent masv-proxy.user", "escaped": "masv-proxy.user" })
    );

    // In text that streams, and split between two pieces.
    let mut client = Wire::to(&proxy).await;
    client
        .send("GET /v1/unseen HTTP/1.1\r\nhost: localhost\r\n\r\n")
        .await;
    let mut call = script.next().await;
    call.wire
        .send("HTTP/1.1 200 OK\r\ncontent-length: 21\r\n\r\nkey: the/sec")
        .await;
    let head = client.head().await.unwrap();
    call.reply("ret+key==").await;
    assert_eq!(client.body(&head).await.unwrap(), b"key: masv-proxy.user");
}

#[tokio::test]
async fn names_metadata_and_blueprints_are_never_redacted() {
    let (sandbox, proxy) =
        pair_with(|setup| setup.clients(&[("editor", "role = \"download\"")], "")).await;
    let editor = proxy.as_client(1);
    editor.fetch(SAMPLE_DOWNLOAD).await;
    let package = json!({ "name": "a?secret=b", "custom_metadata": { "password": "swordfish", "url": "x?secret=y" } });
    for (path, body) in [
        (
            SAMPLE_FILES,
            json!([{ "name": "top_secret=final.mov", "path": "a?secret=b/" }]),
        ),
        (
            SAMPLE_DOWNLOAD,
            json!({ "url": "https://s3.test/a?b=c&secret=SIG", "headers": { "x-amz-credential": "C" } }),
        ),
        (
            "/v1/packages/package-sample/metadata",
            json!({ "secret_santa": "Kim" }),
        ),
        ("/v1/packages/package-sample", package),
    ] {
        sandbox
            .fault(json!({ "path": path, "status": 200, "body": body.to_string() }))
            .await;
        assert_eq!(editor.fetch(path).await, body);
    }
}

#[tokio::test]
async fn of_a_cloud_connection_only_harmless_fields_pass() {
    let clients = [("viewer", "role = \"read-only\""), ("manager", "")];
    let (mut script, proxy) = scripted(|setup| setup.clients(&clients, "")).await;
    let connection = |secret: &str| {
        json!({
            "id": "C", "name": "Archive", "provider": "gcs", "size": 7,
            "authorization": { "private_key": secret, "name": secret }, "unheard_of": [secret],
        })
    };
    type Wrap = fn(Value) -> Value;
    let places: [(&str, Wrap); 4] = [
        ("/v1/cloud_connections/C", |connection| connection),
        ("/v1/teams/T/cloud_connections", |connection| {
            json!([connection])
        }),
        (
            "/v1.1/teams/T/cloud_connections",
            |connection| json!({ "records": [connection] }),
        ),
        (
            "/v1/portals/P",
            |connection| json!({ "message": "Welcome", "cloud_connections": [connection] }),
        ),
    ];
    for (path, wrap) in places {
        let whole = wrap(connection("KEY"));
        assert_eq!(
            relayed(&mut script, &proxy.as_client(1), path, &whole).await,
            wrap(connection(""))
        );
        assert_eq!(
            relayed(&mut script, &proxy.as_client(2), path, &whole).await,
            whole
        );
    }
}

#[tokio::test]
async fn a_clients_wrong_secret_is_not_replaced_by_the_accounts_rights() {
    let (sandbox, proxy) =
        pair_with(|setup| setup.clients(&[("ingest", "role = \"upload\"")], "")).await;
    let ingest = proxy.as_client(1);
    let path = "/v1/portals/portal-coded/packages";
    ingest
        .with("x-access-code", "wrong")
        .post(path, json!({}))
        .await
        .assert_from_masv(401);
    ingest
        .post(path, json!({ "access_code": "wrong" }))
        .await
        .assert_from_masv(401);
    ingest
        .post(&format!("{path}?accessCode=wrong"), json!({}))
        .await
        .assert_from_masv(401);
    assert_eq!(
        sandbox.take_calls().await,
        vec![format!("POST {path} none 401"); 3]
    );
}

#[tokio::test]
async fn a_word_in_an_id_does_not_make_a_call_administration() {
    let (sandbox, proxy) = pair().await;
    proxy.fetch(SAMPLE_FILES).await;
    proxy.fetch("/v1/transfers/transfer-sample").await;
    sandbox.fault(json!({ "status": 418, "times": 9 })).await;
    sandbox.take_calls().await;
    for (method, path, token) in [
        (
            "DELETE",
            "/v1/packages/package-sample/files/Users%2Fbob%2Fa.mov",
            "management",
        ),
        (
            "PUT",
            "/v1/packages/package-sample/files/billing%2Fowner%2Fa.mov",
            "management",
        ),
        (
            "GET",
            "/v1/transfers/transfer-sample/files/members",
            "transfer",
        ),
    ] {
        proxy.send(method, path, "").await.assert_from_masv(418);
        assert_eq!(
            sandbox.take_calls().await,
            [format!("{method} {path} {token} 418")]
        );
    }
    let escape = "/v1/packages/package-sample/files/x%2F..%2F..%2F..%2F..%2Fusers";
    assert!(
        proxy.send("DELETE", escape, "").await.status == 400
            && sandbox.take_calls().await.is_empty()
    );
}

#[tokio::test]
async fn an_error_page_is_an_outage_and_not_a_wrong_credential() {
    for (status, setup) in [
        (404, Setup::password_only as fn(_) -> _),
        (403, Setup::password_only),
        (200, Setup::password_only),
        (403, |setup| setup),
    ] {
        let sandbox = Sandbox::start().await;
        let headers = json!({ "content-type": "text/html" });
        sandbox.fault(json!({ "status": status, "body": "<h1>Back soon</h1>", "headers": headers, "times": 2 })).await;
        let proxy = setup(Setup::new(&sandbox.origin)).ready().await;
        let log = proxy.process.output();
        assert!(
            log.contains("not ready, and trying again") && !log.contains("ERROR"),
            "{log}"
        );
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
async fn a_reload_clears_the_login_backoff() {
    let sandbox = Sandbox::start().await;
    sandbox
        .fault(json!({ "path": "/auth", "status": 429, "headers": { "retry-after": "3000" } }))
        .await;
    let proxy = Setup::new(&sandbox.origin).password_only().start().await;
    proxy
        .get("/v1/teams")
        .await
        .problem(503, "upstream_rate_limited");
    sandbox
        .fault(json!({ "path": "/auth", "status": 401, "body": r#"{"code":401}"# }))
        .await;
    proxy.process.signal(Signal::SIGHUP);
    proxy.process.line_with("refused the proxy's sign-in").await;
    proxy
        .get("/v1/teams")
        .await
        .problem(502, "credential_rejected");

    proxy.process.signal(Signal::SIGHUP);
    proxy.process.lines_with("reloaded the settings", 2).await;
    proxy.fetch("/v1/teams").await;
    proxy.process.line_with("the credential works").await;
}

#[tokio::test]
async fn a_rejected_password_is_named_with_the_quotes_around_it() {
    let sandbox = Sandbox::start().await;
    let proxy = Setup::new(&sandbox.origin)
        .password_only()
        .env("MASV_PASSWORD", "\"sandbox-password\"")
        .start()
        .await;
    let detail = proxy
        .get("/v1/teams")
        .await
        .problem(502, "credential_rejected");
    assert!(
        detail.contains("quotes") && !detail.contains("sandbox-password"),
        "{detail}"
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

#[tokio::test]
async fn an_uploader_removes_a_file_and_an_unfinished_package_and_a_viewer_lists_a_teamspace() {
    let clients = [
        ("ingest", "role = \"upload\""),
        ("viewer", "role = \"read-only\""),
    ];
    let (sandbox, proxy) = pair_with(|setup| setup.clients(&clients, "")).await;
    let ingest = proxy.as_client(1);
    let package = journey::create_portal_package(&ingest, "portal-foreign").await;
    let file = journey::add_file(&ingest, &package).await.ok()["file"]["id"]
        .as_str()
        .unwrap()
        .to_owned();
    sandbox.take_calls().await;
    for path in [
        format!("/v1/packages/{package}/files/{file}"),
        format!("/v1/packages/{package}"),
    ] {
        ingest.send("DELETE", &path, "").await.ok();
        assert_eq!(
            sandbox.take_calls().await,
            [format!("DELETE {path} write 204")]
        );
    }
    ingest
        .send("DELETE", "/v1/packages/package-draft", "")
        .await
        .problem(403, "package_not_owned");
    ingest.fetch("/v1/portals/portal-open/form").await;

    let list = proxy
        .as_client(2)
        .fetch("/v1/spaces/space-sample/packages")
        .await;
    assert_eq!(
        list[0]["access_token"],
        "masv-proxy.package.management.package-sample"
    );
    proxy.as_client(2).fetch(SAMPLE_FILES).await;
    assert_eq!(proxy.metric("lookups_total").await, 0.0);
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
