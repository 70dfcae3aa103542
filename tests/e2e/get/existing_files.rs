//! Telling a file that an earlier run has fetched from another file that has its name and size.

use std::fs::{self, File};

use super::{Rig, Way, files_in, manifest_line};
use crate::support::*;

const NOON: &str = "2026-03-01T12:00:00Z";
const A_SECOND_LATER: &str = "2026-03-01T12:00:01Z";
/// MASV gives this for a date that it does not know.
const UNKNOWN: &str = "0001-01-01T00:00:00Z";
const EPOCH: &str = "1970-01-01T00:00:00Z";

/// Creates a package with files that are each given as a name, a content and a date.
async fn package_with(rig: &Rig, files: &[[&str; 3]]) -> String {
    let package = rig.sandbox.add_packages(1).await.remove(0);
    let entries = files.iter().map(
        |[name, content, date]| json!({ "name": name, "content": content, "last_modified": date }),
    );
    rig.sandbox.add_files(&package, entries.collect()).await;
    package
}

#[tokio::test]
async fn a_file_of_another_package_is_a_different_file() {
    for (first_date, second_date) in [
        (NOON, A_SECOND_LATER),
        (A_SECOND_LATER, NOON),
        (UNKNOWN, UNKNOWN),
        (NOON, UNKNOWN),
        (UNKNOWN, NOON),
        (EPOCH, EPOCH),
        (EPOCH, "1975-01-01T00:00:00Z"),
    ] {
        let rig = Rig::start(Way::Url).await;
        let first = package_with(&rig, &[["frame", "old", first_date]]).await;
        let second = package_with(&rig, &[["frame", "new", second_date]]).await;
        rig.succeed(&["get", &first, "out"]).await;
        let refusal = rig.fail(&["get", &second, "out"]).await;
        assert!(refusal.contains("\"frame\": A different file"), "{refusal}");
        assert_eq!(files_in(&rig.setup.path("out"))["frame"], "old");

        rig.succeed(&["get", &first, "out"]).await;
        assert_eq!(
            rig.sandbox.stat("downloads").await,
            1,
            "{first_date} {second_date}"
        );
    }
}

#[tokio::test]
async fn a_record_is_left_only_where_a_date_cannot_tell() {
    let rig = Rig::start(Way::Url).await;
    for (date, folder, expected) in [
        (NOON, "dated", &["frame"][..]),
        (UNKNOWN, "undated", &[".masv-proxy-files", "frame"]),
    ] {
        let package = package_with(&rig, &[["frame", "old", date]]).await;
        rig.succeed(&["get", &package, folder]).await;
        assert_eq!(
            Vec::from_iter(files_in(&rig.setup.path(folder)).into_keys()),
            expected
        );
    }
}

#[tokio::test]
async fn the_record_does_not_vouch_for_a_later_file_of_the_same_name() {
    let rig = Rig::start(Way::Url).await;
    let undated = package_with(&rig, &[["frame", "old", UNKNOWN]]).await;
    let dated = package_with(&rig, &[["frame", "new", NOON]]).await;
    rig.succeed(&["get", &undated, "out"]).await;
    fs::remove_file(rig.setup.path("out/frame")).unwrap();
    for _ in 0..2 {
        rig.succeed(&["get", &dated, "out"]).await;
    }
    assert!(
        rig.fail(&["get", &undated, "out"])
            .await
            .contains("A different file")
    );
}

#[tokio::test]
async fn a_checksum_alone_decides() {
    let rig = Rig::start(Way::Url).await;
    let files = [
        ["frame", "old", NOON],
        ["checksums.xxh64", &manifest_line("frame", "old"), NOON],
    ];
    let package = package_with(&rig, &files).await;
    fs::create_dir(rig.setup.path("out")).unwrap();
    let frame = rig.setup.write("out/frame", "old");
    for _ in 0..2 {
        rig.succeed(&["get", &package, "out"]).await;
    }
    assert_eq!(rig.sandbox.stat("downloads").await, 1);

    rig.setup.write("out/frame", "new");
    File::open(frame)
        .unwrap()
        .set_modified(humantime::parse_rfc3339(NOON).unwrap())
        .unwrap();
    assert!(
        rig.fail(&["get", &package, "out"])
            .await
            .contains("A different file")
    );
}

#[tokio::test]
async fn the_manifest_of_another_package_vouches_for_nothing() {
    let rig = Rig::start(Way::Url).await;
    let first = [
        ["frame", "old", NOON],
        ["checksums.xxh64", &manifest_line("frame", "old"), NOON],
    ];
    let second = [
        ["frame", "new", A_SECOND_LATER],
        ["checksums.xxh64", &manifest_line("frame", "new"), NOON],
    ];
    rig.succeed(&["get", &package_with(&rig, &first).await, "out"])
        .await;
    let refusal = rig
        .fail(&["get", &package_with(&rig, &second).await, "out"])
        .await;
    assert!(refusal.contains("\"frame\": A different file"), "{refusal}");
}

#[tokio::test]
async fn an_unfinished_file_is_named_and_the_rest_is_fetched() {
    for way in Way::BOTH {
        let rig = Rig::start(way).await;
        let unfinished =
            json!([{ "name": "cut.mov", "path": "day 1/", "content": "x", "completed": false }]);
        rig.sandbox.add_files("package-sample", unfinished).await;
        for _ in 0..2 {
            let message = rig.fail(&["get", "package-sample", "out"]).await;
            assert!(
                message.contains("\"day 1/cut.mov\": The sender never finished"),
                "{message}"
            );
        }
        assert_eq!(
            Vec::from_iter(files_in(&rig.setup.path("out")).into_keys()),
            ["hello.txt"]
        );
        assert_eq!(rig.sandbox.stat("downloads").await, 1);
    }
}
