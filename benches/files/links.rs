//! Transfers over a slow link and over a distant one, and an upload that is interrupted.

use std::time::Duration;

use crate::common::Report;
use crate::content::{Folder, noise, pack};
use crate::relay::Path;
use crate::rig::{IN_MEMORY, MIB, Rig, Tool};
use crate::speed::{WAYS, compare};
use crate::support::eventually;
use crate::support::process::{Process, command};

const TWO_MBIT: f64 = 250_000.0;

/// Each case has a link of its own, and takes about 70 seconds each way.
pub async fn slow(binary: &str, report: &mut Report) {
    let case = async |(name, count, bytes): (&'static str, usize, usize)| {
        let path = Path {
            link: Some(TWO_MBIT),
            round_trip: Duration::from_millis(40),
            ..Path::default()
        };
        let rig = Rig::start(binary, IN_MEMORY, Some(path)).await;
        let folder: Folder = (0..count)
            .map(|seed| (seed.to_string(), noise(bytes, seed as u64)))
            .collect();
        std::fs::write(rig.path("source"), pack(&folder)).unwrap();
        let (up, package) = rig.upload("source", "?unpack").await;
        let (down, _) = rig.curl(&["-o", "copy", &rig.url(&package, "?tar")]).await;
        assert!(crate::content::unpack(&std::fs::read(rig.path("copy")).unwrap()) == folder);
        let used = [up, down].map(|seconds| 100.0 * (count * bytes) as f64 / seconds / TWO_MBIT);
        (name, used, rig.proxy.metric("file_retries_total").await)
    };
    let cases = [
        ("170 files of 100 KB", 170, 100_000),
        ("17 files of 1 MB", 17, 1_000_000),
        ("1 file of 17 MiB", 1, 17 * MIB),
    ];
    for (name, used, retries) in futures_util::future::join_all(cases.map(case)).await {
        for way in [0, 1] {
            report.goal(
                &format!("2 Mbit/s, {name}, {}: % of the link", WAYS[way]),
                used[way],
                90.0..,
            );
        }
        report.goal(
            &format!("2 Mbit/s, {name}: parts restarted"),
            retries,
            ..=0.0,
        );
    }
}

pub async fn distant(binary: &str, report: &mut Report) {
    let rig = Rig::start(
        binary,
        IN_MEMORY,
        Some(Path {
            round_trip: Duration::from_millis(150),
            ..Path::default()
        }),
    )
    .await;
    let [rclone, ours] = compare(
        &rig,
        "150 ms",
        (1024, 1),
        [Tool::RcloneWithoutChecksums, Tool::Proxy],
        report,
    )
    .await;
    for way in [0, 1] {
        report.goal(
            &format!("150 ms, {}: times rclone", WAYS[way]),
            ours[way] / rclone[way],
            1.0..,
        );
    }
}

/// The link is the limit, so parts are under way when the upload is cut off.
pub async fn interrupted(binary: &str, report: &mut Report) {
    for victim in ["curl", "the proxy"] {
        let mut rig = Rig::start(
            binary,
            IN_MEMORY,
            Some(Path {
                link: Some(12.5e6),
                ..Path::default()
            }),
        )
        .await;
        rig.write_source(100);
        let url = |rig: &Rig| format!("{}/files/new/a", rig.proxy.origin);
        let send = ["--silent", "--fail", "-H", "Idempotency-Key: k", "-T"];
        let mut curl = Process::spawn(
            command("curl")
                .args(send)
                .arg(rig.path("source"))
                .arg(url(&rig)),
        );
        eventually("80 %", async || rig.relayed()[0] >= 80 * MIB as u64).await;
        match victim {
            "curl" => curl.kill().await,
            _ => rig.proxy.crash_and_restart().await,
        }
        rig.curl(&[&send[2..], &["source", &url(&rig)]].concat())
            .await;
        let sent = rig.relayed()[0] as f64 / (100 * MIB) as f64;
        rig.curl(&["-o", "copy", &rig.url("0", "a")]).await;
        rig.run("cmp", &["source", "copy"]).await;
        report.goal(
            &format!("100 MiB, {victim} killed at 80 %: times its size sent"),
            sent,
            ..=1.15,
        );
    }
}
