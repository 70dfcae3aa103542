//! Deliveries and downloads that the last release began or finished, and that this build runs again.

use super::{LAST_RELEASE, released};
use crate::get::{INBOX, Rig, STORAGE, Way, files_in};
use crate::support::process::BINARY;
use crate::support::*;

const SEND: [&str; 5] = ["send", "dailies", "--to", "editor@example.com", "--json"];

/// The commands run on the last release, and `dailies/a.mov` has three parts.
async fn start_on_the_last_release() -> Rig {
    let mut rig = Rig::start(Way::OwnProxy).await;
    rig.setup = rig.setup.program(&released(LAST_RELEASE));
    rig.sandbox
        .set(json!({ "min_chunk_size": 4096, "max_chunk_size": 4096 }))
        .await;
    std::fs::create_dir(rig.setup.path("dailies")).unwrap();
    rig.setup.write("dailies/a.mov", "0123456789".repeat(1000));
    rig
}

fn upgrade(rig: &mut Rig) {
    rig.setup = rig.setup.clone().program(BINARY);
}

async fn assert_delivered_once(rig: &Rig, receipt: &str) {
    assert_eq!(rig.sandbox.stat("packages_created").await, 1);
    assert_eq!(rig.sandbox.mails().await.len(), 1);
    let receipt: Value = serde_json::from_str(receipt).unwrap();
    let package = receipt["package_id"].as_str().unwrap();
    rig.succeed(&["get", package, "copy"]).await;
    assert_eq!(
        files_in(&rig.setup.path("copy/dailies")),
        files_in(&rig.setup.path("dailies"))
    );
}

#[tokio::test]
#[ignore = "needs the releases"]
async fn a_delivery_that_was_begun_finishes_and_is_mailed_once() {
    // The kill comes while a part is sent, while the file is finalized, and while the package is.
    let steps = [
        ("PUT", STORAGE, 2),
        ("POST", "/finalize", 0),
        ("POST", "/finalize", 1),
    ];
    for (method, path, skip) in steps {
        let mut rig = start_on_the_last_release().await;
        rig.kill_at(&SEND, method, path, skip).await;
        upgrade(&mut rig);
        assert_delivered_once(&rig, &rig.succeed(&SEND).await.stdout).await;
    }
}

#[tokio::test]
#[ignore = "needs the releases"]
async fn a_send_with_again_that_was_begun_finishes_and_is_mailed_once() {
    let again = [&SEND[..], &["--again"]].concat();
    let mut rig = start_on_the_last_release().await;
    rig.kill_at(&again, "POST", "/finalize", 0).await;
    upgrade(&mut rig);
    assert_delivered_once(&rig, &rig.succeed(&again).await.stdout).await;
    // The release's note is used up, so this one is another delivery.
    rig.succeed(&again).await;
    assert_eq!(rig.sandbox.mails().await.len(), 2);
}

#[tokio::test]
#[ignore = "needs the releases"]
async fn a_finished_delivery_is_not_repeated_and_its_usage_is_kept() {
    let mut rig = start_on_the_last_release().await;
    let receipt = rig.succeed(&SEND).await.stdout;
    upgrade(&mut rig);
    let with_status = receipt.replacen('{', r#"{"status":"already_delivered","#, 1);
    assert_eq!(rig.succeed(&SEND).await.stdout, with_status);
    assert_delivered_once(&rig, &receipt).await;
    assert_eq!(
        rig.succeed(&["usage", "--csv"]).await.stdout,
        "client,downloaded,granted,uploaded\nlocal,10000,0,10000\n"
    );
}

#[tokio::test]
#[ignore = "needs the releases"]
async fn a_job_that_changes_to_new_continues_or_finds_what_the_release_has_sent() {
    for was_delivered in [false, true] {
        let mut rig = start_on_the_last_release().await;
        // The release's journal does not say that it has renamed this file.
        rig.setup.write("dailies/A:B", "renamed");
        std::fs::create_dir(rig.setup.path("dailies/empty")).unwrap();
        if was_delivered {
            rig.succeed(&SEND).await;
        } else {
            rig.kill_at(&SEND, "POST", "/finalize", 1).await;
        }
        upgrade(&mut rig);
        for _ in 0..2 {
            rig.succeed(&[&SEND[..], &["--new", "--min-age=0s"]].concat())
                .await;
        }
        assert_eq!(rig.sandbox.stat("packages_created").await, 1);
        assert_eq!(rig.sandbox.mails().await.len(), 1);
    }
}

#[tokio::test]
#[ignore = "needs the releases"]
async fn a_gateway_of_the_last_release_is_named_as_the_cause() {
    let rig = start_on_the_last_release().await;
    let gateway = rig.setup.ready().await;
    let setup = rig.setup.clone().program(BINARY);
    let refused = setup
        .finish(&[&SEND[..], &["--url", &gateway.origin]].concat())
        .await;
    assert!(
        refused.code == Some(1) && refused.stderr.contains("Upgrade it"),
        "{}",
        refused.stderr
    );
    assert_eq!(rig.sandbox.stat("packages_created").await, 0);
}

#[tokio::test]
#[ignore = "needs the releases"]
async fn an_inbox_record_keeps_its_packages_from_being_fetched_or_handed_on_again() {
    let mut rig = start_on_the_last_release().await;
    rig.receive(1, "portal-coded").await;
    rig.succeed(&INBOX).await;
    // One folder has been moved away, and the other is still there.
    std::fs::remove_dir_all(rig.setup.path("in/Received")).unwrap();
    let new = rig.receive(1, "portal-coded").await.remove(0);
    upgrade(&mut rig);
    let hand_on = [&INBOX[..], &["--exec", "echo $MASV_PACKAGE_ID"]].concat();
    assert_eq!(rig.succeed(&hand_on).await.stdout, format!("{new}\n"));
    assert_eq!(rig.sandbox.stat("downloads").await, 3);
    assert_eq!(files_in(&rig.setup.path("in"))["Filler (2)/id"], new);
}

#[tokio::test]
#[ignore = "needs the releases"]
async fn a_file_that_was_begun_is_continued_at_its_last_byte() {
    for (args, package, path) in [
        (["get", "package-sample", "in"], "package-sample", "a.mov"),
        (INBOX, "package-inbox", "Received/a.mov"),
    ] {
        let mut rig = start_on_the_last_release().await;
        let content = "0123456789".repeat(10_000);
        let file = json!([{ "name": "a.mov", "content": content }]);
        let id = rig.sandbox.add_files(package, file).await.remove(0);
        let stored_file = format!("{STORAGE}{package}/{id}");
        rig.sandbox.break_downloads(&stored_file, 60_000).await;
        rig.fail(&args).await;
        rig.sandbox.clear_faults().await;
        let billed_before = rig.sandbox.stat("bytes_downloaded").await;
        upgrade(&mut rig);
        let plan = rig.succeed(&[&args[..], &["--dry-run"]].concat()).await;
        assert!(plan.stderr.contains("(40000 bytes)"), "{}", plan.stderr);
        rig.succeed(&args).await;
        let billed = rig.sandbox.stat("bytes_downloaded").await - billed_before;
        assert_eq!(billed, 40_000);
        assert!(files_in(&rig.setup.path("in"))[path] == content);
    }
}

#[tokio::test]
#[ignore = "needs the releases"]
async fn a_download_of_a_link_that_was_begun_finishes() {
    let mut rig = start_on_the_last_release().await;
    let link = "https://get.massive.io/link-recipient?secret=recipient-secret";
    rig.kill_at(&["get", link, "out"], "GET", STORAGE, 0).await;
    upgrade(&mut rig);
    rig.succeed(&["get", link, "out"]).await;
    let hello = ("hello.txt".into(), "Hello from the sandbox.\n".into());
    assert_eq!(files_in(&rig.setup.path("out")), [hello].into());
}

#[tokio::test]
#[ignore = "needs the releases"]
async fn a_file_that_has_failed_its_checksum_twice_is_not_billed_again() {
    let mut rig = start_on_the_last_release().await;
    let manifest =
        json!([{ "name": "checksums.xxh64", "content": "0000000000000000  hello.txt\n" }]);
    rig.sandbox.add_files("package-sample", manifest).await;
    let get = ["get", "package-sample", "out"];
    rig.fail(&get).await;
    upgrade(&mut rig);
    let downloads = rig.sandbox.stat("downloads").await;
    assert!(rig.fail(&get).await.contains("It does not match"));
    // The manifest has no date, so only its contents show that it is the same.
    assert_eq!(rig.sandbox.stat("downloads").await, downloads + 1);
}
