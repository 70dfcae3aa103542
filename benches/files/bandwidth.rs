//! How closely `bandwidth` holds, and how evenly clients share `files.bandwidth`.

use futures_util::future::join_all;

use crate::common::Report;
use crate::content::noise;
use crate::support::intercepted::intercepting;
use crate::support::process::{command, finish};
use crate::support::*;

/// 40 Mbit/s.
const BYTES_A_SECOND: f64 = 5e6;
const FILE_BYTES: usize = 25_000_000;
const SETTINGS: &str = r#"
    files.bandwidth = "80Mbit/s"
    clients = [
      { name = "limited", from = "127.0.0.1", bandwidth = "40Mbit/s" },
      { name = "greedy", from = "127.0.0.2" },
      { name = "modest", from = "127.0.0.3" },
    ]"#;

/// Returns what curl prints for `variable`.
async fn curl(variable: &str, args: &[&str]) -> f64 {
    let format = format!("%{{{variable}}}");
    finish(
        command("curl")
            .args(["-sf", "-o", "/dev/null", "-w", &format])
            .args(args),
    )
    .await
    .stdout
    .parse()
    .unwrap()
}

pub async fn limits(binary: &str, report: &mut Report) {
    let sandbox = Sandbox::launch_program(binary, "127.0.0.1:0", None).await;
    let setup = intercepting(Setup::new(&sandbox.origin))
        .program(binary)
        .env("MASV_TEAM_ID", "team-main");
    let proxy = setup.config(SETTINGS).ready().await;
    let source = proxy.setup.path("source");
    let origin = &proxy.origin;
    std::fs::write(&source, noise(FILE_BYTES, 1)).unwrap();
    let receipt = proxy
        .send("PUT", "/files/new/a", noise(FILE_BYTES, 1))
        .await
        .ok();
    let package = receipt["package_id"].as_str().unwrap();
    let files = proxy.fetch(&format!("/v1/packages/{package}/files")).await;
    let blueprint = proxy
        .fetch(&format!(
            "/v1/packages/{package}/files/{}/download",
            files[0]["id"].as_str().unwrap()
        ))
        .await;
    let up = format!("{origin}/files/new/a");
    let down = format!("{origin}/files/packages/{package}/a");

    let tunnel = [
        "--proxytunnel",
        "--proxy",
        origin,
        blueprint["url"].as_str().unwrap(),
    ];
    for (name, variable, args) in [
        ("upload", "speed_upload", &["-T", &source, &up][..]),
        ("download", "speed_download", &[&down]),
        ("tunnel", "speed_download", &tunnel),
    ] {
        let speed = curl(variable, args).await;
        report.goal(
            &format!("bandwidth, {name}: times the limit"),
            speed / BYTES_A_SECOND,
            0.9..=1.1,
        );
    }

    let download = async |from| {
        curl(
            "size_download",
            &["--max-time", "4", "--interface", from, &down],
        )
        .await
    };
    let bytes = join_all(
        [
            "127.0.0.3",
            "127.0.0.2",
            "127.0.0.2",
            "127.0.0.2",
            "127.0.0.2",
        ]
        .map(download),
    )
    .await;
    let total: f64 = bytes.iter().sum();
    report.goal(
        "files.bandwidth, five downloads: times the limit",
        total / 4.0 / (2.0 * BYTES_A_SECOND),
        0.9..=1.1,
    );
    report.goal(
        "files.bandwidth: share of one download beside a client's four",
        bytes[0] / total,
        0.45..=0.55,
    );
}
