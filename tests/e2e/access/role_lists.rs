//! A client with several roles gets the rights of each, and no more.

use crate::support::*;

const UPLOAD_AND_DOWNLOAD: &str = "role = [\"upload\", \"download\"]";

#[tokio::test]
async fn each_role_of_a_list_keeps_its_own_limits() {
    let settings = format!("{UPLOAD_AND_DOWNLOAD}\nallow = [\"POST /packages/*/transfer\"]");
    let (sandbox, proxy) =
        pair_with(|setup| setup.clients(&[("editor", &settings), ("boss", "")], "")).await;
    let editor = proxy.as_client(1);
    let own = journey::create_team_package(&editor).await;
    journey::upload(&editor, &own, &journey::content(0)).await;
    assert_eq!(
        journey::download(&editor, SAMPLE_DOWNLOAD).await,
        b"Hello from the sandbox.\n"
    );
    let transfer = journey::start_transfer(&proxy.as_client(2), "package-sample").await;
    editor.fetch(&format!("/v1/transfers/{transfer}")).await;
    let whole = proxy.as_client(2).get(TEAM_PACKAGES).await.text();
    assert!(whole.contains("recipient-secret"));
    assert!(
        !editor
            .get(TEAM_PACKAGES)
            .await
            .text()
            .contains("recipient-secret")
    );

    sandbox.take_calls().await;
    journey::add_file(&editor, "package-draft")
        .await
        .problem(403, "package_not_owned");
    editor
        .post("/v1/packages/package-sample/links", json!({}))
        .await
        .problem(403, "package_not_owned");
    editor
        .send("DELETE", "/v1/packages/package-sample", "")
        .await
        .problem(403, "package_not_owned");
    editor
        .post("/v1/packages/package-sample/transfer", json!({}))
        .await
        .problem(403, "package_not_owned");
    let detail = editor
        .post("/v1/teams/team-main/tags", json!({}))
        .await
        .problem(403, "role_forbids");
    assert!(
        detail.contains("the roles upload and download, which do not"),
        "{detail}"
    );
    editor
        .get("/_proxy/metrics")
        .await
        .problem(403, "role_forbids");
    assert_eq!(sandbox.take_calls().await, [""; 0]);

    journey::start_transfer(&editor, &own).await;
    editor
        .send("DELETE", &format!("/v1/packages/{own}"), "")
        .await
        .ok();
    assert_eq!(
        editor.fetch("/_proxy/status").await["client"]["role"],
        "upload, download"
    );
}

#[tokio::test]
async fn a_wide_role_in_a_list_is_not_held_back_by_a_narrow_one() {
    let (_sandbox, proxy) =
        pair_with(|setup| setup.clients(&[("app", "role = \"upload, Manage\"")], "")).await;
    let app = proxy.as_client(1);
    journey::add_file(&app, "package-draft").await.ok();
    assert!(
        app.get("/v1/packages/package-sample")
            .await
            .text()
            .contains("recipient-secret")
    );
    app.fetch("/_proxy/metrics").await;
    app.post("/v1/teams/team-main/api_keys", json!({}))
        .await
        .problem(403, "role_forbids");
}

#[tokio::test]
async fn a_list_reveals_the_tokens_of_its_roles_and_no_management_token() {
    let settings = format!("{UPLOAD_AND_DOWNLOAD}\ntokens = \"reveal\"");
    let (_sandbox, proxy) = pair_with(|setup| setup.clients(&[("app", &settings)], "")).await;
    let app = proxy
        .as_client(1)
        .with("x-link-password", "foreign-password");
    for (method, path, is_revealed) in [
        ("POST", "/v1/portals/portal-open/packages", true),
        ("GET", "/v1/links/link-foreign?secret=foreign-secret", true),
        ("POST", "/v1/teams/team-main/packages", false),
        ("GET", TEAM_PACKAGES, false),
        ("GET", "/v1/packages/package-sample/transfer", false),
    ] {
        assert_eq!(
            app.send(method, path, "{}")
                .await
                .ok()
                .to_string()
                .contains("\"eyJ"),
            is_revealed,
            "{path}"
        );
    }
}

#[tokio::test]
async fn an_empty_or_mistyped_list_of_roles_is_named() {
    for (role, expected) in [
        ("role = []", "clients[1].role: it is empty"),
        ("role = \"\"", "clients[1].role: it is empty"),
        (
            "role = [\"upload\", \"dowload\"]",
            "clients[1].role[2]: it must be one of: read-only",
        ),
    ] {
        let finished = Setup::without_upstream()
            .clients(&[("app", role)], "")
            .finish(&[])
            .await;
        assert!(
            finished.code == Some(2) && finished.stderr.contains(expected),
            "{}",
            finished.stderr
        );
    }
}
