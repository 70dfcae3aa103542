//! The sandbox is strict enough to catch the proxy's mistakes.

mod draft;
mod real_clients;
mod storage;
mod unknowns;
mod uploads;

use crate::support::*;

async fn owner() -> (Sandbox, Client) {
    let sandbox = Sandbox::start().await;
    let owner = sandbox
        .direct
        .with("x-api-key", "sandbox-api-key")
        .with("content-type", "application/json");
    (sandbox, owner)
}

fn holder(sandbox: &Sandbox, header: &'static str, token: &Value) -> Client {
    sandbox
        .direct
        .with(header, token.as_str().unwrap())
        .with("content-type", "application/json")
}

async fn manager(sandbox: &Sandbox, owner: &Client) -> Client {
    let package = owner
        .fetch(&format!("{TEAM_PACKAGES}/package-sample"))
        .await;
    holder(sandbox, "x-package-token", &package["access_token"])
}

#[tokio::test]
async fn a_token_has_its_variants_rights_on_one_package_or_transfer() {
    let (sandbox, owner) = owner().await;
    let manager = manager(&sandbox, &owner).await;
    let link = sandbox
        .direct
        .fetch("/v1/links/link-recipient?secret=recipient-secret")
        .await;
    let reader = holder(&sandbox, "x-package-token", &link["package_token"]);
    let sent = owner
        .post(
            "/v1/portals/portal-open/packages",
            json!({ "name": "a", "sender": "a@example.com" }),
        )
        .await
        .ok();
    let writer = holder(&sandbox, "x-package-token", &sent["access_token"]);
    let own = sent["id"].as_str().unwrap();
    let started = manager.post(
        "/v1/packages/package-sample/transfer",
        json!({ "cloud_connection_id": "connection-s3" }),
    );
    let follower = holder(
        &sandbox,
        "x-transfer-token",
        &started.await.ok()["access_token"],
    );

    sandbox.set(json!({ "wrong_package_status": 404 })).await;
    for (client, method, path, status) in [
        (&owner, "GET", SAMPLE_FILES, 401),
        (&manager, "GET", SAMPLE_FILES, 200),
        (&manager, "GET", SAMPLE_DOWNLOAD, 403),
        (&manager, "GET", "/v1/packages/package-draft/files", 404),
        (
            &manager.with("x-api-key", "sandbox-api-key"),
            "GET",
            SAMPLE_FILES,
            400,
        ),
        (
            &manager.with("content-type", "text/plain"),
            "POST",
            "/v1/packages/package-sample/links",
            400,
        ),
        (&reader, "GET", SAMPLE_DOWNLOAD, 200),
        (&reader, "DELETE", "/v1/packages/package-sample", 403),
        (&writer, "POST", &format!("/v1/packages/{own}/links"), 403),
        (&follower, "GET", "/v1/transfers/transfer-sample", 404),
        (&owner, "POST", "/v1/teams/team-main/api_keys", 403),
    ] {
        assert_eq!(
            client.send(method, path, "").await.status,
            status,
            "{method} {path}"
        );
    }
}

#[tokio::test]
async fn tokens_expire() {
    let (sandbox, owner) = owner().await;
    sandbox.set(json!({ "token_seconds": 1 })).await;
    let manager = manager(&sandbox, &owner).await;
    eventually("it is refused", async || {
        manager.get(SAMPLE_FILES).await.status == 401
    })
    .await;
}

#[tokio::test]
async fn lists_are_paged_and_leave_out_unfinished_and_portal_packages() {
    let (sandbox, owner) = owner().await;
    sandbox.add_packages(60).await;
    for (query, total, on_page) in [("", 61, 50), ("?page=2", 61, 11), ("?status=new", 1, 1)] {
        let list = owner.fetch(&format!("{TEAM_PACKAGES}{query}")).await;
        assert_eq!(
            (
                &list["metadata"]["total"],
                list["records"].as_array().unwrap().len()
            ),
            (&json!(total), on_page)
        );
    }
    assert_eq!(
        owner.get(&format!("{TEAM_PACKAGES}?limit=51")).await.status,
        400
    );
}

#[tokio::test]
async fn links_lock_and_can_be_disabled_at_either_path() {
    let (sandbox, owner) = owner().await;
    let manager = manager(&sandbox, &owner).await;
    sandbox
        .set(json!({ "link_access_limit": 1, "opening_spends_link": true, "link_paths": "flat" }))
        .await;
    let link = manager
        .post("/v1/packages/package-sample/links", json!({}))
        .await
        .ok();
    let path = format!(
        "/v1/links/{}?secret={}",
        link["id"], link["download_secret"]
    )
    .replace('"', "");
    assert_eq!(
        (
            sandbox.direct.get(&path).await.status,
            sandbox.direct.get(&path).await.status
        ),
        (200, 403)
    );

    manager
        .send("DELETE", "/v1/links/link-recipient", "")
        .await
        .ok();
    assert_eq!(
        sandbox
            .direct
            .get("/v1/links/link-recipient?secret=recipient-secret")
            .await
            .status,
        403
    );
}

#[tokio::test]
async fn it_can_lock_an_account_and_limit_the_rate() {
    let (sandbox, owner) = owner().await;
    sandbox.set(json!({ "lockout_after": 1 })).await;
    let anyone = sandbox.direct.with("content-type", "application/json");
    for (password, status) in [
        ("sandbox-password", 200),
        ("wrong", 401),
        ("sandbox-password", 403),
    ] {
        let login = json!({ "email": "sandbox@example.com", "password": password });
        assert_eq!(anyone.post("/v1/auth", login).await.status, status);
    }
    sandbox.set(json!({ "rate_limit": 1 })).await;
    eventually("a 429", async || {
        owner.get("/v1/teams").await.header("retry-after") == Some("1")
    })
    .await;
}

#[tokio::test]
async fn a_link_counts_the_sessions_that_download_and_has_no_url() {
    let (sandbox, owner) = owner().await;
    let manager = manager(&sandbox, &owner).await;
    for (counts, statuses) in [
        ("sessions", [200, 200, 200, 403, 200]),
        ("downloads", [200, 200, 403, 403, 403]),
    ] {
        sandbox
            .set(json!({ "link_access_limit": 2, "link_counts": counts }))
            .await;
        let link = manager
            .post("/v1/packages/package-sample/links", json!({}))
            .await
            .ok();
        assert_eq!(link.get("url"), None);
        let path = format!(
            "/v1/links/{}?secret={}",
            link["id"], link["download_secret"]
        )
        .replace('"', "");
        let mut readers = Vec::new();
        for _ in 0..3 {
            readers.push(holder(
                &sandbox,
                "x-package-token",
                &sandbox.direct.fetch(&path).await["package_token"],
            ));
        }
        for (reader, status) in [0, 0, 1, 2, 0].into_iter().zip(statuses) {
            assert_eq!(
                readers[reader].get(SAMPLE_DOWNLOAD).await.status,
                status,
                "{counts}"
            );
        }
        assert_eq!(sandbox.direct.get(&path).await.status, 403);
    }
}

#[tokio::test]
async fn a_teamspace_lists_its_own_packages() {
    let (sandbox, owner) = owner().await;
    let space = owner
        .post("/v1/teams/team-main/spaces", json!({ "name": "Edit" }))
        .await
        .id();
    let package = owner
        .post(
            "/v1/teams/team-main/packages",
            json!({ "teamspace_id": space }),
        )
        .await
        .id();
    let path = format!("/v1/spaces/{space}/packages?new=true");
    let list = owner.fetch(&path).await;
    assert_eq!(
        (list.as_array().unwrap().len(), &list[0]["id"]),
        (1, &json!(package))
    );
    holder(&sandbox, "x-package-token", &list[0]["access_token"])
        .fetch(&format!("/v1/packages/{package}"))
        .await;
    assert_eq!(
        owner
            .with("x-api-key", "other-api-key")
            .get(&path)
            .await
            .status,
        404
    );
}

#[tokio::test]
async fn mistakes_get_an_error_in_masvs_format_that_names_them() {
    let (_sandbox, owner) = owner().await;
    for (method, path, body, status, cause) in [
        ("GET", "/v1/unheard-of", "", 404, "route"),
        ("PATCH", "/v1/teams", "", 404, "route"),
        ("GET", "/v1/jobs/transfer-sample", "", 404, "route"),
        ("DELETE", "/v1/links/link-recipient", "", 404, "route"),
        (
            "GET",
            &format!("{TEAM_PACKAGES}?page=first"),
            "",
            400,
            "page",
        ),
        ("POST", "/v1/teams/team-main/packages", "{", 400, "JSON"),
        ("POST", "/_sandbox/faults", r#"{"paht": "/"}"#, 400, "paht"),
        (
            "PATCH",
            "/_sandbox/settings",
            r#"{"expired_status": 500}"#,
            400,
            "expired_status",
        ),
        (
            "PATCH",
            "/_sandbox/settings",
            r#"{"storage_origin": "storage.test"}"#,
            400,
            "storage_origin",
        ),
    ] {
        let reply = owner.send(method, path, body).await;
        assert_eq!(
            (reply.status, &reply.json["errors"][0]["code"]),
            (status, &json!(status)),
            "{method} {path}"
        );
        assert!(
            reply.json["message"].as_str().unwrap().contains(cause),
            "{}",
            reply.text()
        );
    }
    owner
        .fetch(&format!("{TEAM_PACKAGES}?limit=51&limit=52"))
        .await;
}

#[tokio::test]
async fn it_can_refuse_a_repeated_post_and_compress_unasked() {
    let (sandbox, owner) = owner().await;
    sandbox.set(json!({ "repeated_post": "conflict" })).await;
    for (name, status) in [("a", 201), ("a", 409), ("a", 409), ("b", 201), ("a", 201)] {
        assert_eq!(
            owner
                .post("/v1/teams/team-main/tags", json!({ "name": name }))
                .await
                .status,
            status
        );
    }
    let plain = Client::built(&sandbox.origin, |builder| {
        builder.tls_certs_only([]).no_gzip()
    });
    for (gzip, asked, coding) in [
        ("when-asked", "gzip", Some("gzip")),
        ("when-asked", "identity", None),
        ("always", "identity", Some("gzip")),
        ("never", "gzip", None),
    ] {
        sandbox.set(json!({ "gzip": gzip })).await;
        let reply = plain
            .with("accept-encoding", asked)
            .get("/v1/system/packages/spec")
            .await;
        assert_eq!(reply.header("content-encoding"), coding, "{gzip}, {asked}");
        assert_eq!(
            sandbox.take_requests().await.last().unwrap().headers["accept-encoding"],
            asked
        );
    }
}
