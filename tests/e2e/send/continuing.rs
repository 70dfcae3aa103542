//! A `send` that was interrupted, and is run again with the same or with other files and flags.

use std::fs::{self, File};

use super::watch::watched;
use super::*;

/// Three clips are more than the buffers between `send` and a proxy hold.
const CLIP_BYTES: usize = 4 << 20;
const CLIPS: [&str; 4] = [
    "dailies/1.mov",
    "dailies/2.mov",
    "dailies/3.mov",
    "dailies/4.mov",
];

async fn start_with_clips(way: Way) -> Rig {
    let rig = Rig::start(way).await;
    fs::create_dir(rig.setup.path("dailies")).unwrap();
    for (number, clip) in CLIPS.iter().enumerate() {
        rig.setup.write(clip, number.to_string().repeat(CLIP_BYTES));
    }
    let_stamps_age(&rig).await;
    rig
}

/// Runs a command that finishes the first three clips, and fails because the last has changed.
async fn interrupt_at_the_last_clip(rig: &Rig, args: &[&str]) {
    // The bytes that are under way when the connection breaks are lost. This file takes that loss.
    let spacer = rig.setup.write("dailies/3.spacer", "x".repeat(CLIP_BYTES));
    rig.sandbox
        .fault(json!({ "path": "team-main/packages", "hold": true }))
        .await;
    let mut send = rig.setup.spawn(args);
    rig.wait_for("POST", "team-main/packages", 1).await;
    rig.setup.write(CLIPS[3], "y".repeat(CLIP_BYTES));
    rig.sandbox.release().await;
    assert_eq!(send.exit_code().await, Some(1), "{}", send.output());
    if let Some(proxy) = &rig.proxy {
        proxy.process.line_with("upload failed").await;
    }
    fs::remove_file(spacer).unwrap();
}

#[tokio::test]
async fn only_what_is_not_finished_is_read_and_sent_even_under_the_next_days_name() {
    for way in Way::BOTH {
        let rig = start_with_clips(way).await;
        interrupt_at_the_last_clip(&rig, &with(&NEW, &["--name", "Monday"])).await;
        let stored_before = rig.sandbox.stat("bytes_uploaded").await;

        let rerun = watched(&rig, &with(&NEW, &["--name", "Tuesday", "--message", "Hi"])).await;
        assert_eq!(Vec::from_iter(&rerun.read), [CLIPS[3]]);
        let clips_read = rerun.bytes_read as f64 / CLIP_BYTES as f64;
        // The command also reads its ledger and the system's CAs, and its own proxy reads its store.
        assert!((1.0..2.0).contains(&clips_read), "{way:?} {clips_read}");
        assert_eq!(
            rig.sandbox.stat("bytes_uploaded").await,
            stored_before + CLIP_BYTES as u64
        );
        assert!(
            rerun.finished.stderr.contains(r#"first name "Monday""#),
            "{}",
            rerun.finished.stderr
        );
        assert_eq!(sent_packages(&rig).await[0]["name"], "Monday");
        assert_eq!(rig.sandbox.stat("packages_created").await, 1);
        assert_delivered_once(&rig, &rerun.finished.stdout).await;
    }
}

#[tokio::test]
async fn after_files_were_added_changed_and_removed_only_what_differs_is_sent() {
    for way in Way::BOTH {
        let rig = start_with_clips(way).await;
        interrupt_at_the_last_clip(&rig, &SEND).await;
        let before = rig.sandbox.stat("bytes_uploaded").await;
        // The first clip keeps its size and its date.
        let date = fs::metadata(rig.setup.path(CLIPS[0]))
            .unwrap()
            .modified()
            .unwrap();
        let changed = rig.setup.write(CLIPS[0], "x".repeat(CLIP_BYTES));
        File::open(changed).unwrap().set_modified(date).unwrap();
        fs::remove_file(rig.setup.path(CLIPS[1])).unwrap();
        rig.setup.write("dailies/5.mov", "new");
        let_stamps_age(&rig).await;

        let rerun = watched(&rig, &SEND).await;
        assert_eq!(
            Vec::from_iter(&rerun.read),
            [CLIPS[0], CLIPS[3], "dailies/5.mov"]
        );
        let sent = rig.sandbox.stat("bytes_uploaded").await - before;
        assert_eq!(sent / CLIP_BYTES as u64, 2);
        assert_eq!(rig.sandbox.stat("packages_created").await, 1);
        assert_delivered_once(&rig, &rerun.finished.stdout).await;

        let repeat = watched(&rig, &SEND).await;
        assert!(repeat.read.is_empty() && repeat.finished.stderr.contains("delivered already"));
        assert_eq!(rig.sandbox.mails().await.len(), 1);
    }
}

#[tokio::test]
async fn a_finished_file_that_masv_has_lost_is_sent_again() {
    let rig = start_with_clips(Way::Url).await;
    interrupt_at_the_last_clip(&rig, &SEND).await;
    let owner = rig.sandbox.as_owner();
    let drafts = owner
        .fetch(&format!("{TEAM_PACKAGES}?status=new&sort=-created_at"))
        .await;
    let draft = &drafts["records"][0];
    let package = rig
        .sandbox
        .direct
        .with("x-package-token", draft["access_token"].as_str().unwrap());
    let files = format!("/v1/packages/{}/files", draft["id"].as_str().unwrap());
    let first = package.fetch(&files).await[0]["id"]
        .as_str()
        .unwrap()
        .to_owned();
    package
        .send("DELETE", &format!("{files}/{first}"), "")
        .await
        .ok();
    assert_delivered_once(&rig, &rig.succeed(&SEND).await.stdout).await;
}

#[tokio::test]
async fn without_new_the_latest_name_wins_and_the_old_draft_is_removed() {
    for way in Way::BOTH {
        for (method, path) in [("PUT", STORAGE), ("POST", "team-main/packages")] {
            let rig = start(way).await;
            rig.kill_at(&with(&SEND, &["--name", "Cut 1"]), method, path, 0)
                .await;
            expect(&rig, &with(&SEND, &["--name", "Cut 2"]), 0, "delivered").await;
            let packages = sent_packages(&rig).await;
            // A running proxy may have finished the first upload, whose body was whole.
            assert!(packages.len() == 1 || way == Way::Url);
            assert_eq!(packages.last().unwrap()["name"], "Cut 2");
            assert_eq!(rig.drafts().await, 0, "{way:?} {path}");
        }
    }
}

#[tokio::test]
async fn another_password_or_other_recipients_replace_the_draft_even_with_new() {
    let mut rig = start(Way::OwnProxy).await;
    let job = [
        "send",
        "dailies",
        "--new",
        "--min-age=0s",
        "--ledger",
        "job",
        "--to",
    ];
    rig.setup = rig.setup.env("MASV_LINK_PASSWORD", "first");
    interrupt_after(&rig, &with(&job, &["wrong@example.com"]), 1).await;
    interrupt_after(&rig, &with(&job, &["editor@example.com"]), 1).await;
    rig.setup = rig.setup.env("MASV_LINK_PASSWORD", "second");
    rig.succeed(&with(&job, &["editor@example.com"])).await;
    let mails = rig.sandbox.mails().await;
    assert_eq!(
        Vec::from_iter(mails.iter().map(|mail| &mail["to"])),
        ["editor@example.com"]
    );
    assert_eq!(rig.drafts().await, 0);
    rig.succeed(&["get", mails[0]["url"].as_str().unwrap(), "copy"])
        .await;
}

#[tokio::test]
async fn a_delivery_that_ended_unseen_is_noted_before_anything_else_is_sent() {
    for way in Way::BOTH {
        let rig = start(way).await;
        // The third call of this kind finalizes the package.
        rig.kill_at(&with(&NEW, &["--name", "Monday"]), "POST", "/finalize", 2)
            .await;
        rig.setup.write("dailies/b.mov", "new");
        let rerun = expect(&rig, &with(&NEW, &["--name", "Tuesday"]), 0, "delivered").await;
        assert_eq!(paths_of(&rerun), ["dailies/b.mov"]);
        assert_eq!(paths_of(&rerun["earlier"][0]), BOTH_FILES);
        assert_eq!(rig.sandbox.mails().await.len(), 2);
    }
}

#[tokio::test]
async fn a_draft_whose_files_have_all_gone_is_removed() {
    let rig = start(Way::OwnProxy).await;
    interrupt_after(&rig, &NEW, 1).await;
    fs::remove_dir_all(rig.setup.path("dailies")).unwrap();
    fs::create_dir(rig.setup.path("dailies")).unwrap();
    expect(&rig, &NEW, 0, "nothing_new").await;
    assert_eq!(rig.sandbox.stat("packages_deleted").await, 1);
}

#[tokio::test]
async fn a_lost_store_causes_no_second_mail_and_leaves_no_draft() {
    for way in Way::BOTH {
        for command in [&SEND, &NEW] {
            let mut rig = start(way).await;
            interrupt_after(&rig, command, 1).await;
            rig.lose_store().await;
            let files = if command == &SEND { 3 } else { 2 };
            rig.sandbox.take_calls().await;
            rig.kill_at(command, "POST", "/finalize", files).await;
            eventually("the mail", async || rig.sandbox.mails().await.len() == 1).await;
            rig.lose_store().await;
            let found = expect(&rig, command, 0, "already_delivered").await;
            assert_eq!(
                found["package_id"],
                rig.sandbox.mails().await[0]["package_id"]
            );
            rig.lose_store().await;
            rig.succeed(command).await;
            assert_eq!(rig.sandbox.mails().await.len(), 1, "{way:?} {command:?}");
            assert_eq!(rig.drafts().await, 0);
        }
    }
}

#[tokio::test]
async fn after_a_lost_store_a_repeat_prints_the_same_receipt_and_link() {
    for way in Way::BOTH {
        let mut rig = start(way).await;
        rig.setup.write("dailies/A:B", "renamed");
        let command = ["send", "dailies", "--min-age=0s", "--json", "--manifest"];
        let mut first = expect(&rig, &command, 0, "delivered").await;
        first["status"] = "already_delivered".into();
        assert_eq!(expect(&rig, &command, 0, "already_delivered").await, first);
        rig.lose_store().await;
        assert_eq!(expect(&rig, &command, 0, "already_delivered").await, first);
        assert_eq!(rig.sandbox.stat("links_created").await, 1);
    }
}

#[tokio::test]
async fn an_outcome_that_cannot_be_learned_is_left_to_the_user() {
    let to_portal = [
        "send",
        "dailies",
        "--min-age=0s",
        "--json",
        "--portal",
        "foreign",
        "--from",
        "me@example.com",
    ];
    let answer = async |answer: &str, scope: &[&str]| {
        let rig = start(Way::OwnProxy).await;
        let command = with(&to_portal, scope);
        rig.kill_at(&command, "POST", "/finalize", 2).await;
        let doubt = expect(&rig, &command, 1, "unknown").await;
        assert!(
            doubt["detail"].as_str().unwrap().contains(answer),
            "{doubt}"
        );
        expect(&rig, &with(&command, &["--abandon"]), 1, "unknown").await;
        if scope == ["--new"] {
            rig.setup.write("dailies/b.mov", "has come since");
        }
        rig.succeed(&with(&command, &[answer])).await;
        let next = json_lines(&rig.succeed(&command).await.stdout).remove(0);
        (next, rig.sandbox.stat("packages_finalized").await)
    };
    let (next, packages) = answer("--again", &["--new"]).await;
    assert_eq!((&next["status"], packages), (&json!("nothing_new"), 2));
    let (next, packages) = answer("--mark-delivered", &["--new"]).await;
    assert_eq!((paths_of(&next), packages), (vec!["dailies/b.mov"], 2));
    let (next, packages) = answer("--mark-delivered", &[]).await;
    assert_eq!(
        (&next["status"], packages),
        (&json!("already_delivered"), 1)
    );
}

#[tokio::test]
async fn a_repeat_says_that_its_package_has_been_deleted_or_has_expired() {
    for (way, settings, fate) in [
        (Way::Url, json!({}), "has been deleted"),
        (
            Way::OwnProxy,
            json!({ "archives_deleted": true }),
            "has been deleted",
        ),
        (
            Way::OwnProxy,
            json!({ "shows_package": false }),
            "has been deleted",
        ),
        (Way::Url, json!({ "package_seconds": 2 }), "has expired"),
    ] {
        let mut rig = start(way).await;
        rig.sandbox.set(settings).await;
        rig.succeed(&SEND).await;
        if fate == "has expired" {
            eventually(fate, async || {
                sent_packages(&rig).await[0]["state"] == "expired"
            })
            .await;
        } else {
            delete_the_sent_package(&rig).await;
        }
        for _ in 0..2 {
            let refusal = rig.fail(&SEND).await;
            assert!(
                refusal.contains(fate) && refusal.contains("--again"),
                "{refusal}"
            );
            rig.lose_store().await;
        }
        expect(&rig, &NEW, 0, "nothing_new").await;
        expect(&rig, &with(&SEND, &["--again"]), 0, "delivered").await;
    }
}

#[tokio::test]
async fn a_repeat_with_other_contents_or_another_password_is_not_called_delivered() {
    let mut rig = start(Way::Url).await;
    rig.setup = rig.setup.env("MASV_LINK_PASSWORD", "first");
    rig.succeed(&SEND).await;
    let other = rig
        .setup
        .clone()
        .env("MASV_LINK_PASSWORD", "second")
        .finish(&SEND)
        .await;
    assert!(
        other.code == Some(1) && other.stderr.contains("another link password"),
        "{}",
        other.stderr
    );

    let date = fs::metadata(rig.setup.path("dailies/a.mov"))
        .unwrap()
        .modified()
        .unwrap();
    let changed = rig.setup.write("dailies/a.mov", "x".repeat(10_000));
    File::open(changed).unwrap().set_modified(date).unwrap();
    assert!(rig.fail(&SEND).await.contains("Other contents"));
    fs::remove_file(&rig.ledger_paths()[0]).unwrap();
    assert!(rig.fail(&SEND).await.contains("Other contents"));
    assert_eq!(rig.sandbox.mails().await.len(), 1);
}

#[tokio::test]
async fn abandon_removes_the_draft_and_never_a_delivery() {
    for way in Way::BOTH {
        let mut rig = start(way).await;
        let abandon = with(&SEND, &["--abandon"]);
        assert!(
            rig.succeed(&abandon)
                .await
                .stderr
                .contains("no unfinished delivery")
        );
        for loss in ["nothing", "ledger", "store"] {
            interrupt_after(&rig, &SEND, 1).await;
            match loss {
                "ledger" => fs::remove_file(&rig.ledger_paths()[0]).unwrap(),
                "store" => rig.lose_store().await,
                _ => {}
            }
            assert_eq!(rig.drafts().await, 1);
            assert!(
                rig.succeed(&abandon).await.stderr.contains("was removed"),
                "{loss}"
            );
            assert_eq!(rig.drafts().await, 0);
        }
        rig.succeed(&SEND).await;
        assert_eq!(
            expect(&rig, &abandon, 1, "failed").await["reason"],
            "already_delivered"
        );
        assert_eq!(rig.sandbox.stat("packages_deleted").await, 3);
    }
}

#[tokio::test]
async fn a_client_with_the_role_upload_and_a_scope_runs_a_job() {
    let client =
        "[[clients]]\nname = 'nas'\nfrom = '127.0.0.1'\nrole = 'upload'\nteams = ['team-main']";
    let mut rig = start(Way::Url).await;
    let proxy = rig.proxy.as_mut().unwrap();
    proxy.setup = proxy.setup.clone().config(client);
    proxy.crash_and_restart().await;
    interrupt_after(&rig, &with(&SEND, &["--name", "Cut 1"]), 1).await;
    expect(&rig, &SEND, 0, "delivered").await;
    expect(&rig, &SEND, 0, "already_delivered").await;
    rig.lose_store().await;
    expect(&rig, &SEND, 0, "already_delivered").await;
    rig.setup.write("dailies/b.mov", "new");
    assert_eq!(
        paths_of(&expect(&rig, &NEW, 0, "delivered").await),
        ["dailies/b.mov"]
    );
    assert_eq!(rig.drafts().await, 0);
}

#[tokio::test]
async fn a_client_whose_rate_limit_allows_one_call_at_a_time_still_gets_through() {
    let client = "[[clients]]\nname = 'nas'\nfrom = '127.0.0.1'\nrate_limit = '1/s'";
    let mut rig = start(Way::Url).await;
    let proxy = rig.proxy.as_mut().unwrap();
    proxy.setup = proxy.setup.clone().config(client);
    proxy.crash_and_restart().await;
    let finalize = with(
        &SEND[..3],
        &["--json", "--package", "package-draft", "--finalize"],
    );
    expect(&rig, &finalize, 0, "delivered").await;
    let proxy = rig.proxy.as_ref().unwrap();
    for _ in 0..3 {
        proxy
            .get("/files/deliveries/k")
            .await
            .problem(404, "not_found");
    }
}

#[tokio::test]
async fn a_key_whose_delivery_went_on_with_other_files_is_not_used_for_its_first_files() {
    for command in [&SEND, &NEW] {
        let rig = start(Way::OwnProxy).await;
        let only = |pattern| with(command, &["--include", pattern]);
        interrupt_after(&rig, &only("*.mov"), 1).await;
        expect(&rig, &only("*.wav"), 0, "delivered").await;
        rig.setup.write(BOTH_FILES[1], "a second version");
        expect(&rig, &only("*.wav"), 0, "delivered").await;
        let first_files = expect(&rig, &only("*.mov"), 0, "delivered").await;
        assert!(first_files.get("earlier").is_none(), "{first_files}");
        expect(&rig, &NEW, 0, "nothing_new").await;
        assert_eq!(rig.sandbox.mails().await.len(), 3);
    }
}

#[tokio::test]
async fn a_draft_is_kept_while_its_files_wait_or_their_share_is_not_mounted() {
    let rig = start(Way::OwnProxy).await;
    rig.succeed(&NEW).await;
    rig.setup.write("dailies/b.mov", "new");
    interrupt_after(&rig, &NEW, 1).await;
    let by_default = [&NEW[..2], &NEW[3..]].concat();
    expect(&rig, &by_default, 0, "nothing_new").await;
    fs::rename(rig.setup.path("dailies"), rig.setup.path("unmounted")).unwrap();
    fs::create_dir(rig.setup.path("dailies")).unwrap();
    expect(&rig, &NEW, 0, "nothing_new").await;
    assert_eq!(rig.drafts().await, 1);

    fs::remove_dir(rig.setup.path("dailies")).unwrap();
    rig.succeed(&with(&NEW, &["--abandon"])).await;
    assert_eq!(rig.drafts().await, 0);
}

#[tokio::test]
async fn a_package_that_ended_unseen_and_is_gone_with_the_store_is_not_mailed_again() {
    let mut rig = start(Way::OwnProxy).await;
    rig.kill_at(&NEW, "POST", "/finalize", 2).await;
    eventually("the mail", async || rig.sandbox.mails().await.len() == 1).await;
    delete_the_sent_package(&rig).await;
    rig.lose_store().await;
    assert_eq!(
        expect(&rig, &NEW, 1, "unknown").await["reason"],
        "maybe_delivered"
    );
    assert_eq!(rig.sandbox.mails().await.len(), 1);
}

#[tokio::test]
async fn without_new_a_delivery_that_ended_unseen_is_reported_beside_the_next() {
    let rig = start(Way::OwnProxy).await;
    rig.kill_at(&with(&SEND, &["--name", "Cut 1"]), "POST", "/finalize", 3)
        .await;
    let second = expect(&rig, &with(&SEND, &["--name", "Cut 2"]), 0, "delivered").await;
    assert_eq!(
        second["earlier"][0]["package_id"],
        rig.sandbox.mails().await[0]["package_id"]
    );
}

async fn delete_the_sent_package(rig: &Rig) {
    let package = sent_packages(rig).await.remove(0);
    let token = package["access_token"].as_str().unwrap();
    let path = format!("/v1/packages/{}", package["id"].as_str().unwrap());
    rig.sandbox
        .direct
        .with("x-package-token", token)
        .send("DELETE", &path, "")
        .await
        .ok();
}

#[tokio::test]
async fn a_run_that_is_killed_while_it_deletes_a_forgotten_draft_leaves_no_doubt() {
    let mut rig = start(Way::OwnProxy).await;
    rig.sandbox
        .fault(json!({ "path": STORAGE, "hold": true }))
        .await;
    let mut run = rig.setup.spawn(&NEW);
    rig.wait_for_ledger(END_NOTED).await;
    run.kill().await;
    rig.sandbox.clear_faults().await;
    rig.lose_store().await;
    rig.kill_at(&NEW, "DELETE", "/packages/", 0).await;
    eventually("the deletion", async || rig.drafts().await == 0).await;
    expect(&rig, &NEW, 0, "delivered").await;
}
