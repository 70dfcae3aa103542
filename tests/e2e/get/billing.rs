//! What `get` is billed for: dry runs, verifying, patterns and quotas. Storage counts the bytes.

use std::fs;

use super::{GET, INBOX, Rig, STORAGE, Way, files_in, manifest_line};
use crate::support::*;

const HELLO_BYTES: u64 = 24;

fn get_with<'a>(flags: &[&'a str]) -> Vec<&'a str> {
    [&GET[..], flags].concat()
}

/// Adds three files and their manifest to the sample package. Returns the manifest's size.
async fn add_shoot(rig: &Rig) -> u64 {
    let files = [
        ("day 1/a.mov", "picture"),
        ("day 1/a.wav", "sound"),
        ("day 1/cache/b.wav", "old"),
    ];
    let manifest: String = files
        .iter()
        .map(|(path, content)| manifest_line(path, content))
        .collect();
    rig.add(&files).await;
    rig.add(&[("checksums.xxh64", &manifest)]).await;
    manifest.len() as u64
}

async fn billed(rig: &Rig) -> u64 {
    rig.sandbox.stat("bytes_downloaded").await
}

async fn planned_bytes(rig: &Rig, args: &[&str]) -> u64 {
    let args = [args, &["--dry-run", "--json"]].concat();
    let plans = json_lines(&rig.succeed(&args).await.stdout);
    let bytes = plans.iter().map(|plan| plan["billed_bytes"].as_u64());
    bytes.sum::<Option<_>>().unwrap()
}

#[tokio::test]
async fn a_dry_run_fetches_nothing_and_names_the_bytes_that_the_run_is_billed() {
    for way in Way::BOTH {
        let rig = Rig::start(way).await;
        let total = add_shoot(&rig).await + 15 + HELLO_BYTES;
        let listed = rig.succeed(&get_with(&["--dry-run"])).await;
        assert!(listed.stdout.contains("7 B  day 1/a.mov\n"));
        assert!(listed.stderr.contains(&format!("({total} bytes)")));
        assert!(!fs::exists(rig.setup.path("out")).unwrap());
        assert_eq!(rig.sandbox.stat("storage_requests").await, 0);

        rig.receive(2, "portal-coded").await;
        let some = get_with(&["--include", "*.wav"]);
        for args in [&some[..], &GET, &GET, &INBOX, &INBOX] {
            let billed_before = billed(&rig).await;
            let planned = planned_bytes(&rig, args).await;
            assert_eq!(billed(&rig).await, billed_before);
            rig.succeed(args).await;
            assert_eq!(billed(&rig).await - billed_before, planned, "{args:?}");
        }
    }
}

#[tokio::test]
async fn a_killed_run_keeps_what_it_has_synced_and_a_dry_run_counts_only_the_rest() {
    let mut rig = Rig::start(Way::Url).await;
    rig.succeed(&GET).await;
    let content = "0123456789".repeat(10_000);
    rig.add(&[("large", &content)]).await;
    for fault in [
        json!({ "path": STORAGE, "cut_after": 60_000 }),
        json!({ "path": STORAGE, "hold": true }),
    ] {
        rig.sandbox.fault(fault).await;
    }
    let mut run = rig.setup.spawn(&GET);
    eventually("the bytes are synced", async || {
        let mut contents = files_in(&rig.setup.path("out")).into_values();
        contents.any(|content| content.contains(r#""synced_bytes":60000"#))
    })
    .await;
    rig.wait_for("GET", STORAGE, 3).await;
    run.kill().await;
    rig.proxy.as_mut().unwrap().crash_and_restart().await;

    assert_eq!(planned_bytes(&rig, &GET).await, 40_000);
    let billed_before = billed(&rig).await;
    rig.succeed(&GET).await;
    assert_eq!(billed(&rig).await - billed_before, 40_000);
    assert!(files_in(&rig.setup.path("out"))["large"] == content);
}

#[tokio::test]
async fn verify_names_each_missing_or_different_file_and_fetches_only_the_manifest() {
    for way in Way::BOTH {
        let rig = Rig::start(way).await;
        let manifest_bytes = add_shoot(&rig).await;
        rig.succeed(&GET).await;
        let billed_before = billed(&rig).await;
        let verify = get_with(&["--verify", "--json"]);
        let receipt = json_lines(&rig.succeed(&verify).await.stdout).remove(0);
        assert_eq!(receipt["verified"], true);

        // Only its checksum gives this file away.
        let path = rig.setup.path("out/day 1/a.mov");
        let date = fs::metadata(&path).unwrap().modified().unwrap();
        fs::write(&path, "PICTURE").unwrap();
        fs::File::open(&path).unwrap().set_modified(date).unwrap();
        fs::remove_file(rig.setup.path("out/day 1/a.wav")).unwrap();
        rig.setup.write("out/hello.txt", "cut");
        let files_before = files_in(&rig.setup.path("out"));
        let report = rig.fail(&verify).await;
        for part in [
            "\"day 1/a.mov\": It is different: its checksum differs.",
            "\"day 1/a.wav\": It is missing.",
            "\"hello.txt\": It is different: it has 3 bytes, and not 24.",
            "3 problems",
        ] {
            assert!(report.contains(part), "{part}: {report}");
        }
        assert_eq!(files_in(&rig.setup.path("out")), files_before);
        assert_eq!(billed(&rig).await - billed_before, 2 * manifest_bytes);
    }
}

#[tokio::test]
async fn verify_says_what_it_cannot_compare_without_a_manifest() {
    let rig = Rig::start(Way::Url).await;
    let verify = get_with(&["--verify"]);
    assert!(rig.fail(&verify).await.contains("It is missing"));
    assert!(!fs::exists(rig.setup.path("out")).unwrap());
    rig.succeed(&GET).await;
    let note = rig.succeed(&verify).await.stderr;
    assert!(note.contains("1 file were not compared"), "{note}");
    assert_eq!(billed(&rig).await, HELLO_BYTES);
}

#[tokio::test]
async fn verify_accepts_a_folder_of_the_inbox_whose_files_have_no_dates() {
    let rig = Rig::start(Way::Url).await;
    let id = rig.receive(1, "portal-coded").await.remove(0);
    rig.succeed(&INBOX).await;
    rig.succeed(&["get", &id, "in/Filler", "--verify"]).await;
}

#[tokio::test]
async fn patterns_choose_what_is_fetched() {
    let rig = Rig::start(Way::Url).await;
    let manifest_bytes = add_shoot(&rig).await;
    let sound = get_with(&["--include", "*.wav", "--exclude", "cache", "--json"]);
    let receipt = json_lines(&rig.succeed(&sound).await.stdout).remove(0);
    assert_eq!(receipt["verified"], true);
    assert_eq!(
        Vec::from_iter(files_in(&rig.setup.path("out")).into_keys()),
        ["day 1/", "day 1/a.wav"]
    );
    assert_eq!(billed(&rig).await, manifest_bytes + 5);

    let refusal = rig.setup.finish(&get_with(&["--include", "/*.wav"])).await;
    assert_eq!(refusal.code, Some(2));
    assert!(refusal.stderr.contains("none of the package's 5 files"));
}

#[tokio::test]
async fn a_quota_that_cannot_cover_the_rest_stops_the_run_before_the_first_byte() {
    let config = "[[clients]]\nname = 'a'\nfrom = '127.0.0.1'\ndownload_quota = '100B/day'";
    let (sandbox, proxy) = pair_with(|setup| setup.config(config)).await;
    let rig = Rig {
        sandbox,
        setup: Setup::without_upstream().args(&["--url", &proxy.origin]),
        proxy: Some(proxy),
    };
    rig.succeed(&GET).await;
    let content = "x".repeat(40);
    rig.add(&[("a", &content), ("b", &content)]).await;
    for args in [get_with(&[]), get_with(&["--dry-run"])] {
        let refusal = rig.fail(&args).await;
        let sentence = "need 80 B, and this client has 76 B left of its download_quota";
        assert!(refusal.contains(sentence), "{refusal}");
    }
    assert_eq!(billed(&rig).await, HELLO_BYTES);
    rig.succeed(&get_with(&["--exclude", "b"])).await;
}
