//! `send --new`, which delivers each version of a file once.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, SystemTime};

use super::watch::watched;
use super::*;

#[tokio::test]
async fn only_files_that_are_new_or_have_other_contents_are_sent() {
    for way in Way::BOTH {
        let rig = start(way).await;
        let path = |name: &str| rig.setup.path(&format!("dailies/{name}"));
        assert_eq!(
            paths_of(&expect(&rig, &NEW, 0, "delivered").await),
            BOTH_FILES
        );
        rig.setup.write("dailies/b.mov", "take 1");
        assert_eq!(
            paths_of(&expect(&rig, &NEW, 0, "delivered").await),
            ["dailies/b.mov"]
        );

        // Neither a new date nor a new mode changes the contents.
        File::open(path("a.mov"))
            .unwrap()
            .set_modified(SystemTime::UNIX_EPOCH)
            .unwrap();
        fs::set_permissions(path("b.mov"), fs::Permissions::from_mode(0o600)).unwrap();
        expect(&rig, &NEW, 0, "nothing_new").await;

        // Only the change time shows these two writes. The second restores what was sent first.
        let date = fs::metadata(path("b.mov")).unwrap().modified().unwrap();
        for content in ["take 2", "take 1"] {
            File::open(rig.setup.write("dailies/b.mov", content))
                .unwrap()
                .set_modified(date)
                .unwrap();
            assert_eq!(
                paths_of(&expect(&rig, &NEW, 0, "delivered").await),
                ["dailies/b.mov"]
            );
        }
        assert_eq!(rig.sandbox.mails().await.len(), 4);
    }
}

#[tokio::test]
async fn a_run_with_nothing_new_opens_no_file_makes_no_call_and_prints_nothing() {
    for way in Way::BOTH {
        let rig = start(way).await;
        rig.setup.write("dailies/.DS_Store", "x");
        let_stamps_age(&rig).await;
        let nightly = [
            "send",
            "dailies",
            "--new",
            "--min-age=0s",
            "--to",
            "editor@example.com",
        ];
        let first = watched(&rig, &nightly).await;
        assert_eq!(Vec::from_iter(&first.read), BOTH_FILES);
        assert_eq!(first.finished.stdout, "");
        let lines = Vec::from_iter(first.finished.stderr.lines());
        assert!(
            lines.len() == 1 && lines[0].starts_with("Delivered 2 files"),
            "{lines:?}"
        );

        rig.sandbox.take_calls().await;
        let second = watched(&rig, &nightly).await;
        assert_eq!(second.opened.len(), 0, "{:?}", second.opened);
        assert_eq!(second.finished.stdout + &second.finished.stderr, "");
        assert_eq!(rig.sandbox.take_calls().await, [""; 0]);
    }
}

#[tokio::test]
async fn a_file_whose_stamp_has_changed_is_read_once() {
    let rig = start(Way::OwnProxy).await;
    let_stamps_age(&rig).await;
    rig.succeed(&NEW).await;
    let file = File::open(rig.setup.path("dailies/a.mov")).unwrap();
    file.set_modified(SystemTime::UNIX_EPOCH).unwrap();
    let_stamps_age(&rig).await;
    assert_eq!(
        Vec::from_iter(watched(&rig, &NEW).await.read),
        ["dailies/a.mov"]
    );
    assert_eq!(watched(&rig, &NEW).await.opened.len(), 0);
    assert_eq!(rig.sandbox.mails().await.len(), 1);
}

#[tokio::test]
async fn a_share_that_was_not_mounted_for_a_night_is_not_sent_again() {
    let rig = start(Way::OwnProxy).await;
    rig.succeed(&NEW).await;
    fs::rename(rig.setup.path("dailies"), rig.setup.path("unmounted")).unwrap();
    expect(&rig, &NEW, 2, "failed").await;
    fs::create_dir(rig.setup.path("dailies")).unwrap();
    expect(&rig, &NEW, 0, "nothing_new").await;
    fs::rename(rig.setup.path("unmounted"), rig.setup.path("dailies")).unwrap();
    expect(&rig, &NEW, 0, "nothing_new").await;
}

#[tokio::test]
async fn young_and_open_files_wait_and_a_date_in_the_future_does_not() {
    let rig = start(Way::OwnProxy).await;
    // A copy keeps its old date, so only its change time shows that it is young.
    let copy = File::open(rig.setup.path("dailies/a.mov")).unwrap();
    copy.set_modified(SystemTime::UNIX_EPOCH).unwrap();
    let by_default = [
        "send",
        "dailies",
        "--new",
        "--to",
        "editor@example.com",
        "--json",
    ];
    assert_eq!(
        expect(&rig, &by_default, 0, "nothing_new").await["waiting"],
        2
    );

    let next_year = SystemTime::now() + Duration::from_secs(365 * 86_400);
    copy.set_modified(next_year).unwrap();
    let still_copying = File::create(rig.setup.path("dailies/b.mov")).unwrap();
    let_stamps_age(&rig).await;
    let dry_run = with(&by_default, &["--min-age=50ms", "--dry-run"]);
    assert_eq!(
        paths_of(&expect(&rig, &dry_run, 0, "dry_run").await),
        BOTH_FILES
    );
    let first = expect(&rig, &NEW, 0, "delivered").await;
    assert_eq!(
        (paths_of(&first), &first["waiting"]),
        (BOTH_FILES.to_vec(), &json!(1))
    );

    drop(still_copying);
    assert_eq!(
        paths_of(&expect(&rig, &dry_run, 0, "dry_run").await),
        ["dailies/b.mov"]
    );
    assert_eq!(
        paths_of(&expect(&rig, &NEW, 0, "delivered").await),
        ["dailies/b.mov"]
    );
}

#[tokio::test]
async fn files_that_were_marked_or_sent_without_new_count_as_delivered() {
    let rig = start(Way::Url).await;
    expect(&rig, &with(&NEW, &["--mark-delivered"]), 0, "nothing_new").await;
    expect(&rig, &NEW, 0, "nothing_new").await;
    assert_eq!(rig.sandbox.stat("packages_created").await, 0);

    rig.setup.write("dailies/b.mov", "new");
    rig.succeed(&SEND).await;
    expect(&rig, &NEW, 0, "nothing_new").await;
    assert_eq!(rig.sandbox.mails().await.len(), 1);
}

#[tokio::test]
#[ignore = "needs script"]
async fn a_terminal_counts_the_files_that_wait() {
    let rig = start(Way::OwnProxy).await;
    let mut terminal = process::Terminal::start(&rig.setup, "send dailies --new");
    assert_eq!(terminal.process.exit_code().await, Some(0));
    let screen = terminal.process.output();
    assert!(
        screen.contains("nothing new") && screen.contains("Left 2 files"),
        "{screen}"
    );
}

#[tokio::test]
async fn the_cron_line_of_the_manual_delivers_each_clip_once() {
    let blocks = code_blocks("docs/nightly.md", "crontab");
    let line = blocks[0].trim();
    assert!(project_text("docs/recipes.md").contains(line));
    // cron takes five fields for the time, and removes the backslash before a percent sign.
    let command = line.splitn(6, ' ').last().unwrap().trim();
    assert!(!command.replace("\\%", "").contains('%'));
    let command = command
        .replace("\\%", "%")
        .replace("/nas/show/dailies", "dailies");
    let rig = start(Way::OwnProxy).await;
    let setup = rig.setup.clone().on_path();
    let night = async |more_flags: &str| {
        let script = format!("{command} {more_flags}");
        let finished = process::finish(&mut setup.command("sh", &["-c", &script])).await;
        assert_eq!(finished.code, Some(0), "{}", finished.stderr);
        finished.stdout + &finished.stderr
    };
    assert_eq!(night("").await, "");
    assert_eq!(rig.sandbox.stat("packages_created").await, 0);

    // No program can set a change time, so the flag stands in for five minutes of waiting.
    assert_eq!(night("--min-age 0s").await.lines().count(), 1);
    assert_eq!(night("--min-age 0s").await + &night("").await, "");
    let packages = sent_packages(&rig).await;
    assert_eq!(packages.len(), 1);
    assert_eq!(packages[0]["recipients"], json!(["edit@example.com"]));
    let date = packages[0]["name"]
        .as_str()
        .unwrap()
        .strip_prefix("Dailies ");
    assert_eq!(
        date.unwrap().split('-').map(str::len).collect::<Vec<_>>(),
        [4, 2, 2]
    );
}

#[tokio::test]
async fn patterns_that_have_never_matched_are_named_even_without_a_terminal() {
    let rig = start(Way::OwnProxy).await;
    let mistyped = rig
        .succeed(&with(&NEW, &["--include", "*.{mov,MOV}"]))
        .await;
    assert!(
        mistyped.stderr.contains("left out whole"),
        "{}",
        mistyped.stderr
    );

    let clips = with(&NEW, &["--include", "*.mov"]);
    rig.succeed(&clips).await;
    fs::remove_file(rig.setup.path("dailies/a.mov")).unwrap();
    assert_eq!(rig.succeed(&clips).await.stderr, "");
}
