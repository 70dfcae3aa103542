//! Changing settings, secrets and certificates while the proxy runs.

mod new_secrets;
mod one_secret;
mod revocation;
mod secret_commands;

use std::os::unix::fs::symlink;

use nix::sys::signal::Signal;

use crate::support::certs::Certs;
use crate::support::*;

fn local_client(role: &str) -> String {
    format!("[[clients]]\nname = \"app\"\nfrom = [\"127.0.0.1\"]\nrole = {role:?}\n")
}

#[tokio::test]
async fn clients_and_routes_change_and_tokens_and_calls_under_way_stay() {
    let (sandbox, proxy) =
        pair_with(|setup| setup.password_only().config(&local_client("manage"))).await;
    proxy.fetch(SAMPLE_DOWNLOAD).await;
    sandbox.take_calls().await;
    sandbox
        .fault(json!({ "path": "/download", "hold": true }))
        .await;
    let change = async {
        sandbox.wait_for_requests(1).await;
        let route = "[[routes]]\nmethod = \"GET\"\npath = \"/unseen\"\ntakes = [\"none\"]\nrole = \"read-only\"";
        proxy
            .setup
            .write("config.toml", local_client("read-only") + route);
        proxy.process.line_with("reloaded the settings").await;
        proxy
            .get(SAMPLE_DOWNLOAD)
            .await
            .problem(403, "role_forbids");
        sandbox.release().await;
    };
    tokio::join!(proxy.fetch(SAMPLE_DOWNLOAD), change);
    proxy.fetch(SAMPLE_FILES).await;
    proxy.get("/v1/unseen").await.assert_from_masv(404);
    let expected = [
        format!("GET {SAMPLE_DOWNLOAD} read 200"),
        format!("GET {SAMPLE_FILES} management 200"),
        "GET /v1/unseen none 404".into(),
    ];
    assert_eq!(sandbox.take_calls().await, expected);
}

#[tokio::test]
async fn no_request_is_dropped_by_repeated_hangups() {
    let (_sandbox, proxy) = pair().await;
    let reloads = async {
        for count in 1..=5 {
            proxy.process.signal(Signal::SIGHUP);
            proxy
                .process
                .lines_with("reloaded the settings", count)
                .await;
        }
    };
    let traffic = async {
        loop {
            futures_util::future::join_all([SAMPLE_FILES; 4].map(|path| proxy.fetch(path))).await;
        }
    };
    tokio::select! { () = reloads => {}, () = traffic => {} }
    assert_eq!(proxy.metric("lookups_total").await, 1.0);
}

#[tokio::test]
async fn a_broken_file_changes_nothing_and_a_restart_is_asked_for_where_needed() {
    let (_sandbox, proxy) = pair_with(|setup| setup.config(&local_client("manage"))).await;
    for (count, (text, cause)) in [
        ("[[clients", "line 1"),
        ("", "is empty"),
        ("clinets = []", "clients?"),
    ]
    .iter()
    .enumerate()
    {
        proxy.setup.write("config.toml", text);
        assert!(
            proxy
                .process
                .lines_with("the earlier settings stay in force", count + 1)
                .await[count]
                .contains(cause)
        );
        proxy.fetch(SAMPLE_DOWNLOAD).await;
        assert_eq!(proxy.metric("settings_current").await, 0.0);
    }
    proxy.setup.write(
        "config.toml",
        format!("workers = 3\n{}", local_client("admin")),
    );
    assert!(
        proxy
            .process
            .line_with("need a restart")
            .await
            .ends_with(": workers")
    );
    proxy.process.line_with("reloaded the settings").await;
    assert_eq!(
        proxy.fetch("/_proxy/status").await["client"]["role"],
        "admin"
    );
    assert_eq!(proxy.metric("settings_current").await, 1.0);
}

#[tokio::test]
async fn a_secret_is_followed_through_kubernetes_symlink_swap() {
    let sandbox = Sandbox::start().await;
    let setup = Setup::new(&sandbox.origin)
        .env("MASV_API_KEY", "")
        .env("MASV_API_KEY_FILE", "key");
    let publish = |version: &str, key: &str| {
        std::fs::create_dir(setup.path(version)).unwrap();
        setup.write(&format!("{version}/key"), key);
        symlink(version, setup.path("..data_tmp")).unwrap();
        std::fs::rename(setup.path("..data_tmp"), setup.path("..data")).unwrap();
    };
    publish("..1", "sandbox-api-key");
    symlink("..data/key", setup.path("key")).unwrap();
    let proxy = setup.ready().await;
    proxy.fetch(SAMPLE_FILES).await;

    publish("..2", "other-api-key");
    proxy.process.line_with("reloaded the settings").await;
    assert_eq!(proxy.fetch("/v1/teams").await[0]["id"], "team-other");
    proxy
        .get(SAMPLE_FILES)
        .await
        .problem(404, "package_not_found");
}

#[tokio::test]
async fn new_certificates_serve_new_connections_and_open_ones_go_on() {
    let old = Certs::generate();
    let new = Certs::generate();
    let (_sandbox, proxy) = pair_with(|setup| {
        setup
            .config(&old.server_settings())
            .args(&["--listen", "tls:127.0.0.1:0"])
    })
    .await;
    let caller = |certs: &Certs| certs.client(&proxy.origin, Some(certs.issue("app", &[])));
    let connected = caller(&old);
    connected.fetch("/v1/teams").await;
    for name in ["server.pem", "server.key", "ca.pem"] {
        std::fs::copy(new.path(name), old.path(name)).unwrap();
    }
    eventually("the new ones work", async || {
        caller(&new)
            .request("GET", "/v1/teams")
            .send()
            .await
            .is_ok()
    })
    .await;
    caller(&old)
        .request("GET", "/v1/teams")
        .send()
        .await
        .unwrap_err();
    connected.fetch("/v1/teams").await;
}

#[tokio::test]
async fn a_ca_that_a_reload_removes_is_trusted_neither_for_masv_nor_for_storage() {
    let certs = Certs::generate();
    let trusting = format!("upstream_ca = {:?}", certs.path("ca.pem"));
    let secure = Sandbox::launch("127.0.0.1:0", Some(&certs)).await;
    // Its API needs no CA, and its blueprints lead to the other sandbox, which answers only after a handshake.
    let plain = Sandbox::start().await;
    plain.set(json!({ "storage_origin": secure.origin })).await;
    for (sandbox, path) in [
        (&secure, TEAM_PACKAGES),
        (&plain, "/files/packages/package-sample/hello.txt"),
    ] {
        let setup = Setup::new(&sandbox.origin).env("MASV_PROXY_FILES__OUTAGE", "1s");
        let proxy = setup.config("workers = 1").start().await;
        for (reloads, is_trusted) in [(1, true), (2, false)] {
            let settings = if is_trusted { &trusting } else { "workers = 1" };
            proxy.setup.write("config.toml", settings);
            let reloaded = proxy.process.lines_with("reloaded the settings", reloads);
            reloaded.await;
            let text = proxy.get(path).await.text();
            assert_eq!(text.contains("certificate"), !is_trusted, "{path}: {text}");
        }
    }
}
