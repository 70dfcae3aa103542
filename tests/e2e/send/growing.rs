//! Files and folders that are still being written while `send` runs.

use std::fs::File;
use std::io::Write;

use super::*;

/// Has no `--min-age`, so that the defaults apply.
const BY_DEFAULT: [&str; 5] = ["send", "dailies", "--to", "editor@example.com", "--json"];

async fn wait_until_uploaded(rig: &Rig, files: u64) {
    eventually("the files", async || {
        rig.sandbox.stat("files_finalized").await == files
    })
    .await;
}

#[tokio::test]
async fn a_copy_that_pauses_is_not_mailed_and_the_next_run_continues() {
    let check = async |way| {
        let rig = start(way).await;
        let mut send = rig.setup.spawn(&BY_DEFAULT);
        // The upload starts at once, and has stored the cut file by the time that the copy goes on.
        wait_until_uploaded(&rig, 2).await;
        let copy = File::options()
            .append(true)
            .open(rig.setup.path("dailies/a.mov"));
        copy.unwrap().write_all(b"the rest").unwrap();
        assert_eq!(send.exit_code().await, Some(1), "{}", send.output());
        assert_eq!(send.json_with("\"status\"").await["reason"], "file_changed");
        send.assert_no_warning();
        assert_eq!(rig.sandbox.stat("packages_finalized").await, 0);

        let rerun = rig.succeed(&with(&BY_DEFAULT, &["--min-age=0s"])).await;
        assert_delivered_once(&rig, &rerun.stdout).await;
        assert_eq!(rig.sandbox.stat("packages_created").await, 1);
        assert_eq!(rig.sandbox.stat("files_finalized").await, 3);
    };
    futures_util::future::join_all(Way::BOTH.map(check)).await;
}

#[tokio::test]
async fn a_folder_that_gets_another_file_is_not_mailed() {
    let rig = start(Way::OwnProxy).await;
    let mut send = rig.setup.spawn(&BY_DEFAULT);
    wait_until_uploaded(&rig, 2).await;
    rig.setup.write("dailies/b.mov", "the next clip");
    assert_eq!(send.exit_code().await, Some(1), "{}", send.output());
    assert!(
        send.output().contains(r#"b.mov" appeared"#),
        "{}",
        send.output()
    );
    assert_eq!(rig.sandbox.stat("packages_finalized").await, 0);
}

#[tokio::test]
async fn the_final_wait_is_no_stall_to_the_proxy() {
    let mut rig = start(Way::OwnProxy).await;
    rig.setup = rig.setup.env("MASV_PROXY_TIMEOUTS__STALL", "5s");
    let sent = rig.succeed(&BY_DEFAULT).await;
    assert_eq!(sent.stderr, "");
    assert_delivered_once(&rig, &sent.stdout).await;
}

#[tokio::test]
async fn a_file_that_is_open_for_writing_is_not_mailed_under_any_name() {
    for way in Way::BOTH {
        let rig = start(way).await;
        std::fs::hard_link(rig.setup.path("dailies/a.mov"), rig.setup.path("other")).unwrap();
        let writer = File::options().append(true).open(rig.setup.path("other"));
        let refusal = expect(&rig, &SEND, 1, "failed").await;
        assert!(
            refusal["detail"]
                .as_str()
                .unwrap()
                .contains("open for writing")
        );
        assert_eq!(rig.sandbox.stat("packages_finalized").await, 0);

        drop(writer);
        let _reader = File::open(rig.setup.path("dailies/a.mov")).unwrap();
        assert_delivered_once(&rig, &rig.succeed(&SEND).await.stdout).await;
        assert_eq!(rig.sandbox.stat("packages_created").await, 1);
    }
}

#[tokio::test]
async fn with_min_age_a_young_file_keeps_everything_from_being_sent() {
    let rig = start(Way::OwnProxy).await;
    let command = with(&BY_DEFAULT, &["--min-age", "10m"]);
    assert_eq!(
        expect(&rig, &command, 75, "not_started").await["reason"],
        "files_not_ready"
    );
    assert_eq!(rig.sandbox.take_calls().await, [""; 0]);
}

#[tokio::test]
async fn a_file_with_an_absurd_date_is_sent_once() {
    let rig = start(Way::OwnProxy).await;
    // Unlike ext4, tmpfs keeps any date.
    let folder = tempfile::tempdir_in("/dev/shm").unwrap();
    let path = folder.path().join("clip.mov");
    let year_30828 = std::time::UNIX_EPOCH + std::time::Duration::from_secs(910_692_730_085);
    File::create(&path)
        .unwrap()
        .set_modified(year_30828)
        .unwrap();
    let command = ["send", path.to_str().unwrap(), "--min-age=0s", "--json"];
    expect(&rig, &command, 0, "delivered").await;
    expect(&rig, &command, 0, "already_delivered").await;
}
