//! Throughput for one large file, and for many small ones.

use std::time::{Duration, Instant};

use crate::common::{Report, median};
use crate::content::{Folder, noise, pack, unpack};
use crate::relay::Path;
use crate::rig::{IN_MEMORY, MIB, Rig, Tool};
use crate::support::{Client, json};

pub const WAYS: [&str; 2] = ["up", "down"];
const SMALL_FILES: usize = 1000;
const SMALL_FILE_BYTES: usize = 100_000;
/// One file at a time takes the same for each, and all 1,000 would take minutes.
const SERIAL_SAMPLE: usize = 40;

/// The tools take turns. Returns each one's median MiB/s, up and down.
pub async fn compare<const N: usize>(
    rig: &Rig,
    name: &str,
    (mib, rounds): (usize, usize),
    tools: [Tool; N],
    report: &Report,
) -> [[f64; 2]; N] {
    rig.write_source(mib);
    let mut seconds = tools.map(|tool| (tool, Vec::new()));
    for _ in 0..rounds {
        for (tool, samples) in &mut seconds {
            samples.push(rig.round_trip(*tool).await);
        }
    }
    seconds.map(|(tool, samples)| {
        [0, 1].map(|way| {
            let speed = mib as f64 / median(samples.iter().map(|sample| sample[way]));
            report.figure(
                &format!("{name}, {}, {}: MiB/s", WAYS[way], tool.name()),
                speed,
            );
            speed
        })
    })
}

pub async fn capped(binary: &str, report: &mut Report) {
    let path = Path {
        each_connection: Some((20 * MIB) as f64),
        ..Path::default()
    };
    let rig = Rig::start(binary, IN_MEMORY, Some(path)).await;
    let [curl, _, ours] = compare(
        &rig,
        "capped",
        (320, 1),
        [Tool::Curl, Tool::Rclone, Tool::Proxy],
        report,
    )
    .await;
    for way in [0, 1] {
        report.goal(
            &format!("capped, {}: times one connection", WAYS[way]),
            ours[way] / curl[way],
            3.5..,
        );
    }
}

pub async fn uncapped(binary: &str, report: &mut Report) {
    let rig = Rig::start(binary, IN_MEMORY, None).await;
    let tools = [
        Tool::Curl,
        Tool::Rclone,
        Tool::RcloneWithoutChecksums,
        Tool::Proxy,
        Tool::ProxyWithKey,
        Tool::Commands,
    ];
    let [curl, _, unchecked, ours, with_key, commands] =
        compare(&rig, "uncapped", (1024, 3), tools, report).await;
    report.goal("uncapped, up: times plain curl", ours[0] / curl[0], 0.75..);
    report.goal(
        "uncapped, up: with a key, times without",
        with_key[0] / ours[0],
        0.95..,
    );
    report.goal(
        "uncapped, down: times rclone without checksums",
        ours[1] / unchecked[1],
        0.95..,
    );
    for way in [0, 1] {
        report.goal(
            &format!("uncapped, {}: send or get, times curl", WAYS[way]),
            commands[way] / ours[way],
            0.9..,
        );
    }
}

pub async fn small_files(binary: &str, report: &mut Report) {
    let rig = Rig::start(
        binary,
        IN_MEMORY,
        Some(Path {
            round_trip: Duration::from_millis(50),
            ..Path::default()
        }),
    )
    .await;
    let folder: Folder = (0..SMALL_FILES)
        .map(|seed| (seed.to_string(), noise(SMALL_FILE_BYTES, seed as u64)))
        .collect();
    std::fs::write(rig.path("source"), pack(&folder)).unwrap();
    let (up, package) = rig.upload("source", "?unpack").await;
    let (down, _) = rig.curl(&["-o", "copy", &rig.url(&package, "?tar")]).await;
    assert!(unpack(&std::fs::read(rig.path("copy")).unwrap()) == folder);

    let serial = one_at_a_time(&rig.proxy).await;
    for (way, seconds) in [up, down].into_iter().enumerate() {
        let name = WAYS[way];
        let serial = serial[way] * SMALL_FILES as f64;
        report.figure(
            &format!("small files, {name}, one at a time: seconds"),
            serial,
        );
        report.figure(&format!("small files, {name}, as a tar: seconds"), seconds);
        report.goal(
            &format!("small files, {name}: times one at a time"),
            serial / seconds,
            8.0..,
        );
    }
}

/// Makes the fewest calls that MASV's protocol allows. Returns the seconds for one file, up and down.
async fn one_at_a_time(client: &Client) -> [f64; 2] {
    let client = client.with("content-type", "application/json");
    let package = format!(
        "/v1/packages/{}",
        client.post("/v1/teams/team/packages", json!({})).await.id()
    );
    let started = Instant::now();
    for number in 0..SERIAL_SAMPLE {
        let file = format!("{package}/files/{number}");
        let added = client
            .post(
                &format!("{package}/files"),
                json!({ "name": number.to_string() }),
            )
            .await
            .ok();
        let xml = client
            .send(
                "POST",
                added["create_blueprint"]["url"].as_str().unwrap(),
                "",
            )
            .await
            .text();
        let upload =
            json!({ "upload_id": xml.split("UploadId>").nth(1).unwrap().trim_end_matches("</") });
        let parts = client
            .post(&format!("{file}?start=0&count=1"), upload.clone())
            .await
            .ok();
        let part = client
            .send(
                "PUT",
                parts[0]["url"].as_str().unwrap(),
                noise(SMALL_FILE_BYTES, 1),
            )
            .await;
        let parts = json!([{ "partNumber": "1", "etag": part.header("etag") }]);
        let summary =
            json!({ "size": SMALL_FILE_BYTES, "file_extras": upload, "chunk_extras": parts });
        client.post(&format!("{file}/finalize"), summary).await.ok();
    }
    let up = started.elapsed();
    for number in 0..SERIAL_SAMPLE {
        let bytes = crate::support::journey::download(
            &client,
            &format!("{package}/files/{number}/download"),
        )
        .await;
        assert_eq!(bytes.len(), SMALL_FILE_BYTES);
    }
    [up, started.elapsed() - up].map(|time| time.as_secs_f64() / SERIAL_SAMPLE as f64)
}
