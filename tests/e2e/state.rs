//! Nothing that cannot be obtained again is lost.

use std::os::unix::fs::PermissionsExt;

use crate::support::process::BINARY;
use crate::support::*;

const STATE_FILE: &str = ".local/state/masv-proxy/state.db";

#[tokio::test]
async fn after_a_crash_everything_goes_on() {
    let (sandbox, mut proxy) = pair().await;
    proxy.fetch(SAMPLE_DOWNLOAD).await;
    journey::open_foreign_link(&proxy).await;
    let own_transfer = journey::start_transfer(&proxy, "package-sample").await;
    let foreign_transfer = proxy
        .post(
            "/v1/packages/package-foreign/transfer",
            json!({ "credentials": {} }),
        )
        .await
        .id();
    sandbox.add_packages(60).await;
    let package = journey::create_portal_package(&proxy, "portal-foreign").await;
    proxy.crash_and_restart().await;

    journey::upload(&proxy, &package, &journey::content(0)).await;
    for path in [
        SAMPLE_DOWNLOAD,
        FOREIGN_DOWNLOAD,
        &format!("/v1/transfers/{own_transfer}"),
        &format!("/v1/transfers/{foreign_transfer}"),
    ] {
        proxy.fetch(path).await;
    }
    assert_eq!(sandbox.stat("links_created").await, 1);
    let mode = |name| {
        std::fs::metadata(proxy.setup.path(name))
            .unwrap()
            .permissions()
            .mode()
            & 0o777
    };
    assert_eq!(
        (mode(STATE_FILE), mode(".local/state/masv-proxy")),
        (0o600, 0o700)
    );
}

#[tokio::test]
async fn two_processes_share_a_directory_and_a_link() {
    let sandbox = Sandbox::start().await;
    let setup = Setup::new(&sandbox.origin);
    let (first, second) = tokio::join!(setup.ready(), setup.ready());
    let package = journey::create_portal_package(&first, "portal-foreign").await;
    journey::upload(&second, &package, &journey::content(0)).await;
    sandbox
        .fault(json!({ "method": "POST", "path": "/links", "delay_ms": 200 }))
        .await;
    tokio::join!(first.fetch(SAMPLE_DOWNLOAD), second.fetch(SAMPLE_DOWNLOAD));
    assert_eq!(sandbox.stat("links_created").await, 1);
}

#[tokio::test]
async fn entries_follow_the_account_and_the_upstream_and_not_the_credential() {
    let (sandbox, proxy) = pair().await;
    proxy.fetch(SAMPLE_DOWNLOAD).await;
    let package = journey::create_portal_package(&proxy, "portal-open").await;

    let stranger = proxy
        .setup
        .clone()
        .env("MASV_API_KEY", "other-api-key")
        .ready()
        .await;
    stranger
        .get(SAMPLE_DOWNLOAD)
        .await
        .problem(404, "package_not_found");
    journey::add_file(&stranger, &package)
        .await
        .problem(404, "package_not_found");

    let rotated = proxy.setup.clone().password_only().ready().await;
    rotated.fetch(SAMPLE_DOWNLOAD).await;
    assert_eq!(sandbox.stat("links_created").await, 1);

    let elsewhere = Sandbox::start().await;
    proxy
        .setup
        .clone()
        .env("MASV_PROXY_UPSTREAM", &elsewhere.origin)
        .ready()
        .await
        .fetch(SAMPLE_DOWNLOAD)
        .await;
    assert!(
        elsewhere
            .take_requests()
            .await
            .iter()
            .all(|call| call.status < Some(300)),
        "the first upstream's link was not tried"
    );
}

#[tokio::test]
async fn eviction_loses_no_token() {
    let (sandbox, proxy) = pair_with(|setup| setup.env("MASV_PROXY_BROKER__MAX_TOKENS", "4")).await;
    let mut packages = Vec::new();
    for _ in 0..12 {
        packages.push(journey::create_portal_package(&proxy, "portal-foreign").await);
    }
    sandbox.add_packages(50).await;
    proxy.fetch(TEAM_PACKAGES).await;
    assert!(proxy.metric("cached_tokens").await <= 4.0);
    for package in packages {
        journey::add_file(&proxy, &package).await.ok();
    }
}

#[tokio::test]
async fn a_damaged_or_newer_file_is_left_as_it_is() {
    let sandbox = Sandbox::start().await;
    let setup = Setup::new(&sandbox.origin).args(&["--state-dir", "."]);
    let newer = setup.path("newer.db");
    rusqlite::Connection::open(&newer)
        .unwrap()
        .pragma_update(None, "user_version", 2)
        .unwrap();
    for (content, cause) in [
        (b"not a database".repeat(100), "not a database"),
        (std::fs::read(newer).unwrap(), "a newer masv-proxy"),
    ] {
        let file = setup.write("state.db", &content);
        let proxy = setup.ready().await;
        journey::portal_upload(&proxy, 0).await;
        let warning = proxy.process.line_with("cannot use the store").await;
        assert!(
            warning.contains("state.db")
                && warning.contains(cause)
                && warning.contains("from memory"),
            "{warning}"
        );
        assert_eq!(std::fs::read(file).unwrap(), content);
    }
}

#[tokio::test]
async fn what_could_not_be_written_follows_when_the_directory_works() {
    let sandbox = Sandbox::start().await;
    let setup = Setup::new(&sandbox.origin).args(&["--state-dir", "blocked/state"]);
    let obstacle = setup.write("blocked", "");
    let mut proxy = setup.ready().await;
    let package = journey::create_portal_package(&proxy, "portal-foreign").await;
    journey::add_file(&proxy, &package).await.ok();
    assert!(
        proxy
            .process
            .line_with("cannot use the store")
            .await
            .contains("--state-dir")
    );
    assert_eq!(proxy.metric("store_pending_writes").await, 1.0);

    std::fs::remove_file(obstacle).unwrap();
    proxy.process.line_with("works again").await;
    proxy.crash_and_restart().await;
    journey::add_file(&proxy, &package).await.ok();
}

#[tokio::test]
async fn on_a_disk_that_takes_no_more_the_file_is_still_read() {
    let (_sandbox, mut proxy) = pair().await;
    let earlier = journey::create_portal_package(&proxy, "portal-foreign").await;
    proxy.process.kill().await;
    let before = std::fs::read(proxy.setup.path(STATE_FILE)).unwrap();

    let full = proxy
        .setup
        .start_with(proxy.setup.command(
            "sh",
            &["-c", "trap '' XFSZ; ulimit -f 0; exec \"$0\"", BINARY],
        ))
        .await;
    let later = journey::create_portal_package(&full, "portal-foreign").await;
    full.process.line_with("cannot use the store").await;
    for package in [earlier, later] {
        journey::add_file(&full, &package).await.ok();
    }
    assert_eq!(std::fs::read(proxy.setup.path(STATE_FILE)).unwrap(), before);
}

#[tokio::test]
async fn a_locked_or_disabled_link_is_replaced_at_a_bounded_rate() {
    let (sandbox, proxy) = pair().await;
    sandbox
        .set(json!({ "link_access_limit": 2, "link_counts": "downloads" }))
        .await;
    for _ in 0..5 {
        proxy.fetch(SAMPLE_DOWNLOAD).await;
    }
    assert_eq!(sandbox.stat("links_created").await, 3);
    for is_allowed in [true, true, false, false] {
        sandbox
            .control("links/disable", json!({ "package": "package-sample" }))
            .await;
        let reply = proxy.get(SAMPLE_DOWNLOAD).await;
        assert_eq!(
            reply.json["reason"].as_str(),
            (!is_allowed).then_some("link_limit")
        );
    }
    assert_eq!(sandbox.stat("links_created").await, 5);
}

#[tokio::test]
async fn a_tar_is_whole_however_many_links_its_files_use_up() {
    for (counts, limit, files, links) in [
        ("downloads", 100, 600, 7),
        ("downloads", 3, 90, 31),
        ("sessions", 3, 90, 1),
    ] {
        let (sandbox, proxy) = pair().await;
        sandbox
            .set(json!({ "link_access_limit": limit, "link_counts": counts }))
            .await;
        let listed =
            (0..files).map(|index| json!({ "name": format!("{index}.txt"), "content": "x" }));
        sandbox.add_files("package-sample", listed.collect()).await;
        let tar = proxy.get("/files/packages/package-sample/?tar").await.bytes;
        let mut archive = tar::Archive::new(&tar[..]);
        let entries = archive
            .entries()
            .unwrap()
            .filter(|entry| entry.as_ref().unwrap().header().entry_type().is_file());
        assert_eq!(
            (entries.count(), sandbox.stat("links_created").await),
            (files + 1, links),
            "{counts} {limit}"
        );
    }
}

#[tokio::test]
async fn deleting_a_package_prunes_its_entries() {
    let (_sandbox, proxy) = pair().await;
    let count = || -> i64 {
        let state = rusqlite::Connection::open(proxy.setup.path(STATE_FILE)).unwrap();
        state
            .query_row(
                "SELECT count(*) FROM entries WHERE key LIKE '%package-sample'",
                [],
                |row| row.get(0),
            )
            .unwrap()
    };
    proxy.fetch(SAMPLE_DOWNLOAD).await;
    assert_eq!(count(), 1);
    proxy
        .send("DELETE", "/v1/packages/package-sample", "")
        .await
        .ok();
    assert_eq!(count(), 0);
}

#[tokio::test]
async fn a_key_seals_the_file_and_keeps_what_was_in_it() {
    let (sandbox, mut proxy) = pair().await;
    let plain = journey::create_portal_package(&proxy, "portal-foreign").await;
    let unsealed = proxy.setup.clone();
    proxy.setup = unsealed
        .clone()
        .env("MASV_PROXY_STORE_KEY", &"k".repeat(32));
    proxy.crash_and_restart().await;
    let sealed = journey::create_portal_package(&proxy, "portal-foreign").await;
    let file =
        String::from_utf8_lossy(&std::fs::read(proxy.setup.path(STATE_FILE)).unwrap()).into_owned();
    assert_eq!(
        sandbox
            .secrets()
            .await
            .iter()
            .filter(|secret| file.contains(*secret))
            .count(),
        1
    );

    for wrong in [
        unsealed.clone(),
        unsealed.env("MASV_PROXY_STORE_KEY", &"x".repeat(32)),
    ] {
        let refused = wrong.finish(&[]).await;
        assert!(
            refused.code == Some(2) && refused.stderr.contains("MASV_PROXY_STORE_KEY"),
            "{}",
            refused.stderr
        );
    }
    proxy.crash_and_restart().await;
    for package in [plain, sealed] {
        journey::add_file(&proxy, &package).await.ok();
    }
}

/// Every later release must pass this as it stands.
#[tokio::test]
async fn format_1_opens() {
    let (mut script, proxy) = raw::scripted(|setup| setup.args(&["--state-dir", "."])).await;
    let upstream = proxy.fetch("/_proxy/status").await["upstream"]
        .as_str()
        .unwrap()
        .to_owned();
    let setup = proxy
        .setup
        .clone()
        .clients(&[("ingest", "role = \"upload\""), ("editor", "")], "");
    drop(proxy);
    std::fs::remove_file(setup.path("state.db")).unwrap();
    let dump = include_str!("fixtures/format-1.sql").replace("UPSTREAM", &upstream);
    rusqlite::Connection::open(setup.path("state.db"))
        .unwrap()
        .execute_batch(&dump)
        .unwrap();
    let proxy = setup.ready().await;

    let opened = r#"{"package_id":"P2","package_token":"read-token"}"#;
    type Headers<'a> = &'a [(&'a str, &'a str)];
    let cases: [(usize, &str, &str, Headers); 5] = [
        (
            1,
            "POST",
            "/v1/packages/P1/finalize",
            &[("write-token", "{}")],
        ),
        (
            2,
            "GET",
            "/v1/packages/P2/files/F/download",
            &[("/v1/links/L1?secret=S1", opened), ("read-token", "{}")],
        ),
        (
            2,
            "GET",
            "/v1/packages/P3/files/F/download",
            &[
                ("x-link-password: pw", &opened.replace("P2", "P3")),
                ("read-token", "{}"),
            ],
        ),
        (2, "GET", "/v1/transfers/X1", &[("transfer-token", "{}")]),
        (
            2,
            "GET",
            "/v1/transfers/X2",
            &[
                ("packages/P4", r#"{"id":"P4","access_token":"m"}"#),
                ("P4/transfer", r#"[{"id":"X2","access_token":"t"}]"#),
                ("X2", "{}"),
            ],
        ),
    ];
    for (client, method, path, steps) in cases {
        let upstream = async {
            for (expected, reply) in steps {
                let (head, _) = script.answer(raw::json_reply(reply)).await;
                assert!(head.contains(expected), "{head}");
            }
        };
        tokio::join!(
            async { proxy.as_client(client).send(method, path, "").await.ok() },
            upstream
        );
    }
}

#[tokio::test]
async fn a_file_that_is_moved_aside_is_replaced() {
    let (_sandbox, mut proxy) = pair_with(|setup| setup.args(&["--state-dir", "."])).await;
    std::fs::rename(proxy.setup.path("state.db"), proxy.setup.path("aside.db")).unwrap();
    let package = journey::create_portal_package(&proxy, "portal-foreign").await;
    proxy.process.line_with("has lost its data").await;
    proxy.crash_and_restart().await;
    journey::add_file(&proxy, &package).await.ok();
}
