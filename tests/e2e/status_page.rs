//! What the status page and its JSON tell the operator, and what a refused browser sees.

use std::time::{Duration, SystemTime};

use rcgen::{CertificateParams, DnType, KeyPair};

use crate::support::certs::Certs;
use crate::support::process::{Process, address_in, command, free_port};
use crate::support::*;

const ADMIN: &str = "admin_listen = \"127.0.0.1:0\"";
const BROWSER: &str = "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8";

async fn operator(proxy: &Proxy) -> Client {
    Client::new(&address_in(
        &proxy.process.line_with("serving probes").await,
    ))
}

async fn page(viewer: &Client) -> String {
    viewer.get("/_proxy/").await.text()
}

fn columns(rows: &Value, names: &[&str]) -> Value {
    rows.as_array()
        .unwrap()
        .iter()
        .map(|row| {
            names
                .iter()
                .map(|name| row[name].clone())
                .collect::<Value>()
        })
        .collect()
}

#[tokio::test]
async fn a_failed_reload_and_warnings_show_until_they_are_fixed() {
    let clients = [
        ("boss", "allow = [\"/mistyped\"]"),
        ("viewer", "role = \"read-only\""),
    ];
    let (_sandbox, proxy) = pair_with(|setup| setup.clients(&clients, "")).await;
    let boss = proxy.as_client(1);
    let viewer = proxy.as_client(2);
    let first = std::fs::read_to_string(proxy.setup.path("config.toml")).unwrap();
    let before = page(&boss).await;
    assert!(
        before.contains(">ready<") && before.contains("matches no known route"),
        "{before}"
    );

    proxy
        .setup
        .write("config.toml", format!("\"<b>\" = 1\n{first}"));
    proxy.process.line_with("not reloading").await;
    let settings = &boss.fetch("/_proxy/status").await["settings"];
    assert!(
        settings["reload_error"].as_str().unwrap().contains("<b>"),
        "{settings}"
    );
    assert!(
        settings["warnings"][0]
            .as_str()
            .unwrap()
            .contains("/mistyped"),
        "{settings}"
    );
    let broken = page(&boss).await;
    assert!(
        broken.contains(">needs attention<") && broken.contains("&lt;b&gt;"),
        "{broken}"
    );
    assert!(
        !broken.contains(">ready<") && !broken.contains("<b>"),
        "{broken}"
    );
    for path in ["/_proxy/", "/_proxy/status"] {
        let text = viewer.get(path).await.text();
        assert!(
            text.contains("The log names the cause") && !text.contains("config.toml"),
            "{text}"
        );
    }

    proxy.setup.write(
        "config.toml",
        format!("workers = 3\n{}", first.replace("/mistyped", "/teams")),
    );
    proxy.process.line_with("reloaded the settings").await;
    let settings = &boss.fetch("/_proxy/status").await["settings"];
    assert_eq!(settings["reload_error"], Value::Null);
    assert_eq!(
        settings["warnings"],
        json!(["these changes need a restart: workers"])
    );
    assert!(page(&boss).await.contains(">ready<"));
}

#[tokio::test]
async fn each_client_has_its_roles_and_counts_which_outlast_a_reload() {
    let clients = [
        ("editor", "role = [\"upload\", \"download\"]"),
        ("idle", ""),
    ];
    let (_sandbox, proxy) = pair_with(|setup| setup.clients(&clients, ADMIN)).await;
    let operator = operator(&proxy).await;
    let editor = proxy.as_client(1);
    editor.fetch(SAMPLE_FILES).await;
    editor.fetch(SAMPLE_FILES).await;
    editor
        .post("/v1/teams/team-main/tags", json!({}))
        .await
        .problem(403, "role_forbids");
    proxy
        .as_client(3)
        .get("/v1/teams")
        .await
        .problem(403, "client_not_allowed");
    proxy
        .setup
        .clone()
        .clients(&clients, &format!("{ADMIN} # changed"));
    proxy.process.line_with("reloaded the settings").await;

    let own = json!(["editor", ["upload", "download"], "default", 3, 1]);
    let all = json!([own, ["idle", ["manage"], "default", 0, 0]]);
    for (viewer, rows, sums) in [(&operator, all, [4, 2]), (&editor, json!([own]), [3, 1])] {
        let status = viewer.fetch("/_proxy/status").await;
        assert_eq!(
            columns(
                &status["clients"],
                &["name", "roles", "account", "requests", "errors"]
            ),
            rows
        );
        let sum = |name| {
            status["history"][name]
                .as_array()
                .unwrap()
                .iter()
                .flat_map(Value::as_u64)
                .sum::<u64>()
        };
        assert_eq!(["requests", "errors"].map(sum), sums);
        let page = page(viewer).await;
        assert!(
            page.contains("upload, download") && page.contains("<rect class=\"errors\""),
            "{page}"
        );
    }
    assert!(
        !page(&editor).await.contains("idle") && !page(&proxy.as_client(2)).await.contains("<rect")
    );
}

#[tokio::test]
async fn repeated_refusals_are_folded_and_push_out_no_other() {
    let (_sandbox, proxy) =
        pair_with(|setup| setup.clients(&[("app", "role = \"read-only\"")], ADMIN)).await;
    let app = proxy.as_client(1);
    app.send("DELETE", "/v1/packages/rare", "")
        .await
        .problem(403, "role_forbids");
    for number in 0..25 {
        app.send("DELETE", "/v1/packages/often", "")
            .await
            .problem(403, "role_forbids");
        proxy
            .as_client(9)
            .get(&format!("/v1/packages/{number}"))
            .await
            .problem(403, "client_not_allowed");
    }
    let operator = operator(&proxy).await;
    assert_eq!(
        columns(
            &operator.fetch("/_proxy/status").await["refusals"],
            &["call", "count"]
        ),
        json!([
            ["GET /v1/packages/24", 25],
            ["DELETE /v1/packages/often", 25],
            ["DELETE /v1/packages/rare", 1]
        ])
    );
    assert_eq!(page(&operator).await.matches("25 times since").count(), 2);
}

#[tokio::test]
async fn it_says_whether_this_is_the_sandbox_and_how_long_it_has_run() {
    let embedded = Setup::without_upstream()
        .env("MASV_API_KEY", "")
        .args(&["--sandbox"])
        .ready()
        .await;
    for (proxy, is_sandbox) in [
        (&embedded, true),
        (&Setup::without_upstream().start().await, false),
    ] {
        assert_eq!(proxy.fetch("/_proxy/status").await["sandbox"], is_sandbox);
        assert_eq!(
            page(proxy).await.contains("This is the sandbox"),
            is_sandbox
        );
    }
    let uptime = async || {
        embedded.fetch("/_proxy/status").await["uptime_seconds"]
            .as_u64()
            .unwrap()
    };
    let first = uptime().await;
    eventually("the uptime grows", async || uptime().await > first).await;
    for (target, refreshes) in [("/_proxy/", true), ("/_proxy/?refresh=off", false)] {
        assert_eq!(
            embedded
                .get(target)
                .await
                .text()
                .contains("http-equiv=\"refresh\""),
            refreshes
        );
    }
}

#[tokio::test]
async fn certificate_expiry_is_on_the_page_and_in_the_metrics_and_follows_a_renewal() {
    let certs = Certs::generate();
    let listeners = ["--listen", "127.0.0.1:0", "--listen", "tls:127.0.0.1:0"];
    let proxy = Setup::without_upstream()
        .config(&certs.server_settings())
        .args(&listeners)
        .start()
        .await;
    let listed = columns(
        &proxy.fetch("/_proxy/status").await["certificates"],
        &["setting", "subject"],
    );
    assert_eq!(
        listed,
        json!([
            ["tls.cert_file", "CN=test server"],
            ["tls.client_ca_file", "CN=test CA"]
        ])
    );

    let key = KeyPair::generate().unwrap();
    let hour = Duration::from_secs(3600);
    let now = SystemTime::now();
    for (end, text, is_due) in [
        (now + 73 * hour, "expires in 3 days", true),
        (now - hour, "has expired", true),
        (now + 2401 * hour, "expires in 100 days", false),
    ] {
        let mut params = CertificateParams::default();
        params
            .distinguished_name
            .push(DnType::CommonName, "a \"new\" one");
        params.not_after = end.into();
        std::fs::write(certs.path("server.key"), key.serialize_pem()).unwrap();
        std::fs::write(
            certs.path("server.pem"),
            params.self_signed(&key).unwrap().pem(),
        )
        .unwrap();
        let expected = end
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap()
            .as_secs() as f64;
        let series = r#"certificate_expiry_timestamp_seconds{setting="tls.cert_file""#;
        eventually("the metric follows", async || {
            proxy.metric(series).await == expected
        })
        .await;
        let page = page(&proxy).await;
        assert!(
            page.contains(text) && page.contains("Renew it in the file") == is_due,
            "{page}"
        );
    }
    assert!(
        proxy
            .get("/_proxy/metrics")
            .await
            .text()
            .contains(r#"subject="CN=a \"new\" one"}"#)
    );
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_stores_problem_shows_for_as_long_as_it_lasts() {
    let port = free_port().to_string();
    let directory = tempfile::TempDir::new().unwrap();
    let args = [
        "--bind",
        "127.0.0.1",
        "--port",
        &port,
        "--save",
        "",
        "--requirepass",
        "the-earlier-one",
    ];
    let redis = Process::spawn(command("redis-server").args(args).current_dir(&directory));
    redis.line_with("Ready to accept").await;
    let (_sandbox, proxy) = pair_with(|setup| {
        let setup = setup.env("MASV_PROXY_STORE", &format!("redis://127.0.0.1:{port}"));
        setup
            .env("MASV_PROXY_STORE_KEY", &"k".repeat(32))
            .env("MASV_PROXY_STORE_PASSWORD", "the-later-one")
    })
    .await;
    for failures in 1..=3 {
        eventually("another failure", async || {
            proxy.metric("store_errors_total").await >= failures.into()
        })
        .await;
        let store = &proxy.fetch("/_proxy/status").await["store"];
        let page = page(&proxy).await;
        for text in [store["problem"].as_str().unwrap(), &page] {
            assert!(
                text.to_lowercase().contains("store_password") && !text.contains("the-later-one"),
                "{text}"
            );
        }
        assert!(store["working"] == false && page.contains(">needs attention<"));
    }

    let mut change = command("redis-cli");
    change.args(["-h", "127.0.0.1", "-p", &port, "-a", "the-earlier-one"]);
    process::finish(change.args(["config", "set", "requirepass", "the-later-one"])).await;
    eventually("the problem is gone", async || {
        page(&proxy).await.contains(">ready<")
    })
    .await;
    assert_eq!(
        proxy.fetch("/_proxy/status").await["store"]["problem"],
        Value::Null
    );
}

#[tokio::test]
async fn a_refused_browser_gets_a_page_and_a_program_gets_json() {
    let (_sandbox, proxy) =
        pair_with(|setup| setup.clients(&[("app", "rate_limit = \"2/h\"")], "")).await;
    let stranger = proxy.as_client(2).with("accept", BROWSER);
    let app = proxy.as_client(1).with("accept", BROWSER);
    let masvs_own = app.get("/v1/teams/team-main/unknown").await;
    assert!(
        masvs_own.status == 404 && masvs_own.json.is_object(),
        "{}",
        masvs_own.text()
    );

    for (browser, path, status, text) in [
        (
            &stranger,
            "/_proxy/",
            403,
            "No client matches the address 192.0.2.2",
        ),
        (&stranger, "/v1/teams", 403, "client_not_allowed"),
        (&app, "/v1/packages/%3Cb%3E/files", 404, "&lt;b&gt;"),
        (&app, "/v1/teams", 429, "rate_limited"),
    ] {
        let reply = browser.get(path).await;
        assert_eq!(
            (reply.status, reply.header("content-type")),
            (status, Some("text/html; charset=utf-8"))
        );
        let page = reply.text();
        assert!(
            page.contains(text) && page.ends_with("</html>") && !page.contains("<b>"),
            "{page}"
        );
        assert!(
            page.contains("href=\"/files/\"") && page.contains("href=\"/_proxy/\""),
            "{page}"
        );
        assert!(
            reply.header("proxy-status").is_some()
                && reply.header("retry-after").is_some() == (status == 429)
        );
    }
    let java = "text/html, image/gif, image/jpeg, *; q=.2, */*; q=.2";
    stranger
        .with("accept", java)
        .get("/v1/teams")
        .await
        .problem(403, "client_not_allowed");
}

#[tokio::test]
async fn it_says_when_masv_fails_and_counts_its_errors_apart_from_the_clients() {
    let (sandbox, proxy) = pair().await;
    for _ in 0..3 {
        proxy
            .get("/v1/teams/team-main/unknown")
            .await
            .assert_from_masv(404);
    }
    assert!(page(&proxy).await.contains(">ready<"));
    sandbox
        .fault(json!({ "path": "/tags", "status": 500, "times": 1000 }))
        .await;
    for _ in 0..3 {
        proxy
            .get("/v1/teams/team-main/tags")
            .await
            .assert_from_masv(500);
    }
    let status = proxy.fetch("/_proxy/status").await;
    let failing = page(&proxy).await;
    assert_eq!(
        columns(&status["clients"], &["errors", "masv_errors"]),
        json!([[6, 3]])
    );
    assert!(
        failing.contains(">needs attention<") && failing.contains("MASV is failing"),
        "{failing}"
    );
    proxy.fetch(SAMPLE_FILES).await;
    assert!(page(&proxy).await.contains(">ready<"));
}

#[tokio::test]
async fn it_says_when_other_clients_are_hidden() {
    let (_sandbox, proxy) =
        pair_with(|setup| setup.clients(&[("one", ""), ("other", "")], ADMIN)).await;
    let alone = Setup::without_upstream().start().await;
    for (viewer, hides) in [
        (&proxy.as_client(1), true),
        (&operator(&proxy).await, false),
        (&alone, false),
    ] {
        assert_eq!(page(viewer).await.contains("--admin-listen"), hides);
    }
}
