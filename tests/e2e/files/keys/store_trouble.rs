//! `send` with a proxy of its own, whose state directory is full or busy, or whose process is stopped.

use super::*;
use crate::get::{Rig, STORAGE, Way};
use crate::support::process::{BINARY, finish};

const TO_TEAM: [&str; 2] = ["--to", "a@example.com,b@example.com"];
const TO_PORTAL: [&str; 4] = ["--portal", "foreign", "--from", "me@example.com"];

async fn start() -> Rig {
    let mut rig = Rig::start(Way::OwnProxy).await;
    small_parts(&rig.sandbox).await;
    rig.setup = rig.setup.env("MASV_PROXY_STATE_DIR", "state");
    rig.setup.write("a.mov", noise(THREE_PARTS, 1));
    rig
}

async fn hold_the_last_step_of_the_file(rig: &Rig) {
    rig.sandbox
        .fault(json!({ "path": "/finalize", "hold": true }))
        .await;
}

#[tokio::test]
#[ignore = "needs unshare and nsenter"]
async fn a_state_disk_that_fills_delivers_nothing_until_the_rerun_and_then_once() {
    let cases: [(&[&str], _, _); 3] = [
        (&TO_TEAM, None, 2),
        (&TO_TEAM, Some("secret"), 2),
        (&TO_PORTAL, None, 0),
    ];
    let check = async |(destination, password, mails): (&[&str], Option<&str>, usize)| {
        let rig = start().await;
        let mut setup = rig.setup.clone().env("MASV_PROXY_FILES__OUTAGE", "1s");
        if let Some(password) = password {
            setup = setup.env("MASV_LINK_PASSWORD", password);
        }
        let mount =
            "mkdir state && mount -t tmpfs -o size=2m none state && echo mounted && exec sleep 600";
        let disk =
            process::Process::spawn(&mut setup.command("unshare", &["-rm", "sh", "-c", mount]));
        disk.line_with("mounted").await;
        let pid = disk.id().to_string();
        let beside = async |args: &[&str]| {
            let enter = ["-t", &pid, "-U", "-m", "-w", "--preserve-credentials"];
            finish(&mut setup.command("nsenter", &[&enter, args].concat())).await
        };
        let send = [&[BINARY, "send", "a.mov"], destination].concat();

        hold_the_last_step_of_the_file(&rig).await;
        let fill = async {
            rig.wait_for("POST", "/finalize", 1).await;
            // The store's log files come and go, and each time they leave room.
            beside(&[
                "sh",
                "-c",
                "for _ in 1 2 3; do cat /dev/zero >> state/filler; done",
            ])
            .await;
            rig.sandbox.release().await;
        };
        let (first, ()) = tokio::join!(beside(&send), fill);
        assert_eq!(first.code, Some(1), "{}", first.stderr);
        assert!(first.stderr.contains("disk is full"), "{}", first.stderr);
        assert_eq!(rig.sandbox.stat("packages_finalized").await, 0);

        beside(&["rm", "state/filler"]).await;
        for _ in 0..2 {
            let rerun = beside(&send).await;
            assert_eq!(rerun.code, Some(0), "{}", rerun.stderr);
        }
        assert_eq!(rig.sandbox.stat("packages_created").await, 1);
        assert_eq!(rig.sandbox.stat("packages_finalized").await, 1);
        assert_eq!(rig.sandbox.mails().await.len(), mails);
    };
    futures_util::future::join_all(cases.map(check)).await;
}

#[tokio::test]
async fn a_state_file_that_is_locked_is_waited_for_and_the_rerun_mails_nobody() {
    let rig = start().await;
    let send = [&["send", "a.mov"], &TO_TEAM[..]].concat();
    hold_the_last_step_of_the_file(&rig).await;
    let mut first = rig.setup.spawn(&send);
    rig.wait_for("POST", "/finalize", 1).await;
    let other_program = rusqlite::Connection::open(rig.setup.path("state/state.db")).unwrap();
    other_program.execute_batch("BEGIN IMMEDIATE").unwrap();
    rig.sandbox.release().await;
    first.line_with("healthy but busy").await;
    assert_eq!(rig.sandbox.stat("packages_finalized").await, 0);

    drop(other_program);
    assert_eq!(first.exit_code().await, Some(0), "{}", first.output());
    assert!(
        rig.succeed(&send)
            .await
            .stderr
            .contains("delivered already")
    );
    assert_eq!(rig.sandbox.mails().await.len(), 2);
}

#[tokio::test]
async fn a_send_that_was_stopped_for_longer_than_its_timeouts_goes_on_quietly() {
    let rig = start().await;
    let setup = rig.setup.clone().env("MASV_PROXY_TIMEOUTS__STALL", "3s");
    rig.sandbox
        .fault(json!({ "method": "PUT", "path": STORAGE, "hold": true }))
        .await;
    let mut send = setup.spawn(&[&["send", "a.mov"], &TO_TEAM[..]].concat());
    rig.wait_for("PUT", STORAGE, 4).await;
    send.signal(Signal::SIGSTOP);
    // The time that passes is what this test is about.
    tokio::time::sleep(std::time::Duration::from_secs(4)).await;
    send.signal(Signal::SIGCONT);
    rig.sandbox.release().await;

    assert_eq!(send.exit_code().await, Some(0), "{}", send.output());
    send.assert_no_warning();
    assert_eq!(rig.sandbox.stat("storage_requests").await, 4);
}
