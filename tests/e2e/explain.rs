//! `explain --client` agrees with what the proxy does.

use crate::support::*;

const UPLOAD_AND_DOWNLOAD: &str = "role = [\"upload\", \"download\"]";

#[tokio::test]
async fn explain_agrees_with_the_proxy_and_names_the_rule() {
    let clients = [
        (
            "viewer",
            "role = \"read-only\"\nallow = [\"POST /teams/*/tags\"]\ndeny = [\"GET /teams/*/members\"]",
        ),
        ("ingest", "role = \"upload\""),
        ("editor", UPLOAD_AND_DOWNLOAD),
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
        ("editor", UPLOAD_AND_DOWNLOAD),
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
