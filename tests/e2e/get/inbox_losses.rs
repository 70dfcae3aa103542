//! What `get --inbox` does when its record or a package has gone.

use std::fs;
use std::os::unix::fs::symlink;
use std::time::{Duration, SystemTime};

use super::{INBOX, Rig, STORAGE, Way, files_in};
use crate::support::*;

/// Runs once, while MASV refuses the download of the seeded package.
async fn fail_on_the_package(rig: &Rig, args: &[&str]) {
    rig.sandbox
        .fault(json!({ "path": "/package-inbox/files/", "status": 400 }))
        .await;
    assert!(rig.fail(args).await.contains("The next run tries again"));
}

async fn assert_reported_once(rig: &Rig, args: &[&str], cause: &str) {
    let report = rig.fail(args).await;
    assert!(
        report.contains("\"Received\" (package-inbox)") && report.contains(cause),
        "{report}"
    );
    assert_eq!(rig.succeed(args).await.stderr, "");
}

/// Calls MASV as the account's owner, through a proxy of the test's own.
async fn change_the_package(rig: &Rig, method: &str, ending: &str, body: Value) -> Proxy {
    let owner = Setup::new(&rig.sandbox.origin).ready().await;
    let path = format!("/v1/packages/package-inbox{ending}");
    owner.send(method, &path, body.to_string()).await.ok();
    owner
}

#[tokio::test]
async fn a_missing_record_stops_the_run_until_the_user_starts_afresh() {
    for way in Way::BOTH {
        let rig = Rig::start(way).await;
        rig.succeed(&INBOX).await;
        fs::rename(rig.setup.path("in"), rig.setup.path("unmounted")).unwrap();
        for spelling in ["in", "./in/", &rig.setup.path("in")] {
            let refusal = rig.fail(&["get", "--inbox", spelling]).await;
            assert!(
                refusal.contains(".masv-proxy-inbox") && refusal.contains("start afresh"),
                "{refusal}"
            );
        }
        assert!(!fs::exists(rig.setup.path("in")).unwrap());
        fs::create_dir(rig.setup.path("in")).unwrap();
        rig.fail(&INBOX).await;
        assert_eq!(rig.sandbox.stat("downloads").await, 1);

        rig.setup.write("in/.masv-proxy-inbox", "");
        rig.succeed(&INBOX).await;
        assert_eq!(rig.sandbox.stat("downloads").await, 2);
    }
}

#[tokio::test]
async fn a_folder_is_known_through_a_link_and_by_its_own_name() {
    let rig = Rig::start(Way::Url).await;
    fs::create_dir(rig.setup.path("share")).unwrap();
    symlink("share", rig.setup.path("link")).unwrap();
    rig.succeed(&["get", "--inbox", "link/in"]).await;
    fs::remove_dir_all(rig.setup.path("share/in")).unwrap();
    for spelling in ["link/in", "share/in"] {
        assert!(
            rig.fail(&["get", "--inbox", spelling])
                .await
                .contains("start afresh")
        );
    }
}

#[tokio::test]
async fn a_user_with_no_state_directory_is_told_once() {
    let mut rig = Rig::start(Way::Url).await;
    rig.setup = rig.setup.clone().env("HOME", &rig.setup.write("file", ""));
    assert!(
        rig.succeed(&INBOX)
            .await
            .stderr
            .contains("MASV_PROXY_STATE_DIR")
    );
    assert_eq!(rig.succeed(&INBOX).await.stderr, "");
}

#[tokio::test]
async fn a_package_that_failed_and_then_expired_is_reported_once() {
    let rig = Rig::start(Way::OwnProxy).await;
    fail_on_the_package(&rig, &INBOX).await;
    let soon = humantime::format_rfc3339_seconds(SystemTime::now() + Duration::from_secs(2));
    let expiry = json!({ "unlimited_storage": false, "expiry": soon.to_string() });
    let owner = change_the_package(&rig, "PUT", "/expiry", expiry).await;
    eventually("the package expires", async || {
        owner.fetch("/v1.1/teams/team-main/inbox").await["records"][0]["state"] == "expired"
    })
    .await;
    assert_reported_once(&rig, &INBOX, "It is now expired").await;
}

#[tokio::test]
async fn a_package_whose_run_was_killed_and_that_was_then_deleted_is_reported_once() {
    let rig = Rig::start(Way::Url).await;
    rig.kill_at(&INBOX, "GET", STORAGE, 0).await;
    change_the_package(&rig, "DELETE", "", json!({})).await;
    assert_reported_once(&rig, &INBOX, "deleted").await;
}

#[tokio::test]
async fn the_report_of_a_loss_says_where_the_bytes_are_that_did_arrive() {
    let rig = Rig::start(Way::Url).await;
    rig.sandbox.break_downloads(STORAGE, 4).await;
    rig.fail(&INBOX).await;
    change_the_package(&rig, "DELETE", "", json!({})).await;
    let report = rig.fail(&INBOX).await;
    let rest = report.split_once("What did arrive is in \"").unwrap().1;
    let folder = rig.setup.path(rest.split_once('"').unwrap().0);
    assert!(files_in(&folder).into_values().any(|bytes| bytes == "Sent"));
}

#[tokio::test]
async fn a_failed_package_that_leaves_the_window_is_still_fetched() {
    let rig = Rig::start(Way::Url).await;
    fail_on_the_package(&rig, &INBOX).await;
    let of_another_portal = [&INBOX[..], &["--portal", "coded"]].concat();
    assert_eq!(rig.succeed(&of_another_portal).await.stderr, "");

    let later = [&INBOX[..], &["--since", "2999-01-01"]].concat();
    assert_eq!(rig.succeed(&later).await.stderr, "");
    assert_eq!(
        files_in(&rig.setup.path("in"))["Received/inbox.txt"],
        "Sent to a portal.\n"
    );
}

#[tokio::test]
async fn a_package_with_an_unfinished_file_gets_its_folder_and_is_reported_once() {
    let rig = Rig::start(Way::Url).await;
    let unfinished = json!([{ "name": "cut.mov", "content": "x", "completed": false }]);
    rig.sandbox.add_files("package-inbox", unfinished).await;
    let first = rig.setup.finish(&[&INBOX[..], &["--json"]].concat()).await;
    assert!(
        first.code == Some(1) && first.stderr.contains("\"cut.mov\""),
        "{}",
        first.stderr
    );
    let receipt: Value = serde_json::from_str(&first.stdout).unwrap();
    assert_eq!(receipt["unfinished"], json!(["cut.mov"]));
    assert_eq!(
        Vec::from_iter(files_in(&rig.setup.path("in/Received")).into_keys()),
        ["inbox.txt"]
    );
    assert_eq!(rig.succeed(&INBOX).await.stderr, "");
}
