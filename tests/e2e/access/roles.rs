//! A role allows exactly its own calls, and nothing gets around it.

use super::{ROLES, one_client_for_each_role};
use crate::support::raw::exchange;
use crate::support::*;

/// `fixtures/roles.txt` is written apart from the route table, and must name each of its rows.
#[tokio::test]
async fn every_role_against_every_row() {
    let expected: Vec<Vec<&str>> = include_str!("../fixtures/roles.txt")
        .lines()
        .filter(|line| !line.starts_with('#'))
        .map(|line| line.split_whitespace().collect())
        .collect();
    let table: toml::Table = std::fs::read_to_string(project_file("src/masv/routes.toml"))
        .unwrap()
        .parse()
        .unwrap();
    let rows = ["routes", "shapes"]
        .iter()
        .flat_map(|list| table[*list].as_array().unwrap());
    let rows: Vec<_> = rows
        .map(|row| {
            [
                row["method"].as_str().unwrap(),
                row["path"].as_str().unwrap(),
            ]
        })
        .collect();
    assert_eq!(
        rows,
        expected
            .iter()
            .map(|line| [line[1], line[2]])
            .collect::<Vec<_>>()
    );

    let (sandbox, proxy) = one_client_for_each_role("").await;
    let package = journey::create_team_package(&proxy.as_client(3)).await;
    let transfer = journey::start_transfer(&proxy.as_client(4), &package).await;
    proxy
        .as_client(4)
        .fetch(&format!("/v1/packages/{package}/files"))
        .await;
    proxy
        .as_client(4)
        .get(&format!("/v1/packages/{package}/files/F/download"))
        .await;
    proxy
        .as_client(5)
        .post("/v1/teams/team-main/api_keys", json!({}))
        .await;
    sandbox
        .fault(json!({ "status": 418, "times": 10_000 }))
        .await;
    for line in expected {
        let fill = |part: &str| match part {
            "{package}" => package.clone(),
            "{transfer}" => transfer.clone(),
            _ => if part.contains(['{', '*']) { "x" } else { part }.to_owned(),
        };
        let method = line[1].replace('*', "PATCH");
        let path = format!(
            "/v1{}",
            line[2].split('/').map(fill).collect::<Vec<_>>().join("/")
        );
        for (index, role) in ROLES.iter().enumerate() {
            sandbox.take_calls().await;
            let reply = proxy.as_client(index + 1).send(&method, &path, "").await;
            let calls = sandbox.take_calls().await;
            if line[0].as_bytes()[index] == b'-' {
                assert!(
                    reply.problem(403, "role_forbids").contains("role = ") && calls.is_empty(),
                    "{role}: {method} {path}"
                );
            } else {
                assert_eq!(
                    reply.status,
                    if path == "/v1/auth" { 200 } else { 418 },
                    "{role}: {method} {path}: {}",
                    reply.text()
                );
            }
        }
    }
}

#[tokio::test]
async fn no_other_spelling_of_a_refused_call_gets_through() {
    let (sandbox, proxy) = one_client_for_each_role("deny = [\"DELETE /v1/packages/*\"]").await;
    let refused = async |client: usize, call: &str, rest: &str| {
        let reply = exchange(
            &proxy,
            format!(
                "{call} HTTP/1.1\r\nhost: localhost\r\nx-forwarded-for: 192.0.2.{client}\r\n{rest}"
            ),
        )
        .await;
        assert!(
            reply.starts_with("HTTP/1.1 40") && reply.contains("proxy-status"),
            "{call}: {reply}"
        );
    };
    for (client, method, path) in [
        (4, "POST", "/teams/team-main/api_keys"),
        (5, "DELETE", "/packages/package-sample"),
        (
            1,
            "GET",
            "/packages/package-sample/files/file-hello/download",
        ),
    ] {
        let (parent, last) = path.rsplit_once('/').unwrap();
        let encoded: String = last.bytes().map(|byte| format!("%{byte:02X}")).collect();
        for spelling in [
            format!("/v1{path}"),
            format!("/v1.1{path}"),
            format!("/V27beta{}", path.to_uppercase()),
            format!("/%761{parent}/{encoded}"),
            format!("/v1{parent}/{}", encoded.replace('%', "%25")),
            format!("//v1/{}//", path.replace('/', "//")),
            format!("/v1{path}/."),
            format!("/v1{path};x=1"),
            format!("/v1{path}%20"),
            format!("/v1{path}%00"),
            format!("/v1{path}?x=/../teams"),
            format!("/v1{path}#/../../x"),
            format!("/v1{parent}%2F{last}"),
            format!("/v1{parent}\\{last}"),
            format!("/v1/teams/..{path}"),
            format!("/v1/teams/%2e%2E{path}"),
            format!("/v1/x/../../v1{path}"),
            format!("/v1{parent}/a%2Fb/../{last}"),
            format!("/v1{parent}/x//../{last}"),
            format!("/v1{path}%2F..%2F..%2F..%2Fteams"),
            format!("/v1/v1{path}"),
            format!("http://localhost/v1{path}"),
            path.to_owned(),
        ] {
            refused(client, &format!("{method} {spelling}"), "\r\n").await;
        }
        refused(
            client,
            &format!("{} /v1{path}", method.to_lowercase()),
            "\r\n",
        )
        .await;
    }
    refused(4, "DELETE /v1/api_keys/K/../../tags/T", "\r\n").await;
    refused(
        5,
        "POST /v1/packages/package-sample?%5Fmethod=DELETE",
        "\r\n",
    )
    .await;
    refused(
        5,
        "POST /v1/packages/package-sample",
        "content-type: application/x-www-form-urlencoded\r\ncontent-length: 14\r\n\r\n_method=DELETE",
    )
    .await;
    assert_eq!(sandbox.take_calls().await, [""; 0]);

    let overrides = [
        "x-http-method-override",
        "x-http-method",
        "x-method-override",
        "x_http_method_override",
        "x-original-url",
    ];
    overrides
        .iter()
        .fold(proxy.as_client(1), |client, name| {
            client.with(name, "DELETE")
        })
        .fetch("/v1/packages/package-sample")
        .await;
    assert!(
        sandbox
            .take_requests()
            .await
            .iter()
            .all(|call| !call.headers.to_string().contains("DELETE"))
    );
}

#[tokio::test]
async fn patterns_widen_and_narrow_a_role_and_no_handle_does() {
    let settings = "role = \"read-only\"\nallow = [\"POST /teams/*/tags\", \"/v1/unseen/**\"]\ndeny = [\"GET \
                    /teams/{team}/members\", \"/unseen/closed\"]";
    let row = "routes = [{ method = '*', path = '/unseen/closed' }]";
    let (sandbox, proxy) = pair_with(|setup| setup.clients(&[("viewer", settings)], row)).await;
    let client = proxy
        .as_client(1)
        .with("x-package-token", "masv-proxy.package.read.package-sample");
    client
        .post("/v1/teams/team-main/tags", json!({ "name": "t" }))
        .await
        .ok();
    client.get("/v1/unseen/open").await.assert_from_masv(404);
    assert!(
        client
            .get("/v1/teams/team-main/members")
            .await
            .problem(403, "denied_by_pattern")
            .contains("GET /teams/{team}/members")
    );
    assert_eq!(
        client
            .send("HEAD", "/v1/teams/team-main/members", "")
            .await
            .status,
        403
    );
    client
        .get("/v1/unseen/closed")
        .await
        .problem(403, "denied_by_pattern");
    client
        .get(SAMPLE_DOWNLOAD)
        .await
        .problem(403, "role_forbids");
    client.get("/v1/other").await.problem(403, "role_forbids");
    assert_eq!(
        sandbox.take_calls().await,
        [
            "POST /v1/teams/team-main/tags api-key 201",
            "GET /v1/unseen/open api-key 404"
        ]
    );
}

#[tokio::test]
async fn reveal_hands_over_only_what_the_role_may_do() {
    let (_sandbox, proxy) = one_client_for_each_role("tokens = \"reveal\"").await;
    let mut revealed = Vec::new();
    for (index, role) in ROLES.iter().enumerate() {
        let client = proxy
            .as_client(index + 1)
            .with("x-link-password", "foreign-password");
        for (kind, method, path) in [
            ("management", "GET", TEAM_PACKAGES),
            ("management", "POST", "/v1/teams/team-main/packages"),
            ("write", "POST", "/v1/portals/portal-open/packages"),
            (
                "read",
                "GET",
                "/v1/links/link-foreign?secret=foreign-secret",
            ),
            ("transfer", "GET", "/v1/packages/package-sample/transfer"),
            ("user", "POST", "/v1/auth"),
        ] {
            if client
                .send(method, path, "{}")
                .await
                .text()
                .contains("\"eyJ")
            {
                revealed.push(format!("{role} {kind}"));
            }
        }
    }
    revealed.dedup();
    let wide = ["manage", "admin"].into_iter().flat_map(|role| {
        ["management", "write", "read", "transfer"].map(|kind| format!("{role} {kind}"))
    });
    assert_eq!(
        revealed,
        ["download read".into(), "upload write".into()]
            .into_iter()
            .chain(wide)
            .collect::<Vec<String>>()
    );
}

#[tokio::test]
async fn upload_clients_touch_only_what_they_created_also_after_a_restart() {
    let role = "role = \"upload\"\nallow = [\"GET /transfers/*\"]";
    let (sandbox, mut proxy) =
        pair_with(|setup| setup.clients(&[("first", role), ("second", role)], "")).await;
    let packages = [
        journey::create_team_package(&proxy.as_client(1)).await,
        journey::create_portal_package(&proxy.as_client(1), "portal-open").await,
    ];
    proxy.crash_and_restart().await;
    for package in &packages {
        sandbox.take_calls().await;
        let intruder = proxy.as_client(2).with(
            "x-package-token",
            &format!("masv-proxy.package.write.{package}"),
        );
        journey::add_file(&intruder, package)
            .await
            .problem(403, "package_not_owned");
        intruder
            .get(&format!("{TEAM_PACKAGES}/{package}"))
            .await
            .problem(403, "package_not_owned");
        assert_eq!(sandbox.take_calls().await, [""; 0]);
        journey::upload(&proxy.as_client(1), package, &journey::content(0)).await;
    }
    let first = proxy.as_client(1).with(
        "x-transfer-token",
        &format!("masv-proxy.transfer.{}.transfer-sample", packages[0]),
    );
    proxy
        .as_client(1)
        .get("/v1/transfers/transfer-sample")
        .await
        .problem(403, "package_not_owned");
    first
        .get("/v1/transfers/transfer-sample")
        .await
        .problem(403, "package_not_owned");
    journey::add_file(&first, "package-draft")
        .await
        .problem(403, "package_not_owned");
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
