//! Long runs under faults. `docs/failures.md` gives the method.
//!
//! An argument, `journeys`, `transfers`, `nights` or `faults`, chooses one of the parts.

#[expect(dead_code, reason = "the benchmarks use the rest")]
#[path = "../common/mod.rs"]
mod common;
#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/e2e/files/content.rs"]
mod content;
mod journeys;
#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/e2e/support/mod.rs"]
mod support;
mod transfers;

use std::process::{Command, ExitCode};

use support::rig::Way;

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let mut has_passed = true;
    for part in common::chosen_parts(&["journeys", "transfers", "nights", "faults"]) {
        has_passed &= match part {
            "journeys" => journeys::run(&common::release_binary()).await,
            "transfers" => transfers::run(&common::release_binary()).await,
            "nights" => play_years_of_nights(&common::release_binary()).await,
            _ => run_all_pairs_of_faults(),
        };
    }
    ExitCode::from(u8::from(!has_passed))
}

/// Plays two years of a nightly job for each way of reaching a proxy. A broken promise panics.
async fn play_years_of_nights(binary: &str) -> bool {
    let jobs = [
        (Way::Url, 11),
        (Way::Url, 12),
        (Way::OwnProxy, 13),
        (Way::OwnProxy, 14),
    ];
    let play = async |(way, seed)| {
        let summary = support::nights::play(binary, way, seed, 365).await;
        println!("{way:?}, seed {seed}: {summary}");
    };
    futures_util::future::join_all(jobs.map(play)).await;
    true
}

/// The simulation is a unit test, because it needs the crate's own types.
fn run_all_pairs_of_faults() -> bool {
    let test = Command::new(env!("CARGO"))
        .args([
            "test",
            "--locked",
            "--profile",
            "simulation",
            "--bin",
            "masv-proxy",
        ])
        .args(["--", "--nocapture", "simulation::schedules"])
        .env("FAULT_PAIRS", "all")
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .status();
    test.unwrap().success()
}
