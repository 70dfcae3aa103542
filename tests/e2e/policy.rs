//! Lists of roles, `explain --client`, and what keeps a client within one team.

use crate::support::*;

const BOTH: &str = "role = [\"upload\", \"download\"]";

#[tokio::test]
async fn each_role_of_a_list_keeps_its_own_limits() {
    let settings = format!("{BOTH}\nallow = [\"POST /packages/*/transfer\"]");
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
    let settings = format!("{BOTH}\ntokens = \"reveal\"");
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

#[tokio::test]
async fn explain_agrees_with_the_proxy_and_names_the_rule() {
    let clients = [
        (
            "viewer",
            "role = \"read-only\"\nallow = [\"POST /teams/*/tags\"]\ndeny = [\"GET /teams/*/members\"]",
        ),
        ("ingest", "role = \"upload\""),
        ("editor", BOTH),
    ];
    let (_sandbox, proxy) = pair_with(|setup| setup.clients(&clients, "")).await;
    let without_credential = proxy.setup.clone().env("MASV_API_KEY", "");
    for (number, method, path, code, rule) in [
        (1, "GET", SAMPLE_FILES, 0, "the role read-only covers"),
        (
            1,
            "POST",
            "/v1/teams/team-main/tags",
            0,
            "\"POST /teams/*/tags\" is in the client's allow list",
        ),
        (
            1,
            "GET",
            "/v1/teams/team-main/members",
            1,
            "\"GET /teams/*/members\" in its deny list",
        ),
        (1, "GET", SAMPLE_DOWNLOAD, 1, "role = \"download\""),
        (1, "GET", "/v1/teams/team-main%2Ftags", 1, "role_forbids"),
        (
            2,
            "GET",
            SAMPLE_DOWNLOAD,
            1,
            "role = [\"upload\", \"download\"]",
        ),
        (3, "GET", SAMPLE_FILES, 0, "the role download covers"),
        (
            3,
            "POST",
            "/v1/teams/team-main/packages",
            0,
            "the role upload covers",
        ),
    ] {
        let told = without_credential
            .finish(&["explain", "--client", clients[number - 1].0, method, path])
            .await;
        assert!(
            told.code == Some(code) && told.stdout.contains(rule),
            "{path}: {}{}",
            told.stdout,
            told.stderr
        );
        assert!(
            told.stdout
                .contains(["decision    allowed", "decision    refused"][code as usize])
        );
        assert!(!told.stdout.contains("\nlimit "), "{}", told.stdout);
        assert_eq!(
            proxy
                .as_client(number)
                .send(method, path, "{}")
                .await
                .status
                == 403,
            code == 1,
            "{path}"
        );
    }

    let limited = without_credential
        .finish(&["explain", "--client", "editor", "POST", SAMPLE_FILES])
        .await;
    assert!(
        limited.code == Some(0)
            && limited
                .stdout
                .contains("only packages that this client created")
    );
    let unknown = without_credential
        .finish(&["explain", "--client", "edtor", "GET", "/v1/teams"])
        .await;
    assert_eq!((unknown.code, unknown.stdout.as_str()), (Some(2), ""));
    assert!(
        unknown.stderr.contains("\"edtor\"") && unknown.stderr.contains("viewer, ingest, editor")
    );
    let built_in = Setup::without_upstream()
        .finish(&["explain", "--client", "local", "GET", "/v1/teams"])
        .await;
    assert!(built_in.code == Some(0) && built_in.stdout.contains("the role manage covers"));
}

#[tokio::test]
async fn explain_lists_the_calls_of_a_file_endpoint_and_agrees_with_it() {
    let clients = [
        ("viewer", "role = \"read-only\""),
        ("editor", BOTH),
        (
            "no-links",
            "deny = [\"POST /packages/*/links\", \"/packages/package-draft/**\", \"/portals/**\"]",
        ),
    ];
    let (_sandbox, proxy) = pair_with(|setup| setup.clients(&clients, "")).await;
    for (method, target, allowed) in [
        (
            "PUT",
            "/files/new/a.txt?team=team-main",
            [false, true, false],
        ),
        (
            "PUT",
            "/files/new/a.txt?team=team-main&to=a@example.com",
            [false, true, true],
        ),
        (
            "PUT",
            "/files/portals/open/a.txt?from=a@example.com",
            [false, true, false],
        ),
        ("GET", "/files/packages/package-sample/", [true, true, true]),
        (
            "GET",
            "/files/packages/package-sample/?tar",
            [false, true, true],
        ),
        (
            "GET",
            "/files/packages/package-sample/hello.txt",
            [false, true, true],
        ),
        (
            "GET",
            "/files/links/link-foreign?secret=foreign-secret",
            [false, true, true],
        ),
    ] {
        for (index, is_allowed) in allowed.into_iter().enumerate() {
            let told = proxy
                .setup
                .finish(&["explain", "--client", clients[index].0, method, target])
                .await;
            assert_eq!(
                told.code,
                Some((!is_allowed).into()),
                "{target}: {}{}",
                told.stdout,
                told.stderr
            );
            let client = proxy.as_client(index + 1);
            let client = if method == "GET" {
                client.with("x-link-password", "foreign-password")
            } else {
                client
            };
            let reply = client.send(method, target, "text").await;
            assert!(
                if is_allowed {
                    reply.status < 400
                } else {
                    reply.status == 403
                },
                "{target}: {}",
                reply.text()
            );
        }
    }
    let told = proxy
        .setup
        .finish(&[
            "explain",
            "--client",
            "no-links",
            "PUT",
            "/files/packages/package-draft/a",
        ])
        .await;
    assert!(
        told.stdout
            .contains("stops at    POST /v1/packages/package-draft/files\n"),
        "{}",
        told.stdout
    );
    let wrong = proxy
        .setup
        .finish(&["explain", "POST", "/files/new/a"])
        .await;
    assert!(
        wrong.code == Some(2) && wrong.stderr.contains("PUT /files/new/PATH"),
        "{}",
        wrong.stderr
    );
}

#[tokio::test]
async fn team_id_confines_no_client_and_an_account_for_each_team_does() {
    let accounts = "[accounts.shared]\napi_key = \"sandbox-api-key\"\nteam_id = \"team-main\"\n\
                    [accounts.single]\napi_key = \"other-api-key\"";
    let clients = [
        ("loose", "account = \"shared\""),
        ("confined", "account = \"single\""),
    ];
    let (_sandbox, proxy) = pair_with(|setup| setup.clients(&clients, accounts)).await;
    proxy
        .as_client(1)
        .fetch("/v1/packages/package-second/files")
        .await;
    proxy
        .as_client(2)
        .get("/v1/packages/package-second/files")
        .await
        .problem(404, "package_not_found");

    let report = proxy.setup.finish(&["check"]).await.stdout;
    assert_eq!(
        report
            .matches("team_id only says where to search first")
            .count(),
        1,
        "{report}"
    );
}
