//! A client that is confined to teams or portals reaches nothing outside them.

use nix::sys::signal::Signal;

use crate::support::intercepted::{self, intercepting};
use crate::support::raw::exchange;
use crate::support::*;

/// The first has no scope. The others may do all that a role can allow, and the last has only a portal.
const CLIENTS: [(&str, &str); 4] = [
    ("whole", ""),
    (
        "second",
        "role = 'admin'\nallow = ['/**']\nteams = ['team-second']",
    ),
    ("main", "teams = ['team-main']"),
    ("freelancer", "role = 'admin'\nportals = ['coded']"),
];

async fn start() -> (Sandbox, Proxy) {
    pair_with(|setup| {
        intercepting(setup)
            .with_login()
            .env("MASV_TEAM_ID", "team-main")
            .clients(&CLIENTS, "")
    })
    .await
}

/// Nothing that names a thing of team-main may reach MASV with a credential, unless it asks the client's own team.
async fn assert_nothing_reached(sandbox: &Sandbox, ids: &[&str], call: &str) {
    for sent in sandbox
        .take_requests()
        .await
        .into_iter()
        .filter(|sent| sent.credential != "none")
    {
        let asks_own_team = sent.method == "GET" && sent.path.contains("/teams/team-second/");
        assert!(
            asks_own_team || !ids.iter().any(|id| sent.path.contains(id)),
            "{call}: {sent:?}"
        );
        assert_eq!(sent.method, "GET", "{call}: {sent:?}");
    }
}

/// Returns the methods and paths that a row of the route table matches.
///
/// `ids` gives the id for each placeholder. Any other placeholder gets an id that does not exist.
fn calls_of<'a>(row: &'a toml::Value, ids: &[(&str, &str)]) -> Vec<(&'a str, String)> {
    let mut segments = Vec::new();
    for segment in row["path"].as_str().unwrap().split('/') {
        segments.push(match ids.iter().find(|(name, _)| *name == segment) {
            Some((_, id)) => id,
            None if segment.contains(['{', '*']) => "absent",
            None => segment,
        });
    }
    let path = format!("/v1{}", segments.join("/"));
    let methods = match row["method"].as_str().unwrap() {
        "*" => vec!["GET", "PUT", "DELETE"],
        method => vec![method],
    };
    methods
        .into_iter()
        .map(|method| (method, path.clone()))
        .collect()
}

#[tokio::test]
async fn no_row_reaches_another_team_with_a_cold_or_a_warm_cache() {
    let table: toml::Table = std::fs::read_to_string(project_file("src/masv/routes.toml"))
        .unwrap()
        .parse()
        .unwrap();
    let rows: Vec<_> = ["routes", "shapes"]
        .iter()
        .flat_map(|list| table[*list].as_array().unwrap())
        .collect();
    for is_warm in [false, true] {
        let (sandbox, proxy) = start().await;
        let owner = sandbox
            .direct
            .with("x-api-key", "sandbox-api-key")
            .with("content-type", "application/json");
        let tag = owner
            .post("/v1/teams/team-main/tags", json!({ "name": "a" }))
            .await
            .id();
        let webhook = owner
            .post(
                "/v1/teams/team-main/custom_webhooks",
                json!({ "name": "a" }),
            )
            .await
            .id();
        let ids = [
            ("{team}", "team-main"),
            ("{package}", "package-sample"),
            ("{file+}", "file-hello"),
            ("{transfer}", "transfer-sample"),
            ("{portal}", "portal-open"),
            ("{subdomain}", "open"),
            ("{space}", "space-sample"),
            ("{connection}", "connection-s3"),
            ("{link}", "link-recipient"),
            ("{tag}", &tag),
            ("{webhook}", &webhook),
        ];
        if is_warm {
            let calls = rows.iter().flat_map(|row| calls_of(row, &ids));
            for (_, path) in calls.filter(|(method, _)| *method == "GET") {
                proxy.as_client(1).get(&path).await;
                proxy.as_client(3).get(&path).await;
            }
        }
        sandbox.take_requests().await;
        for (row, client) in rows.iter().flat_map(|row| [(row, 2), (row, 4)]) {
            let is_public = row
                .get("owner")
                .is_some_and(|owner| owner.as_str() == Some("public"));
            for ((method, path), (_, absent)) in
                calls_of(row, &ids).into_iter().zip(calls_of(row, &[]))
            {
                let client = proxy.as_client(client).with(
                    "x-package-token",
                    "masv-proxy.package.management.package-sample",
                );
                let reply = client.send(method, &path, "").await;
                let call = format!("{method} {path}");
                if !is_public {
                    assert_eq!(
                        reply.json["reason"],
                        "out_of_scope",
                        "{call}: {}",
                        reply.text()
                    );
                    assert_eq!(
                        reply.text(),
                        client.send(method, &absent, "").await.text(),
                        "{call}"
                    );
                }
                let ids = ids.map(|(_, id)| id);
                let is_echo = |id: &str| is_public && path.contains(id);
                assert!(
                    !ids.iter()
                        .any(|id| reply.text().contains(id) && !is_echo(id)),
                    "{call}: {}",
                    reply.text()
                );
                assert_nothing_reached(&sandbox, &ids, &call).await;
            }
        }
    }
}

#[tokio::test]
async fn a_row_with_no_owner_is_refused_until_it_gets_one() {
    for (owner, status) in [("", 403), ("owner = 'team'", 404)] {
        let route =
            format!("[[routes]]\nmethod = 'GET'\npath = '/teams/{{team}}/reports'\n{owner}");
        let (sandbox, proxy) = pair_with(|setup| setup.clients(&CLIENTS, &route)).await;
        assert_eq!(
            proxy
                .as_client(3)
                .get("/v1/teams/team-main/reports")
                .await
                .status,
            status
        );
        assert_eq!(sandbox.take_calls().await.len(), usize::from(status == 404));
        proxy
            .as_client(2)
            .get("/v1/teams/team-main/reports")
            .await
            .problem(403, "out_of_scope");
    }
}

#[tokio::test]
async fn file_endpoints_intercepted_calls_and_odd_spellings_are_confined_alike() {
    let (sandbox, proxy) = start().await;
    let second = proxy.as_client(2);
    proxy
        .as_client(1)
        .get("/files/packages/package-sample/hello.txt")
        .await
        .ok();
    sandbox.take_requests().await;
    for (method, path) in [
        ("GET", "/files/packages/package-sample/hello.txt"),
        ("HEAD", "/files/packages/package-sample/hello.txt"),
        ("GET", "/files/packages/package-sample/"),
        ("GET", "/files/packages/package-sample/?tar"),
        ("GET", "/files/sent/?team=team-main"),
        ("GET", "/files/inbox/?portal=open"),
        ("PUT", "/files/packages/package-draft/a"),
        ("PUT", "/files/new/a?team=team-main&to=a@example.com"),
        ("PUT", "/files/portals/open/a?from=a@example.com"),
        ("GET", "/_proxy/metrics"),
    ] {
        let reply = second.send(method, path, "").await;
        assert!(
            reply.status == 403
                && reply
                    .header("proxy-status")
                    .unwrap()
                    .contains("out_of_scope"),
            "{path}: {}",
            reply.text()
        );
    }
    for path in [
        "/v1/teams/team-second/../team-main/packages",
        "/v1/teams/team-second%2F..%2Fteam-main/packages",
        "/v1/teams/team-main/../team-second/packages",
        "/v1/TEAMS/team%2Dmain/packages",
        "/v1/teams/team-second;/../team-main/packages",
        "/v1/packages/package-second/files/../../package-sample/files",
        "/v1/packages/package-second/transfer/transfer-sample",
    ] {
        let reply = exchange(
            &proxy,
            format!("GET {path} HTTP/1.1\r\nhost: localhost\r\nx-forwarded-for: 192.0.2.2\r\n\r\n"),
        )
        .await;
        assert!(
            reply.starts_with("HTTP/1.1 40") && reply.contains("proxy-status"),
            "{path}: {reply}"
        );
    }
    assert_nothing_reached(
        &sandbox,
        &[
            "team-main",
            "package-sample",
            "package-draft",
            "portal-open",
        ],
        "",
    )
    .await;

    let client = "[[clients]]\nname = 'app'\nfrom = ['127.0.0.1']\nteams = ['team-second']";
    let (_sandbox, proxy) = pair_with(|setup| intercepting(setup).config(client)).await;
    let app = intercepted::client(&proxy).await;
    app.get(SAMPLE_FILES).await.problem(403, "out_of_scope");
    app.fetch("/v1/packages/package-second/files").await;
}

#[tokio::test]
async fn a_confined_client_does_all_of_its_own_work_also_after_a_crash() {
    let (sandbox, mut proxy) = start().await;
    journey::all(&proxy.as_client(3)).await;
    let receipt = proxy
        .as_client(2)
        .send("PUT", "/files/new/a", "sent")
        .await
        .ok();
    let freelancer = proxy
        .as_client(4)
        .with("x-access-code", "sandbox-portal-code");
    let received = freelancer
        .send(
            "PUT",
            "/files/portals/coded/a?from=a@example.com",
            "received",
        )
        .await
        .ok();
    let transfer = journey::start_transfer(&proxy.as_client(3), "package-sample").await;
    journey::link_download(&proxy.as_client(2)).await;

    proxy.crash_and_restart().await;
    let file = |receipt: &Value| {
        format!(
            "/files/packages/{}/a",
            receipt["package_id"].as_str().unwrap()
        )
    };
    for (client, path, status) in [
        (2, file(&receipt), 200),
        (3, file(&receipt), 403),
        (3, file(&received), 200),
        (4, file(&received), 200),
        (2, file(&received), 403),
        (2, FOREIGN_DOWNLOAD.into(), 200),
        (4, FOREIGN_DOWNLOAD.into(), 403),
        (3, format!("/v1/transfers/{transfer}"), 200),
        (2, format!("/v1/transfers/{transfer}"), 403),
    ] {
        assert_eq!(
            proxy.as_client(client).get(&path).await.status,
            status,
            "{client} {path}"
        );
    }
    for path in [
        SAMPLE_FILES,
        SAMPLE_DOWNLOAD,
        TEAM_PACKAGES,
        "/v1/portals/portal-open",
        "/v1/transfers/transfer-sample",
    ] {
        proxy.as_client(3).fetch(path).await;
        sandbox.take_requests().await;
        proxy.as_client(3).fetch(path).await;
        assert_eq!(sandbox.take_requests().await.len(), 1, "{path}");
    }
}

#[tokio::test]
async fn a_link_to_another_teams_package_gives_only_the_links_rights() {
    let (sandbox, proxy) = start().await;
    let second = proxy.as_client(2);
    proxy.as_client(1).fetch(SAMPLE_FILES).await;
    second
        .fetch("/v1/links/link-recipient?secret=recipient-secret")
        .await;
    sandbox.take_requests().await;
    second
        .get("/files/packages/package-sample/hello.txt")
        .await
        .ok();
    for (method, path) in [("DELETE", ""), ("POST", "/links"), ("GET", "/transfer")] {
        second
            .send(method, &format!("/v1/packages/package-sample{path}"), "")
            .await
            .problem(403, "out_of_scope");
    }
    assert!(
        sandbox
            .take_requests()
            .await
            .iter()
            .all(|sent| sent.credential != "management")
    );
}

#[tokio::test]
async fn lists_and_pages_show_only_the_scope_and_a_reload_narrows_it() {
    let (_sandbox, proxy) = start().await;
    proxy
        .as_client(1)
        .get("/files/packages/package-sample/hello.txt")
        .await
        .ok();
    let second = proxy.as_client(2);
    for path in [
        "/v1/teams",
        "/_proxy/status",
        "/_proxy/",
        "/files/sent/",
        "/files/inbox/",
    ] {
        let text = second.get(path).await.text();
        assert!(
            !["team-main", "package-sample", "package-inbox"]
                .iter()
                .any(|id| text.contains(id)),
            "{path}: {text}"
        );
        assert_eq!(
            text.contains("-second"),
            path != "/files/inbox/",
            "{path}: {text}"
        );
    }
    assert_eq!(
        second.post("/v1/auth", json!({})).await.ok()["teams"],
        second.fetch("/v1/teams").await
    );

    proxy
        .as_client(3)
        .get("/files/packages/package-sample/hello.txt")
        .await
        .ok();
    let settings = std::fs::read_to_string(proxy.setup.path("config.toml")).unwrap();
    proxy.setup.write(
        "config.toml",
        settings.replace("'team-main'", "'team-gone'"),
    );
    proxy.process.line_with("reloaded the settings").await;
    proxy
        .as_client(3)
        .get("/files/packages/package-sample/hello.txt")
        .await
        .problem(403, "out_of_scope");
    assert!(
        proxy
            .setup
            .finish(&["check"])
            .await
            .stdout
            .contains("the account has no team \"team-gone\"")
    );
    let explained = process::finish(&mut Setup::without_upstream().command(
        process::BINARY,
        &[
            "explain",
            "--config",
            &proxy.setup.path("config.toml"),
            "--client",
            "second",
            "GET",
            TEAM_PACKAGES,
        ],
    ))
    .await
    .stdout;
    assert!(explained.contains("team-second"), "{explained}");
}

#[tokio::test]
async fn another_teams_id_in_a_body_or_a_query_is_refused() {
    let (sandbox, proxy) = start().await;
    let transfer = "/v1/packages/package-second/transfer";
    let portals = "/v1/teams/team-second/portals";
    let in_query = format!("{transfer}?cloud_connection_id=connection-s3");
    let padded = format!(
        r#"{{"a":"{}","cloud_connection_id":"connection-s3"}}"#,
        "x".repeat(2 << 20)
    );
    for (path, body) in [
        (transfer, r#"{"cloud_connection_id":"connection-s3"}"#),
        (
            transfer,
            r#"{"cloud_connection_id":"connection-s3","direction":"cloud_to_masv"}"#,
        ),
        (transfer, r#"{"cloud_connection_id":"no-such-connection"}"#),
        (transfer, r#"{"Cloud_Connection_ID":"connection-s3"}"#),
        (transfer, r#"{"cloud_connection_\u0069d":"connection-s3"}"#),
        (
            transfer,
            r#"{"cloud_connection_id":"connection-s3","cloud_connection_id":""}"#,
        ),
        (
            transfer,
            r#"{"cloud_connection_id":"connection-s3"} and more"#,
        ),
        (transfer, "cloud_connection_id=connection-s3"),
        (transfer, &padded),
        (&in_query, "{}"),
        (
            portals,
            r#"{"name":"a","configured_cloud_connections":[{"id":"connection-s3"}]}"#,
        ),
        (portals, r#"{"name":"a","teamspace_id":"space-sample"}"#),
        (
            portals,
            r#"{"name":"a","tag":{"id":"tag-of-another-team"}}"#,
        ),
        (
            "/v1/teams/team-second/packages",
            r#"{"name":"a","team_id":"team-main"}"#,
        ),
    ] {
        let reply = proxy.as_client(2).send("POST", path, body.to_owned()).await;
        reply.problem(403, "out_of_scope");
        assert_nothing_reached(&sandbox, &["connection-s3"], path).await;
    }
}

#[tokio::test]
async fn a_body_may_name_what_is_in_the_scope_and_hold_any_text() {
    let (sandbox, proxy) = start().await;
    let main = proxy.as_client(3);
    journey::start_transfer(&main, "package-sample").await;
    let connection =
        json!({ "name": "new", "provider": "frameio", "authorization": { "team_id": "theirs" } });
    let connection = main
        .post("/v1/teams/team-main/cloud_connections", connection)
        .await
        .id();
    let body = json!({ "cloud_connection_id": connection, "teamspace_id": "", "metadata": { "tag": "any" } });
    main.post("/v1/packages/package-sample/transfer", body.clone())
        .await
        .ok();
    let received = sandbox.take_requests().await;
    let text = body.to_string();
    assert!(received.iter().any(|sent| sent.body == text));
    assert_eq!(sandbox.stat("transfers_started").await, 2);
}

#[tokio::test]
#[ignore = "takes a minute"]
async fn a_subdomain_that_passes_to_another_portal_takes_the_scope_along() {
    let clients = [("freelancer", "portals = ['open']")];
    let (sandbox, proxy) = pair_with(|setup| setup.clients(&clients, "")).await;
    let of_new = json!({ "team": "team-main", "portal": "portal-coded", "count": 1 });
    let of_new = sandbox.control("packages", of_new).await;
    let old = [
        "/v1/portals/portal-open",
        "/v1/packages/package-inbox/files",
    ];
    let new = [
        "/v1/portals/portal-coded",
        &format!("/v1/packages/{}/files", of_new[0].as_str().unwrap()),
    ];
    let statuses = async |paths: [&str; 2]| {
        let client = proxy.as_client(1);
        [
            client.get(paths[0]).await.status,
            client.get(paths[1]).await.status,
        ]
    };
    assert_eq!(
        (statuses(old).await, statuses(new).await),
        ([200; 2], [403; 2])
    );

    for (portal, subdomain) in [("portal-open", "former"), ("portal-coded", "open")] {
        let change = json!({ "subdomain": subdomain }).to_string();
        let path = format!("/v1/portals/{portal}");
        sandbox.as_owner().send("PUT", &path, change).await.ok();
    }
    // The manual promises 90 seconds.
    eventually_within(2 * HANG, "the scope follows", async || {
        (statuses(old).await, statuses(new).await) == ([403; 2], [200; 2])
    })
    .await;
}

#[tokio::test]
async fn a_store_that_is_down_gives_503_and_leaves_no_refusal_behind() {
    let clients = [("freelancer", "portals = ['foreign']")];
    let (sandbox, mut proxy) = pair_with(|setup| {
        setup
            .env("MASV_PROXY_STATE_DIR", "state")
            .clients(&clients, "")
    })
    .await;
    let package = journey::create_portal_package(&proxy.as_client(1), "portal-foreign").await;
    proxy.process.kill().await;
    let state = proxy.setup.path("state");
    let aside = proxy.setup.path("aside");
    std::fs::rename(&state, &aside).unwrap();
    proxy.setup.write("state", "no directory");
    let proxy = proxy.setup.ready().await;
    let freelancer = proxy.as_client(1);
    let reply = journey::add_file(&freelancer, &package).await;
    reply.problem(503, "store_unavailable");

    proxy.process.signal(Signal::SIGSTOP);
    std::fs::remove_file(&state).unwrap();
    std::fs::rename(&aside, &state).unwrap();
    proxy.process.signal(Signal::SIGCONT);
    proxy.process.line_with("works again").await;
    journey::add_file(&freelancer, &package).await.ok();
    assert_eq!(sandbox.stat("files_created").await, 1);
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
