//! Patterns, lists and limits, which decide what goes into a package.

use std::fs::{self, File};

use super::*;
use crate::support::process::{BINARY, finish};

async fn start_with_a_show() -> Rig {
    let rig = Rig::start(Way::OwnProxy).await;
    for name in [
        "proxy-jobs/shoot/a.mov",
        "proxy-jobs/shoot/a.proxy.mov",
        "proxy-jobs/shoot/cache/c.tmp",
        "proxy-jobs/shoot/day 1/b.mov",
        "proxy-jobs/shoot/day 1/cache/c.tmp",
        "proxy-jobs/sound/.hidden",
        "proxy-jobs/sound/s.wav",
    ] {
        let path = std::path::PathBuf::from(rig.setup.path(name));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, "x").unwrap();
    }
    rig
}

/// Runs a dry run in a shell, and returns the paths that it lists and what else it has said.
async fn listed(rig: &Rig, script: &str) -> (String, String) {
    let script = format!("send() {{ '{BINARY}' send --dry-run --json \"$@\"; }}; {script}");
    let finished = finish(&mut rig.setup.command("sh", &["-c", &script])).await;
    let object = json_lines(&finished.stdout).remove(0);
    let paths = if finished.code == Some(0) {
        paths_of(&object).join(",")
    } else {
        "refused".into()
    };
    (paths, finished.stderr)
}

#[tokio::test]
async fn patterns_choose_below_a_source_and_a_source_that_is_left_out_is_named() {
    let rig = start_with_a_show().await;
    for (script, expected, said) in [
        (
            "cd proxy-jobs/shoot; send a.mov ../sound --exclude '.*'",
            "a.mov,sound/s.wav",
            "",
        ),
        (
            "send $PWD/proxy-jobs/shoot --exclude '*proxy*' --exclude cache",
            "shoot/a.mov,shoot/day 1/b.mov",
            "",
        ),
        (
            "send $PWD/proxy-jobs/sound --exclude $PWD/proxy-jobs/sound/s.wav",
            "sound/.hidden",
            "",
        ),
        (
            "send proxy-jobs/shoot --exclude /cache --include '*.tmp'",
            "shoot/day 1/cache/c.tmp",
            "",
        ),
        (
            "send proxy-jobs/shoot --include 'day 1' --exclude '*.tmp'",
            "shoot/day 1/b.mov",
            "",
        ),
        (
            "send proxy-jobs/* --exclude 'sh*' --exclude '.*'",
            "sound/s.wav",
            "shoot\" is left out whole",
        ),
        (
            "send proxy-jobs/* --include '*.wav'",
            "sound/s.wav",
            "shoot\" is left out whole",
        ),
        (
            "send proxy-jobs --include '*.mxf'",
            "refused",
            "no file to send",
        ),
    ] {
        let (paths, stderr) = listed(&rig, script).await;
        assert_eq!(paths, expected, "{script}: {stderr}");
        assert!(
            stderr.contains(said) && stderr.is_empty() == said.is_empty(),
            "{script}: {stderr}"
        );
    }
}

#[tokio::test]
async fn a_list_names_files_that_keep_their_folders_however_it_was_saved() {
    let rig = start_with_a_show().await;
    let lines = "proxy-jobs/shoot/day 1/b.mov\n\n./proxy-jobs/shoot/a.mov\nproxy-jobs/shoot/a.mov";
    rig.setup.write("plain", lines);
    rig.setup.write(
        "notepad",
        format!("\u{feff}{}\r\n", lines.replace('\n', "\r\n")),
    );
    let marked = format!("\u{feff}{lines}");
    rig.setup.write(
        "powershell",
        Vec::from_iter(marked.encode_utf16().flat_map(u16::to_le_bytes)),
    );
    let find = "find $PWD/proxy-jobs/shoot -type d -o -name '[ab].mov'";
    for script in [
        "send proxy-jobs/shoot --files-from plain",
        "send $PWD/proxy-jobs/shoot/ --files-from notepad",
        "send proxy-jobs/shoot --files-from powershell",
        &format!("{find} | send proxy-jobs/shoot --files-from -"),
        "find proxy-jobs -name '?.???' -print0 | send proxy-jobs/* --files-from - --null --exclude cache --exclude '*.wav'",
    ] {
        let (paths, stderr) = listed(&rig, script).await;
        assert_eq!(paths, "shoot/a.mov,shoot/day 1/b.mov", "{script}: {stderr}");
    }
    for (list, cause) in [
        ("proxy-jobs/shoot/gone.mov", "does not exist"),
        ("proxy-jobs/sound/s.wav", "lies in none"),
        ("proxy-jobs/shoot/../sound/s.wav", "lies in none"),
        (r"proxy-jobs/shoot/a.mov\0", "Add --null"),
        ("proxy-jobs/shoot/cache", "none of its files"),
        ("", "no file to send"),
    ] {
        let script = format!("printf '{list}' | send proxy-jobs/shoot --files-from -");
        let (paths, stderr) = listed(&rig, &script).await;
        assert!(
            paths == "refused" && stderr.contains(cause),
            "{list}: {stderr}"
        );
    }
    let sent = [
        "send",
        "proxy-jobs",
        "--files-from",
        "plain",
        "--min-age=0s",
        "--json",
    ];
    assert_eq!(
        paths_of(&expect(&rig, &sent, 0, "delivered").await),
        ["proxy-jobs/shoot/a.mov", "proxy-jobs/shoot/day 1/b.mov"]
    );
}

/// Asserts exit code 2 and `cause` in the message, with `--dry-run` and without, and that no call
/// was made.
async fn assert_refused_early(rig: &Rig, args: &[&str], cause: &str) {
    for dry_run in [&[][..], &["--dry-run"]] {
        let refusal = expect(
            rig,
            &[&["send", "--json"], args, dry_run].concat(),
            2,
            "failed",
        )
        .await;
        assert!(
            refusal["detail"].as_str().unwrap().contains(cause),
            "{cause}: {refusal}"
        );
    }
    assert_eq!(rig.sandbox.take_calls().await, [""; 0]);
}

#[tokio::test]
async fn wrong_options_are_refused_before_any_call_even_in_a_dry_run() {
    let rig = start(Way::Url).await;
    rig.sandbox.take_calls().await;
    for (flags, cause) in [
        (["--message", &"x".repeat(50_000)], "Shorten --message"),
        (["--expires", "soon"], "--expires holds"),
        (["--downloads", "0"], "--downloads must be"),
        (["--to", "nobody"], "not one email address"),
        (["--to", "First Last@example.com"], "not one email address"),
        (["--to", "<editor@example.com>"], "not one email address"),
        (["--min-age", "10"], "with its unit"),
        (["--portal", "https://example.com/acme"], "subdomain"),
        (
            ["--too", "editor@example.com"],
            "similar argument exists: '--to'",
        ),
    ] {
        assert_refused_early(&rig, &with(&["dailies"], &flags), cause).await;
    }
}

#[tokio::test]
async fn a_package_that_is_over_a_limit_is_refused_before_any_call() {
    let rig = Rig::start(Way::OwnProxy).await;
    // tmpfs makes many files quickly, and takes a sparse file of any size.
    let top = tempfile::tempdir_in("/dev/shm").unwrap();
    let folder = |name: &str| {
        let path = top.path().join(name);
        fs::create_dir_all(&path).unwrap();
        path
    };
    let huge = folder("huge");
    File::create(huge.join("a"))
        .unwrap()
        .set_len(15_000_000_000_001)
        .unwrap();
    let many = folder("many");
    for number in 0..=100_000 {
        File::create(many.join(number.to_string())).unwrap();
    }
    let long = folder(&["long", &"a".repeat(250), &"b".repeat(250), &"c".repeat(250)].join("/"));
    for number in 0..17_000 {
        File::create(long.join(format!("{number:0250}"))).unwrap();
    }
    for number in 0..334 {
        File::create(folder(&format!("deep/{number}{}", "/a".repeat(300))).join("f")).unwrap();
    }
    for (name, cause) in [
        ("many", "100001 files"),
        ("long", "16 MiB of paths"),
        ("deep", "folders, and a package takes 100,000"),
    ] {
        assert_refused_early(&rig, &[top.path().join(name).to_str().unwrap()], cause).await;
    }
    let refused = rig.setup.finish(&["send", huge.to_str().unwrap()]).await;
    assert!(
        refused.code == Some(2) && refused.stderr.contains("up to 15 TB"),
        "{}",
        refused.stderr
    );
}

#[tokio::test]
async fn a_pipe_and_a_mistyped_flag_get_advice_that_fits() {
    let rig = start(Way::OwnProxy).await;
    for source in ["/dev/stdin", "-"] {
        let (_, stderr) = listed(&rig, &format!("echo x | send {source}")).await;
        assert!(
            stderr.contains("is a pipe") && stderr.contains("write it to a file"),
            "{stderr}"
        );
    }
    for flag in ["--exlude", "--recursive"] {
        let refused = rig.setup.finish(&["send", "dailies", flag]).await.stderr;
        assert!(
            refused.contains(flag) && !refused.contains("MASV_API_KEY"),
            "{refused}"
        );
    }
    let refused = rig
        .setup
        .finish(&["send", "dailies", "--password", "x"])
        .await
        .stderr;
    assert!(refused.contains("MASV_LINK_PASSWORD"), "{refused}");
}
