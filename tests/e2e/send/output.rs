//! What `send` prints, and what it does if that cannot be written.

use super::*;
use crate::support::process::{BINARY, Finished, finish};
use crate::support::screen::Screen;

async fn in_shell(rig: &Rig, script: &str, args: &[&str]) -> Finished {
    let command = [&["-o", "pipefail", "-c", script, BINARY], args].concat();
    finish(&mut rig.setup.command("bash", &command)).await
}

#[tokio::test]
async fn a_link_that_cannot_be_written_is_a_failure_and_the_next_run_prints_it() {
    for way in Way::BOTH {
        for flags in [&[][..], &["--new"], &["--again"], &["--new", "--json"]] {
            let rig = start(way).await;
            let command = with(&["send", "dailies", "--min-age=0s"], flags);
            let lost = in_shell(&rig, r#""$0" "$@" > /dev/full"#, &command).await;
            assert!(
                lost.code == Some(1) && lost.stderr.contains("cannot be written"),
                "{}",
                lost.stderr
            );
            let printed = rig.succeed(&command).await.stdout;
            assert_eq!(
                printed.matches("https://get.massive.io/").count(),
                1,
                "{flags:?}"
            );
            assert_eq!(rig.sandbox.stat("packages_created").await, 1, "{flags:?}");
        }
    }
}

#[tokio::test]
async fn a_listing_may_be_cut_short_by_its_reader_but_not_by_a_full_disk() {
    let rig = start(Way::OwnProxy).await;
    // The listing must be longer than a pipe holds.
    for number in 0..1000 {
        rig.setup.write(&format!("dailies/{number:0200}"), "");
    }
    let dry_run = ["send", "dailies", "--dry-run"];
    assert_eq!(
        in_shell(&rig, r#""$0" "$@" | head -1"#, &dry_run)
            .await
            .code,
        Some(0)
    );
    assert_eq!(
        in_shell(&rig, r#""$0" "$@" > /dev/full"#, &dry_run)
            .await
            .code,
        Some(1)
    );
}

#[tokio::test]
async fn every_failure_prints_one_object_with_a_reason() {
    let mut rig = start(Way::OwnProxy).await;
    let reason = async |rig: &Rig, flags: &[&str], code| {
        let object = expect(rig, &with(&SEND, flags), code, "failed").await;
        assert!(object["detail"].is_string());
        object["reason"].clone()
    };
    assert_eq!(reason(&rig, &["missing"], 2).await, "wrong_usage");
    assert_eq!(reason(&rig, &["--no-such-flag"], 2).await, "wrong_usage");
    assert_eq!(
        reason(&rig, &["--url", "127.0.0.1:1"], 1).await,
        "proxy_unreachable"
    );
    rig.setup = rig.setup.env("MASV_API_KEY", "mistyped");
    assert_eq!(reason(&rig, &[], 1).await, "credential_rejected");
    rig.setup = rig.setup.env("MASV_PROXY_DRY_RUN", "1");
    assert_eq!(reason(&rig, &[], 2).await, "wrong_usage");
}

#[tokio::test]
#[ignore = "needs script"]
async fn the_progress_bar_moves_with_the_bytes_that_storage_has() {
    for way in Way::BOTH {
        let rig = start(way).await;
        std::fs::remove_dir_all(rig.setup.path("dailies/day 1")).unwrap();
        rig.setup.write("dailies/a.mov", "x".repeat(3 * 4096));
        // Storage takes one part. It holds the others, and refuses them on release.
        rig.sandbox.fault(json!({ "method": "PUT", "path": STORAGE, "skip": 1, "times": 2, "hold": true, "status": 503 })).await;
        let mut screen = Screen::start(&rig, "send dailies --min-age=0s");
        screen.wait_for("4.00 KiB of 12.00 KiB").await;
        rig.sandbox.clear_faults().await;
        rig.sandbox
            .fault(json!({ "method": "PUT", "path": STORAGE, "skip": 1, "hold": true }))
            .await;
        rig.sandbox.release().await;
        screen.wait_for("8.00 KiB of 12.00 KiB").await;
        rig.sandbox.release().await;
        assert!(screen.succeed().await.contains("Delivered 1 file"));
    }
}
